"""The time steps that lead from a start time to each recorded time."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from treenet.inputs import as_floats, as_positive


class Run(NamedTuple):
    """``steps`` steps of size ``dt`` from time ``start``."""

    start: float
    dt: float
    steps: int


@dataclass(frozen=True)
class Timeline:
    """For each of the times ``ends``, the runs of steps that lead to it from the one before, or from ``t0``."""

    t0: float
    ends: tuple[float, ...]
    stages: tuple[tuple[Run, ...], ...]

    @property
    def steps(self) -> int:
        return sum(run.steps for stage in self.stages for run in stage)

    @property
    def dt(self) -> float:
        """The longest step."""
        return max((run.dt for stage in self.stages for run in stage), default=0.0)


def steps_to(t: Any, t0: Any, dt: Any, name: str = "t") -> Timeline:
    """The timeline with the one end ``t``, which the user knows as ``name``."""
    return _timeline([_as_time(t, name)], t0, dt, name)


def steps_through(times: Any, t0: Any, dt: Any) -> Timeline:
    """The timeline that stops at each of ``times``."""
    ends = as_floats(times, "times")
    if ends.ndim != 1 or not ends.size or not np.isfinite(ends).all() or np.any(np.diff(ends) < 0):
        raise ValueError(f"times must be a non-empty list of finite times in increasing order, not {times!r}")
    return _timeline(ends.tolist(), t0, dt, "times")


def _as_time(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}; to record several times, pass times=[...]")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return float(value)


def _timeline(ends: list[float], t0: Any, dt: Any, name: str) -> Timeline:
    t0, dt = _as_time(t0, "t0"), as_positive(dt, "dt")
    if ends[0] < t0:
        raise ValueError(f"{name} asks for time {ends[0]:g}, before the start t0 = {t0:g}; times are absolute")
    return Timeline(t0, tuple(ends), tuple(_runs(start, end, dt) for start, end in pairwise([t0, *ends])))


def _runs(start: float, end: float, dt: float) -> tuple[Run, ...]:
    """Whole steps from ``start`` towards ``end``, and a shorter one for any remainder that is more than rounding."""
    span = end - start
    if span / dt > 2**53:
        raise ValueError(f"dt = {dt:g} needs {span / dt:.3g} steps to reach t = {end:g}; choose a larger dt")
    whole = round(span / dt)
    gap = abs(span - whole * dt)
    if whole and gap <= 8 * math.ulp(max(abs(start), abs(end))):
        return (Run(start, dt, whole),)
    if whole and gap <= min(2e-7 * span, 1e-3 * dt):  # t or dt went through float32: stretch the steps to fit
        return (Run(start, span / whole, whole),)
    whole = math.floor(span / dt)
    runs = Run(start, dt, whole), Run(start + whole * dt, span - whole * dt, 1)
    return tuple(run for run in runs if run.steps and run.dt > 0)
