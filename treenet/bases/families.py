"""The built-in families of basis functions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from scipy.special import ndtr, ndtri

from treenet import defaults
from treenet.bases.basis import FullBasis, as_size
from treenet.bases.measures import Counting, Domain, Gaussian, Measure, Uniform, as_domain
from treenet.bases.quadrature import panel_rule
from treenet.inputs import Array, as_count, as_floats, as_positive, frozen
from treenet.registry import register

_B = TypeVar("_B", bound="Parametric")

_MOST_PARTS = 512  # n nested bases that share their parts would otherwise take 2**n steps


class Parametric(FullBasis):
    """A frozen dataclass whose fields are its saved state."""

    def _set(self, **values: Any) -> None:
        vars(self).update(values)
        if self._parts > _MOST_PARTS:
            raise ValueError(f"the basis is made of more than {_MOST_PARTS} others; interpolate in a plain one")

    @cached_property
    def _parts(self) -> int:
        """How many bases an evaluation visits. One that is shared counts each time."""
        inner = (getattr(self, name, None) for name in ("basis", "other"))
        return 1 + sum(part._parts for part in inner if isinstance(part, Parametric))

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # type: ignore[attr-defined]

    @classmethod
    def from_state(cls: type[_B], state: dict[str, Any]) -> _B:
        return cls(**state)


def _recurrence(t: Array, count: int, steps: Sequence[float]) -> Array:
    """Orthonormal polynomials from ``steps[k + 1] p_{k+1} = t p_k - steps[k] p_{k-1}``."""
    rows, scratch = np.empty((count, len(t)), t.dtype), np.empty_like(t)
    rows[:1] = 1
    for k in range(count - 1):
        np.multiply(t, rows[k], out=rows[k + 1])
        if k:
            rows[k + 1] -= np.multiply(rows[k - 1], steps[k], out=scratch)
        rows[k + 1] *= 1 / steps[k + 1]
    return rows


@register("Legendre")
@dataclass(frozen=True)
class Legendre(Parametric):
    """Polynomials up to ``degree``, orthonormal under the uniform distribution: ``sqrt(2k + 1) P_k``."""

    degree: int
    domain: Domain = (-1.0, 1.0)
    is_orthonormal = True

    def __post_init__(self) -> None:
        self._set(degree=as_size(self.degree, "degree", 0), domain=as_domain(self.domain))

    @property
    def size(self) -> int:
        return self.degree + 1

    @cached_property
    def measure(self) -> Measure:
        return Uniform(self.domain)

    @cached_property
    def steps(self) -> list[float]:
        """The coefficients of the three-term recurrence."""
        return [k / math.sqrt(abs(4 * k * k - 1)) for k in range(self.size)]

    def _rows(self, x: Array, count: int) -> Array:
        low, high = self.domain
        return _recurrence((x - (low / 2 + high / 2)) * (2 / (high - low)), count, self.steps)

    def quick_rows(self, x: Array) -> Array:
        """Twice the Chebyshev polynomials, whose number doubles with each ``C_{m+k} = C_m C_k - C_{m-k}``."""
        if not 2 < self.degree < 200:
            return self.rows(x)
        low, high = self.domain
        rows, known = np.empty((self.size, len(x))), 1
        rows[0], rows[1] = 2, (x - (low / 2 + high / 2)) * (4 / (high - low))
        while known < self.degree:
            more = min(known, self.degree - known)
            new = np.multiply(rows[1 : more + 1], rows[known], out=rows[known + 1 : known + more + 1])
            new -= rows[known - more : known][::-1]
            known *= 2
        return rows

    @cached_property
    def to_quick(self) -> Array | None:
        if not 2 < self.degree < 200:
            return None
        unit, nodes = Legendre(self.degree), np.cos(np.pi * (np.arange(self.size) + 0.5) / self.size)
        return np.linalg.solve(unit.quick_rows(nodes).T, unit(nodes))

    def _slopes(self, x: Array) -> Array:
        norms = np.sqrt(2.0 * np.arange(self.size) + 1)[:, None]
        terms, slopes = self.rows(x) * norms, np.zeros((self.size, len(x)))
        for k in range(1, self.size):  # P'_k = P'_{k-2} + (2k - 1) P_{k-1}
            slopes[k] = terms[k - 1] + slopes[max(k - 2, 0)]
        return slopes * (norms * 2 / (self.domain[1] - self.domain[0]))

    def _exact_rule(self) -> tuple[Array, Array]:
        return self.measure.quadrature(self.size)

    @cached_property
    def integrals(self) -> Array:
        return frozen(self.means * (self.domain[1] - self.domain[0]))


@register("Fourier")
@dataclass(frozen=True)
class Fourier(Parametric):
    """``1, sqrt(2) cos(w x), sqrt(2) sin(w x), ...`` up to ``degree * w``, with the domain as one period."""

    degree: int
    domain: Domain = (-np.pi, np.pi)
    is_orthonormal = True

    def __post_init__(self) -> None:
        self._set(degree=as_size(self.degree, "degree", 0), domain=as_domain(self.domain))

    @property
    def size(self) -> int:
        return 2 * self.degree + 1

    @cached_property
    def measure(self) -> Measure:
        return Uniform(self.domain, periodic=True)

    @property
    def _frequency(self) -> float:
        return 2 * math.pi / (self.domain[1] - self.domain[0])

    def _rows(self, x: Array, count: int) -> Array:
        rows = np.empty((count | 1, len(x)), x.dtype)
        rows[0] = 1
        if count > 1:
            cos, sin = np.cos(x * self._frequency), np.sin(x * self._frequency)
            rows[1], rows[2] = math.sqrt(2) * cos, math.sqrt(2) * sin
            for k in range(3, count, 2):
                np.subtract(rows[k - 2] * cos, rows[k - 1] * sin, out=rows[k])
                np.add(rows[k - 1] * cos, rows[k - 2] * sin, out=rows[k + 1])
        return rows[:count]

    def _slopes(self, x: Array) -> Array:
        rows, slopes = self.rows(x), np.zeros((self.size, len(x)))
        rates = self._frequency * np.arange(1, self.degree + 1)[:, None]
        slopes[1::2], slopes[2::2] = -rates * rows[2::2], rates * rows[1::2]
        return slopes

    def _exact_rule(self) -> tuple[Array, Array]:
        return self.measure.quadrature(self.size)

    @cached_property
    def integrals(self) -> Array:
        return frozen(self.means * (self.domain[1] - self.domain[0]))


@register("Hermite")
@dataclass(frozen=True)
class Hermite(Parametric):
    """Polynomials up to ``degree`` on the whole line, orthonormal under the normal distribution ``(mean, std)``.

    Integrals over such a variable are against that distribution.
    """

    degree: int
    _: KW_ONLY
    mean: float = 0.0
    std: float = 1.0
    is_orthonormal = True
    integrable = False

    def __post_init__(self) -> None:
        mean = as_floats(self.mean, "mean")
        if mean.ndim or not np.isfinite(mean):
            raise ValueError(f"mean must be one finite number, not {self.mean!r}")
        self._set(degree=as_size(self.degree, "degree", 0), mean=float(mean), std=as_positive(self.std, "std"))

    @property
    def size(self) -> int:
        return self.degree + 1

    @cached_property
    def measure(self) -> Measure:
        return Gaussian(self.mean, self.std)

    def _rows(self, x: Array, count: int) -> Array:
        return _recurrence((x - self.mean) / self.std, count, [math.sqrt(k) for k in range(count)])

    def _slopes(self, x: Array) -> Array:
        return np.roll(self.rows(x), 1, axis=0) * (np.sqrt(np.arange(self.size)) / self.std)[:, None]

    def _exact_rule(self) -> tuple[Array, Array]:
        return self.measure.quadrature(self.size)

    def sampling_levels(self) -> Array:
        return np.concatenate([[0], ndtr(np.linspace(-7, 7, max(254, 12 * self.size))), [1]])


@register("BSpline")
@dataclass(frozen=True)
class BSpline(Parametric):
    """``size`` B-splines of ``degree``: non-negative, local, and summing to 1.

    ``knots`` are the ``size - degree - 1`` interior knots, by default evenly spaced.
    """

    size: int = 8
    domain: Domain = (-1.0, 1.0)
    _: KW_ONLY
    degree: int = 3
    knots: tuple[float, ...] | None = None

    def __post_init__(self) -> None:
        degree = as_count(self.degree, "degree", 0)
        self._set(degree=degree, size=as_size(self.size, "size", degree + 1), domain=as_domain(self.domain))
        if self.knots is not None:
            knots, count = as_floats(self.knots, "knots"), self.size - degree - 1
            if knots.shape != (count,) or not (np.diff([self.domain[0], *knots, self.domain[1]]) > 0).all():
                raise ValueError(
                    f"knots must be size - degree - 1 = {count} ascending points strictly inside {self.domain}, "
                    f"not {self.knots!r}"
                )
            self._set(knots=tuple(knots.tolist()))

    @cached_property
    def measure(self) -> Measure:
        return Uniform(self.domain)

    @cached_property
    def breaks(self) -> Array:
        if self.knots is None:
            return frozen(np.linspace(*self.domain, self.size - self.degree + 1))
        return frozen([self.domain[0], *self.knots, self.domain[1]])

    def _splines(self, x: Array, degree: int) -> Array:
        """The Cox-de Boor recursion, on the splines that are not zero at each point."""
        knots = np.pad(self.breaks, degree, "edge")
        cell = self.breaks[1:-1].searchsorted(x, "right")
        behind = [x - knots[cell + degree - j] for j in range(degree)]
        ahead = [knots[cell + degree + 1 + j] - x for j in range(degree)]
        values = [np.ones(len(x))]
        for order in range(1, degree + 1):
            carried = np.zeros(len(x))
            for i in range(order):
                share = values[i] / (ahead[i] + behind[order - 1 - i])
                values[i], carried = carried + ahead[i] * share, behind[order - 1 - i] * share
            values.append(carried)
        rows = np.zeros((len(self.breaks) - 1 + degree, len(x)), x.dtype)
        rows[cell + np.arange(degree + 1)[:, None], np.arange(len(x))] = values
        return rows

    def _rows(self, x: Array, count: int) -> Array:
        return self._splines(x, self.degree)[:count]

    def _slopes(self, x: Array) -> Array:
        if self.degree == 0:
            return np.zeros((self.size, len(x)))
        knots = np.pad(self.breaks, self.degree - 1, "edge")
        lower = (
            self._splines(x, self.degree - 1) * self.degree / (knots[self.degree :] - knots[: -self.degree])[:, None]
        )
        return -np.diff(lower, axis=0, prepend=0, append=0)

    def _exact_rule(self) -> tuple[Array, Array]:
        nodes, weights = panel_rule(self.breaks, self.degree + 1)
        return nodes, weights / weights.sum()

    def sampling_levels(self) -> Array:
        levels = self.measure.cdf(self.breaks)
        if self.degree == 0:  # a jump is a very steep ramp
            return np.sort(np.concatenate([levels, levels[1:-1] - 1e-6 * np.diff(levels)[:-1]]))
        parts = 1 if self.degree == 1 else max(6, 128 // len(levels))
        return np.interp(np.arange((len(levels) - 1) * parts + 1) / parts, np.arange(len(levels)), levels)


def level_splines(size: int) -> BSpline:
    """Quadratic splines for the level of a marginal, with finer knots in the tails, where dependence is sharpest."""
    knots = ndtr(defaults.marginals.TAIL_STRETCH * ndtri(np.linspace(0, 1, size - 1)[1:-1]))
    return BSpline(size, (0.0, 1.0), degree=2, knots=tuple(knots))


@register("Discrete")
@dataclass(frozen=True)
class Discrete(Parametric):
    """The indicators of the values 0, ..., n - 1; with ``cosines``, orthonormal combinations of them."""

    n: int
    _: KW_ONLY
    cosines: bool = False

    def __post_init__(self) -> None:
        self._set(n=as_size(self.n, "n", 1), cosines=bool(self.cosines))

    def __repr__(self) -> str:
        return f"Discrete({self.n}{', cosines=True' * self.cosines})"

    @property
    def size(self) -> int:
        return self.n

    @property
    def is_orthonormal(self) -> bool:  # type: ignore[override]
        return self.cosines

    @cached_property
    def measure(self) -> Measure:
        return Counting(self.n)

    def _rows(self, x: Array, count: int) -> Array:
        k = np.arange(count)[:, None]
        if not self.cosines:
            return x == k
        return np.where(k, math.sqrt(2), 1) * np.cos(k * (np.pi / self.n) * (x + 0.5))

    def _slopes(self, x: Array) -> Array:
        return np.zeros((self.n, len(x)))
