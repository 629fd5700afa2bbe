"""Topologies. Each builder gives an `Outline`, which `Tree` checks and renumbers."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from treenet.inputs import as_count
from treenet.network.limits import check_size
from treenet.network.nodes import Node, abridged

if TYPE_CHECKING:
    from treenet.network.tree import Tree


class Outline(NamedTuple):
    """For each node, its parent's position (-1 at the root) and its variables."""

    parents: list[int]
    held: list[tuple[Hashable, ...]]

    def add(self, parent: int, variables: Iterable[Hashable] = ()) -> int:
        self.parents.append(parent)
        self.held.append(tuple(variables))
        return len(self.parents) - 1


def as_labels(variables: Any) -> tuple[Hashable, ...]:
    """The labels meant by a count or by a sequence."""
    if isinstance(variables, numbers.Number):
        count = as_count(variables, "variables")
        check_size([count], "the list of variables")
        return tuple(range(count))
    if isinstance(variables, set | frozenset):
        return tuple(sorted(variables, key=repr))  # a set's own order changes from run to run
    if not isinstance(variables, Iterable):
        raise TypeError(f"variables must be a count or a sequence of labels, not {variables!r}")
    labels = tuple(variables.tolist() if isinstance(variables, np.ndarray) else variables)
    if not labels:
        raise ValueError("variables is empty; a tree needs at least one")
    return labels


def column_order(labels: Iterable[Any]) -> tuple[Hashable, ...]:
    """Integers are sorted; other labels keep their order."""
    labels = tuple(labels)
    return tuple(sorted(labels)) if all(isinstance(label, numbers.Integral) for label in labels) else labels


def _divide(whole: Any, parts: Callable[[Any], Sequence[Any]], label: Callable[[Any], Hashable]) -> Outline:
    """Divide ``whole`` until no part has parts. Those are the leaves."""
    outline, stack = Outline([], []), [(whole, -1)]
    while stack:
        item, parent = stack.pop()
        pieces = parts(item)
        node = parent if len(pieces) == 1 else outline.add(parent, () if pieces else [label(item)])
        stack.extend((piece, node) for piece in reversed(pieces))
    return outline


def _halves(items: Sequence[Any]) -> Sequence[Any]:
    middle = (len(items) + 1) // 2
    return (items[:middle], items[middle:]) if len(items) > 1 else ()


def balanced(labels: Sequence[Hashable]) -> Outline:
    return _divide(labels, _halves, lambda part: part[0])


def chain(labels: Sequence[Hashable]) -> Outline:
    return Outline([*range(1, len(labels)), -1], [(label,) for label in labels])


def grid(shape: tuple[int, ...]) -> Outline:
    def halves(block: Any) -> Sequence[Any]:
        # Cutting the longest side alternates the axes of a square, and keeps the cuts of an oblong short.
        return np.array_split(block, 2, axis=int(np.argmax(block.shape))) if block.size > 1 else ()

    check_size(shape, "the grid")
    return _divide(np.arange(np.prod(shape)).reshape(shape), halves, lambda block: block.item())


def nested(groups: Any) -> Outline:
    lists: set[int] = set()

    def members(item: Any) -> Sequence[Any]:
        if not isinstance(item, tuple | list | range):
            return ()
        if not item:
            raise ValueError("nested has an empty group; remove it")
        if isinstance(item, list):
            if id(item) in lists:
                raise ValueError("nested repeats a list, or holds one inside itself; give each variable once")
            lists.add(id(item))
        return item

    return _divide(groups, members, lambda item: item)


def _require_tree(graph: Any) -> None:
    import networkx as nx

    if not len(graph):
        raise ValueError("graph has no nodes; a tree needs at least one")
    components = nx.number_connected_components(graph)
    if graph.number_of_edges() > len(graph) - components:
        cycle = [edge[0] for edge in nx.find_cycle(graph)]
        raise ValueError(f"graph is not a tree: it has a cycle through {abridged(cycle)}; remove one of its edges")
    if components > 1:
        raise ValueError(f"graph is not a tree: it has {components} components; add edges so that it is connected")


def _default_root(graph: Any) -> Hashable:
    """The last end of a path, which makes it a chain; otherwise a centre, which keeps the tree shallow."""
    degree = dict(graph.degree)
    order = [node for node in graph if degree[node] <= 1]
    if len(order) > 2:
        for node in order:  # peel leaves; the list grows as their neighbours become leaves
            for neighbour in graph[node]:
                degree[neighbour] -= 1
                if degree[neighbour] == 1:
                    order.append(neighbour)
    return order[-1]


def _placement(graph: Any, variables: Any) -> dict[Hashable, tuple[Hashable, ...]]:
    if variables is None:
        variables = {node: held for node, held in graph.nodes(data="variables") if held is not None}
        variables = variables or {node: [node] for node in graph}
    if not isinstance(variables, Mapping):
        raise TypeError(f"variables must map nodes of the graph to lists of labels, not {variables!r}")
    placed = {}
    for node, held in variables.items():
        if node not in graph:
            raise ValueError(f"variables names the node {node!r}, which is not in the graph {abridged(list(graph))}")
        lone = isinstance(held, str | bytes) or not hasattr(held, "__len__")
        placed[node] = (held,) if lone else as_labels(held) if len(held) else ()
    return placed


def from_graph(graph: Any, variables: Any, root: Any) -> tuple[Outline, tuple[Hashable, ...], list[Hashable]]:
    """The outline of a networkx tree, its variables in column order, and its nodes' labels."""
    import networkx as nx

    if not isinstance(graph, nx.Graph):
        raise TypeError(f"graph must be a networkx graph, not {type(graph).__name__}; try networkx.Graph(edges)")
    graph = graph.to_undirected() if graph.is_directed() else graph
    _require_tree(graph)
    placed = _placement(graph, variables)
    order = column_order(label for held in placed.values() for label in held)
    if all(isinstance(node, Node) for node in graph):  # the graph of a Tree: keep its root and columns if they apply
        source = next(iter(graph)).tree
        root = source.root if root is None and source.root in graph else root
        order = source.variables if variables is None and set(order) == set(source.variables) else order
    root = _default_root(graph) if root is None else root
    if root not in graph:
        raise ValueError(f"root {root!r} is not in the graph {abridged(list(graph))}")
    position = {node: i for i, node in enumerate(graph)}
    parents = [-1] * len(graph)
    for parent, child in nx.bfs_edges(graph, root):
        parents[position[child]] = position[parent]
    labels = [node.label if isinstance(node, Node) else node for node in graph]
    return Outline(parents, [placed.get(node, ()) for node in graph]), order, labels


def binarized(tree: Tree) -> tuple[Outline, list[Hashable]]:
    """Replace each node that has over two variables and children in all by a balanced tree, with that node's label."""
    outline, labels = Outline([], []), []
    stack: list[tuple[Sequence[Any], int]] = [([tree.root], -1)]
    while stack:
        items, parent = stack.pop()  # Nodes, and variables wrapped in tuples
        if len(items) == 1 and isinstance(items[0], Node):
            labels.append(items[0].label)
            items = [*((variable,) for variable in items[0].variables), *items[0].children]
        else:
            labels.append(labels[parent])
        if len(items) > 2:
            node, parts = outline.add(parent), _halves(items)
        else:
            node = outline.add(parent, (item[0] for item in items if isinstance(item, tuple)))
            parts = [[item] for item in items if isinstance(item, Node)]
        stack.extend((part, node) for part in reversed(parts))
    return outline, labels
