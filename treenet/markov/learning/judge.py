"""Judge a fitted conditional on held-out pairs, without knowing which terminal conditions it will be asked for.

The loss is the squared error in forecasting test functions of y: each site's basis functions, and waves
``exp(i w . y)`` across several sites. Its expectation is least for the true conditional.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from treenet.data import Block
from treenet.functions import Density
from treenet.inputs import Array
from treenet.network import Tree, environments, sweep
from treenet.runtime import thread_map

_WHITENED = 4
_FREQUENCIES = np.linspace(-2, 2, 17)  # in units of one over the standard deviation
_WAVES = 4  # for each pair. With many sites fewer are affordable, and being noisier they then count for less
_CHUNK = 2048
_FLAGGED = 4.0  # the loss, per test function of variance 1, where the normaliser is not positive
_BATCHES = 40


class Judge:
    """Held-out pairs, and the test functions drawn for them. Candidates have the y bases given, or shorter ones."""

    def __init__(self, held_out: Block, sites: Tree, bases: Sequence[Any], seed: np.random.SeedSequence) -> None:
        d = self._d = len(sites.variables)
        held_out = held_out.where(np.all([b.contains(v) for b, v in zip(bases, held_out.rows.T, strict=True)], axis=0))
        self._columns = np.array(held_out.rows.T)
        self.count = len(held_out.rows)
        self._weights = np.ones(self.count) if held_out.weights is None else held_out.weights
        rng = np.random.default_rng(seed)
        place = np.argsort([column for node in sites.nodes for column in node.columns])
        shape = (min(max(48 // d, 1), _WAVES), 1, self.count)
        width = np.exp(rng.uniform(np.log(min(d, 2)), np.log(d + 1), shape)).astype(int)
        offset = place[:, None] - rng.integers(d - width + 1)
        # Half the waves have one frequency for all their sites, and so see what those sites share.
        common = rng.random(shape) < 0.5
        frequency = np.where(common, rng.normal(size=shape) / width**0.25, rng.normal(size=offset.shape)) / width**0.5
        steps = np.floor(np.clip(frequency, -2, 2) / 0.25 + 8 + rng.random(offset.shape)).astype(np.int8)
        self._waves = np.where((offset >= 0) & (offset < width), steps, 8)
        sites_data = list(zip(bases[d:], self._columns[d:], strict=True))
        self._bases = bases[d:]
        self._scales = [_frequencies(basis, values) for basis, values in sites_data]
        self._whitenings = [_whitening(basis.rows(values)[1:], basis.periodic) for basis, values in sites_data]

    def losses(self, density: Density) -> Array:
        """The loss on each held-out pair."""
        d, y, scales = self._d, self._columns[self._d :], self._scales
        rules = {basis: basis.quadrature() for basis in dict.fromkeys(density.bases[d:])}
        tables = []
        for basis, frequencies in zip(density.bases[d:], scales, strict=True):
            nodes, weights = rules[basis]
            tables.append(basis.rows(nodes) * weights @ np.exp(1j * np.outer(nodes, frequencies)))

        def chunk(start: int) -> Array:
            points = slice(start, start + _CHUNK)
            legs = [basis.rows(x[points]) for basis, x in zip(density.bases, self._columns[:d], strict=False)]
            free = [*legs, *(basis.means for basis in density.bases[d:])]
            moments = environments(density.tensor, free.__getitem__, range(d, 2 * d))
            mass, log_mass = moments[d][0][0], moments[d][1]
            total = np.zeros(len(mass))
            with np.errstate(all="ignore"):
                for (vectors, _), basis, values, whitening in zip(
                    moments.values(), self._bases, y, self._whitenings, strict=True
                ):
                    error = basis.rows(values[points])[1:]
                    error[: len(vectors) - 1] -= vectors[1:] / vectors[0]  # a shorter basis forecasts 0 for the rest
                    error = whitening @ error
                    total += np.fmin(np.sum(error**2, axis=0), 25) / d
                for wave in self._waves[:, :, points]:
                    waved = [*legs, *(table[:, steps] for table, steps in zip(tables, wave, strict=True))]
                    value, log_scale = sweep(density.tensor, waved.__getitem__)
                    phase = sum(f[steps] * v[points] for f, steps, v in zip(scales, wave, y, strict=True))
                    error = value / mass * np.exp(log_scale - log_mass) - np.exp(1j * phase)
                    total += np.fmin(np.abs(error) ** 2, _FLAGGED) / _WAVES
            return np.where(mass > 0, total, 2 * _FLAGGED)

        return np.concatenate(list(thread_map(chunk, range(0, self.count, _CHUNK))))

    def mean_loss(self, density: Density) -> float:
        return self.mean(self.losses(density))

    def mean(self, losses: Array) -> float:
        return float(np.average(losses, weights=self._weights))

    def gain(self, old: Array, new: Array) -> float:
        """By how many standard errors ``new`` is the smaller loss. Runs of pairs count as one, for time series."""
        sums = np.array([part.sum() for part in np.array_split((old - new) * self._weights, _BATCHES)])
        return float(sums.mean() / (sums.std(ddof=1) / np.sqrt(_BATCHES) + 1e-12))


def _frequencies(basis: Any, values: Array) -> Array:
    if basis.periodic:
        return np.round(_FREQUENCIES) * 2 * np.pi / np.ptp(basis.domain)
    return _FREQUENCIES / max(values.std(), 0.02 * min(np.ptp(basis.domain), 1e3 * values.std()), 1e-300)


def _whitening(functions: Array, periodic: bool) -> Array:
    """Orthonormalises the first few functions under the data, and weighs each less than the one before."""
    covariance = np.atleast_2d(np.cov(functions[:_WHITENED]))
    factor = np.linalg.cholesky(covariance + (1e-6 * np.trace(covariance) + 1e-12) * np.eye(len(covariance)))
    matrix, order = np.eye(len(functions)), np.arange(1, len(functions) + 1)
    matrix[:_WHITENED, :_WHITENED] = np.linalg.inv(factor)
    return matrix / ((order + 1) // 2 if periodic else order)[:, None] ** 1.5
