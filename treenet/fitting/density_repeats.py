"""What repeats in a table: values that are atoms, rows that are copies, and rows that follow from the one before."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from treenet import defaults
from treenet.data import Block
from treenet.defaults import repeats as tuning
from treenet.inputs import Array


def first_twins(rows: Array) -> Array:
    """For each row, the number of the first that equals it."""
    keys = np.ascontiguousarray(rows + 0.0).view(f"V{8 * rows.shape[1]}").ravel()  # adding zero turns -0 into 0
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return first[index]


@dataclass(frozen=True)
class Tally:
    """A column's distinct ``values``, and for each its ``share`` of the weight, its rows, and its different rows."""

    values: Array
    index: Array  # of each row's value
    share: Array
    repeats: Array
    different: Array

    @classmethod
    def of(cls, column: Array, weights: Array, twins: Array) -> Tally:
        values, index, repeats = np.unique(column + 0.0, return_inverse=True, return_counts=True)
        different = np.bincount(index, twins == np.arange(len(twins)))
        return cls(values, index, np.bincount(index, weights) / weights.sum(), repeats, different)

    def atoms(self) -> Array:
        """Whether each value holds a mass that no smooth density, rounded or resampled, would give it."""
        found = self.share >= defaults.marginals.ATOM
        if self.repeats.max() >= defaults.marginals.STANDS_OUT:
            found |= _stands_out(self.different, 1) & (self.share >= tuning.LIGHTEST[0])
            usual = np.quantile(self.repeats, 0.9, method="lower")
            found |= _stands_out(self.repeats, usual) & (self.share >= tuning.LIGHTEST[1])
        found &= self.repeats >= defaults.marginals.FEWEST_REPEATS
        found[np.argsort(-self.share * found, kind="stable")[tuning.MOST_ATOMS :]] = False
        return found

    def log_chance(self, atoms: Array) -> Array:
        """For each row, the log of the chance that an independent row has its value. Only rounding gives one."""
        if len(self.values) < 2:
            return np.zeros(len(self.index))
        filled = np.diff(self.values).min() / np.gradient(self.values)  # the share of a lattice's points that are taken
        return np.log(np.where(atoms, self.share, filled * self.different / self.different.sum()))[self.index]


def _stands_out(counts: Array, least: float) -> Array:
    found = counts >= defaults.marginals.STANDS_OUT * least
    windows = sliding_window_view(np.pad(counts, tuning.NEIGHBOURS, "reflect"), 2 * tuning.NEIGHBOURS + 1)[found]
    if len(windows):  # a quantile, so that a few atoms side by side do not hide each other
        found[found] = counts[found] >= defaults.marginals.STANDS_OUT * np.quantile(
            windows, 0.6, axis=1, method="lower"
        )
    return found


def without_copies(block: Block, twins: Array, tallies: Sequence[Tally], atoms: Sequence[Array]) -> Block:
    """The rows, with the weight of each copy moved to its first instance. Rows that agree by chance all stay.

    ``atoms`` marks the values of each column that have a mass of their own.
    """
    own = np.arange(len(twins))
    if (twins == own).all():
        return block
    chances = np.array([tally.log_chance(mask) for tally, mask in zip(tallies, atoms, strict=True)])
    at_atom = np.array([mask[tally.index] for tally, mask in zip(tallies, atoms, strict=True)])
    # Dependence alone makes some rows of atoms common, so atoms are evidence only for rows that are rare.
    common = np.bincount(twins)[twins] > defaults.marginals.FEWEST_REPEATS
    expected = np.log(np.count_nonzero(twins == own)) + np.where(at_atom & common, 0, chances).sum(axis=0)
    weights = np.bincount(np.where(expected < np.log(tuning.UNLIKELY), twins, own), block.row_weights, len(own))
    return Block(block.rows, weights, 0).where(weights > 0)


def by_walker(numbered: Block) -> Block:
    """The rows less their last column, which numbers them. Chains that take turns in them are put one after another."""
    block, numbers = numbered._replace(rows=numbered.rows[:, :-1]), numbered.rows[:, -1].astype(int)
    places = numbers[numbers < numbers[0] + tuning.WALKER_SPAN] - numbers[0]
    longest = min(places[-1] // tuning.FEWEST_RUNS, tuning.MOST_WALKERS)
    columns = _some_columns(block.rows[: len(places)])
    if longest < 2:
        return block

    def products(values: Array) -> Array:
        """At the lags from 1 on, the sums over the pairs of rows that the subsample has kept."""
        size = fft.next_fast_len(places[-1] + longest + 1, real=True)
        return fft.irfft(np.abs(fft.rfft(np.bincount(places, values), size)) ** 2, size)[1 : longest + 1]

    ranks = [np.sort(column).searchsorted(column) for column in columns if np.ptp(column)]
    pairs = np.maximum(products(np.ones(len(places))), 1)
    correlations = sum(products((r - r.mean()) / r.std()) for r in ranks) / (pairs * max(len(ranks), 1))
    gains = correlations - correlations[0] - tuning.BEYOND_CHANCE / np.sqrt(np.minimum(pairs, pairs[0]))
    # Its multiples are almost as good.
    turn = 1 + np.argmax(gains >= max(gains.max() - tuning.TAKES_TURNS, tuning.TAKES_TURNS))
    return block.where(np.argsort(numbers % turn, kind="stable"))


def _some_columns(rows: Array) -> Array:
    return rows[:, :: -(-rows.shape[1] // tuning.MOST_COLUMNS)].T


def dependence_lag(rows: Array) -> int:
    """How far apart rows must be, in their order, to be no more alike than rows that are twice as far apart.

    It is 1 for independent rows, also if they were sorted by a column or come in groups.
    """
    lags = [_lag_of(column) for column in _some_columns(rows) if not _is_sorted(column)]
    return int(np.quantile(lags, 0.5, method="higher")) if lags else 1


def _is_sorted(column: Array) -> bool:
    steps = np.sign(np.diff(column))
    return bool(
        abs(steps.sum()) >= (2 * tuning.ONE_WAY - 1) * np.abs(steps).sum() or np.abs(steps).sum() < tuning.FEWEST_RUNS
    )


def _lag_of(column: Array) -> int:
    ranks = np.sort(column).searchsorted(column)

    def distance(lag: int) -> float:
        return float(np.sqrt(np.abs(ranks[lag:] - ranks[:-lag])).mean())  # the root mutes the jumps between groups

    lag, growth = 1, tuning.STILL_GROWING + len(column) ** -0.5
    while 2 * lag * tuning.FEWEST_RUNS <= len(column) and distance(2 * lag) > growth * distance(lag):
        lag *= 2
    return lag
