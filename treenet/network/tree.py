"""The topology of a tree tensor network."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_floats, frozen
from treenet.network import builders
from treenet.network.nodes import Edge, Node, abridged
from treenet.registry import register

if TYPE_CHECKING:
    import networkx as nx


class Immutable:
    """Attributes are set once, through ``vars(self)``."""

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; build a new one to change {name}")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"a {type(self).__name__} is immutable; {name} cannot be deleted")


@register("Tree")
class Tree(Immutable):
    """A rooted tree whose nodes hold variables. The class methods build the usual ones.

    Node ``i`` has the parent ``parents[i]`` (None or -1 at the root) and holds ``node_variables[i]``. Nodes are then
    renumbered in depth-first post-order: children come before parents, each subtree is contiguous, the root is last.
    Trees are equal if their numbered nodes hold the same variables, in the same column order.

    Attributes
    ----------
    variables : the labels of the variables; column ``j`` of any data is ``variables[j]``.
    nodes, edges : ``edges[i]`` joins ``nodes[i]`` to its parent, ``nodes[parents[i]]``.
    positions : None, or the ``(d, k)`` lattice coordinates of the columns.
    """

    variables: tuple[Hashable, ...]
    nodes: tuple[Node, ...]
    edges: tuple[Edge, ...]
    parents: tuple[int, ...]
    positions: Array | None
    _columns: dict[Hashable, int]
    _key: tuple[Any, ...]

    def __init__(
        self,
        parents: Iterable[int | None],
        node_variables: Iterable[Iterable[Hashable]],
        *,
        variables: Iterable[Hashable] | None = None,
        labels: Sequence[Hashable] | None = None,
        positions: Any = None,
    ) -> None:
        order, children = _post_order(list(parents))
        held = [tuple(group) for group in node_variables]
        for name, given in (("node_variables", held), ("labels", labels)):
            if given is not None and len(given) != len(order):
                raise ValueError(f"{name} has {len(given)} entries for {len(order)} nodes; give one for each")
        columns = _number_columns([label for group in held for label in group], variables)
        made: dict[int, Node] = {}
        above = [-1] * len(order)
        for index, old in enumerate(order):
            below = tuple(made[child] for child in children[old])
            label = index if labels is None else labels[old]
            made[old] = Node(self, index, label, held[old], tuple(columns[v] for v in held[old]), below)
            for child in below:
                above[child.index] = index
        nodes = tuple(made.values())
        vars(self).update(
            variables=tuple(columns),
            nodes=nodes,
            edges=tuple(Edge(node, nodes[above[node.index]]) for node in nodes[:-1]),
            parents=tuple(above),
            positions=None if positions is None else _as_positions(positions, len(columns)),
            _columns=columns,
            _key=(tuple(above), tuple(node.columns for node in nodes), tuple(columns)),
        )

    @classmethod
    def balanced(cls, variables: int | Iterable[Hashable]) -> Tree:
        """A balanced binary tree with one variable on each leaf. ``variables`` is a count or the labels."""
        return cls(*builders.balanced(builders.as_labels(variables)))

    @classmethod
    def chain(cls, variables: int | Iterable[Hashable]) -> Tree:
        """A tensor train: one variable on each node, in the order given, with the last as the root."""
        return cls(*builders.chain(builders.as_labels(variables)))

    @classmethod
    def grid(cls, shape: int | Sequence[int]) -> Tree:
        """Bisect a lattice again and again, across its longest side. The variables are row-major indices."""
        sides = tuple(as_count(side, "each side of shape") for side in (shape if np.iterable(shape) else [shape]))
        if not sides:
            raise ValueError("shape is empty; give the number of sites along each axis, such as (16, 16)")
        return cls(*builders.grid(sides), positions=np.indices(sides).reshape(len(sides), -1).T)

    @classmethod
    def from_nested(cls, nested: Any) -> Tree:
        """A node for each tuple or list, and a leaf for each label in them: ``((0, 3), (1, (2, 4, 5)))``."""
        return cls(*builders.nested(nested))

    @classmethod
    def from_networkx(
        cls, graph: nx.Graph, variables: Mapping[Any, Any] | None = None, *, root: Hashable | None = None
    ) -> Tree:
        """Any networkx tree. Each `Node` keeps the graph's name for it as its ``label``.

        ``variables`` maps nodes to the lists of variables that they hold. By default these are read from the node
        attribute "variables"; if there is none, each node is one variable. The default root is the last end of a
        path, or the centre of any other tree.
        """
        outline, order, labels = builders.from_graph(graph, variables, root)
        return cls(*outline, variables=order, labels=labels)

    @classmethod
    def from_samples(cls, samples: Any, *, weights: Any = None, seed: Seed = DEFAULT_SEED) -> Tree:
        """A tree that keeps dependent columns of the ``(n, d)`` samples close, with cores of at most three axes.

        It is the binarised spanning tree of greatest mutual information (Chow-Liu), or a clustering of the columns
        if that cuts less dependence. Dependence need not be linear or monotone. A DataFrame's column names become
        the variables. ``seed`` picks the rows if there are very many.
        """
        from treenet.network.dependence import learn_tree

        return learn_tree(samples, weights, seed)

    def binarize(self) -> Tree:
        """A tree with all of this one's splits in which no core has more than three axes.

        Each node has the label of the node that it is a part of.
        """
        if all(len(node.variables) + len(node.children) <= 2 for node in self.nodes):
            return self
        outline, labels = builders.binarized(self)
        return Tree(*outline, variables=self.variables, labels=labels, positions=self.positions)

    @property
    def root(self) -> Node:
        """The last node."""
        return self.nodes[-1]

    @property
    def graph(self) -> nx.Graph:
        """A frozen networkx graph of the Nodes, with the attributes "variables" and "label", and "edge" on edges."""
        return self._graph

    @cached_property
    def _graph(self) -> nx.Graph:
        import networkx as nx

        graph = nx.Graph()
        graph.add_nodes_from((node, {"variables": node.variables, "label": node.label}) for node in self.nodes)
        graph.add_edges_from((edge.child, edge.parent, {"edge": edge}) for edge in self.edges)
        return nx.freeze(graph)

    def column(self, variable: Hashable) -> int:
        """The position of a variable in ``variables``."""
        try:
            return self._columns[variable]
        except (KeyError, TypeError):
            raise ValueError(f"{variable!r} is not among the tree's variables {abridged(self.variables)}") from None

    def node_of(self, variable: Hashable) -> Node:
        """The node that holds a variable."""
        return self._holders[self.column(variable)]

    def columns_below(self, node: Node) -> Array:
        """The columns held by a node's subtree, in the order of the nodes."""
        columns, spans = self._lineup
        return columns[spans[node.index]]

    @cached_property
    def _holders(self) -> dict[int, Node]:
        return {column: node for node in self.nodes for column in node.columns}

    @cached_property
    def _lineup(self) -> tuple[Array, list[slice]]:
        columns: list[int] = []
        spans: list[slice] = []
        for node in self.nodes:
            start = spans[node.children[0].index].start if node.children else len(columns)
            columns += node.columns
            spans.append(slice(start, len(columns)))
        return frozen(columns, np.intp), spans

    def to_state(self) -> dict[str, Any]:
        labelled = any(type(node.label) is not int or node.label != node.index for node in self.nodes)
        return {
            "variables": self.variables,
            "parents": np.array(self.parents, dtype=np.int64),
            "counts": np.array([len(node.columns) for node in self.nodes], dtype=np.int64),
            "columns": self.columns_below(self.root).astype(np.int64),
            "labels": tuple(node.label for node in self.nodes) if labelled else None,
            "positions": self.positions,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> Tree:
        variables, counts, columns = state["variables"], state["counts"], state["columns"].tolist()
        if sorted(columns) != list(range(len(variables))) or min(counts) < 0 or sum(counts.tolist()) != len(columns):
            raise ValueError("the nodes of a saved tree must hold each of its columns once")
        lineup = (variables[column] for column in columns)
        held = [[next(lineup) for _ in range(count)] for count in counts]
        options = {"variables": variables, "labels": state["labels"], "positions": state["positions"]}
        return cls(state["parents"].tolist(), held, **options)

    def __reduce__(self) -> tuple[Any, ...]:
        return Tree.from_state, (self.to_state(),)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Tree):
            return NotImplemented
        if self._key is not other._key and self._key == other._key:
            vars(other)["_key"] = self._key  # Nodes and Edges compare their trees, so make the next time instant
        return self._key is other._key

    def __hash__(self) -> int:
        return hash(self._key)

    def __repr__(self) -> str:
        sizes = f"{len(self.variables)} variables {abridged(self.variables)}, {len(self.nodes)} nodes"
        return f"Tree({sizes}, largest degree {max(node.degree for node in self.nodes)})"


