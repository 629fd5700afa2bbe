"""Estimate one column's distribution function, with tails that reach past the data."""

from __future__ import annotations

from typing import Any

import numpy as np

from treenet.bases.measures import Domain, as_open_domain
from treenet.defaults import marginals as tuning
from treenet.inputs import Array, aligned, as_floats, require_finite

_LEAST_MASS = 1e-13  # of a piece, as a share of the mass below it, so that levels stay distinct


def marginal_knots(values: Any, weights: Any = None, domain: Any = None, inflation: float = 1) -> tuple[Any, Any]:
    """Points and levels of a smoothed empirical distribution function. ``inflation`` values are worth one."""
    distinct, mass, repeats, count = _tally(values, weights)
    low, high = as_open_domain(domain)
    if distinct[0] < low or distinct[-1] > high:
        raise ValueError(f"values run from {distinct[0]} to {distinct[-1]}, outside domain {domain!r}; widen it")
    # A value that holds much of the mass becomes a narrow peak, between two knots of its own.
    neighbours = np.pad(repeats, 1)
    lone = (mass >= tuning.LONE_ATOM) & (repeats >= tuning.STANDS_OUT * np.maximum(neighbours[:-2], neighbours[2:]))
    atoms = np.flatnonzero((lone | (mass >= tuning.ATOM)) & (repeats >= tuning.FEWEST_REPEATS))
    shores = _shores(distinct, round(tuning.BESIDE * (2 * inflation - 1)))
    gaps = np.diff(distinct, prepend=-np.inf, append=np.inf)
    half = tuning.PEAK_WIDTH * np.minimum(gaps[atoms], gaps[atoms + 1])
    peaks = distinct[atoms]
    sides = np.clip(np.concatenate([peaks - half, peaks + half]), low, high)
    distinct, index = np.unique(np.append(distinct, sides), return_inverse=True)
    mass = np.bincount(index, np.append(mass, np.full(len(sides), tuning.PEAK_SIDE / count)))
    mass = mass / mass.sum()
    levels = np.cumsum(mass) - mass / 2
    levels = levels + 1e-3 / count * (0.5 - levels)  # tiny weights at the ends must still leave the tails some mass
    chosen = np.union1d(
        _knots(levels, count, inflation), distinct.searchsorted(np.append(sides, np.setdiff1d(shores, peaks)))
    )
    points, levels = distinct[chosen], levels[chosen]
    return _with_tails(points, levels, (low, high), count)


def _with_tails(points: Array, levels: Array, domain: Domain, count: float) -> tuple[Array, Array]:
    """The knots, continued from the outermost values to the ends of ``domain``, or far into an end that is open."""
    lower, middle, upper = np.interp([0.25, 0.5, 0.75], levels, points)
    quartiles, spread = max(upper - lower, np.diff(points).min()), points[-1] - points[0]
    arms = np.maximum([middle - points[0], points[-1] - middle], quartiles)
    # Further for a heavier tail.
    reach = spread * np.clip(2 * arms / quartiles, 2 + tuning.SHORT_SAMPLE / count, tuning.MOST_REACH)
    low, high = np.where(np.isinf(domain), [points[0] - reach[0], points[-1] + reach[1]], domain)
    widths, rises = np.diff(points), np.diff(levels)
    left, left_mass = _tail(widths[0], rises[0], levels[0], arms[0], points[0] - low)
    right, right_mass = _tail(widths[-1], rises[-1], 1 - levels[-1], arms[1], high - points[-1])
    points = np.concatenate([points[0] - left[::-1], points, points[-1] + right])
    points[0], points[-1] = low, high
    masses = np.concatenate([left_mass[::-1], rises, right_mass])
    total = np.cumsum(np.maximum(masses, _LEAST_MASS * np.maximum(np.cumsum(masses), _LEAST_MASS**3)))
    keep = np.append(np.diff(points) > 0, True)  # rounding can merge points far from zero
    levels = np.append(0, total / total[-1])[keep]
    levels[0] = 0
    return points[keep], levels


