"""A regression in memory: its training and held-out rows, and the sets of bases in which they are fitted."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from treenet.bases import Discrete, FullBasis, orthonormal
from treenet.bases.algebra import constant_in
from treenet.data import Block
from treenet.defaults import regression as tuning
from treenet.fitting import density_repeats as repeats
from treenet.fitting.regression.columns import CategoryBasis, Column, ColumnBasis
from treenet.inputs import Array
from treenet.network import Tree
from treenet.training.observations import Observations


def basis_size(d: int) -> int:
    """The most functions that are offered to each of ``d`` variables."""
    return int(np.clip(tuning.ALL_FUNCTIONS // d, *tuning.SIZES))


def without_copies(block: Block, d: int) -> Block:
    """The rows with each copy's weight moved to its first instance, so that none is both fitted and held out.

    If some point, in the first ``d`` columns, has two different values, then equal rows are repeated trials, and stay.
    """
    twins = repeats.first_twins(block.rows[:, :d])
    distinct = np.count_nonzero(twins == np.arange(len(twins)))
    if not tuning.ONE_IN <= distinct < len(twins) or (block.rows != block.rows[twins]).any():
        return block
    tallies = [repeats.Tally.of(column, block.row_weights, twins) for column in block.rows.T[:d]]
    return repeats.without_copies(block, twins, tallies, [tally.atoms() for tally in tallies])


def held_out(block: Block, discrete: Sequence[int], rng: np.random.Generator) -> Array:
    """Which rows to hold out: runs of consecutive ones, drawn at random so as not to fall in step with a grid.

    Rows that are grouped by a discrete column are taken singly, or whole categories would go unseen in training.
    """
    n = len(block.rows)
    grouped = any(np.count_nonzero(np.diff(column)) < 2 * len(np.unique(column)) for column in block.rows.T[discrete])
    runs = np.arange(n) // (1 if grouped else max(n // tuning.RUNS, 1))
    return (
        runs % tuning.ONE_IN == rng.integers(tuning.ONE_IN, size=runs[-1] // tuning.ONE_IN + 1)[runs // tuning.ONE_IN]
    )


@dataclass(frozen=True, eq=False)
class Features:
    """Turns rows into `Observations`, in the functions of ``bases``, each taken through its entry of ``matrices``.

    ``(y - offset) / scale`` is fitted. ``steps`` is the length along each variable over which a slope counts like a
    value, and ``weight`` is the weight of a row that counts once.
    """

    bases: Sequence[FullBasis]
    matrices: Sequence[Array | None]
    offset: float
    scale: float
    steps: Array
    weight: float

    def __call__(self, block: Block, *, slopes: bool = True) -> Observations:
        d, n = len(self.bases), len(block.rows)
        columns, roots = np.ascontiguousarray(block.rows.T), np.sqrt(block.row_weights / self.weight)
        legs = [basis.rows(column) for basis, column in zip(self.bases, columns, strict=False)]
        y, along = roots * (columns[d] - self.offset) / self.scale, None
        if slopes and self.steps.any():  # each row is followed by its slopes, so that runs of rows stay together
            along = np.tile([-1, *np.flatnonzero(self.steps)], n)
            width = len(along) // max(n, 1)
            legs = [np.repeat(leg, width, axis=1) for leg in legs]
            y, roots = np.repeat(y, width), np.repeat(roots, width)
            for j in np.flatnonzero(self.steps).tolist():
                legs[j][:, along == j] = self.bases[j].derivative(columns[j]).T
                roots[along == j] *= self.steps[j]
                y[along == j] = roots[along == j] * columns[d + 1 + j] / self.scale
        legs = [leg if matrix is None else matrix @ leg for leg, matrix in zip(legs, self.matrices, strict=True)]
        return Observations(legs, y, roots, [not basis.measure.discrete for basis in self.bases], along)

    def leading(self, sizes: Sequence[int]) -> Features:
        """The same with only the first functions of each variable. A basis that the user gave stays whole."""
        bases, matrices = list(self.bases), list(self.matrices)
        for j, (basis, matrix, size) in enumerate(zip(self.bases, self.matrices, sizes, strict=True)):
            if matrix is not None:
                matrices[j] = matrix[:size]
            elif isinstance(basis, ColumnBasis | CategoryBasis):
                bases[j] = basis.leading(size)
        return replace(self, bases=bases, matrices=matrices)


def has_constant(basis: FullBasis) -> bool:
    return constant_in(basis)[0] is basis


def _orthonormalising(basis: FullBasis) -> Array:
    """What takes a basis's functions to orthonormal ones: smooth first, from the constant if it has that."""
    if basis.is_orthonormal:
        return np.eye(basis.size)
    if isinstance(basis, Discrete):
        return CategoryBasis((1 / basis.n,) * basis.n, basis.n).rows(np.arange(basis.n))
    if not has_constant(basis):
        return basis._whitening
    nodes, weights = basis.quadrature()
    return basis.from_moments((basis.rows(nodes) * weights) @ orthonormal(basis).rows(nodes).T).T


