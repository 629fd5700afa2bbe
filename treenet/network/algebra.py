"""Sums, multiples, element-wise products and inner products of tensors on one tree."""

from __future__ import annotations

import math
from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from treenet.inputs import Array
from treenet.network.cores import core_shapes
from treenet.network.expressions import Expression, expression
from treenet.network.limits import check_size
from treenet.network.nodes import abridged
from treenet.network.pruning import Parts
from treenet.network.scaling import LOG2, normalized, shift
from treenet.network.tree import Tree

if TYPE_CHECKING:
    from treenet.network.tensor import TreeTensor


def require_alike(a: TreeTensor, b: TreeTensor) -> None:
    if a.tree != b.tree:
        ours, theirs = set(a.tree.variables), set(b.tree.variables)
        odd = [v for v in a.tree.variables + b.tree.variables if (v in ours) != (v in theirs)]
        detail = f"only one has the variables {abridged(odd)}" if odd else "they arrange the same variables differently"
        raise ValueError(f"the operands are on different trees, {a.tree} and {b.tree}: {detail}; build both on one")
    if a.sizes != b.sizes:
        variable, m, n = next(row for row in zip(a.tree.variables, a.sizes, b.sizes, strict=True) if row[1] != row[2])
        raise ValueError(f"variable {variable!r} has size {m} in one operand and {n} in the other; they must agree")


def constant(tree: Tree, sizes: tuple[int, ...], value: int, dtype: Any) -> Parts:
    """The rank-one tensor of all zeros or all ones."""
    cores = [np.ones(shape, dtype=dtype) for shape in core_shapes(tree, sizes, [1] * len(tree.edges))]
    return Parts(tree, [*cores[:-1], cores[-1] * value], 0.0)


def settled(tree: Tree, cores: list[Array], log_scale: float, centre: int = -1) -> Parts:
    """Move a moderate scale into one core, so that only extreme tensors have a log scale."""
    if abs(log_scale) < np.finfo(cores[centre].dtype).maxexp / 16:
        cores[centre], log_scale = cores[centre] * math.exp(log_scale), 0.0
    return Parts(tree, cores, log_scale)


def multiple(a: TreeTensor, factor: complex) -> Parts:
    if not np.isfinite(factor):
        raise ValueError(f"cannot scale a tensor by {factor}; the factor must be finite")
    mantissa, first = normalized(np.array(factor))
    root, second = normalized(a.cores[-1])
    root, third = normalized(root * mantissa.item())
    return Parts(a.tree, [*a.cores[:-1], root], a.log_scale + (first + second + third) * LOG2)


@lru_cache(maxsize=4096)
def _overlap_expression(first: tuple[int, ...], second: tuple[int, ...], legs: int) -> Expression:
    """Two cores and the overlaps of their children give their own overlap. The root has a last axis of length one."""
    left = [(0, axis) for axis in range(len(first))]
    right = [(int(axis >= legs), axis) for axis in range(len(second))]
    *children, output = zip(left[legs:], right[legs:], strict=True)
    sizes = dict(zip(left + right, first + second, strict=True))
    return expression([left, right, *children], output, sizes, "auto")


def overlaps(a: TreeTensor, b: TreeTensor) -> tuple[Array, list[int]]:
    """The inner product ``sum(conj(a) * b)``, less the power of two that was taken out at each node."""
    waiting: dict[int, Array] = {}
    largest, exponents = 0, []
    for node, first, second in zip(a.tree.nodes, a.cores, b.cores, strict=True):
        end = () if node.parent else (1,)
        planned = _overlap_expression(first.shape + end, second.shape + end, len(node.columns))
        if planned.largest > largest:
            check_size([largest := planned.largest], f"the inner product at {node!r}", "round the operands first")
        overlap = planned(first.conj(), second, *(waiting.pop(child.index) for child in node.children))
        waiting[node.index], exponent = normalized(overlap)
        exponents.append(exponent)
    return waiting.popitem()[1], exponents


