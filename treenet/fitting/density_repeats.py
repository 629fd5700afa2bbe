"""What repeats in a table: values that are atoms, rows that are copies, and rows that follow from the one before."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft

from treenet.data import Block
from treenet.inputs import Array

MOST_ATOMS = 32  # in a column; each is one more basis function
_FEWEST_REPEATS = 5  # fewer may be chance
_HEAVY = 0.2  # a value with this share of the rows is an atom, whatever its neighbours hold
_STANDS_OUT = 10  # otherwise it repeats this many times as often as they do, which rounding alone does not bring about
_NEIGHBOURS = 8  # values on each side
_LIGHTEST = 5e-3, 1e-2  # least share of an atom: in many different rows, and in one row, where a chain may have stuck
_UNLIKELY = 0.1  # chance of an independent twin, under which equal rows are copies of one
_STILL_GROWING = 1.06  # of the root distance between rows when the lag doubles; a correlation of 0.25 gives this
_ONE_WAY = 0.9  # a column with this share of its steps in one direction was sorted
_MOST_COLUMNS = 32  # that are searched for serial dependence
_MOST_WALKERS, _WALKER_SPAN = 1024, 2**17  # the longest turn of interleaved chains that is sought, in so many rows
_TAKES_TURNS = 0.25  # correlation by which rows a turn apart must exceed neighbouring rows
_BEYOND_CHANCE = 4  # standard errors, which the largest of a thousand correlations seldom passes
FEWEST_RUNS = 40  # in the whole table, so that the held-out fifth visits all parts of it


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
        found = self.share >= _HEAVY
        if self.repeats.max() >= _STANDS_OUT:
            found |= _stands_out(self.different, 1) & (self.share >= _LIGHTEST[0])
            usual = np.quantile(self.repeats, 0.9, method="lower")
            found |= _stands_out(self.repeats, usual) & (self.share >= _LIGHTEST[1])
        found &= self.repeats >= _FEWEST_REPEATS
        found[np.argsort(-self.share * found, kind="stable")[MOST_ATOMS:]] = False
        return found

    def log_chance(self, atoms: Array) -> Array:
        """For each row, the log of the chance that an independent row has its value. Only rounding gives one."""
        if len(self.values) < 2:
            return np.zeros(len(self.index))
        filled = np.diff(self.values).min() / np.gradient(self.values)  # the share of a lattice's points that are taken
        return np.log(np.where(atoms, self.share, filled * self.different / self.different.sum()))[self.index]


def _stands_out(counts: Array, least: float) -> Array:
    found = counts >= _STANDS_OUT * least
    windows = sliding_window_view(np.pad(counts, _NEIGHBOURS, "reflect"), 2 * _NEIGHBOURS + 1)[found]
    if len(windows):  # a quantile, so that a few atoms side by side do not hide each other
        found[found] = counts[found] >= _STANDS_OUT * np.quantile(windows, 0.6, axis=1, method="lower")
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
    common = np.bincount(twins)[twins] > _FEWEST_REPEATS
    expected = np.log(np.count_nonzero(twins == own)) + np.where(at_atom & common, 0, chances).sum(axis=0)
    weights = np.bincount(np.where(expected < np.log(_UNLIKELY), twins, own), block.row_weights, len(own))
    return Block(block.rows, weights, 0).where(weights > 0)


def by_walker(numbered: Block) -> Block:
    """The rows less their last column, which numbers them. Chains that take turns in them are put one after another."""
    block, numbers = numbered._replace(rows=numbered.rows[:, :-1]), numbered.rows[:, -1].astype(int)
    places = numbers[numbers < numbers[0] + _WALKER_SPAN] - numbers[0]
    longest, columns = min(places[-1] // FEWEST_RUNS, _MOST_WALKERS), _some_columns(block.rows[: len(places)])
    if longest < 2:
        return block

    def products(values: Array) -> Array:
        """At the lags from 1 on, the sums over the pairs of rows that the subsample has kept."""
        size = fft.next_fast_len(places[-1] + longest + 1, real=True)
        return fft.irfft(np.abs(fft.rfft(np.bincount(places, values), size)) ** 2, size)[1 : longest + 1]

    ranks = [np.sort(column).searchsorted(column) for column in columns if np.ptp(column)]
    pairs = np.maximum(products(np.ones(len(places))), 1)
    correlations = sum(products((r - r.mean()) / r.std()) for r in ranks) / (pairs * max(len(ranks), 1))
    gains = correlations - correlations[0] - _BEYOND_CHANCE / np.sqrt(np.minimum(pairs, pairs[0]))
    turn = 1 + np.argmax(gains >= max(gains.max() - _TAKES_TURNS, _TAKES_TURNS))  # its multiples are almost as good
    return block.where(np.argsort(numbers % turn, kind="stable"))


def _some_columns(rows: Array) -> Array:
    return rows[:, :: -(-rows.shape[1] // _MOST_COLUMNS)].T


def dependence_lag(rows: Array) -> int:
    """How far apart rows must be, in their order, to be no more alike than rows that are twice as far apart.

    It is 1 for independent rows, also if they were sorted by a column or come in groups.
    """
    lags = [_lag_of(column) for column in _some_columns(rows) if not _is_sorted(column)]
    return int(np.quantile(lags, 0.5, method="higher")) if lags else 1


def _is_sorted(column: Array) -> bool:
    steps = np.sign(np.diff(column))
    return bool(abs(steps.sum()) >= (2 * _ONE_WAY - 1) * np.abs(steps).sum() or np.abs(steps).sum() < FEWEST_RUNS)


def _lag_of(column: Array) -> int:
    ranks = np.sort(column).searchsorted(column)

    def distance(lag: int) -> float:
        return float(np.sqrt(np.abs(ranks[lag:] - ranks[:-lag])).mean())  # the root mutes the jumps between groups

    lag, growth = 1, _STILL_GROWING + len(column) ** -0.5
    while 2 * lag * FEWEST_RUNS <= len(column) and distance(2 * lag) > growth * distance(lag):
        lag *= 2
    return lag
