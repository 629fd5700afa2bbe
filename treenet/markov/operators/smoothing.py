"""Functions of one variable averaged over a Gaussian, as tables in its centre and its width."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import fft

from treenet.inputs import Array
from treenet.runtime import load_kernels

WARP_NODES = np.linspace(-8, 8, 257)  # files rely on these

_CELLS = (512, 2**13)  # the fewest and the most across a variable's range
_CELLS_PER_WIDTH = 8  # of the narrowest common Gaussian
_RUNG = 0.15  # the rows are evenly spaced in arcsinh(width / cell); cubics then give the width's square to 2e-4
_WITHIN = (np.arange(4) - 1.5) / 4  # where a cell is sampled, so that a jump is placed to a fraction of it
_REACH = 4  # widths beyond the range, past which a Gaussian's centre no longer matters
_COMPILE_FROM = 2000  # look-ups at once, in all the tables that are used together


class Axis(NamedTuple):
    """A variable that is held between ``low`` and ``high``, or wraps there, and the widths of its Gaussians.

    If it is ``logged``, all these are of its logarithm. With a ``warp``, they are of the argument at which the broken
    line with those values at `WARP_NODES` gives the variable.
    """

    low: float
    high: float
    periodic: bool
    narrow: float
    widest: float
    logged: bool
    warp: tuple[float, ...]

    def variable(self, places: Array) -> Array:
        return np.interp(places, WARP_NODES, self.warp) if self.warp else np.exp(places) if self.logged else places


class Smoothed:
    """``E[h(centre + width * N(0, 1))]`` for the functions ``h``, which map ``(n,)`` to ``(k, n)``."""

    def __init__(self, h: Callable[[Array], Array], axis: Axis, *, together: int = 1) -> None:
        """``together`` is how many such tables are used at a time, or 0 if this one is not worth compiling."""
        self._together = together
        span = axis.high - axis.low
        cells = fft.next_fast_len(int(np.clip(_CELLS_PER_WIDTH * span / axis.narrow, *_CELLS)), real=True)
        self._low, self._cell, self._period = axis.low, span / cells, cells * axis.periodic
        places = (axis.low + self._cell * ((np.arange(cells) + 0.5)[:, None] + _WITHIN)).ravel()
        within = h(axis.variable(places))
        self.range = float(within.min()), float(within.max())
        averages = within.reshape(len(within), cells, -1).mean(axis=2)
        reach = math.ceil(_REACH * axis.widest / self._cell)
        self._margin = 3 if axis.periodic or axis.warp else 3 + reach  # a warp's centres keep well inside its range
        rungs = np.arange(-1, math.asinh(axis.widest / self._cell) / _RUNG + 3)
        variances = np.sinh(_RUNG * rungs) ** 2 - _WITHIN.var()  # in cells; averaging over a cell has added some
        if axis.periodic:
            table = np.pad(_blurred(averages, variances), ((0, 0), (self._margin,) * 2, (0, 0)), "wrap")
        else:
            side = self._margin + reach + self._margin - 3
            room = fft.next_fast_len(cells + 2 * side, real=True) - cells - side
            padded = np.pad(averages, ((0, 0), (side, room)), "edge")
            table = _blurred(padded, variances)[:, side - self._margin : side + cells + self._margin]
        self._table = np.ascontiguousarray(table)

    def __call__(self, centres: Array, widths: Array, slopes: bool) -> Array:
        """The values ``(1, k, *shape)`` at broadcast arrays; with ``slopes``, the derivatives in both follow them."""
        places = (centres - self._low) / self._cell - 0.5
        places = (places % self._period if self._period else places) + self._margin
        rungs = np.broadcast_to(np.arcsinh(widths / self._cell) / _RUNG + 1, places.shape)
        heavy = places.size * self._together >= _COMPILE_FROM
        kernels = load_kernels("treenet.markov.operators.kernels") if heavy else None
        out = (kernels.bicubic if kernels else bicubic)(self._table, rungs.flatten(), places.ravel(), slopes)
        out = out.reshape(*out.shape[:2], *places.shape)
        if slopes:
            out[1] /= self._cell
            out[2] /= _RUNG * np.hypot(widths, self._cell)
        return out


def _blurred(values: Array, variances: Array) -> Array:
    """``(variances, cells, k)``. A Gaussian under two cells wide becomes a lattice walk, which does not ring."""
    angles = 2 * np.pi * fft.rfftfreq(values.shape[1])
    exponents = np.where(variances[:, None] > 4, angles**2 / 2, 1 - np.cos(angles)) * variances[:, None]
    return fft.irfft(np.exp(-exponents)[:, :, None] * fft.rfft(values.T, axis=0), values.shape[1], axis=1)


def _cubic(places: Array, count: int) -> tuple[Array, Array, Array]:
    """The first of the four nearest nodes, their Lagrange weights, and the derivatives of those."""
    held = np.clip(places, 1, count - 2)
    cell = np.minimum(held.astype(np.intp), count - 3)
    t = held - cell
    a, b, c = t + 1, t - 1, t - 2
    weights = np.array([-t * b * c / 6, a * b * c / 2, -a * t * c / 2, a * t * b / 6])
    slopes = np.array(
        [-(3 * t * c + 2) / 6, (3 * t * t - 4 * t - 1) / 2, (2 - t * (3 * t - 2)) / 2, (3 * t * t - 1) / 6]
    )
    return cell - 1, weights, slopes * (held == places)


def bicubic(table: Array, rows: Array, columns: Array, slopes: bool) -> Array:
    """Interpolate ``table (rows, columns, k)``: ``(1, k, n)``, and with ``slopes`` along columns and rows too."""
    (i, in_rows, row_slopes), (j, in_columns, column_slopes) = _cubic(rows, len(table)), _cubic(columns, table.shape[1])
    near = table[i + np.arange(4)[:, None, None], j + np.arange(4)[:, None]]
    pairs = [(in_rows, in_columns), (in_rows, column_slopes), (row_slopes, in_columns)][: 3 if slopes else 1]
    return np.array([np.einsum("abn,abnk->kn", a[:, None] * b, near) for a, b in pairs])
