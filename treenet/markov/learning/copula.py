"""Noise that is a correlated Gaussian field seen through a rising function at each site: a Gaussian copula.

A steep function splits the ends between wells, and a level one holds them at a wall. The Gaussians' centres are set so
that the means stay those of the regression.
"""

from __future__ import annotations

from functools import partial

import numpy as np
from scipy.special import ndtr

from treenet import defaults
from treenet.data import Block
from treenet.inputs import Array
from treenet.markov.learning.noise import Frame, Noise, valid_correlation
from treenet.markov.operators.shifted import Shifted
from treenet.markov.operators.smoothing import WARP_NODES
from treenet.training import maps

_GAPS = WARP_NODES - WARP_NODES[:, None]
_SMOOTHING = np.diff(ndtr(_GAPS[:, :-1] + np.diff(WARP_NODES) / 2), prepend=0, append=1, axis=1)
_INNER = np.abs(WARP_NODES) <= WARP_NODES[-1] - defaults.copula.TAIL


def _site(centres: Array, ends: Array, weights: Array, seen: Array) -> tuple[Array, Array]:
    """The function at `WARP_NODES`, and the Gaussians' centres at even quantiles."""

    def quantiles(values: Array, levels: Array) -> Array:
        order = np.argsort(values)
        below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
        return np.interp(levels, below, values[order])

    means, places = (
        quantiles(centres, (np.arange(defaults.copula.CENTRES) + 0.5) / defaults.copula.CENTRES),
        np.zeros(defaults.copula.CENTRES),
    )
    grid = ndtr(WARP_NODES / 2)
    table, rise = quantiles(ends, grid), 1e-9 * np.ptp(seen) * WARP_NODES
    for _ in range(defaults.copula.ROUNDS):
        warp = np.interp(ndtr(WARP_NODES[:, None] - places).mean(axis=1), grid, table) + rise
        places = np.interp(means, (_SMOOTHING @ warp)[_INNER], WARP_NODES[_INNER])
    return np.clip(warp, *seen), places


def _fitted(seen: Array, pilot: Block) -> tuple[Array, Array, Array]:
    """From rows of centres and ends: each site's function, the share of the noise in each Hermite order, and the
    greatest correlation of each two sites, which is under 1 since their noise is wide at different starts.
    """
    pilot = pilot.usable()
    sites = zip(*np.split(pilot.rows.T, 2), seen, strict=True)
    warps, places = zip(*(_site(z, y, pilot.row_weights, own) for z, y, own in sites), strict=True)
    nodes = np.linspace(-6, 6, 241)
    weights = np.exp(-(nodes**2) / 2)
    hermite = np.polynomial.hermite_e.hermevander(nodes, defaults.copula.ORDERS)[:, 1:] / np.sqrt(
        np.cumprod(np.arange(1.0, defaults.copula.ORDERS + 1))
    )
    shares = np.zeros(defaults.copula.ORDERS)
    for warp, own in zip(warps, places, strict=True):
        squares = np.sum((np.interp(own[:, None] + nodes, WARP_NODES, warp) * weights @ hermite) ** 2, axis=0)
        shares += squares / (squares.sum() + 1e-300)
    means, squares = (np.array(warps) ** power @ _SMOOTHING[_INNER].T for power in (1, 2))
    tables = zip(pilot.rows.T, means, np.sqrt(np.maximum(squares - means**2, 0)), strict=False)
    widths = np.array([np.interp(*table) for table in tables]) * np.sqrt(pilot.row_weights) + 1e-150
    widths /= np.linalg.norm(widths, axis=1, keepdims=True)
    return np.array(warps), shares / shares.sum(), widths @ widths.T


def copula(noise: Noise, frame: Frame) -> Shifted:
    """From ``noise`` of even width, whose correlation the ends keep."""
    d, table = len(noise.centres), noise.table
    view = table.view(np.append(noise.centres, np.arange(d, 2 * d)))
    warps, shares, most = view.inspect(partial(_fitted, frame.seen), max(defaults.copula.PILOT_VALUES // (2 * d), 2048))
    correlation = noise.correlation
    if correlation is not None:
        field = np.linspace(-1, 1, 401)
        ends = np.maximum.accumulate(np.polynomial.polynomial.polyval(field, np.append(0, shares)))
        correlation = valid_correlation(np.interp(correlation / most, ends, field) * (correlation != 0))
    means = np.maximum.accumulate((warps @ _SMOOTHING.T)[:, _INNER], axis=1)
    table, places = table.then(maps.Lookup(means, WARP_NODES[_INNER]), noise.centres)
    table, one = table.derive(lambda: [1])
    law = table.stack.giving(np.concatenate([one, places, one.repeat(d)]), d)
    return Shifted(*frame[:3], law, 1, correlation, np.ones((d, 2)), frame.seen, warps=warps)
