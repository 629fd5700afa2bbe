"""Bases for columns of data: orthonormal under a column's distribution, smooth first, and bounded past its range."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from treenet.bases import BSpline, FullBasis, Legendre
from treenet.bases.families import Parametric
from treenet.bases.marginals import marginal_knots
from treenet.bases.measures import Counting, Domain, Measure, SplineMeasure
from treenet.defaults import columns as tuning
from treenet.errors import warn
from treenet.inputs import Array, frozen
from treenet.network.linalg import triangle
from treenet.registry import register


@dataclass(frozen=True)
class Marginal(SplineMeasure):
    """A column's distribution. Its functions take any point within ``limits``, which may be wider than its domain."""

    limits: Domain = (-np.inf, np.inf)

    def contains(self, x: Array) -> Array:
        return super().contains(x) | (np.isfinite(x) & (x >= self.limits[0]) & (x <= self.limits[1]))

    def weight(self, x: Array) -> Array:
        return super().weight(x) * super().contains(x)


@register("ColumnBasis")
@dataclass(frozen=True, repr=False)
class ColumnBasis(Parametric):
    """The constant, and ``matrix @ family(u)`` for ``x`` between ``ends``; a ``margin`` past them, each levels off.

    ``u`` is ``x``, or ``arcsinh((x - centre) / width)`` if ``warp`` is that pair. ``points``, ``levels`` and
    ``limits`` are those of the `Marginal`.
    """

    family: FullBasis
    matrix: Any
    ends: Domain
    warp: tuple[float, float] | None
    points: tuple[float, ...]
    levels: tuple[float, ...]
    limits: Domain
    margin: float = 0.0

    def __post_init__(self) -> None:
        matrix = np.reshape(self.matrix, (-1, self.family.size))
        self._set(matrix=tuple(map(tuple, matrix.tolist())), _matrix=frozen(matrix))
        for name in ("ends", "points", "levels", "limits"):
            self._set(**{name: tuple(np.asarray(getattr(self, name), float).tolist())})

    _matrix = np.zeros((0, 0))

    def __repr__(self) -> str:
        kind = ("mapped " if self.warp else "") + ("splines" if isinstance(self.family, BSpline) else "polynomials")
        return f"ColumnBasis({self.size} {kind} on ({self.ends[0]:.4g}, {self.ends[1]:.4g}))"

    def to_state(self) -> dict[str, Any]:
        arrays = {name: np.array(getattr(self, name)) for name in ("matrix", "points", "levels", "limits")}
        return {**super().to_state(), **arrays}

    @property
    def size(self) -> int:
        return len(self.matrix) + 1

    @property
    def is_orthonormal(self) -> bool:  # type: ignore[override]
        return self.ends == self.domain

    @cached_property
    def measure(self) -> Measure:
        return Marginal(self.points, self.levels, self.limits)

    @cached_property
    def breaks(self) -> Array:
        knots = [*_unwarped(self.family.breaks[1:-1], self.warp), *np.clip(self._outer, *self.domain)]
        return frozen(np.unique([*self.points, *self.ends, *knots]))

    def leading(self, size: int) -> ColumnBasis:
        """The first ``size`` functions."""
        family = Legendre(size - 1, self.family.domain) if isinstance(self.family, Legendre) else self.family
        return replace(self, family=family, matrix=self._matrix[: size - 1, : family.size])

    def continued(self, growth: float) -> ColumnBasis:
        """The same, with polynomials that go on past the ends until the last has grown about ``growth`` times."""
        if not isinstance(self.family, Legendre):
            return self
        return replace(self, margin=min((math.acosh(max(growth, 1)) / self.size) ** 2 / 4, tuning.REACH))

    @cached_property
    def _outer(self) -> Array:
        """Where the functions begin to level off."""
        if not self.margin:
            return np.array(self.ends)
        return _unwarped(self.family.domain + np.array([-1, 1]) * self.margin * np.ptp(self.family.domain), self.warp)

    def _inside(self, x: Array) -> Array:
        return self._matrix @ self.family.rows(_warped(x, self.warp))

    def _slopes_inside(self, x: Array) -> Array:
        stretch = 1 if self.warp is None else 1 / np.hypot(x - self.warp[0], self.warp[1])
        return self._matrix @ self.family.derivative(_warped(x, self.warp)).T * stretch

    def _beyond(self, x: Array) -> tuple[Array, Array]:
        """What to add to the values at the nearer end, and the slopes. A steep function is flat sooner."""
        end = np.clip(x, *self._outer)
        slopes, heights = self._slopes_inside(end), np.maximum(np.abs(self._inside(end)), 1)
        reach = np.minimum(tuning.REACH * np.ptp(self.ends), heights / (2 * np.abs(slopes) + 1e-300))
        straight = np.clip(x - end, -reach, reach)
        bend = np.tanh((x - end - straight) / reach)
        return slopes * (straight + reach * bend), slopes * (1 - bend**2)

    def _rows(self, x: Array, count: int) -> Array:
        x = x.astype(np.float64, copy=False)
        rows, nearest = np.ones((self.size, len(x))), np.clip(x, *self._outer)
        if self.size > 1:
            rows[1:] = self._inside(nearest)
            outside = np.flatnonzero(nearest != x)
            if len(outside):
                rows[1:, outside] += self._beyond(x[outside])[0]
                self._warn_if_far(x[outside])
        return rows[:count]

    def _slopes(self, x: Array) -> Array:
        slopes, nearest = np.zeros((self.size, len(x))), np.clip(x, *self._outer)
        slopes[1:] = self._slopes_inside(nearest)
        slopes[1:, nearest != x] = self._beyond(x[nearest != x])[1]
        return slopes

    def _warn_if_far(self, x: Array) -> None:
        u, (low, high) = _warped(x, self.warp), _warped(np.array(self.domain), self.warp)
        distances = np.abs(u - np.clip(u, low, high))
        if distances.max() > tuning.FAR * (high - low):
            warn(
                f"x has {x[distances.argmax()]:.4g} in a column that ran from {self.ends[0]:.4g} to {self.ends[1]:.4g} "
                "in the data; so far outside, the fit is held constant and says nothing"
            )


