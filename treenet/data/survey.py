"""What is read off the rows before a fit: sums and extremes, a subsample, and signs of a wrong unit."""

from __future__ import annotations

import zlib
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from treenet import defaults
from treenet.bases import FullBasis
from treenet.data.shards import Block
from treenet.errors import warn
from treenet.inputs import Array, child_seed

_TURN = 2 * np.pi


@dataclass(frozen=True)
class Survey:
    """Sums and extremes over the ``count`` rows of positive weight in a box, and the number ``outside`` it.

    ``fractional`` says whether each column holds anything but whole numbers. ``rows`` and ``checksum`` are of all rows.
    """

    count: int
    outside: int
    weight: float
    square_weight: float
    low: Array
    high: Array
    fractional: Array
    rows: int
    checksum: int

    def __add__(self, other: Survey) -> Survey:
        return Survey(
            self.count + other.count,
            self.outside + other.outside,
            self.weight + other.weight,
            self.square_weight + other.square_weight,
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.fractional | other.fractional,
            self.rows + other.rows,
            self.checksum + other.checksum,
        )

    @property
    def effective_count(self) -> float:
        """The number of equally weighted rows that would be as informative."""
        return self.weight**2 / self.square_weight

    @property
    def ranges(self) -> Array:
        """Each column's least and greatest value, ``(d, 2)``."""
        return np.column_stack([self.low, self.high])


def survey_of(box: Array | None, block: Block) -> Survey:
    kept = block.usable(box)
    rows, weights = kept.rows, kept.row_weights
    fractional = (rows[:16] % 1 != 0).any(axis=0)  # which settles most columns
    others = rows[:, ~fractional]
    fractional[~fractional] = (others != np.floor(others)).any(axis=0)
    checksum = zlib.crc32(repr((int(block.start), block.rows.shape)).encode())
    for part in (block.rows, block.row_weights):
        checksum = zlib.crc32(np.ascontiguousarray(part).data, checksum)
    return Survey(
        count=len(rows),
        outside=int(np.count_nonzero(block.row_weights)) - len(rows),
        weight=float(weights.sum()),
        square_weight=float((weights**2).sum()),
        low=rows.min(axis=0, initial=np.inf),
        high=rows.max(axis=0, initial=-np.inf),
        fractional=fractional,
        rows=len(block.rows),
        checksum=checksum,
    )


def thinned_by_weight(
    box: Array | None, rate: float, seed: np.random.SeedSequence, numbered: bool, block: Block
) -> Block:
    if numbered:
        block = block._replace(rows=np.column_stack([block.rows, block.start + np.arange(len(block.rows))]))
        box = None if box is None else np.vstack([box, [0, np.inf]])
    kept = block.usable(box)
    chance = np.minimum(rate * kept.row_weights, 1)
    chosen = np.random.default_rng(child_seed(seed, block.start)).random(len(chance)) < chance
    return Block(kept.rows[chosen], kept.row_weights[chosen] / chance[chosen], block.start)


def warn_if_degrees(
    rows: Array, bases: Sequence[FullBasis | None], variables: Sequence[Hashable], ends: Array | None = None
) -> None:
    """Warn if a column whose basis has the period 2 pi looks like degrees. An entry of ``bases`` may be None.

    ``rows`` are some hundreds of rows or more, and ``ends`` where each went next; by default the following row.
    Radians that were not wrapped pass, since they move in small steps or gather at the same places on every turn.
    """
    starts, ends = (rows[:-1], rows[1:]) if ends is None else (rows, ends)
    for j, (basis, variable) in enumerate(zip(bases, variables, strict=True)):
        if basis is None or not basis.periodic or not np.isclose(np.ptp(basis.domain), _TURN, rtol=1e-3):
            continue
        if len(starts) and _like_degrees(starts[:, j], ends[:, j] - starts[:, j]):
            warn(
                f"variable {variable!r} runs from {rows[:, j].min():.4g} to {rows[:, j].max():.4g}, which looks like "
                "degrees, but its basis has the period 2 pi; convert it with np.radians, or give the basis the "
                "domain (-180, 180)"
            )
            return


def _like_degrees(angles: Array, steps: Array) -> bool:
    if np.ptp(angles) < 2 * _TURN:
        return False
    within_a_turn = np.abs(angles).max() <= 360
    if within_a_turn and np.abs(steps).max() > 350 > 1e2 * np.median(np.abs(steps)):  # jumps at the seam, and no others
        return True
    if not _scattered(steps) or not all(_scattered(wells * angles) for wells in (1, 2, 3)):
        return False
    return bool(within_a_turn or np.median(np.abs(steps)) > _TURN)


def _scattered(angles: Array) -> bool:
    return bool(abs(np.exp(1j * angles).mean()) < defaults.rows.SCATTERED)
