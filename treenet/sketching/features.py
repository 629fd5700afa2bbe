"""Evaluate the sketch functions of all edges on a block of samples, sharing those that edges have in common."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from treenet import defaults
from treenet.bases import FullBasis, Legendre
from treenet.inputs import Array
from treenet.runtime import load_kernels

_BUNCH = 16
_GROUP = 256  # functions that neighbouring edges pool, so that one matrix product gives all their moments

# (start, stop, kind, k): standardised basis function k, averaged over the variables of one kind in a range of the
# line-up. A range with start > stop wraps round: it is everything outside [stop, start). These are plain tuples, which
# the garbage collector ignores; so many named ones would set off a full collection in every fit.
Atom = tuple[int, int, int, int]
Feature = tuple[Atom, ...]  # a product of atoms


class Sides(NamedTuple):
    """Which rows of a table are an edge's inner and outer sketch functions. Row 0 is the constant, and in neither."""

    edge: int
    inner: Array
    outer: Array


class Table(NamedTuple):
    """Sketch functions at a block of samples, ``(functions, n)``, and the edges that they serve.

    If given, ``blocks`` has the corners of the 4 x 4 blocks that hold all the pairwise products those edges need.
    """

    values: Array
    edges: Sequence[Sides]
    blocks: Array | None = None


class Plan(Protocol):
    """Sketch functions made ready for one tree."""

    def tables(self, columns: Array, dtype: Any) -> Iterator[Table]:
        """From ``columns`` of shape ``(d, n)``, tables that serve the edges in order."""


def kernels_for(dtype: Any) -> Any:
    """The compiled kernels, if numba is there and the work is in single precision; else None."""
    return load_kernels("treenet.sketching.kernels") if dtype == np.float32 else None


def basis_rows(basis: FullBasis, values: Array, dtype: Any, count: int | None = None) -> Array:
    """The first ``count`` basis functions at ``values`` of shape ``(g, n)``, as ``(g, count, n)``."""
    low, high = basis.domain
    if type(basis) is Legendre and (kernels := kernels_for(dtype)):
        rows = np.empty((len(values), count or basis.size, values.shape[1]), dtype)
        kernels.legendre(values, low, high, np.array(basis.steps), rows)
        return rows
    # Single precision would blur a narrow domain far from zero, or miss an atom: those are narrowed only afterwards.
    safe = max(abs(low), abs(high)) <= 16 * (high - low) < 1e30 and high - low > 1e-30 and not len(basis.measure.atoms)
    rows = basis.rows((values.astype(dtype, copy=False) if safe else values).ravel(), count)
    return rows.astype(dtype, copy=False).reshape(len(rows), *values.shape).swapaxes(0, 1)