@dataclass(frozen=True, eq=False)
class RegressionProblem:
    """What a candidate is given: it fits ``y`` at ``x`` with ``weights``, and is judged by `losses`.

    ``tree`` and ``max_rank`` are the user's, and may be None. Categories are given as their codes.
    """

    variables: tuple[Hashable, ...]
    tree: Tree | None
    max_rank: int | None
    sample: Block
    held: Array
    effort: float
    seed: np.random.SeedSequence

    @cached_property
    def training(self) -> Block:
        return self.sample.where(~self.held)

    @cached_property
    def judging(self) -> Block:
        return self.sample.where(self.held)

    @property
    def x(self) -> Array:
        return self.training.rows[:, : len(self.variables)]

    @property
    def y(self) -> Array:
        return self.training.rows[:, len(self.variables)]

    @property
    def weights(self) -> Array:
        return self.training.row_weights

    @cached_property
    def mean(self) -> float:
        y = self.sample.rows[:, len(self.variables)]
        return float(y[0] + np.average(y - y[0], weights=self.sample.weights))

    @cached_property
    def spread(self) -> float:
        """The standard deviation of the values; if they are all one number, its size or else 1."""
        deviations = self.sample.rows[:, len(self.variables)] - self.mean
        largest = np.abs(deviations).max()
        if not largest:
            return abs(self.mean) or 1.0
        return float(largest * np.sqrt(np.average((deviations / largest) ** 2, weights=self.sample.weights)))

    def losses(self, function: Callable[[Array], Any]) -> Array:
        """The squared error of ``function`` on each held-out row, as a share of the variance of the values."""
        d, rows = len(self.variables), self.judging.rows
        return ((function(rows[:, :d]) - rows[:, d]) / self.spread) ** 2

    def features(self, columns: Sequence[Column | FullBasis], offset: float) -> Iterator[tuple[str, Features]]:
        """The sets of bases to try, by name. A column that has its basis already keeps it in all of them."""
        size = min(basis_size(len(columns)), max(len(self.y) * self._equations // tuning.ROWS_PER_FUNCTION, 2))
        free = [column for column in columns if isinstance(column, Column)]
        families: dict[str, Callable[[Column], FullBasis]] = {}
        families["polynomials" if free else "the given bases"] = lambda column: column.polynomials(size, mapped=False)
        if any(column.warp for column in free):
            families["mapped polynomials"] = lambda column: column.polynomials(size, mapped=True)
        if size > 3 and any(len(column.distinct) > 3 for column in free):
            families["splines"] = lambda column: column.splines(size)
        matrices = [None if isinstance(c, Column | CategoryBasis) else _orthonormalising(c) for c in columns]
        for name, family in families.items():
            bases = [family(column) if isinstance(column, Column) else column for column in columns]
            weight = float(self.sample.row_weights.mean())
            yield name, Features(bases, matrices, offset, self.spread, self._steps(bases), weight)

    @property
    def _equations(self) -> int:
        return min(self.sample.rows.shape[1] - len(self.variables), 2)

    def _steps(self, bases: Sequence[FullBasis]) -> Array:
        """Zero without slopes. With them, each variable's spread, shortened until slopes and values are of one size."""
        d, rows = len(bases), self.sample.rows
        if self._equations == 1:
            return np.zeros(d)
        steps = rows[:, :d].std(axis=0) * [not basis.measure.discrete for basis in bases]
        return steps / max(np.sqrt(np.mean((rows[:, d + 1 :] * (steps / self.spread)) ** 2, axis=0).sum()), 1)
