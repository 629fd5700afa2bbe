"""The noise-free flow of an SDE's drift, in a form that can be saved without the user's code."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from treenet.data import Samples
from treenet.defaults import flow as tuning
from treenet.inputs import Array, child_seed
from treenet.markov.learning.replicates import Replicates, uniform_starts
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.models import GradientDrift, LatticeDrift
from treenet.markov.sde.simulation import simulate
from treenet.training import maps

Drift = Callable[[Array, float], Any]


def flow_of(dynamics: Dynamics, box: Array, replicates: Replicates, seed: np.random.SeedSequence) -> maps.Flow | None:
    """None if the noise is so strong that the flow says little, or the drift is out of reach.

    The starts are uniform in ``box``.
    """
    assert dynamics.sde is not None
    x, ends = replicates.starts[: tuning.STARTS], replicates.ends[: tuning.STARTS]
    seen = np.vstack([box.T, replicates.ends.reshape(-1, len(box))])
    reach = np.column_stack([seen.min(axis=0), seen.max(axis=0)]) + 4 * np.ptp(seen, axis=0)[:, None] * [-1, 1]
    walls = dynamics.sde.reflect
    reach = reach if walls is None else np.clip(reach, walls[:, :1], walls[:, 1:])
    steps = max(math.ceil((dynamics.t - dynamics.t0) / dynamics.dt - 1e-6), 1)
    euler = _stages(dynamics, steps, steps)
    with np.errstate(all="ignore"):
        z = x
        for t, _, step in euler:
            z = np.clip(z + step * np.nan_to_num(_velocity(dynamics.sde.drift, z, t)), *reach.T)
    means, spread = ends.mean(axis=1), ends.std(axis=(0, 1)) + 1e-300
    a, b = ((values - values.mean(axis=0)) / spread for values in (z, means))
    explained = np.sum(np.mean(a * b, axis=0) ** 2 / (np.mean(a * a, axis=0) + 1e-300))
    if not explained > tuning.USEFUL[steps > tuning.MANY_STEPS] * np.sum(np.mean(b * b, axis=0)):
        return None
    field = _traced(dynamics, np.vstack([x, ends[:, 0]]))
    if field is None and len(box) > tuning.MOST_FITTED:
        return None
    field = field or _fitted(dynamics, box, seed)
    exact = maps.Flow(field, euler, reach)
    # The flow is no nearer than this.
    tolerance = tuning.CLOSE * spread + np.sqrt(np.mean((z - means) ** 2, axis=0)) / 20
    z, fewer = exact(x.T), 2
    while 2 * fewer < steps:
        quick = maps.Flow(field, _stages(dynamics, fewer, steps), reach)
        if np.mean(((quick(x.T) - z).T / tolerance) ** 2) < 1:
            return quick
        fewer = math.ceil(1.4 * fewer)
    return exact


def _velocity(drift: Drift, x: Array, t: float) -> Array:
    return np.asarray(drift(x.copy(), float(t)), float).reshape(x.shape)


def _stages(dynamics: Dynamics, count: int, steps: int) -> Array:
    """``count`` steps that follow ``steps`` steps of Euler's rule to second order."""
    span = dynamics.t - dynamics.t0
    step, lead = span / count, (span / count - span / steps) / 2
    each = [(0, 0, step)] if count == steps else [(0, 0, 0), (lead, lead, step)]
    return np.array([(dynamics.t0 + k * step + t, ahead, move) for k in range(count) for t, ahead, move in each])


def _traced(dynamics: Dynamics, points: Array) -> maps.Circuit | None:
    """The drift's own formula, if it can be read off its code and gives the drift's values."""
    assert dynamics.sde is not None
    drift: Any = dynamics.sde.drift
    code: Any = drift.gradient if isinstance(drift, GradientDrift) else drift
    code = drift.formula if isinstance(drift, LatticeDrift) else code
    code, d = getattr(code, "py_func", code), points.shape[1]  # numba keeps the Python that it compiled

    def formula(symbols: Any) -> Any:
        x = symbols[None, :d].copy()
        return np.reshape(-code(x) if isinstance(drift, GradientDrift) else code(x, symbols[d]), d)

    times = dynamics.t0 + (dynamics.t - dynamics.t0) * np.array([0, 0.382, 0.854])
    inputs = np.vstack([np.c_[points, np.full(len(points), t)] for t in times])
    return traced(formula, inputs.T, np.vstack([_velocity(drift, points, t) for t in times]).T)


def traced(formula: Callable[[Any], Any], inputs: Array, values: Array) -> maps.Circuit | None:
    """The circuit of a user's code, if that can be traced and it then gives ``values`` at the columns of ``inputs``."""
    try:
        circuit = maps.trace(formula, len(inputs))
        errors = (circuit(inputs) - values)[np.isfinite(values)]
    except Exception:  # the user's code needs numbers, and may say so in any way
        return None
    return circuit if np.abs(errors).max(initial=0) <= 1e-5 * np.abs(np.nan_to_num(values)).max() else None


def _fitted(dynamics: Dynamics, box: Array, seed: np.random.SeedSequence) -> maps.Circuit:
    """Sparse products that are fitted to the drift where paths go. They hold polynomial drifts exactly."""
    assert dynamics.sde is not None
    (paths, count), d = tuning.VISITS, len(box)
    times = dynamics.t0 + (dynamics.t - dynamics.t0) * np.linspace(0, 1, count) ** 2
    starts = uniform_starts(box, paths, child_seed(seed, 0))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the fit's own paths have given these
        options: dict[str, Any] = {"times": times, "t0": dynamics.t0, "scheme": dynamics.scheme, "progress": False}
        states = simulate(dynamics.sde, starts, dt=dynamics.dt, seed=child_seed(seed, 1), **options)
    visits = zip(states, times, strict=True)
    rows = np.vstack([np.c_[x, np.full(paths, t), _velocity(dynamics.sde.drift, x, t)] for x, t in visits])
    rows = rows[np.isfinite(rows).all(axis=1)]
    samples = Samples(rows)
    model, own = maps.Products.linear(maps.moments_of(samples), d + 1), np.c_[np.arange(d), np.full(d, d)]
    for _ in range(tuning.ROUNDS):
        error = model.circuit()(rows.T[model.used]) - rows.T[d + 1 :]
        grown = (
            None
            if (error.std(axis=1) <= 1e-4 * rows.T[d + 1 :].std(axis=1)).all()
            else model.grown(samples, np.subtract, len(rows), own)
        )
        if grown is None:
            break
        model = grown
    return maps.trace(lambda symbols: model.predict(symbols[model.used]), d + 1)
