"""Follow paths until they leave a region, and turn them into samples of the value at the states that they visit."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from treenet.defaults import exits as tuning
from treenet.errors import SimulationError
from treenet.inputs import Array, child_seed
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.fields import Field
from treenet.markov.sde.following import Paths, follow
from treenet.markov.sde.walkers import Hedge


class Endings(NamedTuple):
    """For each path, what it earned and its luck, both discounted to the start; then its last discount and state."""

    income: Array
    luck: Array
    discount: Array
    points: Array
    times: Array
    inside: Array

    @property
    def unfinished(self) -> Array:
        """Whether the time limit stopped the path."""
        return self.inside & (self.discount > tuning.FADED)


class Visits(NamedTuple):
    """Paths at ``k`` times, and where they stopped."""

    points: Array  # (k, n, d)
    alive: Array  # (k, n), like the next two
    values: Array  # what the path earns from there on
    luck: Array  # the part of that which the hedge puts down to noise
    exits: Array  # (n, d)
    exited: Array  # (n,), like the next
    payoffs: Array
    unfinished: int

    @property
    def limits(self) -> tuple[float, float]:
        """The least and the most that was earned from any state or exit."""
        earned = np.concatenate([self.values[self.alive], self.payoffs[self.exited]])
        return float(earned.min()), float(earned.max())


@dataclass(frozen=True)
class ExitProblem:
    """The checked arguments of `solve_exit`."""

    sde: SDE
    inside: Field
    boundary: Field
    source: Field
    rate: Field
    dt: float
    t_max: float
    scheme: Any
    executor: Any
    progress: bool | None

    def visits(
        self,
        starts: Array,
        times: Array,
        seed: np.random.SeedSequence,
        guess: Callable[[Array], Array] | None = None,
        hedge: Hedge | None = None,
    ) -> Visits:
        """One path from each start, seen at ``times``. Those were fixed beforehand, so the values are unbiased.

        A path that is stopped inside gets the ``guess`` at the value there. Without one it gets the mean of all paths,
        which is right if it has forgotten its start.
        """
        paths = self._follow(starts, times, 0.0, child_seed(seed, 0), hedge)
        ends = self.endings(paths.points[-1], paths.alive[-1], times[-1], child_seed(seed, 1), hedge)
        final = np.zeros(len(starts))
        final[~ends.inside] = self.boundary(ends.points[~ends.inside], 0.0)
        if guess is not None:
            final[ends.inside] = guess(ends.points[ends.inside])
        elif (open_share := np.mean(paths.weights[-1] * ends.discount * ends.inside)) < 1:
            earned = paths.remaining(paths.gains, ends.income + ends.discount * final)[0]
            final[ends.inside] = earned.mean() / (1 - open_share)
        values = _finite(paths.remaining(paths.gains, ends.income + ends.discount * final))
        luck, unfinished = paths.remaining(paths.luck, ends.luck), int(ends.unfinished.sum())
        return Visits(paths.points, paths.alive, values, luck, ends.points, ~ends.inside, final, unfinished)

    def endings(
        self, x: Array, inside: Array, t: float, seed: np.random.SeedSequence, hedge: Hedge | None = None
    ) -> Endings:
        """Follow the paths that are ``inside`` from time ``t`` until they leave, fade, or reach the time limit.

        They go in legs, so that the few that are left share a batch.
        """
        n, leg = len(x), 0
        ends = Endings(np.zeros(n), np.zeros(n), np.ones(n), x.copy(), np.full(n, t), inside.copy())
        while t < self.t_max and (rows := np.flatnonzero(ends.unfinished)).size:
            until = min(t + self.dt * round(max(tuning.FIRST_LEG, (tuning.LEG_GROWTH - 1) * t / self.dt)), self.t_max)
            paths = self._follow(ends.points[rows], [until], t, child_seed(seed, leg), hedge)
            ends.income[rows] += ends.discount[rows] * paths.gains[0]
            ends.luck[rows] += ends.discount[rows] * paths.luck[0]
            with np.errstate(over="ignore"):
                ends.discount[rows] = _finite(ends.discount[rows] * np.exp(paths.log_discount[0]))
            ends.points[rows], ends.times[rows], ends.inside[rows] = paths.points[0], paths.stop_times, paths.alive[0]
            t, leg = until, leg + 1
        return ends

    def _follow(self, x: Array, times: Any, t0: float, seed: np.random.SeedSequence, hedge: Hedge | None) -> Paths:
        rate, source = (term.given if callable(term.given) else term.given or None for term in (self.rate, self.source))
        terms = {"inside": self.inside.given, "rate": rate, "source": source, "hedge": hedge}
        options = {"scheme": self.scheme, "executor": self.executor, "progress": self.progress}
        return follow(self.sde, x, times, t0=t0, dt=self.dt, seed=seed, **terms, **options)


def _finite(values: Array) -> Array:
    if not np.isfinite(values).all():
        raise SimulationError("the weights of the paths overflow: the rate is too negative for u to be finite")
    return values
