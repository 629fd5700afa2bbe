"""Learn the noise around a centre: its width at each start, and its correlation between sites."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from treenet.bases import FullBasis
from treenet.data import Block, batch_means
from treenet.defaults import noise as tuning
from treenet.inputs import Array
from treenet.markov.learning.centre import Centre
from treenet.markov.learning.chart import Chart
from treenet.markov.learning.regression import LogMean, Regression
from treenet.markov.learning.table import Field, Table, rows_of
from treenet.markov.learning.workshop import Workshop
from treenet.markov.operators.shifted import Shifted, ranges_of
from treenet.network import Tree
from treenet.training import maps

_LEAST_EIGENVALUE = 1e-4


class Frame(NamedTuple):
    """What a `Shifted` model needs beside its law."""

    sites: Tree
    x_bases: Sequence[FullBasis]
    y_bases: Sequence[FullBasis]
    seen: Array


@dataclass(frozen=True)
class Noise:
    """A table with rows for the centres, the widths, and ``(copies, d)`` residuals in units of those widths.

    ``states`` has the rows of the weights, the offsets and the widths of the Gaussians that make up a residual.
    Where ``logged`` is true, all these are of the variable's logarithm.
    """

    table: Table
    centres: Array
    widths: Array
    residuals: Array
    features: list[Field]
    states: tuple[Array, Array, Array]
    correlation: Array | None = None
    stages: tuple[str, ...] = ()
    logged: Array | None = None

    @property
    def held(self) -> Block:
        return self.table.held(self.residuals)


def gaussian_noise(centre: Centre, chart: Chart, seen: Array, workshop: Workshop | None) -> Noise:
    """Gaussian noise. With a ``workshop`` its width may depend on the start."""
    d, table, angles = len(seen), centre.table.thinned(max(len(seen) // tuning.SITES_PER_PASS, 1)), chart.angles
    ends = np.arange(d, table.stack.n_inputs).reshape(-1, d)
    table, gaps = table.derive(lambda ys, m: [chart.gaps(y, m) for y in ys], ends, centre.rows)

    def squares(copies: Any) -> Any:
        total = (copies * copies).sum(axis=0)
        total[angles] = (2 - 2 * np.cos(copies * chart.frequency)[:, angles]).sum(axis=0)
        return total / len(copies) + (1e-7 * np.ptp(seen, axis=1)) ** 2  # a coordinate may have no noise

    table, rows = table.derive(squares, gaps.reshape(-1, d))
    if workshop is not None or centre.stages[1:]:  # then the centres are dear, or will be read many times
        table = table.storing(np.union1d(rows_of(centre.features)[-d - len(angles) :], centre.rows))
    typical = table.view(rows).total(_sums, progress=False)
    typical = typical[1:] / typical[0]
    table, rows = table.derive(lambda values: values / typical, rows)
    regression = Regression("width", table, [Field(rows, False)], LogMean, workshop or Workshop([], None, None, None))  # type: ignore[arg-type]
    if workshop is not None:
        regression.refine(table, centre.features)
    table, logs, _ = regression.best
    if regression.stages:  # the last steps of a training leave the overall level less sure than one pass does
        table, ratios = table.derive(LogMean.rest, rows, logs)
        level = table.view(ratios).total(_sums, progress=False)
        typical = typical * level[1:] / level[0]
    limits = np.quantile(table.held(logs).rows, [0, 1], axis=0) + np.array([[-1], [0.5]])

    def widths(values: Any) -> Any:
        variances = typical * np.exp(np.clip(values, *limits))
        variances[angles] = (
            -2 * np.log(1 - np.minimum(variances[angles], tuning.WIDEST_CHORD) / 2) / chart.frequency[angles] ** 2
        )
        return np.sqrt(variances)

    table, scales = table.derive(widths, logs)
    table, residuals = table.derive(np.divide, gaps.reshape(-1, d), scales)
    table, (one, zero) = table.derive(lambda: [1, 0])
    states = np.array([[one]]), np.full((1, d), zero), np.full((1, d), one)
    features = [*centre.features, Field(logs, False)] if regression.stages else centre.features
    noise = Noise(
        table, centre.rows, scales, residuals.reshape(-1, d), features, states, None, tuple(regression.stages)
    )
    return correlated(noise)


def _sums(block: Block) -> Array:
    return np.append(block.row_weights.sum(), block.row_weights @ block.rows)


def _state_sums(shape: tuple[int, ...], block: Block) -> maps.Sums:
    """Sums of the residuals' products, of the part that the states explain, of the widths' products, and of 1."""
    (states, groups), columns = shape, block.rows.T
    d = (len(columns) - states * groups) // (2 * states + 1)
    weights = columns[: states * groups].reshape(states, groups, -1)
    rest = columns[states * groups :].reshape(-1, d, len(block.rows))
    offsets, widths, residuals = rest[:states], rest[states:-1], rest[-1:]
    if groups > 1:
        weights, offsets, widths = np.ones((1, 1, 1)), offsets[:0], (weights * widths).sum(axis=0)[None]

    def products(values: Array, shares: Array) -> Any:
        scaled = np.hstack([np.zeros((d, 0)), *(values * np.sqrt(shares * block.row_weights))])
        return scaled @ scaled.T if scaled.size else 0.0

    plain = len(widths) == 1 and groups == 1  # then the one state has no offset, and a width of 1
    total = block.row_weights.sum()
    others = (0.0, total) if plain else (products(offsets, weights), products(widths, weights))
    return maps.Sums([products(residuals, np.ones(1)), *others, total])


def correlated(noise: Noise) -> Noise:
    """With the correlation under which the model has the residuals' own. Small entries are shrunk if that pays."""
    d, fixed = len(noise.centres), np.concatenate([rows.ravel() for rows in noise.states])
    if d == 1:
        return noise
    view = noise.table.view(np.array([np.append(fixed, copy) for copy in noise.residuals]))
    total, between, within, weight = view.total(partial(_state_sums, noise.states[0].shape), progress=False)
    std = np.sqrt(np.diag(total) + 1e-300)
    raw, held, stderr = total / np.outer(std, std), noise.held, noise.table.count**-0.5
    best: Any = None
    for threshold in tuning.THRESHOLDS:
        with np.errstate(divide="ignore"):
            shrunk = raw * np.maximum(1 - (threshold * stderr / raw) ** 2, 0)
        losses = -normal_logpdf(held.rows.T * np.sqrt(weight) / std[:, None], valid_correlation(shrunk))
        gain, error = batch_means(best[1] - losses, held.weights) if best else (1, 0)
        best = (shrunk, losses) if gain > error else best
    if not np.any(best[0] * (1 - np.eye(d))) and len(noise.states[0]) == 1:
        return replace(noise, correlation=None)
    return replace(noise, correlation=valid_correlation((best[0] * weight - between) / within))


