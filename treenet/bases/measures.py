"""Probability measures on one variable. A basis is orthonormal, projects and samples under its measure."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri, roots_hermitenorm

from treenet.bases.quadrature import gauss, integrate, panel_rule
from treenet.inputs import Array, as_floats, frozen

Domain = tuple[float, float]


def as_domain(domain: Any, name: str = "domain") -> Domain:
    """A finite interval ``(low, high)``."""
    ends = as_floats(domain, name)
    if ends.shape != (2,) or not (ends[0] < ends[1] and np.isfinite(float(ends[1]) - float(ends[0]))):
        raise ValueError(f"{name} must be a pair (low, high) of finite numbers with low < high, not {domain!r}")
    return float(ends[0]), float(ends[1])


def as_open_domain(domain: Any, name: str = "domain") -> Domain:
    """An interval that may be a half-line or the whole line. None stands for an infinite end, or for both."""
    given: Any = (None, None) if domain is None else domain
    if hasattr(given, "__len__") and len(given) == 2:
        given = [side if end is None else end for end, side in zip(given, (-np.inf, np.inf), strict=True)]
    ends = as_floats(given, name)
    if ends.shape != (2,) or not ends[0] < ends[1]:
        raise ValueError(f"{name} must be a pair (low, high) with low < high, or None for an open end, not {domain!r}")
    return as_domain(ends, name) if np.isfinite(ends).all() else (float(ends[0]), float(ends[1]))


class Measure:
    """A probability measure with a density that is smooth between its ``breaks``."""

    domain: Domain
    periodic = False
    discrete = False
    atoms: Array = frozen([])  # the points with a mass of their own, unless the measure is `discrete`

    @property
    def is_continuous(self) -> bool:
        """Whether no point has a mass of its own, and so the measure lives on the whole of its domain."""
        return not (self.discrete or len(self.atoms))

    @property
    def breaks(self) -> Array:
        return np.array(self.domain)

    def contains(self, x: Array) -> Array:
        low, high = self.domain
        if self.periodic or np.isinf(low):
            return np.isfinite(x)
        slack = 4 * np.spacing(max(abs(low), abs(high)))
        return (x >= np.float64(low - slack)) & (x <= np.float64(high + slack))

    def weight(self, x: Array) -> Array:
        """The density; zero outside the domain."""
        raise NotImplementedError

    def log_weight(self, x: Array) -> Array:
        with np.errstate(divide="ignore"):
            return np.log(self.weight(x))

    def score(self, x: Array) -> Array:
        """The derivative of `log_weight`."""
        return np.zeros(np.shape(x))

    def cdf(self, x: Array) -> Array:
        raise NotImplementedError

    def quantile(self, u: Array) -> Array:
        raise NotImplementedError

    def quadrature(self, n: int) -> tuple[Array, Array]:
        nodes, weights = gauss(n)
        return self.quantile(nodes), weights.copy()

    def panels(self, breaks: Array, n: int) -> tuple[Array, Array]:
        """A rule for the measure, with ``n`` Gauss points between each two ``breaks``."""
        nodes, widths = panel_rule(breaks, n)
        return nodes, widths * self.weight(nodes)

    def integral(self, integrand: Callable[[Array], Array], breaks: Array) -> Array:
        """The integral of ``integrand``, from ``(n,)`` to ``(k, n)``, plus its sum over the points with a mass."""
        return integrate(integrand, breaks)


@dataclass(frozen=True)
class Uniform(Measure):
    domain: Domain
    periodic: bool = False

    def weight(self, x: Array) -> Array:
        return self.contains(x) / (self.domain[1] - self.domain[0])

    def cdf(self, x: Array) -> Array:
        u = (x - self.domain[0]) / (self.domain[1] - self.domain[0])
        return u % 1 if self.periodic else np.clip(u, 0, 1)

    def quantile(self, u: Array) -> Array:
        return np.minimum(self.domain[0] + (self.domain[1] - self.domain[0]) * u, self.domain[1])

    def quadrature(self, n: int) -> tuple[Array, Array]:
        if self.periodic:
            return self.quantile((np.arange(n) + 0.5) / n), np.full(n, 1 / n)
        return super().quadrature(n)


@dataclass(frozen=True)
class Gaussian(Measure):
    mean: float
    std: float
    domain = (-np.inf, np.inf)

    @property
    def breaks(self) -> Array:
        return self.mean + self.std * np.array([-36.0, -20, -12, -8, -4, -2, 0, 2, 4, 8, 12, 20, 36])

    def weight(self, x: Array) -> Array:
        return np.exp(self.log_weight(x))

    def log_weight(self, x: Array) -> Array:
        return -0.5 * ((x - self.mean) / self.std) ** 2 - np.log(self.std * np.sqrt(2 * np.pi))

    def score(self, x: Array) -> Array:
        return (self.mean - x) / self.std**2

    def cdf(self, x: Array) -> Array:
        return ndtr((x - self.mean) / self.std)

    def quantile(self, u: Array) -> Array:
        return self.mean + self.std * ndtri(np.clip(u, 2.0**-53, 1 - 2.0**-53))

    def quadrature(self, n: int) -> tuple[Array, Array]:
        nodes, weights = roots_hermitenorm(n)
        return self.mean + self.std * nodes, weights / weights.sum()


@dataclass(frozen=True)
class Counting(Measure):
    """Equal mass on 0, ..., n - 1. `weight` is a probability, not a density."""

    n: int
    discrete = True

    @property
    def domain(self) -> Domain:  # type: ignore[override]
        return 0.0, self.n - 1.0

    def contains(self, x: Array) -> Array:
        return (x >= 0) & (x < self.n) & (x == np.floor(x))

    def weight(self, x: Array) -> Array:
        return self.contains(x) / self.n

    def cdf(self, x: Array) -> Array:
        return (x + 0.5) / self.n

    def quantile(self, u: Array) -> Array:
        return np.minimum(np.floor(u * self.n), self.n - 1)

    def quadrature(self, n: int) -> tuple[Array, Array]:
        return np.arange(float(self.n)), np.full(self.n, 1 / self.n)

    def panels(self, breaks: Array, n: int) -> tuple[Array, Array]:
        return self.quadrature(n)

    def integral(self, integrand: Callable[[Array], Array], breaks: Array) -> Array:
        return integrand(np.arange(float(self.n))).sum(axis=1)


@dataclass(frozen=True)
class SplineMeasure(Measure):
    """The distribution function through ``(points, levels)``, as a monotone rational-quadratic spline.

    Its density is continuous and positive, and its inverse has a closed form.
    """

    points: tuple[float, ...]
    levels: tuple[float, ...]

    @property
    def domain(self) -> Domain:  # type: ignore[override]
        return self.points[0], self.points[-1]

    @property
    def breaks(self) -> Array:
        return np.array(self.points)

    @cached_property
    def _pieces(self) -> Array:
        """Per piece: left point, width, left level, rise, and the two end slopes over the mean slope."""
        x, u = np.array(self.points), np.array(self.levels)
        width, rise = np.diff(x), np.diff(u)
        slope = rise / width
        share = width[1:] / (width[1:] + width[:-1])
        at_points = np.concatenate([slope[:1], slope[:-1] ** share * slope[1:] ** (1 - share), slope[-1:]])
        # A narrow piece with an atom in it must not make a spike of its wide neighbours.
        at_points[1:-1] = np.minimum(at_points[1:-1], 16 * np.minimum(slope[:-1], slope[1:]))
        return np.array([x[:-1], width, u[:-1], rise, at_points[:-1] / slope, at_points[1:] / slope])

    def _locate(self, x: Array) -> tuple[Array, ...]:
        left, width, level, rise, a, b = self._pieces[:, self._pieces[0, 1:].searchsorted(x, "right")]
        t = np.clip((x - left) / width, 0, 1)
        return t, 1 + (a + b - 2) * t * (1 - t), width, level, rise, a, b

    def cdf(self, x: Array) -> Array:
        t, below, _, level, rise, a, _ = self._locate(x)
        return np.minimum(level + rise * t * (t + a * (1 - t)) / below, 1)

    def weight(self, x: Array) -> Array:
        t, below, width, _, rise, a, b = self._locate(x)
        return self.contains(x) * rise / width * (b * t**2 + 2 * t * (1 - t) + a * (1 - t) ** 2) / below**2

    def score(self, x: Array) -> Array:
        t, below, width, _, _, a, b = self._locate(x)
        above = b * t**2 + 2 * t * (1 - t) + a * (1 - t) ** 2
        return 2 * ((b * t + 1 - 2 * t - a * (1 - t)) / above - (a + b - 2) * (1 - 2 * t) / below) / width

    def quantile(self, u: Array) -> Array:
        left, width, level, rise, a, b = self._pieces[:, self._pieces[2, 1:].searchsorted(u, "right")]
        s = np.clip((u - level) / rise, 0, 1)
        tilt = a * (1 - s) - b * s
        t = 2 * s / (2 * s + tilt + np.sqrt(tilt**2 + 4 * s * (1 - s)))
        return np.minimum(left + width * t, self.points[-1])
