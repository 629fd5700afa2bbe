"""Compress a table of values to a few of its rows.

A subtree's skeleton is a few points ``x_i`` in its own variables, and functions ``l_i`` of them, such that
``f(x, y) ~ sum_i l_i(x) f(x_i, y)`` for typical values ``y`` of all the other variables. A node's table has a row for
each combination of its parts' points, and a column for each of a few ``y``. All functions are held in orthonormal
coordinates, so that every truncation is measured in mean square.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from treenet.inputs import Array

_ROUNDING = 1e-15  # a row that adds less than this share of the table is rounding error


class Skeleton(NamedTuple):
    """``(r, k)`` points in ``k`` columns, and the matrix from values at them to orthonormal coordinates."""

    points: Array
    columns: list[int]
    coordinates: Array


def in_coordinates(table: Array, parts: Sequence[Skeleton]) -> Array:
    result, before = table, 1
    for part in parts:
        result = part.coordinates @ result.reshape(before, len(part.points), -1)
        before *= len(part.points)
    return result.reshape(table.shape)


def column_scales(table: Array, parts: Sequence[Skeleton]) -> Array:
    """Divisors that bring the table to a size of about 1, and keep large columns from hiding the others."""
    sizes = np.abs(in_coordinates(table, parts)).max(axis=0)
    return np.maximum(sizes, np.median(sizes[sizes > 0])) if sizes.any() else np.ones(len(sizes))


def leading(lengths: Array, rtol: float) -> int:
    """How many of some orthogonal pieces with these lengths to keep, for the rest to be within ``rtol`` of all."""
    tails = np.sqrt(np.cumsum(lengths[::-1] ** 2))
    return int(np.count_nonzero(tails > rtol * tails[-1]))


def further_rows(table: Array, parts: Sequence[Skeleton], kept: Array, rtol: float) -> Array:
    """The rows to add to those ``kept``, the most useful first, for them to span the table within ``rtol``."""
    # A point counts for the norm of its function l_i. Unweighted, pivots run to corners that hold no probability.
    weights: Array = np.ones(1)
    for part in parts:
        weights = np.outer(weights, np.linalg.norm(part.coordinates, axis=0)).ravel()
    spanning = table[kept][table[kept].any(axis=1)]
    complement = np.linalg.qr(spanning.conj().T, mode="complete")[0][:, len(spanning) :]
    rest, whole = table @ complement, np.linalg.norm(in_coordinates(table, parts))
    rest[kept] = 0
    sketch = in_coordinates(rest, parts)
    if np.linalg.norm(sketch) <= rtol * whole:
        return np.zeros(0, dtype=int)
    q, r, order = scipy.linalg.qr((weights[:, None] * rest).conj().T, mode="economic", pivoting=True)
    lengths = np.linalg.norm(sketch @ q, axis=0)
    count = leading(lengths, rtol * whole / np.linalg.norm(sketch))
    return order[: min(count, np.count_nonzero(np.abs(r.diagonal()) > _ROUNDING * whole))]


def core_through(table: Array, parts: Sequence[Skeleton], rows: Array) -> tuple[Array, Array]:
    """An isometry and a matrix, such that ``table ~ isometry @ matrix @ table[rows]`` in the parts' coordinates."""
    functions, active = np.zeros((len(table), len(rows)), table.dtype), table[rows].any(axis=1)
    if active.any():
        q, t = np.linalg.qr(table[rows[active]].conj().T)
        functions[:, active] = scipy.linalg.solve_triangular(t, (in_coordinates(table, parts) @ q).conj().T).conj().T
    isometry, matrix = np.linalg.qr(functions)
    return isometry, matrix
