"""Passes of interpolation from the leaves to the root, none of which evaluates an entry of a table again.

Grids, skeletons and columns only ever grow, so each node's table is the corner of its next one. All the passes
together cost what the last would cost alone.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import NamedTuple

import numpy as np

from treenet.defaults import cross as tuning
from treenet.functions import TreeFunction
from treenet.inputs import Array
from treenet.network import Node, Tree, TreeTensor, check_size
from treenet.sketching.cross.blackbox import BlackBox, Sample, block_rows, rms
from treenet.sketching.cross.grids import Grid
from treenet.sketching.cross.skeletons import (
    Skeleton,
    column_scales,
    core_through,
    further_rows,
    in_coordinates,
    leading,
)

_FINEST_TAIL = 1e-13  # smaller coefficients of a fibre are rounding


class Allowance(NamedTuple):
    """The most that a pass may reach: a rank for each node, a size for each grid, and new columns for every table.

    A rank of zero stands for the cheapest table, with one column and one row kept.
    """

    ranks: Array
    sizes: Array
    columns: int


def _width(rank: int) -> int:
    """The columns of a table that can vouch for this rank."""
    return rank + tuning.SPARE_COLUMNS + int(tuning.SPARE_SHARE * rank) if rank else 1


def _as_skeleton(grid: Grid, column: int) -> Skeleton:
    return Skeleton(grid.points[:, None], [column], grid.coordinates)


def _points(parts: Sequence[Skeleton], outer: Array, entries: Array) -> Iterator[Array]:
    """In blocks, the points of some entries of a table: a point of ``outer``, with one point of each part put in."""
    step = block_rows(outer.shape[1])
    for start in range(0, len(entries), step):
        *choices, columns = entries[start : start + step].T
        points = outer[columns]
        for part, choice in zip(parts, choices, strict=True):
            points[:, part.columns] = part.points[choice]
        yield points


def whole_grid(box: BlackBox, tree: Tree, grids: Sequence[Grid]) -> TreeTensor:
    """What the passes approximate, from the values at every combination of the grids' points."""
    parts = [_as_skeleton(grid, j) for j, grid in enumerate(grids)]
    mesh = np.stack(np.meshgrid(*(grid.points for grid in grids), indexing="ij"), axis=-1)
    values = box(mesh.reshape(-1, len(grids)).astype(float)).reshape(mesh.shape[:-1])
    return TreeTensor.from_dense(in_coordinates(values, parts), tree)


def _levels(tree: Tree) -> list[list[Node]]:
    """The nodes, grouped by their height above the leaves."""
    heights: list[int] = []
    levels: dict[int, list[Node]] = {}
    for node in tree.nodes:
        heights.append(max((heights[child.index] + 1 for child in node.children), default=0))
        levels.setdefault(heights[-1], []).append(node)
    return list(levels.values())


def least_cost(tree: Tree, grids: Sequence[Grid]) -> int:
    """The evaluations of a first pass at rank one."""
    return sum(math.prod(grids[j].size for j in node.columns) for node in tree.nodes)


@dataclass
class _Table:
    """A node's values, with an axis for each part and a last one for ``columns``, which are points of the pool."""

    values: Array
    kept: Array  # for each point of the node's skeleton, its position along each part
    columns: list[int] = field(default_factory=list)
    core: Array = field(init=False)
    skeleton: Skeleton = field(init=False)

    @property
    def matrix(self) -> Array:
        return self.values.reshape(-1, len(self.columns))


