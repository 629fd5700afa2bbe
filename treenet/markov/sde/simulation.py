"""Simulate paths of an SDE, and record them at chosen times."""

from __future__ import annotations

import time
from functools import partial
from typing import Any

import numpy as np

from treenet.inputs import DEFAULT_SEED, Array, Seed
from treenet.markov.sde.batches import Batch, Job, Tick, prepare
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.failures import warn_if_unstable
from treenet.markov.sde.schemes import Scheme
from treenet.markov.sde.stepping import Stepper, make_stepper
from treenet.markov.sde.timeline import Run, steps_through, steps_to
from treenet.runtime import raise_if_cancelled

BURST_SECONDS = 0.05  # work between two looks at the progress bar and at Ctrl-C


def simulate(
    sde: SDE,
    x0: Any,
    t: float = 1.0,
    dt: float = 1e-3,
    seed: Seed = DEFAULT_SEED,
    *,
    times: Any = None,
    t0: float = 0.0,
    scheme: str | Scheme = "euler",
    executor: Any = None,
    progress: bool | None = None,
) -> Array:
    """One path of the SDE from each start point.

    Parameters
    ----------
    sde : SDE
    x0 : (n, d) or (d,)
        Where the paths are at time ``t0``.
    t : float
        The end time.
    dt : float
        The step. If it does not divide the time to ``t``, or to the next of ``times``, the last step is shorter.
    seed : int, SeedSequence or Generator
        One seed gives one result, whatever the number of threads or the executor. By default the noise depends on the
        other arguments, so that the same call repeats and different calls are independent.
    times : sequence of float, optional
        Record the paths at these times, in ascending order, in place of ``t``.
    t0 : float
        The start time.
    scheme : "euler", "weak2", "tamed" or Scheme
        How to step: Euler-Maruyama, a scheme of weak order 2, one for stiff drifts, or your own.
    executor : concurrent.futures.Executor or Dask client, optional
        Where to run the blocks of paths. By default they run on this machine's cores.
    progress : bool, optional
        Whether to show a progress bar. By default long work shows one on a terminal or in a notebook.

    Returns
    -------
    float64 array with the shape of ``x0``; with ``times``, one for each time, stacked along a new first axis.

    Raises
    ------
    SimulationError
        If a path stops being finite. The message names the path and the time.
    """
    timeline = steps_to(t, t0, dt) if times is None else steps_through(times, t0, dt)
    job = prepare("simulate", sde, x0, timeline, scheme, seed)
    out = _record(job, (1,), executor, progress)[:, 0]
    paths = out[:, 0] if job.single else out
    return paths[0] if times is None else paths


def simulate_mirrored(
    sde: SDE, x0: Array, times: Any, *, t0: float = 0.0, dt: float, seed: Seed, scheme: str | Scheme = "euler"
) -> Array:
    """Two paths from each start, ``(times, 2, n, d)``: that of `simulate`, and one with its noise negated."""
    job = prepare("simulate", sde, x0, steps_through(times, t0, dt), scheme, seed)
    return _record(job, (1, -1), None, False)


def _record(job: Job, signs: tuple[int, ...], executor: Any, progress: bool | None) -> Array:
    """The paths ``(times, signs, n, d)`` whose noise is multiplied by each of ``signs``."""
    out = np.empty((len(job.timeline.ends), len(signs), *job.starts.shape))
    for i, sign in enumerate(signs):
        with job.running(partial(_simulate_batch, sign), executor, progress) as results:
            for span, result in results:
                out[:, i, span] = result
    warn_if_unstable(job.sde, job.scheme, job.timeline, job.starts, out[-1, 0])
    return out


def _simulate_batch(sign: int, batch: Batch, tick: Tick) -> Array:
    """The batch's paths at the recorded times, ``(times, n, d)``."""
    out = np.empty((len(batch.timeline.ends), *batch.x.shape))
    stepper = make_stepper(batch, sign)
    for i, stage in enumerate(batch.timeline.stages):
        for run in stage:
            _take_steps(stepper, run, batch, tick)
        out[i] = stepper.points() if stage else out[i - 1] if i else batch.x
    return out


def _take_steps(stepper: Stepper, run: Run, batch: Batch, tick: Tick) -> None:
    """Advance in bursts, which grow while they are quick. Their lengths do not affect the result."""
    first, burst = 0, 1
    while first < run.steps:
        raise_if_cancelled()
        stop, began = min(first + burst, run.steps), time.perf_counter()
        stepper.advance(run.start, run.dt, first, stop)
        tick(len(batch.x) * (stop - first))
        first, burst = stop, 4 * burst if time.perf_counter() - began < BURST_SECONDS / 2 else burst
