"""Bases made from other bases."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from treenet.bases.basis import Basis, FullBasis, as_size
from treenet.bases.families import Parametric
from treenet.bases.marginals import marginal_knots
from treenet.bases.measures import Measure, SplineMeasure, Uniform, as_domain
from treenet.inputs import Array, as_floats, frozen
from treenet.registry import register

_PROBES = 16  # points at which a user's basis is tried


def as_basis(basis: Basis) -> FullBasis:
    """A built-in basis as it is; a user's `Basis` completed with the uniform measure and all that follows from it."""
    return basis if isinstance(basis, FullBasis) else Completed(basis)


@register("CompletedBasis")
@dataclass(frozen=True, eq=False)
class Completed(Parametric):
    """A user's `Basis`. It can be saved if the user's class is registered."""

    basis: Basis

    def __post_init__(self) -> None:
        if isinstance(self.basis, type) or not isinstance(self.basis, Basis):
            raise TypeError(
                f"basis must be like Legendre(8), or an object with size, domain and __call__, not {self.basis!r}"
            )
        as_size(self.basis.size, "basis.size", 1)
        self.rows(self.measure.quadrature(_PROBES + (self.size == _PROBES))[0])  # unequal, to show swapped axes

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Any:
        return as_basis(**state)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Completed) and (self.basis is other.basis or bool(self.basis == other.basis))

    def __hash__(self) -> int:
        return hash((self.size, self.domain))  # the user's class need not be hashable

    def __repr__(self) -> str:
        return repr(self.basis)

    @property
    def size(self) -> int:
        return int(self.basis.size)

    @cached_property
    def measure(self) -> Measure:
        return Uniform(as_domain(self.basis.domain, "basis.domain"), bool(getattr(self.basis, "periodic", False)))

    @property
    def breaks(self) -> Array:
        return np.union1d(self.domain, np.clip(getattr(self.basis, "breaks", ()), *self.domain))

    def _ask(self, function: Any, x: Array) -> Array:
        points = self.measure.quantile(self.measure.cdf(x.astype(float))) if self.periodic else x.astype(float)
        values = as_floats(function(points), "the value of a basis")
        if values.shape != (len(x), self.size):
            raise ValueError(f"basis {self!r} returned shape {values.shape}; it must give {(len(x), self.size)}")
        if not np.isfinite(values).all() and self.contains(x).all():
            raise ValueError(f"basis {self!r} returned NaN or infinity; it must be finite on its domain {self.domain}")
        return values.T.copy()

    def _rows(self, x: Array, count: int) -> Array:
        return self._ask(self.basis, x)[:count]

    def _slopes(self, x: Array) -> Array:
        if hasattr(self.basis, "derivative"):
            return self._ask(self.basis.derivative, x)
        low, high = self.domain
        step = 1e-5 * (high - low) / self.size
        centre = x if self.periodic else np.clip(x, low + step, high - step)
        left, middle, right = (self.rows(centre + k * step) for k in (-1, 0, 1))
        return (right - left) / (2 * step) + (right - 2 * middle + left) * ((x - centre) / step**2)


