"""Sketch functions: the protocol, and the two built-in kinds."""

from __future__ import annotations

import heapq
from bisect import insort
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, Protocol, runtime_checkable

import numpy as np

from treenet.bases import Discrete, FullBasis
from treenet.defaults import sketches as tuning
from treenet.inputs import Array, as_count, as_floats
from treenet.network import Edge, Tree
from treenet.sketching import clusters
from treenet.sketching.clusters import Lineup, Span
from treenet.sketching.features import AtomPlan, Feature, Plan, Sides, Standardised, Table

Pairs = tuple[tuple[int, int], ...] | None

_LEAST_SPREAD = 1e-6  # a basis function that varies less than this on the pilot sample is not scaled up


@runtime_checkable
class Sketch(Protocol):
    """Functions through which the engine looks at the two sides of each edge."""

    def functions(self, edge: Edge, x: Array) -> tuple[Array, Array]:
        """``(s, t)``, of shapes ``(n, a)`` and ``(n, b)``, at the points ``x`` of shape ``(n, d)``.

        ``s`` may depend only on the columns ``edge.inner_columns`` and ``t`` only on the others. The engine adds
        the constant and whitens, so neither scale nor redundancy matters.
        """


@dataclass(frozen=True, kw_only=True)
class ClusterSketch:
    """Averages of low-degree basis functions over clusters of variables, and products of those.

    ``size`` is the number of functions on each side of an edge; a side of ``v < 8`` variables has ``v / 8`` of
    that. By default it falls from 160 to 48 as the number of variables grows. ``degree``, by default ``size / 8``, is
    the most basis functions taken of one variable, and so bounds the rank next to a leaf. ``kinds`` gives each
    column a label: only variables of one kind are averaged together. Nearness is read from the tree's lattice
    positions, or else from correlations in the samples.

    By default the simplest products of all sorts are used. ``products`` restricts them to the given pairs of kinds,
    averaged over one cluster: ``[("y", "y")]`` leaves the plain averages and the squares of the y averages. Fewer
    products resolve less, but the fit then behaves better far from the samples.
    """

    size: int | None = None
    degree: int | None = None
    kinds: Sequence[Hashable] | None = None
    products: Sequence[tuple[Hashable, Hashable]] | None = None

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", as_count(self.size, "size", 8))
        if self.degree is not None:
            object.__setattr__(self, "degree", as_count(self.degree, "degree"))
        if self.kinds is not None:
            object.__setattr__(self, "kinds", tuple(self.kinds))
        if self.products is not None:
            object.__setattr__(self, "products", tuple(map(tuple, self.products)))
            if not all(len(pair) == 2 and set(pair) <= set(self.kinds or ()) for pair in self.products):
                raise ValueError(f"products must hold pairs of labels from kinds, not {self.products!r}")


@dataclass(frozen=True, kw_only=True)
class ProductSketch:
    """Products of low-degree basis functions of the ``neighbours`` variables nearest to the cut.

    ``size`` is as in `ClusterSketch`; the products of lowest total degree and nearest variables come first.
    """

    size: int | None = None
    neighbours: int = 8

    def __post_init__(self) -> None:
        if self.size is not None:
            object.__setattr__(self, "size", as_count(self.size, "size", 8))
        object.__setattr__(self, "neighbours", as_count(self.neighbours, "neighbours"))


AnySketch = Sketch | ClusterSketch | ProductSketch


def default_size(variables: int) -> int:
    """Functions a side, falling as the root of the number of variables so that the cost of a row grows in step."""
    return int(
        np.clip(
            tuning.MOST_FUNCTIONS * (tuning.FEW_VARIABLES / variables) ** 0.5,
            tuning.FEWEST_FUNCTIONS,
            tuning.MOST_FUNCTIONS,
        )
    )


@dataclass(frozen=True)
class UserPlan:
    """A `Plan` that asks a `Sketch` edge by edge, and checks its answers."""

    sketch: Sketch
    tree: Tree

    def tables(self, columns: Array, dtype: Any) -> Iterator[Table]:
        x = np.array(columns.T)
        x.flags.writeable = False
        for edge in self.tree.edges:
            s, t = (as_floats(side, "a sketch function") for side in self.sketch.functions(edge, x))
            if not all(side.ndim == 2 and len(side) == len(x) and np.isfinite(side).all() for side in (s, t)):
                raise ValueError(
                    f"sketch.functions gave shapes {s.shape} and {t.shape} on {edge!r}; "
                    f"it must give two finite arrays of shape ({len(x)}, functions)"
                )
            rows = 1 + np.arange(s.shape[1] + t.shape[1])
            table = np.vstack([np.ones(len(x)), s.T, t.T])  # in double precision, as nothing is known of their scale
            yield Table(table, [Sides(edge.index, rows[: s.shape[1]], rows[s.shape[1] :])])


