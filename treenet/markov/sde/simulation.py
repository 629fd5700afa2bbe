"""Simulate paths of an SDE: the time steps, the blocks of paths, and where the blocks run."""

from __future__ import annotations

import math
import numbers
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from treenet.errors import SimulationError, warn
from treenet.inputs import Array, Seed, as_floats, as_positive, as_rows, as_seed, child_seed, require_finite
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.models import GinzburgLandau, OrnsteinUhlenbeck
from treenet.markov.sde.stepping import Stepper, make_stepper
from treenet.runtime import progress_bar, raise_if_cancelled, single_threaded, thread_map

BLOCK_ENTRIES = 2**17  # with fewer numbers in a block, threads spend their time handing over the interpreter lock
LATTICE_ENTRIES = 2**15  # the lattice kernel needs no lock, and small blocks share the cores more evenly
BURST_SECONDS = 0.05  # work between two looks at the progress bar and at Ctrl-C
TASKS_IN_FLIGHT = 1024
RUNAWAY = 1e3  # growth of a path, from which on its step is checked for stability


class Run(NamedTuple):
    """``steps`` steps of size ``dt`` from time ``start``."""

    start: float
    dt: float
    steps: int


class Block(NamedTuple):
    """Start points that are simulated together, their first row in ``x0``, and their own random stream."""

    x: Array
    first_row: int
    seed: np.random.SeedSequence


@dataclass(frozen=True)
class Plan:
    """What happens to every block: for each recorded time, the runs of steps that lead to it from the one before."""

    sde: SDE
    stages: tuple[tuple[Run, ...], ...]
    sign: int = 1

    @property
    def steps(self) -> int:
        return sum(run.steps for stage in self.stages for run in stage)

    @property
    def dt(self) -> float:
        """The longest step."""
        return max((run.dt for stage in self.stages for run in stage), default=0.0)


def simulate(
    sde: SDE,
    x0: Any,
    t: float = 1.0,
    dt: float = 1e-3,
    seed: Seed = 0,
    *,
    times: Any = None,
    t0: float = 0.0,
    executor: Any = None,
    progress: bool | None = None,
) -> Array:
    """One Euler-Maruyama path from each start point: ``x += drift(x, t) dt + diffusion(x, t) sqrt(dt) noise``.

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
        One seed gives one result, whatever the number of threads or the executor.
    times : sequence of float, optional
        Record the paths at these times, in ascending order, in place of ``t``.
    t0 : float
        The start time.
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
    return _simulate(sde, x0, t, dt, seed, times, t0, executor, progress, 1)


def simulate_mirrored(
    sde: SDE, x0: Array, times: Any, *, t0: float = 0.0, dt: float, seed: Seed, scheme: Any = "euler"
) -> Array:
    """Two paths from each start, ``(times, 2, n, d)``: that of `simulate`, and one with its noise negated."""
    if scheme != "euler":
        raise ValueError(f"scheme must be 'euler', not {scheme!r}")
    root = as_seed(seed)
    return np.stack([_simulate(sde, x0, 1.0, dt, root, times, t0, None, False, sign) for sign in (1, -1)], axis=1)


def _simulate(
    sde: SDE, x0: Any, t: float, dt: float, seed: Seed, times: Any, t0: float, executor: Any, progress: Any, sign: int
) -> Array:
    if not isinstance(sde, SDE):
        raise TypeError(f"sde must be an SDE, such as SDE(drift, diffusion, dim), not {sde!r}")
    ends = [_as_time(t, "t")] if times is None else _as_times(times)
    plan = Plan(sde, _stages(_as_time(t0, "t0"), ends, as_positive(dt, "dt"), "t" if times is None else "times"), sign)
    rows, single = as_rows(x0, range(sde.dim), "x0")
    spans, root = _spans(len(rows), sde), as_seed(seed)
    for span in spans:
        require_finite(as_floats(rows[span], "x0"), "x0", first_row=span.start)

    blocks = (Block(as_floats(rows[span], "x0"), span.start, child_seed(root, i)) for i, span in enumerate(spans))
    out = np.empty((len(ends), *rows.shape))
    with progress_bar(len(rows), "simulating", progress, unit="path") as bar:
        tick = _ticker(bar, plan.steps)
        results = _locally(plan, blocks, tick) if executor is None else _remotely(plan, blocks, tick, executor)
        with closing(results):
            for span, result in zip(spans, results, strict=True):
                out[:, span] = result
    _warn_if_unstable(plan, rows, out[-1], ends[-1])
    paths = out[:, 0] if single else out
    return paths[0] if times is None else paths


def _as_time(value: Any, name: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}; to record several times, pass times=[...]")
    if not math.isfinite(value):
        raise ValueError(f"{name} must be finite, not {value!r}")
    return float(value)


def _as_times(times: Any) -> list[float]:
    ends = as_floats(times, "times")
    if ends.ndim != 1 or not ends.size or not np.isfinite(ends).all() or np.any(np.diff(ends) < 0):
        raise ValueError(f"times must be a non-empty list of finite times in increasing order, not {times!r}")
    return ends.tolist()


def _stages(t0: float, ends: list[float], dt: float, name: str) -> tuple[tuple[Run, ...], ...]:
    if ends[0] < t0:
        raise ValueError(f"{name} asks for time {ends[0]:g}, before the start t0 = {t0:g}; times are absolute")
    return tuple(_runs(start, end, dt) for start, end in pairwise([t0, *ends]))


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


def _spans(n: int, sde: SDE) -> list[slice]:
    """The rows of each block. They do not depend on the machine, and so neither does the result."""
    dim, entries = sde.dim, LATTICE_ENTRIES if isinstance(sde, GinzburgLandau) else BLOCK_ENTRIES
    size = 64 * max(1, entries // (64 * dim))
    # With as many paths as coordinates, a value for each path would look like a value for each coordinate.
    size = 2 * size if size == dim else size
    cuts = [*range(0, n, size), n]
    if n % size == dim > 1:
        cuts.insert(-1, n - 1)
    return [slice(*pair) for pair in pairwise(cuts)]


def _ticker(bar: Any, steps: int) -> Callable[[int], None]:
    """A function by which any thread reports path-steps done, to a bar that counts whole paths."""
    lock, done = threading.Lock(), 0

    def tick(path_steps: int) -> None:
        nonlocal done
        with lock:
            before, done = done, done + path_steps
            bar.update(done // max(steps, 1) - before // max(steps, 1))

    return tick


def _locally(plan: Plan, blocks: Iterable[Block], tick: Callable[[int], None]) -> Generator[Array, None, None]:
    yield from thread_map(partial(_simulate_block, plan, tick=tick), blocks)


def _remotely(
    plan: Plan, blocks: Iterable[Block], tick: Callable[[int], None], executor: Any
) -> Generator[Array, None, None]:
    if hasattr(executor, "get_executor"):
        executor = executor.get_executor(pure=False)  # a Dask client
    if not hasattr(executor, "submit"):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask client, not {executor!r}")
    pending: deque[Any] = deque()

    def collect() -> Array:
        result = pending[0].result()
        pending.popleft()
        tick(result.shape[1] * plan.steps)
        return result

    try:
        for block in blocks:
            pending.append(executor.submit(_simulate_block, plan, block))
            if len(pending) == TASKS_IN_FLIGHT:
                yield collect()
        while pending:
            yield collect()
    finally:
        for future in pending:
            future.cancel()


def _simulate_block(plan: Plan, block: Block, tick: Callable[[int], None] | None = None) -> Array:
    """The block's paths at the recorded times, ``(times, n, d)``."""
    out = np.empty((len(plan.stages), *block.x.shape))
    # Overflow is reported once, as a SimulationError, and not by a warning from every operation in the drift.
    with single_threaded(), np.errstate(over="ignore", invalid="ignore"):
        stepper = make_stepper(plan.sde, block.x, block.seed, plan.dt, plan.sign)
        for i, stage in enumerate(plan.stages):
            for run in stage:
                _take_steps(stepper, run, block, tick)
            out[i] = stepper.points() if stage else out[i - 1] if i else block.x
    return out


