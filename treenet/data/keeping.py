"""Keep blocks that are costly to make: in memory, in temporary files, or on Dask workers."""

from __future__ import annotations

import os
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from treenet.data import workers
from treenet.data.shards import Block, Shard
from treenet.relay import Noted, Relay

Shards = Callable[[], Iterator[Shard]]
Step = Callable[[Block], Block]

_KEPT_BYTES = 300 * 2**20  # of all the samples that are in memory at once; further ones go to temporary files
_in_memory: list[int] = []  # the size of each


@contextmanager
def kept_shards(source: Shards, make: Step, size: int, executor: Any, in_caller: bool) -> Iterator[Shards]:
    """Shards of ``make(block)``, about ``size`` bytes in all. Those that cannot be kept are made in every pass."""
    threaded = executor is None or isinstance(executor, ThreadPoolExecutor)
    store: _Store = _Store()
    with ExitStack() as stack:
        # Dask's scheduler keeps whatever a live task was sent, so it is not sent a large source whole.
        if workers.is_client(executor) and not (in_caller and size > _KEPT_BYTES):
            futures = workers.submit_each(make, source(), executor)
            stack.callback(executor.cancel, futures)
            yield partial(iter, [Shard(_opened, (future,)) for future in futures])
            return
        if threaded and size + sum(_in_memory) <= _KEPT_BYTES:
            store = _Memory()
            _in_memory.append(size)
            stack.callback(_in_memory.remove, size)
        elif not workers.is_client(executor):
            with suppress(OSError):
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="treenet-", ignore_cleanup_errors=True))
                # A file spares sending the rows again, if the workers are on this machine. A recipe costs nothing.
                store = _Files(Path(folder), in_caller and (threaded or isinstance(executor, ProcessPoolExecutor)))
        yield _Keeper(source, make, store)


def _opened(noted: Noted) -> Block:
    return Relay()(noted)


class _Store:
    """A place for blocks. This one keeps none."""

    def holds(self, number: int) -> bool:
        """Whether `get` can be relied on, so that the source need not be read."""
        return False

    def get(self, number: int) -> Block | None:
        return None

    def put(self, number: int, block: Block) -> None:
        return None


@dataclass(frozen=True)
class _Memory(_Store):
    blocks: dict[int, Block] = field(default_factory=dict)

    def holds(self, number: int) -> bool:
        return number in self.blocks

    def get(self, number: int) -> Block | None:
        return self.blocks.get(number)

    def put(self, number: int, block: Block) -> None:
        self.blocks[number] = block


@dataclass(frozen=True)
class _Files(_Store):
    folder: Path
    trusted: bool

    def _path(self, number: int) -> Path:
        return self.folder / f"{number}.rows"

    def holds(self, number: int) -> bool:
        return self.trusted and os.path.exists(self._path(number))

    def get(self, number: int) -> Block | None:
        with suppress(OSError, ValueError, EOFError), self._path(number).open("rb") as file:
            (start, weighted), rows = np.load(file).tolist(), np.load(file)
            return Block(rows, np.load(file) if weighted else None, start)
        return None

    def put(self, number: int, block: Block) -> None:
        draft = self._path(number).with_suffix(f".{os.getpid()}.{threading.get_ident()}")
        weights = [] if block.weights is None else [block.weights]
        with suppress(OSError):
            try:
                with draft.open("wb") as file:
                    for part in (np.array([block.start, len(weights)]), block.rows, *weights):
                        np.save(file, part)
                draft.replace(self._path(number))
            finally:
                draft.unlink(missing_ok=True)


class _Keeper:
    """Gives the shards of a source from a store, and fills the store with those that it lacks."""

    def __init__(self, source: Shards, make: Step, store: _Store) -> None:
        self._source, self._make, self._store = source, make, store
        self._count = 0

    def __call__(self) -> Iterator[Shard]:
        if self._count and all(map(self._store.holds, range(self._count))):
            yield from (Shard(partial(_fetch, self._store, number), ()) for number in range(self._count))
            return
        number = -1
        for number, shard in enumerate(self._source()):
            yield Shard(partial(_fetch_or_make, self._store, number, self._make, shard.read), shard.pieces)
        self._count = number + 1


def _fetch(store: _Store, number: int) -> Block:
    block = store.get(number)
    if block is None:
        raise OSError("a temporary file of samples was removed while it was being read; run the fit again")
    return block


def _fetch_or_make(store: _Store, number: int, make: Step, read: Callable[..., Block], *pieces: Any) -> Block:
    block = store.get(number)
    if block is None:
        block = make(read(*pieces))
        store.put(number, block)
    return block