class Cross:
    """The tables of a binary tree with each variable on a leaf of its own."""

    def __init__(
        self, box: BlackBox, tree: Tree, grids: Sequence[Grid], pool: Sample, rng: np.random.Generator
    ) -> None:
        self.box, self.tree, self.grids, self.pool, self.rng = box, tree, list(grids), pool, rng
        counts = [len(node.columns) + len(node.children) for node in tree.nodes]
        self.tables = [_Table(np.zeros([0] * (count + 1)), np.zeros((0, count), dtype=int)) for count in counts]
        # Before any pass, the largest values stand in for the worst points, so that a narrow peak is seen.
        self.worst = np.argsort(-np.abs(pool.values), kind="stable")
        self.needed = [grid.size for grid in grids]  # how many of each grid's functions matter
        self.held_back = np.zeros(len(tree.nodes), dtype=bool)  # which nodes the last allowance kept from growing

    @property
    def ranks(self) -> Array:
        return np.array([len(table.kept) for table in self.tables])

    def _first_width(self, node: Node, allowance: Allowance) -> int:
        if node.parent is None and not node.columns:
            return 1
        return len(self.tables[node.index].columns) + allowance.columns

    def cost(self, allowance: Allowance) -> int:
        """The most evaluations that a pass with this allowance can take."""
        ranks: list[int] = []
        total = 0
        for node, table, cap in zip(self.tree.nodes, self.tables, allowance.ranks.tolist(), strict=True):
            sizes = [int(allowance.sizes[j]) for j in node.columns] + [ranks[child.index] for child in node.children]
            ranks.append(min(math.prod(sizes), max(cap, 1)))
            width = max(self._first_width(node, allowance), _width(min(cap, ranks[-1])))
            total += math.prod(sizes) * width - table.values.size
        return total

    def advance(self, allowance: Allowance, rtol: float) -> TreeTensor:
        """One pass. The result is the function in the grids' orthonormal coordinates."""
        self.held_back[:] = False
        for node, table in zip(self.tree.nodes, self.tables, strict=True):
            self._widen(table, self._first_width(node, allowance))
        for pending in _levels(self.tree):
            while pending:
                self._fill(pending)
                pending = [node for node in pending if not self._settle(node, allowance, rtol)]
        return TreeTensor(self.tree, [table.core for table in self.tables])

    def _widen(self, table: _Table, width: int) -> None:
        """Add columns, in turn where the last pass did worst and at random."""
        for turn in range(width - len(table.columns)):
            candidates = self.worst[: width + 1] if turn % 2 == 0 else self.rng.integers(len(self.worst), size=4)
            table.columns.append(next((i for i in candidates.tolist() if i not in table.columns), candidates[-1]))

    def learn_from(self, function: TreeFunction) -> float:
        """Note where a function is worst, and give its error on the pool."""
        misfit = self.pool.misfit(function)
        self.worst = np.argsort(-misfit, kind="stable")
        return self.pool.relative(misfit)

    def _parts(self, node: Node) -> list[Skeleton]:
        own = [_as_skeleton(self.grids[j], j) for j in node.columns]
        return own + [self.tables[child.index].skeleton for child in node.children]

    def _fill(self, nodes: list[Node]) -> None:
        """Bring these nodes' tables to their full shapes together, since every call of the function has a price."""
        masks, blocks = [], []
        for node in nodes:
            table, parts = self.tables[node.index], self._parts(node)
            shape = [*(len(part.points) for part in parts), len(table.columns)]
            check_size(shape, f"the table at {node!r}", "lower max_rank")
            masks.append(np.ones(shape, dtype=bool))
            masks[-1][tuple(map(slice, table.values.shape))] = False
            blocks.append(_points(parts, self.pool.points[table.columns], np.argwhere(masks[-1])))
        values = self.box.gathered(chain.from_iterable(blocks))
        pieces = np.split(values, np.cumsum([mask.sum() for mask in masks])[:-1])
        for node, mask, piece in zip(nodes, masks, pieces, strict=True):
            table = self.tables[node.index]
            full = np.empty(mask.shape, np.result_type(piece, table.values))
            full[mask], full[~mask] = piece, table.values.ravel()
            table.values = full

    def _settle(self, node: Node, allowance: Allowance, rtol: float) -> bool:
        """Give a node its core, unless its table first needs more rows or columns."""
        table, parts = self.tables[node.index], self._parts(node)
        if node.columns and self._refine(node, parts, allowance, max(rtol, _FINEST_TAIL)):
            return False
        if node.parent is None:
            table.core = in_coordinates(table.values, parts)[..., 0]
            return True
        return self._compress(node, parts, int(allowance.ranks[node.index]), rtol)

    def _refine(self, leaf: Node, parts: list[Skeleton], allowance: Allowance, rtol: float) -> bool:
        """Enlarge a leaf's grid if it can grow and does not resolve the leaf's fibres, and say whether it grew."""
        (j,), table = leaf.columns, self.tables[leaf.index]
        grid = self.grids[j]
        self.needed[j] = grid.size
        if grid.size == grid.limit:
            return False
        scales, step = column_scales(table.values, parts), max(2, grid.size // 6)
        lengths = np.linalg.norm(grid.coordinates @ (table.values / scales), axis=1)
        # Each fibre runs through a point of the pool, whose value shows what slips between the grid's points.
        slips = grid.interpolated(table.values, self.pool.points[table.columns, j]) - self.pool.values[table.columns]
        needed = leading(lengths, rtol)
        if needed <= grid.size - step and np.linalg.norm(slips / scales) <= 10 * rtol * np.linalg.norm(lengths):
            self.needed[j] = max(needed, 1)
            return False
        if grid.size == allowance.sizes[j]:
            self.held_back[leaf.index] = True
            return False
        self.grids[j] = Grid.nested(grid.basis.domain, min(grid.size + step, int(allowance.sizes[j])))
        return True

    def _compress(self, node: Node, parts: list[Skeleton], cap: int, rtol: float) -> bool:
        """Find a node's skeleton and core if its table has columns to spare. Otherwise widen it, and say so."""
        table = self.tables[node.index]
        shape, matrix = table.values.shape[:-1], table.matrix / column_scales(table.matrix, parts)
        kept = table.kept @ np.array([math.prod(shape[axis + 1 :]) for axis in range(len(shape))], dtype=int)
        wanted = np.append(kept, further_rows(matrix, parts, kept, rtol))
        rows = wanted[: max(cap, 1)] if len(wanted) else np.zeros(1, dtype=int)
        width = _width(min(cap, len(rows)))
        if len(table.columns) < width and len(rows) < len(matrix):
            self._widen(table, width)
            return False
        self.held_back[node.index] |= len(wanted) > cap
        table.kept = np.argwhere(np.ones(shape))[rows]
        chosen = [part.points[choice] for part, choice in zip(parts, table.kept.T, strict=True)]
        core, coordinates = core_through(matrix, parts, rows)
        columns = [j for part in parts for j in part.columns]
        table.core = core.reshape(*shape, -1)
        table.skeleton = Skeleton(np.hstack([np.empty((len(rows), 0)), *chosen]), columns, coordinates)
        return True

    def basis_error(self) -> float:
        """The relative error that no rank can remove: that of the grids that cannot grow, along their fibres."""
        fixed = [j for j, grid in enumerate(self.grids) if grid.size == grid.limit and not grid.basis.measure.discrete]
        predicted, blocks = [], []
        for j in fixed:
            grid, table = self.grids[j], self.tables[self.tree.node_of(self.tree.variables[j]).index]
            fibres = np.arange(tuning.BASIS_CHECKS) % len(table.columns)
            x = grid.basis.measure.quantile(self.rng.random(tuning.BASIS_CHECKS))
            predicted.append(grid.interpolated(table.values[:, fibres], x))
            part, entries = Skeleton(x[:, None], [j], x), np.c_[np.arange(tuning.BASIS_CHECKS), fibres]
            blocks.append(_points([part], self.pool.points[table.columns], entries))
        values = self.box.gathered(chain.from_iterable(blocks))
        scale = max(rms(values), rms(self.pool.values)) if fixed else 0.0
        return scale and math.sqrt(len(fixed)) * rms(np.concatenate(predicted) - values) / scale
