"""Samples: rows that a fit can pass over several times in bounded memory, wherever they live."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from treenet.data import workers
from treenet.data.dask_arrays import DaskRows
from treenet.data.keeping import kept_shards
from treenet.data.shards import (
    Block,
    HoldOut,
    Reader,
    Shard,
    as_table,
    joined,
    shard_rows,
    table_shards,
    unwrapped,
    variables_of,
)
from treenet.data.survey import Survey, survey_of, thinned_by_weight
from treenet.inputs import Array, aligned, as_floats, frozen, row_index
from treenet.relay import Relay
from treenet.runtime import progress_bar

_R = TypeVar("_R")
Step = Callable[[Block], Block]


class Samples:
    """Rows of data for the sketching engine.

    ``source`` is an ``(n, d)`` array, memory map, table of named columns, xarray or Dask collection; or a re-iterable
    of such chunks, or a function that returns an iterator of them. ``weights`` with an index are matched to the rows by
    it. The source is read in shards of a fixed length, so a result does not depend on how it is chunked or on the
    executor. It must not change while it is in use.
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
        lazy = [table.data for table in tables if isinstance(table.data, DaskRows)]
        if executor is None and lazy:
            executor = lazy[0].holder or workers.default_client()
        lengths = [table.data.shape[0] for table in tables if hasattr(table.data, "shape")]
        if len(set(lengths)) > 1:
            raise ValueError(f"{' and '.join(sources)} must have the same number of rows, not {lengths}")
        labels = [v if len(tables) == 1 else (table.name, v) for table in tables for v in table.variables]
        count = -(-lengths[0] // shard_rows(len(labels))) if len(lengths) == len(tables) else None
        if weights is not None:
            if tables[0].grouped and row_index(weights) is None:
                raise ValueError("a groupby reorders the rows, so weights must be a Series with the table's index")
            weights = aligned(weights, unwrapped(next(iter(sources.values()))), "weights")
        self._start(partial(table_shards, tables, _as_weights(weights)), count, labels, executor)
        self._in_caller = len(lazy) < len(tables) or not workers.is_client(executor)

    def _start(
        self, shards: Callable[[], Iterator[Shard]], count: int | None, variables: Sequence[Hashable], executor: Any
    ) -> None:
        workers.check_executor(executor)
        self.variables: tuple[Hashable, ...] = tuple(variables)
        self._shards, self._count, self._executor = shards, count, executor
        self._steps: tuple[Step, ...] = ()
        self._in_caller = False  # whether the rows start here, so that each pass sends them to the workers
        self._surveys: dict[bytes | None, Survey] = {}
        self._relay = Relay()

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
        past 300 MiB in all or with an executor, in temporary files until the ``with`` block ends.
        """
        workers.check_executor(executor)
        size = shard_rows(len(variables))
        starts = range(0, count, size)
        recipes = [partial(make, start, min(start + size, count)) for start in starts]
        labels = (("samples", tuple(variables)),)
        shards = [Shard(Reader(labels, None, start), (recipe,)) for start, recipe in zip(starts, recipes, strict=True)]
        samples = cls.__new__(cls)
        samples._start(partial(iter, shards), len(shards), variables, executor)
        with samples.stored(count) as kept:
            yield kept

    @contextmanager
    def stored(self, count: int) -> Iterator[Samples]:
        """These samples, about ``count`` rows, with the steps of `map` run once and kept as `generated` keeps rows."""
        make, size = partial(_after, self._steps, _itself), 8 * count * len(self.variables)
        kept = copy(self)
        with kept_shards(self._shards, make, size, self._executor, self._in_caller) as shards:
            kept._shards, kept._steps = shards, ()
            yield kept

    @property
    def shard_count(self) -> int:
        """The number of shards. A stream that has not been read yet is read once to count them."""
        self._count = self._count or sum(1 for _ in self._shards())
        return self._count

    def rounds(self, width: int) -> Iterator[Samples]:
        """These samples in parts of ``width`` shards, for work that must see its own results as it goes."""
        shards = self._read()
        while some := list(islice(shards, width)):
            part = copy(self)
            part._shards, part._count, part._surveys = partial(iter, some), len(some), {}
            yield part

    def _read(self) -> Iterator[Shard]:
        """The shards of one pass, which also counts them."""
        count = 0
        for shard in workers.ready(self._shards(), self._executor):
            count += 1
            yield shard
        self._count = count

    def __repr__(self) -> str:
        return f"Samples({len(self.variables)} variables, {self._count or 'streamed'} shards)"

    def map(self, step: Step, variables: Sequence[Hashable] | None = None) -> Samples:
        """These samples with ``step`` applied to every block as it is read."""
        mapped = copy(self)
        mapped._steps, mapped._surveys = (*self._steps, step), {}
        mapped.variables = self.variables if variables is None else tuple(variables)
        return mapped

    def named(self, variables: Sequence[Hashable]) -> Samples:
        """These samples with other labels for their columns."""
        renamed = copy(self)
        renamed.variables = tuple(variables)
        return renamed

    def total(self, work: Callable[[Block], _R], label: str = "reading", progress: bool | None = None) -> _R:
        """One pass: the sum of ``work(block)`` over all shards, in any order. Only these sums leave the workers."""
        with progress_bar(self._count, label, progress, "shard") as bar:
            noted = workers.total(partial(_after, self._steps, work), self._read(), self._executor, bar)
        return self._relay(noted)

    def survey(self, box: Array | None = None, label: str = "reading", progress: bool | None = None) -> Survey:
        """What one pass, which also checks every value, finds of the rows of positive weight in the ``(d, 2)`` box.

        It is remembered, so asking again is free.
        """
        key = None if box is None else box.tobytes()
        if key not in self._surveys:
            self._surveys[key] = self.total(partial(survey_of, box), label, progress)
        return self._surveys[key]

    def _any_survey(self, progress: bool | None) -> Survey:
        return next(iter(self._surveys.values()), None) or self.survey(progress=progress)

    def summary(self, label: str = "reading", progress: bool | None = None) -> Survey:
        """`survey` without a box, whose ``count`` includes rows of weight zero."""
        survey = self.survey(None, label, progress)
        return replace(survey, count=survey.rows)

    def fingerprint(self, progress: bool | None = None) -> str:
        """A checksum of the values and weights alone, as context for `as_seed`. It is free after any `survey`."""
        return f"{self._any_survey(progress).checksum:x}"

    def subsample(
        self, count: int, seed: np.random.SeedSequence, box: Array | None = None, *, numbered: bool = False
    ) -> Block:
        """About ``count`` rows at most, in their order, from all the rows of positive weight in ``box``.

        Each is kept with a chance in proportion to its weight, and reweighted so that sums stay unbiased. If there
        are no more than ``count``, all are kept. This takes a pass, and the rows come to the caller. If
        ``numbered``, one more column holds each row's number in the whole sample.
        """
        survey = self.survey(box, progress=False)
        rate = np.inf if survey.count <= count else count / survey.weight
        return self._gathered(partial(thinned_by_weight, box, rate, seed, numbered))

    def _gathered(self, pick: Step) -> Block:
        return joined(self.total(partial(_listed, pick), progress=False))

    def inspect(self, work: Callable[[Block], _R], count: int) -> _R:
        """``work`` on at most ``count`` rows at once, drawn evenly from shards that span the sample."""
        rows = shard_rows(len(self.variables))
        wanted = max(-(-count // rows) + 1, min(2**23 // (rows * len(self.variables)), 8))  # 8, unless they are large
        shards = self.shard_count
        chosen = set(np.linspace(0, shards - 1, min(wanted, shards)).round().astype(int).tolist())
        picked = (shard for i, shard in enumerate(islice(self._shards(), shards)) if i in chosen)
        return self._relay(workers.together(partial(_thinned, self._steps, work, count), picked, self._executor))

    def head(self, count: int) -> Block:
        """A subsample of at most ``count`` rows, with their weights, in the caller's memory."""
        return self.inspect(_itself, count)

    def split(self, count: int, *, run: int = 1, gap: int = 0) -> tuple[Samples, Block]:
        """Hold out about ``count`` rows, and return the rest and those.

        They are evenly spaced runs of ``run`` rows. For a time series, ``gap`` rows at each end of a run go to
        neither part.
        """
        rule = HoldOut.of(count, self._any_survey(None).rows, run, gap)
        return self.map(rule.rest), self._gathered(rule.held)


def as_samples(
    source: Any, variables: Sequence[Hashable] | None = None, *, weights: Any = None, executor: Any = None
) -> Samples:
    """``source`` as `Samples` for a fit: with these columns, or else in a tree's order, where integers are sorted."""
    if isinstance(source, Samples):
        if weights is not None or executor is not None:
            raise ValueError("a Samples carries its own weights and executor; pass them when you build it")
        if variables is not None and source.variables != tuple(variables):
            raise ValueError(f"the samples' variables {source.variables[:8]} are not the tree's {variables[:8]}")
        return source
    return Samples(source, variables or variables_of(source, "samples"), weights=weights, executor=executor)


def _as_weights(weights: Any) -> Array | None:
    if weights is None:
        return None
    if isinstance(weights, str):
        raise TypeError(f"weights must be numbers, not a column's name; pass table.pop({weights!r})")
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


def _listed(pick: Step, block: Block) -> list[Block]:
    return [pick(block)]


def _thinned(steps: Sequence[Step], work: Callable[[Block], _R], count: int, blocks: Iterator[Block]) -> _R:
    kept = [_after(steps, _itself, block) for block in blocks]
    share = count / max(sum(len(block.rows) for block in kept), 1)
    if share < 1:  # at random, since a stride could fall in step with the data
        rng = np.random.default_rng(0)
        kept = [b.where(np.sort(rng.permutation(len(b.rows))[: int(share * len(b.rows))])) for b in kept]
    whole = joined(kept)
    del kept
    return work(whole)