def plan_products(sketch: ClusterSketch | ProductSketch, tree: Tree, bases: Sequence[FullBasis], pilot: Array) -> Plan:
    """Choose every edge's functions. ``pilot`` is a few rows of the samples, for scales and correlations."""
    d = len(bases)
    size = sketch.size or default_size(d)
    kinds, allowed = _kind_numbers(sketch if isinstance(sketch, ClusterSketch) else ClusterSketch(), d)
    lineup = Lineup(tree, kinds)
    degree = getattr(sketch, "degree", None) or max(size // tuning.PER_DEGREE, 2)
    centres, scales, leading = _standardise(lineup, bases, pilot, degree)
    lattice = tree.positions is not None
    if tree.positions is not None:
        distance = clusters.lattice_distances(tree.positions[lineup.columns])
        axes = max(int((np.ptp(tree.positions, axis=0) > 0).sum()), 1)
    else:
        distance, axes = clusters.dependence_distances(list(leading)), 1
        _align_signs(lineup, scales, leading[0])
    degrees = [_degrees(bases[c], len(own)) for c, own in zip(lineup.columns, centres, strict=True)]
    chooser = _Chooser(lineup, degrees, allowed)

    def side(parts: list[Span], whole: Span, across: Array) -> list[Feature]:
        own = sum(b - a for a, b in parts)
        # Facing few variables, a side needs few functions: the rank is low, and each function adds noise.
        count = max(min(size, size * own // tuning.FULL_SIDE, size * (d - own + 1) // tuning.FULL_FACING), 2)
        if isinstance(sketch, ProductSketch):
            places = np.concatenate([np.arange(*part) for part in parts])
            near = clusters.nearest_variables(places, across, sketch.neighbours)
        else:
            near = clusters.coarse_clusters(lineup, parts, across, max(count // (2 * lineup.counts.shape[1]), 2), axes)
            # The whole side's average sees what all variables share, which a lattice's outer side has no need of.
            if len(near) > 3 and (whole[0] < whole[1] or not lattice):
                near.insert(2, whole)
        # A sharp dependence runs through the rough functions of one neighbour: for a leaf, its partner in a unit.
        sharp = degree if min(own, d - own) == 1 else count // tuning.SHARP if allowed is None else 0
        if d - own == 1:
            near.sort(key=lambda span: not _one_unit(lineup, span, (whole[1], whole[0])))
        return chooser.features(near, max(count, sharp + count // 2 * (own > 1)), sharp)

    features: list[tuple[list[Feature], ...]] = [([], [])] * len(tree.edges)
    for edge, across in clusters.distances_to_cut(lineup, distance):
        start, stop = lineup.spans[edge]
        if 0 < stop - start < d:
            inner, outer = lineup.cover((start, stop))
            features[edge] = side(inner, (start, stop), across), side(outer, (stop, start), across)
    return AtomPlan(Standardised(bases, lineup.columns, centres, scales), lineup.kinds, features)


def _one_unit(lineup: Lineup, a: Span, b: Span) -> bool:
    return a[1] - a[0] == abs(a[0] - b[0]) == 1 and lineup.units((min(a[0], b[0]), max(a[1], b[1]))) == 1


def _kind_numbers(sketch: ClusterSketch, d: int) -> tuple[Array, Pairs]:
    """Each column's kind, and the pairs of kinds that may be multiplied, in numbers."""
    kinds = (None,) * d if sketch.kinds is None else sketch.kinds
    if len(kinds) != d:
        raise ValueError(f"kinds has {len(kinds)} entries for {d} variables; give one for each")
    numbers = {kind: i for i, kind in enumerate(dict.fromkeys(kinds))}
    pairs = None if sketch.products is None else tuple((numbers[a], numbers[b]) for a, b in sketch.products)
    return np.array([numbers[kind] for kind in kinds]), pairs


def _standardise(
    lineup: Lineup, bases: Sequence[FullBasis], pilot: Array, most: int
) -> tuple[list[Array], list[Array], Array]:
    """For each variable in the line-up, its leading functions' means and scales; and the first two, standardised."""
    centres, scales, leading = [], [], np.zeros((2, len(bases), len(pilot)), np.float32)
    for place, column in enumerate(lineup.columns):
        basis = bases[column]
        count = min(basis.size, tuning.MOST_CATEGORIES) if isinstance(basis, Discrete) else min(basis.size, most + 1)
        rows = basis.rows(np.ascontiguousarray(pilot[:, column]), count)[1:]
        spread = rows.std(axis=1)
        centres.append(rows.mean(axis=1))
        scales.append(1 / np.where(spread > _LEAST_SPREAD, spread, 1))
        leading[: len(rows), place] = (rows[:2] - centres[-1][:2, None]) * scales[-1][:2, None]
    return centres, scales, leading


def _align_signs(lineup: Lineup, scales: list[Array], first: Array) -> None:
    """Flip variables that run against their neighbours, which would otherwise cancel in an average."""
    recent = np.zeros((lineup.counts.shape[1], first.shape[1]))
    for kind, values, scale in zip(lineup.kinds, first, scales, strict=True):
        sign = -1 if values @ recent[kind] < -tuning.OPPOSED * np.linalg.norm(recent[kind]) else 1
        scale[:1] *= sign
        recent[kind] = tuning.MEMORY * recent[kind] + sign * values


def _degrees(basis: FullBasis, count: int) -> tuple[int, ...]:
    """How rough each of the functions 1..count is."""
    if isinstance(basis, Discrete):
        return (1,) * count
    return tuple((k + 1) // 2 if basis.periodic else k for k in range(1, count + 1))


Pattern = tuple[tuple[tuple[int, bool, tuple[int, ...]], ...], ...]  # per cluster and kind: kind, lone, degrees


class _Chooser:
    """Turns a side's clusters into its sketch functions."""

    def __init__(self, lineup: Lineup, degrees: list[tuple[int, ...]], allowed: Pairs) -> None:
        self._lineup, self._degrees, self._allowed = lineup, degrees, allowed
        self._contents: dict[Span, tuple[tuple[int, bool, tuple[int, ...]], ...]] = {}

    def _content(self, span: Span) -> tuple[tuple[int, bool, tuple[int, ...]], ...]:
        if span not in self._contents:
            kinds = self._lineup.kinds
            places = np.arange(span[0], span[1] + (span[0] > span[1]) * len(kinds)) % len(kinds)
            content = []
            for kind in range(self._lineup.counts.shape[1]):
                members = places[kinds[places] == kind]
                if len(members):
                    degrees = self._degrees[members[0]]
                    lone = len(members) == 1
                    content.append((kind, lone, degrees if lone else tuple(g for g in degrees[:4] if g <= 2)))
            self._contents[span] = tuple(content)
        return self._contents[span]

    def features(self, near: list[Span], count: int, sharp: int) -> list[Feature]:
        """``count`` functions, starting with up to ``sharp`` of each lone variable in the nearest cluster."""
        pattern = tuple(map(self._content, near))
        one_unit = len(pattern) == 1 and all(lone for _, lone, _ in pattern[0])
        chosen = _simplest(pattern, count) if self._allowed is None or one_unit else _listed(pattern, self._allowed)
        first = [((0, kind, k + 1),) for kind, lone, own in pattern[0] if lone for k in range(min(len(own), sharp))]
        chosen = list(dict.fromkeys(first + chosen))
        return [tuple(sorted([(*near[c], kind, k) for c, kind, k in product])) for product in chosen[:count]]


@lru_cache(maxsize=4096)
def _listed(pattern: Pattern, allowed: tuple[tuple[int, int], ...]) -> list[tuple[tuple[int, int, int], ...]]:
    """The atoms of degree one, and then their allowed products within each cluster."""
    linear = [
        (c, kind, k)
        for c, content in enumerate(pattern)
        for kind, _, degrees in content
        for k, degree in enumerate(degrees, 1)
        if degree == 1
    ]
    pairs = combinations_with_replacement(linear, 2)
    products = [(a, b) for a, b in pairs if a[0] == b[0] and {(a[1], b[1]), (b[1], a[1])} & set(allowed)]
    return [*((atom,) for atom in linear), *products]


@lru_cache(maxsize=4096)
def _simplest(pattern: Pattern, count: int) -> list[tuple[tuple[int, int, int], ...]]:
    """The ``count`` simplest products of atoms ``(cluster, kind, k)``.

    Cost grows with degree, with distance from the cut, and with each further cluster that a product involves.
    """
    atoms = sorted(
        (
            (degree**tuning.DEGREE_COST if lone or degree == 1 else tuning.AVERAGE_COST)
            * (1 + tuning.DISTANCE_COST * c),
            c,
            kind,
            k,
            lone,
        )
        for c, content in enumerate(pattern)
        for kind, lone, degrees in content
        for k, degree in enumerate(degrees, 1)
    )
    heap: list[tuple[float, tuple[int, ...]]] = [(atom[0], (i,)) for i, atom in enumerate(atoms)]
    cheapest = [cost for cost, _ in heap[:count]]  # of the products found so far; no dearer one can be chosen
    chosen: list[tuple[tuple[int, int, int], ...]] = []
    while heap and len(chosen) < count:
        cost, product = heapq.heappop(heap)
        chosen.append(tuple(atoms[i][1:4] for i in product))
        used = {(c, kind) for c, kind, _ in chosen[-1]}
        near = {c for c, _ in used}
        for i in range(product[-1], len(atoms) if len(product) < tuning.MAX_FACTORS else 0):
            extra, c, kind, _, lone = atoms[i]
            if len(cheapest) == count and cost + extra > cheapest[-1]:
                break
            if not (lone and (c, kind) in used):
                total = cost + extra + tuning.CLUSTER_COST * (c not in near)
                heapq.heappush(heap, (total, (*product, i)))
                insort(cheapest, total)
                del cheapest[count:]
    return chosen
