"""Standard errors of what a projection gives, from the finite data behind the operator.

To first order, each result changes by ``Re(left . dK right)`` when the projection's matrix changes by ``dK``. That is
the mean, over pairs, of a weight at the start times the surprise in the function ``right`` at the end.
"""

from __future__ import annotations

import numpy as np

from treenet.data import batch_means
from treenet.defaults import uncertainty as tuning
from treenet.inputs import Array, child_seed
from treenet.markov.analysis.chains import starts_of
from treenet.markov.analysis.projection import Pairs, Projection
from treenet.markov.operators.operator import MarkovOperator

PAIRS_KEY = "independent_pairs"  # in the choices of an operator that was fitted to another's draws


def influences(projection: Projection, left: Array, right: Array) -> Array:
    """``(n, q)``: the terms whose weighted mean over the projection's own pairs is the error of each result."""
    weights, surprises = _terms(projection, left, right)
    return np.real(weights * surprises)


def _terms(projection: Projection, left: Array, right: Array) -> tuple[Array, Array]:
    pairs = projection.pairs
    weights, expected = np.hsplit(projection.values(np.hstack([left, projection.matrix @ right]), pairs.x), 2)
    return weights, projection.values(right, pairs.y) - expected


def standard_errors(
    op: MarkovOperator, projection: Projection, left: Array, right: Array, seed: np.random.SeedSequence, decay: Array
) -> Array:
    """For each column, from the number of pairs, the misfit on held-out ones, and the number of draws.

    ``decay`` is the share of each function that one step leaves, which tells how alike overlapping pairs are.
    """
    pairs, columns = projection.pairs, left.shape[1]
    x, y = op.held_out or (starts_of(op, tuning.STARTS, child_seed(seed, 0)), None)
    usable = op._model.holds(x)
    usable[usable] = op.valid(x[usable])
    x = x[usable]
    if not len(x):
        return np.full(columns, np.inf)
    # The weight that does for the data's starts what ``left`` does for the projection's.
    functions, share = projection.values(np.eye(len(left)), x), tuning.UNSEEN[not op.uniform_start]
    sharper = np.linalg.solve((1 - share) * functions.T @ functions / len(x) + share * np.eye(len(left)), left)
    both, surprises = _terms(projection, np.hstack([left, sharper]), np.hstack([right, right]))
    surprises[:, :columns] -= pairs.noise @ (projection.control @ right)
    squares = np.real(both * surprises) ** 2
    of_draws, unseen = pairs.weights**2 @ squares[:, :columns], pairs.weights @ squares[:, columns:]

    weights = functions @ sharper
    reach = np.abs(projection.values(right, pairs.thinned(tuning.REACH_ROWS).x)).max(axis=0) * tuning.BEYOND

    def weighed(values: Array) -> Array:
        return np.real(weights[:, None] * values * reach / np.maximum(np.abs(values), reach))

    draws = weighed(at_draws(op, projection, right, x, child_seed(seed, 1)))
    variance = (1 - share) * draws.var(axis=1, ddof=1).mean(axis=0) + share * unseen
    if y is None:
        return np.sqrt(variance / independent_pairs(op, decay) + of_draws)
    misses = weighed(projection.values(right, y[usable])[:, None])[:, 0] - draws.mean(axis=1)
    count = independent_pairs(op, decay) / _left_by_mirroring(x, misses)
    misfit, stderr = batch_means(misses)
    # Held-out pairs are few, so their mean is noisy: if they miss the rare moves, more so than they show themselves.
    chance = np.maximum(stderr**2, variance / count * getattr(op.report, "n_samples", 0) / len(x))
    return np.sqrt(variance / count + np.maximum(misfit**2 - tuning.CHANCE**2 * chance, 0) + of_draws)


def at_draws(op: MarkovOperator, projection: Projection, right: Array, x: Array, seed: np.random.SeedSequence) -> Array:
    """``(n, draws, q)``: the functions at several ends from each start."""
    count = int(np.clip(tuning.DRAWN_VALUES // x.size, 4, tuning.DRAWS))
    ends = op._model.draw(x, count, seed).reshape(-1, x.shape[1])
    return projection.values(right, ends).reshape(len(x), count, -1)


def independent_pairs(op: MarkovOperator, decay: Array) -> Array:
    """How many independent pairs the data are worth. Those of a trajectory overlap, which Bartlett's formula counts."""
    count = op.choices.get(PAIRS_KEY, getattr(op.report, "n_samples", np.inf))
    lag = _overlap(op)
    kept = np.clip(np.abs(decay), 1e-6, 0.999) ** 2
    each = kept ** (1 / lag)
    return np.asarray(count / ((1 + each) / (1 - each) - 2 * lag * kept / (1 - kept)))


def _overlap(op: MarkovOperator) -> int:
    """After how many rows the end of a held-out pair comes back as a start; 1 if the pairs are unrelated."""
    if op.held_out is None or op.dynamics is not None or op.t is None or not float(op.t).is_integer():
        return 1
    (x, y), lag = op.held_out, int(op.t)
    if len(x) > 8 * lag and np.all(x[lag:] == y[:-lag], axis=1).mean() > 0.1:
        return lag
    # Held-out runs may be shorter than the lag. Then neighbouring starts are still closer than a start and its end.
    return lag if np.median(np.abs(np.diff(x, axis=0))) < 0.7 * np.median(np.abs(y - x)) else 1


def _left_by_mirroring(x: Array, misses: Array) -> Array:
    """The share of the variance that is left if each start has two paths with opposite noise."""
    twins = np.flatnonzero(np.all(x[1:] == x[:-1], axis=1))
    if len(twins) < len(x) / 3:
        return np.ones(misses.shape[1])
    correlation = np.mean(misses[twins] * misses[twins + 1], axis=0) / np.maximum(np.mean(misses**2, axis=0), 1e-300)
    return np.clip(1 + correlation, tuning.MIRRORED, 2)


def residuals(
    op: MarkovOperator, projection: Projection, pairs: Pairs, right: Array, values: Array, seed: np.random.SeedSequence
) -> Array:
    """The least that ``|backward(phi) - value * phi|^2`` can plausibly be, on average over ``pairs``' starts."""
    pairs = pairs.thinned(tuning.STARTS)
    gaps = at_draws(op, projection, right, pairs.x, seed) - (projection.values(right, pairs.x) * values)[:, None]
    squares = np.abs(gaps.mean(axis=1)) ** 2 - gaps.var(axis=1, ddof=1) / gaps.shape[1]
    mean, stderr = batch_means(squares, pairs.weights)
    return np.maximum(mean - stderr, 0)
