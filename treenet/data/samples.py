"""Samples: rows that a fit can pass over several times in bounded memory, wherever they live."""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager
from copy import copy
from dataclasses import dataclass
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from treenet.data import workers
from treenet.data.shards import Block, Kept, Reader, Shard, Spilled, as_table, is_dask, shard_rows, table_shards
from treenet.inputs import Array, as_floats, frozen
from treenet.runtime import progress_bar

_R = TypeVar("_R")
Step = Callable[[Block], Block]

_KEPT_BYTES = 300 * 2**20  # generated samples past this size go to temporary files


@dataclass(frozen=True)
class Summary:
    """The number of rows, and each column's least and greatest value."""

    count: int
    low: Array
    high: Array

    def __add__(self, other: Summary) -> Summary:
        return Summary(self.count + other.count, np.minimum(self.low, other.low), np.maximum(self.high, other.high))


class Samples:
    """Rows of data for the sketching engine.

    ``source`` is an ``(n, d)`` array, memory map, DataFrame or Dask array; or a re-iterable of such chunks, or a
    function that returns an iterator of them. It is read in shards of a fixed length, so a result does not depend on
    how the source is chunked or on the executor. The source must not change while it is in use.
    """

    def __init__(
        self, source: Any, variables: Sequence[Hashable] | None = None, *, weights: Any = None, executor: Any = None
    ) -> None:
        self._open({"samples": source}, variables, weights, executor)

    def _open(
        self, sources: Mapping[str, Any], variables: Sequence[Hashable] | None, weights: Any, executor: Any
    ) -> None:
        tables = []
        for name, source in sources.items():
            tables.append(as_table(source, variables, name))
            variables = tables[0].variables
        if executor is None and any(is_dask(table.data) for table in tables):
            executor = workers.default_client()
        lengths = [table.data.shape[0] for table in tables if hasattr(table.data, "shape")]
        if len(set(lengths)) > 1:
            raise ValueError(f"{' and '.join(sources)} must have the same number of rows, not {lengths}")
        labels = [v if len(tables) == 1 else (table.name, v) for table in tables for v in table.variables]
        count = -(-lengths[0] // shard_rows(len(labels))) if len(lengths) == len(tables) else None
        self._start(partial(table_shards, tables, _as_weights(weights)), count, labels, executor)

    def _start(
        self, shards: Callable[[], Iterator[Shard]], count: int | None, variables: Sequence[Hashable], executor: Any
    ) -> None:
        workers.check_executor(executor)
        self.variables: tuple[Hashable, ...] = tuple(variables)
        self._shards, self._count, self._executor = shards, count, executor
        self._steps: tuple[Step, ...] = ()
        self._summary: Summary | None = None

    @classmethod
    def side_by_side(
        cls,
        sources: Mapping[str, Any],
        variables: Sequence[Hashable] | None = None,
        *,
        weights: Any = None,
        executor: Any = None,
    ) -> Samples:
        """Several named sources with the same columns and rows, as one with variables ``(name, variable)``."""
        samples = cls.__new__(cls)
        samples._open(sources, variables, weights, executor)
        return samples

    @classmethod
    @contextmanager
    def generated(
        cls, make: Callable[[int, int], Array], count: int, variables: Sequence[Hashable], *, executor: Any = None
    ) -> Iterator[Samples]:
        """``count`` rows from ``make(start, stop)``, which must give the same rows whenever it is called.

        Each shard is made once, where it is used: Dask workers keep theirs, and otherwise they stay in memory or,
        past 300 MiB or with an executor, in temporary files until the ``with`` block ends.
        """
        workers.check_executor(executor)
        size = shard_rows(len(variables))
        starts = range(0, count, size)
        recipes = [partial(make, start, min(start + size, count)) for start in starts]
        labels = (("samples", tuple(variables)),)
        shards = [Shard(Reader(labels, None, start), (recipe,)) for start, recipe in zip(starts, recipes, strict=True)]
        samples = cls.__new__(cls)
        samples._start(partial(iter, shards), len(shards), variables, executor)
        with samples._kept(8 * count * len(variables)) as kept:
            yield kept

    @contextmanager
    def _kept(self, size: int) -> Iterator[Samples]:
        """These samples, of about ``size`` bytes, with each block made once and then kept."""
        executor, make = self._executor, partial(_after, self._steps, _itself)
        with ExitStack() as stack:
            pieces: list[Any]
            if workers.is_client(executor):
                pieces = workers.submit_each(make, list(self._shards()), executor)
                stack.callback(executor.cancel, pieces)
            elif executor is None and size <= _KEPT_BYTES:
                pieces = [Kept(partial(_made, make, shard)) for shard in self._shards()]
            else:
                folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="treenet-", ignore_cleanup_errors=True))
                recipes = (partial(_made, make, shard) for shard in self._shards())
                pieces = [Spilled(recipe, Path(folder, f"{i}.npz")) for i, recipe in enumerate(recipes)]
            yield self._of([Shard(_kept_block, (piece,)) for piece in pieces], ())

    def stored(self, count: int) -> AbstractContextManager[Samples]:
        """These samples, about ``count`` rows, with the steps of `map` run once and kept as `generated` keeps rows."""
        return self._kept(8 * count * len(self.variables))

    def _of(self, shards: Sequence[Shard], steps: tuple[Step, ...]) -> Samples:
        samples = type(self).__new__(type(self))
        samples._start(partial(iter, shards), len(shards), self.variables, self._executor)
        samples._steps = steps
        return samples

    @property
    def shard_count(self) -> int:
        """The number of shards. A stream is read once to count them."""
        self._count = self._count or sum(1 for _ in self._shards())
        return self._count

    def rounds(self, width: int) -> Iterator[Samples]:
        """These samples in parts of ``width`` shards, for work that must see its own results as it goes."""
        shards = self._shards()
        while part := list(islice(shards, width)):
            yield self._of(part, self._steps)

    def __repr__(self) -> str:
        return f"Samples({len(self.variables)} variables, {self._count or 'streamed'} shards)"

    def map(self, step: Step, variables: Sequence[Hashable] | None = None) -> Samples:
        """These samples with ``step`` applied to every block as it is read."""
        mapped = copy(self)
        mapped._steps, mapped._summary = (*self._steps, step), None
        mapped.variables = self.variables if variables is None else tuple(variables)
        return mapped

    def total(self, work: Callable[[Block], _R], label: str = "reading", progress: bool | None = None) -> _R:
        """One pass: the sum of ``work(block)`` over all shards, in any order. Only these sums leave the workers."""
        with progress_bar(self._count, label, progress, "shard") as bar:
            return workers.total(partial(_after, self._steps, work), self._shards(), self._executor, bar)

    def summary(self, label: str = "reading", progress: bool | None = None) -> Summary:
        """The count and the column ranges, from one pass that also checks every value."""
        if self._summary is None:
            self._summary = self.total(_summarise, label, progress)
        return self._summary

    def inspect(self, work: Callable[[Block], _R], count: int) -> _R:
        """``work`` on at most ``count`` rows at once, drawn evenly from shards that span the sample."""
        wanted = max(-(-count // shard_rows(len(self.variables))) + 1, 8)
        shards = self.shard_count
        chosen = set(np.linspace(0, shards - 1, min(wanted, shards)).round().astype(int).tolist())
        picked = [shard for i, shard in enumerate(islice(self._shards(), shards)) if i in chosen]
        return workers.together(partial(_thinned, self._steps, work, count), picked, self._executor)

    def head(self, count: int) -> Block:
        """A subsample of at most ``count`` rows, with their weights, in the caller's memory."""
        return self.inspect(_itself, count)

    def split(self, count: int, *, run: int = 1, gap: int = 0) -> tuple[Samples, Block]:
        """Hold out about ``count`` rows, and return the rest and those.

        They are evenly spaced runs of ``run`` rows. For a time series, ``gap`` rows at each end of a run go to
        neither part.
        """
        period = max(-(-self.summary().count // count), 2) * run
        held = self.total(partial(_held_out, period, run, gap), progress=False)
        return self.map(partial(_not_held_out, period, run)), _join(sorted(held, key=lambda block: block.start))


def _as_weights(weights: Any) -> Array | None:
    if weights is None:
        return None
    values = as_floats(weights, "weights")
    if values.ndim != 1:
        raise ValueError(f"weights has shape {values.shape}; pass one weight for each row")
    bad = np.flatnonzero(~(np.isfinite(values) & (values >= 0)))
    if len(bad):
        raise ValueError(f"weights has {values[bad[0]]} at row {bad[0]}; weights must be finite and at least 0")
    if not values.any():
        raise ValueError("weights are all zero; at least one must be positive")
    return frozen(values / values.max())


def _itself(block: Block) -> Block:
    return block


def _after(steps: Sequence[Step], work: Callable[[Block], _R], block: Block) -> _R:
    for step in steps:
        block = step(block)
    return work(block)


def _made(make: Step, shard: Shard) -> Block:
    return make(shard.read(*shard.pieces))


def _kept_block(piece: Any) -> Block:
    return piece() if callable(piece) else piece


def _summarise(block: Block) -> Summary:
    rows = block.rows
    return Summary(len(rows), rows.min(axis=0, initial=np.inf), rows.max(axis=0, initial=-np.inf))


def _join(blocks: Sequence[Block]) -> Block:
    weights = [block.weights for block in blocks if block.weights is not None]
    return Block(np.concatenate([block.rows for block in blocks]), np.concatenate(weights) if weights else None, 0)


def _thinned(steps: Sequence[Step], work: Callable[[Block], _R], count: int, blocks: Iterator[Block]) -> _R:
    kept = [_after(steps, _itself, block) for block in blocks]
    share = count / max(sum(len(block.rows) for block in kept), 1)
    if share < 1:  # at random, since a stride could fall in step with the data
        rng = np.random.default_rng(0)
        kept = [b.where(np.sort(rng.permutation(len(b.rows))[: int(share * len(b.rows))])) for b in kept]
    whole = _join(kept)
    del kept
    return work(whole)


def _phase(period: int, run: int, block: Block) -> Array:
    return (block.start + np.arange(len(block.rows)) - (period - run) // 2) % period


def _held_out(period: int, run: int, gap: int, block: Block) -> list[Block]:
    phase = _phase(period, run, block)
    return [block.where((phase >= gap) & (phase < run - gap))]


def _not_held_out(period: int, run: int, block: Block) -> Block:
    return block.where(_phase(period, run, block) >= run)
