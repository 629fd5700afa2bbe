"""Check a fitted conditional's draws against the pairs: are they spread as the true ends are?"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from treenet.data import Block
from treenet.functions import Density
from treenet.inputs import Array
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.error_estimates import wrapped
from treenet.network import Tree

_TOLERANCE = 1.2  # a factor in the standard deviation; it takes about 1.4 to pass this with certainty
_CERTAIN = 4.0  # standard errors, enough for the worst of a thousand sites
_RUNS = 40


class Faults(NamedTuple):
    """Whether the draws are clearly too wide at some site, and whether the sites' average has the wrong spread."""

    blurred: bool = False
    miscorrelated: bool = False


def pairs_needed(d: int) -> int:
    return int(np.clip(2**17 // d, 768, 4096))


def faults_of_draws(density: Density, sites: Tree, seed: np.random.SeedSequence, pairs: Block) -> Faults:
    """Compare two draws from each start with the true end."""
    kernel = Conditional(density, sites)
    d = kernel.dim
    pairs = pairs.where(np.asarray(kernel.inside(pairs.rows[:, :d]).all(axis=1)))
    pairs = pairs.where(kernel.valid(pairs.rows[:, :d]))
    if len(pairs.rows) < _RUNS:
        return Faults()
    ends = np.array([wrapped(pairs.rows[:, d:], kernel), *kernel.draw(pairs.rows[:, :d], 2, seed).swapaxes(0, 1)])
    return Faults(*(_is_positive(excess, pairs.weights) for excess in (_site_excess(ends, kernel), _mean_excess(ends))))


def _site_excess(ends: Array, kernel: Conditional) -> Array:
    """``(n, d)``, positive on average where draws are too wide.

    If they are ``k`` times too wide, the mean squared gap between two draws is ``2 k^2`` true variances, and that
    between a draw and the true end is ``k^2 + 1``. This needs no mean, and so holds for angles too.
    """
    gaps = ends[[1, 1, 2]] - ends[[2, 0, 0]]
    for j, basis in enumerate(kernel.y_bases):
        if basis.periodic:
            period = np.ptp(basis.domain)
            gaps[..., j] -= period * np.round(gaps[..., j] / period)
    return (1 + _TOLERANCE**-2) * gaps[0] ** 2 - gaps[1] ** 2 - gaps[2] ** 2


def _mean_excess(ends: Array) -> Array:
    """``(n, 2)``, positive on average if the standardised sites' average varies too much, or too little."""
    spread = ends[0].std(axis=0)
    squares = ((ends - ends[0].mean(axis=0)) @ (1 / np.where(spread > 0, spread, np.inf))) ** 2
    true, drawn = squares[0], squares[1:].mean(axis=0)
    return np.column_stack([drawn - _TOLERANCE**2 * true, true - _TOLERANCE**2 * drawn])


def _is_positive(excess: Array, weights: Array | None) -> bool:
    """Whether any column's mean certainly is. Runs of rows count as one, for time series."""
    weighted = excess if weights is None else excess * weights[:, None]
    sums = np.array([run.sum(axis=0) for run in np.array_split(weighted, _RUNS)])
    return bool((sums.mean(axis=0) > _CERTAIN * sums.std(axis=0, ddof=1) / np.sqrt(_RUNS)).any())
