"""Shards: bounded runs of rows that can be read again, here or on a worker."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from treenet.inputs import Array, as_floats, as_rows, require_finite


class Block(NamedTuple):
    """Finite float64 rows, their weights if any, and the number of the first row in the whole sample."""

    rows: Array
    weights: Array | None
    start: int

    def where(self, keep: Array | slice) -> Block:
        """Some of the rows."""
        return Block(self.rows[keep], None if self.weights is None else self.weights[keep], self.start)


@dataclass(frozen=True)
class Table:
    """Columns that came as one argument: an array, a Dask array, or a re-iterable of arrays."""

    name: str
    variables: tuple[Hashable, ...]
    data: Any


@dataclass(frozen=True)
class Shard:
    """``read(*pieces)`` gives the block. A piece is an array, or stands for one (a Dask future, a recipe)."""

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
    if is_dask(piece):
        return piece.compute(scheduler="synchronous")
    return piece() if callable(piece) else piece


def is_dask(value: Any) -> bool:
    return hasattr(value, "__dask_graph__")


def shard_rows(columns: int) -> int:
    """Rows in a shard. It depends on the width alone, so sums never depend on how the input was chunked."""
    return int(np.clip(2**20 // columns, 1024, 16384))


def as_table(source: Any, variables: Sequence[Hashable] | None, name: str) -> Table:
    """Classify a source without reading it. Unnamed columns are numbered."""
    if isinstance(source, Iterator):
        raise TypeError(f"{name} is read several times, so it cannot be an iterator; pass a function that returns one")
    if _is_chunked(source):
        first = next(_chunks(source), None)
        if first is None:
            raise ValueError(f"{name} has no rows")
        return Table(name, _variables_of(first, variables, name), source)
    if not hasattr(source, "shape"):
        source = as_floats(source, name)
    labels = _variables_of(source, variables, name)
    if not is_dask(source):
        return Table(name, labels, as_rows(source, labels, name)[0])
    if hasattr(source, "columns"):
        raise TypeError(f"{name} is a Dask DataFrame; pass {name}.to_dask_array(lengths=True)")
    if np.isnan(source.shape[0]):
        raise ValueError(f"{name} has chunks of unknown length; call {name}.compute_chunk_sizes() first")
    if source.shape[1:] != (len(labels),):
        raise ValueError(f"{name} has shape {source.shape}, but needs shape (n, {len(labels)})")
    return Table(name, labels, source)


def _is_chunked(source: Any) -> bool:
    if hasattr(source, "shape") or isinstance(source, str):
        return False
    if isinstance(source, Sequence):
        return len(source) > 0 and np.ndim(source[0]) == 2
    return callable(source) or isinstance(source, Iterable)


def _chunks(source: Any) -> Iterator[Any]:
    return iter(source() if callable(source) else source)


def _variables_of(rows: Any, variables: Sequence[Hashable] | None, name: str) -> tuple[Hashable, ...]:
    shape = np.shape(rows)
    if len(shape) not in (1, 2):
        raise ValueError(f"{name} has shape {shape}; pass one sample in each row, shape (n, d)")
    if 0 in shape:
        raise ValueError(f"{name} has shape {shape}, so there are no samples to fit")
    if variables is not None:
        return tuple(variables)
    return tuple(rows.columns) if hasattr(rows, "columns") else tuple(range(shape[1] if len(shape) == 2 else 1))


def _pieces(table: Table, size: int) -> Iterator[tuple[Any, int]]:
    """Runs of ``size`` rows, and their lengths."""
    if is_dask(table.data):
        even = table.data.rechunk((size, -1))
        yield from zip(even.to_delayed().ravel(), even.chunks[0], strict=True)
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


@dataclass(frozen=True)
class Spilled:
    """Rows made once and kept in a file. Where the file is out of reach or the disk is full, they are made again."""

    make: Callable[[], Block]
    path: Path

    def __call__(self) -> Block:
        if self.path.exists():
            with np.load(self.path) as file:
                return Block(file["rows"], file.get("weights"), int(file["start"]))
        rows = self.make()
        partial = self.path.with_suffix(f".{os.getpid()}.{threading.get_ident()}.npz")
        with suppress(OSError):
            np.savez(partial, **{name: part for name, part in rows._asdict().items() if part is not None})
            partial.replace(self.path)
        return rows


class Kept:
    """Rows made once and kept in memory."""

    def __init__(self, make: Callable[[], Block]) -> None:
        self._make = make
        self._rows: Block | None = None

    def __call__(self) -> Block:
        if self._rows is None:
            self._rows = self._make()
        return self._rows
