"""Reflecting walls: a ``(d, 2)`` array with the lowest and the highest value of each coordinate, or None."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.special import ndtr

from treenet.bases import as_domains
from treenet.inputs import Array, frozen

SQUARE_LIMIT = 1.5  # of variance over squared mean: the square fits up to 2, and the exponential tail from 1
ALL_BUT_ZERO = 1e-9  # as a share of the mean; on the wall itself, logarithms and quotients would fail


def as_walls(reflect: Any, dim: int) -> Array | None:
    """The walls, from one pair or one for each coordinate. An end that is infinite or None has no wall."""
    try:
        walls = as_domains(reflect, range(dim), open=True)
    except (TypeError, ValueError) as error:
        raise type(error)(str(error).replace("domain", "reflect")) from None
    return frozen(walls) if np.isfinite(walls).any() else None


def require_within(x: Array, walls: Array | None, first_row: int) -> None:
    """Refuse start points beyond a wall."""
    if walls is not None and (beyond := _beyond(x, walls)).size:
        row, column = divmod(int(beyond[0]), x.shape[1])
        raise ValueError(
            f"x0 has {x[row, column]} at row {first_row + row}, column {column}, beyond the reflecting walls "
            f"{tuple(walls[column].tolist())}; start every path between them"
        )


def fold(x: Array, walls: Array | None) -> Array:
    """The points, mirrored in the walls until they lie between them. This is ``x`` itself if they all do."""
    if walls is None or not (beyond := _beyond(x, walls)).size:
        return x
    values, (low, high) = x.take(beyond), walls[beyond % x.shape[1]].T
    wall = np.where(values < low, low, high)
    width, excess = high - low, np.abs(values - wall)
    excess = np.fmod(excess, 2 * width)
    depth = np.minimum(excess, 2 * width - excess)
    folded = x.copy()
    folded.put(beyond, np.clip(np.where(values < low, wall + depth, wall - depth), low, high))
    return folded


def positive_draws(mean: Array, spread: Array, normals: Array) -> Array:
    """Positive values with this mean and standard deviation, made from standard ``normals``.

    This is Andersen's quadratic-exponential rule: the square of a shifted normal where one fits, and else an
    exponential tail, with the rest of the mass all but at zero.
    """
    ratio = (spread / mean) ** 2
    inverse = 2 / np.minimum(ratio, SQUARE_LIMIT)
    shift = np.sqrt(inverse - 1 + np.sqrt(inverse * (inverse - 1)))
    values = (shift + normals) ** 2 / (1 + shift**2)
    wide = np.flatnonzero(ratio > SQUARE_LIMIT)
    tail = 2 / (1 + ratio[wide])
    values[wide] = np.log(tail / ndtr(-normals[wide])) / tail
    return mean * np.maximum(values, ALL_BUT_ZERO)


def _beyond(x: Array, walls: Array) -> Array:
    """The flat indices of the entries that lie beyond a wall."""
    low, high = walls[0] if (walls == walls[0]).all() else np.ascontiguousarray(walls.T)  # scalars compare faster
    return np.flatnonzero((x < low) | (x > high))
