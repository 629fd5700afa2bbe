"""Check a fitted conditional's draws against the pairs: are they spread as the true ends are?"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from treenet.data import Block, batch_means
from treenet.defaults import draws as tuning
from treenet.inputs import Array, child_seed
from treenet.markov.learning.problem import Problem
from treenet.markov.operators.model import Model


class Faults(NamedTuple):
    """How many times too wide the draws are at the worst site, which is 1 unless that is certain; and whether the
    sites' average has the wrong spread.
    """

    blur: float = 1.0
    miscorrelated: bool = False

    @property
    def poor(self) -> bool:
        return self.blur > 1 or self.miscorrelated


def check(model: Model, problem: Problem) -> Faults:
    count = int(np.clip(2**17 // problem.d, 768, 4096))
    return problem.samples.inspect(partial(_faults, model, child_seed(problem.seed, 5)), count)


def _faults(model: Model, seed: np.random.SeedSequence, pairs: Block) -> Faults:
    """Compare two draws from each start with the true end."""
    d = model.dim
    pairs = pairs.where(model.holds(pairs.rows[:, :d]))
    pairs = pairs.where(model.valid(pairs.rows[:, :d]))
    if len(pairs.rows) < tuning.FEWEST:
        return Faults()
    ends = np.array([model.wrapped(pairs.rows[:, d:]), *model.draw(pairs.rows[:, :d], 2, seed).swapaxes(0, 1)])
    return Faults(_blur(ends, model, pairs.weights), bool(_positive(_mean_excess(ends), pairs.weights).any()))


def _blur(ends: Array, model: Model, weights: Array | None) -> float:
    """If draws are ``k`` times too wide, the mean squared gap between two is ``2 k^2`` true variances, and that
    between a draw and the true end is ``k^2 + 1``. This needs no mean, and so holds for angles too.
    """
    gaps = ends[[1, 1, 2]] - ends[[2, 0, 0]]
    for j, basis in enumerate(model.y_bases):
        if basis.periodic:
            period = np.ptp(basis.domain)
            gaps[..., j] -= period * np.round(gaps[..., j] / period)
    drawn, true = gaps[0] ** 2, gaps[1] ** 2 + gaps[2] ** 2 - gaps[0] ** 2
    wide = _positive(drawn / tuning.TOLERANCE**2 - true, weights) & (drawn.mean(axis=0) > 1e-10 * ends[0].var(axis=0))
    drawn, true = (np.average(part, axis=0, weights=weights)[wide] for part in (drawn, true))
    return float(np.sqrt(np.max(drawn / np.maximum(true, drawn / 100), initial=1)))


def _mean_excess(ends: Array) -> Array:
    """``(n, 2)``, positive on average if the standardised sites' average varies too much, or too little."""
    spread = ends[0].std(axis=0)
    squares = ((ends - ends[0].mean(axis=0)) @ (1 / np.where(spread > 0, spread, np.inf))) ** 2
    true, drawn = squares[0], squares[1:].mean(axis=0)
    return np.column_stack([drawn - tuning.TOLERANCE**2 * true, true - tuning.TOLERANCE**2 * drawn])


def _positive(excess: Array, weights: Array | None) -> Array:
    """Which columns' means certainly are."""
    mean, stderr = batch_means(excess, weights)
    return mean > tuning.CERTAIN * stderr
