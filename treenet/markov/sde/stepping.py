"""Move one batch of paths: by fused Euler steps where they apply, and else by the scheme's own."""

from __future__ import annotations

import math
from types import ModuleType
from typing import Protocol

import numpy as np

from treenet.inputs import Array
from treenet.markov.sde.batches import Batch
from treenet.markov.sde.coefficients import Coefficients
from treenet.markov.sde.failures import failure
from treenet.markov.sde.models import GinzburgLandau, LatticeDrift
from treenet.markov.sde.motion import Motion
from treenet.markov.sde.noise import Noise
from treenet.markov.sde.schemes import Euler

# The lattice's field is of order 1, so float32 rounds it by about 1e-7. That is harmless beside noise of this size
# in every step; a quieter model, or a finer step, runs in float64.
FLOAT32_NOISE = 0.01


class Stepper(Protocol):
    """A batch of paths on their way."""

    def points(self) -> Array:
        """Where the paths are, ``(n, d)``."""

    def advance(self, start: float, dt: float, first: int, stop: int) -> None:
        """Take the steps from ``start + k dt`` for ``first <= k < stop``. Raises if a path stops being finite."""


def make_stepper(batch: Batch, sign: int) -> Stepper:
    """The fastest stepper for the batch, with its noise multiplied by ``sign``."""
    sde, kernels = batch.sde, Noise.kernels()
    if not isinstance(batch.scheme, Euler) or sde.reflect is not None or sde.stratonovich:
        return SchemeStepper(batch, sign)
    # A subclass of the lattice model may have other coefficients.
    if kernels is not None and type(sde) is GinzburgLandau and isinstance(sde.drift, LatticeDrift):
        return LatticeStepper(sde.drift, sign * math.sqrt(2 / sde.beta), batch, kernels)
    return EulerStepper(batch, sign)


class SchemeStepper:
    """Any scheme on any SDE."""

    def __init__(self, batch: Batch, sign: int) -> None:
        self.x, self.sign, self.motion = batch.x, sign, Motion(batch)

    def points(self) -> Array:
        return self.x

    def advance(self, start: float, dt: float, first: int, stop: int) -> None:
        for k in range(first, stop):
            dw = self.motion.increments(len(self.x), self.sign * math.sqrt(dt))
            self.x = self.motion.step(self.x, start + k * dt, dt, dw)


class EulerStepper:
    """Euler's steps for an Ito equation without walls, in place and in float64, with the update compiled if it can be.

    A batch never has as many paths as coordinates, unless it has one of each, so the callables get it as it is.
    """

    def __init__(self, batch: Batch, sign: int) -> None:
        self.x = np.array(batch.x, dtype=np.float64, order="C")
        self.argument = self.x.copy()  # the user's functions get a copy, so one that writes to it does no harm
        self.sign, self.noise, self.kernels = sign, Noise(batch.seed), Noise.kernels()
        self.rows = batch.rows
        self.equation = Coefficients(batch.sde, batch.timeline.dt)
        constant = batch.sde.diffusion
        self.flat_sigma = None if callable(constant) or constant.ndim == 2 else self._flat(constant)

    def points(self) -> Array:
        return self.x

    def advance(self, start: float, dt: float, first: int, stop: int) -> None:
        x, state = self.x.copy(), self.noise.state
        failed = next((k for k in range(first, stop) if not self._step(start + k * dt, dt)), None)
        if failed is not None:  # the step has overwritten the state that it failed at, so go back for it
            result, self.x, self.noise.state = self.x, x, state
            self.argument[...] = x
            for k in range(first, failed):
                self._step(start + k * dt, dt)
            self.equation.drift(self.x, start + failed * dt)
            self.equation.diffusion(self.x, start + failed * dt)
            raise failure(self.equation.fault, result, self.rows, start + (failed + 1) * dt, dt)

    def _step(self, t: float, dt: float) -> bool:
        """Move the paths, and say whether they are still finite."""
        sigma, mixes = self.equation.given_diffusion(self.x, t)
        force = self.equation.given_force(self.argument, t)
        root_dt, dt = self.sign * math.sqrt(dt), self.equation.force_sign * dt
        if self.kernels is not None and not mixes:
            x, copy = self.x.reshape(-1), self.argument.reshape(-1)
            sigma = self._flat(sigma) if self.flat_sigma is None else self.flat_sigma
            return self.kernels.diagonal_step(x, copy, self._flat(force), dt, sigma, root_dt, self.noise.streams)
        noise = self.noise.normals(len(self.x), sigma.shape[-1] if mixes else self.x.shape[1])
        if mixes:
            change = noise @ sigma.T if sigma.ndim == 2 else np.einsum("nij,nj->ni", sigma, noise)
            change *= root_dt
        else:
            change = np.multiply(noise, root_dt * sigma, out=noise)
        change += dt * force
        self.x += change
        self.argument[...] = self.x
        return bool(np.isfinite(self.x).all())

    def _flat(self, values: Array) -> Array:
        """One entry, or one for each of ``x``; writable, or numba would compile the kernel a second time."""
        if values.size not in (1, self.x.size):
            values = np.broadcast_to(values, self.x.shape)
        return values.reshape(-1) if values.flags.writeable else values.flatten()


class LatticeStepper:
    """The Ginzburg-Landau model, wholly compiled, on groups of paths with the path as the fastest axis."""

    def __init__(self, drift: LatticeDrift, sigma: float, batch: Batch, kernels: ModuleType) -> None:
        self.drift, self.sigma, self.kernels = drift, sigma, kernels
        (self.n, self.d), self.rows = batch.x.shape, batch.rows
        groups = -(-self.n // kernels.LANES)
        dtype = np.float32 if abs(sigma) * math.sqrt(batch.timeline.dt) >= FLOAT32_NOISE else np.float64
        padded = np.zeros((groups * kernels.LANES, self.d + 1), dtype)
        padded[: self.n, : self.d] = batch.x
        self.field = padded.reshape(groups, kernels.LANES, -1).transpose(0, 2, 1).copy()
        self.streams, self.neighbours = kernels.new_streams(batch.seed, groups), drift.neighbours()

    def points(self) -> Array:
        return self.field.transpose(0, 2, 1).reshape(-1, self.d + 1)[: self.n, : self.d]

    def advance(self, start: float, dt: float, first: int, stop: int) -> None:
        before = self.field.copy(), self.streams.copy()
        if self._finite_after(dt, stop - first):
            return
        # The kernel does not stop to look, so go back and find the step.
        self.field, self.streams = before
        failed = next(k for k in range(first, stop) if not self._finite_after(dt, 1))
        raise failure(None, self.points(), self.rows, start + (failed + 1) * dt, dt)

    def _finite_after(self, dt: float, count: int) -> bool:
        couplings = tuple(self.field.dtype.type(dt * coupling) for coupling in self.drift.couplings)
        rates = np.array([dt / self.drift.lam, self.sigma * math.sqrt(dt)], self.field.dtype)
        for field, streams in zip(self.field, self.streams, strict=True):
            self.kernels.lattice_steps(field.reshape(-1), streams, self.neighbours, couplings, rates, count)
        return bool(np.isfinite(self.field).all() or np.isfinite(self.points()).all())