def _warped(x: Array, warp: tuple[float, float] | None) -> Array:
    return x if warp is None else np.arcsinh((x - warp[0]) / warp[1])


def _unwarped(u: Array, warp: tuple[float, float] | None) -> Array:
    return u if warp is None else warp[0] + warp[1] * np.sinh(u)


@dataclass(frozen=True)
class Frequencies(Counting):
    """The probabilities ``shares`` of 0, ..., n - 1."""

    shares: tuple[float, ...]

    def weight(self, x: Array) -> Array:
        inside = self.contains(x)
        return inside * np.array(self.shares)[np.where(inside, x, 0).astype(int)]

    def cdf(self, x: Array) -> Array:
        return np.interp(x, np.arange(self.n), np.cumsum(self.shares) - np.divide(self.shares, 2))

    def quantile(self, u: Array) -> Array:
        return np.cumsum(self.shares)[:-1].searchsorted(u, "right").astype(float)

    def quadrature(self, n: int) -> tuple[Array, Array]:
        return np.arange(float(self.n)), np.array(self.shares)


@register("CategoryBasis")
@dataclass(frozen=True, repr=False)
class CategoryBasis(Parametric):
    """The constant, and ``size - 1`` contrasts of one category with all the commoner ones, from the rarest."""

    shares: tuple[float, ...]
    size: int = 1
    is_orthonormal = True

    def __post_init__(self) -> None:
        self._set(shares=tuple(np.asarray(self.shares, float).tolist()))

    def __repr__(self) -> str:
        return f"CategoryBasis({len(self.shares)} categories)"

    @cached_property
    def measure(self) -> Measure:
        return Frequencies(len(self.shares), self.shares)

    def leading(self, size: int) -> CategoryBasis:
        return replace(self, size=size)

    @cached_property
    def _table(self) -> Array:
        order = np.argsort(self.shares, kind="stable")
        shares = np.array(self.shares)[order]
        rest = np.cumsum(shares[::-1])[-2::-1, None]
        contrasts = (
            np.eye(len(rest), len(shares)) - np.triu(np.ones((len(rest), len(shares))), 1) * shares[:-1, None] / rest
        )
        contrasts /= np.sqrt(contrasts**2 @ shares)[:, None]
        return np.vstack([np.ones(len(shares)), contrasts])[: self.size, np.argsort(order)]

    def _rows(self, x: Array, count: int) -> Array:
        return self._table[:count, np.clip(x, 0, len(self.shares) - 1).astype(int)]

    def _slopes(self, x: Array) -> Array:
        return np.zeros((self.size, len(x)))


def category_basis(codes: Array, weights: Array, count: int) -> CategoryBasis:
    """A basis for ``count`` categories, each of which is given the weight of at least one row."""
    mass = np.maximum(np.bincount(codes.astype(int), weights, count), weights.mean())
    return CategoryBasis(tuple(mass / mass.sum()), count)


