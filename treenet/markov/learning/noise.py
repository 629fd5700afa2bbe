"""Learn the noise around a centre: its width at each start, its shape, and its correlation between sites."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import logsumexp

from treenet.bases import FullBasis
from treenet.data import Block, batch_means
from treenet.inputs import Array
from treenet.markov.learning.centre import Centre
from treenet.markov.learning.chart import Chart
from treenet.markov.learning.lattice import Lattice
from treenet.markov.learning.regression import LogMean, Regression, Workshop
from treenet.markov.learning.table import Field, Table, rows_of
from treenet.markov.operators.shifted import Shifted
from treenet.network import Tree

_SITES_PER_PASS = 48  # with more, the noise is learned from a share of the starts
_THRESHOLDS = (np.inf, 3.0, 1.5, 0.0)  # standard errors by which small correlations are shrunk
_LEAST_EIGENVALUE = 1e-4
_SITE_STATES, _SHARED_STATES = 3, 10
_NOTABLE = 0.004  # gain in log likelihood for each site, that pays for more states
_WIDEST_CHORD = 1.96  # mean of 2 - 2 cos, from which on an angle's noise counts as uniform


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
    """

    table: Table
    centres: Array
    widths: Array
    residuals: Array
    features: list[Field]
    states: tuple[Array, Array, Array]
    correlation: Array | None = None
    stages: tuple[str, ...] = ()

    @property
    def held(self) -> Block:
        return self.table.held(self.residuals)


def gaussian_noise(centre: Centre, chart: Chart, seen: Array, workshop: Workshop | None) -> Noise:
    """Gaussian noise. With a ``workshop`` its width may depend on the start."""
    d, table, angles = len(seen), centre.table.thinned(math.ceil(len(seen) / _SITES_PER_PASS)), chart.angles
    ends = np.arange(d, table.stack.n_inputs).reshape(-1, d)
    table, gaps = table.derive(lambda ys, m: [chart.gaps(y, m) for y in ys], ends, centre.rows)

    def squares(copies: Any) -> Any:
        total = (copies * copies).sum(axis=0)
        total[angles] = (2 - 2 * np.cos(copies * chart.frequency)[:, angles]).sum(axis=0)
        return total / len(copies) + (1e-7 * np.ptp(seen, axis=1)) ** 2  # a coordinate may have no noise

    table, rows = table.derive(squares, gaps.reshape(-1, d))
    if workshop is not None:
        table = table.storing(np.union1d(rows_of(centre.features)[-d - len(angles) :], centre.rows))
    typical = table.view(rows).total(_sums, progress=False)
    typical = typical[1:] / typical[0]
    table, rows = table.derive(lambda values: values / typical, rows)
    regression = Regression("width", table, [Field(rows, False)], LogMean, workshop or Workshop([], None, None, None))  # type: ignore[arg-type]
    if workshop is not None:
        regression.refine(table, centre.features)
    table, logs, _ = regression.best
    limits = np.quantile(table.held(logs).rows, [0, 1], axis=0) + np.array([[-1], [0.5]])

    def widths(values: Any) -> Any:
        variances = typical * np.exp(np.clip(values, *limits))
        variances[angles] = (
            -2 * np.log(1 - np.minimum(variances[angles], _WIDEST_CHORD) / 2) / chart.frequency[angles] ** 2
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
    return _correlated(noise)


def _sums(block: Block) -> Array:
    return np.append(block.row_weights.sum(), block.row_weights @ block.rows)


def _state_sums(shape: tuple[int, ...], block: Block) -> Array:
    """Sums over rows of the residuals' products, of the part that the states explain, and of the widths' products."""
    (states, groups), columns = shape, block.rows.T
    d = (len(columns) - states * groups) // (2 * states + 1)
    weights, rest = (
        columns[: states * groups].reshape(states, groups, -1),
        columns[states * groups :].reshape(-1, d, len(block.rows)),
    )
    offsets, widths, residuals = rest[:states], rest[states:-1], rest[-1:]
    if groups > 1:
        weights, offsets, widths = np.ones((1, 1, 1)), offsets[:0], (weights * widths).sum(axis=0)[None]

    def products(values: Array, shares: Array) -> Array:
        scaled = np.hstack([np.zeros((d, 0)), *(values * np.sqrt(shares * block.row_weights))])
        return scaled @ scaled.T

    parts = products(residuals, np.ones(1)), products(offsets, weights), products(widths, weights)
    return np.array([*parts, np.full((d, d), block.row_weights.sum())])


def _correlated(noise: Noise) -> Noise:
    """With the correlation under which the model has the residuals' own. Small entries are shrunk if that pays."""
    d, fixed = len(noise.centres), np.concatenate([rows.ravel() for rows in noise.states])
    if d == 1:
        return noise
    view = noise.table.view(np.array([np.append(fixed, copy) for copy in noise.residuals]))
    total, between, within, weight = view.total(partial(_state_sums, noise.states[0].shape), progress=False)
    std = np.sqrt(np.diag(total) + 1e-300)
    raw, held, stderr = total / np.outer(std, std), noise.held, noise.table.count**-0.5
    best: Any = None
    for threshold in _THRESHOLDS:
        with np.errstate(divide="ignore"):
            shrunk = raw * np.maximum(1 - (threshold * stderr / raw) ** 2, 0)
        losses = -_log_normal(held.rows.T * np.sqrt(weight[0, 0]) / std[:, None], _valid(shrunk))
        gain, error = batch_means(best[1] - losses, held.weights) if best else (1, 0)
        best = (shrunk, losses) if gain > error else best
    if not np.any(best[0] * (1 - np.eye(d))) and len(noise.states[0]) == 1:
        return replace(noise, correlation=None)
    return replace(noise, correlation=_valid((best[0] * weight - between) / within))


def _valid(correlation: Array) -> Array | None:
    """A positive definite matrix near this one, with ones on its diagonal; None for the identity."""
    matrix = correlation * (1 - np.eye(len(correlation)))
    if not matrix.any():
        return None
    values, vectors = np.linalg.eigh(matrix + np.eye(len(matrix)))
    matrix = vectors * np.maximum(values, max(_LEAST_EIGENVALUE, -values[0] / 4)) @ vectors.T
    return matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))


