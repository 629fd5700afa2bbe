"""The compiled twin of `smoothing.bicubic`. This module imports numba."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy import uint64  # unsigned indices spare the test for negative ones

from treenet.inputs import Array
from treenet.runtime import kernel_decorator

_kernel = kernel_decorator(fastmath={"contract", "arcp"})
_helper = kernel_decorator(forceinline=True, fastmath={"contract", "arcp"})


@_helper
def _cubic(place: float, count: int) -> Any:
    held = min(place, count - 2.0) if place > 1 else 1.0
    cell = min(int(held), count - 3)
    t, free = held - cell, 1.0 * (held == place)
    a, b, c = t + 1, t - 1, t - 2
    weights = -t * b * c / 6, a * b * c / 2, -a * t * c / 2, a * t * b / 6
    slopes = -(3 * t * c + 2) / 6, (3 * t * t - 4 * t - 1) / 2, (2 - t * (3 * t - 2)) / 2, (3 * t * t - 1) / 6
    return cell - 1, weights, slopes, free


@_helper
def _weighted(table: Array, i: int, j: int, k: int, in_rows: Any, in_columns: Any) -> float:
    total = 0.0
    for a in range(4):
        row = 0.0
        for b in range(4):
            row += in_columns[b] * table[uint64(i + a), uint64(j + b), uint64(k)]
        total += in_rows[a] * row
    return total


@_kernel
def bicubic(table: Array, rows: Array, columns: Array, slopes: bool) -> Array:
    out = np.empty((3 if slopes else 1, table.shape[2], len(rows)))
    for n in range(len(rows)):
        i, in_rows, row_slopes, free_row = _cubic(rows[n], table.shape[0])
        j, in_columns, column_slopes, free_column = _cubic(columns[n], table.shape[1])
        for k in range(table.shape[2]):
            out[0, k, n] = _weighted(table, i, j, k, in_rows, in_columns)
            if slopes:
                out[1, k, n] = free_column * _weighted(table, i, j, k, in_rows, column_slopes)
                out[2, k, n] = free_row * _weighted(table, i, j, k, row_slopes, in_columns)
    return out
