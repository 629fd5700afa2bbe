"""The drift and the diffusion of an SDE at given points, whatever form the user gave them in."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from treenet.inputs import Array, as_floats
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.models import GradientDrift
from treenet.markov.sde.noise import Noise
from treenet.markov.sde.threadsafe import ThreadSafe
from treenet.markov.sde.walls import fold

NUDGE = 0.01  # the share of a step's noise over which differences are taken: short, yet far above float32's rounding
OVERFLOWING = 1e30  # a value that is not finite at a larger state is the path's fault, and not the callable's
ONE_POINT_HINT = "It gets many points at once; wrap code for a single point in tn.pointwise"


class Coefficients:
    """An SDE in Ito form, for one batch of paths that take steps of about ``dt``.

    Points ``(n, d)`` beyond a wall are mirrored back before the user's callables see them.

    Attributes
    ----------
    additive : bool
        Whether the diffusion is a constant.
    fault : str or None
        The first value that a callable gave at a finite state and that was not finite, since this was last reset.
    """

    def __init__(self, sde: SDE, dt: float, noise: Noise | None = None) -> None:
        self.sde, self.dt, self._noise = sde, dt, noise
        self.additive = not callable(sde.diffusion)
        self.fault: str | None = None
        self._gradient = isinstance(sde.drift, GradientDrift)
        self._force = ThreadSafe(sde.drift.gradient if isinstance(sde.drift, GradientDrift) else sde.drift)
        self._sigma: Any = ThreadSafe(sde.diffusion) if callable(sde.diffusion) else sde.diffusion
        self.force_name, self.force_sign = ("grad_potential", -1) if self._gradient else ("drift", 1)
        self._local, self._tests = True, 0

    def drift(self, x: Array, t: float) -> Array:
        """The drift of the Ito form, ``(n, d)``."""
        force = self._call(self.given_force, self.force_name, x, t)
        drift = -force if self._gradient else force
        return drift + self.self_slope(x, t) / 2 if self.sde.stratonovich and not self.additive else drift

    def diffusion(self, x: Array, t: float) -> Array:
        """The diffusion: an array that broadcasts to ``(n, d)`` if it is diagonal, and else to ``(n, d, m)``."""
        if self.additive:
            return self._normal_diffusion(x, t)
        return self._call(self._normal_diffusion, "diffusion", x, t)

    def noise(self, x: Array, t: float, dw: Array) -> Array:
        """The diffusion applied to increments ``(n, m)`` of the Brownian motions, ``(n, d)``."""
        return mix(self.diffusion(x, t), dw)

    def normals(self, rows: int, columns: int) -> Array:
        """Further standard normal draws from the batch's stream."""
        if self._noise is None:
            raise ValueError("these coefficients belong to no batch of paths, and so have no noise")
        return self._noise.normals(rows, columns)

    def slope(self, x: Array, t: float, direction: Array) -> Array:
        """The derivative of the diffusion along a ``direction`` ``(n, d)`` of the size of a step's noise."""
        nudge = NUDGE * direction
        return (self.diffusion(x + nudge, t) - self.diffusion(x - nudge, t)) / (2 * NUDGE)

    def self_slope(self, x: Array, t: float, sigma: Array | None = None) -> Array:
        """The sum over the columns of the diffusion ``sigma`` of each one's derivative along itself, ``(n, d)``."""
        sigma = self.diffusion(x, t) if sigma is None else sigma
        if self._local and (local := self._local_self_slope(x, t, sigma)) is not None:
            return local
        self._local, total, m = False, np.zeros_like(x), motions(sigma, x.shape[1])
        for j in range(m):
            dw = np.broadcast_to(math.sqrt(self.dt) * (np.arange(m) == j), (len(x), m))
            total += mix(self.slope(x, t, mix(sigma, dw)), dw)
        return total / self.dt

    def _local_self_slope(self, x: Array, t: float, sigma: Array) -> Array | None:
        """If each row of the diffusion depends on its own coordinate alone, all can be moved at once."""
        nudge = np.broadcast_to(NUDGE * math.sqrt(self.dt) * strengths(sigma), x.shape)
        above, below = self.diffusion(x + nudge, t), self.diffusion(x - nudge, t)
        # Any two coordinates differ in some binary digit. The first call tries all digits, and later ones take turns.
        digits = (x.shape[1] - 1).bit_length()
        for digit in [self._tests % digits] if self._tests and digits else range(digits):
            up = (np.arange(x.shape[1]) >> digit) % 2 == 1
            expected = np.where(up if sigma.ndim == 2 else up[:, None], above, below)
            if not (self.diffusion(x + np.where(up, 1, -1) * nudge, t) == expected).all():
                return None
        self._tests += 1
        change = sigma * (above - below)
        change = change if change.ndim == 2 else change.sum(axis=2)
        return np.divide(change, 2 * nudge, out=np.zeros_like(x), where=nudge > 0)

    def _call(self, function: Callable[[Array, float], Array], name: str, x: Array, t: float) -> Array:
        x = fold(x, self.sde.reflect)
        value = function(unambiguous(x), t)[: len(x)]
        self.fault = self.fault or first_fault(name, value, x, t)
        return value

    def _normal_diffusion(self, x: Array, t: float) -> Array:
        sigma, mixes = self.given_diffusion(x, t)
        return sigma.reshape((1,) * (2 + mixes - sigma.ndim) + sigma.shape)

    def given_force(self, x: Array, t: float) -> Array:
        """The user's drift, or the gradient that it is `force_sign` times. The callable may overwrite ``x``."""
        force = as_returned(self._force(x) if self._gradient else self._force(x, t), self.force_name)
        if force.shape == x.shape or (x.shape[1] == 1 and force.shape == x.shape[:1]):
            return force.reshape(x.shape)
        raise ValueError(
            f"{self.force_name} returned shape {force.shape} for points of shape {x.shape}; it must return their "
            f"shape, with one row for each path (for a constant, use np.broadcast_to(value, x.shape)). {ONE_POINT_HINT}"
        )

    def given_diffusion(self, x: Array, t: float) -> tuple[Array, bool]:
        """The user's diffusion, and whether it is made of matrices; if not, it broadcasts against ``x``.

        ``x`` must not be square, unless it is 1 x 1, so that the first axis tells whether there is one for each path.
        """
        if self.additive:
            return self._sigma, self._sigma.ndim == 2
        sigma = as_returned(self._sigma(x.copy(), t), "diffusion")
        (n, d), shape = x.shape, sigma.shape
        if shape in ((), (d,), (n, d), (n, 1)):
            return sigma, False
        if shape == (n,):
            return sigma[:, None], False
        if shape[:-1] in ((d,), (n, d)) and sigma.size:
            return sigma, True
        raise ValueError(
            f"diffusion returned shape {shape} for points of shape {x.shape}; return a scalar ({n},), "
            f"a vector ({n}, {d}) or a matrix ({n}, {d}, m) for each path. {ONE_POINT_HINT}"
        )


