"""The latent tree: discrete states on the edges of a tree, and each variable drawn from bumps given a state."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from treenet.bases import FullBasis, Mapped
from treenet.data import Block
from treenet.functions import Density
from treenet.inputs import Array
from treenet.network import CoreGradient, Node, Tree, TreeTensor
from treenet.training.latent.bumps import Bumps, bump_basis, cells_of

_DENSITY_FLOOR = 1e-9  # the sampler has no negative values to clip


class Leaves(NamedTuple):
    """A run of columns with the same bumps and the same number of states, which are computed together."""

    bumps: Bumps
    columns: slice
    entries: slice  # in the flat array of tables
    rows: slice  # in the array of legs
    shape: tuple[int, int, int]  # columns, states, bumps

    def tables(self, flat: Array) -> Array:
        return flat[self.entries].reshape(self.shape)

    def legs(self, legs: Array) -> Array:
        return legs[self.rows].reshape(*self.shape[:2], -1)


class LatentTree:
    """The layout of a model whose parameters, one flat array of tables, are kept apart from it.

    Each row of a table is a distribution. Column ``j`` has one over its bumps for each of ``states[j]`` states. A node
    has one for each of the ``ranks[node.index]`` states above it, over the joint states of its columns and children;
    or if ``diagonal``, over one state that they share. A node of rank None hands on the state of its only input.
    """

    def __init__(
        self,
        tree: Tree,
        bases: Sequence[FullBasis],
        states: Sequence[int],
        ranks: Sequence[int | None],
        *,
        diagonal: bool = False,
    ) -> None:
        self.tree, self.states, self.bases = tree, states, list(map(cache(bump_basis), bases))
        self.network = CoreGradient(tree, states, ranks, diagonal=diagonal)
        self.leaves: list[Leaves] = []
        bumps_of = cache(Bumps.of)
        bumps = [bumps_of(basis.basis if isinstance(basis, Mapped) else basis) for basis in self.bases]
        column, row, self.size = 0, 0, self.network.size
        halves = [2 * j // len(bases) for j in range(len(bases))]  # a conditional treats x and y apart
        for (own, count, _), run in groupby(zip(bumps, states, halves, strict=True)):
            n, size = len(list(run)), len(own.shares)
            entries, rows = slice(self.size, self.size + n * count * size), slice(row, row + n * count)
            self.leaves.append(Leaves(own, slice(column, column + n), entries, rows, (n, count, size)))
            column, row, self.size = column + n, rows.stop, entries.stop
        shapes = [table.shape for _, table in self.tables(np.empty(self.size))]
        self._lengths = np.concatenate([np.full(count, length) for count, length in shapes])
        self._firsts = np.cumsum(self._lengths) - self._lengths

    def columns(self, flat: Array) -> list[Array]:
        """A view ``(states, bumps)`` of each column's table."""
        return [table for leaves in self.leaves for table in leaves.tables(flat)]

    def tables(self, flat: Array) -> list[tuple[Node, Array]]:
        """A view of every table with its node: first the nodes' own, and then those of the columns."""
        own = [(self.tree.nodes[index], self.network.matrix(flat, index)) for index in self.network.shapes]
        return own + list(zip(map(self.tree.node_of, self.tree.variables), self.columns(flat), strict=True))

    @property
    def bumps(self) -> list[Bumps]:
        """Those of each column."""
        return [leaves.bumps for leaves in self.leaves for _ in range(leaves.shape[0])]

    def row_totals(self, flat: Array, combine: np.ufunc = np.add) -> Array:
        """For each entry, the total of its row."""
        return np.repeat(combine.reduceat(flat, self._firsts), self._lengths)

    def normalised(self, flat: Array) -> Array:
        """Tables in proportion to positive numbers."""
        return (flat / self.row_totals(flat)).astype(np.float32, copy=False)

    def read(self, block: Block) -> Block:
        """The rows that lie inside the domain, as cells."""
        cells, inside = np.empty(block.rows.shape, np.int32), np.ones(len(block.rows), bool)
        first = 0
        for basis, run in groupby(self.bases):
            columns = slice(first, first := first + len(list(run)))
            values = np.ascontiguousarray(block.rows[:, columns])
            inside &= basis.contains(values).all(axis=1)
            cells[:, columns] = cells_of(basis, values.ravel()).reshape(values.shape)
        return block._replace(rows=cells).where(inside)

    def features(self, cells: Array) -> list[Array]:
        """For each of ``leaves``, the bumps ``(columns, n, bumps)`` at ``cells`` of shape ``(d, n)``."""
        return [leaves.bumps.table.take(cells[leaves.columns], axis=0, mode="clip") for leaves in self.leaves]

    def legs(self, tables: Array, features: Sequence[Array]) -> Array:
        """The likelihood of each column's value in each of its states, ``(sum(states), n)``."""
        legs = np.empty((self.leaves[-1].rows.stop, features[0].shape[1]), tables.dtype)
        for leaves, values in zip(self.leaves, features, strict=True):
            np.matmul(leaves.tables(tables), values.transpose(0, 2, 1), out=leaves.legs(legs))
        return legs

    def gradient(self, features: Sequence[Array], in_cores: Array, in_legs: Array) -> Array:
        """The derivatives in all the tables, from those in the nodes' tables and in `legs`."""
        pairs = zip(self.leaves, features, strict=True)
        return np.concatenate([in_cores, *((leaves.legs(in_legs) @ values).ravel() for leaves, values in pairs)])

    def density(self, tables: Array) -> Density:
        """The model as an expansion in ``bases``."""
        tables = tables.astype(float)
        leaves = [bumps.coefficients @ own.T for bumps, own in zip(self.bumps, self.columns(tables), strict=True)]
        cores: list[Array] = []
        sent: dict[int, Array] = {}  # from the values on a node's edge to the states there
        for node in self.tree.nodes:
            factors = [leaves[j] for j in node.columns] + [sent.pop(child.index) for child in node.children]
            core = self._core(tables, node.index, factors)
            narrow = core.ndim == 2 and len(core) < core.shape[1]  # the rank need not exceed the size of what is below
            sent[node.index] = core if narrow else np.eye(core.shape[-1])
            cores.append(core[..., 0] if node.parent is None else np.eye(len(core)) if narrow else core)
        return Density(TreeTensor(self.tree, cores), self.bases, floor=_DENSITY_FLOOR)

    def _core(self, tables: Array, node: int, factors: Sequence[Array]) -> Array:
        """A node's table, with each input's states replaced by the rows of its factor."""
        if node not in self.network.shapes:
            return factors[0]
        matrix = self.network.matrix(tables, node).T
        if self.network.diagonal:
            core = np.ones(len(matrix))
            for factor in factors:
                core = core[..., None, :] * factor
            return core @ matrix
        core = matrix.reshape(*(factor.shape[1] for factor in factors), -1)
        for axis, factor in enumerate(factors):
            core = np.moveaxis(np.tensordot(factor, core, (1, axis)), 0, axis)
        return core
