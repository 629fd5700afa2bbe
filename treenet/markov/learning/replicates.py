"""Many paths from each of a few starts, which show the true means that single paths hide."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from treenet import defaults
from treenet.inputs import Array


def uniform_starts(box: Array, n: int, seed: np.random.SeedSequence) -> Array:
    return np.random.default_rng(seed).uniform(box[:, 0], box[:, 1], (n, len(box)))


class Replicates(NamedTuple):
    """``starts (n, d)``, and ``ends (n, 2 k, d)``, where ends ``2 i`` and ``2 i + 1`` had opposite noise.

    Paths that are discounted or absorbed have ``weights (n, 2 k)``.
    """

    starts: Array
    ends: Array
    weights: Array | None = None

    @property
    def mirroring_pays(self) -> bool:
        deviations = self.ends - self.ends.mean(axis=1, keepdims=True)
        variances = np.mean(deviations**2, axis=(0, 1))
        covariances = np.mean(deviations[:, ::2] * deviations[:, 1::2], axis=(0, 1))
        noisy = variances > 1e-20 * self.ends.var(axis=(0, 1))
        return bool(noisy.any() and np.mean(covariances[noisy] / variances[noisy]) < defaults.paths.OPPOSED)