def diffusion_at(sde: SDE, x: Array, t: float = 0.0) -> Array:
    """The diffusion at points ``(n, d)``, read-only: ``(n, d)`` if it is diagonal, and else ``(n, d, m)``."""
    sigma = Coefficients(sde, 0.0).diffusion(x, t)
    return np.broadcast_to(sigma, x.shape + sigma.shape[2:])


def mix(sigma: Array, dw: Array) -> Array:
    """A diffusion in the form of `Coefficients.diffusion`, applied to increments ``(n, m)``."""
    if sigma.ndim == 2:
        return sigma * dw
    return dw @ sigma[0].T if len(sigma) == 1 else np.einsum("nij,nj->ni", sigma, dw)


def motions(sigma: Array, dim: int) -> int:
    """The number of Brownian motions."""
    return dim if sigma.ndim == 2 else sigma.shape[2]


def strengths(sigma: Array) -> Array:
    """The standard deviation of each coordinate's noise in unit time, as an array that broadcasts to ``(n, d)``."""
    return np.abs(sigma) if sigma.ndim == 2 else np.sqrt(np.einsum("nij,nij->ni", sigma, sigma))


def unambiguous(x: Array) -> Array:
    """A copy for a user's callable, with rows added until there are several, and not as many as columns."""
    rows = max(len(x), 2)
    rows += rows == x.shape[1]
    return x.copy() if rows == len(x) else np.resize(x, (rows, x.shape[1]))


def as_returned(value: Any, name: str) -> Array:
    if value is None:
        raise TypeError(f"{name} returned None; it must return an array with one row for each path")
    return as_floats(value, f"the value of {name}")


def first_fault(name: str, value: Array, x: Array, t: float | None) -> str | None:
    """In words, the first entry of a callable's ``value`` that is not finite although its row of ``x`` is."""
    if np.isfinite(value).all():
        return None
    entries = value.reshape(len(value), -1)
    rows = np.flatnonzero(~np.isfinite(entries).all(axis=1) & (np.abs(x) < OVERFLOWING).all(axis=1))
    if not rows.size:
        return None
    row = entries[rows[0] if len(entries) > 1 else 0]
    worst = "NaN" if np.isnan(row).any() else "infinity"
    state = np.array2string(x[rows[0]], precision=6, separator=", ", threshold=64, max_line_width=10**4)
    return f"{name} returned {worst} at the finite state x = {state}" + ("" if t is None else f" and time {t:.6g}")
