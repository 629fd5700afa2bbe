"""The shape of the latent-state kernel: a binary tree whose nodes come in families of look-alikes.

Near the leaves, each block of sites has an encoder subtree over its x's and a decoder subtree over its y's. They
join at the block's node, and from there up the tree is the site tree. Kept apart, the encoder's states cannot be
taken over for modelling y, which has far more to gain from them in likelihood than x has.
"""

from __future__ import annotations

import math
from collections.abc import Hashable
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from treenet.inputs import Array
from treenet.network import Tree

Member = tuple[int, int]  # a family's number, and a place within that family

X_LEAVES, Y_LEAVES = 0, 1

_LARGEST_BLOCK = 8  # deeper encoders overstate the response to starts that are much smoother than the samples
_BLOCK_SHARE = 0.7  # of the x-y correlation that must survive averaging over blocks


class Zone(IntEnum):
    ENCODER = 0
    DECODER = 1
    TOP = 2


@dataclass
class Family:
    """Nodes whose subtrees are translates of one another. They are computed together and learn from each other."""

    number: int
    zone: Zone
    sites: int
    states: int
    children: tuple[int, ...] = ()  # the families of the left and the right children
    places: list[tuple[int, int]] = field(default_factory=list)  # each member's children within those


def is_binary(sites: Tree) -> bool:
    """Whether splitting the nodes of ``sites`` into pairs cuts the variables in no new way."""
    loads = [len(node.columns) + len(node.children) for node in sites.nodes]
    return min(loads) > 0 and max(loads[:-1], default=0) <= 2 and loads[-1] <= 3


def block_size(sites: Tree, x: Array, y: Array) -> int:
    """The most sites that can share one channel from x to y, judged by how far the correlation between them reaches.

    ``x`` and ``y`` are standardised, ``(d, n)``. Multiplying the estimates from two halves cancels their noise.
    """
    order = [column for node in sites.nodes for column in node.columns]
    halves = [x[order, k::2] @ y[order, k::2].T for k in (0, 1)]
    total, best = float(np.sum(halves[0] * halves[1])), 1
    below = [len(sites.columns_below(node)) for node in sites.nodes]
    for size in (2**k for k in range(1, _LARGEST_BLOCK.bit_length())):
        starts: set[int] = set()
        stop = 0
        for node in sites.nodes:
            stop += len(node.columns)
            if below[node.index] > size:
                starts.update(range(stop - len(node.columns), stop))
            elif node.parent is None or below[node.parent.index] > size:
                starts.add(stop - below[node.index])
        first = sorted(starts)
        widths = np.diff([*first, len(order)])
        a, b = (np.add.reduceat(np.add.reduceat(half, first, axis=0), first, axis=1) for half in halves)
        if total > 0 and np.sum(a * b / np.outer(widths, widths)) >= _BLOCK_SHARE * total:
            best = size
    return best


def _states(zone: Zone, sites: int, d: int, max_rank: int | None) -> int:
    """More states for larger subtrees, of which there are fewer, and for all when there are few sites."""
    level = min(math.ceil(math.log2(sites)), 5)
    states = (2, 4, 6, 8, 8, 8)[level] if zone is Zone.ENCODER else (4, 4, 6, 8, 12, 16)[level]
    return min(max(states, 12 if d <= 16 else 6 if d <= 48 else 0), max_rank or 16)


def families_of(sites: Tree, block: int, max_rank: int | None) -> list[Family]:
    """The families, children first. The two leaf families hold the columns in order, and the last is the root."""
    d = len(sites.variables)
    families = [Family(int(zone), zone, 1, _states(zone, 1, d, max_rank)) for zone in (Zone.ENCODER, Zone.DECODER)]
    known: dict[Hashable, Family] = {}
    positions = np.zeros((d, 1)) if sites.positions is None else sites.positions

    def merge(zone: Zone, left: Member, right: Member, size: int, offset: Hashable) -> Member:
        key = zone, left[0], right[0], offset
        if key not in known:
            known[key] = Family(len(families), zone, size, _states(zone, size, d, max_rank), (left[0], right[0]))
            families.append(known[key])
        known[key].places.append((left[1], right[1]))
        return known[key].number, len(known[key].places) - 1

    def joined(part: tuple[Member, ...], size: int) -> Member:
        return part[0] if len(part) == 1 else merge(Zone.TOP, part[0], part[1], size, None)

    # A part is an encoder and a decoder while it fits in a block, and a single node after they have been joined.
    parts: dict[int, tuple[tuple[Member, ...], int, int]] = {}
    for node in sites.nodes:
        items = [parts.pop(child.index) for child in node.children]
        items += [(((X_LEAVES, column), (Y_LEAVES, column)), 1, column) for column in node.columns]
        part, size, anchor = items[0]
        for other, other_size, other_anchor in items[1:]:
            offset = (positions[other_anchor] - positions[anchor]).tobytes()
            both = size + other_size
            if both <= block:
                zones = Zone.ENCODER, Zone.DECODER
                part = tuple(merge(zone, a, b, both, offset) for zone, a, b in zip(zones, part, other, strict=True))
            else:
                part = (merge(Zone.TOP, joined(part, size), joined(other, other_size), both, offset),)
            size = both
        parts[node.index] = part, size, anchor
    joined(*parts[sites.root.index][:2])
    families[-1].states = 1
    return families


def kernel_tree(sites: Tree, families: list[Family]) -> Tree:
    """The tree over all ``("x", v)`` and ``("y", v)``. Its nodes' labels are their `Member` pairs."""
    d = len(sites.variables)
    members = [(f.number, i) for f in families for i in range(len(f.places) or d)]
    index = {member: i for i, member in enumerate(members)}
    parents: list[int | None] = [None] * len(members)
    for family in families:
        for i, places in enumerate(family.places):
            for child in zip(family.children, places, strict=True):
                parents[index[child]] = index[family.number, i]
    variables = [(side, variable) for side in "xy" for variable in sites.variables]
    held = [[variable] for variable in variables] + [[] for _ in members[2 * d :]]
    return Tree(parents, held, variables=variables, labels=members)