class Column:
    """The bases that may suit some ``values`` of a column, whose whole range is ``seen``, within ``limits``."""

    def __init__(self, values: Array, weights: Array, seen: Domain, limits: Domain) -> None:
        self.distinct, self.limits = np.unique(values), limits
        count = weights.sum() ** 2 / (weights @ weights)
        margin = (seen[1] - seen[0]) / len(values) if len(self.distinct) > 1 else max(abs(seen[0]), 1) / 2
        box = np.where(np.isfinite(limits), limits, [seen[0] - margin, seen[1] + margin])
        self.knots: tuple[Any, Any]
        if len(self.distinct) == 1 or _misfit_to_uniform(values, weights, box) * np.sqrt(count) < tuning.UNIFORM:
            self.ends, self.knots = tuple(box), (box, (0.0, 1.0))
        else:
            self.ends, self.knots = seen, marginal_knots(values, weights, np.where(np.isfinite(limits), limits, seen))
        self.warp = _normalising_warp(self.distinct)

    def polynomials(self, size: int, *, mapped: bool) -> ColumnBasis:
        warp = self.warp if mapped else None
        family = Legendre(min(size, len(self.distinct)) - 1, tuple(_warped(np.array(self.ends), warp)))
        return self._orthonormal(family, np.eye(family.size), warp)

    def splines(self, size: int) -> ColumnBasis:
        """Splines with more knots where there are more data, in order of their roughness."""
        size = min(size, len(self.distinct))
        if size < 4:
            return self.polynomials(size, mapped=False)
        degree = 1 if size == len(self.distinct) else tuning.DEGREE
        ends, values = _warped(np.array(self.ends), self.warp), _warped(self.distinct, self.warp)
        knots = values[1:-1]
        if degree > 1 or size < len(self.distinct):
            even = (values - ends[0]) / np.ptp(ends)
            levels = (1 - tuning.EVEN_SHARE) * np.linspace(0, 1, len(values)) + tuning.EVEN_SHARE * even
            knots = np.interp(np.linspace(0, 1, size - degree + 1)[1:-1], levels, values)
        knots = np.unique(knots[(knots > ends[0]) & (knots < ends[1])])
        family = BSpline(len(knots) + degree + 1, tuple(ends), degree=degree, knots=tuple(knots))
        padded = np.pad(family.breaks, degree - 1, "edge")
        sites = np.convolve(padded, np.ones(degree) / degree, "valid")  # the coefficients of the function u
        line = (sites - sites.mean()) / np.ptp(sites)
        basis = self._orthonormal(family, np.vstack([np.ones(family.size), line, np.eye(family.size)[2:]]), self.warp)
        matrix, gaps = np.array(basis.matrix), np.diff(line)
        bends = np.diff(np.diff(matrix[1:]) / gaps)
        matrix[1:] = np.linalg.svd(bends, full_matrices=False)[0].T[::-1] @ matrix[1:]
        return replace(basis, matrix=matrix)

    def _orthonormal(self, family: FullBasis, functions: Array, warp: tuple[float, float] | None) -> ColumnBasis:
        """Gram-Schmidt on the combinations ``functions`` of a family, the first of which is the constant."""
        raw = ColumnBasis(family, functions[1:], self.ends, warp, *self.knots, self.limits)
        nodes, weights = raw.quadrature()
        values = raw.rows(np.clip(nodes, *self.ends)) * np.sqrt(weights)
        upper = triangle(values.T)
        upper *= np.where(np.diag(upper) < 0, -1, 1)[:, None]
        sound = np.logical_and.accumulate(np.diag(upper) > 1e-7 * np.linalg.norm(values, axis=1)).sum()
        matrix = solve_triangular(upper[:sound, :sound], functions[:sound], trans="T")
        return replace(raw, matrix=matrix[1:])


def _misfit_to_uniform(values: Array, weights: Array, box: Array) -> float:
    order = np.argsort(values, kind="stable")
    levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    return float(np.abs(levels - (values[order] - box[0]) / (box[1] - box[0])).max())


def _normalising_warp(distinct: Array) -> tuple[float, float] | None:
    """The centre and width of the map that makes a skewed or heavy-tailed column most nearly normal, if it is one."""
    if len(distinct) < 10:
        return None
    scores = np.linspace(-1, 1, 41) * ndtri(1 - 0.5 / len(distinct))
    values = np.interp(scores, ndtri((np.arange(len(distinct)) + 0.5) / len(distinct)), distinct)
    weights = np.exp(-(scores**2) / 4)

    def misfits(mapped: Array) -> Array:
        centred = mapped - (mapped @ weights / weights.sum())[..., None]
        return 1 - (centred @ (weights * scores)) ** 2 / (centred**2 @ weights * (scores**2 @ weights))

    span = values[-1] - values[0]
    centres, widths = np.meshgrid([values[0], values[20], values[-1]], span * 2.0 ** np.arange(-24, 1))
    centres, widths = centres.ravel(), widths.ravel()
    if values[0] > 0:  # the logarithm
        centres, widths = np.append(centres, 0), np.append(widths, 1e-6 * values[0])
    mapped = misfits(np.arcsinh((values - centres[:, None]) / widths[:, None]))
    mapped[centres == 0] /= 2
    best, plain = np.argmin(mapped), misfits((values - values[0]) / span)
    return (float(centres[best]), float(widths[best])) if plain > max(tuning.SKEWED, 2 * mapped[best]) else None