def valid_correlation(correlation: Array) -> Array | None:
    """A positive definite matrix near this one, with ones on its diagonal; None for the identity."""
    matrix = correlation * (1 - np.eye(len(correlation)))
    if not matrix.any():
        return None
    np.fill_diagonal(matrix, 1)
    with suppress(np.linalg.LinAlgError):  # far cheaper than the eigenvalues, which need no change if it succeeds
        np.linalg.cholesky(matrix - _LEAST_EIGENVALUE * np.eye(len(matrix)))
        return matrix
    values, vectors = np.linalg.eigh(matrix)
    matrix = vectors * np.maximum(values, max(_LEAST_EIGENVALUE, -values[0] / 4)) @ vectors.T
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def normal_logpdf(values: Array, correlation: Array | None) -> Array:
    """The log density of columns ``(d, n)``, less its constant."""
    if correlation is None:
        return -np.sum(values**2, axis=0) / 2
    factor = np.linalg.cholesky(correlation)
    return -np.sum(solve_triangular(factor, values, lower=True) ** 2, axis=0) / 2 - np.log(np.diag(factor)).sum()


def as_model(noise: Noise, frame: Frame) -> Shifted:
    weights, offsets, widths = noise.states
    table, rows = noise.table.derive(np.multiply, noise.widths, widths)
    seen = table.held(rows).rows.reshape(-1, len(noise.centres))
    spans = np.ptp(ranges_of(frame.y_bases, noise.logged), axis=1)
    widest = np.minimum(1.5 * seen.max(axis=0), spans)
    table, capped = table.derive(lambda values: np.minimum(values, widest), rows.reshape(widths.shape))
    table, centres = table.derive(lambda m, s, a: m + s * a, noise.centres, noise.widths, offsets)
    law = table.stack.giving(np.concatenate([weights.ravel(), centres, capped]), len(spans))
    range_ = np.column_stack([np.minimum(np.quantile(seen, 0.05, axis=0), widest), widest])
    return Shifted(*frame[:3], law, len(weights), noise.correlation, range_, frame.seen, noise.logged)
