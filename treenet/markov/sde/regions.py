"""Absorbing regions: which paths left one during a step, though both ends may lie inside, and where they did.

Between its ends a step is a Brownian bridge. That crosses a plane at distances ``a`` and ``b`` from the ends, in units
of the step's noise across the plane, with probability ``exp(-2 a b)``. So does the ellipsoid about the step's middle
whose three half-axes are half the step, and half of each of two fresh draws of the step's noise. A path therefore
counts as having left if a point of its ellipsoid is outside. This needs only the sign of ``inside``, and so no
gradient, no scale and no smoothness, and it gives each face of a corner its own chance.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from treenet.inputs import Array
from treenet.markov.sde.coefficients import mix
from treenet.markov.sde.fields import Field
from treenet.markov.sde.motion import Motion
from treenet.markov.sde.walls import fold

SURFACE_POINTS = 32  # tried on an ellipsoid; they miss 3% of its reach, and are moved out by as much
FEW_PATHS = 256  # fewer do not show how much a step can change `inside`, and cost little to test one and all
BISECTIONS = 44  # locate an exit to 1e-13 of a step
HOLLOW = 0.01  # `inside` this much lower in the middle of an ellipsoid than around it may hide a thin obstacle
DESCENTS = 16  # Newton steps towards such an obstacle
SMALL = 1e-3  # of an ellipsoid, for differences; and of a Newton step, to get past the boundary


def _spiral(count: int) -> Array:
    """Evenly spread points on the unit sphere, in order of their first coordinate."""
    height = (2 * np.arange(count) + 1) / count - 1
    angle, radius = math.pi * (3 - math.sqrt(5)) * np.arange(count), np.sqrt(1 - height**2)
    return np.column_stack([height, radius * np.cos(angle), radius * np.sin(angle)])


def _surface(count: int) -> Array:
    """Points that reach as far as the unit sphere does, on average over all directions."""
    points = _spiral(count)
    return points / np.einsum("ik,jk->ij", _spiral(32 * count), points).max(axis=1).mean()


_SURFACE = _surface(SURFACE_POINTS)
_CAGE = math.sqrt(3) * np.vstack([np.zeros(3), np.eye(3), -np.eye(3)])  # the middle, and an octahedron around the ball


class Crossings(NamedTuple):
    """The rows that left in a step, a point outside for each, and the share of the step at which that was reached."""

    rows: Array
    outside: Array
    shares: Array


class Ellipsoids(NamedTuple):
    """Middles ``(n, d)`` and half-axes ``(3, n, d)``, of which the first is half the step."""

    middles: Array
    axes: Array

    def take(self, rows: Array) -> Ellipsoids:
        return Ellipsoids(self.middles[rows], self.axes[:, rows])

    def at(self, places: Array) -> Array:
        """One point of each, ``(n, d)``, from its own place ``(n, 3)`` in the unit ball."""
        return self.middles + np.einsum("nk,knd->nd", places, self.axes)


class Region:
    """The set on which ``inside`` is positive or True, as one batch of paths meets it."""

    def __init__(self, inside: Field, motion: Motion) -> None:
        self.inside, self.motion = inside, motion
        self.reach = 0.0  # the most that a step has changed `inside`, divided by the root of its length

    def crossings(self, x: Array, y: Array, before: Array, after: Array, t: float, dt: float) -> Crossings:
        """Which of the steps from ``x`` to ``y`` left the region. ``before`` and ``after`` are `inside` at those."""
        ended_outside = np.flatnonzero(after <= 0)
        near = np.flatnonzero((after > 0) & self._near(before, after, dt))
        found = [Crossings(ended_outside, y[ended_outside], np.ones(len(ended_outside)))]
        if near.size:
            ellipsoids = self._ellipsoids(x[near], y[near], t, dt)
            rows, places = self._sticking_out(ellipsoids)
            found.append(Crossings(near[rows], ellipsoids.take(rows).at(places), np.clip((1 + places[:, 0]) / 2, 0, 1)))
        return Crossings(*map(np.concatenate, zip(*found, strict=True)))

    def boundary_between(self, x: Array, outside: Array) -> tuple[Array, Array]:
        """Where the line from each ``x`` to a point outside leaves the region, and the line's share up to there."""
        share, line = np.ones(len(x)), outside - x
        for k in range(1, BISECTIONS + 1):
            nearer = share - 0.5**k
            share = np.where(self._trial_depths(x + nearer[:, None] * line) > 0, share, nearer)
        return fold(x + share[:, None] * line, self.motion.walls), share

    def _near(self, before: Array, after: Array, dt: float) -> Array:
        """All but the paths whose chance to have crossed is negligible, as judged by the changes of `inside`."""
        change = np.abs(after - before)
        self.reach = max(self.reach, change.max() / math.sqrt(dt))
        if len(before) < FEW_PATHS:
            return np.ones(len(before), bool)
        return ~(before * after > self.reach**2 * dt / 2) | (change == 0)

    def _ellipsoids(self, x: Array, y: Array, t: float, dt: float) -> Ellipsoids:
        sigma = self.motion.equation.diffusion(x, t)
        sideways = [mix(sigma, self.motion.increments(len(x), math.sqrt(dt) / 2)) for _ in range(2)]
        return Ellipsoids((x + y) / 2, np.stack([(y - x) / 2, *sideways]))

    def _sticking_out(self, ellipsoids: Ellipsoids) -> tuple[Array, Array]:
        """The ellipsoids that have a point outside, and its place in the unit ball."""
        cage = self._depths_on(ellipsoids, _CAGE)
        places = np.full((len(ellipsoids.middles), 3), np.nan)
        rows = np.flatnonzero(~(cage > 0).all(axis=0))
        if rows.size:
            tried = np.vstack([_SURFACE, np.zeros(3)])
            outside = ~(self._depths_on(ellipsoids.take(rows), tried) > 0)
            hit = outside.any(axis=0)
            places[rows[hit]] = tried[outside.argmax(axis=0)[hit]]
        rows = np.flatnonzero(np.isnan(places[:, 0]) & (cage[1:].mean(axis=0) > (1 + HOLLOW) * cage[0]))
        places[rows] = self._descend(ellipsoids.take(rows), cage[0, rows])
        rows = np.flatnonzero(~np.isnan(places[:, 0]))
        return rows, places[rows]

    def _descend(self, ellipsoids: Ellipsoids, depths: Array) -> Array:
        """Follow `inside` down from the middles, to an obstacle that slips between the points tried; NaN if none."""
        found = np.full((len(depths), 3), np.nan)
        rows, places = np.arange(len(depths)), np.zeros((len(depths), 3))
        for _ in range(DESCENTS):
            if not rows.size:
                break
            some = ellipsoids.take(rows)
            slopes = (self._depths_on(Ellipsoids(some.at(places), some.axes), SMALL * np.eye(3)) - depths).T / SMALL
            places = places - (1 + SMALL) * slopes * (depths / (slopes**2).sum(axis=1))[:, None]
            within = (places**2).sum(axis=1) <= 1
            rows, places = rows[within], places[within]
            depths = self._trial_depths(ellipsoids.take(rows).at(places))
            going = depths > 0
            found[rows[~going]] = places[~going]
            rows, places, depths = rows[going], places[going], depths[going]
        return found

    def _depths_on(self, ellipsoids: Ellipsoids, places: Array) -> Array:
        """`inside` at the same ``places`` ``(k, 3)`` on every ellipsoid, ``(k, n)``."""
        n, d = ellipsoids.middles.shape
        points = (places @ ellipsoids.axes.reshape(3, -1)).reshape(-1, n, d)
        points += ellipsoids.middles
        return self._trial_depths(points.reshape(-1, d)).reshape(-1, n)

    def _trial_depths(self, x: Array) -> Array:
        """No path was at these points, so a NaN is no fault; it counts as outside."""
        return self.inside.unchecked(fold(x, self.motion.walls), 0.0)
