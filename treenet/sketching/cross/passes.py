"""One pass of interpolation, from the leaves to the root.

Each subtree gets a skeleton: a few points ``x_i`` in its own variables, and functions ``l_i`` of them, such that
``f(x, y) ~ sum_i l_i(x) f(x_i, y)`` for typical values ``y`` of all the other variables. A node's candidate points
are the products of its variables' grids and its children's skeletons. The function is sketched by its values at
those candidates and a few ``y``; an SVD of the sketch sets the rank, and maxvol picks the candidates to keep.
All functions are held in orthonormal coordinates, so that every truncation is measured in mean square.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from treenet.inputs import Array
from treenet.network import Tree, TreeTensor, check_size, svd
from treenet.sketching.cross.maxvol import maxvol

_BATCH_ENTRIES = 2**19  # of the points in one call of the function


class BlackBox:
    """The user's function: checks what it returns, and counts the points."""

    def __init__(self, func: Callable[[Array], Any], bar: Any) -> None:
        self.func, self.bar, self.evaluations = func, bar, 0

    def __call__(self, points: Array) -> Array:
        values = np.asarray(self.func(points.copy()))
        if values.shape != (len(points),):
            raise ValueError(
                f"func returned shape {values.shape} for points of shape {points.shape}; it must give one value for "
                f"each row, of shape ({len(points)},)"
            )
        if values.dtype.kind not in "biufc":
            raise TypeError(f"func must return real or complex numbers, not {values.dtype}")
        finite = np.isfinite(values)
        if not finite.all():
            at = np.argmin(finite)
            point = np.array2string(points[at], precision=4, threshold=12)
            raise ValueError(f"func returned {values[at]} at {point}; it must be finite on the domain of the basis")
        self.evaluations += len(points)
        self.bar.update(len(points))
        return values.astype(complex if values.dtype.kind == "c" else float)

    def table(self, inner: Array, columns: Sequence[int], outer: Array) -> Array:
        """Entry ``(i, k)`` is the value at ``outer[k]`` with its ``columns`` replaced by ``inner[i]``."""
        step, blocks = max(_BATCH_ENTRIES // outer.size, 1), []
        for start in range(0, len(inner), step):
            rows = inner[start : start + step]
            points = np.repeat(outer[None], len(rows), axis=0)
            points[:, :, columns] = rows[:, None]
            blocks.append(self(points.reshape(-1, outer.shape[1])).reshape(len(rows), -1))
        return np.concatenate(blocks)


class Skeleton(NamedTuple):
    """``(r, k)`` points in ``k`` columns, and the matrix from values at them to orthonormal coordinates."""

    points: Array
    columns: list[int]
    coordinates: Array


class Grid(NamedTuple):
    """The points at which a basis interpolates, and the maps from values to orthonormal coordinates to coefficients."""

    points: Array
    coordinates: Array
    coefficients: Array

    @classmethod
    def of(cls, basis: Any) -> Grid:
        nodes, weights = basis.quadrature()
        rows = basis.rows(nodes) * np.sqrt(weights)
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths == 0] = 1
        u, s, vh = svd(rows.T / lengths)
        rank = np.count_nonzero(s > 1e-12 * s[0])  # a user's functions need not be independent
        chosen = np.sort(maxvol(u[:, :rank]))
        coordinates = np.linalg.inv(u[chosen, :rank]) * np.sqrt(weights[chosen])
        return cls(nodes[chosen], coordinates, vh[:rank].T / s[:rank] / lengths[:, None])


def _candidates(parts: Sequence[Skeleton]) -> Array:
    points = np.empty((1, 0))
    for part in parts:
        points = np.hstack([np.repeat(points, len(part.points), axis=0), np.tile(part.points, (len(points), 1))])
    return points


def _in_coordinates(table: Array, parts: Sequence[Skeleton]) -> Array:
    result, before = table, 1
    for part in parts:
        result = part.coordinates @ result.reshape(before, len(part.points), -1)
        before *= len(part.points)
    return result.reshape(table.shape)


def _balance(table: Array, parts: Sequence[Skeleton]) -> Array:
    """Scale down the columns that are larger than most, so that they do not hide the others."""
    sizes = np.abs(_in_coordinates(table, parts)).max(axis=0)
    return table / np.maximum(sizes, np.median(sizes[sizes > 0])) if sizes.any() else table


def _skeletonize(table: Array, parts: Sequence[Skeleton], cap: int, rtol: float) -> tuple[Array, Array, Array]:
    """The core, the rows to keep, and the matrix from values at those rows to the core's last axis."""
    table = _balance(table, parts)
    sketch = _in_coordinates(table, parts)
    if not sketch.any():
        return np.eye(len(table), 1), np.zeros(1, dtype=int), np.zeros((1, 1))
    _, s, vh = svd(sketch)
    tails = np.sqrt(np.cumsum(s[::-1] ** 2))
    rank = int(np.clip(np.count_nonzero(tails > rtol * tails[-1]), 1, cap))
    # A point counts for the norm of its function l_i. Unweighted, maxvol runs to corners that hold no probability.
    weights: Array = np.ones(1)
    for part in parts:
        weights = np.outer(weights, np.linalg.norm(part.coordinates, axis=0)).ravel()
    rows = maxvol(np.linalg.qr(weights[:, None] * (table @ vh[:rank].conj().T))[0])
    q, t = np.linalg.qr(table[rows].conj().T)
    core, r = np.linalg.qr(sketch @ q)  # least squares: sketch ~ core @ coordinates @ table[rows]
    return core, rows, scipy.linalg.solve_triangular(t, r.conj().T).conj().T


def whole_grid(box: BlackBox, tree: Tree, grids: Sequence[Grid]) -> TreeTensor:
    """What `one_pass` approximates, from the values at every combination of the grids' points."""
    parts = [Skeleton(grid.points[:, None], [j], grid.coordinates) for j, grid in enumerate(grids)]
    array = _in_coordinates(box(_candidates(parts)), parts)
    return TreeTensor.from_dense(array.reshape([len(grid.points) for grid in grids]), tree)


def one_pass(
    box: BlackBox, tree: Tree, grids: Sequence[Grid], caps: Array, rtol: float, outer: Callable[[int], Array]
) -> TreeTensor:
    """The function in the grids' orthonormal coordinates. ``outer(edge)`` gives the points that sketch an edge."""
    skeletons: dict[int, Skeleton] = {}
    cores = []
    for node in tree.nodes:
        parts = [Skeleton(grids[j].points[:, None], [j], grids[j].coordinates) for j in node.columns]
        parts += [skeletons.pop(child.index) for child in node.children]
        shape, columns = [len(part.points) for part in parts], [j for part in parts for j in part.columns]
        others = np.zeros((1, len(grids))) if node.parent is None else outer(node.index)
        check_size([math.prod(shape), max(len(others), len(columns))], f"the sketch at {node!r}", "lower max_rank")
        points = _candidates(parts)
        table = box.table(points, columns, others)
        if node.parent is None:
            cores.append(_in_coordinates(table, parts).reshape(shape))
        else:
            core, rows, coordinates = _skeletonize(table, parts, caps[node.index], rtol)
            skeletons[node.index] = Skeleton(points[rows], columns, coordinates)
            cores.append(core.reshape(*shape, -1))
    return TreeTensor(tree, cores)
