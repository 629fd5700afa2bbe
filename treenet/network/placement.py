"""Lay one network over another's tree, so that the two together are again a tree.

Each node of the guest is put on a node of the base tree, and each of the guest's bonds then runs along the path
between its ends. That is exact for any two trees. Where they agree, each edge carries at most one more bond.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from treenet.network.nodes import Node
from treenet.network.tree import Tree

if TYPE_CHECKING:
    from treenet.network.tensor import TreeTensor


class Layout:
    """A tree that can grow leaves. It starts as the base tree, with the same numbers for its nodes."""

    def __init__(self, base: Tree) -> None:
        self.parents = list(base.parents)
        self.depths = [0] * len(base.nodes)
        self._jumps = [base.root.index] * len(base.nodes)  # skew-binary jump pointers: ancestors in O(log n) steps
        for node in reversed(range(len(base.edges))):
            parent = self.parents[node]
            jump = self._jumps[parent]
            even = self.depths[parent] - self.depths[jump] == self.depths[jump] - self.depths[self._jumps[jump]]
            self.depths[node], self._jumps[node] = self.depths[parent] + 1, self._jumps[jump] if even else parent

    def grow(self, parent: int) -> int:
        self.parents.append(parent)
        self.depths.append(self.depths[parent] + 1)
        return len(self.parents) - 1

    def ancestor(self, first: int, second: int) -> int:
        """The lowest common ancestor of two base nodes. In post-order, it is the first ancestor past both."""
        node, last = min(first, second), max(first, second)
        while node < last:
            node = self._jumps[node] if self._jumps[node] < last else self.parents[node]
        return node

    def median(self, a: int, b: int, c: int) -> int:
        """The base node where the paths between three base nodes meet."""
        return min(self.ancestor(a, b), self.ancestor(b, c), self.ancestor(a, c))

    def path(self, first: int, second: int) -> Iterator[int]:
        """The edges between two nodes, each named by its lower end."""
        while first != second:
            if self.depths[first] < self.depths[second]:
                first, second = second, first
            yield first
            first = self.parents[first]


def _bonded(guest: TreeTensor, node: Node) -> list[int]:
    """The children whose bond has to be routed. A bond of rank one is only a product."""
    return [child.index for child in node.children if guest.cores[child.index].shape[-1] > 1]


def _outside(guest: TreeTensor, own: list[list[int]]) -> dict[int, int]:
    """For each guest node that has one, the base node of some shared variable beyond its parent edge."""
    below: list[list[int]] = []
    for node in guest.tree.nodes:
        below.append((own[node.index] + [site for child in _bonded(guest, node) for site in below[child]])[:1])
    outside: dict[int, int] = {}
    for node in reversed(guest.tree.nodes):
        above = [outside[node.index]] if node.index in outside else []
        children = _bonded(guest, node)
        for child in children:
            sites = own[node.index] + [site for other in children if other != child for site in below[other]] + above
            if sites:
                outside[child] = sites[0]
    return outside


def place(base: Tree, guest: TreeTensor) -> tuple[Layout, dict[int, int]]:
    """The joint tree, and the node of it on which each node of the guest lies."""
    layout, nodes, shared = Layout(base), guest.tree.nodes, set(base.variables)
    own = [[base.node_of(v).index for v in node.variables if v in shared] for node in nodes]
    outside = _outside(guest, own)
    hosts: dict[int, int] = {}
    anchors: dict[int, int] = {}  # the base node that each subtree with shared variables is tied to
    tied: set[int] = set()
    for node in nodes:
        i, children = node.index, [child for child in _bonded(guest, node) if child in anchors]
        sites = own[i] + [anchors[child] for child in children]
        if len(sites) > 1 or own[i]:
            sites += [outside[i]] if i in outside else []
            site = layout.median(*sites[:3]) if len(sites) > 2 else sites[0] if own[i] else layout.ancestor(*sites)
            hosts[i] = anchors[i] = site
            tied.add(i)
        elif children:
            # A run of nodes between two shared variables hangs off the tree: merged, it would be one huge core.
            (child,) = children
            hosts[i], anchors[i] = hosts[child] if child in tied else layout.grow(hosts[child]), anchors[child]
    for node in reversed(nodes):
        if node.index not in hosts:
            hosts[node.index] = layout.grow(base.root.index if node.parent is None else hosts[node.parent.index])
    return layout, hosts
