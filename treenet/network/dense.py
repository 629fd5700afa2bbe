"""Between tree tensors and NumPy arrays."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from treenet.inputs import Array, as_rows
from treenet.network.algebra import settled
from treenet.network.cores import as_numbers
from treenet.network.limits import check_size
from treenet.network.linalg import transform
from treenet.network.pruning import Parts
from treenet.network.rounding import Truncation
from treenet.network.scaling import LOG2, normalized, rescaled
from treenet.network.traversal import sweep
from treenet.network.tree import Tree

if TYPE_CHECKING:
    from treenet.network.tensor import TreeTensor


def to_dense(tensor: TreeTensor) -> Array:
    remedy = "read single values with entries(), or contract some variables with apply()"
    check_size(tensor.sizes, "the dense array", remedy)
    tensor, tree, exponent = tensor._tame, tensor.tree, 0
    blocks: dict[int, tuple[Array, list[int]]] = {}  # each subtree as a matrix, and the columns that its rows run over
    for node, core in zip(tree.nodes, tensor.cores, strict=True):
        columns = list(node.columns)
        for axis, child in enumerate(node.children, len(columns)):
            block, below = blocks.pop(child.index)
            check_size([core.size // core.shape[axis], len(block)], "a step towards the dense array", remedy)
            core, columns = transform(core, axis, block), columns + below
        block, power = normalized(core.reshape(-1, core.shape[-1] if node.parent else 1))
        blocks[node.index], exponent = (block, columns), exponent + power
    array = block.reshape([tensor.sizes[column] for column in columns]).transpose(np.argsort(columns))
    return np.ascontiguousarray(rescaled(array, tensor.log_scale + exponent * LOG2))


def from_dense(array: Any, tree: Tree, rtol: float | None, max_rank: int | None) -> Parts:
    """The hierarchical SVD, from the leaves to the root."""
    check_size(getattr(array, "shape", ()), "array")
    array = as_numbers(array, "array")
    if array.ndim != len(tree.variables) or not array.size:
        raise ValueError(f"array has shape {array.shape}; the tree needs {len(tree.variables)} non-empty axes")
    truncation = Truncation(len(tree.edges), rtol, max_rank, array.dtype)
    rest, exponent = normalized(array.transpose(tree.columns_below(tree.root)))
    ranks: list[int] = []  # the leading axes of the rest: finished subtrees, the last of which are the next children
    cores = []
    for node in tree.nodes:
        first = len(ranks) - len(node.children)
        shape = ranks[first:] + [array.shape[column] for column in node.columns]
        del ranks[first:]
        before = math.prod(ranks)
        core = matrix = rest.reshape(before, math.prod(shape), -1).transpose(1, 0, 2).reshape(math.prod(shape), -1)
        if node.parent is not None:
            core = truncation.basis(matrix)
            ranks.append(core.shape[1])
            shape.append(core.shape[1])
            rest = (core.conj().T @ matrix).reshape(ranks[-1], before, -1).transpose(1, 0, 2)
        legs = range(len(node.columns))
        cores.append(np.moveaxis(core.reshape(shape), [len(node.children) + leg for leg in legs], legs).copy())
    truncation.warn_if_missed()
    return settled(tree, cores, exponent * LOG2)


def _as_indices(rows: Array, tensor: TreeTensor, first_row: int) -> Array:
    sizes = np.array(tensor.sizes)
    if rows.dtype.kind not in "iuf":
        raise TypeError(f"indices must hold integers, not {rows.dtype}")
    valid = (rows >= 0) & (rows < sizes) & (rows == np.floor(rows))
    if not valid.all():
        row, column = np.unravel_index(np.argmin(valid), rows.shape)
        raise ValueError(
            f"indices has {rows[row, column]:g} at row {first_row + row}, but variable "
            f"{tensor.tree.variables[column]!r} takes the integers 0 to {sizes[column] - 1}"
        )
    return np.ascontiguousarray(rows.T, dtype=np.intp)


def _look_up(tensor: TreeTensor, indices: Array) -> Array:
    def unit_vectors(column: int) -> Array:
        vectors = np.zeros((tensor.sizes[column], indices.shape[1]), dtype=tensor.cores[0].real.dtype)
        vectors[indices[column], np.arange(indices.shape[1])] = 1
        return vectors

    return rescaled(*sweep(tensor, unit_vectors))


def entries(tensor: TreeTensor, indices: Any) -> Any:
    rows, single = as_rows(indices, tensor.tree.variables, "indices")
    values = np.empty(len(rows), dtype=tensor.dtype)
    step = max(min(4096, 2**22 // max(len(tensor.sizes), *tensor.sizes)), 1)
    for start in range(0, len(rows), step):
        values[start : start + step] = _look_up(tensor._tame, _as_indices(rows[start : start + step], tensor, start))
    return values[0] if single else values
