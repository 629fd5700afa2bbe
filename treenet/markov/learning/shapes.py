"""Give Gaussian noise a better shape: log-normal for positive variables, or a mixture of a few Gaussians."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.special import logsumexp

from treenet import defaults
from treenet.data import batch_means
from treenet.defaults import noise as tuning
from treenet.inputs import Array
from treenet.markov.learning.lattice import Lattice
from treenet.markov.learning.noise import Frame, Noise, correlated, normal_logpdf
from treenet.markov.learning.table import Field
from treenet.markov.learning.workshop import SITEWISE, Design, Workshop

_SHARED = Design(*defaults.perceptrons.SHARED)


def log_normal_noise(noise: Noise, frame: Frame) -> Noise | None:
    """The Gaussian ``noise``, made log-normal with the same mean and variance wherever that fits better."""
    positive = np.array([not basis.periodic and basis.domain[0] > 0 for basis in frame.y_bases])
    if not positive.any():
        return None

    def logged(chosen: Array) -> Noise:
        def law(centres: Any, widths: Any) -> Any:
            out, means = np.stack([centres, widths]), np.maximum(centres[chosen], frame.seen[chosen, 0])
            variances = np.log(1 + (widths[chosen] / means) ** 2)
            out[:, chosen] = np.log(means) - variances / 2, np.sqrt(variances)
            return out

        def residuals(centres: Any, widths: Any, old: Any, new: Any) -> Any:
            ends = centres + widths * old
            ends[:, chosen] = np.log(ends[:, chosen])
            return (ends - new[0]) / new[1]

        table, new = noise.table.derive(law, noise.centres, noise.widths)
        table, rows = table.derive(residuals, noise.centres, noise.widths, noise.residuals, new.reshape(2, -1))
        (centres, widths), rows = np.split(new, 2), rows.reshape(noise.residuals.shape)
        return replace(noise, table=table, centres=centres, widths=widths, residuals=rows, logged=chosen)

    def site_logs(own: Noise) -> Array:
        centres, widths, z = np.hsplit(own.table.held(np.r_[own.centres, own.widths, own.residuals[0]]).rows, 3)
        return -z * z / 2 - np.log(widths) - (0 if own.logged is None else own.logged * (centres + widths * z))

    gains = np.average(site_logs(logged(positive)) - site_logs(noise), axis=0, weights=noise.table.held_out.weights)
    return correlated(logged(gains > tuning.NOTABLE)) if (gains > tuning.NOTABLE).any() else None


def splits(noise: Noise) -> bool:
    """Whether the residuals have the light tails of a law with several peaks."""
    squares = np.minimum(noise.held.rows**2, 25)
    return bool(np.mean(squares**2) / np.mean(squares) ** 2 < tuning.SPLIT)


def non_gaussianity(noise: Noise) -> tuple[float, float]:
    """About what a better shape would gain in log likelihood for each site: site by site, and in the leading modes.

    This is Edgeworth's estimate, with a variance and a skewness that may depend on the centre, less what chance
    would give.
    """
    held = noise.table.held(np.array([noise.residuals[0], noise.centres]).ravel())
    residuals, centres = np.hsplit(held.rows, 2)
    modes = np.zeros((len(noise.centres), 0)) if noise.correlation is None else np.linalg.eigh(noise.correlation)[1]

    def gain(values: Array, given: Array) -> float:
        e, u = (np.clip((v - v.mean(axis=0)) / (v.std(axis=0) + 1e-300), -5, 5) for v in (values, given))
        skew, spread = (e * e - 3) * e / 12**0.5, (e * e - 1) / 2
        shapes = [skew, skew * u, spread * (u * u - 1) / 2**0.5, ((e * e - 6) * e * e + 3) / 48**0.5]
        mean, stderr = batch_means(np.hstack(shapes), held.weights)
        return float(np.sum(mean**2 - 2 * stderr**2)) / residuals.shape[1]

    scaled = centres / (centres.std(axis=0) + 1e-300)
    return gain(residuals, centres), gain(residuals @ modes[:, -tuning.MODES :], scaled @ modes[:, -tuning.MODES :])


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
    d, best = len(noise.centres), (tuning.NOTABLE, None)
    # A correlation can be kept only if the Gaussians of a site are no narrower than its share of the common noise.
    common = 0 if noise.correlation is None else 1 - np.linalg.eigvalsh(noise.correlation)[0]
    if d > 1 and by_site * (1 - common) ** 2 > tuning.NOTABLE / 2:
        best = max(
            best,
            _mixture(noise, _MixtureHead(tuning.SITE_STATES, False, common**0.5), workshop),
            key=lambda pair: pair[0],
        )
    if max(in_modes, by_site * min(4 / d, 1)) > tuning.NOTABLE / 2:
        best = max(
            best, _mixture(noise, _MixtureHead(tuning.SHARED_STATES, True, 0.0), workshop), key=lambda pair: pair[0]
        )
    return best[1]


def _mixture(noise: Noise, head: _MixtureHead, workshop: Workshop) -> tuple[float, Any]:
    """Its gain in log likelihood for each site, and the noise."""
    d, held, name = len(noise.centres), noise.held, "shared states" if head.shared else "site states"
    if head.shared:
        lattice, offsets = None, 0.8 * _prototypes(held.rows, head.states)
        design = _SHARED._replace(rows=int(_SHARED.rows * min(defaults.perceptrons.SHARED_SITES / d, 1)))
    else:
        lattice, offsets = Lattice(np.arange(d)[None], (), False), np.linspace(-0.7, 0.7, head.states).repeat(d)
        design = SITEWISE
    start = np.concatenate([np.zeros(head.states * (1 if head.shared else d)), offsets.ravel(), np.zeros(offsets.size)])
    inputs = [own for own in noise.features if head.shared or (own.rows >= 0).all()]
    copies = [[Field(rows, True)] for rows in noise.residuals]
    table, out, report = workshop.train(name, noise.table, inputs, copies, head, design, lattice, start)
    table, rows = table.derive(partial(head.standardised, d), out)
    cuts = len(rows) - head.states * d * np.array([2, 1])
    weights, offsets, widths = (part.reshape(head.states, -1) for part in np.split(rows, cuts))
    mixed = correlated(replace(noise, table=table, states=(weights, offsets, widths), stages=(*noise.stages, name)))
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
        logs = np.array([normal_logpdf(own, noise.correlation) for own in z])[:, None] - np.log(widths).sum(
            axis=1, keepdims=True
        )
    else:
        logs = -z * z / 2 - np.log(widths)
    return np.maximum(logsumexp(logs + np.log(weights), axis=0), -50 * len(z[0]) ** joint).sum(axis=0)
