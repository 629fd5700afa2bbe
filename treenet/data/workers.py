"""Run work on shards: on local threads, on any ``concurrent.futures`` executor, or on a Dask cluster."""

from __future__ import annotations

import atexit
import operator
import os
import sys
import tempfile
import threading
import uuid
import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing, suppress
from functools import partial, reduce
from itertools import cycle, islice
from pathlib import Path
from typing import Any, TypeVar

from treenet.data.dask_arrays import Chunks, Cut
from treenet.data.shards import Block, Shard
from treenet.relay import Noted, Relay, noting
from treenet.runtime import raise_if_cancelled, run_as_worker, thread_count, thread_map

_T = TypeVar("_T")
_R = TypeVar("_R")
Work = Callable[[Block], Any]

_FAN_IN = 8  # partial sums that one Dask task adds
_BATCH = 8  # most shards in one executor task, whose sum then travels once


def is_client(executor: Any) -> bool:
    distributed = sys.modules.get("distributed")
    return distributed is not None and isinstance(executor, distributed.Client)


def check_executor(executor: Any) -> None:
    if not (executor is None or isinstance(executor, Executor) or is_client(executor)):
        raise TypeError(f"executor must be a concurrent.futures.Executor or a Dask Client, not {executor!r}")


def default_client() -> Any:
    """The Dask client that Dask itself would use, if there is one."""
    try:
        return sys.modules["distributed"].default_client()
    except (KeyError, ValueError):
        return None


def _worker_count(executor: Any) -> int:
    if is_client(executor):
        return max(sum(executor.nthreads().values()), 1)
    return getattr(executor, "_max_workers", None) or thread_count()


def executor_map(
    work: Callable[[_T], _R], items: Iterable[_T], executor: Any = None, *, in_flight: int | None = None
) -> Generator[_R, None, None]:
    """``map(work, items)``, in order, on a ``concurrent.futures`` executor, a Dask client, or (None) local threads.

    Each task runs `single_threaded`, and its warnings are given in the caller, once. At most ``in_flight`` items wait
    at a time, by default two for each worker. Closing the generator cancels those, and those that run on this
    machine end at their next `raise_if_cancelled`.
    """
    if hasattr(executor, "get_executor") and not is_client(executor):
        executor = executor.get_executor(pure=False)
    if executor is None:
        yield from thread_map(work, items)
        return
    if not hasattr(executor, "submit"):
        check_executor(executor)
    most, relay = in_flight or 2 * _worker_count(executor), Relay()
    stop = threading.Event() if isinstance(executor, ThreadPoolExecutor) else _StopFile()
    pending: deque[Any] = deque()
    try:
        for item in items:
            pending.append(_submit(executor, _task(work, stop.is_set), item))
            while len(pending) >= most:
                yield relay(pending[0].result())
                pending.popleft()
        while pending:
            yield relay(pending[0].result())
            pending.popleft()
    finally:
        if [future for future in pending if not (future.done() or future.cancel())]:
            stop.set()


class _StopFile:
    """An event that other processes on this machine can see. Without a temporary folder, their tasks run to the end."""

    def __init__(self) -> None:
        self._path = ""
        with suppress(OSError):
            self._path = os.path.join(tempfile.gettempdir(), f"treenet-stop-{uuid.uuid4().hex}")

    def is_set(self) -> bool:
        return os.path.exists(self._path)

    def set(self) -> None:
        with suppress(OSError), open(self._path, "x"):
            atexit.register(Path(self._path).unlink, missing_ok=True)


def _submit(executor: Any, *call: Any, **dask_options: Any) -> Any:
    if not is_client(executor):
        return executor.submit(*call)
    with warnings.catch_warnings():  # Dask advises to scatter instead, but it could not redo that for a lost worker
        warnings.filterwarnings("ignore", "Sending large graph")
        return executor.submit(*call, pure=False, **dask_options)


def _task(work: Callable[..., Any], stopped: Callable[[], bool] | None = None) -> Callable[..., Noted]:
    return noting(partial(run_as_worker, stopped, work))


def ready(shards: Iterable[Shard], executor: Any) -> Iterator[Shard]:
    """The shards, with each `Cut` of a Dask array turned into rows or a future. Each chunk is computed once."""
    chunks = Chunks(executor if is_client(executor) else None)
    waiting: list[Shard] = []

    def released() -> Iterator[Shard]:
        chunks.compute()
        for shard in waiting:
            yield Shard(shard.read, tuple(chunks.rows(p) if isinstance(p, Cut) else p for p in shard.pieces))
        waiting.clear()

    for shard in shards:
        cuts = [piece for piece in shard.pieces if isinstance(piece, Cut)]
        if not (cuts or waiting):
            yield shard
            continue
        waiting.append(shard)
        if chunks.order(cuts) or len(cuts) < len(shard.pieces):  # rows from a stream must not pile up
            yield from released()
    yield from released()


