"""What an operator asks of the model that answers for it, and the box of starts that every model has."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from copy import copy
from typing import Any, Protocol

import numpy as np

from treenet import defaults
from treenet.bases import FullBasis
from treenet.errors import DomainError, warn
from treenet.functions import Density
from treenet.inputs import Array, as_floats, as_rows, require_finite
from treenet.network import Tree
from treenet.runtime import thread_map
from treenet.training import maps

HELD_ENTRIES = 2**23  # everything that a chunk of points keeps at once
MAX_CHUNK = 4096


class Expectation(Protocol):
    """``E[f(y) | x]`` for one ``f``, at chunks of checked points ``(n, d)``. It is NaN where the model is not valid."""

    @property
    def range(self) -> tuple[float, float]:
        """An interval that holds the values of ``f``."""

    def chunk(self, gradients: bool) -> int:
        """How many points to take at a time."""

    def values(self, points: Array) -> Array: ...

    def gradients(self, points: Array) -> Array:
        """``(n, 1 + d)``: each value, and then its gradient."""


class Model:
    """A law of the end ``y`` given the start ``x``. The bases of ``x`` give the box, and those of ``y`` cover the ends.

    The methods that take ``points`` take ``(n, d)`` checked ones.
    """

    signed = False  # whether the density can be negative
    wave_draws: int | None = None  # if `waves` across sites are means of draws, the number of those

    def __init__(self, sites: Tree, x_bases: Sequence[FullBasis], y_bases: Sequence[FullBasis]) -> None:
        self.sites, self.dim = sites, len(sites.variables)
        self.x_bases, self.y_bases = tuple(x_bases), tuple(y_bases)
        if not len(self.x_bases) == len(self.y_bases) == self.dim:
            raise ValueError(f"a model of {self.dim} variables needs a basis for the start and the end of each")

    @property
    def chunk(self) -> int:
        """How many points the methods below can take at a time in bounded memory."""
        raise NotImplementedError

    @property
    def ranks(self) -> tuple[Tree, Array]:
        """The tree that is contracted, and the rank on each of its edges."""
        raise NotImplementedError

    @property
    def span(self) -> maps.Stack | None:
        """A few functions of the start of which every answer is a combination, if there are such."""
        return None

    def expectation(self, f: Any, joint: Model) -> Expectation:
        """That of an Additive, a Separable, a TreeFunction or a sum of them. ``joint`` tells where the paths end."""
        raise NotImplementedError

    def means(self, points: Array) -> Array:
        raise NotImplementedError

    def draw(self, points: Array, n: int, seed: np.random.SeedSequence) -> Array:
        """``(m, n, d)`` draws from ``m`` valid points."""
        raise NotImplementedError

    def sampled_gradients(
        self, points: Array, f: Callable[[Array], Array], n: int, seed: np.random.SeedSequence
    ) -> Array:
        """The gradients of the mean of ``f`` over `draw`, which need no derivative of ``f``."""
        raise NotImplementedError

    def density_at(self, point: Array) -> Density:
        """The density of y from one valid point."""
        raise NotImplementedError

    def waves(self, points: Array, frequencies: Array, lone: int, picks: Array) -> tuple[Array, Array]:
        """Means of ``exp(i w . y)``, where ``w_j`` is from row ``j`` of ``frequencies``.

        First ``(d, lone, n)``, for each site alone at its first ``lone`` frequencies. Then ``(k, n)``, for the
        frequencies with the numbers ``picks``, ``(k, d, n)``.
        """
        raise NotImplementedError

    def defined(self, points: Array) -> Array:
        """Where the model has an answer."""
        return np.ones(len(points), bool)

    def bases_for_ends(self, ends: Array) -> Sequence[FullBasis]:
        """Bases for the density of these draws."""
        return self.y_bases

    def on(self, sites: Tree) -> Model:
        """This model, with its results on another tree of the same variables."""
        moved = copy(self)
        moved.sites = sites
        return moved

    def inside(self, x: Array) -> Array:
        """``(n, d)``: which coordinates lie in the box. Periodic ones always do."""
        return np.array([basis.contains(values) for basis, values in zip(self.x_bases, x.T, strict=True)]).T

    def holds(self, x: Array) -> Array:
        """``(n,)``: which points lie in the box."""
        return np.asarray(self.inside(x).all(axis=1))

    def starts(self, rows: Any, first_row: int = 0) -> Array:
        """``rows`` as finite float64 points inside the box."""
        x = as_floats(rows, "x")
        require_finite(x, "x", self.sites.variables, first_row)
        inside = self.inside(x)
        if not inside.all():
            row, column = np.argwhere(~inside)[0]
            lo, hi = self.x_bases[column].domain
            raise DomainError(
                f"x has {x[row, column]} at row {first_row + row}, column {self.sites.variables[column]!r}, outside "
                f"the operator's domain [{lo:g}, {hi:g}]; learn the operator on a box that holds these points"
            )
        return x

    def random_starts(self, n: int, seed: np.random.SeedSequence) -> Array:
        """Points from the measures of the x bases: uniform on the box, for an operator that was simulated."""
        levels = np.random.default_rng(seed).random((self.dim, n))
        return np.column_stack([basis.measure.quantile(u) for basis, u in zip(self.x_bases, levels, strict=True)])

    def wrapped(self, y: Array) -> Array:
        """``y`` with its periodic columns brought into their domain."""
        y = y.copy()
        for j, basis in enumerate(self.y_bases):
            if basis.periodic:
                (lo, hi), angle = basis.domain, y[..., j]
                y[..., j] = np.where((lo <= angle) & (angle <= hi), angle, lo + (angle - lo) % (hi - lo))
        return y

    def over_chunks(self, work: Callable[[Array], Array], x: Any, length: int, shape: tuple[int, ...] = ()) -> Any:
        """``work``, which gives ``shape`` for each point, on chunks of checked points; and whether ``x`` was one."""
        rows, single = as_rows(x, self.sites.variables)
        firsts = range(0, len(rows), length)
        out = np.empty((len(rows), *shape))
        results = thread_map(lambda i: work(self.starts(rows[i : i + length], i)), firsts)
        for first, result in zip(firsts, results, strict=True):
            out[first : first + length] = result
        return out, single

    def valid(self, x: Any) -> Any:
        """`defined`, at any points."""
        values, single = self.over_chunks(self.defined, x, self.chunk)
        return bool(values[0]) if single else values > 0

    def mean(self, x: Any) -> Array:
        """``E[y | x]`` at any points, flagged where the model has no answer."""
        means, single = self.over_chunks(self.means, x, self.chunk, (self.dim,))
        warn_of_flagged(~np.isnan(means[:, 0]))
        hold_in_range(means, *np.transpose([basis.domain for basis in self.y_bases]))
        return means[0] if single else means


def map_chunk(stack: maps.Stack, gradients: bool) -> int:
    """How many points a map of the start can take at a time. A pullback keeps every hidden value."""
    return int(np.clip(HELD_ENTRIES // (stack.height * (32 if gradients else 4)), 16, MAX_CHUNK // 2))


def warn_of_flagged(valid: Array, stand_in: str = "NaN") -> None:
    """Say how many points have no positive normaliser, if any."""
    if not valid.all():
        warn(
            f"the fitted density of start points is not positive at {np.count_nonzero(~valid)} of {len(valid)} points "
            f"(the first is row {np.argmin(valid)}), so they give {stand_in}; valid(x) gives the mask, and more "
            "paths near those points or a lower degree would help"
        )


def hold_in_range(values: Array, low: Any, high: Any, *, quiet: bool = False) -> Array:
    """Move impossible expectations to the nearer end of their range, in place, and say where that was needed.

    A normaliser that is positive but nearly zero gives values of any size. A slight overshoot is ordinary error, and
    is left alone so that the operator stays linear.
    """
    slack = defaults.queries.OVERSHOOT * (high - low) + 1e-6 * np.maximum(np.abs(low), np.abs(high))
    wild = (values < low - slack) | (values > high + slack)
    if wild.any():
        np.clip(values, low, high, out=values, where=wild)
        rows = np.flatnonzero(wild.reshape(len(wild), -1).any(axis=1))
        if not quiet:
            warn(
                f"the result is not to be trusted at {len(rows)} of {len(wild)} points (the first is row {rows[0]}): "
                "it lay outside the range of the function averaged, and was moved to the nearer end; the fit has too "
                "few paths near those points"
            )
    return wild
