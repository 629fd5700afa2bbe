"""One step of a scheme for a batch of paths, with its noise and its walls."""

from __future__ import annotations

import math

import numpy as np

from treenet.inputs import Array, as_floats
from treenet.markov.sde.batches import Batch
from treenet.markov.sde.coefficients import Coefficients, mix, motions, strengths
from treenet.markov.sde.failures import failure
from treenet.markov.sde.noise import Noise
from treenet.markov.sde.probing import points_near
from treenet.markov.sde.walls import fold, positive_draws

QUIET = 1e-3  # the noise vanishes at a wall if it is this much weaker there than near the starts
WALL_REACH = 3.0  # a step gets past a wall that is this many standard deviations away too rarely to move the mean


class Motion:
    """Takes steps, and mirrors in a wall whatever has crossed it.

    A wall at which the noise vanishes, as it does for a square-root process, exerts no push, and mirroring alone would
    add one of an order below ``dt``. Close to it, a step is drawn on the right side with Euler's mean and variance.
    """

    def __init__(self, batch: Batch) -> None:
        self.scheme, self.walls, self.noise = batch.scheme, batch.sde.reflect, Noise(batch.seed)
        self.rows = batch.rows
        self.equation = Coefficients(batch.sde, batch.timeline.dt, self.noise)
        self.motions = motions(self.equation.diffusion(batch.x[:1], batch.timeline.t0), batch.sde.dim)
        self.quiet_walls = self._quiet_walls(batch.x, batch.timeline.t0)

    def increments(self, rows: int, root_dt: float) -> Array:
        """Increments of the Brownian motions over a step."""
        return self.noise.normals(rows, self.motions, root_dt)

    def step(self, x: Array, t: float, dt: float, dw: Array, rows: Array | None = None) -> Array:
        """The points at ``t + dt``. ``rows`` are the paths' rows in the batch, if ``x`` does not hold just those."""
        self.equation.fault = None
        x, dw = _read_only(x), _read_only(dw)
        y = as_floats(self.scheme.step(self.equation, x, t, dt, dw), "the value of the scheme's step")
        if y.shape != x.shape:
            raise ValueError(f"the scheme's step returned shape {y.shape}; it must return that of x, {x.shape}")
        if self.quiet_walls:
            y = self._mend_near_quiet_walls(x, y.copy(), t, dt, dw)
        if not np.isfinite(y).all():
            raise failure(self.equation.fault, y, self.rows if rows is None else self.rows[rows], t + dt, dt)
        return fold(y, self.walls)

    def _quiet_walls(self, starts: Array, t: float) -> list[tuple[int, Array, Array]]:
        """For the low and the high side: its inward direction, the coordinates with such a wall, and where it is."""
        if self.walls is None or self.equation.additive:
            return []
        x = points_near(starts, self.walls)
        usual = np.broadcast_to(strengths(self.equation.diffusion(x, t)), x.shape).max(axis=0)
        quiet = np.zeros(self.walls.shape, bool)
        for column, side in np.argwhere(np.isfinite(self.walls)):
            on_wall = x.copy()
            on_wall[:, column] = self.walls[column, side]
            there = np.broadcast_to(strengths(self.equation.diffusion(on_wall, t)), x.shape)[:, column].max()
            quiet[column, side] = there <= QUIET * usual[column]
        sides = zip((1, -1), quiet.T, self.walls.T, strict=True)
        return [(inward, np.flatnonzero(which), places[which]) for inward, which, places in sides if which.any()]

    def _mend_near_quiet_walls(self, x: Array, y: Array, t: float, dt: float, dw: Array) -> Array:
        mean = x + dt * self.equation.drift(x, t)
        sigma = self.equation.diffusion((x + mean) / 2, t)  # a path that sets out from the wall meets noise on its way
        kick = mix(sigma, dw)
        spread = np.broadcast_to(math.sqrt(dt) * strengths(sigma), x.shape)
        for inward, columns, places in self.quiet_walls:
            gap = inward * (mean[:, columns] - places)
            rows, which = np.nonzero((gap > 0) & (gap < WALL_REACH * spread[:, columns]))
            at = rows, columns[which]
            y[at] = places[which] + inward * positive_draws(
                gap[rows, which], spread[at], inward * kick[at] / spread[at]
            )
        return y


def _read_only(array: Array) -> Array:
    view = array.view()
    view.flags.writeable = False
    return view
