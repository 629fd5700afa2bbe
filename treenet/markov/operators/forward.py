"""Solutions of the forward equation: ``p(y) = integral of G(x, y) q(x) dx``."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from treenet.bases import overlap, table
from treenet.defaults import queries as tuning
from treenet.errors import DomainError, SizeError, warn
from treenet.functions import Density
from treenet.inputs import Array, as_count, as_floats, as_rows, child_seed, require_finite
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.initial import Start, as_start
from treenet.markov.operators.model import Model
from treenet.markov.operators.sketched import sketch, with_marginals
from treenet.markov.operators.survival import Survival
from treenet.network import TreeTensor, regroup, rescaled, sweep
from treenet.registry import register
from treenet.runtime import thread_map

METHODS = ("auto", "contract", "sample")

_MAX_ENTRIES = 2**24  # in all the Kronecker cores of a result
_ROWS = 2**14


@register("markov.ForwardReport")
@dataclass(frozen=True)
class ForwardReport:
    """How a forward solution came about.

    ``method`` is "contract" or "sample". ``outside_mass`` is the share of the initial distribution that lay outside
    the box and was left out. ``mass`` is the result's mass before it was renormalised, per unit of the rest: 1 for
    an exact operator, unless a rate or a region takes some away.
    """

    method: str
    outside_mass: float
    mass: float

    def __post_init__(self) -> None:
        if self.method not in METHODS[1:]:
            raise ValueError(f"method must be one of {METHODS[1:]}, not {self.method!r}")
        for name in ("outside_mass", "mass"):
            object.__setattr__(self, name, float(getattr(self, name)))

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> ForwardReport:
        return cls(**state)


class Route(NamedTuple):
    """How to solve: one of `METHODS`, and the number of draws if it comes to sampling."""

    method: str
    n_samples: int

    @classmethod
    def checked(cls, method: str, n_samples: int | None, dim: int) -> Route:
        if method not in METHODS:
            raise ValueError(f"method must be one of {METHODS}, not {method!r}")
        plenty = int(
            np.clip(2_000_000 // dim, np.clip(2**25 // dim, 5000, 50_000), 200_000)
        )  # as memory and time allow
        return cls(method, plenty if n_samples is None else as_count(n_samples, "n_samples", 100))


class Initial:
    """An initial distribution, restricted to the box of ``box``. It warns if that leaves out much."""

    def __init__(self, q: Any, box: Model) -> None:
        self.box, self.start = box, as_start(q, box.sites, box.x_bases)
        if self.start is None:
            self.rows = as_rows(q, box.sites.variables, "q")[0]
            self.kept = self._rows_inside()
            self.share = len(self.kept) / len(self.rows)
        else:
            self.share = self._mass_inside(self.start) * self.start.kept
        domains = ", ".join(f"[{basis.domain[0]:g}, {basis.domain[1]:g}]" for basis in box.x_bases[:3])
        where = f"the operator's domain ({domains}{', ...' * (box.dim > 3)})"
        if not self.share > 0:
            raise DomainError(f"all of q lies outside {where}; learn the operator on a box that holds it")
        if self.outside_mass > tuning.NOTABLE_SHARE:
            warn(
                f"{self.outside_mass:.2%} of the initial mass lies outside {where} and was left out; "
                "learn the operator on a wider box to keep it"
            )

    @property
    def identity(self) -> Any:
        """What tells this distribution from others."""
        return self.rows if self.start is None else [self.start.density.tensor, self.start.density.domain]

    @property
    def outside_mass(self) -> float:
        return float(np.clip(1 - self.share, 0, 1))

    def _rows_inside(self) -> Array:
        if not len(self.rows):
            raise ValueError("q has no rows; give at least one sample")
        inside = np.empty(len(self.rows), bool)
        for first in range(0, len(self.rows), _ROWS):
            x = as_floats(self.rows[first : first + _ROWS], "q")
            require_finite(x, "q", self.box.sites.variables, first)
            inside[first : first + _ROWS] = self.box.holds(x)
        return np.flatnonzero(inside)

    def _mass_inside(self, start: Start) -> float:
        moments = self.moments(start.density, self.box)
        return float(rescaled(*sweep(moments, lambda j: np.eye(1, moments.sizes[j])[0])))

    @staticmethod
    def moments(density: Density, box: Model) -> TreeTensor:
        """``E_q[prod_j b_j(x_j)]`` over the box, on the density's own tree."""
        own = zip(density.tree.variables, density.bases, strict=True)
        return density.tensor.apply({v: overlap(b, box.x_bases[box.sites.column(v)], "zero").T for v, b in own})

    def draw(self, n: int, seed: np.random.SeedSequence) -> Array:
        """Up to ``n`` points in the box. Given samples are used equally often, as far as ``n`` allows."""
        if self.start is None:
            chosen = self.kept
            if len(chosen) > n:
                chosen = np.sort(np.random.default_rng(seed).choice(chosen, n, replace=False))
            return np.tile(as_floats(self.rows[chosen], "q"), (n // len(chosen), 1))
        density = self.start.density
        batches: list[Array] = []
        order = [density.tree.column(variable) for variable in self.box.sites.variables]
        while sum(len(x) for x in batches) < n // 2 and len(batches) < 20:
            x = density.sample(n, child_seed(seed, len(batches)))[:, order]
            batches.append(x[self.box.holds(x)])
        return np.concatenate(batches)[:n]


def _kronecker_entries(joint: TreeTensor, moments: TreeTensor) -> int:
    """About how many numbers the contraction of the two holds."""
    rank = max(joint.ranks.values(), default=1)
    shapes = (core.shape[len(node.columns) :] for node, core in zip(moments.tree.nodes, moments.cores, strict=True))
    return sum(math.prod(rank * s for s in shape) for shape in shapes)


def contracted(initial: Initial, joint: Conditional, *, insist: bool) -> Density | None:
    """The joint's x legs contracted with ``q`` over the uniform density; None if sampling should be used instead."""
    assert initial.start is not None
    moments = initial.moments(initial.start.density, joint)
    try:
        moments = regroup(moments, joint.sites)
    except SizeError:
        if insist:
            raise SizeError(
                "q is on a different tree from op.tree, too unlike it to contract; use method='sample'"
            ) from None
        return None
    rank_one = max(moments.ranks.values(), default=1) == 1
    if not (insist or rank_one) and _kronecker_entries(joint.density.tensor, moments) > _MAX_ENTRIES:
        return None
    tensor = joint.integrate_out("x", moments)
    mass = float(rescaled(*sweep(tensor, lambda j: joint.y_bases[j].means)))
    mass *= initial.start.kept / initial.share
    if not 1 / tuning.TRUSTED_MASS < mass < tuning.TRUSTED_MASS:
        doubt = (
            f"the forward solution had mass {mass:.3g} before renormalising, not 1, so it cannot be trusted: q is too "
            "narrow for the fitted operator in this many dimensions; use more paths, a smaller box or a wider q"
        )
        if insist and not mass > 0:
            raise ValueError(doubt)
        warn(doubt)
    if not mass > 0:
        return None
    return Density(tensor, joint.y_bases, report=ForwardReport("contract", initial.outside_mass, mass))


def sampled(initial: Initial, model: Model, n: int, seed: np.random.SeedSequence, survival: Survival | None) -> Density:
    """Draw x from ``q`` and y from the operator, and sketch the density of y."""
    x, mass = initial.draw(n, child_seed(seed, 0)), 1.0
    if survival is not None:  # starts are drawn again, each as often as its paths survive
        totals = np.cumsum(survival(model.wrapped(x)))
        if not totals[-1] > 0:
            raise DomainError("no path from q survives; give q some mass inside the region")
        mass = totals[-1] / len(x)
        places = np.arange(len(x)) + np.random.default_rng(child_seed(seed, 2)).random(len(x))
        x = x[np.minimum(totals.searchsorted(mass * places), len(x) - 1)]
    valid = model.valid(x)
    if np.count_nonzero(valid) < 2:
        raise DomainError("the operator is not defined where q has its mass; learn it from starts that cover q")
    if 1 - valid.mean() > tuning.NOTABLE_SHARE:
        warn(
            f"{1 - valid.mean():.2%} of the initial mass lies where the fitted density of start points is not "
            "positive, and was left out, so the forward solution cannot be trusted; use more paths or a wider q"
        )
    y = model.draw(x[valid], 1, child_seed(seed, 1))[:, 0]
    bases = model.bases_for_ends(y)
    tensor = sketch(y, model.sites, bases).tensor
    if isinstance(model, Conditional) and model.signed:
        tensor = with_marginals(tensor, _mean_marginals(model, x[valid]))
    return Density(tensor, bases, report=ForwardReport("sample", initial.outside_mass, mass * valid.mean()))


def _mean_marginals(model: Conditional, x: Array) -> list[Array]:
    """Each site's moments, by contraction at each start. The sampler clips negative ripples, which widens its draws."""
    limits = [np.abs(table(basis)).max(axis=1, keepdims=True) for basis in model.y_bases]

    def sums(first: int) -> Array:  # a normaliser near zero gives moments that no distribution has
        pairs = zip(model.marginals(x[first : first + model.chunk]), limits, strict=True)
        return np.concatenate([np.nansum(np.clip(moments, -limit, limit), axis=1) for moments, limit in pairs])

    total = sum(thread_map(sums, range(0, len(x), model.chunk)))
    return [part / part[0] for part in np.split(np.asarray(total), np.cumsum([len(b) for b in limits])[:-1])]
