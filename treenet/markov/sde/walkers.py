"""One batch of paths with a rate, a source and a region. Only the paths that are still inside are worked on."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from treenet.inputs import Array
from treenet.markov.sde.batches import Batch, Tick
from treenet.markov.sde.fields import Field
from treenet.markov.sde.motion import Motion
from treenet.markov.sde.regions import Crossings, Region
from treenet.runtime import raise_if_cancelled

# A region that many paths leave in one step is thin for that step: both sides are in reach, and exit times are coarse.
LEAVING = 0.1  # steps are shortened until about this share of the paths leaves in each
GROWTH = 3.0  # the most that a step grows or shrinks by, so that a thin region shows before it has emptied
SHORTEST = GROWTH**-6  # the first step, and the shortest, as a share of dt


class Terms(NamedTuple):
    rate: Field | None
    source: Field | None
    inside: Field | None


class Hedge(NamedTuple):
    """A guess at the ``gradient`` of the value, from ``(n, d)`` to ``(n, d)``, read at intervals of ``every``."""

    gradient: Callable[[Array], Array]
    every: float


class States(NamedTuple):
    """Paths at one time: their numbers, their points, the terms there, and the integrals of `Paths`."""

    paths: Array
    x: Array
    rate: Array
    source: Array
    depth: Array
    log_discount: Array
    gain: Array
    stage_discount: Array  # the discount since the last recorded time
    slope: Array  # the hedge's gradient when it was last read
    luck: Array

    def take(self, rows: Array) -> States:
        return States(*(part.take(rows, axis=0) for part in self))


class Departures(NamedTuple):
    """For paths that left: the stage, start and length of their last step, and what `Crossings` found."""

    stage: Array
    start: Array
    length: Array
    outside: Array
    shares: Array


def walk(terms: Terms, hedge: Hedge | None, copies: int, batch: Batch, tick: Tick) -> tuple[Array, ...]:
    """The arrays of `Paths` for ``copies`` paths from each start, one or a mirrored two, with an axis for those."""
    walkers, timeline = Walkers(batch, terms, hedge, copies), batch.timeline
    steps_left = timeline.steps
    for stage, runs in enumerate(timeline.stages):
        for run in runs:
            for k in range(run.steps):
                if not walkers.now.paths.size:
                    break
                raise_if_cancelled()
                walkers.advance(stage, run.start + k * run.dt, run.dt)
                tick(len(batch.x))
                steps_left -= 1
        walkers.record(stage)
    tick(len(batch.x) * steps_left)
    walkers.record_exits()
    shape = len(timeline.ends), len(batch.x), copies
    tables = walkers.points, walkers.alive, walkers.log_discount, walkers.gains, walkers.luck
    stop_times = walkers.stop_times.reshape(shape[1:]).T
    return (*(table.reshape(shape + table.shape[2:]).swapaxes(1, 2) for table in tables), stop_times)


class Walkers:
    """The paths of a batch and their records. The copies of one start have consecutive numbers."""

    def __init__(self, batch: Batch, terms: Terms, hedge: Hedge | None, copies: int) -> None:
        self.hedge, self.hedged_at = hedge, -math.inf
        self.batch, self.terms, self.copies, self.motion = batch, terms, copies, Motion(batch)
        self.region = None if terms.inside is None else Region(terms.inside, self.motion)
        self.length = math.inf if self.region is None else SHORTEST * batch.timeline.dt
        self.departed: list[tuple[States, Departures]] = []

        x, t0 = np.repeat(batch.x, copies, axis=0), batch.timeline.t0
        shape = len(batch.timeline.ends), len(x)
        self.points, self.alive = np.tile(x, (shape[0], 1, 1)), np.zeros(shape, bool)
        self.log_discount, self.gains, self.luck = np.zeros(shape), np.zeros(shape), np.zeros(shape)
        depth = np.ones(len(x)) if terms.inside is None else terms.inside(x, t0)
        self.stop_times = np.where(depth > 0, batch.timeline.ends[-1], t0)
        paths = np.flatnonzero(depth > 0)
        zeros, x = np.zeros(len(paths)), x[paths]
        rate, source = (zeros if term is None else term(x, t0) for term in (terms.rate, terms.source))
        self.now = States(paths, x, rate, source, depth[paths], zeros, zeros, zeros + 1, x[:, :0], zeros)

    def advance(self, stage: int, t: float, dt: float) -> None:
        """Go from ``t`` to ``t + dt``, in several steps if many paths are leaving."""
        left = dt
        while left > 0 and (count := len(self.now.paths)):
            length = left / math.ceil(left / self.length) if left > self.length else left
            self._step(stage, t + (dt - left), length)
            left -= length
            leaving = 1 - len(self.now.paths) / count
            fitting = length * max(LEAVING / leaving, 1 / GROWTH) if leaving else math.inf
            longest = self.batch.timeline.dt
            self.length = max(min(fitting, GROWTH * min(self.length, longest)), SHORTEST * longest)

    def _step(self, stage: int, t: float, dt: float) -> None:
        dw = self._increments(dt)
        now = self.now = self._hedged(t, dw)
        y = self.motion.step(now.x, t, dt, dw, now.paths // self.copies)
        moved = now._replace(x=y)
        if self.region is not None:
            moved = moved._replace(depth=self.region.inside(y, t + dt))
            crossings = self.region.crossings(now.x, y, now.depth, moved.depth, t, dt)
            if crossings.rows.size:
                self._depart(crossings, stage, t, dt)
                staying = np.ones(len(y), bool)
                staying[crossings.rows] = False
                moved = moved.take(np.flatnonzero(staying))
        self.now = self._integrated(moved, t + dt, dt)

    def _hedged(self, t: float, dw: Array) -> States:
        """The paths with the luck of their next step. All of it counts even if they leave, so that its mean is 0."""
        now = self.now
        if self.hedge is None:
            return now
        if t >= self.hedged_at + self.hedge.every:
            self.hedged_at, now = t, now._replace(slope=self.hedge.gradient(now.x))
        luck = np.einsum("ni,ni->n", now.slope, self.motion.equation.noise(now.x, t, dw))
        return now._replace(luck=now.luck + now.stage_discount * luck)

    def _increments(self, dt: float) -> Array:
        paths = self.now.paths
        if self.copies == 1:
            return self.motion.increments(len(paths), math.sqrt(dt))
        pairs = np.cumsum(np.diff(paths // 2, prepend=-1) > 0) - 1
        dw = self.motion.increments(pairs[-1] + 1, math.sqrt(dt)).take(pairs, axis=0)
        return np.multiply(dw, (1.0 - 2 * (paths % 2))[:, None], out=dw)

    def _integrated(self, old: States, t: float, dt: float) -> States:
        """Bring the terms and their integrals up to ``t``, where the points already are."""
        new = old
        if self.terms.rate is not None:
            rate = self.terms.rate(old.x, t)
            decay = dt / 2 * (old.rate + rate)
            new = new._replace(rate=rate, log_discount=old.log_discount - decay)
            new = new._replace(stage_discount=old.stage_discount * np.exp(-decay))
        if self.terms.source is not None:
            source = self.terms.source(old.x, t)
            gain = old.gain + dt / 2 * (old.stage_discount * old.source + new.stage_discount * source)
            new = new._replace(source=source, gain=gain)
        return new

    def _depart(self, crossings: Crossings, stage: int, t: float, dt: float) -> None:
        n = len(crossings.rows)
        step = Departures(np.full(n, stage), np.full(n, t), np.full(n, dt), crossings.outside, crossings.shares)
        self.departed.append((self.now.take(crossings.rows), step))

    def record(self, stage: int) -> None:
        """Note the paths that are inside at a recorded time, and start their gains afresh."""
        now, at = self.now, (stage, self.now.paths)
        self.points[at], self.alive[at], self.log_discount[at], self.gains[at] = now.x, True, now.log_discount, now.gain
        self.luck[at], zeros = now.luck, np.zeros_like(now.gain)
        self.now = now._replace(gain=zeros, luck=zeros, stage_discount=zeros + 1)

    def record_exits(self) -> None:
        """Locate all exits at once, and note them at every later recorded time."""
        if self.region is None or not self.departed:
            return
        last = States(*map(np.concatenate, zip(*(states for states, _ in self.departed), strict=True)))
        step = Departures(*map(np.concatenate, zip(*(steps for _, steps in self.departed), strict=True)))
        points, shares = self.region.boundary_between(last.x, step.outside)
        elapsed = step.length * step.shares * shares
        self.stop_times[last.paths] = step.start + elapsed
        self.gains[step.stage, last.paths] = last.gain + elapsed * last.stage_discount * last.source
        self.luck[step.stage, last.paths] = last.luck
        log_discount = last.log_discount - elapsed * last.rate
        for stage in range(len(self.points)):
            gone = step.stage <= stage
            self.points[stage, last.paths[gone]] = points[gone]
            self.log_discount[stage, last.paths[gone]] = log_discount[gone]
