"""Users' functions of many points: a check that they treat each row on its own, and a wrapper that does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.inputs import Array

__all__ = ["pointwise", "require_rowwise"]


@dataclass(frozen=True)
class _Pointwise:
    function: Callable[..., Any]

    def __call__(self, x: Array, *arguments: Any) -> Array:
        return np.array([self.function(point, *arguments) for point in np.array(x)])


def pointwise(function: Callable[..., Any]) -> Callable[..., Array]:
    """From code for one point ``(d,)`` to a callable of ``(n, d)`` points. It loops in Python, and so is slow."""
    if not callable(function):
        raise TypeError(f"pointwise takes a callable of one point, not {function!r}")
    return _Pointwise(function)


def require_rowwise(call: Callable[[Array], Any], points: Array, name: str) -> None:
    """Refuse a callable whose value for one of a few distinct ``points`` ``(n, d)`` depends on the other rows."""
    first = np.array(call(points.copy()))
    if first.shape[:1] != points.shape[:1] or first.dtype.kind not in "biufc":
        return  # the caller knows what shape is due, and says so
    order = np.arange(len(points))[:0:-1]
    second = np.array(call(points[order]))
    scale = np.abs(first[np.isfinite(first)].astype(complex)).max(initial=0)
    if second.shape != first[order].shape or not np.allclose(second, first[order], 1e-4, 1e-4 * scale, equal_nan=True):
        raise ValueError(
            f"{name} gives another value for a point when the other rows change. It gets many points at once, as "
            f"(n, {points.shape[1]}): write x[:, j] for coordinate j and axis=1 in sums and norms, or wrap code for "
            "one point in tn.pointwise"
        )
