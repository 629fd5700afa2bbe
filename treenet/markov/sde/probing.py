"""Try users' callables on a few points near the starts, and say how to mend those that are written wrongly."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from treenet.callables import require_rowwise
from treenet.inputs import Array, as_floats
from treenet.markov.sde.coefficients import Coefficients, diffusion_at
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.models import GradientDrift
from treenet.markov.sde.threadsafe import ThreadSafe
from treenet.markov.sde.timeline import Timeline
from treenet.markov.sde.walls import fold
from treenet.runtime import single_threaded

PROBES = 4  # the fewest points among which every row can change its place
JITTER = 0.05  # equal starts are moved apart by up to this share, far more than rounding

_TIME_NAMES = {"t", "time", "s", "tau"}
_POSITIONAL = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


def points_near(starts: Array, walls: Array | None, *, apart: bool = True) -> Array:
    """A few of the starts. With ``apart``, repeated ones are moved a little, with their signs kept."""
    count = PROBES + (starts.shape[1] == PROBES)  # on a square, code for a single point has the right shape
    points = as_floats(starts[np.linspace(0, len(starts) - 1, count).astype(int)], "x0")
    if not apart:
        return points
    repeated = np.tril((points[:, None] == points).all(axis=2), -1).any(axis=1)
    shift = JITTER * np.random.default_rng(0).uniform(0.1, 1, points.shape) * repeated[:, None]
    return fold(np.where(points == 0, shift, points * (1 - shift)), walls)


def probe(
    evaluate: Callable[[Array, float], Array], name: str, starts: Array, walls: Array | None, timeline: Timeline
) -> list[Array]:
    """Check that ``evaluate`` treats each row on its own, and return some values by which to tell it from others."""
    if not len(starts):
        return []
    t0, values = timeline.t0, []
    with single_threaded(), np.errstate(all="ignore"):
        points = points_near(starts, walls)
        try:
            values.append(evaluate(points.copy(), t0))
        except Exception:  # it may be undefined off the starts; if it fails on them too, that is reported below
            points = points_near(starts, walls, apart=False)
        require_rowwise(lambda x: evaluate(x, t0), points, name)
        with suppress(Exception):  # the paths may be far from here by then
            values.append(evaluate(points, (t0 + timeline.ends[-1]) / 2))
        return [np.nan_to_num(value.astype(np.float32)) + 0.0 for value in values]  # without rounding, or signs of zero


def probe_sde(sde: SDE, starts: Array, timeline: Timeline) -> list[Any]:
    """Refuse a drift or a diffusion that is written wrongly. Returns values by which to tell the SDE from others."""
    if not len(starts):
        return []
    points = points_near(starts, sde.reflect, apart=False)
    if not isinstance(sde.drift, GradientDrift):
        require_x_then_t(sde.drift, "drift", points, timeline.t0, sde.time_dependent)
    elif not accepts(sde.drift.gradient, 1):
        raise TypeError("grad_potential must take the points alone, as in lambda x: ...; for a time, use SDE")
    equation = Coefficients(sde, timeline.dt)
    drift = probe(equation.given_force, equation.force_name, starts, sde.reflect, timeline)
    if not callable(sde.diffusion):
        return [equation.force_sign, drift, sde.diffusion]
    require_x_then_t(sde.diffusion, "diffusion", points, timeline.t0, sde.time_dependent)

    def diffusion(x: Array, t: float) -> Array:
        return diffusion_at(sde, x, t)

    return [equation.force_sign, drift, probe(diffusion, "diffusion", starts, sde.reflect, timeline)]


def accepts(function: Any, count: int) -> bool:
    """Whether the function can be called with ``count`` arguments, as far as it tells."""
    if isinstance(function, np.ufunc):
        return function.nin == count
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):
        return True
    try:
        signature.bind(*range(count))
    except TypeError:
        return False
    return True


def takes_time(function: Any) -> bool:
    """Whether a function of ``(x, t)`` or of ``(x)`` alone is the former."""
    if not accepts(function, 1):
        return True
    return accepts(function, 2) and any(map(_is_time, _names(function)[:2]))


def require_x_then_t(function: Any, name: str, x: Array, t: float, time_dependent: bool = False) -> None:
    """Refuse a function whose arguments are not the points and then the time."""
    if not accepts(function, 2):
        raise TypeError(
            f"{name} must take two arguments, the points and the time, as {name}(x, t), even if it does not use t; "
            "write lambda x, t: f(x) for a function f of the points alone"
        )
    first, second = [*_names(function), "", ""][:2]
    if _is_time(second) and not _is_time(first):
        return
    direct = _outcome(function, x.copy(), t)
    says_so = first in ("t", "time") and second.strip("_") != "" and not _is_time(second)
    if says_so or (not _has_rows(direct, x) and not time_dependent):
        swapped = _outcome(function, t, x.copy())
        if not _same(direct, swapped) and (says_so or _has_rows(swapped, x)):
            raise TypeError(f"{name} seems to take (t, x), but is called as {name}(x, t); write lambda x, t: f(t, x)")
    optional = second and not time_dependent and accepts(function, 1)
    if optional and (alone := _outcome(function, x.copy())) is not None and not _same(direct, alone):
        raise TypeError(
            f"{name} is called as {name}(x, t), and would get the time as its {second!r}; write lambda x, t: f(x), "
            "or name that argument t if it is the time"
        )


def _names(function: Any) -> list[str]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [parameter.name for parameter in parameters if parameter.kind in _POSITIONAL]


def _is_time(name: str) -> bool:
    return name.strip("_") in _TIME_NAMES


def _outcome(function: Any, *arguments: Any) -> Array | None:
    """The value, or None if the call fails."""
    with suppress(Exception), single_threaded(), np.errstate(all="ignore"):
        return np.array(ThreadSafe(function)(*arguments), dtype=float)
    return None


def _has_rows(value: Array | None, x: Array) -> bool:
    return value is not None and value.shape[:1] == x.shape[:1]


def _same(first: Array | None, second: Array | None) -> bool:
    return first is not None and second is not None and np.array_equal(first, second, equal_nan=True)