def inner(a: TreeTensor, b: TreeTensor) -> Parts:
    a, b = a._tame, b._tame
    value, exponents = overlaps(a, b)
    return Parts(None, [value.reshape(())], a.log_scale + b.log_scale + sum(exponents) * LOG2)


def _levelled(a: TreeTensor) -> tuple[list[Array], int]:
    """Cores in which every subtree has a norm of moderate size, and the power of two that this takes out."""
    _, exponents = overlaps(a, a)
    squares: list[int] = []  # the exponent of each subtree's squared norm
    cores = []
    for node, core, exponent in zip(a.tree.nodes, a.cores, exponents, strict=True):
        below = [squares[child.index] for child in node.children]
        squares.append(exponent + sum(below))
        cores.append(shift(core, sum(square // 2 for square in below) - squares[-1] // 2))
    return cores, squares[-1] // 2


def _cancel(a: TreeTensor, b: TreeTensor) -> bool:
    same = a.log_scale == b.log_scale and np.array_equal(a.cores[-1], -b.cores[-1])
    return same and all(np.array_equal(x, y) for x, y in zip(a.cores[:-1], b.cores[:-1], strict=True))


def add(a: TreeTensor, b: TreeTensor) -> Parts:
    """Block-diagonal cores: the ranks add."""
    tree, dtype = a.tree, np.result_type(a.dtype, b.dtype)
    if _cancel(a, b):
        return constant(tree, a.sizes, 0, dtype)
    for zero, other in ((a, b), (b, a)):
        if not all(core.any() for core in zero.cores):  # its scale means nothing, and must not swamp the other's
            return Parts(tree, [core.astype(dtype) for core in other.cores], other.log_scale)
    ranks = [x.shape[-1] + y.shape[-1] for x, y in zip(a.cores[:-1], b.cores[:-1], strict=True)]
    cores = [np.zeros(shape, dtype=dtype) for shape in core_shapes(tree, a.sizes, ranks)]
    # Both blocks of a core share one scale from now on, so neither may drift out of range on the way to the root.
    terms = [(*_levelled(term._tame), term._tame.log_scale) for term in (a, b)]
    _, top_exponent, top_log = max(terms, key=lambda term: term[1] * LOG2 + term[2])
    for side, (blocks, exponent, log_scale) in enumerate(terms):
        whole = round((log_scale - top_log) / LOG2)
        blocks[-1] = blocks[-1].astype(dtype) * math.exp(log_scale - top_log - whole * LOG2)
        gap, n = whole + exponent - top_exponent, len(cores)
        for node, core, block in zip(tree.nodes, cores, blocks, strict=True):
            share = gap * (node.index + 1) // n - gap * node.index // n  # of the gap in scale, spread over all cores
            corner = tuple(slice(-size, None) if side else slice(size) for size in block.shape)
            core[corner] += shift(block.astype(dtype), max(share, -(2**20)))
    if abs(top_exponent) < np.finfo(dtype).maxexp // 8:
        cores[-1], top_exponent = shift(cores[-1], top_exponent), 0
    return Parts(tree, cores, top_log + top_exponent * LOG2)


def multiply(a: TreeTensor, b: TreeTensor) -> Parts:
    """Kronecker products of the cores along their edges: the ranks multiply."""
    a, b = a._tame, b._tame
    ranks = [x.shape[-1] * y.shape[-1] for x, y in zip(a.cores[:-1], b.cores[:-1], strict=True)]
    cores = []
    for node, x, y, shape in zip(a.tree.nodes, a.cores, b.cores, core_shapes(a.tree, a.sizes, ranks), strict=True):
        legs = len(node.columns)
        left, right = [math.prod(shape[:legs])], [math.prod(shape[:legs])]
        for m, n in zip(x.shape[legs:], y.shape[legs:], strict=True):
            left += [m] * (m > 1) + [1] * (n > 1)
            right += [1] * (m > 1) + [n] * (n > 1)
        cores.append((x.reshape(left) * y.reshape(right)).reshape(shape))
    return Parts(a.tree, cores, a.log_scale + b.log_scale)
