"""The nodes and edges of a tree."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from treenet.inputs import Array

if TYPE_CHECKING:
    from treenet.network.tree import Tree


def abridged(items: Sequence[Any], limit: int = 6) -> str:
    """A list for a message, with the middle left out if it is long."""
    shown = [*map(repr, items[: limit - 1]), "...", repr(items[-1])] if len(items) > limit else map(repr, items)
    return f"[{', '.join(shown)}]"


def _member(tree: Tree, kind: str, index: int) -> Any:
    return getattr(tree, kind)[index]


@dataclass(frozen=True, eq=False, repr=False)
class Node:
    """A node of a `Tree`: ``tree.nodes[index]``, which holds ``variables``, the data columns ``columns``.

    Its core has one axis for each of ``variables`` and then one for each of ``edges``.
    """

    tree: Tree
    index: int
    label: Hashable
    variables: tuple[Hashable, ...]
    columns: tuple[int, ...]
    children: tuple[Node, ...]

    @property
    def parent(self) -> Node | None:
        """The neighbour towards the root, or None at the root."""
        parent = self.tree.parents[self.index]
        return None if parent < 0 else self.tree.nodes[parent]

    @property
    def edges(self) -> tuple[Edge, ...]:
        """The edges to the children, in order, and then the one to the parent."""
        edges = self.tree.edges
        return (*(edges[child.index] for child in self.children), *edges[self.index : self.index + 1])

    @property
    def degree(self) -> int:
        """The number of edges."""
        return len(self.children) + (self.parent is not None)

    @property
    def is_leaf(self) -> bool:
        """Whether the node has no children."""
        return not self.children

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Node) and self.index == other.index and self.tree == other.tree

    def __lt__(self, other: Node) -> bool:
        return self.index < other.index  # some networkx algorithms sort nodes

    def __hash__(self) -> int:
        return self.index

    def __reduce__(self) -> tuple[Any, ...]:
        return _member, (self.tree, "nodes", self.index)  # pickling the children would recurse

    def __repr__(self) -> str:
        label = "" if self.label == self.index else f", label={self.label!r}"
        return f"Node({self.index}{label}, variables={abridged(self.variables)}, degree={self.degree})"


@dataclass(frozen=True, eq=False, repr=False)
class Edge:
    """The edge ``tree.edges[index]``, from ``child`` to ``parent``. It unpacks as that pair."""

    child: Node
    parent: Node

    @property
    def index(self) -> int:
        """The position in ``tree.edges``, which is the child's position in ``tree.nodes``."""
        return self.child.index

    @property
    def inner_columns(self) -> Array:
        """The columns of the variables on the child's side, in the order of the nodes."""
        return self.child.tree.columns_below(self.child)

    @property
    def split(self) -> tuple[frozenset[Hashable], frozenset[Hashable]]:
        """The variables on the child's side, and those on the parent's."""
        variables = self.child.tree.variables
        below = frozenset(variables[column] for column in np.sort(self.inner_columns))
        return below, frozenset(variables) - below

    def __iter__(self) -> Iterator[Node]:
        return iter((self.child, self.parent))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Edge) and self.child == other.child

    def __hash__(self) -> int:
        return self.index

    def __reduce__(self) -> tuple[Any, ...]:
        return _member, (self.child.tree, "edges", self.index)

    def __repr__(self) -> str:
        variables = self.child.tree.variables
        below = abridged([variables[column] for column in np.sort(self.inner_columns)])
        return f"Edge({self.child.index} -> {self.parent.index}, below={below})"
