"""Read Dask arrays and DataFrames in shards, computing each of their chunks once in a pass."""

from __future__ import annotations

import sys
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from treenet.inputs import Array, as_floats

_WINDOW_BYTES = 2**28  # of chunks that are computed together and held, here or for each worker


class Span(NamedTuple):
    """Some rows of a delayed chunk that has ``size`` bytes in all."""

    chunk: Any
    size: int
    rows: slice


@dataclass(frozen=True)
class Cut:
    """The rows of one shard, the argument that they came in, and the client that holds them if they are persisted."""

    spans: tuple[Span, ...]
    name: str
    holder: Any


@dataclass(frozen=True)
class DaskRows:
    """A Dask array as delayed chunks of whole rows."""

    chunks: tuple[Any, ...]
    lengths: tuple[int, ...]
    shape: tuple[int, int]
    name: str
    holder: Any

    @classmethod
    def of(cls, array: Any, variables: Sequence[Hashable], name: str) -> DaskRows:
        distributed = sys.modules.get("distributed")
        futures = distributed.futures_of(array) if distributed else []
        if np.isnan(array.shape).any():
            array = array.copy().compute_chunk_sizes()
        array = array[:, None] if array.ndim == 1 else array
        if array.shape[1:] != (len(variables),):
            raise ValueError(f"{name} has shape {array.shape}, but needs shape (n, {len(variables)})")
        if not len(array):
            raise ValueError(f"{name} has shape {array.shape}, so there are no samples to fit")
        array = array.rechunk({1: -1})
        holder = futures[0].client if futures else None
        return cls(tuple(array.to_delayed().ravel()), array.chunks[0], array.shape, name, holder)

    def cuts(self, size: int) -> Iterator[tuple[Cut, int]]:
        """Runs of ``size`` rows, and their lengths."""
        spans, held = [], 0
        for chunk, length in zip(self.chunks, self.lengths, strict=True):
            start = 0
            while start < length:
                stop = min(start + size - held, length)
                spans.append(Span(chunk, 8 * length * self.shape[1], slice(start, stop)))
                held, start = held + stop - start, stop
                if held == size:
                    yield Cut(tuple(spans), self.name, self.holder), size
                    spans, held = [], 0
        if held:
            yield Cut(tuple(spans), self.name, self.holder), held


class Chunks:
    """The chunks that a pass needs next: on the workers of ``client``, or without one in this process."""

    def __init__(self, client: Any) -> None:
        self._client, self._holder = client, None
        self._ordered: dict[Hashable, Any] = {}
        self._held: dict[Hashable, Any] = {}
        self._bytes = 0
        self._room = 0

    def order(self, cuts: Iterable[Cut]) -> bool:
        """Note the chunks that ``cuts`` need, and say whether it is time to `compute`."""
        self._room = self._room or _WINDOW_BYTES * (max(len(self._client.nthreads()), 1) if self._client else 1)
        for cut in cuts:
            self._holder = self._holder or cut.holder
            for span in cut.spans:
                if span.chunk.key not in self._ordered:
                    self._ordered[span.chunk.key] = span.chunk
                    self._bytes += span.size
        return self._bytes >= self._room

    def compute(self) -> None:
        """Compute in one graph those ordered that are not held already, and let go of all others."""
        self._held = {key: value for key, value in self._held.items() if key in self._ordered}
        new = {key: chunk for key, chunk in self._ordered.items() if key not in self._held}
        self._ordered, self._bytes = {}, 0
        if not new:
            return
        if self._client is None:
            values = sys.modules["dask"].compute(*new.values(), scheduler=self._holder)
        else:
            values = self._client.compute(list(new.values()))
        self._held.update(zip(new, values, strict=True))

    def rows(self, cut: Cut) -> Any:
        """The rows of a cut whose chunks have been computed, or a future of them."""
        join = _Joiner(cut.name, tuple(span.rows for span in cut.spans))
        chunks = [self._held[span.chunk.key] for span in cut.spans]
        return join(*chunks) if self._client is None else self._client.submit(join, *chunks, pure=False)


@dataclass(frozen=True)
class _Joiner:
    name: str
    rows: tuple[slice, ...]

    def __call__(self, *chunks: Any) -> Array:
        return np.concatenate([as_floats(c[rows], self.name) for c, rows in zip(chunks, self.rows, strict=True)])
