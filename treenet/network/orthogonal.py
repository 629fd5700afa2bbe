"""Orthogonalisation, and the triangular factors of the two sides of an edge.

Cut at an edge, the tensor is ``X @ Y.T``, where the columns of ``X`` are the inner side's and those of ``Y`` the outer
side's. Norms, singular values and rounding need only the ``R`` of their QR factorisations, never the ``Q``.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Container
from typing import TYPE_CHECKING

import numpy as np

from treenet.inputs import Array
from treenet.network.algebra import settled
from treenet.network.linalg import fold, svd, transform, triangle, unfold
from treenet.network.nodes import Edge, Node
from treenet.network.pruning import Parts
from treenet.network.scaling import LOG2, normalized, rescaled

if TYPE_CHECKING:
    from treenet.network.tensor import TreeTensor

Factors = dict[int, tuple[Array, int]]  # for each edge, a matrix and the power of two to multiply it by
Factorize = Callable[[Array], Array]


def absorb(core: Array, node: Node, factors: Factors, skip: Node | None = None) -> tuple[Array, int]:
    """Apply each child's factor to its axis."""
    exponent = 0
    for axis, child in enumerate(node.children, len(node.columns)):
        if child is not skip:
            matrix, power = factors[child.index]
            core, exponent = transform(core, axis, matrix), exponent + power
    return core, exponent


def _factor(core: Array, axis: int, exponent: int, factorize: Factorize) -> tuple[Array, int]:
    matrix, power = normalized(factorize(unfold(core, axis)))
    return matrix, exponent + power


def inner_factors(tensor: TreeTensor, edges: Container[int], factorize: Factorize = triangle) -> Factors:
    """The inner factors of these edges, which must include all the edges below any of them."""
    factors: Factors = {}
    for edge in tensor.tree.edges:
        if edge.index in edges:
            core, exponent = absorb(tensor.cores[edge.index], edge.child, factors)
            factors[edge.index] = _factor(core, core.ndim - 1, exponent, factorize)
    return factors


def outer_factors(
    tensor: TreeTensor, edges: Container[int], inner: Factors, factorize: Factorize = triangle
) -> Factors:
    """The outer factors of these edges, which must include all the edges above any of them."""
    factors: Factors = {}
    for node in reversed(tensor.tree.nodes):
        wanted = [(axis, child) for axis, child in enumerate(node.children, len(node.columns)) if child.index in edges]
        core, above = tensor.cores[node.index], 0
        if wanted and node.parent is not None:
            matrix, above = factors[node.index]
            core = transform(core, core.ndim - 1, matrix)
        for axis, child in wanted:
            weighted, exponent = absorb(core, node, inner, skip=child)
            factors[child.index] = _factor(weighted, axis, above + exponent, factorize)
    return factors


def norm(tensor: TreeTensor) -> tuple[float, float]:
    """The Frobenius norm as ``value * exp(log_scale)``. No square is formed, so a small difference is accurate."""
    tensor = tensor._tame
    root, exponent = absorb(tensor.cores[-1], tensor.tree.root, inner_factors(tensor, range(len(tensor.tree.edges))))
    root, power = normalized(root)
    value = float(np.linalg.norm(root))
    if abs(exponent + power) < 512:
        return math.ldexp(value, exponent + power), tensor.log_scale
    return value, tensor.log_scale + (exponent + power) * LOG2


def _path_to_root(node: Node) -> list[Node]:
    path = [node]
    while (parent := path[-1].parent) is not None:
        path.append(parent)
    return path


def singular_values(tensor: TreeTensor, edges: list[Edge], relative: bool) -> list[Array]:
    tensor, every = tensor._tame, range(len(tensor.tree.edges))
    inner = inner_factors(tensor, every)
    needed = {node.index for node in _path_to_root(edges[0].child)} if len(edges) == 1 else every
    outer = outer_factors(tensor, needed, inner)
    spectra = []
    for edge in edges:
        (x, below), (y, above) = inner[edge.index], outer[edge.index]
        values = svd(x @ y.T)[1]
        if relative:
            spectra.append(values / (np.linalg.norm(values) or 1.0))
        else:
            spectra.append(rescaled(values, tensor.log_scale + (below + above) * LOG2))
    return spectra


def orthogonalize(tensor: TreeTensor, centre: Node) -> Parts:
    tensor = tensor._tame
    cores, exponent, path = list(tensor.cores), 0, _path_to_root(centre)
    on_path = {node.index for node in path}
    moves = [(edge.child, edge) for edge in tensor.tree.edges if edge.index not in on_path]
    moves += [(edge.parent, edge) for edge in (tensor.tree.edges[node.index] for node in reversed(path[:-1]))]
    for source, edge in moves:
        target = edge.parent if source.index == edge.index else edge.child
        out, into = (len(node.columns) + node.edges.index(edge) for node in (source, target))
        q, r = np.linalg.qr(unfold(cores[source.index], out))
        cores[source.index] = fold(q, cores[source.index].shape, out)
        cores[target.index], power = normalized(transform(cores[target.index], into, r))
        exponent += power
    return settled(tensor.tree, cores, tensor.log_scale + exponent * LOG2, centre.index)
