"""What a basis is: the protocol that users implement, and the class that completes it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, Protocol, runtime_checkable

import numpy as np

from treenet.bases.measures import Domain, Measure
from treenet.bases.univariate import Univariate, require_elementwise, values_of
from treenet.inputs import Array, as_count, as_floats, frozen
from treenet.network import svd

MAX_SIZE = 100_000
_PROBES = np.array([0.13, 0.31, 0.47, 0.71, 0.89]) + np.pi * 1e-3  # levels that no singularity is likely to be at


@runtime_checkable
class Basis(Protocol):
    """``size`` functions of one variable on the finite interval ``domain``. They need not be orthogonal.

    Optional members: ``derivative(x)``, shaped like the values (else finite differences are used); ``periodic``;
    and ``breaks``, the points at which the functions are not smooth.
    """

    @property
    def size(self) -> int: ...

    @property
    def domain(self) -> Domain: ...

    def __call__(self, x: Array) -> Array:
        """The values at ``x`` of shape ``(n,)``, as ``(n, size)``."""


Bases = Basis | Sequence[Basis | None] | Mapping[Any, Basis | None]  # one for all variables, or one for each


class FullBasis:
    """A basis with a probability measure. Subclasses give ``size``, ``measure``, `_rows` and `_slopes`."""

    is_orthonormal = False  # under the measure, and with function 0 equal to 1
    integrable = True  # False for polynomials on the whole line, whose `integrals` are against the measure

    @property
    def size(self) -> int:
        raise NotImplementedError

    @property
    def measure(self) -> Measure:
        raise NotImplementedError

    def _rows(self, x: Array, count: int) -> Array:
        raise NotImplementedError

    def _slopes(self, x: Array) -> Array:
        raise NotImplementedError

    @property
    def domain(self) -> Domain:
        return self.measure.domain

    @property
    def periodic(self) -> bool:
        return self.measure.periodic

    @property
    def breaks(self) -> Array:
        """Ascending points, between which the functions and the measure's density are smooth."""
        return self.measure.breaks

    def __call__(self, x: Any) -> Array:
        """The values at ``x``, with one more axis of length ``size``."""
        points = as_floats(x, "x")
        return self.rows(points.ravel()).T.reshape(*points.shape, self.size)

    def rows(self, x: Array, count: int | None = None) -> Array:
        """The first ``count`` functions at ``x`` of shape ``(n,)``, as ``(count, n)``; float32 if ``x`` is."""
        x = np.asarray(x)
        x = x if x.dtype == np.float32 else x.astype(np.float64, copy=False)
        return np.ascontiguousarray(self._rows(x, self.size if count is None else min(count, self.size)), x.dtype)

    def quick_rows(self, x: Array) -> Array:
        """Functions with the same span that are cheaper to evaluate."""
        return self.rows(x)

    @property
    def to_quick(self) -> Array | None:
        """The matrix that takes coefficients to those of `quick_rows`, or None if they are the same."""
        return None

    def derivative(self, x: Any) -> Array:
        """The derivatives at ``x``, shaped like the values."""
        points = as_floats(x, "x")
        return self._slopes(points.ravel()).T.reshape(*points.shape, self.size)

    def contains(self, x: Any) -> Array:
        """Whether each point is in the domain. A periodic basis takes every finite point."""
        return self.measure.contains(np.asarray(x))

    def covers(self, low: float, high: float) -> bool:
        """Whether the ends alone show that every point from ``low`` to ``high`` is in the domain."""
        return self.measure.is_continuous and self.domain[0] <= low <= high <= self.domain[1]

    def weight(self, x: Any) -> Array:
        """The density of the basis's probability measure."""
        return self.measure.weight(as_floats(x, "x"))

    def quadrature(self, n: int | None = None) -> tuple[Array, Array]:
        """About ``n`` nodes, and weights that sum to 1. The default integrates products of two basis functions."""
        return self._exact_rule() if n is None else self.measure.quadrature(as_count(n, "n"))

    def _exact_rule(self) -> tuple[Array, Array]:
        breaks = self.breaks
        count = max(24, min(4 * self.size, 16 * self.size // max(len(breaks) - 1, 1)) + 16)
        nodes, weights = self.measure.panels(breaks, count)
        return nodes, weights / weights.sum()

    def project(self, h: Univariate) -> Array:
        """``E[h b_k]`` under the measure, for every ``k``. The rule adapts to kinks, jumps and narrow bumps."""
        probes = self.measure.quantile(_PROBES)
        values = require_elementwise(h, probes)
        # A large constant in h would multiply the error of the rule, so it is taken out, and its moments are known.
        offset = values[0] if np.abs(values - values[0]).max() < np.abs(values[0]) / 2 else 0
        moments = self._moments(lambda x: values_of(h, x) - offset)
        return moments + offset * self.means if offset else moments

    def _moments(self, h: Univariate) -> Array:
        def integrand(x: Array) -> Array:
            weight = self.weight(x)
            # Far out in a Gaussian tail h may overflow, where it does not matter.
            x = np.where(weight > 1e-150 * weight.max(), x, x[weight.argmax()])
            return self.rows(x) * (weight * h(x))

        return self.measure.integral(integrand, self.breaks)

    def coefficients(self, h: Univariate) -> Array:
        """The coefficients of the best approximation to ``h`` in mean square."""
        return self.from_moments(self.project(h))

    def from_moments(self, moments: Array) -> Array:
        """The coefficients of the function in the span for which ``E[function b_k] = moments[k]``."""
        return moments if self.is_orthonormal else self._whitening.T @ (self._whitening @ moments)

    @cached_property
    def _whitening(self) -> Array:
        """A factor of the inverse Gram matrix, which itself would square the condition number."""
        nodes, weights = self.quadrature()
        rows = self.rows(nodes) * np.sqrt(weights)
        norms = np.linalg.norm(rows, axis=1)
        scale = 1 / np.where(norms > 0, norms, 1)
        vectors, values, _ = svd(rows * scale[:, None])
        keep = values > 1e-8 * values[0]
        return (vectors[:, keep] / values[keep]).T * scale

    @cached_property
    def means(self) -> Array:
        """``E[b_k]`` under the measure."""
        return frozen(np.arange(self.size) == 0 if self.is_orthonormal else self._moments(np.ones_like), float)

    @cached_property
    def integrals(self) -> Array:
        """The integral of each function over the domain: a sum over values with a mass, a mean if not `integrable`."""
        return frozen(self.measure.integral(self.rows, self.breaks)) if self.integrable else self.means

    def sampling_levels(self) -> Array:
        """Values of the measure's distribution function, from 0 to 1, between which the functions are nearly linear."""
        even = np.linspace(0, 1, max(128, 6 * self.size))
        return even if self.periodic else (even + np.sin(np.pi / 2 * even) ** 2 * 3) / 4


def as_size(value: Any, name: str, minimum: int) -> int:
    """A count of basis functions, or a degree."""
    count = as_count(value, name, minimum)
    if count > MAX_SIZE:
        raise ValueError(f"{name} must be at most {MAX_SIZE}, not {value!r}")
    return count
