"""The gradient of a batch of contractions in the cores and in the vectors on the legs."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from treenet.inputs import Array
from treenet.network.tree import Tree
from treenet.runtime import load_kernels

_Rows = tuple[int, int]  # the first row of a message, and its length


class _Family(NamedTuple):
    """Steps of one shape at one height, which NumPy takes together. Each array has a first axis over them."""

    steps: Array
    left: Array
    right: Array
    out: Array
    core: Array | None
    diagonal: bool

    def pairs(self, messages: Array) -> Array:
        left, right = messages[self.left], messages[self.right]
        if self.diagonal:
            return left * right
        return (left[:, :, None] * right[:, None]).reshape(len(left), -1, left.shape[-1])


class CoreGradient:
    """``log |Z|`` and its derivatives, where ``Z`` contracts a tensor on ``tree`` with a vector on each leg.

    The inputs of a node are its legs, of ``sizes``, and then its children. Its core is a matrix from their outer
    product to ``ranks[node.index]`` values, which is 1 at the root. If ``diagonal``, it acts on their entrywise product
    instead. A node of rank None has no core and hands that product on. All matrices lie in one flat array, with
    ``shapes`` and ``offsets`` by node, and the legs' vectors in one array ``(sum(sizes), n)``.
    """

    def __init__(
        self, tree: Tree, sizes: Sequence[int], ranks: Sequence[int | None], *, diagonal: bool = False
    ) -> None:
        self.tree, self.diagonal, self.size = tree, diagonal, 0
        self.shapes: dict[int, tuple[int, int]] = {}
        self.offsets: dict[int, int] = {}
        firsts = np.cumsum([0, *sizes]).tolist()
        self._one = firsts[-1], 1
        self._rows = firsts[-1] + 1
        self._listed: list[tuple[int, ...]] = []
        sent: dict[int, _Rows] = {}
        for node, rank in zip(tree.nodes, ranks, strict=True):
            inputs = [(firsts[j], sizes[j]) for j in node.columns] + [sent.pop(c.index) for c in node.children]
            while len(inputs) > (1 if rank is None else 2):
                inputs[:2] = [self._add_step(inputs[0], inputs[1], node.index, None)]
            left, right = [*inputs, self._one, self._one][:2]
            sent[node.index] = left if rank is None else self._add_step(left, right, node.index, rank)
        self._steps = np.array(self._listed, np.intp)

    def _add_step(self, left: _Rows, right: _Rows, node: int, rank: int | None) -> _Rows:
        diagonal = self.diagonal and left[1] == right[1]
        count = left[1] if diagonal else left[1] * right[1]
        out = self._rows, rank or count
        self._listed.append((*left, *right, *out, -1 if rank is None else self.size, diagonal))
        self._rows += out[1]
        if rank is not None:
            self.shapes[node], self.offsets[node] = (rank, count), self.size
            self.size += rank * count
        return out

    def matrix(self, cores: Array, node: int) -> Array:
        """A view of one node's core."""
        rank, count = self.shapes[node]
        return cores[self.offsets[node] :][: rank * count].reshape(rank, count)

    def logs(self, cores: Array, legs: Array) -> Array:
        """``log |Z|`` for each point."""
        return -np.log(self._sweep(cores, legs, None)[0]).sum(axis=0, dtype=float)

    def __call__(self, cores: Array, legs: Array, weights: Array) -> tuple[Array, Array]:
        """The derivatives of the sum of ``weights * log |Z|`` in ``cores`` and in ``legs``."""
        return self._sweep(cores, legs, weights)[1:]

    def _sweep(self, cores: Array, legs: Array, weights: Array | None) -> tuple[Array, Array, Array]:
        """The factors by which the steps' messages were scaled, and the two derivatives if there are weights."""
        n = legs.shape[1]
        if cores.shape != (self.size,) or len(legs) != self._one[0] or (weights is not None and len(weights) != n):
            raise ValueError(
                f"give {self.size} entries of cores, legs of {self._one[0]} rows, and a weight for each point"
            )
        kernels = load_kernels("treenet.network.gradient_kernels") if legs.dtype == np.float32 else None
        if kernels is None:
            return self._by_families(cores, legs, weights)
        lanes = kernels.LANES
        legs = np.pad(legs, ((0, 0), (0, -n % lanes)), "edge") if n % lanes else np.ascontiguousarray(legs)
        padded = np.zeros(legs.shape[1], np.float32)
        padded[:n] = 0 if weights is None else weights
        scales, slopes = np.empty((len(self._steps), len(padded)), np.float32), np.zeros(self.size, np.float32)
        below = np.empty_like(legs[:0] if weights is None else legs)
        work = np.empty((self._rows + self._scratch + 1) * lanes, np.float32)
        work = work[-work.ctypes.data // 4 % lanes :]  # so that no load straddles two cache lines
        kernels.sweep(self._steps, np.ascontiguousarray(cores, np.float32), legs, padded, work, scales, slopes, below)
        return scales[:, :n], slopes, below[:, :n]

    @cached_property
    def _scratch(self) -> int:
        return max((1 + (1 if step[7] else step[1])) * step[3] for step in self._listed)

    @cached_property
    def _families(self) -> list[_Family]:
        heights: dict[int, int] = defaultdict(int)
        alike = defaultdict(list)
        for s, (left, lefts, right, rights, out, outs, core, diagonal) in enumerate(self._listed):
            heights[out] = 1 + max(heights[left], heights[right])
            alike[heights[out], lefts, rights, outs, core >= 0, diagonal].append(s)
        families = []
        for (_, lefts, rights, outs, has_core, diagonal), members in sorted(alike.items()):
            steps = self._steps[members]
            on_left, on_right, on_out = (
                steps[:, k, None] + np.arange(n) for k, n in ((0, lefts), (2, rights), (4, outs))
            )
            count = lefts if diagonal else lefts * rights
            entries = steps[:, 6, None, None] + np.arange(outs * count).reshape(outs, count) if has_core else None
            families.append(_Family(np.array(members), on_left, on_right, on_out, entries, bool(diagonal)))
        return families

    def _by_families(self, cores: Array, legs: Array, weights: Array | None) -> tuple[Any, Any, Any]:
        up = np.empty((self._rows, legs.shape[1]), legs.dtype)
        up[: len(legs)], up[len(legs)] = legs, 1
        scales = np.empty((len(self._steps), legs.shape[1]), legs.dtype)
        for family in self._families:
            message = family.pairs(up) if family.core is None else cores[family.core] @ family.pairs(up)
            scales[family.steps] = 1 / (np.abs(message).sum(axis=1) + 1e-35)
            up[family.out] = message * scales[family.steps, None]
        if weights is None:
            return scales, None, None
        down, slopes = np.empty_like(up), np.empty_like(cores)
        down[-1] = weights * up[-1]
        for family in reversed(self._families):
            above = down[family.out] * scales[family.steps, None]
            if family.core is not None:
                slopes[family.core] = above @ family.pairs(up).transpose(0, 2, 1)
                above = cores[family.core].transpose(0, 2, 1) @ above
            left, right = up[family.left], up[family.right]
            if family.diagonal:
                down[family.left], down[family.right] = above * right, above * left
            else:
                both = above.reshape(*left.shape[:2], *right.shape[1:])
                down[family.left] = np.einsum("gabn,gbn->gan", both, right)
                down[family.right] = np.einsum("gabn,gan->gbn", both, left)
        return scales, slopes, down[: len(legs)]
