"""Remove the nodes that are left without a purpose when variables are contracted away."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from treenet.inputs import Array
from treenet.network.limits import check_core
from treenet.network.linalg import transform
from treenet.network.scaling import LOG2, normalized
from treenet.network.tree import Tree

if TYPE_CHECKING:
    from treenet.network.tensor import TreeTensor


class Parts(NamedTuple):
    """What a TreeTensor is made of. With no tree it is a number, and ``cores`` has that one entry."""

    tree: Any
    cores: Sequence[Array]
    log_scale: float


def apply(tensor: TreeTensor, maps: Mapping[int, Array]) -> Parts:
    """Apply a matrix or a vector to the leg of each column in ``maps``."""
    tree, cores, exponent = tensor.tree, list(tensor.cores), 0
    for node in tree.nodes:
        steps = [(axis, maps[column]) for axis, column in enumerate(node.columns) if column in maps]
        for axis, matrix in reversed(steps):
            core = cores[node.index]
            if matrix.ndim == 2 and len(matrix) > core.shape[axis]:
                check_core((*core.shape[:axis], len(matrix), *core.shape[axis + 1 :]), node)
            cores[node.index], power = normalized(transform(core, axis, matrix))
            exponent += power
    parts = Parts(tree, cores, tensor.log_scale + exponent * LOG2)
    kept = [column for column in range(len(tree.variables)) if column not in maps or maps[column].ndim == 2]
    return parts if len(kept) == len(tree.variables) else _prune(parts, kept)


def _prune(parts: Parts, columns: list[int]) -> Parts:
    """Absorb each node that has no variable and at most one child. The cores have only the legs of ``columns``."""
    tree, cores, exponent = parts.tree, list(parts.cores), 0
    kept = set(columns)
    held: dict[int, list[Hashable]] = {}  # the nodes that stay
    parent_of: dict[int, int] = {}
    top: dict[int, int] = {}  # the highest node that stays in each subtree that has one
    for node in tree.nodes:
        own = [tree.variables[column] for column in node.columns if column in kept]
        core = cores[node.index]
        for axis, child in reversed(list(enumerate(node.children, len(own)))):
            if child.index not in top:
                core, power = normalized(transform(core, axis, cores[child.index]))
                exponent += power
        cores[node.index] = core
        below = [top[child.index] for child in node.children if child.index in top]
        if own or len(below) > 1:
            held[node.index], top[node.index] = own, node.index
            parent_of.update(dict.fromkeys(below, node.index))
        elif below:
            heir = top[node.index] = below[0]
            cores[heir], power = normalized(transform(cores[heir], cores[heir].ndim - 1, core.T))
            exponent += power
    log_scale = parts.log_scale + exponent * LOG2
    if not held:
        return Parts(None, cores[-1:], log_scale)
    position = {index: i for i, index in enumerate(held)}
    labelled = any(node.label != node.index for node in tree.nodes)
    pruned = Tree(
        [position[parent_of[index]] if index in parent_of else None for index in held],
        held.values(),
        variables=[tree.variables[column] for column in columns],
        labels=[tree.nodes[index].label for index in held] if labelled else None,
        positions=None if tree.positions is None else tree.positions[columns],
    )
    return Parts(pruned, [cores[index] for index in held], log_scale)
