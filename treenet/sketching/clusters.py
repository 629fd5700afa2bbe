"""Clusters of variables on each side of an edge: single ones next to the cut, larger ones further away.

Variables are lined up in the tree's post-order, in which every subtree is a range, and a cluster is a range too.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from treenet import defaults
from treenet.inputs import Array
from treenet.network import Tree

Span = tuple[int, int]

_LONE = 1e-9  # distance between two variables at one lattice point


class Lineup:
    """The variables in post-order, and a hierarchy of ranges that follows the tree wherever the tree is balanced.

    ``kinds`` numbers each column's kind. A range with no two variables of one kind is a unit, and is never halved.
    """

    def __init__(self, tree: Tree, kinds: Array) -> None:
        self.tree = tree
        self.columns = np.array([column for node in tree.nodes for column in node.columns], dtype=int)
        self.kinds = kinds[self.columns]
        self.counts = np.vstack([np.zeros(kinds.max() + 1, int), np.eye(kinds.max() + 1, dtype=int)[self.kinds]])
        self.counts = self.counts.cumsum(axis=0)
        self.spans: list[Span] = []
        stop = 0
        for node in tree.nodes:
            start = self.spans[node.children[0].index][0] if node.children else stop
            stop += len(node.columns)
            self.spans.append((start, stop))
        # The more subtrees end or begin at a gap between neighbours, the weaker the tie across it.
        self._weakness = np.zeros(stop + 1)
        for start, end in self.spans[:-1]:
            for gap in (start, end):
                self._weakness[gap] = max(self._weakness[gap], end - start)
        self._middles: dict[Span, int] = {}
        self._units: dict[Span, int] = {}

    def units(self, span: Span) -> int:
        """How many variables of the commonest kind the range holds."""
        if span not in self._units:
            self._units[span] = int((self.counts[span[1]] - self.counts[span[0]]).max())
        return self._units[span]

    def halves(self, span: Span) -> tuple[Span, Span]:
        start, stop = span
        if span not in self._middles:
            margin = max((stop - start) // 4, 1)
            gaps = np.arange(start + margin, stop - margin + 1)
            # In a chain every gap ends a long subtree; capping makes those equal, so that the middle wins.
            # Two sibling leaves, such as a site's x and y, still stay together.
            weakness = np.minimum(self._weakness[gaps], max(margin, 2))
            self._middles[span] = int(gaps[np.argmax(weakness - np.abs(2 * gaps - start - stop) / (4 * len(gaps) + 4))])
        return (start, self._middles[span]), (self._middles[span], stop)

    def cover(self, span: Span) -> tuple[list[Span], list[Span]]:
        """The largest ranges of the hierarchy that lie inside ``span``, and those that lie outside it."""
        inside: list[Span] = []
        outside: list[Span] = []
        stack = [(0, len(self.columns))]
        while stack:
            start, stop = part = stack.pop()
            if span[0] <= start and stop <= span[1]:
                inside.append(part)
            elif stop <= span[0] or span[1] <= start:
                outside.append(part)
            else:
                stack.extend(self.halves(part))
        return inside, outside


def lattice_distances(positions: Array) -> Array:
    """Distances between all pairs of lattice points, in units of the smallest."""
    squares = np.zeros((len(positions), len(positions)), np.float32)
    for axis in np.asarray(positions, np.float32).T:
        squares += np.square(np.subtract.outer(axis, axis))
    squares /= squares.min(where=squares > 0, initial=squares.max() or 1)
    return np.maximum(np.sqrt(squares, out=squares), _LONE, out=squares)


def dependence_distances(functions: list[Array]) -> Array:
    """Distances from correlations between standardised functions, each ``(variables, samples)``.

    Minus the log of a correlation adds along a Markov chain, as a distance should. Where nothing shows above the
    noise, nearness in the line-up decides.
    """
    d, n = functions[0].shape
    strength = np.zeros((d, d), np.float32)
    for left in functions:
        for right in functions:
            strength = np.maximum(strength, np.abs(left @ right.T) / n)
    gap = np.abs(np.subtract.outer(np.arange(d, dtype=np.float32), np.arange(d, dtype=np.float32)))
    distance = -np.log(np.clip(strength - 4 / n**0.5, 0, 0.95) + 0.02 / (1 + gap))
    np.fill_diagonal(distance, np.inf)
    return distance / np.median(distance.min(axis=1)) if d > 1 else distance


def distances_to_cut(lineup: Lineup, distance: Array) -> Iterator[tuple[int, Array]]:
    """For each edge index, every variable's distance to the nearest one across that edge."""
    nodes, spans = lineup.tree.nodes, lineup.spans
    own = [distance[stop - len(node.columns) : stop] for node, (_, stop) in zip(nodes, spans, strict=True)]
    below = np.empty((len(nodes), len(distance)), distance.dtype)
    for node in nodes:
        below[node.index] = _nearest([*own[node.index], *(below[c.index] for c in node.children)], len(distance))
    above = {nodes[-1].index: _nearest([], len(distance))}
    for node in reversed(nodes):
        rest = [above.pop(node.index), *own[node.index]]
        for child in node.children:
            siblings = (below[other.index] for other in node.children if other is not child)
            above[child.index] = _nearest([*rest, *siblings], len(distance))
            start, stop = spans[child.index]
            across = below[child.index].copy()
            across[start:stop] = above[child.index][start:stop]
            yield child.index, across


def _nearest(rows: list[Array], size: int) -> Array:
    return np.minimum.reduce(rows) if rows else np.full(size, np.inf, np.float32)


def coarse_clusters(lineup: Lineup, parts: list[Span], across: Array, budget: int, axes: int) -> list[Span]:
    """At most ``budget`` clusters, nearest first, got by halving those that are widest for their distance."""

    def entry(span: Span) -> tuple[float, float, Span]:
        units = lineup.units(span)
        return float(across[span[0] : span[1]].min()), units ** (1 / axes) * (units > 1), span

    clusters = sorted(map(entry, parts))
    while clusters:
        widest = max(clusters, key=lambda c: c[1] / (c[0] + 0.1))
        distance, width, span = widest
        if width == 0:
            break
        if len(clusters) >= budget:
            if width <= distance or clusters[-1][0] <= defaults.sketches.FAR * width:
                break
            clusters.pop()
        clusters.remove(widest)
        clusters = sorted([*clusters, *map(entry, lineup.halves(span))])
    return [span for _, _, span in clusters[:budget]]


def nearest_variables(places: Array, across: Array, budget: int) -> list[Span]:
    """The ``budget`` of these places in the line-up that are nearest to the cut, each as a cluster of its own."""
    return [(p, p + 1) for p in places[np.argsort(across[places], kind="stable")[:budget]].tolist()]
