"""Shards: bounded runs of rows that can be read again, here or on a worker."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from treenet import defaults
from treenet.containers import column_names, columns_by_name, groups_of, is_dask, is_grouped, is_series, is_xarray
from treenet.data.dask_arrays import DaskRows
from treenet.errors import warn
from treenet.inputs import Array, as_floats, as_rows, require_finite
from treenet.network.builders import column_order


class Block(NamedTuple):
    """Finite float64 rows, their weights if any, and the number of the first row in the whole sample."""

    rows: Array
    weights: Array | None
    start: int

    def where(self, keep: Array | slice) -> Block:
        """Some of the rows."""
        return Block(self.rows[keep], None if self.weights is None else self.weights[keep], self.start)

    @property
    def row_weights(self) -> Array:
        """The weights, which are ones if none were given."""
        return np.ones(len(self.rows)) if self.weights is None else self.weights

    def usable(self, box: Array | None = None) -> Block:
        """The rows of positive weight that lie in ``box``, a ``(d, 2)`` array."""
        keep = self.row_weights > 0
        if box is not None:
            keep &= ((self.rows >= box[:, 0]) & (self.rows <= box[:, 1])).all(axis=1)
        return self if keep.all() else self.where(keep)

    def split(self, count: int, *, run: int = 1, gap: int = 0) -> tuple[Block, Block]:
        """`Samples.split`, for rows that are in memory."""
        rule, whole = HoldOut.of(count, len(self.rows), run, gap), self._replace(start=0)
        return rule.rest(whole), rule.held(whole)


def joined(blocks: Iterable[Block]) -> Block:
    """The blocks as one, in the order of their rows."""
    blocks = sorted(blocks, key=lambda block: block.start)
    weights = [block.weights for block in blocks if block.weights is not None]
    return Block(np.concatenate([block.rows for block in blocks]), np.concatenate(weights) if weights else None, 0)


@dataclass(frozen=True)
class HoldOut:
    """One run of ``run`` rows in every ``period`` is held out, less ``gap`` rows at each end, which are dropped."""

    period: int
    run: int
    gap: int

    @classmethod
    def of(cls, count: int, total: int, run: int, gap: int) -> HoldOut:
        return cls(max(-(-total // count), 2) * run, run, gap)

    def _phase(self, block: Block) -> Array:
        return (block.start + np.arange(len(block.rows)) - (self.period - self.run) // 2) % self.period

    def held(self, block: Block) -> Block:
        phase = self._phase(block)
        return block.where((phase >= self.gap) & (phase < self.run - self.gap))

    def rest(self, block: Block) -> Block:
        return block.where(self._phase(block) >= self.run)


@dataclass(frozen=True)
class Table:
    """Columns that came as one argument: an array, `DaskRows`, or a re-iterable of arrays."""

    name: str
    variables: tuple[Hashable, ...]
    data: Any
    grouped: bool = False  # whether a ``groupby`` has reordered the rows


@dataclass(frozen=True)
class Shard:
    """``read(*pieces)`` gives the block. A piece is an array, or stands for one (a `Cut`, a future, a recipe)."""

    read: Callable[..., Block]
    pieces: tuple[Any, ...]


@dataclass(frozen=True)
class Reader:
    """Checks the pieces of one shard and sets them side by side."""

    labels: tuple[tuple[str, tuple[Hashable, ...]], ...]
    weights: Array | None
    start: int

    def __call__(self, *pieces: Any) -> Block:
        parts = [as_floats(_resolve(piece), name) for piece, (name, _) in zip(pieces, self.labels, strict=True)]
        for part, (name, variables) in zip(parts, self.labels, strict=True):
            require_finite(part, name, variables, self.start)
        return Block(parts[0] if len(parts) == 1 else np.hstack(parts), self.weights, self.start)


def _resolve(piece: Any) -> Any:
    return piece() if callable(piece) else piece


def shard_rows(columns: int) -> int:
    """Rows in a shard. It depends on the width alone, so sums never depend on how the input was chunked."""
    return int(np.clip(2**20 // columns, 1024, 16384))


def as_table(source: Any, variables: Sequence[Hashable] | None, name: str) -> Table:
    """Classify a source without reading it. Unnamed columns are numbered."""
    source, grouped = unwrapped(source), is_grouped(source)
    own = _labels_of(source, name)
    labels = own if variables is None else tuple(variables)
    if _is_chunked(source):
        return Table(name, labels, source, grouped)
    if column_names(source) is not None:
        source = columns_by_name(source, labels, name)
    elif is_xarray(source):
        source = source.data
    if is_dask(source):
        array = source.to_dask_array() if hasattr(source, "to_dask_array") else source
        return Table(name, labels, DaskRows.of(array, labels, name))
    rows = as_rows(source, labels, name)[0]
    if not len(rows):
        raise ValueError(f"{name} has shape {rows.shape}, so there are no samples to fit")
    return Table(name, labels, rows)


def variables_of(source: Any, name: str) -> tuple[Hashable, ...]:
    """The labels of the columns of any source of `Samples`, in a tree's order: sorted, if they are integers.

    An array or unnamed table with far more columns than rows is reported as having its axes swapped.
    """
    source = unwrapped(source)
    shape: tuple[Any, ...] = getattr(source, "shape", ())
    named = any(isinstance(label, str) for label in column_names(source) or ())
    if not named and len(shape) == 2 and shape[0] and shape[1] >= max(defaults.rows.WIDE, 4 * shape[0]):
        message = f"{name} has shape {shape}, so its axes look swapped: each row must be one point. Transpose it"
        if shape[1] >= defaults.rows.WIDE * shape[0]:
            raise ValueError(f"{message}, or pass a tree if it really has {shape[1]} variables")
        warn(message)
    return column_order(_labels_of(source, name))


def unwrapped(source: Any) -> Any:
    """A ``groupby`` as a list of chunks, and a Dask bag or delayed value, which has no shape to cut by, computed."""
    if is_dask(source) and not is_xarray(source) and not hasattr(type(source), "shape"):
        source = source.compute()
    groups = groups_of(source)
    return source if groups is None else [g.to_frame(0) if is_series(g) else g for g in groups]


def _labels_of(source: Any, name: str) -> tuple[Hashable, ...]:
    if isinstance(source, Iterator):
        raise TypeError(f"{name} is read several times, so it cannot be an iterator; pass a function that returns one")
    rows: Any = next(_chunks(source), None) if _is_chunked(source) else source
    if rows is None and source is not None:
        raise ValueError(f"{name} has no rows")
    if names := column_names(rows):
        return tuple(names)
    shape = rows.shape if hasattr(rows, "shape") else as_floats(rows, name).shape
    if len(shape) not in (1, 2):
        raise ValueError(f"{name} has shape {shape}; pass one sample in each row, shape (n, d)")
    if any(isinstance(length, int) and not length for length in shape):
        raise ValueError(f"{name} has shape {shape}, so there are no samples to fit")
    return tuple(range(shape[1] if len(shape) == 2 else 1))


def _is_chunked(source: Any) -> bool:
    if hasattr(source, "shape") or isinstance(source, str | Mapping):
        return False
    if isinstance(source, Sequence):
        return len(source) > 0 and (isinstance(source[0], Mapping) or np.ndim(source[0]) == 2)
    return callable(source) or isinstance(source, Iterable)


def _chunks(source: Any) -> Iterator[Any]:
    return iter(source() if callable(source) else source)


def _pieces(table: Table, size: int) -> Iterator[tuple[Any, int]]:
    """Runs of ``size`` rows, and their lengths."""
    if isinstance(table.data, DaskRows):
        yield from table.data.cuts(size)
        return
    waiting: list[Array] = []
    held = 0
    for chunk in [table.data] if isinstance(table.data, np.ndarray) else _chunks(table.data):
        rows, _ = as_rows(chunk, table.variables, table.name)
        while len(rows) >= size - held:
            head, rows = rows[: size - held], rows[size - held :]
            # A stream may refill one buffer, so its rows are copied; an array's stay where they are.
            yield (head if table.data is chunk else np.concatenate([*waiting, head])), size
            waiting, held = [], 0
        waiting.append(np.array(rows))
        held += len(rows)
    if held:
        yield np.concatenate(waiting), held


def table_shards(tables: Sequence[Table], weights: Array | None) -> Iterator[Shard]:
    """The shards of tables that stand side by side."""
    labels = tuple((table.name, table.variables) for table in tables)
    if len({table.grouped for table in tables}) > 1:
        names = " and ".join(table.name for table in tables)
        raise ValueError(f"a groupby reorders the rows, so those of {names} cannot be paired; pass the whole tables")
    size = shard_rows(sum(len(table.variables) for table in tables))
    streams = [_pieces(table, size) for table in tables]
    start = 0
    while True:
        pieces, lengths = zip(*(next(stream, (None, 0)) for stream in streams), strict=True)
        if len(set(lengths)) > 1:
            raise ValueError(f"{' and '.join(name for name, _ in labels)} differ in their number of rows")
        stop = start + lengths[0]
        if weights is not None and (stop > len(weights) or start == stop != len(weights)):
            raise ValueError(f"weights has {len(weights)} entries, which is not one for each row of {tables[0].name}")
        if stop == start:
            return
        yield Shard(Reader(labels, None if weights is None else weights[start:stop], start), pieces)
        start = stop
