"""Initial distributions as densities."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from treenet.bases import Fourier, Legendre, is_flat
from treenet.errors import DomainError
from treenet.functions import Density, FunctionSum, Separable, TreeFunction, mixture
from treenet.inputs import Array, as_floats
from treenet.network import Tree, TreeTensor

DEGREE = 64  # of the expansion of a factor on its own support

_GRID = 2**14 + 1
_INVISIBLE = 1e-13  # relative to the peak
_INSET = 1e-12  # of the box's width
_TURNS = 8  # periods on each side from which a factor is wrapped into the box
_REACH = np.array([0, 1, 32, 1e3, 1e6])  # the pieces, in box widths, in which mass outside the box is sought


class Start(NamedTuple):
    """A density, and the share of the mass that it kept if it was made by cutting off at the box."""

    density: Density
    kept: float


class _Marginal(NamedTuple):
    basis: Any
    moments: Array
    mass: float
    mass_outside: float


def as_start(q: Any, sites: Tree, x_bases: Sequence[Any]) -> Start | None:
    """``q`` as a density, or None if it is samples."""
    if isinstance(q, TreeFunction) and all(map(is_flat, q.bases)):
        q = Density(q.tensor, q.bases)
    if isinstance(q, Density):
        if set(q.tree.variables) != set(sites.variables):
            raise ValueError(
                f"q has {len(q.bases)} variables {list(q.tree.variables)[:8]}, but the operator has "
                f"{len(x_bases)}: {list(sites.variables)[:8]}; give a density of exactly those"
            )
        return Start(q, 1.0)
    terms: Any = q.terms if isinstance(q, FunctionSum) else ((1.0, q),)
    if all(isinstance(term, Separable) and np.isreal(c) and c >= 0 for c, term in terms) and any(c for c, _ in terms):
        return _from_products([(c, term) for c, term in terms if c], sites, x_bases)
    if callable(q):
        raise TypeError(f"q must be a Density, a Separable, a positive sum of Separables or samples (n, d), not {q!r}")
    return None


def _from_products(terms: Sequence[tuple[Any, Separable]], sites: Tree, x_bases: Sequence[Any]) -> Start:
    densities, inside, total = [], [], []
    for coefficient, term in terms:
        marginals = _marginals(term, sites, x_bases)
        tensor = TreeTensor.product(sites, [marginal.moments for marginal in marginals])
        densities.append(Density(tensor, [marginal.basis for marginal in marginals], floor=1e-9))
        inside.append(math.log(coefficient) + sum(math.log(m.mass) for m in marginals))
        total.append(math.log(coefficient) + sum(math.log(m.mass + m.mass_outside) for m in marginals))
    log_inside = np.logaddexp.reduce(inside)
    mixed = mixture(densities, np.exp(np.subtract(inside, log_inside)).tolist())
    return Start(mixed, math.exp(log_inside - np.logaddexp.reduce(total)))


def _marginals(q: Separable, sites: Tree, x_bases: Sequence[Any]) -> list[_Marginal]:
    functions = q.h if isinstance(q.h, dict) else dict.fromkeys(sites.variables, q.h)
    for variable in functions:
        sites.column(variable)
    known: dict[tuple[int, Any], _Marginal] = {}
    marginals = []
    for variable, basis in zip(sites.variables, x_bases, strict=True):
        if variable not in functions and not np.isfinite(basis.domain).all():
            raise ValueError(f"q has no factor for variable {variable!r}, whose domain is unbounded; give it one")
        h = functions.get(variable, np.ones_like)
        if (id(h), basis) not in known:
            known[id(h), basis] = _marginal(h, basis, variable)
        marginals.append(known[id(h), basis])
    return marginals


def _marginal(h: Any, box: Any, variable: Hashable) -> _Marginal:
    """``h`` on the part of the box where it is visible, so that a narrow bump or a step is resolved too."""
    left, right = box.breaks[[0, -1]]
    if box.periodic:
        h = _wound(h, left, right)
    inset = max(_INSET * (right - left), np.spacing(max(abs(left), abs(right))))  # h may be singular at an end
    grid = box.quadrature()[0] if box.measure.discrete else np.linspace(left + inset, right - inset, _GRID)
    values = _heights(h, grid, variable)
    if not values.any():
        raise DomainError(
            f"q has no visible mass in the domain {box.domain} of variable {variable!r}; move or widen it"
        )
    if box.measure.discrete:
        return _Marginal(box, box.project(h) / values.mean(), float(values.sum()), 0.0)
    level = _INVISIBLE * values.max()
    first, last = np.flatnonzero(values > level)[[0, -1]]
    lo = left if first == 0 else _edge(h, grid[first - 1], grid[first], level)
    hi = right if last == _GRID - 1 else _edge(h, grid[last + 1], grid[last], level)
    wraps = box.periodic and (first, last) == (0, _GRID - 1)
    basis = Fourier(DEGREE // 2, (lo, hi)) if wraps else Legendre(DEGREE, (lo, hi))
    moments = basis.project(lambda x: h(np.clip(x, grid[0], grid[-1])))
    outside = 0.0 if box.periodic else _mass_outside(h, left, right, moments[0] * (hi - lo))
    kept = np.flatnonzero(np.abs(moments) > 1e-12 * moments[0])[-1]
    if not wraps:
        basis, moments = Legendre(kept, (lo, hi)), moments[: kept + 1]
    return _Marginal(basis, moments / moments[0], moments[0] * (hi - lo), outside)


def _wound(h: Any, lo: float, hi: float) -> Any:
    """``h`` summed over the turns of a periodic variable. If it never decays, it is meant for the box alone."""
    shifts = (hi - lo) * np.arange(-_TURNS, _TURNS + 1)
    grid = np.linspace(lo, hi, _GRID)[1:-1]
    try:
        with np.errstate(all="ignore"):
            heights = np.array([h(grid + shift) for shift in shifts], dtype=float)
    except ValueError:
        return h
    peak = heights.max()
    if not (np.isfinite(peak) and heights.min() >= -1e-12 * peak and heights[[0, -1]].max() < 1e-3 * peak):
        return h
    visible = shifts[heights.reshape(len(shifts), -1).max(axis=1) > _INVISIBLE * peak]
    return lambda x: sum(np.asarray(h(x + shift), dtype=float) for shift in visible)


def _heights(h: Any, x: Array, variable: Hashable) -> Array:
    values = as_floats(h(x.copy()), "the value of q")
    if values.shape != x.shape:
        raise ValueError(
            f"q returned shape {values.shape} for points of shape {x.shape}; give one value for each point"
        )
    fine = np.isfinite(values) & (values >= -1e-12 * np.abs(values).max())
    if not fine.all():
        at = np.argmin(np.isfinite(values)) if not np.isfinite(values).all() else np.argmin(fine)
        raise ValueError(f"q is {values[at]} at {x[at]} in variable {variable!r}; it must be finite and not negative")
    return values


def _edge(h: Any, outer: float, inner: float, level: float) -> float:
    """Where ``h`` rises past ``level``, on the way from ``outer`` to ``inner``."""
    for _ in range(3):
        grid = np.linspace(outer, inner, 1025)
        first = max(int(np.argmax(np.asarray(h(grid.copy())) > level)), 1)
        outer, inner = grid[first - 1], grid[first]
    return inner


def _mass_outside(h: Any, lo: float, hi: float, inside: float) -> float:
    """The mass of ``h`` beyond the box, where it is defined. If it never decays, it is meant for the box alone."""
    mass = 0.0
    for ends in (lo - (hi - lo) * _REACH[::-1], hi + (hi - lo) * _REACH):
        try:
            with np.errstate(all="ignore"):
                far = np.asarray(h(np.linspace(ends[0], ends[-1], 9)[1:-1]), dtype=float)
                if (far > 1e-3 * inside / (hi - lo)).any():
                    return 0.0
                means = [Legendre(0, piece).project(lambda x: np.maximum(h(x), 0))[0] for piece in pairwise(ends)]
        except ValueError:
            continue
        mass += float(np.diff(ends) @ means)
        if (far * np.ptp(ends) / 8 > 1e-2 * (inside + mass)).any():  # too slow a decay for a finite mass
            return 0.0
    return mass
