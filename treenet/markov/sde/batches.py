"""Check a request for paths, cut it into batches with their own noise, and run those anywhere."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar
from weakref import WeakValueDictionary

import numpy as np

from treenet.data import executor_map
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_floats, as_rows, as_seed, child_seed, require_finite
from treenet.markov.sde.equation import SDE, require_sde
from treenet.markov.sde.models import GinzburgLandau
from treenet.markov.sde.probing import probe_sde
from treenet.markov.sde.schemes import Scheme, as_scheme
from treenet.markov.sde.timeline import Timeline
from treenet.markov.sde.walls import require_within
from treenet.runtime import progress_bar, single_threaded

BATCH_ENTRIES = 2**17  # with fewer numbers in a batch, threads spend their time handing over the interpreter lock
LATTICE_ENTRIES = 2**15  # the lattice kernel needs no lock, and small batches share the cores more evenly

Tick = Callable[[int], None]
_R = TypeVar("_R")
_probed: WeakValueDictionary[int, SDE] = WeakValueDictionary()


class Batch(NamedTuple):
    """Start points that are simulated together, their first row among all, and their own random stream."""

    sde: SDE
    scheme: Scheme
    timeline: Timeline
    x: Array
    first_row: int
    seed: np.random.SeedSequence

    @property
    def rows(self) -> Array:
        """The row of each start among all."""
        return self.first_row + np.arange(len(self.x))


@dataclass(frozen=True)
class Job:
    """Paths to simulate. ``starts`` is ``(n, d)``, and ``single`` says that the user gave one point ``(d,)``."""

    sde: SDE
    scheme: Scheme
    timeline: Timeline
    starts: Array
    single: bool
    seed: np.random.SeedSequence

    @contextmanager
    def running(
        self, work: Callable[[Batch, Tick], _R], executor: Any, progress: bool | None
    ) -> Iterator[Iterator[tuple[slice, _R]]]:
        """The rows of each batch, in order, with ``work(batch, tick)``. The work tells ``tick`` its path-steps."""
        spans = _spans(len(self.starts), self.sde)
        batches = (self._batch(i, span) for i, span in enumerate(spans))
        with progress_bar(len(self.starts), "simulating", progress, unit="path") as bar:

            def counted(results: Iterator[_R]) -> Iterator[tuple[slice, _R]]:
                for span, result in zip(spans, results, strict=True):
                    bar.update(0 if executor is None else span.stop - span.start)
                    yield span, result

            tick = _ticker(bar, self.timeline.steps) if executor is None else _no_tick
            with closing(executor_map(partial(_quietly, work, tick), batches, executor)) as results:
                yield counted(results)

    def _batch(self, index: int, span: slice) -> Batch:
        x = as_floats(self.starts[span], "x0")
        return Batch(self.sde, self.scheme, self.timeline, x, span.start, child_seed(self.seed, index))


def prepare(name: str, sde: SDE, x0: Any, timeline: Timeline, scheme: Any, seed: Seed, *context: Any) -> Job:
    """Check the arguments of the function ``name``. They and ``context`` decide the noise at the default seed."""
    scheme = as_scheme(scheme)
    starts, single = read_starts(sde, x0)
    if isinstance(seed, type(DEFAULT_SEED)):
        equation = probe_sde(sde, starts, timeline), sde.reflect, sde.stratonovich
        context = name, starts + 0.0, timeline.stages, scheme, equation, *context  # the sum turns -0.0 into 0.0
    elif len(starts) and id(sde) not in _probed:
        probe_sde(sde, starts, timeline)
        _probed[id(sde)] = sde
    return Job(sde, scheme, timeline, starts, single, as_seed(seed, *context))


def read_starts(sde: SDE, x0: Any) -> tuple[Array, bool]:
    """Finite points ``(n, d)`` within the walls, and whether ``x0`` was one point. A memory map stays on disk."""
    require_sde(sde)
    starts, single = as_rows(x0, range(sde.dim), "x0")
    for span in _spans(len(starts), sde):
        rows = as_floats(starts[span], "x0")
        require_finite(rows, "x0", first_row=span.start)
        require_within(rows, sde.reflect, span.start)
    return as_floats(starts, "x0") if starts.dtype.kind == "O" else starts, single


def _spans(n: int, sde: SDE) -> list[slice]:
    """The rows of each batch. They do not depend on the machine, and so neither does the result."""
    dim, entries = sde.dim, LATTICE_ENTRIES if isinstance(sde, GinzburgLandau) else BATCH_ENTRIES
    size = 64 * max(1, entries // (64 * dim))
    # With as many paths as coordinates, a value for each path would look like a value for each coordinate.
    size = 2 * size if size == dim else size
    cuts = [*range(0, n, size), n]
    if n % size == dim > 1:
        cuts.insert(-1, n - 1)
    return [slice(*pair) for pair in pairwise(cuts)]


def _ticker(bar: Any, steps: int) -> Tick:
    """A function by which any thread reports path-steps done, to a bar that counts whole paths."""
    lock, done = threading.Lock(), 0

    def tick(path_steps: int) -> None:
        nonlocal done
        with lock:
            before, done = done, done + path_steps
            bar.update(done // max(steps, 1) - before // max(steps, 1))

    return tick


def _no_tick(path_steps: int) -> None:
    """A worker elsewhere cannot reach the bar."""


def _quietly(work: Callable[[Batch, Tick], _R], tick: Tick, batch: Batch) -> _R:
    """Overflow is reported once, as a SimulationError, and not by a warning from every operation in the drift."""
    with single_threaded(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        return work(batch, tick)
