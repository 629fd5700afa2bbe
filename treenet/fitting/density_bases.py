"""The basis that a column gets if none is given: discrete values, atoms, and splines under its marginal's map."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet import defaults
from treenet.bases import Atoms, Bases, Discrete, FullBasis, Mapped, as_domains, optional_bases
from treenet.bases.families import level_splines
from treenet.bases.marginals import marginal_knots
from treenet.defaults import density_bases as tuning
from treenet.fitting.density_repeats import Tally
from treenet.inputs import Array


def given_bases(
    basis: Bases | None, domain: Any, variables: Sequence[Hashable]
) -> tuple[list[FullBasis | None], Array]:
    """Each variable's basis, or None where one is to be chosen; and the box that ``domain`` gives for those."""
    given, box = optional_bases(basis, variables), as_domains(domain, variables, open=True)
    has_basis = np.array([entry is not None for entry in given])
    clash = has_basis & np.isfinite(box).any(axis=1)
    if clash.any() and (has_basis.all() or (box != box[0]).any()):  # one domain for all means all that need one
        raise ValueError(
            f"basis and domain were both given for variable {variables[int(clash.argmax())]!r}, but a basis has its "
            "own domain; pass only one of them, and None for the other"
        )
    box[has_basis] = -np.inf, np.inf
    return given, box


@dataclass(frozen=True)
class Column:
    """What is known of a column: a tally of the subsample, the extremes of all the rows, and the domain asked for."""

    tally: Tally
    low: float
    high: float
    fractional: bool
    domain: Array
    count: int

    @property
    def _most_values(self) -> float:
        return min(defaults.repeats.MOST_ATOMS, self.count / tuning.ROWS_PER_VALUE)

    @property
    def _is_code(self) -> bool:
        """Whether it holds small counts or codes."""
        whole = not self.fractional and self.domain[0] <= 0 <= self.low and np.isinf(self.domain[1])
        return whole and self.low < self.high < self._most_values

    def atoms(self) -> Array:
        """Whether each of the tally's values has a mass of its own."""
        few = len(self.tally.values) <= self._most_values and np.isinf(self.domain).any()
        return np.ones(len(self.tally.values), bool) if few or self.low == self.high else self.tally.atoms()

    def basis(self, atoms: Array, values: Array, weights: Array, inflation: float) -> FullBasis:
        """The basis, from some of the subsample's ``values``, of which ``inflation`` are worth one."""
        if self._is_code:
            return Discrete(int(self.high) + 1 + self._thins_out(-1) * max(3, int(self.high) // 2))
        points = self.tally.values[atoms]
        masses = np.maximum(self.tally.share[atoms], tuning.LEAST_MASS)
        if atoms.all() and self._is_complete():
            return Atoms(tuple(points), tuple(masses / masses.sum()))
        spread = ~np.isin(values, points)
        mapped = self._mapped(values[spread], weights[spread], points, inflation)
        if not len(points):
            return mapped
        # The splines need their share of a latent tree's cells, however much the atoms hold.
        rest = self.tally.share[~atoms].sum()
        rest = max(rest, min(0.5, tuning.ROWS_PER_VALUE * rest), tuning.UNSEEN / self.count)
        return Atoms(tuple(points), tuple(masses * ((1 - rest) / masses.sum())), mapped)

    def _thins_out(self, end: int) -> bool:
        """Whether the values at the lower (0) or upper (-1) end are so rare that new data will pass them."""
        outermost = self.tally.share[:: -1 if end else 1]
        return bool(outermost[0] * self.count < tuning.RARE[0] and outermost[:2].sum() < tuning.RARE[1])

    def _is_complete(self) -> bool:
        """Whether the tally is likely to hold every value that the column can take."""
        seen = self.tally.values[0] == self.low and self.tally.values[-1] == self.high and self.tally.repeats.min() > 1
        return self.low == self.high or bool(seen and not self._thins_out(0) and not self._thins_out(-1))

    def _mapped(self, values: Array, weights: Array, atoms: Array, inflation: float) -> Mapped:
        """Splines under the map of the ``values`` that are no atoms."""
        rows_each = self.count / len(self.tally.index)
        known = np.setdiff1d(np.append(self.tally.values, [self.low, self.high]), atoms)
        missed = np.setdiff1d([*known[:1], *known[-1:]], values)  # the map must reach the extremes of all the rows
        one_row = weights.mean() / rows_each if len(weights) else 1.0
        values, weights = np.append(values, missed), np.append(weights, np.full(len(missed), one_row))
        if len(known) < 2:
            values, weights = np.append(known, atoms), np.ones(len(known) + len(atoms))
        count = weights.sum() ** 2 / (weights @ weights) * rows_each / inflation
        inner = level_splines(int(np.clip(tuning.SPLINES_PER_ROOT * count**0.25, *tuning.SPLINES)))
        points, levels = marginal_knots(values, weights, self.domain, inflation)
        limits = self._limits(atoms if len(known) else atoms[:0])
        passed = np.isinf(self.domain) & [points[0] < limits[0], points[-1] > limits[1]]
        if passed.any():
            points, levels = marginal_knots(values, weights, np.where(passed, limits, self.domain), inflation)
        return Mapped(inner, tuple(points), tuple(levels))

    def _limits(self, atoms: Array) -> Array:
        """Where open tails stop: at an atom that ends the data, such as a limit of censoring, and at zero."""
        zero = 0 if self.low >= 0 and self.count >= tuning.SIGN_FROM else -np.inf
        return np.array([self.low if self.low in atoms else zero, self.high if self.high in atoms else np.inf])
