"""The two passes over the samples. Each is a plain sum over blocks, so it streams and distributes."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from treenet.bases import FullBasis
from treenet.data.shards import Block
from treenet.inputs import Array
from treenet.network import Node, Tree
from treenet.sketching.features import Plan, basis_rows, bunches, kernels_for

_SMALL_CORE = 600  # entries, past which matrix products beat the compiled loop
_NARROW, _SLICE = 16, 2048  # columns, and the rows of those that are taken at a time
_VALUES = 2**22  # most entries in one temporary array of products


@dataclass(frozen=True)
class Moments:
    """Weighted sums over samples. Those of two chunks add up to those of both."""

    sums: tuple[Array, ...]
    weight: float
    square_weight: float
    count: int
    outside: int

    def __add__(self, other: Moments) -> Moments:
        if not (self.sums and other.sums):  # a block with no rows inside the domain
            sums = self.sums or other.sums
        elif [a.shape for a in self.sums] != [b.shape for b in other.sums]:
            raise ValueError("these moments differ in shape: a sketch must give the same functions for every chunk")
        else:
            sums = tuple(np.add(a, b, dtype=np.float64) for a, b in zip(self.sums, other.sums, strict=True))
        return Moments(
            sums,
            self.weight + other.weight,
            self.square_weight + other.square_weight,
            self.count + other.count,
            self.outside + other.outside,
        )

    def __sizeof__(self) -> int:
        """Dask reads this to decide where to run a task."""
        return object.__sizeof__(self) + sum(total.nbytes for total in self.sums)

    @property
    def effective_count(self) -> float:
        """The number of unweighted samples that would be as informative."""
        return self.weight**2 / self.square_weight

    def means(self) -> list[Array]:
        return [np.divide(total, self.weight, dtype=np.float64) for total in self.sums]


class Modes(NamedTuple):
    """An edge's functions ``phi = inner @ (1, s)`` and ``psi = outer @ (1, t)``, with ``E[phi psi^T] = I``."""

    inner: Array
    outer: Array


def inside(bases: Sequence[FullBasis | None], block: Block) -> Block:
    """The rows that lie in every basis's domain. None takes any value."""
    if not len(block.rows):
        return block
    low, high = block.rows.min(axis=0), block.rows.max(axis=0)
    keep = np.ones(len(block.rows), dtype=bool)
    for j, basis in enumerate(bases):
        if basis is not None and not basis.covers(low[j], high[j]):
            keep &= basis.contains(block.rows[:, j])
    return block if keep.all() else block.where(keep)


def in_slices(work: Callable[[Block], Moments]) -> Callable[[Block], Moments]:
    """``work``, on parts of a long narrow block whose tables stay in the cache."""
    return partial(_sliced, work)


def _sliced(work: Callable[[Block], Moments], block: Block) -> Moments:
    if block.rows.shape[1] > _NARROW or len(block.rows) <= _SLICE:
        return work(block)
    return reduce(add, (work(block.where(slice(i, i + _SLICE))) for i in range(0, len(block.rows), _SLICE)))


def _columns(block: Block) -> Array:
    columns = np.empty(block.rows.shape[::-1])
    for start in range(0, len(block.rows), 128):  # in strips, which stay in the cache
        columns[:, start : start + 128] = block.rows[start : start + 128].T
    return columns


def _moments(sums: Sequence[Array], kept: Block, block: Block) -> Moments:
    n = len(kept.rows)
    weights = np.ones(n) if kept.weights is None else kept.weights
    return Moments(tuple(sums), float(weights.sum()), float(weights @ weights), n, len(block.rows) - n)


def edge_moments(plan: Plan, bases: Sequence[FullBasis], dtype: Any, block: Block) -> Moments:
    """First pass: for each table of sketch functions, the sum of their pairwise products."""
    kept = inside(bases, block)
    sums, kernels = [], kernels_for(dtype)
    for table, _, blocks in plan.tables(_columns(kept), dtype) if len(kept.rows) else ():
        if kept.weights is not None:
            table *= np.sqrt(kept.weights).astype(table.dtype)
        sums.append(kernels.gram(table, blocks) if kernels else table @ table.T)
    return _moments(sums, kept, block)


def core_moments(
    plan: Plan, tree: Tree, bases: Sequence[FullBasis], modes: Sequence[Modes], dtype: Any, block: Block
) -> Moments:
    """Second pass: for each node, the sums of ``basis x phi(children) x psi(parent)`` and of its square."""
    kept = inside(bases, block)
    if not len(kept.rows):
        return _moments((), kept, block)
    columns = _columns(kept)
    weights = np.ones((1, len(kept.rows)), dtype) if kept.weights is None else kept.weights.astype(dtype)[None]
    phi: dict[int, Array] = {}
    order = [column for node in tree.nodes for column in node.columns]
    upcoming = ([order[place] for place in places] for places in bunches(bases, order))
    rows: dict[int, Array] = {}

    def core(node: Node, psi: Array) -> Array:
        while not all(column in rows for column in node.columns):
            bunch = next(upcoming)
            rows.update(zip(bunch, basis_rows(bases[bunch[0]], columns[bunch], dtype), strict=True))
        factors = [rows.pop(column) for column in node.columns]
        factors += [phi.pop(child.index) for child in node.children]
        return _product_sums([*factors, psi if kept.weights is None else psi * weights])

    sums = []
    for table, edges, _ in plan.tables(columns, dtype):
        for edge, inner, outer in edges:
            phi[edge] = _combine(modes[edge].inner, table, inner)
            sums.append(core(tree.nodes[edge], _combine(modes[edge].outer, table, outer)))
    sums.append(core(tree.root, np.ones_like(weights))[..., 0])
    return _moments(sums, kept, block)


def _combine(matrix: Array, table: Array, rows: Array) -> Array:
    if kernels := kernels_for(table.dtype):
        return kernels.combine(matrix, table, rows)
    return matrix.astype(table.dtype) @ table[np.concatenate(([0], rows))]


def _product_sums(factors: list[Array]) -> Array:
    """Sums over the last axis of the outer product of ``factors``, stacked on those of its square."""
    shape = [len(factor) for factor in factors]
    if len(shape) <= 3 and math.prod(shape) <= _SMALL_CORE and (kernels := kernels_for(factors[0].dtype)):
        padded = [np.ones_like(factors[0][:1]) for _ in range(3 - len(shape))] + factors
        return kernels.product_sums(*map(np.ascontiguousarray, padded)).reshape(2, *shape)
    half = min(range(1, len(shape) + 1), key=lambda i: math.prod(shape[:i]) + math.prod(shape[i:]))
    heights = [math.prod(shape[:half]), math.prod(shape[half:])]
    sums = np.zeros((2, *heights), factors[0].dtype)
    n, step = factors[0].shape[1], max(_VALUES // max(heights), 1)
    for start in range(0, n, step):
        pieces = [factor[:, start : start + step] for factor in factors]
        left, right = _outer(pieces[:half]), _outer(pieces[half:] or [np.ones_like(pieces[0][:1])])
        # Unlike @, dot lets other threads run even when its result is small.
        sums[0] += np.dot(left, right.T)
        sums[1] += np.dot(np.square(left), np.square(right).T)
    return sums.reshape(2, *shape)


def _outer(factors: list[Array]) -> Array:
    product = factors[0]
    for factor in factors[1:]:
        product = (product[:, None] * factor).reshape(-1, factor.shape[1])
    return product
