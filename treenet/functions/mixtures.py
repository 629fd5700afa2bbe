"""Mixtures of densities."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, reduce
from operator import add

import numpy as np

from treenet import defaults
from treenet.bases import Atoms, BSpline, FullBasis, Legendre, is_flat, orthonormal, overlap
from treenet.functions.density import Density


def _common_basis(bases: tuple[FullBasis, ...]) -> FullBasis:
    if len(set(bases)) == 1:
        return bases[0]
    periodic = [basis for basis in bases if basis.periodic]
    if periodic or all(basis.measure.discrete for basis in bases):
        return max(periodic or bases, key=lambda basis: basis.size)
    if not all(basis.measure.is_continuous for basis in bases):
        return _with_all_atoms(bases)
    far = np.array([1e-9, 1 - 1e-9])
    ends = np.array([b.domain if np.isfinite(b.domain).all() else b.measure.quantile(far) for b in bases])
    lo, hi = float(np.min(ends)), float(np.max(ends))
    if all(isinstance(basis, Legendre) and basis.domain == (lo, hi) for basis in bases):
        return max(bases, key=lambda basis: basis.size)
    if all(map(is_flat, bases)):
        return Legendre(max(defaults.answers.MIXTURE_DEGREE, *(basis.size - 1 for basis in bases)), (lo, hi))
    return _splines(bases, lo, hi)


def _with_all_atoms(bases: Sequence[FullBasis]) -> FullBasis:
    """The atoms and discrete values of every basis, beside a common basis for the continuous parts."""
    own = [basis.quadrature()[0] if basis.measure.discrete else basis.measure.atoms for basis in bases]
    points, index = np.unique(np.concatenate(own), return_inverse=True)
    masses = np.concatenate([basis.weight(atoms) for basis, atoms in zip(bases, own, strict=True)]) / len(bases)
    parts = tuple(part for part in map(_continuous_part, bases) if part is not None)
    return orthonormal(Atoms(tuple(points), tuple(np.bincount(index, masses)), _common_basis(parts) if parts else None))


def _continuous_part(basis: FullBasis) -> FullBasis | None:
    part: FullBasis | None = basis
    while part is not None and len(part.measure.atoms):
        part = getattr(part, "basis", None)
    return None if part is None or part.measure.discrete else part


def _splines(bases: Sequence[FullBasis], lo: float, hi: float) -> FullBasis:
    """Cubic splines with knots wherever any of the bases has detail. Polynomials would ripple over a long tail."""
    tail = np.logspace(-5, -2, 7)
    knots: list[tuple[float, float]] = []
    for basis in bases:
        levels = np.linspace(0, 1, int(np.clip(basis.size, 16, defaults.answers.MIXTURE_DEGREE // 2)) + 1)[1:-1]
        points = basis.measure.quantile(levels if is_flat(basis) else np.concatenate([tail, levels, 1 - tail]))
        ends = np.clip(basis.domain, lo, hi)
        points = np.unique(np.concatenate([ends, points]))
        knots += zip(points.tolist(), np.gradient(points).tolist(), strict=True)
    kept = [lo]
    for point, spacing in sorted(knots):
        if min(point - kept[-1], hi - point) > max(spacing / 3, 1e-7 * (hi - lo)):
            kept.append(point)
    return orthonormal(BSpline(len(kept) + 3, (lo, hi), knots=tuple(kept[1:])))


def mixture(densities: Sequence[Density], weights: Sequence[float]) -> Density:
    """A mixture of densities on one tree, in bases that cover them all. Its means and covariances are exact."""
    if len(densities) == 1:
        return densities[0]
    bases = [*map(cache(_common_basis), zip(*(density.bases for density in densities), strict=True))]
    parts = []
    for density, weight in zip(densities, weights, strict=True):
        changes = zip(density.tree.variables, density.bases, bases, strict=True)
        parts.append(density.tensor.apply({v: overlap(old, new, "zero").T for v, old, new in changes}) * weight)
    return Density(reduce(add, parts), bases, floor=max(density.floor for density in densities))
