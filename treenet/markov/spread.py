"""Check a fitted conditional's draws against the pairs: are they more widely spread than the true ends?"""

from __future__ import annotations

import numpy as np

from treenet.functions import Density
from treenet.inputs import Array
from treenet.markov.conditional import Conditional
from treenet.network import Tree
from treenet.sketching import Block

_TOO_WIDE = 1.2  # times the true standard deviation; it takes about 1.4 to pass this with certainty
_CERTAIN = 4.0  # standard errors, enough for the worst of a thousand sites
_RUNS = 40


def pairs_needed(d: int) -> int:
    return int(np.clip(2**15 // d, 256, 4096))


def too_wide(density: Density, sites: Tree, seed: np.random.SeedSequence, pairs: Block) -> Array:
    """For each site, whether the draws are clearly too wide.

    If they are ``k`` times too wide, the mean squared gap between two draws is ``2 k^2`` true variances, and that
    between a draw and the true end is ``k^2 + 1``. This needs no mean, and so holds for angles too.
    """
    kernel = Conditional(density, sites)
    d = kernel.dim
    pairs = pairs.where(np.asarray(kernel.inside(pairs.rows[:, :d]).all(axis=1)))
    pairs = pairs.where(kernel.valid(pairs.rows[:, :d]))
    if len(pairs.rows) < _RUNS:
        return np.zeros(d, bool)
    first, second = kernel.draw(pairs.rows[:, :d], 2, seed).swapaxes(0, 1)
    gaps = np.array([first - second, first - pairs.rows[:, d:], second - pairs.rows[:, d:]])
    for j, basis in enumerate(kernel.y_bases):
        if basis.periodic:
            period = np.ptp(basis.domain)
            gaps[..., j] -= period * np.round(gaps[..., j] / period)
    excess = (1 + _TOO_WIDE**-2) * gaps[0] ** 2 - gaps[1] ** 2 - gaps[2] ** 2  # zero on average at k = _TOO_WIDE
    if pairs.weights is not None:
        excess *= pairs.weights[:, None]
    sums = np.array([run.sum(axis=0) for run in np.array_split(excess, _RUNS)])  # in runs, for time series
    return sums.mean(axis=0) > _CERTAIN * sums.std(axis=0, ddof=1) / np.sqrt(_RUNS)
