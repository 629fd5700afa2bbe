"""The subsample on which `fit_density` makes its choices: the tree, the bases, and the rows to hold out."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np

from treenet import defaults
from treenet.bases import FullBasis
from treenet.data import Block, Survey
from treenet.defaults import density as tuning
from treenet.fitting.density_bases import Column
from treenet.fitting.density_repeats import Tally, dependence_lag, first_twins, without_copies
from treenet.inputs import Array
from treenet.network import Tree
from treenet.sketching.moments import inside


class Pilot:
    """``block`` holds the rows without their copies, in order, and rows that are ``lag`` apart are independent.

    ``inflation`` of these rows are worth one independent row, as are ``inflation_of_all`` of the whole sample's.
    """

    def __init__(self, rows: Block, survey: Survey, given: Sequence[FullBasis | None], box: Array) -> None:
        twins = first_twins(rows.rows)
        tallies = [Tally.of(column, rows.row_weights, twins) for column in rows.rows.T]
        facts = zip(tallies, survey.low, survey.high, survey.fractional, box, strict=True)
        self._given, self._columns = given, [Column(*known, survey.count) for known in facts]
        self._atoms = [column.atoms() for column in self._columns]
        merged = without_copies(rows, twins, tallies, self._atoms)
        self.block = inside(given, merged)
        if not len(self.block.rows):
            raise ValueError("the samples lie outside the domain of the bases; pass bases that cover them")
        self.lag = dependence_lag(self.block.rows)
        self.inflation = max(tuning.LAGS_FOR_DETAIL * self.lag, 1)
        # The other rows of a row's cluster were thinned with the subsample.
        others = self.inflation * _effective_count(rows) / _effective_count(merged) - 1
        self.inflation_of_all = 1 + max(others, 0) * survey.count / len(rows.rows)

    def bases(self, block: Block) -> tuple[FullBasis, ...]:
        """The bases that were given, and for the other columns bases that are fitted to ``block``."""
        return tuple(
            basis or column.basis(atoms, values, block.row_weights, self.inflation)
            for basis, column, atoms, values in zip(self._given, self._columns, self._atoms, block.rows.T, strict=True)
        )

    def tree(self, variables: Sequence[Hashable], seed: np.random.SeedSequence) -> Tree:
        block = self.block.where(slice(None, None, int(self.inflation)))
        if len(variables) < 3 or len(block.rows) < 2:
            return Tree.chain(variables)
        rows, constant = block.rows.copy(), np.ptp(block.rows, axis=0) == 0
        rows[:, constant] = np.random.default_rng(seed).random((len(rows), constant.sum()))  # depends on nothing
        tree = Tree.from_samples(rows, weights=block.weights, seed=seed)
        held = [[variables[column] for column in node.columns] for node in tree.nodes]
        return Tree(tree.parents, held, variables=variables)

    def split(self, seed: np.random.SeedSequence) -> tuple[Block, Block]:
        """Training rows, and held-out rows that do not depend on them."""
        rows = len(self.block.rows)
        count = min(rows // tuning.HELD_OUT[0], tuning.HELD_OUT[1])
        if self.lag == 1:
            return self.block.where(np.random.default_rng(seed).permutation(rows)).split(count)
        run = min(tuning.RUN * self.lag, rows // defaults.repeats.FEWEST_RUNS)
        return self.block.split(count, run=run, gap=min(self.lag, run // 4))


def _effective_count(block: Block) -> float:
    return float(block.row_weights.sum() ** 2 / (block.row_weights @ block.row_weights))
