"""The shape of the latent-state kernel: a binary tree whose nodes come in families of look-alikes.

Near the leaves, each block of sites has an encoder subtree over its x's and a decoder subtree over its y's. They
join at the block's node, and from there up the tree is the site tree. Kept apart, the encoder's states cannot be
taken over for modelling y, which has far more to gain from them in likelihood than x has.
"""

from __future__ import annotations

from collections.abc import Hashable
from enum import Enum
from functools import reduce
from typing import NamedTuple, cast

import numpy as np

from treenet import defaults
from treenet.inputs import Array
from treenet.network import Node, Tree


class Zone(Enum):
    ENCODER = 0
    DECODER = 1
    TOP = 2


class Family(NamedTuple):
    """The label of nodes whose subtrees are translates of one another, and which therefore learn from each other."""

    number: int
    zone: Zone
    sites: int


def family_of(node: Node | None) -> Family:
    """The label of a node of a `kernel_tree`."""
    return cast(Family, cast(Node, node).label)


class _Part(NamedTuple):
    """Some sites: under an encoder and a decoder while they fit in a block, and after that under a single node."""

    nodes: tuple[int, ...]
    size: int
    anchor: int  # the column of one of them


def block_size(sites: Tree, x: Array, y: Array) -> int:
    """The most sites that can share one channel from x to y, judged by how far the correlation between them reaches.

    ``x`` and ``y`` are ``(d, n)``. Multiplying the estimates from two halves cancels their noise.
    """
    x, y = ((side - side.mean(axis=1)[:, None]) / (side.std(axis=1)[:, None] + 1e-300) for side in (x, y))
    halves = [a @ b.T for a, b in zip(np.array_split(x, 2, axis=1), np.array_split(y, 2, axis=1), strict=True)]
    squares, best = np.sum(halves[0] * halves[1], axis=1), 1
    for size in (2**k for k in range(1, defaults.latent.LARGEST_BLOCK.bit_length())):
        tree = kernel_tree(sites, size)
        encoders = [node for node in tree.nodes if family_of(node).zone is Zone.ENCODER]
        blocks = [tree.columns_below(node) for node in encoders if family_of(node.parent).zone is Zone.TOP]
        order, widths = np.concatenate(blocks), np.array(list(map(len, blocks)))
        first = widths.cumsum() - widths
        a, b = (np.add.reduceat(np.add.reduceat(half[order], first)[:, order], first, axis=1) for half in halves)
        kept = (a * b / np.outer(widths, widths))[widths > 1].sum()
        if kept >= defaults.latent.BLOCK_SHARE * np.add.reduceat(squares[order], first)[widths > 1].sum() > 0:
            best = size
    return best


def kernel_tree(sites: Tree, block: int) -> Tree:
    """A binary tree with a leaf for each ``("x", v)`` and each ``("y", v)``, whose labels are `Family`."""
    d = len(sites.variables)
    labels = [Family(zone.value, zone, 1) for zone in (Zone.ENCODER, Zone.DECODER) for _ in range(d)]
    parents: list[int | None] = [None] * (2 * d)
    known: dict[Hashable, Family] = {}
    positions = np.zeros((d, 1)) if sites.positions is None else sites.positions

    def merge(zone: Zone, left: int, right: int, size: int, offset: bytes) -> int:
        key = zone, labels[left], labels[right], left < right, offset
        parents[left] = parents[right] = len(labels)
        labels.append(known.setdefault(key, Family(2 + len(known), zone, size)))
        parents.append(None)
        return len(labels) - 1

    def joined(part: _Part) -> int:
        return part.nodes[0] if len(part.nodes) == 1 else merge(Zone.TOP, part.nodes[0], part.nodes[1], part.size, b"")

    def union(a: _Part, b: _Part) -> _Part:
        size, offset = a.size + b.size, (positions[b.anchor] - positions[a.anchor]).tobytes()
        if size > block:
            return _Part((merge(Zone.TOP, joined(a), joined(b), size, offset),), size, a.anchor)
        sides = zip((Zone.ENCODER, Zone.DECODER), a.nodes, b.nodes, strict=True)
        return _Part(tuple(merge(*side, size, offset) for side in sides), size, a.anchor)

    parts: dict[int, list[_Part]] = {}
    for node in sites.nodes:
        below = [part for child in node.children for part in parts.pop(child.index)]
        below += [_Part((column, d + column), 1, column) for column in node.columns]
        parts[node.index] = [reduce(union, below)] if below else []
    joined(parts[sites.root.index][0])
    variables = [(side, variable) for side in "xy" for variable in sites.variables]
    held = [[variable] for variable in variables] + [[] for _ in labels[2 * d :]]
    return Tree(parents, held, variables=variables, labels=labels)
