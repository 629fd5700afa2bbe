"""Ways to take one time step."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from treenet.inputs import Array
from treenet.markov.sde.coefficients import Coefficients, mix

MOST_TRIALS = 1000  # of a tamed step; enough to come in from 1e30, or to settle a mode 300 times faster than the step


class Scheme(Protocol):
    """A way to take one time step. Any object with this method will do; several threads call it at once.

    An attribute ``order``, the weak order, is optional. `step_bias` uses it, and takes 1 without it.
    """

    def step(self, equation: Coefficients, x: Array, t: float, dt: float, dw: Array) -> Array:
        """The points ``(n, d)`` at ``t + dt``, given the increments ``dw`` ``(n, m)`` of the Brownian motions.

        ``equation`` is the SDE in Ito form. It has ``drift(x, t)``, ``noise(x, t, dw)``, which applies the diffusion
        to increments, and ``normals(rows, columns)`` for further draws. Write to neither ``x`` nor ``dw``.
        """


@dataclass(frozen=True)
class Euler:
    """The Euler-Maruyama scheme, of weak order 1."""

    def step(self, equation: Coefficients, x: Array, t: float, dt: float, dw: Array) -> Array:
        y = dt * equation.drift(x, t)
        y += equation.noise(x, t, dw)
        y += x
        return y


@dataclass(frozen=True)
class Weak2:
    """A derivative-free scheme of weak order 2 for any noise. With a constant diffusion it is Heun's.

    It matches the Ito-Taylor expansion, with ``(w_i w_j - dt delta_ij) / 2 + (v_i w_j - w_i v_j) / sqrt(8)`` for the
    iterated integrals, whose first two moments that has. Here ``w`` is the increment and ``v`` an independent one.
    """

    order = 2

    def step(self, equation: Coefficients, x: Array, t: float, dt: float, dw: Array) -> Array:
        sigma, drifted = equation.diffusion(x, t), x + dt * equation.drift(x, t)
        kick = mix(sigma, dw)
        heun = (x + drifted + dt * equation.drift(drifted + kick, t + dt)) / 2
        if equation.additive:
            return heun + kick
        area = 1 / math.sqrt(8)
        dv = math.sqrt(dt) * equation.normals(*dw.shape)
        aside = mix(sigma, dv)
        ahead = (1 / 4 + area / 2) * equation.diffusion(drifted + aside, t + dt)
        ahead = ahead + (1 / 4 - area / 2) * equation.diffusion(drifted - aside, t + dt)
        iterated = mix(equation.slope(x, t, kick), dw / 2 - area * dv) - dt / 2 * equation.self_slope(x, t, sigma)
        return heun + kick / 2 + mix(ahead, dw) + iterated


@dataclass(frozen=True)
class Tamed:
    """Euler's step, with the drift tamed wherever that step would overshoot. Its weak order is 1.

    A move overshoots if it changes the drift by more than the velocity that it was made with. Such a path spreads its
    noise evenly over the step, and follows the drift in moves short enough not to. No unit of length enters.
    """

    def step(self, equation: Coefficients, x: Array, t: float, dt: float, dw: Array) -> Array:
        push, drift = equation.noise(x, t, dw) / dt, equation.drift(x, t)
        y, _, overshot = _try_move(equation, x, t, dt, drift, push)
        rows = np.flatnonzero(overshot)
        x, drift, push = x[rows], drift[rows], push[rows]
        left, length = np.full((len(rows), 1), dt), np.full((len(rows), 1), dt / 2)
        for _trial in range(MOST_TRIALS):
            if not rows.size:
                break
            trial, arrival, overshot = _try_move(equation, x, t, length, drift, push)
            good = ~overshot
            x[good], drift[good], left[good] = trial[good], arrival[good], (left - length)[good]
            length = np.minimum(np.where(good[:, None], 2 * length, length / 2), left)
            y[rows] = x + left * (drift + push)  # any time that is left after the last trial is taken in one move
            going = (left[:, 0] > 0) & np.isfinite(drift + push).all(axis=1)
            rows, x, drift, push = rows[going], x[going], drift[going], push[going]
            left, length = left[going], length[going]
        return y


def _try_move(
    equation: Coefficients, x: Array, t: float, length: Any, drift: Array, push: Array
) -> tuple[Array, Array, Array]:
    """Where a move of this duration ends, the drift there, and whether it overshot."""
    velocity = drift + push
    y, fault = x + length * velocity, equation.fault
    arrival = equation.drift(y, t)
    equation.fault = fault  # a trial at which the drift is not finite is merely too long
    change = arrival - drift
    room = np.einsum("ni,ni->n", velocity - change, velocity + change)
    return y, arrival, ~(room >= 0)


BUILT_IN: dict[str, Scheme] = {"euler": Euler(), "weak2": Weak2(), "tamed": Tamed()}


def as_scheme(scheme: Any) -> Scheme:
    """The scheme with this name, or the user's own."""
    names = ", ".join(map(repr, BUILT_IN))
    if isinstance(scheme, str):
        if scheme not in BUILT_IN:
            raise ValueError(f"scheme must be one of {names}, or a Scheme, not {scheme!r}")
        return BUILT_IN[scheme]
    if isinstance(scheme, type) or not callable(getattr(scheme, "step", None)):
        raise TypeError(
            f"scheme must be one of {names}, or an instance with a method step(equation, x, t, dt, dw), not {scheme!r}"
        )
    return scheme
