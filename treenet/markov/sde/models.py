"""Built-in stochastic differential equations."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np

from treenet.errors import SizeError
from treenet.inputs import Array, as_floats, as_positive, frozen, require_finite
from treenet.markov.sde.equation import SDE, as_diffusion, as_flag, as_shape
from treenet.markov.sde.symmetry import Symmetry
from treenet.registry import register

MAX_SITES = 2**22


@dataclass(frozen=True)
class GradientDrift:
    """``-gradient(x)``. Drifts are objects, not closures, so that models can be sent to other processes."""

    gradient: Callable[[Array], Any]

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        return -as_floats(self.gradient(x), "the value of grad_potential")


@dataclass(frozen=True, eq=False)
class LinearDrift:
    """``-matrix @ x`` for each row ``x``."""

    matrix: Array

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        return -(as_floats(x, "x") @ self.matrix.T)


@dataclass(frozen=True)
class LatticeDrift:
    """``sum over axes of (lam / h^2) (left + right - 2 x) + x (1 - x^2) / lam``, with ``h = 1 / (m + 1)``."""

    shape: tuple[int, ...]
    lam: float
    periodic: bool

    @property
    def couplings(self) -> list[float]:
        """``lam / h^2`` for each axis."""
        return [self.lam * (length + 1) ** 2 for length in self.shape]

    def neighbours(self) -> Array:
        """``(d, 2 * axes)``: the sites before and after each site, axis by axis. Site ``d`` is the zero boundary."""
        d = math.prod(self.shape)
        sites = np.arange(d).reshape(self.shape)
        padded = np.pad(sites, 1, mode="wrap") if self.periodic else np.pad(sites, 1, constant_values=d)
        inside = (slice(1, -1),) * sites.ndim
        moved = [np.roll(padded, shift, axis)[inside] for axis in range(sites.ndim) for shift in (1, -1)]
        return np.stack(moved, axis=-1).reshape(d, -1)

    def __call__(self, x: Array, t: float = 0.0) -> Array:
        return self.formula(as_floats(x, "x"), t)

    def formula(self, points: Array, t: float) -> Array:
        """The drift, with no check that the points are numbers, so that it can be traced."""
        field = points.reshape(*points.shape[:-1], *self.shape)
        drift = field * (1 / self.lam - 2 * sum(self.couplings) - field * field / self.lam)
        for axis, coupling in enumerate(self.couplings, start=points.ndim - 1):
            pull, total = np.moveaxis(coupling * field, axis, 0), np.moveaxis(drift, axis, 0)
            total[1:] += pull[:-1]
            total[:-1] += pull[1:]
            if self.periodic:
                total[0] += pull[-1]
                total[-1] += pull[0]
        return drift.reshape(points.shape)


class Langevin(SDE):
    """Overdamped Langevin dynamics ``dX = -grad V(X) dt + sqrt(2 / beta) dB``, whose equilibrium is ``exp(-beta V)``.

    ``grad_potential`` maps points ``(n, dim)`` to ``(n, dim)``, and may be compiled with ``numba.njit``.
    ``symmetries``, ``shape`` and ``reflect`` are those of `SDE`.
    """

    def __init__(
        self,
        grad_potential: Callable[[Array], Any],
        beta: float,
        dim: int,
        *,
        symmetries: Iterable[Symmetry] = (),
        shape: Any = None,
        reflect: Any = None,
    ) -> None:
        if not callable(grad_potential):
            raise TypeError(f"grad_potential must be a callable from (n, d) to (n, d), not {grad_potential!r}")
        self._beta = as_positive(beta, "beta")
        noise = math.sqrt(2 / self._beta)
        super().__init__(GradientDrift(grad_potential), noise, dim, symmetries=symmetries, shape=shape, reflect=reflect)

    @property
    def beta(self) -> float:
        """The inverse temperature."""
        return self._beta

    def __repr__(self) -> str:
        return f"Langevin(beta={self._beta:g}, dim={self.dim})"


@register("markov.OrnsteinUhlenbeck")
class OrnsteinUhlenbeck(SDE):
    """The linear equation ``dX = -A X dt + sigma dB``.

    ``A`` is ``(d, d)``; ``sigma`` is a scalar, a vector ``(d,)`` or a matrix ``(d, m)``. The model declares the sign
    flip, and the reversal and the cyclic shift of the coordinates if they leave ``A`` and the noise unchanged.
    """

    def __init__(self, A: Any, sigma: Any) -> None:
        matrix = as_floats(A, "A")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.size:
            raise ValueError(f"A has shape {matrix.shape}; pass a square matrix, such as np.diag(rates)")
        require_finite(matrix, "A")
        self._A, self._sigma = frozen(matrix), as_diffusion(sigma, len(matrix), "sigma")
        symmetries = _linear_symmetries(self._A, self._sigma)
        super().__init__(LinearDrift(self._A), self._sigma, len(matrix), symmetries=symmetries)

    @property
    def A(self) -> Array:
        """The matrix of decay rates."""
        return self._A

    @property
    def sigma(self) -> Array:
        """The diffusion."""
        return self._sigma

    def to_state(self) -> dict[str, Any]:
        return {"A": self._A, "sigma": self._sigma}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> OrnsteinUhlenbeck:
        return cls(state["A"], state["sigma"])


@register("markov.GinzburgLandau")
class GinzburgLandau(SDE):
    """Langevin dynamics of a scalar field on a lattice, at inverse temperature ``beta``, in the potential

    ``V(x) = (lam / 2) sum over neighbours v ~ w of ((x_v - x_w) / h)^2 + (1 / (4 lam)) sum over v of (1 - x_v^2)^2``.

    ``shape`` has one to three axes, and the coordinates are its sites in row-major order. An axis of ``m`` sites has
    ``h = 1 / (m + 1)``. The field is zero beyond the boundary (Dirichlet), or wraps around if ``periodic``.
    The model declares the sign flip, the reflections, the swaps of equal axes and, if periodic, the unit shifts.
    """

    def __init__(self, shape: Any, lam: float, beta: float, *, periodic: bool = False) -> None:
        sizes = as_shape(shape)
        if len(sizes) > 3:
            raise ValueError(f"shape {sizes} has {len(sizes)} axes; give one, two or three")
        if math.prod(sizes) > MAX_SITES:
            raise SizeError(f"shape {sizes} has more than {MAX_SITES:,} sites; choose a smaller lattice")
        self._lattice = LatticeDrift(sizes, as_positive(lam, "lam"), as_flag(periodic, "periodic"))
        self._beta = as_positive(beta, "beta")
        symmetries = _lattice_symmetries(sizes, bool(periodic))
        super().__init__(self._lattice, math.sqrt(2 / self._beta), math.prod(sizes), symmetries=symmetries, shape=sizes)

    @property
    def lam(self) -> float:
        """The coupling strength, and the inverse depth of the wells."""
        return self._lattice.lam

    @property
    def beta(self) -> float:
        """The inverse temperature."""
        return self._beta

    @property
    def periodic(self) -> bool:
        """Whether the lattice wraps around."""
        return self._lattice.periodic

    def __repr__(self) -> str:
        return f"GinzburgLandau(shape={self.shape}, lam={self.lam:g}, beta={self.beta:g}, periodic={self.periodic})"

    def to_state(self) -> dict[str, Any]:
        return {"shape": self.shape, "lam": self.lam, "beta": self.beta, "periodic": self.periodic}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> GinzburgLandau:
        return cls(state["shape"], state["lam"], state["beta"], periodic=state["periodic"])


def _generators(permutations: Iterable[Array]) -> list[Symmetry]:
    """The sign flip and these permutations, less repeats and the identity."""
    distinct = dict.fromkeys(Symmetry(permutation.ravel()) for permutation in permutations)
    return [Symmetry(signs=-1), *(generator for generator in distinct if generator != Symmetry())]


def _lattice_symmetries(shape: tuple[int, ...], periodic: bool) -> list[Symmetry]:
    sites, axes = np.arange(math.prod(shape)).reshape(shape), range(len(shape))
    reflections = [np.flip(sites, axis) for axis in axes]
    swaps = [np.swapaxes(sites, a, b) for a, b in combinations(axes, 2) if shape[a] == shape[b]]
    shifts = [np.roll(sites, 1, axis) for axis in axes if periodic]
    return _generators(reflections + swaps + shifts)


def _linear_symmetries(matrix: Array, sigma: Array) -> list[Symmetry]:
    sites = np.arange(len(matrix))
    covariance = sigma @ sigma.T if sigma.ndim == 2 else np.diag(sigma**2 * np.ones(len(matrix)))

    def preserves(order: Array) -> bool:
        return all(np.allclose(m[np.ix_(order, order)], m, rtol=1e-12, atol=0) for m in (matrix, covariance))

    return _generators(filter(preserves, (sites[::-1], np.roll(sites, 1))))
