"""The piecewise-linear stand-in for a basis, through which one variable is drawn and scored."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.bases.derived import Mapped
from treenet.bases.quadrature import gauss
from treenet.inputs import Array
from treenet.network import check_size

RIPPLE_MASS = 12.0  # at most this many times a conditional's negative mass is removed as ripples
RIPPLE_PEAK = 0.25  # and nothing higher than this share of its peak
SECOND_DRAW = 2.0**26  # the high bits of a uniform number choose a hat; those below this, a place in it


class Grid(NamedTuple):
    """Knots at ``levels`` of the measure's distribution function, and a value of each basis function at each.

    A piecewise-linear density is a mixture of hats, one on each knot. Hat ``i`` has mass ``masses[i]``, of which the
    share ``left[i]`` lies to its left. With ``step`` 0 the knots are the atoms of a discrete variable.
    """

    levels: Array
    masses: Array
    left: Array
    step: int
    values: Array  # (knots, size)


def grid_of(basis: FullBasis) -> Grid:
    while isinstance(basis, Mapped):  # a map changes nothing as a function of the level
        basis = basis.basis
    return _grid(basis)


@lru_cache(maxsize=256)
def _grid(basis: FullBasis) -> Grid:
    measure = basis.measure
    if measure.discrete:
        atoms, masses = basis.quadrature()
        check_size((len(atoms), basis.size), f"the sampling table of {basis!r}")
        return Grid(measure.cdf(atoms), masses, np.zeros(len(atoms)), 0, basis(atoms))
    levels = np.unique(basis.sampling_levels())
    levels[0], levels[-1] = 0, 1
    check_size((len(levels), basis.size), f"the sampling table of {basis!r}")
    widths = np.diff(levels)
    before, after = np.append(0, widths), np.append(widths, 0)
    masses = (before + after) / 2
    values = basis(measure.quantile(levels))
    # Interpolation blurs. Undo that within the span: the stand-ins become dual to the basis, E[stand-in_k b_l] =
    # delta_kl, so that unclipped draws have exactly the moments in the tensor.
    overlap = np.zeros((basis.size, basis.size))
    for t, weight in zip(*gauss(4), strict=True):
        between = (1 - t) * values[:-1] + t * values[1:]
        overlap += (between.T * (weight * widths)) @ basis(measure.quantile(levels[:-1] + t * widths))
    if np.abs(overlap - np.eye(basis.size)).max() < 0.1:  # not so for Hermite functions that live past the last knot
        values = np.linalg.solve(overlap, values.T).T
    values = values - masses @ values
    values[:, 0] = 1
    return Grid(levels, masses, before / (before + after), 1, values)
