"""Measure an operator's `Quality`, and warn if it is poor."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from treenet.data import Block, Samples, batch_means
from treenet.defaults import verdicts as tuning
from treenet.errors import warn
from treenet.inputs import Array
from treenet.markov.learning.chart import Chart
from treenet.markov.learning.replicates import Replicates
from treenet.markov.operators.model import Model
from treenet.markov.operators.quality import Quality
from treenet.markov.operators.survival import Survival
from treenet.training import maps


def _lifted_means(model: Model, chart: Chart, x: Array) -> Array:
    """The model's means of `Chart.starts` at the ends. Where it has no answer, its average answer stands in."""

    def work(points: Array) -> Array:
        means = chart.starts(model.means(points))
        if len(chart.angles):
            lone = model.waves(points, chart.frequency[:, None], 1, np.zeros((0, model.dim, len(points)), int))[0]
            harmonics = 2**0.5 * lone[chart.angles, 0].T
            means[:, chart.angles], means[:, model.dim :] = harmonics.imag, harmonics.real
        return means

    means = model.over_chunks(work, x, model.chunk, (model.dim + len(chart.angles),))[0]
    answered = np.isfinite(means).all(axis=1)
    means[~answered] = means[answered].mean(axis=0) if answered.any() else 0
    low, high = (chart.starts(ends) for ends in np.transpose([np.clip(b.domain, -1e300, 1e300) for b in model.y_bases]))
    bounded = np.append(chart.frequency > 0, np.ones(len(chart.angles), bool))
    return np.clip(means, np.where(bounded, -(2**0.5), low), np.where(bounded, 2**0.5, high))


def _lifted_pairs(chart: Chart, block: Block) -> Block:
    return block._replace(rows=np.hstack([chart.starts(side) for side in np.hsplit(block.rows, 2)]))


def _linear(chart: Chart, samples: Samples) -> tuple[Array, Array]:
    """The matrix and the offsets of a linear regression of the lifted ends on the lifted starts."""
    moments = maps.moments_of(samples.map(partial(_lifted_pairs, chart)))
    width = len(moments.mean) // 2
    gram, right = np.hsplit(moments.covariance[:width], 2)
    matrix = np.linalg.pinv(gram, 1e-12, hermitian=True) @ right
    return matrix, moments.mean[width:] - moments.mean[:width] @ matrix


def _error(predicted: Array, ends: Array) -> tuple[float, float, float]:
    """From ``(n, 2 k, D)`` ends: the error, its standard error, and the true means' share of the ends' spread."""
    pairs = (ends[:, ::2] + ends[:, 1::2]) / 2
    means, noise = pairs.mean(axis=1), pairs.var(axis=1, ddof=1) / pairs.shape[1]
    squares, spreads = (((means - other) ** 2 - noise).sum(axis=1) for other in (predicted, means.mean(axis=0)))
    spread = max(spreads.mean(), spreads.std() / len(spreads) ** 0.5, 1e-300)
    ratio = squares.mean() / spread
    stderr, error = (squares - ratio * spreads).std() / spread / len(squares) ** 0.5, math.sqrt(max(ratio, 0))
    return error, math.sqrt(error**2 + stderr) - error, math.sqrt(spread / max(ends.var(axis=(0, 1)).sum(), 1e-300))


def assess(
    model: Model,
    chart: Chart,
    samples: Samples,
    held_out: Block | None,
    replicates: Replicates | None,
    survival: Survival | None,
) -> tuple[Quality, list[str]]:
    """The figures of a `Quality`, and the faults that they show. ``samples`` are the pairs that were fitted."""
    figures: dict[str, Any] = {}
    if held_out is None and replicates is None:
        return Quality(), []
    faults, d = [], model.dim
    matrix, offsets = _linear(chart, samples)  # first, while the model has built none of its tables
    if replicates is not None:
        predicted, ends = _lifted_means(model, chart, replicates.starts), chart.starts(replicates.ends)
        own = predicted
        if survival is not None and replicates.weights is not None:  # then the survival counts as one more mean
            own = survival.times(replicates.starts, np.insert(predicted, 0, 1, axis=1)) / survival.scale
            ends = replicates.weights[..., None] / survival.scale * np.insert(ends, 0, 1, axis=2)
        figures["error"], figures["error_stderr"], memory = _error(own, ends)
        if figures["error"] - figures["error_stderr"] > tuning.POOR_ERROR and memory > tuning.FORGOTTEN:
            faults.append(f"the operator's means are off by {figures['error']:.0%} of their spread over the box")
    if held_out is not None:
        held_out = held_out.usable().where(model.holds(held_out.usable().rows[:, :d]))
        most = max(tuning.ASSESSED[0] // d, tuning.ASSESSED[1])
        held_out = held_out.where(slice(None, None, len(held_out.rows) // most or 1))
        predicted = _lifted_means(model, chart, held_out.rows[:, :d])
    elif replicates is not None:
        copies = replicates.ends.shape[1]
        rows = np.c_[np.repeat(replicates.starts, copies, axis=0), replicates.ends.reshape(-1, d)]
        held_out = Block(rows, None if replicates.weights is None else replicates.weights.ravel(), 0)
        predicted = np.repeat(predicted, copies, axis=0)
    if held_out is None or len(held_out.usable().rows) < 2:
        return Quality(**figures), faults
    x, y = np.hsplit(_lifted_pairs(chart, held_out).rows, 2)
    guesses = predicted, x @ matrix + offsets, np.average(y, axis=0, weights=held_out.weights)
    own, theirs, total = (((y - guess) ** 2).sum(axis=1) for guess in guesses)
    scale = max(np.average(total, weights=held_out.weights), 1e-300)
    figures["r2"], figures["linear_r2"] = (1 - np.average(e, weights=held_out.weights) / scale for e in (own, theirs))
    behind, stderr = batch_means((own - theirs) / scale, held_out.weights)
    if behind > max(tuning.CLEARLY * stderr, tuning.NOTABLE * max(figures["linear_r2"], tuning.FAINT)):
        faults.append(
            f"the operator explains {figures['r2']:.1%} of the variance of held-out ends, and a linear regression "
            f"{figures['linear_r2']:.1%}"
        )
    return Quality(**figures), faults


def warn_of_faults(faults: list[str], automatic: bool) -> None:
    if faults:
        more = "use more paths, a smaller domain or a shorter time"
        remedy = more if automatic else f"leave out method, degree and max_rank, so that the fit may choose; or {more}"
        warn(f"{'; '.join(faults)}. To do better, {remedy}")