def _tally(values: Any, weights: Any) -> tuple[Array, Array, Array, float]:
    """The distinct values, the share and the count of each, and the effective number of samples."""
    column = as_floats(values, "values")
    mass = np.ones(column.shape) if weights is None else as_floats(aligned(weights, values, "weights"), "weights")
    if column.ndim != 1 or mass.shape != column.shape:
        raise ValueError(f"values and weights have shapes {column.shape} and {mass.shape}; both must be (n,)")
    require_finite(column[:, None], "values")
    if not (np.isfinite(mass) & (mass >= 0)).all():
        raise ValueError("weights must be finite and at least 0")
    column, mass = column[mass > 0], mass[mass > 0]
    distinct, index = np.unique(column, return_inverse=True)
    if len(distinct) < 2:
        raise ValueError(f"values must hold at least two different numbers, not {distinct}")
    mass = mass / mass.sum()
    return distinct, np.bincount(index, mass), np.bincount(index), 1 / float(mass @ mass)


def _shores(distinct: Array, beside: int) -> Array:
    """The values at both ends of each wide, empty stretch. Without knots there, a whole piece's mass would fill it."""
    padded, gaps = np.pad(distinct, beside, "edge"), np.diff(distinct)
    below, above = distinct[:-1] - padded[: len(gaps)], padded[-len(gaps) :] - distinct[1:]
    if len(gaps) > 2 * beside:  # a few outliers are no cluster, so their own spread does not count
        below[:beside], above[-beside:] = 0, 0
    wide = np.flatnonzero(gaps > tuning.BESIDE * (below + above))
    if len(wide) > tuning.MOST_GAPS:
        return _shores(distinct, 2 * beside)
    return np.append(distinct[wide], distinct[wide + 1])


def _knots(levels: Array, rows: float, inflation: float) -> Array:
    """Indices of the values to interpolate: closer together in the tails, but several samples apart."""
    count = max(rows / inflation, 1)
    pieces = int(np.clip(tuning.PIECES_PER_ROOT * count ** (1 / 3), *tuning.PIECES))
    inner = np.sin(np.linspace(0, np.pi / 2, pieces + 1)[1:-1]) ** 2
    inner = inner[np.minimum(inner, 1 - inner) >= tuning.PIECE_ROWS / count]
    if len(inner):
        halved = inner[0] / 3.0 ** np.arange(1, 12)
        inner = np.concatenate(
            [inner, halved[halved >= tuning.PIECE_ROWS / count], 1 - halved[halved >= tuning.PIECE_ROWS / count]]
        )
    # Without weights these all fall on the two extremes; with them, they follow a tail of light samples.
    light = 0.5 / rows / 4.0 ** np.arange(10)
    inner = np.concatenate([inner, light, 1 - light])
    nearest = np.rint(np.interp(inner, levels, np.arange(len(levels)))).astype(int)
    return np.union1d(nearest, [0, len(levels) - 1])


def _tail(width: float, rise: float, mass: float, arm: float, reach: float) -> tuple[Array, Array]:
    """Distances past the last value, and the mass of each piece, given the last piece and its ``arm``."""
    if reach <= 0:
        return np.zeros(0), np.zeros(0)
    # Continues the rate at which the last piece decays.
    scale = tuning.TAIL_POWER * width / max(np.log1p(rise / mass), 1e-3)
    scale = min(scale, tuning.TAIL_SCALE * arm * (1 + tuning.FEW_ROWS * mass))
    span = np.log1p(reach / scale)
    growth = np.exp(np.linspace(0, span, int(np.clip(np.ceil(span / tuning.TAIL_STEP), 1, tuning.TAIL_PIECES)) + 1))
    return scale * (growth[1:] - 1), -mass * np.diff(growth**-tuning.TAIL_POWER)