@register("Mapped")
@dataclass(frozen=True, repr=False)
class Mapped(Parametric):
    """``basis`` under a monotone map, which carries a marginal distribution onto the basis's own measure.

    The marginal's distribution function passes through ``(points, levels)``, with levels rising from 0 to 1. It is
    the measure of the mapped basis, and ``points[0]`` and ``points[-1]`` are the ends of its domain.
    """

    basis: FullBasis
    points: tuple[float, ...]
    levels: tuple[float, ...]

    def __post_init__(self) -> None:
        basis, points, levels = as_basis(self.basis), as_floats(self.points, "points"), as_floats(self.levels, "levels")
        if not basis.measure.is_continuous or basis.periodic:
            raise ValueError(f"basis {basis!r} is discrete or periodic, so it cannot be mapped; use it as it is")
        if points.ndim != 1 or len(points) < 2 or not np.isfinite(points).all() or not (np.diff(points) > 0).all():
            raise ValueError(f"points must be two or more finite, strictly ascending numbers, not {points}")
        if levels.shape != points.shape or levels[0] != 0 or levels[-1] != 1 or not (np.diff(levels) > 0).all():
            raise ValueError(f"levels must rise strictly from 0 to 1, one for each of the points, not {levels}")
        self._set(basis=basis, points=tuple(points.tolist()), levels=tuple(levels.tolist()))

    @classmethod
    def from_samples(cls, basis: Basis, values: Any, *, weights: Any = None, domain: Any = None) -> Mapped:
        """``basis`` under the map that a column of data suggests. An open end reaches far past the data."""
        return cls(as_basis(basis), *marginal_knots(values, weights, domain))

    def __repr__(self) -> str:
        return f"Mapped({self.basis!r}, {len(self.points)} points on ({self.points[0]:.4g}, {self.points[-1]:.4g}))"

    def to_state(self) -> dict[str, Any]:
        return {"basis": self.basis, "points": np.array(self.points), "levels": np.array(self.levels)}

    @property
    def size(self) -> int:
        return self.basis.size

    @property
    def is_orthonormal(self) -> bool:  # type: ignore[override]
        return self.basis.is_orthonormal

    @cached_property
    def measure(self) -> Measure:
        return SplineMeasure(self.points, self.levels)

    @cached_property
    def breaks(self) -> Array:
        return frozen(np.union1d(self.points, self.measure.quantile(self.basis.measure.cdf(self.basis.breaks))))

    def _inner(self, x: Array) -> Array:
        return self.basis.measure.quantile(self.measure.cdf(x))

    def _rows(self, x: Array, count: int) -> Array:
        return self.basis.rows(self._inner(x.astype(np.float64, copy=False)), count)

    def _slopes(self, x: Array) -> Array:
        inner = self._inner(x)
        return self.basis._slopes(inner) * (self.weight(x) / self.basis.weight(inner))

    def _exact_rule(self) -> tuple[Array, Array]:
        nodes, weights = self.basis.quadrature()
        return self.measure.quantile(self.basis.measure.cdf(nodes)), weights

    def sampling_levels(self) -> Array:
        return self.basis.sampling_levels()


def _has_users_part(basis: Basis) -> bool:
    parts = [getattr(basis, name) for name in ("basis", "other") if getattr(basis, name, None) is not None]
    return not type(basis).__module__.startswith("treenet.") or any(map(_has_users_part, parts))


class _Wrapper(Parametric):
    """A basis with the measure of its ``basis``."""

    basis: FullBasis

    @property
    def measure(self) -> Measure:
        return self.basis.measure

    @property
    def breaks(self) -> Array:
        return self.basis.breaks

    def sampling_levels(self) -> Array:
        return self.basis.sampling_levels()


@register("Orthonormalised")
@dataclass(frozen=True, eq=False, repr=False)
class Orthonormalised(_Wrapper):
    """The constant, and then the functions ``matrix @ (1, basis)``."""

    basis: FullBasis
    matrix: Array
    is_orthonormal = True

    def __post_init__(self) -> None:
        self._set(basis=as_basis(self.basis), matrix=frozen(as_floats(self.matrix, "matrix")))
        if self.matrix.shape[1:] != (self.basis.size + 1,) or not np.isfinite(self.matrix).all():
            raise ValueError(f"matrix must be finite with {self.basis.size + 1} columns, not {self.matrix.shape}")

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Orthonormalised:
        loaded = cls(**state)
        # Only a user's class can have changed, and the check must not cost more than the saved matrix accounts for.
        if not _has_users_part(loaded.basis) or loaded.basis.size > 16 * loaded.size:
            return loaded
        nodes, weights = loaded.quadrature()
        if not np.allclose(loaded.rows(nodes) ** 2 @ weights, 1, atol=1e-3):
            raise ValueError(f"the functions of {loaded.basis!r} are not those that were saved; has its class changed?")
        return loaded

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, Orthonormalised) and self.basis == other.basis
        return same and np.array_equal(self.matrix, other.matrix)  # type: ignore[attr-defined]

    def __hash__(self) -> int:
        return hash((self.basis, self.size))

    def __repr__(self) -> str:
        return f"orthonormal({self.basis!r})"

    @property
    def size(self) -> int:
        return len(self.matrix) + 1

    @property
    def integrable(self) -> bool:  # type: ignore[override]
        return self.basis.integrable

    def _rows(self, x: Array, count: int) -> Array:
        rows, matrix = np.ones((count, len(x))), self.matrix[: count - 1]
        rows[1:] = matrix[:, 1:] @ self.basis.rows(x.astype(np.float64, copy=False)) + matrix[:, :1]
        return rows

    def _slopes(self, x: Array) -> Array:
        return np.vstack([np.zeros(len(x)), self.matrix[:, 1:] @ self.basis._slopes(x)])

    def _exact_rule(self) -> tuple[Array, Array]:
        return self.basis.quadrature()