def require_tree(tree: Any) -> None:
    if not isinstance(tree, Tree):
        raise TypeError(f"tree must be a Tree, such as Tree.balanced(d), not {type(tree).__name__}")


def _post_order(parents: list[Any]) -> tuple[list[int], list[list[int]]]:
    """The nodes in depth-first post-order, and each one's children."""
    children: list[list[int]] = [[] for _ in parents]
    stack = []
    for node, parent in enumerate(parents):
        if parent is None or parent == -1:
            stack.append(node)
        elif isinstance(parent, numbers.Integral) and 0 <= int(parent) < len(parents):
            children[int(parent)].append(node)
        else:
            raise ValueError(f"parents[{node}] is {parent!r}; give a position below {len(parents)}, or None")
    if len(stack) != 1:
        raise ValueError(f"parents has {len(stack)} roots; exactly one entry must be None or -1")
    order = []
    while stack:
        order.append(stack.pop())
        stack += children[order[-1]]
    if len(order) < len(parents):
        raise ValueError(f"parents has a cycle: node {min(set(range(len(parents))) - set(order))} never meets the root")
    return order[::-1], children


def _positions_of(labels: Iterable[Hashable]) -> dict[Hashable, int]:
    positions: dict[Hashable, int] = {}
    for label in labels:
        if not isinstance(label, Hashable):
            raise TypeError(f"variables must be hashable, such as integers or strings, not {label!r}")
        if label in positions:
            raise ValueError(f"variable {label!r} is repeated; each variable must appear exactly once")
        positions[label] = len(positions)
    return positions


def _number_columns(held: list[Hashable], variables: Iterable[Hashable] | None) -> dict[Hashable, int]:
    present = _positions_of(held)
    if not present:
        raise ValueError("no node holds a variable; a tree needs at least one")
    columns = _positions_of(builders.column_order(held) if variables is None else variables)
    for label in (*present, *columns):
        if (label in present) != (label in columns):
            raise ValueError(f"variable {label!r} is missing from {'variables' if label in present else 'the nodes'}")
    return columns


def _as_positions(positions: Any, d: int) -> Array:
    array = as_floats(positions, "positions")
    if array.ndim != 2 or len(array) != d or not np.isfinite(array).all():
        raise ValueError(f"positions has shape {array.shape}; give finite coordinates of shape ({d}, k)")
    return frozen(array, np.int64 if np.asarray(positions).dtype.kind in "iu" else np.float64)