def _take_steps(stepper: Stepper, run: Run, block: Block, tick: Callable[[int], None] | None) -> None:
    """Advance in bursts, which grow while they are quick. Their lengths do not affect the result."""
    first, burst = 0, 8
    while first < run.steps:
        raise_if_cancelled()
        stop, began = min(first + burst, run.steps), time.perf_counter()
        failed = stepper.advance(run.start, run.dt, first, stop)
        if failed is not None:
            row = block.first_row + int(np.argmin(np.isfinite(stepper.points()).all(axis=1)))
            raise SimulationError(
                f"the simulation blew up at time t = {run.start + (failed + 1) * run.dt:.6g}: path {row} is no longer "
                f"finite. Use a smaller dt than {run.dt:g}, and check that the drift and the diffusion are finite "
                "wherever the paths go"
            )
        if tick is not None:
            tick(len(block.x) * (stop - first))
        first, burst = stop, 4 * burst if time.perf_counter() - began < BURST_SECONDS / 2 else burst


def _warn_if_unstable(plan: Plan, x0: Array, xt: Array, t: float) -> None:
    """With too long a step the paths grow geometrically, and can be absurd long before they overflow."""
    if isinstance(plan.sde, OrnsteinUhlenbeck):
        message = _growing_modes(plan.sde.A, plan.dt)
    else:
        message = _overshoot(plan, x0, xt, t) if len(xt) else None
    if message is not None:
        warn(message)


def _growing_modes(matrix: Array, dt: float) -> str | None:
    if dt * np.linalg.norm(matrix, np.inf) <= 2:
        return None
    rates = np.linalg.eigvals(matrix)
    unstable = rates[(rates.real > 0) & (np.abs(dt * rates) > 2)]
    if not unstable.size:
        return None
    limit = np.min(2 * unstable.real / np.abs(unstable) ** 2)
    return f"steps of {dt:g} make decaying modes of A grow; use a smaller dt, well under {limit:.3g}"


def _overshoot(plan: Plan, x0: Array, xt: Array, t: float) -> str | None:
    """Whether the farthest path has run away although its drift points back: each step throws it farther across."""
    row, column = max((divmod(int(i), xt.shape[1]) for i in (xt.argmax(), xt.argmin())), key=lambda at: abs(xt[at]))
    size = abs(xt[row, column])
    if size < RUNAWAY * max(1.0, np.abs(as_floats(x0[row], "x0")).max()):
        return None
    with np.errstate(all="ignore"):
        x, step = xt[row] / size, plan.dt * np.ravel(plan.sde.drift(xt[[row]], t)) / size
        if x @ step >= -2 * (x @ x):
            return None
    return (
        f"the simulation is blowing up: path {row} has reached {xt[row, column]:.3g} at time t = {t:g}, because steps "
        f"of {plan.dt:g} overshoot; use a smaller dt"
    )
