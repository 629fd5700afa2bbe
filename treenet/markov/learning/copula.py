"""Noise that is a correlated Gaussian field seen through a rising function at each site: a Gaussian copula.

A steep function splits the ends between wells, and a level one holds them at a wall. The Gaussians' places and widths
are set so that each centre of the regression keeps its mean and its variance. With one width for all, a start that
favours a well would also push its ends outwards within that well.
"""

from __future__ import annotations

from functools import cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from treenet.data import Block
from treenet.defaults import copula as tuning
from treenet.inputs import Array
from treenet.markov.learning.noise import Frame, Noise, valid_correlation
from treenet.markov.operators.shifted import Shifted
from treenet.markov.operators.smoothing import WARP_NODES
from treenet.training import maps

_INNER = WARP_NODES[np.abs(WARP_NODES) <= WARP_NODES[-1] - tuning.TAIL]
_WIDTHS = np.geomspace(*tuning.WIDTHS)
_UNIT = np.argmin(np.abs(_WIDTHS - 1))
_LEVELS = ndtr(WARP_NODES / 2)


@cache
def _smoothing() -> Array:
    """``(nodes, widths, inner nodes)``: from a function's values to its Gaussian averages."""
    edges = (WARP_NODES[1:] + WARP_NODES[:-1]) / 2
    return np.diff(ndtr((edges[:, None, None] - _INNER) / _WIDTHS[:, None]), prepend=0, append=1, axis=0)


class _Site(NamedTuple):
    """Even quantiles of the centres, the ends' quantiles at `_LEVELS`, and their variance as a parabola."""

    means: Array
    ends: Array
    parabola: tuple[Array, Array]  # as a broken line over the range of the centres

    @classmethod
    def of(cls, centres: Array, ends: Array, weights: Array) -> _Site:
        def quantiles(values: Array, levels: Array) -> Array:
            order = np.argsort(values)
            below = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
            return np.interp(levels, below, values[order])

        means, squares = quantiles(centres, (np.arange(tuning.CENTRES) + 0.5) / tuning.CENTRES), (ends - centres) ** 2
        grid = np.linspace(centres.min(), centres.max(), tuning.CENTRES)
        rows, wanted = (((z - means.mean()) / (means.std() or 1)) for z in (centres, grid))
        rows, wanted = (np.array([np.ones_like(z), z, z * z]) for z in (rows, wanted))
        parabola = np.linalg.lstsq(rows * weights @ rows.T, rows @ (weights * squares), rcond=1e-9)[0]
        least = tuning.LEAST_VARIANCE * np.average(squares, weights=weights) + 1e-150
        return cls(means, quantiles(ends, _LEVELS), (grid, np.maximum(parabola @ wanted, least)))

    def variances(self, centres: Array) -> Array:
        return np.interp(centres, *self.parabola)

    def warp(self, places: Array, widths: Array) -> Array:
        """The function at `WARP_NODES` under which these Gaussians together give the ends' law."""
        return np.interp(ndtr((WARP_NODES[:, None] - places) / widths).mean(axis=1), _LEVELS, self.ends)

    def gaussians(self, centres: Array, means: Array, variances: Array) -> tuple[Array, Array]:
        """The places and widths for these centres, from tables ``(widths, inner nodes)`` of the ends' moments.

        The warp has already set the variances' average.
        """
        usual = np.interp(self.means, means[_UNIT], variances[_UNIT]).mean()
        held = np.clip(centres, *self.parabola[0][[0, -1]])
        reached = np.array([np.interp(held, *own) for own in zip(means, variances, strict=True)])
        wanted = self.variances(held) * usual / self.variances(self.means).mean()
        shares = np.clip((wanted - reached[:-1]) / np.maximum(np.diff(reached, axis=0), 1e-9 * usual + 1e-300), 0, 1)
        rungs = np.clip(shares.sum(axis=0) - np.arange(len(shares))[:, None], 0, 1)
        places = np.array([np.interp(centres, own, _INNER) for own in means])
        return places[0] + (rungs * np.diff(places, axis=0)).sum(axis=0), _WIDTHS[0] + np.diff(_WIDTHS) @ rungs


