"""Trees that give a function low ranks: one from the terms of an expansion, and a better one by local moves."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence

import numpy as np

from treenet import defaults
from treenet.inputs import Array
from treenet.network import Tree, TreeTensor, check_size, contract_core, svd
from treenet.network.linalg import triangle, unfold
from treenet.training.expansion import Expansion
from treenet.training.observations import row_products

_ROUNDING = 1e-14


def clustered_tree(expansion: Expansion, variables: Sequence[Hashable]) -> Tree:
    """A binary tree that joins first the variables that share the most, and the largest, terms."""
    from scipy.cluster.hierarchy import linkage

    d = len(variables)
    if d < 3:
        return Tree([d] * d + [None], [*([v] for v in variables), []], variables=variables)
    shared = np.zeros((d, d))
    for term, coefficient in zip(expansion.terms, expansion.coefficients, strict=True):
        columns = [column for column, _ in term]
        shared[np.ix_(columns, columns)] += abs(coefficient) ** 0.5
    scale = np.sqrt(np.diag(shared)) + 1e-300
    closeness = shared / scale / scale[:, None] + 1e-6 * np.equal.outer(scale > 1e-300, scale > 1e-300)
    parents = [-1] * (2 * d - 1)
    for node, (first, second, *_) in enumerate(linkage(2 - closeness[np.triu_indices(d, 1)], "average"), d):
        parents[int(first)] = parents[int(second)] = node
    return Tree(parents, [[v] for v in variables] + [[]] * (d - 1), variables=variables)


def expansion_tensor(expansion: Expansion, tree: Tree) -> TreeTensor:
    """The coefficients of an expansion, with the least ranks and sizes that hold them exactly."""
    degrees = np.zeros((len(tree.variables), len(expansion.terms)), int)
    for i, term in enumerate(expansion.terms):
        for column, k in term:
            degrees[column, i] = k
    cores: list[Array] = []
    messages: dict[int, Array] = {}  # the coordinates of each term's factors below an edge
    for node in tree.nodes:
        legs = [np.eye(degrees[j].max() + 1)[:, degrees[j]] for j in node.columns]
        legs += [messages.pop(child.index) for child in node.children]
        below, shape = set(tree.columns_below(node).tolist()), [len(leg) for leg in legs]
        numbers: dict[Hashable, int] = {}
        outside = [tuple(pair for pair in term if pair[0] not in below) for term in expansion.terms]
        groups = np.array([numbers.setdefault(factors, len(numbers)) for factors in outside])
        check_size([*shape, len(numbers)], f"the core of {node!r}", "use the tree that tree.binarize() gives")
        matrix, step = np.zeros((math.prod(shape), len(numbers))), max(2**22 // math.prod(shape), 1)
        for part in (slice(start, start + step) for start in range(0, len(groups), step)):
            products = row_products(expansion.coefficients[part], [leg[:, part] for leg in legs])
            matrix += products @ np.equal.outer(groups[part], np.arange(len(numbers)))
        if node.parent is None:
            cores.append(matrix.reshape(shape))
        else:
            cores.append(_range(matrix)[0].reshape(*shape, -1))
            message = contract_core(cores[-1], [*legs, None])
            messages[node.index] = np.broadcast_to(message.reshape(len(message), -1), (len(message), len(groups)))
    return TreeTensor(tree, cores)


def _range(matrix: Array) -> tuple[Array, Array]:
    """The left singular vectors and the singular values that are more than rounding."""
    vectors, values, _ = svd(matrix)
    rank = max(int(np.sum(values > _ROUNDING * values[0])), 1)
    return vectors[:, :rank], values[:rank]


def rearranged(tensor: TreeTensor, least: float) -> TreeTensor:
    """The same tensor on a binary tree where it has fewer and smaller singular values above ``least``.

    Its own tree must be binary, with the variables on the leaves. A move swaps a subtree with its parent's sibling.
    """
    for _ in range(defaults.regression_trees.PASSES):
        before, tensor = tensor.tree, _rotated(tensor.orthogonalize(), least)
        if tensor.tree == before:
            break
    return tensor


def _rotated(tensor: TreeTensor, least: float) -> TreeTensor:
    nodes, cores = tensor.tree.nodes, list(tensor.cores)
    children = [[child.index for child in node.children] for node in nodes]
    cores[-1] = cores[-1][..., None] * math.exp(tensor.log_scale)
    waiting = [(len(nodes) - 1, np.ones((1, 1)))]  # a node, and the weight that the rest gives to its parent axis
    while waiting:
        node, weight = waiting.pop()
        for side, child in enumerate(list(children[node])):
            if children[child] and _swap(cores, children, node, side, weight, least):
                break
        for axis, child in enumerate(children[node]):
            waiting.append((child, triangle(unfold(cores[node] @ weight, axis)).T))
    cores[-1] = cores[-1][..., 0]
    parents = [-1] * len(nodes)
    for node, pair in enumerate(children):
        for child in pair:
            parents[child] = node
        if pair != sorted(pair):  # a Tree lists children in order
            cores[node] = cores[node].swapaxes(0, 1)
    tree = Tree(parents, [node.variables for node in nodes], variables=tensor.tree.variables, labels=range(len(nodes)))
    plain = Tree.from_state({**tree.to_state(), "labels": None})
    return TreeTensor(plain, [cores[node.label] for node in tree.nodes])  # type: ignore[call-overload]


def _swap(cores: list[Array], children: list[list[int]], node: int, side: int, weight: Array, least: float) -> bool:
    """Pair up anew the two subtrees under one child of ``node`` and its other child, if that is cheaper."""
    child = children[node][side]
    three = [*children[child], children[node][1 - side]]
    merged = np.tensordot(cores[child], cores[node], (2, side))
    weighted, orders = merged @ weight, [(0, 1, 2, 3), (0, 2, 1, 3), (1, 2, 0, 3)]
    matrices = [
        weighted.transpose(order).reshape(merged.shape[order[0]] * merged.shape[order[1]], -1) for order in orders
    ]
    costs = [np.log1p((np.linalg.svd(matrix, compute_uv=False) / least) ** 2).sum() for matrix in matrices]
    best = int(np.argmin(costs))
    if costs[best] >= defaults.regression_trees.CLEARLY_LOWER * costs[0]:
        return False
    vectors, values = _range(matrices[best])
    order, vectors = orders[best], vectors[:, : max(int(np.sum(values > least / 10)), 1)]
    cores[child] = vectors.reshape(merged.shape[order[0]], merged.shape[order[1]], -1)
    cores[node] = np.tensordot(cores[child], merged.transpose(order), ((0, 1), (0, 1)))
    children[child], children[node] = [three[order[0]], three[order[1]]], [child, three[order[2]]]
    return True