def _log_normal(values: Array, correlation: Array | None) -> Array:
    """The log density of columns ``(d, n)``, less its constant."""
    if correlation is None:
        return -np.sum(values**2, axis=0) / 2
    factor = np.linalg.cholesky(correlation)
    return -np.sum(solve_triangular(factor, values, lower=True) ** 2, axis=0) / 2 - np.log(np.diag(factor)).sum()


def non_gaussianity(noise: Noise) -> tuple[float, float]:
    """About what a better shape would gain in log likelihood for each site: site by site, and in the leading modes.

    This is Edgeworth's estimate, with a skewness that may depend on the centre, less what chance would give.
    """
    held = noise.table.held(np.array([noise.residuals[0], noise.centres]).ravel())
    residuals, centres = np.hsplit(held.rows, 2)
    modes = residuals[:, :0] if noise.correlation is None else residuals @ np.linalg.eigh(noise.correlation)[1][:, -4:]

    def gain(values: Array, given: Array) -> float:
        e, u = (np.clip((v - v.mean(axis=0)) / (v.std(axis=0) + 1e-300), -5, 5) for v in (values, given))
        skew = (e * e - 3) * e / 12**0.5
        mean, stderr = batch_means(np.hstack([skew, skew * u, ((e * e - 6) * e * e + 3) / 48**0.5]), held.weights)
        return float(np.sum(mean**2 - 2 * stderr**2)) / residuals.shape[1]

    return gain(residuals, centres), gain(modes, 0 * modes)


@dataclass(frozen=True)
class _MixtureHead:
    """The likelihood of residuals under ``states`` Gaussians, which the sites share or have each for themselves.

    The outputs are logits, offsets, and numbers that set the widths. Those are at least ``floor``.
    """

    states: int
    shared: bool
    floor: float

    def split(self, out: Any, d: int) -> tuple[Any, Any, Any, Any]:
        """The logits, the offsets, the widths, and the derivatives of the widths' logs in their outputs."""
        cuts = len(out) - self.states * d * np.array([2, 1])
        logits, offsets, raw = (part.reshape(self.states, -1, *out.shape[1:]) for part in np.split(out, cuts))
        bounded = np.tanh(raw / 3)
        excess = np.exp(6 * bounded - 1.4)
        variances = self.floor**2 + excess
        return logits, offsets, np.sqrt(variances), excess / variances * (1 - bounded * bounded)

    def __call__(self, out: Array, residuals: Array) -> tuple[Array, Array]:
        logits, offsets, widths, in_raw = self.split(out, len(residuals))
        z = (residuals - offsets) / widths
        logs = -z * z / 2 - np.log(widths)
        prior, log_total = _softmax(logits)
        posterior, log_mass = _softmax(logits + (logs.sum(axis=1, keepdims=True) if self.shared else logs))
        z = np.clip(z, -10, 10)  # so that one outlier cannot throw a step
        slopes = prior - posterior, -posterior * z / widths, posterior * (1 - z * z) * in_raw
        return (log_total - log_mass).sum(axis=0) / len(residuals), np.vstack(
            [s.reshape(-1, out.shape[1]) for s in slopes]
        )

    def standardised(self, d: int, out: Any) -> Any:
        """The weights, offsets and widths, moved to mean 0 and variance 1: the regressions know those better."""
        logits, offsets, widths, _ = self.split(out, d)
        weights = np.exp(np.clip(logits, -40, 40))
        weights = weights / weights.sum(axis=0)
        offsets = offsets - (weights * offsets).sum(axis=0)
        scale = 1 / np.sqrt((weights * (offsets * offsets + widths * widths)).sum(axis=0))
        return np.concatenate([weights.ravel(), (offsets * scale).ravel(), (widths * scale).ravel()])


