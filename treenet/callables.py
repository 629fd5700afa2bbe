"""Users' functions of many points: a check that they treat each row on its own, and a wrapper that does."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.inputs import Array

__all__ = ["pointwise", "require_rowwise"]

ROUNDING = 1e-4  # values within this share of their size are the same, even if they were summed in float32
# What NumPy and Python say when code for one point is given many.
_ONE_POINT_ERRORS = re.compile(
    "out of bounds for axis 0|values to unpack|truth value of an array|converted to Python scalars"
    "|with a sequence|mismatch in its core dimension|not aligned"
)


@dataclass(frozen=True)
class _Pointwise:
    """A function of one point, applied to each row."""

    function: Callable[..., Any]

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """Lets ``inspect.signature`` show which arguments the function takes."""
        return self.function

    def __call__(self, x: Array, *arguments: Any) -> Array:
        return np.array([self.function(point, *arguments) for point in np.array(x)])


def pointwise(function: Callable[..., Any]) -> Callable[..., Array]:
    """From code for one point ``(d,)`` to a callable of ``(n, d)`` points. It loops in Python, and so is slow."""
    if not callable(function):
        raise TypeError(f"pointwise takes a callable of one point, not {function!r}")
    return _Pointwise(function)


def require_rowwise(call: Callable[[Array], Any], points: Array, name: str) -> None:
    """Refuse a callable that was written for one point, by calling it on a few distinct ``points`` ``(n, d)``.

    Such code fails on many points, or gives one of them a value that depends on the others. Any other error that the
    callable raises is passed on, and a value that has no row for each point is left to the caller.
    """
    order = np.roll(np.arange(1, len(points)), 2)  # a row fewer, and each in a new place counted from either end
    try:
        first = np.array(call(points.copy()))
        if len(points) < 2 or first.shape[:1] != points.shape[:1] or first.dtype.kind not in "biufc":
            return
        second = np.array(call(points[order]))
    except (IndexError, TypeError, ValueError) as error:
        if not (_ONE_POINT_ERRORS.search(str(error)) or _works_one_by_one(call, points)):
            raise
        problem = f"{name} seems to be written for a single point: it raised {type(error).__name__} ({error})"
        raise ValueError(_with_remedy(problem, points)) from error
    if second.shape != first[order].shape or _differ(call, points[order], first[order], second):
        raise ValueError(_with_remedy(f"{name} gives another value for a point when the other rows change", points))


def _with_remedy(problem: str, points: Array) -> str:
    return (
        f"{problem}. It gets many points at once, as (n, {points.shape[1]}): write x[:, j] for coordinate j and "
        "axis=1 in sums and norms, or wrap code for a single point in tn.pointwise"
    )


def _works_one_by_one(call: Callable[[Array], Any], points: Array) -> bool:
    try:
        for point in points:
            call(point.copy())
    except Exception:
        return False
    return True


def _close(a: Array, b: Array, tolerance: Any) -> bool:
    """NumPy 1's ``isclose`` cannot take an array of tolerances along with values that are not finite."""
    with np.errstate(invalid="ignore"):
        return bool(np.all((np.abs(a - b) <= tolerance) | (a == b) | (np.isnan(a) & np.isnan(b))))


def _differ(call: Callable[[Array], Any], points: Array, first: Array, second: Array) -> bool:
    """Whether two values at ``points`` differ by more than rounding can explain."""
    first, second = first.astype(complex), second.astype(complex)
    sizes = np.where(np.isfinite(first), np.abs(first), 0)
    if _close(first, second, ROUNDING * sizes.max(axis=0)):
        return False
    # Where large terms cancel, the value is all rounding, and the last digits of the points change it as much.
    shrink = 1 - 4 * np.finfo(np.float32).eps * np.random.default_rng(0).random(points.shape)
    with np.errstate(all="ignore"):
        try:
            wobble = np.nan_to_num(np.abs(np.array(call(shrink * points)) - second), posinf=0).max()
        except (IndexError, TypeError, ValueError):
            return True
    return not np.isclose(second, first, ROUNDING, 4 * wobble, equal_nan=True).all()
