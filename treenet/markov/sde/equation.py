"""Stochastic differential equations."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from treenet.inputs import Array, as_count, as_floats, frozen
from treenet.markov.sde.symmetry import Symmetry
from treenet.markov.sde.walls import as_walls

Coefficient = Callable[[Array, float], Any]


class SDE:
    """The Ito equation ``dX = drift(X, t) dt + diffusion(X, t) dB``.

    The callables get blocks of paths, from several threads at once. They must treat every row alike and keep no
    state between calls.

    Parameters
    ----------
    drift : callable
        Maps points ``(n, dim)`` and a time to ``(n, dim)``. It may be compiled with ``numba.njit``.
    diffusion : scalar, (dim,), (dim, m) or callable
        A scalar or a vector gives each coordinate its own noise. A matrix mixes ``m`` Brownian motions, so the
        noise has covariance ``diffusion @ diffusion.T`` per unit time. A callable of ``(x, t)`` returns one of the
        three for each path, as ``(n,)``, ``(n, dim)`` or ``(n, dim, m)``, or a single one for all paths.
    dim : int
        The number of coordinates.
    time_dependent : bool
        Whether the drift or the diffusion uses ``t``. If not, one batch of paths serves every start time.
    symmetries : sequence of Symmetry
        Generators of a group that leaves the dynamics unchanged.
    shape : tuple of int, optional
        The lattice whose sites, in row-major order, the coordinates are.
    reflect : (low, high), or one such pair for each coordinate, optional
        Reflecting walls. An end that is infinite or None has no wall. The callables get no point beyond a wall.
    stratonovich : bool
        Whether the noise is meant in Stratonovich's sense, and not in Ito's.
    """

    def __init__(
        self,
        drift: Coefficient,
        diffusion: Any,
        dim: int,
        time_dependent: bool = False,
        *,
        symmetries: Iterable[Symmetry] = (),
        shape: Any = None,
        reflect: Any = None,
        stratonovich: bool = False,
    ) -> None:
        if not callable(drift):
            raise TypeError(f"drift must be a callable (x, t) -> array like x, not {drift!r}")
        self._drift = drift
        self._dim = as_count(dim, "dim")
        self._diffusion = diffusion if callable(diffusion) else as_diffusion(diffusion, self._dim, "diffusion")
        self._time_dependent = as_flag(time_dependent, "time_dependent")
        self._stratonovich = as_flag(stratonovich, "stratonovich")
        self._reflect = as_walls(reflect, self._dim)
        self._symmetries = _as_symmetries(symmetries, self._dim)
        self._shape = None if shape is None else as_shape(shape)
        if self._shape is not None and math.prod(self._shape) != self._dim:
            raise ValueError(
                f"shape {self._shape} has {math.prod(self._shape)} sites but dim is {dim}; make them agree"
            )

    @property
    def drift(self) -> Coefficient:
        """The callable ``(x, t) -> (n, dim)``."""
        return self._drift

    @property
    def diffusion(self) -> Array | Coefficient:
        """A read-only array with 0, 1 or 2 axes, or the callable that was given."""
        return self._diffusion

    @property
    def dim(self) -> int:
        """The number of coordinates."""
        return self._dim

    @property
    def time_dependent(self) -> bool:
        """Whether the drift or the diffusion uses ``t``."""
        return self._time_dependent

    @property
    def symmetries(self) -> tuple[Symmetry, ...]:
        """Generators of the declared symmetry group."""
        return self._symmetries

    @property
    def shape(self) -> tuple[int, ...] | None:
        """The lattice that the coordinates lie on, if any."""
        return self._shape

    @property
    def reflect(self) -> Array | None:
        """The walls ``(dim, 2)``, with infinite ends where there is none, or None if there are none at all."""
        return self._reflect

    @property
    def stratonovich(self) -> bool:
        """Whether `drift` is that of the Stratonovich form."""
        return self._stratonovich

    def __repr__(self) -> str:
        noise = "callable" if callable(self._diffusion) else ("scalar", "vector", "matrix")[self._diffusion.ndim]
        walled = self._reflect is not None
        traits = {"time-dependent": self._time_dependent, "Stratonovich": self._stratonovich, "walls": walled}
        listed = "".join(f", {trait}" for trait, holds in traits.items() if holds)
        return f"{type(self).__name__}(dim={self._dim}, {noise} diffusion{listed}, {len(self._symmetries)} symmetries)"


def require_sde(sde: Any) -> None:
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be an SDE, such as SDE(drift, diffusion, dim), not {sde!r}")


def as_flag(value: Any, name: str) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def as_diffusion(value: Any, dim: int, name: str) -> Array:
    """A constant diffusion as a read-only array of shape ``()``, ``(dim,)`` or ``(dim, m)``."""
    array = as_floats(value, name)
    if array.ndim > 2 or array.shape[:1] not in ((), (dim,)) or not array.size:
        raise ValueError(f"{name} has shape {array.shape}; pass a scalar, a vector ({dim},) or a matrix ({dim}, m)")
    if not np.isfinite(array).all():
        raise ValueError(f"{name} must be finite, not {value!r}")
    return frozen(array)


def as_shape(shape: Any) -> tuple[int, ...]:
    """A lattice shape, from a sequence of lengths or the length of a chain."""
    lengths = (shape,) if isinstance(shape, numbers.Real) else shape
    if not isinstance(lengths, Iterable):
        raise TypeError(f"shape must be a tuple of lengths such as (16, 16), not {shape!r}")
    sizes = tuple(as_count(length, "each length in shape") for length in lengths)
    if not sizes:
        raise ValueError("shape is empty; give one length for each axis, such as (16, 16)")
    return sizes


def _as_symmetries(symmetries: Any, dim: int) -> tuple[Symmetry, ...]:
    generators = tuple(symmetries) if isinstance(symmetries, Iterable) else (symmetries,)
    for generator in generators:
        if not isinstance(generator, Symmetry):
            raise TypeError(f"symmetries must hold Symmetry objects, such as Symmetry(signs=-1), not {generator!r}")
        generator.arrays(dim)
    return generators
