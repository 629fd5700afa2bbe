"""The coordinates in which the map of the start is learned: standardised numbers, and sines and cosines of angles."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet import defaults
from treenet.bases import FullBasis
from treenet.data import Block
from treenet.inputs import Array
from treenet.markov.learning.groups import Group
from treenet.markov.learning.table import Field


def _frame(values: Array, group: Group) -> tuple[Array, Array]:
    """A centre and a scale for each column, which the symmetries leave unchanged."""
    mean, std = values.mean(axis=0), values.std(axis=0)
    std = np.maximum(std, 1e-12 * np.abs(mean) + 1e-150)
    box = group.hull(np.column_stack([mean - std, mean + std]))
    return box.mean(axis=1), np.ptp(box, axis=1) / 2


@dataclass(frozen=True)
class Chart:
    """Each variable gives one number, and an angle a second, which comes after all the first ones.

    An end counts from ``anchor`` times its start; so a short move keeps its digits, and an angle has no seam. The
    methods take one point of numbers or of symbols, or ``(n, d)`` points.
    """

    frequency: Array  # 2 pi over the period, or 0
    start: tuple[Array, Array]
    anchor: Array
    end: tuple[Array, Array]

    @classmethod
    def of(cls, pilot: Block, bases: Sequence[FullBasis], group: Group) -> Chart:
        x, y = np.hsplit(pilot.usable().rows, 2)
        frequency = np.array([2 * np.pi / np.ptp(basis.domain) if basis.periodic else 0 for basis in bases])
        whole, moved = _frame(y, group), _frame(y - x, group)
        anchor = (frequency > 0) | (moved[1] < defaults.centre.SHORT * whole[1])
        chords = _frame(np.vstack([chord := 2 * np.sin(frequency * (y - x) / 2), -chord]), group)
        end = np.where(frequency > 0, chords, np.where(anchor, moved, whole))
        end[1] = np.maximum(end[1], 1e-9 * whole[1])
        return cls(frequency, _frame(x, group), anchor.astype(float), (end[0] * (frequency == 0), end[1]))

    @property
    def angles(self) -> Array:
        return np.flatnonzero(self.frequency)

    def fields(self, rows: Array) -> list[Field]:
        """From the rows of `starts` or of `ends` in a table."""
        d, cosines = len(self.frequency), np.full(len(self.frequency), -1)
        cosines[self.angles] = rows[d:]
        return [Field(rows[:d], True), *[Field(cosines, False)] * bool(len(self.angles))]

    def starts(self, x: Any) -> Any:
        lifted, phases = (x - self.start[0]) / self.start[1], (x * self.frequency)[..., self.angles]
        lifted[..., self.angles] = 2**0.5 * np.sin(phases)
        return np.concatenate([lifted, 2**0.5 * np.cos(phases)], axis=-1)

    def ends(self, x: Any, y: Any) -> Any:
        lifted, phases = (y - self.anchor * x - self.end[0]) / self.end[1], ((y - x) * self.frequency)[..., self.angles]
        lifted[..., self.angles] = np.sin(phases) / self.end[1][self.angles]
        return np.concatenate([lifted, (np.cos(phases) - 1) / self.end[1][self.angles]], axis=-1)

    def centres(self, x: Any, ends: Any) -> Any:
        """The inverse of `ends`, at one point. For the mean of an angle's numbers it gives the mean direction."""
        d, angles = len(self.frequency), self.angles
        moves = ends[:d] * self.end[1] + self.end[0]
        moves[angles] = np.arctan2(moves[angles], 1 + ends[d:] * self.end[1][angles]) / self.frequency[angles]
        return self.anchor * x + moves

    def gaps(self, y: Any, centres: Any) -> Any:
        """``y - centres`` at one point, the short way round for an angle."""
        gaps, periods = y - centres, 2 * np.pi / self.frequency[self.angles]
        gaps[self.angles] = (gaps[self.angles] + periods / 2) % periods - periods / 2
        return gaps
