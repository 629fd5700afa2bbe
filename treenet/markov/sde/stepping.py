"""Euler-Maruyama steps for one block of paths: ``x += drift(x, t) dt + diffusion(x, t) sqrt(dt) noise``."""

from __future__ import annotations

import math
import threading
from contextlib import nullcontext
from types import ModuleType
from typing import Any, Protocol

import numpy as np

from treenet.inputs import Array, as_floats
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.models import GinzburgLandau, GradientDrift, LatticeDrift
from treenet.runtime import load_kernels

# The lattice's field is of order 1, so float32 rounds it by about 1e-7. That is harmless beside noise of this size
# in every step; a quieter model, or a finer step, runs in float64.
FLOAT32_NOISE = 0.01

# A function compiled with parallel=True has threads of its own, and can abort the process if two threads call it.
_one_caller = threading.RLock()


class Stepper(Protocol):
    """A block of paths on their way."""

    def points(self) -> Array:
        """Where the paths are, ``(n, d)``."""

    def advance(self, start: float, dt: float, first: int, stop: int) -> int | None:
        """Take the steps from ``start + k dt`` for ``first <= k < stop``, up to a ``k`` whose result is not finite.

        Returns that ``k``, if there is one.
        """


def make_stepper(sde: SDE, x: Array, seed: np.random.SeedSequence, dt: float, sign: int = 1) -> Stepper:
    """The fastest stepper for paths from ``x``, with steps of about ``dt`` and their noise multiplied by ``sign``."""
    kernels = load_kernels("treenet.markov.sde.kernels")
    if kernels is None:
        return NumpyStepper(sde, x, seed, sign)
    if type(sde) is GinzburgLandau and isinstance(sde.drift, LatticeDrift):  # a subclass may have other coefficients
        return LatticeStepper(sde.drift, sign * math.sqrt(2 / sde.beta), x, seed, dt, kernels)
    return CompiledStepper(sde, x, seed, sign, kernels)


class NumpyStepper:
    """Any SDE, in NumPy alone. ``x`` must not be square, unless it is 1 x 1: see `diffusion`."""

    def __init__(self, sde: SDE, x: Array, seed: np.random.SeedSequence, sign: int) -> None:
        self.sign = sign
        self.x = np.array(x, dtype=np.float64, order="C")
        self.argument = self.x.copy()  # the user's functions get a copy, so one that writes to it does no harm
        self.rng = np.random.Generator(np.random.SFC64(seed))
        self.sigma: Any = sde.diffusion
        self.gradient = isinstance(sde.drift, GradientDrift)
        self.force: Any = sde.drift.gradient if isinstance(sde.drift, GradientDrift) else sde.drift

    def points(self) -> Array:
        return self.x

    def advance(self, start: float, dt: float, first: int, stop: int) -> int | None:
        for k in range(first, stop):
            t = start + k * dt
            sigma, mixes = self.diffusion(t)
            if not self.step(self.drift(t), -dt if self.gradient else dt, sigma, mixes, self.sign * math.sqrt(dt)):
                return k
        return None

    def drift(self, t: float) -> Array:
        """The drift, or for Langevin dynamics the gradient, whose sign goes into the step size."""
        name = "grad_potential" if self.gradient else "drift"
        value = self.force(self.argument) if self.gradient else self.force(self.argument, t)
        drift = _as_returned(value, name)
        if drift.shape == self.x.shape or (self.x.shape[1] == 1 and drift.shape == self.x.shape[:1]):
            return drift.reshape(self.x.shape)
        raise ValueError(
            f"{name} returned shape {drift.shape} for points of shape {self.x.shape}; it must return their shape, "
            "with one row for each path (for a constant, use np.broadcast_to(value, x.shape))"
        )

    def diffusion(self, t: float) -> tuple[Array, bool]:
        """The diffusion, and whether it is made of matrices; if not, it broadcasts against ``x``.

        A block never has as many paths as coordinates, so the first axis tells whether there is one for each path.
        """
        if not callable(self.sigma):
            return self.sigma, self.sigma.ndim == 2
        sigma = _as_returned(self.sigma(self.x.copy(), t), "diffusion")
        (n, d), shape = self.x.shape, sigma.shape
        if shape in ((), (d,), (n, d), (n, 1)):
            return sigma, False
        if shape == (n,):
            return sigma[:, None], False
        if shape[:-1] in ((d,), (n, d)) and sigma.size:
            return sigma, True
        raise ValueError(
            f"diffusion returned shape {shape} for points of shape {self.x.shape}; return a scalar ({n},), "
            f"a vector ({n}, {d}) or a matrix ({n}, {d}, m) for each path"
        )

    def normals(self, rows: int, columns: int) -> Array:
        return self.rng.standard_normal((rows, columns))

    def step(self, drift: Array, dt: float, sigma: Array, mixes: bool, root_dt: float) -> bool:
        """Move the paths, and say whether they are still finite."""
        noise = self.normals(len(self.x), sigma.shape[-1] if mixes else self.x.shape[1])
        if mixes:
            change = noise @ sigma.T if sigma.ndim == 2 else np.einsum("nij,nj->ni", sigma, noise)
            change *= root_dt
        else:
            change = np.multiply(noise, root_dt * sigma, out=noise)
        change += dt * drift
        self.x += change
        self.argument[...] = self.x
        return bool(np.isfinite(self.x).all())


