"""Users' functions with one value for each point: rates, sources, regions and terminal conditions."""

from __future__ import annotations

import math
import numbers
from typing import Any

import numpy as np

from treenet.errors import SimulationError
from treenet.inputs import Array
from treenet.markov.sde.coefficients import ONE_POINT_HINT, as_returned, first_fault, unambiguous
from treenet.markov.sde.probing import accepts, points_near, probe, require_x_then_t, takes_time
from treenet.markov.sde.threadsafe import ThreadSafe
from treenet.markov.sde.timeline import Timeline


class Field:
    """A number, or a callable of ``(x)`` or, if ``timed``, perhaps of ``(x, t)``. The user knows it as ``name``."""

    def __init__(self, given: Any, name: str, *, timed: bool) -> None:
        self.given, self.name, self.timed = given, name, timed and callable(given) and takes_time(given)
        if callable(given):
            if not self.timed and not accepts(given, 1):
                raise TypeError(f"{name} must take the points alone, as {name}(x) for x of shape (n, d)")
        elif not timed or not isinstance(given, numbers.Real):
            kinds = "a number or a callable" if timed else "a callable"
            raise TypeError(f"{name} must be {kinds} that maps points (n, d) to (n,), not {given!r}")
        elif not math.isfinite(given):
            raise ValueError(f"{name} must be finite, not {given!r}")
        self._function: ThreadSafe | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_function": None}

    def __call__(self, x: Array, t: float) -> Array:
        """The values ``(n,)`` at states of paths, which must be finite."""
        values = self.unchecked(x, t)
        fault = first_fault(self.name, values, x, t if self.timed else None)
        if fault is not None:
            raise SimulationError(f"{fault}; it must be finite wherever a step can take a path")
        return values

    def unchecked(self, x: Array, t: float) -> Array:
        """The values ``(n,)``, as floats."""
        if not callable(self.given):
            return np.full(len(x), float(self.given))
        if not len(x):
            return np.empty(0)
        self._function = self._function or ThreadSafe(self.given)
        points = unambiguous(x)
        values = as_returned(self._function(points, t) if self.timed else self._function(points), self.name)
        if values.shape in ((len(points),), (len(points), 1)) or (self.timed and not values.ndim):
            return np.broadcast_to(values.reshape(-1), len(points))[: len(x)].copy()
        raise ValueError(
            f"{self.name} returned shape {values.shape} for points of shape {points.shape}; it must return one value "
            f"for each, ({len(points)},), so reduce with axis=1. {ONE_POINT_HINT}"
        )

    def probe(self, starts: Array, walls: Array | None, timeline: Timeline) -> list[Array]:
        """Refuse a callable that is written wrongly. Returns values by which to tell it from others."""
        if self.timed and len(starts):
            require_x_then_t(self.given, self.name, points_near(starts, walls, apart=False), timeline.t0)
        return probe(self.unchecked, self.name, starts, walls, timeline)
