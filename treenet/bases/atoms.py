"""Point masses: a measure with atoms beside a continuous part, and a basis under it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.bases.derived import as_basis
from treenet.bases.families import Parametric
from treenet.bases.measures import Domain, Measure
from treenet.inputs import Array, as_floats, frozen
from treenet.registry import register

_RAMP = 1e-9  # the share of the measure over which the sampler's grid crosses a jump


@dataclass(frozen=True)
class Mixed(Measure):
    """``masses`` at ascending ``points``, and the rest spread as ``continuous``. An atom's `weight` is its mass."""

    continuous: Measure | None
    points: tuple[float, ...]
    masses: tuple[float, ...]

    @cached_property
    def atoms(self) -> Array:  # type: ignore[override]
        return frozen(self.points)

    @cached_property
    def breaks(self) -> Array:
        return frozen(np.union1d(self.points, [] if self.continuous is None else self.continuous.breaks))

    @property
    def domain(self) -> Domain:  # type: ignore[override]
        return float(self.breaks[0]), float(self.breaks[-1])

    @cached_property
    def _before(self) -> Array:
        """The mass of the first 0, 1, 2, ... atoms."""
        return np.append(0, np.cumsum(self.masses))

    @property
    def rest(self) -> float:
        """The mass of the continuous part."""
        return 0.0 if self.continuous is None else 1 - float(self._before[-1])

    def _spread_below(self, x: Array) -> Array:
        return np.zeros(np.shape(x)) if self.continuous is None else self.rest * self.continuous.cdf(x)

    @cached_property
    def spans(self) -> Array:
        """The levels at which each atom begins and ends, ``(2, atoms)``."""
        return self._spread_below(self.atoms) + np.array([self._before[:-1], self._before[1:]])

    def _mass_at(self, x: Array) -> Array:
        index = self.atoms[:-1].searchsorted(x)
        return np.where(self.atoms[index] == x, np.take(self.masses, index), 0.0)

    def beside(self, x: Array) -> Array:
        """Points of the continuous part, with any that rounding has put on an atom moved off it."""
        middle = np.inf if self.continuous is None else sum(self.continuous.domain) / 2
        return np.where(self._mass_at(x) > 0, np.nextafter(x, np.where(x < middle, np.inf, -np.inf)), x)

    def contains(self, x: Array) -> Array:
        return (self._mass_at(x) > 0) | (self.continuous is not None and self.continuous.contains(x))

    def weight(self, x: Array) -> Array:
        mass = self._mass_at(x)
        return mass if self.continuous is None else np.where(mass > 0, mass, self.rest * self.continuous.weight(x))

    def score(self, x: Array) -> Array:
        return super().score(x) if self.continuous is None else self.continuous.score(x) * (self._mass_at(x) == 0)

    def cdf(self, x: Array) -> Array:
        return self._spread_below(x) + self._before[self.atoms.searchsorted(x)] + self._mass_at(x) / 2

    def quantile(self, u: Array) -> Array:
        begun = self.spans[0].searchsorted(u, "right")
        last = np.maximum(begun - 1, 0)
        if self.continuous is None:
            return self.atoms[last]
        spread = self.continuous.quantile(np.clip((u - self._before[begun]) / self.rest, 0, 1))
        return np.where((begun > 0) & (u <= self.spans[1, last]), self.atoms[last], self.beside(spread))

    def with_atoms(self, nodes: Array, weights: Array) -> tuple[Array, Array]:
        """A rule for this measure, from one for the continuous part."""
        return np.append(self.beside(nodes), self.atoms), np.append(self.rest * weights, self.masses)

    def quadrature(self, n: int) -> tuple[Array, Array]:
        return self.with_atoms(*(np.zeros((2, 0)) if self.continuous is None else self.continuous.quadrature(n)))

    def panels(self, breaks: Array, n: int) -> tuple[Array, Array]:
        return self.with_atoms(*(np.zeros((2, 0)) if self.continuous is None else self.continuous.panels(breaks, n)))

    def integral(self, integrand: Callable[[Array], Array], breaks: Array) -> Array:
        at_atoms = integrand(self.atoms).sum(axis=1)
        if self.continuous is None:
            return at_atoms
        within = np.unique(np.clip(breaks, *self.continuous.domain))
        return at_atoms + self.continuous.integral(lambda x: integrand(self.beside(x)), within)


