"""Users' functions of one variable: call them on many points, and say what is wrong if that cannot be done."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from treenet.callables import require_rowwise
from treenet.inputs import Array, as_floats

Univariate = Callable[[Array], Any]


def called(function: Callable[[Array], Any], points: Array, name: str) -> Any:
    """``function(points)``. If it fails on many points but takes the first alone, the error says so."""
    try:
        return function(points)
    except (TypeError, ValueError) as error:
        if not _takes_one_point(function, points):
            raise
        raise (TypeError if isinstance(error, TypeError) else ValueError)(
            f"{name} takes one point, but fails on an array of shape {points.shape} ({error}). Write it with NumPy, "
            "as np.exp for math.exp and np.where for if, or wrap it in tn.pointwise"
        ) from error


def _takes_one_point(function: Callable[[Array], Any], points: Array) -> bool:
    try:
        function(points[0])
    except Exception:
        return False
    return True


def values_of(h: Univariate, x: Array, name: str = "h") -> Array:
    """``h(x)``, checked to be finite and of the shape of ``x``."""
    values = np.asarray(called(h, x.copy(), name))
    if values.shape != x.shape:
        raise ValueError(
            f"{name} returned shape {values.shape} for points of shape {x.shape}; it must give one value for each "
            "point (for a constant c, use np.full_like(x, c)), or be wrapped in tn.pointwise"
        )
    if values.dtype.kind != "c":
        values = as_floats(values, f"the value of {name}")
    finite = np.isfinite(values)
    if not finite.all():
        at = np.argmin(finite)
        raise ValueError(f"{name} returned {values[at]} at {x[at]}; it must be finite on the whole domain")
    return values


def require_elementwise(h: Univariate, x: Array, name: str = "h") -> Array:
    """`values_of` a few points, refusing an ``h`` whose value at one of them depends on the others."""
    values = values_of(h, x, name)
    try:
        require_rowwise(lambda rows: h(rows[:, 0]), x[:, None], name)
    except ValueError as error:
        raise ValueError(
            f"{name} gives another value for a point when the other points change. It gets many values of one "
            "variable at once, so x.mean(), x.max() or x[0] mix unrelated points: use fixed numbers in their place, "
            "or wrap code for one value in tn.pointwise"
        ) from error
    return values
