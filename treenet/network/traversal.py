"""The one traversal: contract a tensor with a vector on each leg, for many points at once.

The batch axis is last, so that each node costs one matrix product and the rest vectorises over the points.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from treenet.inputs import Array
from treenet.network.linalg import transform
from treenet.network.nodes import Node
from treenet.network.scaling import LOG2, normalized_columns, shift

if TYPE_CHECKING:
    from treenet.network.tensor import TreeTensor

Legs = Callable[[int], Array]
Message = tuple[Any, Any]  # a vector for each point, and the power of two to multiply it by

_BLOCK_ENTRIES = 2**16  # of the largest intermediate, so that it stays in cache
_OPEN: Message = (None, 0)


def contract_core(core: Array, vectors: Sequence[Array | None]) -> Array:
    """Contract each axis of a core with a ``(size,)`` vector or with ``(size, n)`` vectors; None leaves it open.

    The result has the open axes, and then one of length ``n`` if any of the vectors were batched.
    """
    if len(vectors) != core.ndim:
        raise ValueError(f"vectors has {len(vectors)} entries for a core with {core.ndim} axes; give one for each")
    rest = list(vectors)
    for axis in reversed(range(core.ndim)):
        vector = rest[axis]
        if vector is not None and vector.ndim == 1:
            core = transform(core, axis, vector)
            del rest[axis]
    batched = {axis: vector for axis, vector in enumerate(rest) if vector is not None}
    if not batched:
        return core
    # The longest axis goes to the matrix product, which leaves the least for the slower pointwise sums.
    first, *others = sorted(batched, key=lambda axis: -core.shape[axis])
    kept = [axis for axis in range(core.ndim) if axis not in batched]
    matrix = core.transpose(*others, *kept, first).reshape(-1, core.shape[first])
    shape = [core.shape[axis] for axis in kept]
    result = _batched_product(matrix, batched[first], [batched[axis] for axis in others], math.prod(shape))
    return result.reshape(*shape, result.shape[-1])


def _batched_product(matrix: Array, first: Array, others: list[Array], size: int) -> Array:
    if not others:
        return matrix @ first
    n = first.shape[1]
    result = np.empty((size, n), dtype=np.result_type(matrix, first, *others))
    step = max(_BLOCK_ENTRIES // len(matrix), min(128, 2**24 // len(matrix)), 1)
    step -= step % 8 if step > 8 else 0  # whole SIMD registers
    scratch = np.empty(len(matrix) * min(step, n), dtype=np.result_type(matrix, first))
    for start in range(0, n, step):
        points, count = slice(start, start + step), min(step, n - start)
        block = np.matmul(matrix, first[:, points], out=scratch[: len(matrix) * count].reshape(-1, count))
        for remaining, vector in zip(range(len(others), 0, -1), others, strict=True):
            out = result[:, points] if remaining == 1 else None
            block = np.einsum("abn,an->bn", block.reshape(len(vector), -1, count), vector[:, points], out=out)
    return result


def _send(core: Array, incoming: Sequence[Message]) -> Message:
    """The message that leaves a core along its one open axis. With no open axis, it has length one."""
    vectors = [vector for vector, _ in incoming]
    result = contract_core(core, vectors)
    result, exponent = normalized_columns(result if any(vector is None for vector in vectors) else result[None])
    return result, sum((power for _, power in incoming), exponent)


def _upwards(node: Node, incoming: list[Message]) -> list[Message]:
    return incoming if node.parent is None else [*incoming, _OPEN]


def _finish(message: Message, log_scale: float) -> tuple[Array, Any]:
    """Values and a log scale that do not depend on which other points were in the batch."""
    vectors, exponent = message
    own = np.frexp(np.abs(vectors).max(axis=0))[1]
    total = own + exponent
    outside = np.where(np.abs(total) > 30, total, 0)  # moderate numbers are returned exactly as they are
    return shift(vectors, np.int32(exponent - outside)), outside * LOG2 + log_scale


def sweep(tensor: TreeTensor, legs: Legs) -> tuple[Any, Any]:
    """Contract every leg, from the leaves to the root. The result is ``values * exp(log_scale)``.

    ``legs(column)`` gives ``(size, n)`` vectors, or one ``(size,)`` vector for all points. It is called once for each
    column. ``values`` and ``log_scale`` have shape ``(n,)``, or are scalars if no leg is batched.
    """
    waiting: dict[int, Message] = {}
    for node, core in zip(tensor.tree.nodes, tensor.cores, strict=True):
        incoming = [(legs(column), 0) for column in node.columns] + [waiting.pop(c.index) for c in node.children]
        waiting[node.index] = _send(core, _upwards(node, incoming))
    values, log_scale = _finish(waiting.popitem()[1], tensor.log_scale)
    return values[0], log_scale


def environments(tensor: TreeTensor, legs: Legs, columns: Iterable[int]) -> dict[int, tuple[Array, Any]]:
    """For each of ``columns``, the contraction with that one leg left open, all in one pass up and one down.

    Each is a pair of ``(size, n)`` vectors and an ``(n,)`` log scale, or of one vector and a scalar if no leg is
    batched. ``legs`` is as for `sweep`; it is not asked for a column that is the only one wanted.
    """
    nodes, found = tensor.tree.nodes, dict.fromkeys(map(int, columns), _OPEN)
    for column in found:
        if not 0 <= column < len(tensor.sizes):
            raise ValueError(f"columns has {column}, but the tensor's columns are 0 to {len(tensor.sizes) - 1}")
    wanted: list[int] = []  # how many of the columns lie in each subtree
    incoming: list[list[Message]] = []
    up: dict[int, Message] = {}
    for node, core in zip(nodes, tensor.cores, strict=True):
        wanted.append(sum(c in found for c in node.columns) + sum(wanted[child.index] for child in node.children))
        messages = [_OPEN if len(found) == 1 and c in found else (legs(c), 0) for c in node.columns]
        messages += [up.pop(child.index) for child in node.children]
        up[node.index] = _send(core, [*messages, _OPEN]) if wanted[-1] < len(found) else _OPEN
        incoming.append(messages if wanted[-1] else [])
    for node, core in zip(reversed(nodes), reversed(tensor.cores), strict=True):
        messages = incoming.pop()
        for axis, column in enumerate(node.columns):
            if column in found:
                found[column] = _send(core, [*messages[:axis], _OPEN, *messages[axis + 1 :]])
        for axis, child in enumerate(node.children, len(node.columns)):
            if wanted[child.index]:
                incoming[child.index].append(_send(core, [*messages[:axis], _OPEN, *messages[axis + 1 :]]))
    batch = next((vectors.shape[1] for vectors, _ in found.values() if vectors.ndim == 2), None)
    for column, (vectors, exponent) in found.items():
        if batch is not None and vectors.ndim == 1:
            vectors = np.repeat(vectors[:, None], batch, axis=1)
        found[column] = _finish((vectors, exponent), tensor.log_scale)
    return found