def _fitted(seen: Array, pilot: Block) -> tuple[Array, Array, Array, Array]:
    """From rows of centres and ends: each site's function; knots of its centre, with the places and widths there; the
    share of the noise in each Hermite order; and the greatest correlation of each two sites, which is under 1 since
    their noise is wide at different starts.
    """
    pilot = pilot.usable()
    centres, ends = np.split(np.ascontiguousarray(pilot.rows.T), 2)
    sites = [_Site.of(*own, pilot.row_weights) for own in zip(centres, ends, strict=True)]
    places, widths = np.zeros((len(sites), tuning.CENTRES)), np.ones((len(sites), tuning.CENTRES))
    for _ in range(tuning.ROUNDS):
        warps = np.clip([site.warp(places[j], widths[j]) for j, site in enumerate(sites)], seen[:, :1], seen[:, 1:])
        middle = warps.mean(axis=1, keepdims=True)
        rising = warps - middle + 1e-9 * np.ptp(seen, axis=1, keepdims=True) * WARP_NODES
        means, squares = (np.tensordot(rising**power, _smoothing(), 1) for power in (1, 2))
        means, variances = np.maximum.accumulate(means + middle[:, None], axis=2), squares - means**2
        for j, site in enumerate(sites):
            places[j], widths[j] = site.gaussians(site.means, means[j], variances[j])
    knots = means[:, _UNIT]
    lines = [[knots[j], *site.gaussians(knots[j], means[j], variances[j])] for j, site in enumerate(sites)]
    spreads = np.array([site.variances(own) for site, own in zip(sites, centres, strict=True)])
    spreads = np.sqrt(spreads * pilot.row_weights)
    spreads /= np.linalg.norm(spreads, axis=1, keepdims=True)
    return warps, np.swapaxes(lines, 0, 1), _hermite_shares(warps, places, widths), spreads @ spreads.T


def _hermite_shares(warps: Array, places: Array, widths: Array) -> Array:
    nodes, orders = np.linspace(-6, 6, 241), np.arange(1.0, tuning.ORDERS + 1)
    hermite = np.polynomial.hermite_e.hermevander(nodes, tuning.ORDERS)[:, 1:] / np.sqrt(np.cumprod(orders))
    hermite *= np.exp(-(nodes[:, None] ** 2) / 2)
    shares = np.zeros(tuning.ORDERS)
    for warp, place, width in zip(warps, places, widths, strict=True):
        values = np.interp(place[:, None] + width[:, None] * nodes, WARP_NODES, warp - warp.mean())
        squares = np.sum((values @ hermite) ** 2, axis=0)
        shares += squares / (squares.sum() + 1e-300)
    return shares / shares.sum()


def copula(noise: Noise, frame: Frame) -> Shifted:
    """From ``noise`` of even width, whose correlation the ends keep."""
    d, table = len(noise.centres), noise.table
    view = table.with_smooth().view(np.append(noise.centres, np.arange(d, 2 * d)))
    rows = max(tuning.PILOT_VALUES // (2 * d), 2048)
    warps, (knots, places, widths), shares, most = view.inspect(partial(_fitted, frame.seen), rows)
    correlation = noise.correlation
    if correlation is not None:
        field = np.linspace(-1, 1, 401)
        ends = np.maximum.accumulate(np.polynomial.polynomial.polyval(field, np.append(0, shares)))
        correlation = valid_correlation(np.interp(correlation / most, ends, field) * (correlation != 0))
    table, one = table.derive(lambda: [1])
    table, moved = table.then(maps.Lookup(knots, places), noise.centres)
    table, scaled = table.then(maps.Lookup(knots, widths), noise.centres)
    law = table.stack.giving(np.concatenate([one, moved, scaled]), d)
    extremes = np.column_stack([widths.min(axis=1), widths.max(axis=1)])
    return Shifted(*frame[:3], law, 1, correlation, extremes, frame.seen, warps=warps)