class CompiledStepper(NumpyStepper):
    """Any SDE, with the normal draws and the update compiled. The state is float64."""

    def __init__(self, sde: SDE, x: Array, seed: np.random.SeedSequence, sign: int, kernels: ModuleType) -> None:
        super().__init__(sde, x, seed, sign)
        self.kernels, self.streams = kernels, kernels.new_streams(seed, 1)[0]
        self.parallel = any(getattr(f, "targetoptions", {}).get("parallel") for f in (self.force, self.sigma))
        self.force, self.sigma = kernels.without_gil(self.force), kernels.without_gil(self.sigma)
        if not callable(self.sigma) and self.sigma.ndim < 2:
            self.sigma = self._flat(self.sigma)

    def advance(self, start: float, dt: float, first: int, stop: int) -> int | None:
        with _one_caller if self.parallel else nullcontext():
            return super().advance(start, dt, first, stop)

    def _flat(self, values: Array) -> Array:
        """One entry, or one for each of ``x``; writable, or numba would compile the kernel a second time."""
        if values.size not in (1, self.x.size):
            values = np.broadcast_to(values, self.x.shape)
        return values.reshape(-1) if values.flags.writeable else values.flatten()

    def normals(self, rows: int, columns: int) -> Array:
        draws = np.empty(rows * columns + self.kernels.BATCH, np.float32)
        self.kernels.fill_normals(self.streams, draws, rows * columns)
        return draws[: rows * columns].astype(np.float64).reshape(rows, columns)

    def step(self, drift: Array, dt: float, sigma: Array, mixes: bool, root_dt: float) -> bool:
        if mixes:
            return super().step(drift, dt, sigma, mixes, root_dt)
        x, copy = self.x.reshape(-1), self.argument.reshape(-1)
        return self.kernels.diagonal_step(x, copy, self._flat(drift), dt, self._flat(sigma), root_dt, self.streams)


class LatticeStepper:
    """The Ginzburg-Landau model, wholly compiled, on groups of paths with the path as the fastest axis."""

    def __init__(
        self, drift: LatticeDrift, sigma: float, x: Array, seed: np.random.SeedSequence, dt: float, kernels: ModuleType
    ) -> None:
        self.drift, self.sigma, self.kernels = drift, sigma, kernels
        self.n, self.d = x.shape
        groups = -(-self.n // kernels.LANES)
        dtype = np.float32 if abs(sigma) * math.sqrt(dt) >= FLOAT32_NOISE else np.float64
        padded = np.zeros((groups * kernels.LANES, self.d + 1), dtype)
        padded[: self.n, : self.d] = x
        self.field = padded.reshape(groups, kernels.LANES, -1).transpose(0, 2, 1).copy()
        self.streams, self.neighbours = kernels.new_streams(seed, groups), drift.neighbours()

    def points(self) -> Array:
        return self.field.transpose(0, 2, 1).reshape(-1, self.d + 1)[: self.n, : self.d]

    def advance(self, start: float, dt: float, first: int, stop: int) -> int | None:
        before = self.field.copy(), self.streams.copy()
        if self._finite_after(dt, stop - first):
            return None
        # The kernel does not stop to look, so go back and find the step.
        self.field, self.streams = before
        return next(k for k in range(first, stop) if not self._finite_after(dt, 1))

    def _finite_after(self, dt: float, count: int) -> bool:
        couplings = tuple(self.field.dtype.type(dt * coupling) for coupling in self.drift.couplings)
        rates = np.array([dt / self.drift.lam, self.sigma * math.sqrt(dt)], self.field.dtype)
        for field, streams in zip(self.field, self.streams, strict=True):
            self.kernels.lattice_steps(field.reshape(-1), streams, self.neighbours, couplings, rates, count)
        return bool(np.isfinite(self.field).all() or np.isfinite(self.points()).all())


def _as_returned(value: Any, name: str) -> Array:
    if value is None:
        raise TypeError(f"{name} returned None; it must return an array with one row for each path")
    return as_floats(value, f"the value of {name}")


def diffusion_at(sde: SDE, x: Array, t: float = 0.0) -> Array:
    """The diffusion at points ``(n, d)``, read-only: ``(n, d)`` if it is diagonal, and else ``(n, d, m)``."""
    rows = np.vstack([x, x[:1]]) if len(x) == x.shape[1] else x
    sigma, mixes = NumpyStepper(sde, rows, np.random.SeedSequence(0), 1).diffusion(t)
    return np.broadcast_to(sigma, (*rows.shape, sigma.shape[-1]) if mixes else rows.shape)[: len(x)]
