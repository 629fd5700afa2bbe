"""Judge a model on held-out pairs, without knowing which terminal conditions it will be asked for.

The loss is the squared error in forecasting waves ``exp(i w . y)``: a few for each site alone, and some at random
across several sites. Its expectation is least for the true conditional.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from treenet.bases import FullBasis
from treenet.data import Block
from treenet.defaults import judge as tuning
from treenet.functions import Density
from treenet.inputs import Array
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.model import Model
from treenet.network import Tree
from treenet.runtime import thread_map

_LONE = np.array(tuning.LONE)
_LONE_WEIGHTS = np.array(tuning.LONE_WEIGHTS)
_ACROSS = np.linspace(-2, 2, 17)
_CHUNK = 1024


class Judge:
    """Those of the held-out pairs that lie in the domains of ``bases``, and the waves that were drawn for them."""

    def __init__(self, held_out: Block, sites: Tree, bases: Sequence[FullBasis], seed: np.random.SeedSequence) -> None:
        d, self._sites = len(sites.variables), sites
        held_out = held_out.where(np.all([b.contains(v) for b, v in zip(bases, held_out.rows.T, strict=True)], axis=0))
        stride = -(-len(held_out.rows) // max(tuning.MOST_VALUES // d, tuning.FEWEST_ROWS))
        held_out = held_out.where(slice(None, None, stride or 1))
        self._x, y, self.weights = held_out.rows[:, :d], np.array(held_out.rows[:, d:].T), held_out.weights
        self._frequencies = np.array([_frequencies(basis, values) for basis, values in zip(bases[d:], y, strict=True)])
        self._picks = len(_LONE) + _random_waves(sites, len(self._x), np.random.default_rng(seed))
        self._lone = np.exp(1j * self._frequencies[:, : len(_LONE), None] * y[:, None]).astype(np.complex64)
        self._across = np.exp(1j * (np.take_along_axis(self._frequencies[None], self._picks, axis=2) * y).sum(axis=1))

    def losses(self, model: Model | Density) -> Array:
        """The loss on each held-out pair. A density stands for its conditional of y given x."""
        model = Conditional(model, self._sites) if isinstance(model, Density) else model
        length = min(_CHUNK, model.chunk)

        def chunk(start: int) -> Array:
            part = slice(start, start + length)
            lone, across = model.waves(self._x[part], self._frequencies, len(_LONE), self._picks[..., part])
            losses = self._loss(lone - self._lone[..., part], across - self._across[:, part])
            if model.wave_draws:  # their own noise is no fault of the model
                losses -= tuning.WAVE_WEIGHT * np.mean(1 - np.abs(across) ** 2, axis=0) / (model.wave_draws - 1)
            return losses

        return np.concatenate(list(thread_map(chunk, range(0, len(self._x), length))))

    @staticmethod
    def _loss(lone: Array, across: Array) -> Array:
        with np.errstate(all="ignore"):
            lone, across = (np.fmin(errors.real**2 + errors.imag**2, tuning.FLAGGED) for errors in (lone, across))
        return _LONE_WEIGHTS @ lone.mean(axis=0) + tuning.WAVE_WEIGHT * across.mean(axis=0)

    def mean_loss(self, model: Model | Density) -> float:
        return float(np.average(self.losses(model), weights=self.weights))

    @property
    def blank(self) -> float:
        """About the mean loss of a model that ignores the start."""
        losses = self._loss(self._lone - self._lone.mean(axis=2, keepdims=True), self._across)
        return float(np.average(losses, weights=self.weights))


def _random_waves(sites: Tree, count: int, rng: np.random.Generator) -> Array:
    """``(tuning.WAVES, d, count)`` places in `_ACROSS`. Each wave covers a run of sites in the tree's order."""
    d, shape = len(sites.variables), (tuning.WAVES, 1, count)
    place = np.argsort([column for node in sites.nodes for column in node.columns])
    width = np.exp(rng.uniform(np.log(min(d, 2)), np.log(d + 1), shape)).astype(int)
    offset = place[:, None] - rng.integers(d - width + 1)
    # Half the waves have one frequency for all their sites, and so see what those sites share.
    common = rng.random(shape) < 0.5
    frequency = np.where(common, rng.normal(size=shape) / width**0.25, rng.normal(size=offset.shape)) / width**0.5
    steps = np.floor(np.interp(frequency, _ACROSS, np.arange(len(_ACROSS))) + rng.random(offset.shape)).astype(np.int8)
    return np.where((offset >= 0) & (offset < width), steps, len(_ACROSS) // 2)


def _frequencies(basis: FullBasis, values: Array) -> Array:
    """Those of a site alone, and then those of the waves across sites. An angle's are whole harmonics."""
    if basis.periodic:
        return np.append(1 + np.arange(len(_LONE)), np.round(_ACROSS)) * 2 * np.pi / np.ptp(basis.domain)
    return np.append(_LONE, _ACROSS) / max(values.std(), 1e-300)