def submit_each(work: Work, shards: Iterable[Shard], client: Any) -> list[Any]:
    """A Dask future of the `Noted` ``work(block)`` for each shard. The results stay on the workers.

    Shards that no worker holds yet are dealt out in turn, since training takes a few neighbours at a time.
    """
    threads = sorted((k / count, worker) for worker, count in client.nthreads().items() for k in range(count))
    turns = [worker for _, worker in threads]
    return list(_submit_beside_rows(_shared(work, client), list(ready(shards, client)), client, turns))


def total(work: Work, shards: Iterator[Shard], executor: Any, bar: Any) -> Noted:
    """The sum of ``work(block)`` over shards that are `ready`. ``bar`` advances by one for each."""
    if is_client(executor):
        return _total_on_cluster(work, shards, executor, bar)
    return noting(_total_in_order)(work, shards, executor, bar)


def _total_in_order(work: Work, shards: Iterator[Shard], executor: Executor | None, bar: Any) -> Any:
    workers = _worker_count(executor)
    size = 1 if executor is None else min(max((bar.total or 0) // (2 * workers), 1), _BATCH)
    batches = iter(lambda: list(islice(shards, size)), [])
    result = None
    with closing(executor_map(partial(_sum_over, work), batches, executor, in_flight=workers + 1)) as parts:
        for part, count in parts:
            result = part if result is None else result + part
            bar.update(count)
    return result


def _sum_over(work: Work, shards: Sequence[Shard]) -> tuple[Any, int]:
    return reduce(operator.add, (_work_on(work, shard.read, *shard.pieces) for shard in shards)), len(shards)


def _work_on(work: Work, read: Callable[..., Block], *pieces: Any) -> Any:
    raise_if_cancelled()
    return work(read(*pieces))


def _shared(work: Work, client: Any) -> Any:
    """A future of ``work``, so that it is sent once."""
    return _submit(client, _add, work)


def _add(*parts: Any) -> Any:
    return reduce(operator.add, parts)


def _submit_beside_rows(work: Any, shards: Sequence[Shard], client: Any, turns: Sequence[str] = ()) -> Iterator[Any]:
    """A task for each shard, on the worker that holds its rows for as long as that one lives and no other is idle.

    Rows that no worker holds go to the workers ``turns``, round and round, or else wherever Dask chooses.
    """
    kind = sys.modules["distributed"].Future
    held = [shard.pieces[0] for shard in shards if isinstance(shard.pieces[0], kind)]
    holders = client.who_has(held) if held else {}
    dealt = cycle([worker] for worker in turns)
    for shard in shards:
        turn = next(dealt, None)
        place = holders.get(shard.pieces[0].key) if isinstance(shard.pieces[0], kind) else turn
        options = {"workers": list(place), "allow_other_workers": True} if place else {}
        yield _submit(client, _task(_work_on), work, shard.read, *shard.pieces, **options)


def _total_on_cluster(work: Work, shards: Iterator[Shard], client: Any, bar: Any) -> Noted:
    """Each worker adds up its own results first, since one shard's moments can be as large as its rows.

    Everything is a task, never scattered data, so the scheduler can redo whatever a lost worker held.
    """
    shared = _shared(work, client)
    window = _FAN_IN * _worker_count(client)  # a stream is read no faster than the cluster works
    running = sys.modules["distributed"].as_completed(loop=client.loop)
    piles: dict[tuple[str, ...], list[Any]] = defaultdict(list)

    def collect() -> None:
        done = running.next_batch()
        holders = client.who_has(done)
        for future in done:
            if future.status in ("error", "cancelled"):
                future.result()
            pile = piles[tuple(holders.get(future.key, ()))]
            pile.append(future)
            if len(pile) == _FAN_IN:
                pile[:] = [client.submit(_add, *pile, pure=False)]
        bar.update(len(done))

    try:
        while batch := list(islice(shards, _FAN_IN)):
            running.update(list(_submit_beside_rows(shared, batch, client)))
            while running.count() >= window:
                collect()
        while not running.is_empty():
            collect()
    except BaseException:  # the traceback would keep the tasks alive
        client.cancel(list(running.futures))
        raise
    level = [client.submit(_add, *pile, pure=False) for pile in piles.values()]
    while len(level) > 1:
        level = [client.submit(_add, *level[i : i + _FAN_IN], pure=False) for i in range(0, len(level), _FAN_IN)]
    return level[0].result()


def _work_on_all(work: Callable[[Iterator[Block]], Any], reads: Sequence[tuple[Any, int]], *pieces: Any) -> Any:
    rest = iter(pieces)
    return work(
        thread_map(lambda shard: shard.read(*shard.pieces), [Shard(r, tuple(islice(rest, n))) for r, n in reads])
    )


def together(work: Callable[[Iterator[Block]], Any], shards: Iterable[Shard], executor: Any) -> Noted:
    """``work(blocks)`` in one place: on a worker if there are workers, so that no rows come to the caller."""
    shards = list(ready(shards, executor))
    call = partial(_work_on_all, work, [(shard.read, len(shard.pieces)) for shard in shards])
    pieces = [piece for shard in shards for piece in shard.pieces]
    return noting(call)(*pieces) if executor is None else _submit(executor, _task(call), *pieces).result()
