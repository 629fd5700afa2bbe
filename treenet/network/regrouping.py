"""Write a tensor, exactly, on another tree."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterable

import numpy as np

from treenet.errors import SizeError
from treenet.inputs import Array
from treenet.network.linalg import svd
from treenet.network.tensor import TreeTensor
from treenet.network.tree import Tree

Label = tuple[str, Hashable]  # a "leg" by variable, or an "old" or "new" edge by the number of its child

_MAX_ENTRIES = 2**24  # a merged core that passes both this and the given cores means that the trees disagree


class _Remainder:
    """What is left of the old network, as the new tree's cores are split off it from the leaves up."""

    def __init__(self, tensor: TreeTensor, max_entries: int) -> None:
        self.parents, self.log_scale = list(tensor.tree.parents), tensor.log_scale
        self.limit = max(max_entries, 64 * max(core.size for core in tensor.cores))
        self.cores = dict(enumerate(tensor.cores))
        self.labels: dict[int, list[Label]] = {
            node.index: [*(("leg", v) for v in node.variables), *(("old", edge.index) for edge in node.edges)]
            for node in tensor.tree.nodes
        }
        self.holder = {label: i for i in reversed(self.labels) for label in self.labels[i]}
        self.upper: dict[Label, int] = {("old", i): parent for i, parent in enumerate(self.parents)}
        for node in tensor.tree.nodes[:-1]:
            if len(self.labels[node.index]) == 1:  # no variable lies below it
                self.merge_upwards(node.index)

    def merge_upwards(self, child: int) -> int:
        """Contract a core into its parent's, and return the parent."""
        edge = ("old", child)
        parent = self.upper[edge]
        lower, upper = self.labels.pop(child), self.labels[parent]
        a, b = self.cores.pop(child), self.cores[parent]
        if a.size * b.size > self.limit * a.shape[lower.index(edge)] ** 2:
            raise SizeError(f"a core of more than {self.limit:,} entries would be needed")
        merged = np.tensordot(a, b, (lower.index(edge), upper.index(edge)))
        largest = float(np.abs(merged).max()) or 1.0
        self.cores[parent], self.log_scale = merged / largest, self.log_scale + math.log(largest)
        self.labels[parent] = [label for label in lower + upper if label != edge]
        for label in lower:
            (self.upper if label[0] == "old" else self.holder)[label] = parent
        return parent

    def join(self, holders: Iterable[int]) -> int:
        """Merge these cores and all that lie between them. In post-order the first is an ancestor of no other."""
        waiting = set(holders)
        while len(waiting) > 1:
            first = min(waiting)
            waiting.remove(first)
            waiting.add(self.merge_upwards(first))
        return waiting.pop()

    def split_off(self, inputs: list[Label], output: Label) -> Array:
        """A core with the axes ``inputs`` and then ``output``, which replaces them in the remainder."""
        i = self.join(self.holder[label] for label in inputs)
        rest = [label for label in self.labels[i] if label not in inputs]
        core = self.cores[i].transpose([self.labels[i].index(label) for label in inputs + rest])
        inner, outer = core.shape[: len(inputs)], core.shape[len(inputs) :]
        matrix = core.reshape(math.prod(inner), -1)
        left, right = (matrix, np.eye(matrix.shape[1])) if len(rest) < 2 else _factors(matrix)
        self.cores[i], self.labels[i], self.holder[output] = right.reshape(-1, *outer), [output, *rest], i
        return left.reshape(*inner, -1)


def _factors(matrix: Array) -> tuple[Array, Array]:
    """A factorisation of least rank. Rows and columns are scaled first, as small ones may meet large cores."""
    columns = np.abs(matrix).max(axis=0)
    matrix = matrix / np.where(columns > 0, columns, 1)
    rows = np.abs(matrix).max(axis=1, keepdims=True)
    u, values, vt = svd(matrix / np.where(rows > 0, rows, 1))
    rank = max(np.count_nonzero(values > 1e-14 * values[0]), 1)
    return rows * u[:, :rank] * values[:rank], vt[:rank] * columns


def regroup(tensor: TreeTensor, tree: Tree, *, max_entries: int = _MAX_ENTRIES) -> TreeTensor:
    """``tensor`` on ``tree``, where any further variables get axes of length 1.

    This is cheap if the two trees split the variables in compatible ways. Otherwise the ranks may grow until it
    raises `SizeError`, at a core far larger than the tensor's own that has more than ``max_entries``.
    """
    if tensor.tree == tree:
        return tensor
    remainder, cores = _Remainder(tensor, max_entries), []
    for node in tree.nodes:
        axes: list[Label] = [*(("leg", v) for v in node.variables), *(("new", child.index) for child in node.children)]
        inputs = [label for label in axes if label in remainder.holder]
        if node.parent is None:
            remainder.join(remainder.cores)
        core = remainder.split_off(inputs, ("new", node.index)) if inputs else np.ones(1)
        cores.append(np.expand_dims(core, [axis for axis, label in enumerate(axes) if label not in inputs]))
    return TreeTensor(tree, [*cores[:-1], cores[-1][..., 0]], log_scale=remainder.log_scale)
