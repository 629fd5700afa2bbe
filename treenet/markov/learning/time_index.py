"""Read the times of frames from an index: their order, their usual step, and the gaps between them."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from treenet.defaults import trajectories as tuning
from treenet.errors import warn
from treenet.inputs import Array

_DAY = 86_400


@dataclass(frozen=True)
class Clock:
    """The ``steps`` between frames taken in ``order``; in seconds if ``timed``. ``days`` are the frames' dates."""

    steps: Array
    order: Array | None = None
    timed: bool = False
    days: Array | None = None


def read_clock(index: Any, name: str, *, grouped: bool) -> Clock | None:
    """The clock of a pandas index, or None if it holds no times. ``grouped`` rows may be scattered over a table."""
    if index is None or len(index) < 2:
        return None
    index = _as_times(index)
    timed = index.inferred_type in ("datetime64", "timedelta64") or type(index).__name__ == "CFTimeIndex"
    if not timed and index.dtype.kind not in "iuf":
        return None
    if index.hasnans:
        raise ValueError(f"{name} has a missing time in its index; drop that row")
    times = np.asarray((index - index[0]) / np.timedelta64(1, "s")) if timed else _as_numbers(index)
    if index.dtype.kind in "iu" and index.name is None:
        return _clock_of_row_numbers(np.diff(times), name, grouped)
    order = None if index.is_monotonic_increasing or not index.is_unique else np.argsort(times)
    if order is not None:
        index, times = index[order], times[order]
    steps = np.diff(times)
    if np.mean(steps == 0) > 1 / 3 or np.mean(steps < 0) > 1 / 2:
        raise ValueError(
            f"the times in the index of {name} repeat, so it seems to mix several trajectories; pass its groupby(...), "
            "or pass its values alone to take the rows as they stand"
        )
    if getattr(index, "freq", None) is not None:  # a calendar that the index itself vouches for
        steps = np.full(len(steps), np.median(steps))
    dated = index.inferred_type == "datetime64"
    return Clock(steps, order, timed, np.asarray(index.tz_localize(None), "datetime64[D]") if dated else None)


def _as_times(index: Any) -> Any:
    if index.inferred_type == "period":
        return index.to_timestamp()
    if index.inferred_type in ("date", "datetime", "string") and type(index).__name__ != "CFTimeIndex":
        with suppress(ValueError, TypeError):
            return sys.modules["pandas"].to_datetime(index, format="ISO8601", utc=True)
    return index


def _as_numbers(index: Any) -> Array:
    values = index.to_numpy(float if index.dtype.kind == "f" else np.int64)
    return (values - values[0]).astype(float)


def _clock_of_row_numbers(steps: Array, name: str, grouped: bool) -> Clock | None:
    """Row numbers show where rows were dropped, but they are never a reason to sort, and often mean nothing."""
    steps = -steps if np.all(steps < 0) else steps
    if np.mean(steps > 0) > 2 / 3 or np.mean(steps == 1) >= 1 / 2:
        return None if grouped and _usual_step(steps) != 1 else Clock(steps)
    if not grouped and np.mean(steps == 0) < 1 / 3:
        warn(
            f"the index of {name} is out of order, and its rows were taken as they stand; if they were shuffled, "
            "call sort_index(), and if not, reset_index(drop=True)"
        )
    return None


def _near(steps: Array, step: float) -> Array:
    return np.abs(steps - step) <= tuning.JITTER * step


def _usual_step(steps: Array) -> float:
    """The step that most others are near, or 0 if time never advances."""
    forward = steps[steps > 0]
    if not len(forward):
        return 0.0
    candidates = np.unique(np.quantile(forward, np.linspace(0, 1, 21), method="lower"))
    best = max(candidates, key=lambda step: np.count_nonzero(_near(forward, step)))
    return float(np.median(forward[_near(forward, best)]))


def _without_weekends(clocks: Sequence[Clock]) -> Sequence[Clock]:
    """If all frames fall on different weekdays, Monday follows Friday."""
    days: list[Any] = [clock.days for clock in clocks]
    if any(dates is None or not np.is_busday(dates).all() or np.any(dates[1:] == dates[:-1]) for dates in days):
        return clocks
    if _usual_step(np.concatenate([clock.steps for clock in clocks])) > (1 + tuning.JITTER) * _DAY:
        return clocks
    return [replace(c, steps=_DAY * np.busday_count(d[:-1], d[1:])) for c, d in zip(clocks, days, strict=True)]


def find_gaps(clocks: Sequence[Clock]) -> tuple[list[Array], float]:
    """For each clock, whether each step is other than the usual one of all clocks; and that step."""
    clocks = _without_weekends(clocks)
    steps = np.concatenate([clock.steps for clock in clocks])
    step = _usual_step(steps)
    gaps = [~_near(clock.steps, step) for clock in clocks]
    forward, used = steps[steps > 0] / (step or 1), np.mean(_near(steps, step))
    uneven = np.count_nonzero(np.abs(forward - np.maximum(forward.round(), 1)) > tuning.JITTER) / len(steps)
    if (
        uneven > tuning.UNEVEN
        or used < 2 * tuning.UNEVEN
        or any(gap.all() and len(gap) >= tuning.FEW_STEPS for gap in gaps)
    ):
        warn(
            f"the frames are unevenly spaced in their index, so only the {used:.0%} of steps that are about "
            f"{step:g}{' s' if clocks[0].timed else ''} long were used; resample to one step, or pass the values "
            "alone to take the rows as they stand"
        )
    return gaps, step
