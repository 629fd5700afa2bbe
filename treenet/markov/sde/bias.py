"""Estimate the bias that the time step gives an expectation."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count
from treenet.markov.sde.batches import Batch, Tick, prepare, read_starts
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.failures import warn_if_unstable
from treenet.markov.sde.fields import Field
from treenet.markov.sde.motion import Motion
from treenet.markov.sde.schemes import Scheme
from treenet.markov.sde.timeline import steps_to
from treenet.runtime import raise_if_cancelled


@dataclass(frozen=True)
class StepBias:
    """How far ``E[f(X_t)]`` with steps of ``dt`` lies from its limit for short steps.

    Attributes
    ----------
    bias, stderr : float
        The value with steps of ``dt`` less the limit, averaged over the starts, and the standard error of that.
    rms : float
        The root mean square of the bias over the starts, in which opposite signs do not cancel.
    value : float
        The mean of ``f`` with steps of ``dt``, for scale.
    """

    bias: float
    stderr: float
    rms: float
    value: float


def step_bias(
    sde: SDE,
    x0: Any,
    f: Callable[[Array], Any],
    t: float = 1.0,
    dt: float = 1e-3,
    *,
    n_paths: int = 10_000,
    t0: float = 0.0,
    scheme: str | Scheme = "euler",
    seed: Seed = DEFAULT_SEED,
    executor: Any = None,
    progress: bool | None = None,
) -> StepBias:
    """The bias of ``E[f(X_t)]`` from steps of ``dt``, by paths that share their noise with paths of half that step.

    The difference of the two is extrapolated with the scheme's weak order, or with order 1 if there are walls.

    Parameters
    ----------
    x0 : (d,) or (n, d)
        One start or several.
    f : callable
        The terminal condition. It maps points ``(n, d)`` to ``(n,)``.
    n_paths : int
        The least number of coupled pairs. Every start gets equally many, and at least two.

    The other arguments are those of `simulate`.
    """
    timeline, terminal = steps_to(t, t0, dt), Field(f, "f", timed=False)
    starts, _ = read_starts(sde, x0)
    if not len(starts):
        raise ValueError("x0 is empty; give at least one start")
    repeats = max(math.ceil(as_count(n_paths, "n_paths") / len(starts)), 2)
    job = prepare("step_bias", sde, np.repeat(starts, repeats, axis=0), timeline, scheme, seed)
    with job.running(_coarse_and_fine, executor, progress) as results:
        ends = np.concatenate([pair for _, pair in results], axis=1)
    warn_if_unstable(sde, job.scheme, timeline, job.starts, ends[0])
    terminal.probe(ends[0], sde.reflect, timeline)
    coarse, fine = (terminal(points, t).reshape(-1, repeats) for points in ends)
    order = getattr(job.scheme, "order", 1) if sde.reflect is None else 1
    errors = (coarse - fine) / (1 - 0.5**order)
    means, variance = errors.mean(axis=1), errors.var(axis=1, ddof=1).mean() / repeats
    rms = math.sqrt(max(np.mean(means**2) - variance, 0))
    return StepBias(float(means.mean()), math.sqrt(variance / len(starts)), rms, float(coarse.mean()))


def _coarse_and_fine(batch: Batch, tick: Tick) -> Array:
    """The ends ``(2, n, d)`` of paths with whole steps, and of paths that take each step in two halves."""
    motion, coarse, fine = Motion(batch), batch.x, batch.x
    for start, dt, steps in batch.timeline.stages[0]:
        for k in range(steps):
            raise_if_cancelled()
            t = start + k * dt
            early, late = (motion.increments(len(coarse), math.sqrt(dt / 2)) for _ in range(2))
            coarse = motion.step(coarse, t, dt, early + late)
            fine = motion.step(motion.step(fine, t, dt / 2, early), t + dt / 2, dt / 2, late)
            tick(len(coarse))
    return np.stack([coarse, fine])