@register("Atoms")
@dataclass(frozen=True, repr=False)
class Atoms(Parametric):
    """The functions of ``basis``, set to zero at ``points``, and then the indicator of each point.

    The measure has ``masses`` at the points, and the rest is spread as that of ``basis``. Without a ``basis``, the
    variable takes no other value, and the masses sum to 1.
    """

    points: tuple[float, ...]
    masses: tuple[float, ...]
    basis: FullBasis | None = None

    def __post_init__(self) -> None:
        points, masses = as_floats(self.points, "points"), as_floats(self.masses, "masses")
        basis = None if self.basis is None else as_basis(self.basis)
        if points.ndim != 1 or not len(points) or not np.isfinite(points).all() or not (np.diff(points) > 0).all():
            raise ValueError(f"points must be one or more finite, strictly ascending numbers, not {points}")
        fits = abs(masses.sum() - 1) < 1e-9 if basis is None else masses.sum() < 1
        if masses.shape != points.shape or not (masses > 0).all() or not fits:
            raise ValueError(
                f"masses must be positive, one for each point, and sum to 1, or to less with a basis, not {masses}"
            )
        if basis is not None and (basis.periodic or not basis.measure.is_continuous or np.isinf(basis.domain).any()):
            raise ValueError(f"basis must be continuous on a finite interval and not periodic, which {basis!r} is not")
        self._set(points=tuple(points.tolist()), masses=tuple(masses.tolist()), basis=basis)

    def __repr__(self) -> str:
        shown = ", ".join(f"{point:g}" for point in self.points[:6]) + ", ..." * (len(self.points) > 6)
        return f"Atoms(at {shown})" if self.basis is None else f"Atoms(at {shown}, beside {self.basis!r})"

    def to_state(self) -> dict[str, Any]:
        return {"points": np.array(self.points), "masses": np.array(self.masses), "basis": self.basis}

    @property
    def size(self) -> int:
        return len(self.points) + (0 if self.basis is None else self.basis.size)

    @cached_property
    def measure(self) -> Mixed:
        return Mixed(None if self.basis is None else self.basis.measure, self.points, self.masses)

    @cached_property
    def breaks(self) -> Array:
        return frozen(np.union1d(self.points, [] if self.basis is None else self.basis.breaks))

    def _away_from_atoms(self, evaluate: Callable[[Array], Array], x: Array, domain: Domain) -> Array:
        return evaluate(np.clip(x, *domain)) * ~np.isin(x, self.points)

    def _rows(self, x: Array, count: int) -> Array:
        rows = x == self.measure.atoms[:, None]
        if self.basis is not None:
            rows = np.vstack([self._away_from_atoms(self.basis.rows, x, self.basis.domain), rows])
        return rows[:count]

    def _slopes(self, x: Array) -> Array:
        slopes = np.zeros((self.size, len(x)))
        if self.basis is not None:
            slopes[: self.basis.size] = self._away_from_atoms(self.basis._slopes, x, self.basis.domain)
        return slopes

    def _exact_rule(self) -> tuple[Array, Array]:
        return self.measure.quadrature(1) if self.basis is None else self.measure.with_atoms(*self.basis.quadrature())

    def sampling_levels(self) -> Array:
        edges = self.measure.spans.ravel()
        levels = np.concatenate([[0, 1], edges - _RAMP, edges + _RAMP])
        if self.basis is not None:
            spread = self.basis.sampling_levels()
            passed = self.basis.measure.cdf(self.measure.atoms).searchsorted(spread)
            inner = self.measure.rest * spread + np.append(0, np.cumsum(self.masses))[passed]
            levels = np.append(levels, inner[np.abs(inner[:, None] - edges).min(axis=1) > 2 * _RAMP])
        return np.unique(np.clip(levels, 0, 1))