def _softmax(logits: Array) -> tuple[Array, Array]:
    largest = logits.max(axis=0)
    shares = np.exp(np.maximum(logits - largest, -40))
    total = shares.sum(axis=0)
    return shares / total, largest + np.log(total)


def mixture_noise(noise: Noise, workshop: Workshop) -> Noise | None:
    """The Gaussian ``noise`` with a better shape, if one gains enough in held-out likelihood."""
    by_site, in_modes = non_gaussianity(noise)
    d, best = len(noise.centres), (_NOTABLE, None)
    # A correlation can be kept only if the Gaussians of a site are no narrower than its share of the common noise.
    common = 0 if noise.correlation is None else 1 - np.linalg.eigvalsh(noise.correlation)[0]
    if d > 1 and by_site * (1 - common) ** 2 > _NOTABLE / 2:
        best = max(
            best, _mixture(noise, _MixtureHead(_SITE_STATES, False, common**0.5), workshop), key=lambda pair: pair[0]
        )
    if max(in_modes, by_site * min(4 / d, 1)) > _NOTABLE / 2:
        best = max(best, _mixture(noise, _MixtureHead(_SHARED_STATES, True, 0.0), workshop), key=lambda pair: pair[0])
    return best[1]


def _mixture(noise: Noise, head: _MixtureHead, workshop: Workshop) -> tuple[float, Any]:
    """Its gain in log likelihood for each site, and the noise."""
    d, held, name = len(noise.centres), noise.held, "shared states" if head.shared else "site states"
    if head.shared:
        lattice, offsets = None, 0.8 * _prototypes(held.rows, head.states)
    else:
        lattice, offsets = Lattice(np.arange(d)[None], (), False), np.linspace(-0.7, 0.7, head.states).repeat(d)
    start = np.concatenate([np.zeros(head.states * (1 if head.shared else d)), offsets.ravel(), np.zeros(offsets.size)])
    inputs = [own for own in noise.features if head.shared or (own.rows >= 0).all()]
    copies = [[Field(rows, True)] for rows in noise.residuals]
    table, out, report = workshop.train(name, noise.table, inputs, copies, head, lattice, start)
    table, rows = table.derive(partial(head.standardised, d), out)
    cuts = len(rows) - head.states * d * np.array([2, 1])
    weights, offsets, widths = (part.reshape(head.states, -1) for part in np.split(rows, cuts))
    mixed = _correlated(replace(noise, table=table, states=(weights, offsets, widths), stages=(*noise.stages, name)))
    gain = np.average(
        _log_likelihood(mixed, head.shared) - _log_likelihood(noise, head.shared), weights=noise.table.held_out.weights
    )
    workshop.reports[name] = report
    return float(gain) / d, mixed


def _prototypes(residuals: Array, count: int) -> Array:
    """Centres of clusters, from which the states start."""
    centres = residuals[np.linspace(0, len(residuals) - 1, count).astype(int)]
    for _ in range(5):
        members = np.argmax(residuals @ centres.T - (centres**2).sum(axis=1) / 2, axis=1) == np.arange(count)[:, None]
        centres = members @ residuals / (members.sum(axis=1, keepdims=True) + 1)
    return centres


def _log_likelihood(noise: Noise, joint: bool) -> Array:
    """Of the first held-out residual from each start: ``joint``, or summed over the sites' marginals."""
    rows = [*noise.states, noise.residuals[:1]]
    values = np.split(
        noise.table.held(np.concatenate([part.ravel() for part in rows])).rows.T, np.cumsum([p.size for p in rows])[:-1]
    )
    weights, offsets, widths, residuals = (v.reshape(*part.shape, -1) for v, part in zip(values, rows, strict=True))
    z = (residuals - offsets) / widths
    if joint:
        logs = np.array([_log_normal(own, noise.correlation) for own in z])[:, None] - np.log(widths).sum(
            axis=1, keepdims=True
        )
    else:
        logs = -z * z / 2 - np.log(widths)
    return np.maximum(logsumexp(logs + np.log(weights), axis=0), -50 * len(z[0]) ** joint).sum(axis=0)


def as_model(noise: Noise, frame: Frame) -> Shifted:
    weights, offsets, widths = noise.states
    table, rows = noise.table.derive(np.multiply, noise.widths, widths)
    seen = table.held(rows).rows.reshape(-1, len(noise.centres))
    spans = np.ptp([basis.domain for basis in frame.y_bases], axis=1)
    widest = np.minimum(1.5 * seen.max(axis=0), spans)
    table, capped = table.derive(lambda values: np.minimum(values, widest), rows.reshape(widths.shape))
    table, centres = table.derive(lambda m, s, a: m + s * a, noise.centres, noise.widths, offsets)
    law = table.stack.giving(np.concatenate([weights.ravel(), centres, capped]), len(spans))
    range_ = np.column_stack([np.minimum(np.quantile(seen, 0.05, axis=0), widest), widest])
    return Shifted(frame.sites, frame.x_bases, frame.y_bases, law, len(weights), noise.correlation, range_, frame.seen)
