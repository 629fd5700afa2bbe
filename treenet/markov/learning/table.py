"""The pairs, and every number that has been derived from them so far, as one streamed table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from treenet import defaults
from treenet.data import Block, Samples
from treenet.inputs import Array
from treenet.training import maps

_CHUNK_ENTRIES = 2**21


class Field(NamedTuple):
    """A number for each variable: its row in the table, or -1 if it has none. An ``odd`` one changes sign with it."""

    rows: Array
    odd: bool


def rows_of(fields: Sequence[Field]) -> Array:
    rows = np.concatenate([field.rows for field in fields])
    return rows[rows >= 0]


def like(fields: Sequence[Field], rows: Array) -> list[Field]:
    """Fields with the pattern of these, that take ``rows`` in order."""
    pattern = np.array([field.rows for field in fields])
    pattern[pattern >= 0] = rows
    return [Field(own, field.odd) for own, field in zip(pattern, fields, strict=True)]


@dataclass(frozen=True)
class _View:
    """Takes a block that holds the ``stored`` rows to one that holds ``wanted``: a copy for each of its own rows."""

    stack: maps.Stack
    stored: Array
    wanted: Array

    def __call__(self, block: Block) -> Block:
        (copies, width), n = self.wanted.shape, len(block.rows)
        out, step = np.empty((width, copies, n)), max(_CHUNK_ENTRIES // self.stack.height, 256)
        for start in range(0, n, step):
            table = self.stack.completed(self.stored, block.rows[start : start + step].T, self.wanted)
            out[:, :, start : start + step] = table[self.wanted.T]
        weights = None if block.weights is None else np.tile(block.weights, copies)
        return Block(out.reshape(width, -1).T, weights, block.start)


@dataclass(frozen=True)
class Table:
    """Row ``i`` is row ``i`` of ``stack``, whose inputs are a start and its ends: one, or a mirrored pair.

    ``samples`` and ``held_out`` hold the rows ``stored``, and others are computed as they are read. What is stored
    lasts until ``scope`` closes. ``smooth`` may hold a few more rows, from starts that are unlike the others.
    """

    samples: Samples
    count: int
    held_out: Block
    stack: maps.Stack
    stored: Array
    scope: ExitStack
    smooth: Block | None = None
    stride: int = 1

    @classmethod
    def of(cls, samples: Samples, count: int, held_out: Block, scope: ExitStack) -> Table:
        width = len(samples.variables)
        return cls(samples, count, held_out, maps.Stack(width, (), (), np.arange(0)), np.arange(width), scope)

    def then(self, step: maps.Map, sources: Array) -> tuple[Table, Array]:
        """The table with the values of one more map, and their rows."""
        stack = self.stack.then(step, sources)
        return replace(self, stack=stack), stack.outputs

    def derive(self, formula: Callable[..., Any], *arguments: Array) -> tuple[Table, Array]:
        """`then`, for NumPy code that takes arrays shaped like ``arguments``, which hold rows."""

        def flat(values: Any) -> Any:
            parts = np.split(values, np.cumsum([rows.size for rows in arguments], dtype=int))[:-1]
            return formula(*(part.reshape(rows.shape) for part, rows in zip(parts, arguments, strict=True)))

        sources = np.concatenate([np.arange(0), *(rows.ravel() for rows in arguments)])
        return self.then(maps.trace(flat, len(sources)), sources)

    def _view(self, rows: Array) -> _View:
        return _View(self.stack, self.stored, np.atleast_2d(rows))

    def view(self, rows: Array) -> Samples:
        """These rows as samples. With ``(copies, k)`` of them, each start gives that many samples."""
        return self.samples.map(self._view(rows), range(rows.shape[-1]))

    def held(self, rows: Array) -> Block:
        """`view`, for the held-out starts."""
        return self._view(rows)(self.held_out)

    def storing(self, rows: Array) -> Table:
        """The table in which these rows, which are dear, are computed only once."""
        stored = np.union1d(self.stored, rows)
        samples = self.scope.enter_context(self.view(stored).stored(self.count))
        smooth = self.smooth and self._view(stored)(self.smooth)
        return replace(self, samples=samples, held_out=self.held(stored), stored=stored, smooth=smooth)

    def with_smooth(self) -> Table:
        """With some of the `smooth` rows in every shard."""
        return self if self.smooth is None else replace(self, samples=self.samples.map(partial(_joined, self.smooth)))

    def thinned(self, stride: int) -> Table:
        """With about every ``stride``-th of the first table's starts to train on."""
        if (step := stride // self.stride) < 2:
            return self
        samples = self.samples.map(partial(_every, step))
        return replace(self, samples=samples, count=self.count // step, stride=self.stride * step)


def _joined(extra: Block, block: Block) -> Block:
    chosen = np.random.default_rng(block.start).permutation(len(extra.rows))
    return block._replace(
        rows=np.vstack([block.rows, extra.rows[chosen[: int(defaults.smooth.SHARE * len(block.rows))]]])
    )


def _every(stride: int, block: Block) -> Block:
    return block.where(slice(None, None, stride))
