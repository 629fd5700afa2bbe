"""The objective by which a latent tree learns ``p(y | x)``, where x is the first half of its columns.

With ``Z(B)`` the contraction with likelihoods ``B`` on the legs of y, the model is ``p(y | x) = Z(B) / Z(1)``. It gains

    sum over j of log p(y_j | x)  +  tuning.JOINT_WEIGHT * log p(y | x).

The first term sees only what x says about y. On its own the second would spend nearly all states on how the y's
depend on each other.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cache

import numpy as np

from treenet import defaults
from treenet.bases import Fourier, Legendre
from treenet.defaults import latent as tuning
from treenet.inputs import Array
from treenet.training.descent import Parameters
from treenet.training.latent.bumps import Bumps
from treenet.training.latent.model import LatentTree

_NUDGE = 2e-4  # of the finite difference: a longer one overweights surprises, and a shorter one drowns in rounding
_LEAST_LOG = -20.0  # of an entry over its row's largest, so that products of a few stay normal numbers

Images = Callable[[np.random.Generator], tuple[Array, Array]]


class ConditionalObjective:
    """An `Objective` on rows that `LatentTree.read` has turned into cells. All y's have the same number of states.

    The logs of the tables are ``start``, plus a parameter of their own, plus one that is shared by all nodes with the
    same label. So nodes that are translates of each other pool their data, while those at a boundary can differ.

    ``images`` draws a permutation and signs under which the pairs keep their law. With ``mirrored``, the model is
    exactly symmetric under a flip of all signs, which reverses the order of all states.
    """

    def __init__(self, model: LatentTree, start: Array, images: Images, *, mirrored: bool = False) -> None:
        self.model, self._start, self._images = model, start.astype(np.float32), images
        self._sites = len(model.bases) // 2
        smoother = cache(_smoother)
        self._smoothers = [(own, smoother(own.bumps)) for own in model.leaves if own.columns.start < self._sites]
        self._ties, self._mirror = np.empty(model.size, np.intp), np.arange(model.size) if mirrored else None
        shared: dict[Hashable, Array] = {}
        self._shared_size = 0
        for node, entries in model.tables(np.arange(model.size)):
            key = node.label, entries.shape
            if key not in shared:
                shared[key] = self._shared_size + np.arange(entries.size).reshape(entries.shape)
                self._shared_size += entries.size
            self._ties[entries] = shared[key]
            if self._mirror is not None:
                self._mirror[entries] = entries[::-1, ::-1]

    def first_parameters(self) -> Parameters:
        """The own and the shared parameters, at which the logs are ``start``."""
        return [np.zeros(self.model.size, np.float32), np.zeros(self._shared_size, np.float32)]

    def tables(self, parameters: Parameters) -> Array:
        """The model's tables."""
        own, shared = parameters
        logs = own + shared.take(self._ties)
        for leaves, smoother in self._smoothers:
            leaves.tables(logs)[:] = leaves.tables(logs) @ smoother
        logs = self._symmetric(logs + self._start)
        return self.model.normalised(np.exp(np.clip(logs, _LEAST_LOG, -_LEAST_LOG)))

    def _symmetric(self, flat: Array) -> Array:
        return flat if self._mirror is None else (flat + flat.take(self._mirror)) / 2

    def prepare(self, rows: Array) -> Array:
        return rows.astype(np.int32, copy=False)

    def gradient(self, parameters: Parameters, prepared: Array, rows: Array, rng: np.random.Generator) -> Parameters:
        permutation, signs = self._images(rng)
        cells = prepared[rows].T.reshape(2, self._sites, -1)[:, permutation]
        cells[:, signs < 0] = defaults.latent_density.CELLS - 1 - cells[:, signs < 0]
        tables = self.tables(parameters)
        slopes = self._gain_in_tables(tables, cells.reshape(-1, len(rows))) * tables
        slopes = self._symmetric(tables * self.model.row_totals(slopes) - slopes) / len(rows)
        for leaves, smoother in self._smoothers:
            leaves.tables(slopes)[:] = leaves.tables(slopes) @ smoother.T
        return [slopes, np.bincount(self._ties, slopes).astype(np.float32)]

    def _gain_in_tables(self, tables: Array, cells: Array) -> Array:
        """The gradient of the gain, summed over the rows.

        That of its first term is the derivative at ``e = 0`` of the gradient of ``log Z(1 + e h)``, where
        ``h_j = B_j / p(y_j | x) - 1`` is held fixed. So one finite difference serves all the sites.
        """
        model, n = self.model, cells.shape[1]
        cores, ones, features = tables[: model.network.size], np.ones(n, tables.dtype), model.features(cells)
        legs = model.legs(tables, features)
        first = sum(model.states[: self._sites])
        ends = legs[first:].reshape(self._sites, -1, n)
        joint_cores, joint_legs = model.network(cores, legs, tuning.JOINT_WEIGHT * ones)

        likelihoods = ends.copy()
        ends[:] = 1
        free_cores, free_legs = model.network(cores, legs, ones)
        states = free_legs[first:].reshape(ends.shape)
        inverse = 1 / np.einsum("jsn,jsn->jn", states, likelihoods)[:, None]

        np.minimum(likelihoods * (_NUDGE * inverse) + (1 - _NUDGE), 1.5, out=ends)
        nudged_cores, nudged_legs = model.network(cores, legs, ones / _NUDGE)

        free_weight = 1 / _NUDGE + tuning.JOINT_WEIGHT
        joint_legs[:first] += nudged_legs[:first] - free_weight * free_legs[:first]
        joint_legs[first:] += (states * inverse).reshape(-1, n)
        return model.gradient(features, joint_cores + nudged_cores - free_weight * free_cores, joint_legs)


def _smoother(bumps: Bumps) -> Array:
    """The matrix from parameters to the logs of the weights of bumps, which vary smoothly unless they are discrete."""
    size = len(bumps.levels)
    if bumps.basis.measure.discrete:
        return np.eye(size, dtype=np.float32)
    modes = (
        Fourier(tuning.SMOOTH_MODES // 2, (0, 1)) if bumps.basis.periodic else Legendre(tuning.SMOOTH_MODES - 1, (0, 1))
    )
    rows = modes.rows(bumps.levels) * tuning.SMOOTH_RATE / np.maximum(np.arange(modes.size), 1)[:, None]
    return np.vstack([rows, np.zeros((size, size))])[:size].astype(np.float32)
