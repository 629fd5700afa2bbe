"""Means of values on rows that may be serially dependent, with standard errors."""

from __future__ import annotations

import numpy as np

from treenet import defaults
from treenet.inputs import Array


def batch_means(values: Array, weights: Array | None = None) -> tuple[Array, Array]:
    """The weighted mean of ``values`` along the first axis, and its standard error.

    Runs of consecutive rows count as one observation, so dependence along a time series does not mislead.
    """
    weights = np.ones(len(values)) if weights is None else weights
    shares = (weights / weights.sum()).reshape(-1, *[1] * (values.ndim - 1))
    mean, batches = (values * shares).sum(axis=0), min(defaults.rows.BATCHES, len(values))
    deviations = np.add.reduceat((values - mean) * shares, np.arange(batches) * len(values) // batches)
    return mean, np.sqrt((deviations**2).sum(axis=0) * batches / max(batches - 1, 1))
