"""The user's function, checked and counted, and its values at random points."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.callables import require_rowwise
from treenet.functions import TreeFunction
from treenet.inputs import Array

PROBE_POINTS = 7
PROBE_COST = 5 * PROBE_POINTS  # the most evaluations that `BlackBox.probe` takes
_BATCH_ENTRIES = 2**19  # of the points in one call of the function, about


def block_rows(d: int) -> int:
    return max(_BATCH_ENTRIES // d, 1)


class BlackBox:
    """The user's function: checks what it returns, and counts the points."""

    def __init__(self, func: Callable[[Array], Any], bar: Any) -> None:
        self.func, self.bar, self.evaluations = func, bar, 0

    def __call__(self, points: Array) -> Array:
        values = np.asarray(self.func(points.copy()))
        if values.shape != (len(points),):
            raise ValueError(
                f"func returned shape {values.shape} for points of shape {points.shape}; it must give one value for "
                f"each row, of shape ({len(points)},). Write x[:, j] for coordinate j and axis=1 in sums and norms, "
                "or wrap code for one point in tn.pointwise"
            )
        if values.dtype.kind not in "biufc":
            raise TypeError(f"func must return real or complex numbers, not {values.dtype}")
        finite = np.isfinite(values)
        if not finite.all():
            at = np.argmin(finite)
            point = np.array2string(points[at], precision=4, threshold=12)
            raise ValueError(f"func returned {values[at]} at {point}; it must be finite on the domain of the basis")
        self.evaluations += len(points)
        self.bar.update(len(points))
        return values.astype(complex if values.dtype.kind == "c" else float)

    def gathered(self, blocks: Iterable[Array]) -> Array:
        """The values at all the points of these blocks, from few calls and in bounded memory."""
        values: list[Array] = [np.zeros(0)]
        waiting, count = [], 0
        for block in blocks:
            waiting.append(block)
            count += len(block)
            if count >= block_rows(block.shape[1]):
                values.append(self(np.concatenate(waiting)))
                waiting, count = [], 0
        if waiting:
            values.append(self(np.concatenate(waiting)))
        return np.concatenate(values)

    def probe(self, points: Array) -> Array:
        """The values at a few points. A function that mixes its rows is refused, unless it is just noisy."""
        try:
            values = self(points)
        except IndexError as error:
            raise IndexError(
                f"func failed on points of shape {points.shape}: {error}. Coordinate j is x[:, j]; code for one point "
                "needs tn.pointwise"
            ) from error
        try:
            require_rowwise(self, points, "func")
        except ValueError:
            copies = np.repeat(points[:1], len(points), axis=0)
            repeats = np.concatenate([self(copies), self(copies)])
            if np.allclose(repeats, repeats[0], rtol=1e-9, atol=0):
                raise
        return values


def random_points(bases: Sequence[FullBasis], n: int, rng: np.random.Generator) -> Array:
    return np.stack([basis.measure.quantile(rng.random(n)) for basis in bases], axis=1).astype(float)


def rms(values: Array) -> float:
    largest = float(np.abs(values).max())
    return largest and largest * math.sqrt(np.mean(np.abs(values / largest) ** 2))


class Sample:
    """Random points from the bases' measures, and the function's values there."""

    def __init__(self, box: BlackBox, bases: Sequence[FullBasis], n: int, rng: np.random.Generator) -> None:
        self.points = random_points(bases, n, rng)
        self.values = box(self.points)

    def misfit(self, function: TreeFunction) -> Array:
        return np.abs(function(self.points) - self.values)

    def error(self, function: TreeFunction) -> float:
        return self.relative(self.misfit(function))

    def relative(self, misfit: Array) -> float:
        size = rms(misfit)
        return size and size / (rms(self.values) or size)
