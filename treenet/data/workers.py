"""Run work on shards: on local threads, on any ``concurrent.futures`` executor, or on a Dask cluster."""

from __future__ import annotations

import operator
import sys
from collections import defaultdict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor, Future
from functools import reduce
from itertools import islice
from typing import Any

from treenet.data.shards import Block, Shard, is_dask
from treenet.runtime import single_threaded, thread_count, thread_map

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


def submit_each(work: Work, shards: Sequence[Shard], client: Any) -> list[Any]:
    """A Dask future of ``work(block)`` for each shard. The results stay on the workers."""
    return list(_submit_beside_rows(client.submit(_add, work, pure=False), shards, client))


def total(work: Work, shards: Iterable[Shard], executor: Any, bar: Any) -> Any:
    """The sum of ``work(block)`` over the shards. ``bar`` advances by one for each."""
    if is_client(executor):
        with executor.as_current():
            return _total_on_cluster(work, shards, executor, bar)
    if executor is None:
        parts = thread_map(lambda shard: (work(shard.read(*shard.pieces)), 1), shards)
    else:
        parts = _executor_sums(work, iter(shards), executor, bar.total)
    result = None
    for part, count in parts:
        result = part if result is None else result + part
        bar.update(count)
    return result


def _sum_over(work: Work, shards: Sequence[Shard]) -> tuple[Any, int]:
    with single_threaded():
        return reduce(operator.add, (work(shard.read(*shard.pieces)) for shard in shards)), len(shards)


def _executor_sums(work: Work, shards: Iterator[Shard], executor: Executor, count: int | None) -> Iterator[Any]:
    workers = getattr(executor, "_max_workers", None) or thread_count()
    size = min(max((count or 0) // (2 * workers), 1), _BATCH)
    pending: deque[Future[Any]] = deque()
    try:
        while batch := list(islice(shards, size)):
            pending.append(executor.submit(_sum_over, work, batch))
            if len(pending) > workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def _work_on(work: Work, read: Callable[..., Block], *pieces: Any) -> Any:
    return _sum_over(work, [Shard(read, pieces)])[0]


def _add(*parts: Any) -> Any:
    return reduce(operator.add, parts)


def _on_cluster(shard: Shard, client: Any) -> list[Any]:
    future = sys.modules["distributed"].Future
    return [client.compute(p) if is_dask(p) and not isinstance(p, future) else p for p in shard.pieces]


def _submit_beside_rows(work: Any, shards: Sequence[Shard], client: Any) -> Iterator[Any]:
    """A task for each shard, on the worker that holds its rows for as long as that one lives and no other is idle."""
    kind = sys.modules["distributed"].Future
    held = [shard.pieces[0] for shard in shards if isinstance(shard.pieces[0], kind)]
    holders = client.who_has(held) if held else {}
    for shard in shards:
        place = holders.get(getattr(shard.pieces[0], "key", None))
        options = {"workers": list(place), "allow_other_workers": True} if place else {}
        yield client.submit(_work_on, work, shard.read, *_on_cluster(shard, client), pure=False, **options)


def _total_on_cluster(work: Work, shards: Iterable[Shard], client: Any, bar: Any) -> Any:
    """Each worker adds up its own results first, since one shard's moments can be as large as its rows.

    Everything is a task, never scattered data, so the scheduler can redo whatever a lost worker held.
    """
    shared = client.submit(_add, work, pure=False)
    window = _FAN_IN * max(sum(client.nthreads().values()), 1)  # a stream is read no faster than the cluster works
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

    stream = iter(shards)
    while batch := list(islice(stream, _FAN_IN)):
        running.update(list(_submit_beside_rows(shared, batch, client)))
        while running.count() >= window:
            collect()
    while not running.is_empty():
        collect()
    level = [client.submit(_add, *pile, pure=False) for pile in piles.values()]
    while len(level) > 1:
        level = [client.submit(_add, *level[i : i + _FAN_IN], pure=False) for i in range(0, len(level), _FAN_IN)]
    return level[0].result()


def _work_on_all(work: Callable[[Iterator[Block]], Any], reads: Sequence[Any], *pieces: Any) -> Any:
    width = len(pieces) // len(reads)
    return work(thread_map(lambda i: reads[i](*pieces[i * width : (i + 1) * width]), range(len(reads))))


def _alone(function: Callable[..., Any], *arguments: Any) -> Any:
    with single_threaded():
        return function(*arguments)


def together(work: Callable[[Iterator[Block]], Any], shards: Sequence[Shard], executor: Any) -> Any:
    """``work(blocks)`` in one place: on a worker if there are workers, so that no rows come to the caller."""
    reads = [shard.read for shard in shards]
    pieces = [p for s in shards for p in (_on_cluster(s, executor) if is_client(executor) else s.pieces)]
    if executor is None:
        return _work_on_all(work, reads, *pieces)
    options = {"pure": False} if is_client(executor) else {}
    return executor.submit(_alone, _work_on_all, work, reads, *pieces, **options).result()