@register("Weighted")
@dataclass(frozen=True)
class Weighted(_Wrapper):
    """The functions of ``basis`` times the density of its measure: the terms of a density's expansion."""

    basis: FullBasis

    def __post_init__(self) -> None:
        self._set(basis=as_basis(self.basis))

    @property
    def size(self) -> int:
        return self.basis.size

    def _rows(self, x: Array, count: int) -> Array:
        return self.basis.rows(x, count) * self.weight(x)

    def _slopes(self, x: Array) -> Array:
        return (self.basis._slopes(x) + self.basis.rows(x) * self.measure.score(x)) * self.weight(x)

    @cached_property
    def integrals(self) -> Array:
        return self.basis.means


@dataclass(frozen=True)
class _Pair(_Wrapper):
    """Two bases on one domain. The measure is that of the first, unless it is periodic or lacks the other's atoms."""

    basis: FullBasis
    other: FullBasis

    def __post_init__(self) -> None:
        self._set(basis=as_basis(self.basis), other=as_basis(self.other))
        if (self.basis.domain, self.basis.measure.discrete) != (self.other.domain, self.other.measure.discrete):
            raise ValueError(f"{self.basis!r} and {self.other!r} differ in domain; put both functions on one domain")
        if not (self.basis.integrable or self.other.integrable) and self.basis.measure != self.other.measure:
            raise ValueError(f"{self.basis!r} and {self.other!r} differ in measure; give both one mean and std")
        if len(self.other.measure.atoms) and not np.array_equal(self.measure.atoms, self.other.measure.atoms):
            raise ValueError(f"{self.basis!r} and {self.other!r} differ in their atoms; mix densities with mixture()")
        as_size(self.size, "the size of the combined basis", 1)

    @cached_property
    def measure(self) -> Measure:
        second = self.basis.periodic or (self.basis.measure.is_continuous and len(self.other.measure.atoms))
        return self.other.measure if second else self.basis.measure

    @property
    def breaks(self) -> Array:
        return np.union1d(self.basis.breaks, self.other.breaks)

    def sampling_levels(self) -> Array:
        with_atoms = [part for part in (self.basis, self.other) if len(part.measure.atoms)]
        return with_atoms[0].sampling_levels() if with_atoms else FullBasis.sampling_levels(self)


@register("JoinedBasis")
class Joined(_Pair):
    """The functions of both bases."""

    @property
    def size(self) -> int:
        return self.basis.size + self.other.size

    @property
    def integrable(self) -> bool:  # type: ignore[override]
        return self.basis.integrable and self.other.integrable

    def _rows(self, x: Array, count: int) -> Array:
        return np.vstack([self.basis.rows(x), self.other.rows(x)])[:count]

    def _slopes(self, x: Array) -> Array:
        return np.vstack([self.basis._slopes(x), self.other._slopes(x)])


@register("ProductBasis")
class Products(_Pair):
    """Every function of the first basis times every function of the second."""

    @property
    def size(self) -> int:
        return self.basis.size * self.other.size

    @property
    def integrable(self) -> bool:  # type: ignore[override]
        return self.basis.integrable or self.other.integrable

    def _rows(self, x: Array, count: int) -> Array:
        return (self.basis.rows(x)[:, None] * self.other.rows(x)).reshape(self.size, len(x))[:count]

    def _slopes(self, x: Array) -> Array:
        a, b = self.basis, self.other
        return (a._slopes(x)[:, None] * b.rows(x) + a.rows(x)[:, None] * b._slopes(x)).reshape(self.size, len(x))