def bunches(bases: Sequence[FullBasis], columns: Sequence[int]) -> list[list[int]]:
    """Nearby entries of ``columns`` that share a basis. They are evaluated together, in fewer calls."""
    found: dict[tuple[int, FullBasis], list[int]] = {}
    for place, column in enumerate(columns):
        found.setdefault((place // _BUNCH, bases[column]), []).append(place)
    return list(found.values())


class Standardised:
    """The leading basis functions of each variable in the line-up, centred and scaled on a pilot sample."""

    def __init__(self, bases: Sequence[FullBasis], columns: Array, centres: list[Array], scales: list[Array]) -> None:
        self.sizes = np.array([len(centre) for centre in centres])
        self.offsets = np.zeros(len(columns), dtype=int)  # the row of each variable's first function
        self._bunches, row = [], 0
        for places in bunches(bases, columns.tolist()):
            centre, scale = (np.array([part[p] for p in places])[:, :, None] for part in (centres, scales))
            self._bunches.append((bases[columns[places[0]]], columns[places], centre, scale, row))
            self.offsets[places] = row + centre.shape[1] * np.arange(len(places))
            row += centre.size

    def fill(self, columns: Array, out: Array) -> None:
        """Write all the functions into the first rows of ``out``."""
        for basis, own, centre, scale, row in self._bunches:
            values = basis_rows(basis, columns[own], out.dtype, centre.shape[1] + 1)
            target = out[row : row + centre.size].reshape(values[:, 1:].shape)
            if kernels := kernels_for(out.dtype):
                kernels.standardise(np.ascontiguousarray(values), centre, scale, target)
            else:
                np.subtract(values[:, 1:], centre.astype(out.dtype), out=target)
                target *= scale.astype(out.dtype)


class AtomPlan:
    """A `Plan` for sketch functions that are products of atoms."""

    def __init__(self, singles: Standardised, kinds: Array, features: Sequence[tuple[list[Feature], ...]]) -> None:
        self._singles, self._kinds = singles, kinds
        self._height = 1 + int(singles.sizes.sum())
        self._rows: dict[Atom, int] = {}
        self._channels: dict[tuple[int, int], tuple[Array, list[tuple[int, int, int]]]] = {}
        self._groups = [self._index(*group) for group in _pooled(features)]

    def _row(self, atom: Atom) -> int:
        """The atom's row in the table of atoms: its variable's own, or a new one for an average."""
        if atom not in self._rows:
            start, stop, kind, k = atom
            channel = kind, k
            if channel not in self._channels:
                self._channels[channel] = np.flatnonzero((self._kinds == kind) & (self._singles.sizes >= k)), []
            members, averages = self._channels[channel]
            first, last = members.searchsorted((start, stop)).tolist()
            if start < stop and last - first == 1:
                self._rows[atom] = int(self._singles.offsets[members[first]]) + k
            else:
                averages.append((self._height, first, last if start < stop else last + len(members)))
                self._rows[atom] = self._height
                self._height += 1
        return self._rows[atom]

    def _index(self, union: list[Feature], edges: list[Any]) -> tuple[Array, list[Sides], Array]:
        # Functions that the same edges use go side by side, so that the products wanted fill whole blocks.
        users: dict[Feature, list[int]] = {feature: [] for feature in union}
        for edge, pair in edges:
            for feature in (*pair[0], *pair[1]):
                users[feature].append(edge)
        union = [(), *sorted(union, key=lambda f: (len(users[f]).bit_length() // 3, users[f][len(users[f]) // 2]))]
        place = {feature: i for i, feature in enumerate(union)}
        factors = [
            [*map(self._row, feature)] + [0] * (defaults.sketches.MAX_FACTORS - len(feature)) for feature in union
        ]
        sides = [Sides(e, *(np.array([place[f] for f in side], dtype=int) for side in pair)) for e, pair in edges]
        wanted = np.zeros((len(union) // 4 + 1,) * 2, dtype=bool)
        for _, inner, outer in sides:
            fours = np.concatenate(([0], inner, outer)) // 4
            wanted[fours[:, None], fours] = True
        return np.array(factors), sides, 4 * np.ascontiguousarray(np.argwhere(np.triu(wanted)))

    def _atoms(self, columns: Array, dtype: Any) -> Array:
        atoms = np.empty((self._height, columns.shape[1]), dtype)
        atoms[0] = 1
        self._singles.fill(columns, atoms[1:])
        for (_, k), (members, averages) in self._channels.items():
            if not averages:
                continue
            sums = np.zeros((len(members) + 1, columns.shape[1]), dtype)
            for i, row in enumerate(self._singles.offsets[members] + k):
                np.add(sums[i], atoms[row], out=sums[i + 1])
            rows, first, last = np.array(averages).T
            wraps = last > len(members)
            part = sums[last - wraps * len(members)]
            part -= sums[first]
            part[wraps] += sums[-1]
            atoms[rows] = part  # a sum serves as well as a mean: the engine whitens
        return atoms

    def tables(self, columns: Array, dtype: Any) -> Iterator[Table]:
        atoms = self._atoms(columns, dtype)
        kernels = kernels_for(dtype)
        for factors, sides, blocks in self._groups:
            yield Table(kernels.multiply(atoms, factors) if kernels else _multiply(atoms, factors), sides, blocks)


def _multiply(atoms: Array, factors: Array) -> Array:
    table = atoms[factors[:, 0]]
    for rows in factors.T[1:]:
        used = np.flatnonzero(rows)
        table[used] *= atoms[rows[used]]
    return table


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
