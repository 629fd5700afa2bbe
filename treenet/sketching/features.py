"""Evaluate the sketch functions of all edges on a block of samples, sharing those that edges have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from treenet.inputs import Array

_GROUP = 224  # functions that neighbouring edges pool, so that one matrix product gives all their moments


class Atom(NamedTuple):
    """Standardised basis function ``k``, averaged over the variables of one kind in a range of the line-up.

    A range with ``start > stop`` wraps round: it is everything outside ``[stop, start)``.
    """

    start: int
    stop: int
    kind: int
    k: int


Feature = tuple[Atom, ...]  # a product of atoms


class Sides(NamedTuple):
    """Which rows of a table are an edge's inner and outer sketch functions. Row 0 is the constant, and in neither."""

    edge: int
    inner: Array
    outer: Array


class Plan(Protocol):
    """Sketch functions made ready for one tree."""

    def tables(self, columns: Array, dtype: Any) -> Iterator[tuple[Array, Sequence[Sides]]]:
        """From ``columns`` of shape ``(d, n)``, tables of shape ``(functions, n)`` that serve the edges in order."""


def basis_rows(basis: Any, values: Array, dtype: Any, count: int | None = None) -> Array:
    """The first ``count`` basis functions at ``values``, shape ``(count, n)``."""
    low, high = basis.domain
    # Single precision would blur a narrow domain far from zero, so such values are narrowed only afterwards.
    safe = max(abs(low), abs(high)) <= 16 * (high - low) < 1e30 and high - low > 1e-30
    return basis.rows(values.astype(dtype, copy=False) if safe else values, count).astype(dtype, copy=False)


@dataclass(frozen=True)
class Standardised:
    """The leading basis functions of each variable in the line-up, centred and scaled on a pilot sample."""

    bases: Sequence[Any]
    columns: Array
    centres: Sequence[Array]
    scales: Sequence[Array]

    def fill(self, columns: Array, out: Array) -> None:
        """Write functions 1, 2, ... of each variable in turn into the rows of ``out``."""
        row = 0
        for column, centre, scale in zip(self.columns, self.centres, self.scales, strict=True):
            values = basis_rows(self.bases[column], columns[column], out.dtype, len(centre) + 1)[1:]
            target = out[row : row + len(centre)]
            np.subtract(values, centre.astype(out.dtype)[:, None], out=target)
            target *= scale.astype(out.dtype)[:, None]
            row += len(centre)


class AtomPlan:
    """A `Plan` for sketch functions that are products of atoms."""

    def __init__(self, singles: Standardised, kinds: Array, features: Sequence[tuple[list[Feature], ...]]) -> None:
        self._singles, self._kinds = singles, kinds
        self._sizes = np.array([len(centre) for centre in singles.centres])
        self._offsets = 1 + np.cumsum(self._sizes) - self._sizes
        self._height = 1 + int(self._sizes.sum())
        self._rows: dict[Atom, int] = {}
        self._channels: dict[tuple[int, int], tuple[Array, list[tuple[int, int, int]]]] = {}
        self._groups = [self._index(*group) for group in _pooled(features)]

    def _row(self, atom: Atom) -> int:
        """The atom's row in the table of atoms: its variable's own, or a new one for an average."""
        if atom not in self._rows:
            channel = atom.kind, atom.k
            if channel not in self._channels:
                self._channels[channel] = np.flatnonzero((self._kinds == atom.kind) & (self._sizes >= atom.k)), []
            members, averages = self._channels[channel]
            first, last = members.searchsorted(atom[:2]).tolist()
            if atom.start < atom.stop and last - first == 1:
                self._rows[atom] = int(self._offsets[members[first]]) + atom.k - 1
            else:
                averages.append((self._height, first, last if atom.start < atom.stop else last + len(members)))
                self._rows[atom] = self._height
                self._height += 1
        return self._rows[atom]

    def _index(self, union: list[Feature], edges: list[Any]) -> tuple[list[Array], list[Sides]]:
        union = [(), *sorted(union, key=len)]
        place = {feature: i for i, feature in enumerate(union)}
        factors = [[0] + [self._row(feature[0]) for feature in union[1:]]]
        factors += [[self._row(feature[i]) for feature in union if len(feature) > i] for i in range(1, len(union[-1]))]
        sides = [Sides(e, *(np.array([place[f] for f in side], dtype=int) for side in pair)) for e, pair in edges]
        return [np.array(rows) for rows in factors], sides

    def _atoms(self, columns: Array, dtype: Any) -> Array:
        atoms = np.empty((self._height, columns.shape[1]), dtype)
        atoms[0] = 1
        self._singles.fill(columns, atoms[1:])
        for (_, k), (members, averages) in self._channels.items():
            if not averages:
                continue
            sums = np.zeros((len(members) + 1, columns.shape[1]), dtype)
            for i, row in enumerate(self._offsets[members] + k - 1):
                np.add(sums[i], atoms[row], out=sums[i + 1])
            rows, first, last = np.array(averages).T
            wraps = last > len(members)
            part = sums[last - wraps * len(members)]
            part -= sums[first]
            part[wraps] += sums[-1]
            atoms[rows] = part  # a sum serves as well as a mean: the engine whitens
        return atoms

    def tables(self, columns: Array, dtype: Any) -> Iterator[tuple[Array, Sequence[Sides]]]:
        atoms = self._atoms(columns, dtype)
        for factors, sides in self._groups:
            table = atoms[factors[0]]
            for rows in factors[1:]:
                table[len(table) - len(rows) :] *= atoms[rows]
            yield table, sides


def _pooled(features: Sequence[tuple[list[Feature], ...]]) -> Iterator[tuple[list[Feature], list[Any]]]:
    """Runs of consecutive edges, each with the union of its edges' functions."""
    union: dict[Feature, None] = {}
    edges: list[Any] = []
    for edge, pair in enumerate(features):
        own = dict.fromkeys(feature for side in pair for feature in side)
        if edges and len(union) + sum(feature not in union for feature in own) > _GROUP:
            yield list(union), edges
            union, edges = {}, []
        union |= own
        edges.append((edge, pair))
    if edges:
        yield list(union), edges
