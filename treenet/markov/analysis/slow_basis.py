"""Learn a few hundred functions that span the slow modes, from pairs of a start and an end.

The slowest linear functions and the slowest additive ones are found first. The basis then holds the coordinates, the
additive modes, products of the linear modes, and a smooth partition of the space that the additive modes span.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.bases import BSpline, Fourier, FullBasis, bases_for
from treenet.defaults import slow_basis as tuning
from treenet.inputs import Array
from treenet.markov.analysis.projection import Pairs, Projection, Span, real_columns
from treenet.markov.learning.jumps import Softmax, scattered
from treenet.registry import register
from treenet.training import maps

Periods = Sequence[tuple[float, float] | None]  # the domain of each angle, and None for any other variable


def periods_of(bases: Sequence[FullBasis | None]) -> Periods:
    return [basis.domain if basis is not None and basis.periodic else None for basis in bases]


@register("markov.Expansion")
@dataclass(frozen=True, eq=False)
class Expansion:
    """The `Map` to all functions of each variable's basis. They level off outside its domain."""

    bases: tuple[FullBasis, ...]

    @property
    def n_inputs(self) -> int:
        return len(self.bases)

    @property
    def n_outputs(self) -> int:
        return sum(basis.size for basis in self.bases)

    def _held(self, x: Array) -> list[Array]:
        return [row if b.periodic else np.clip(row, *b.domain) for b, row in zip(self.bases, x, strict=True)]

    def __call__(self, x: Array) -> Array:
        return np.vstack([basis.rows(row) for basis, row in zip(self.bases, self._held(x), strict=True)])

    def linearise(self, x: Array) -> tuple[Array, Any]:
        held, firsts = self._held(x), np.cumsum([0, *(basis.size for basis in self.bases[:-1])])
        slopes = np.vstack([basis.derivative(row).T for basis, row in zip(self.bases, held, strict=True)])
        return self(x), lambda above: np.add.reduceat(above * slopes, firsts) * (x == held)

    def to_state(self) -> dict[str, Any]:
        return {"bases": self.bases}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Expansion:
        return cls(tuple(bases_for(state["bases"], range(len(state["bases"])))))


def slow_basis(pairs: Pairs, periods: Periods, independent: float, rng: np.random.Generator) -> maps.Stack:
    """The basis, as a map of the state. ``independent`` is how many independent pairs these are worth."""
    pairs, d = pairs.thinned(tuning.ROWS), len(periods)
    stack = maps.Stack(d, (), (), np.arange(d)).then(_coordinates(pairs.x, periods), range(d))
    linear, sample = stack.outputs, pairs.x[rng.permutation(len(pairs))[: tuning.CELL_ROWS]].T
    now = stack(pairs.x[:: len(pairs) // tuning.CELL_ROWS + 1].T)
    later = stack(pairs.y[:: len(pairs) // tuning.CELL_ROWS + 1].T)
    moved = np.mean((later - now) ** 2) / max(2 * now.var(axis=1).mean(), 1e-300)
    room = int(
        min(
            tuning.FUNCTIONS,
            independent / tuning.ROWS_FOR_EACH * np.clip(moved / tuning.SHORT_STEP[0], tuning.SHORT_STEP[1], 1),
        )
    )
    stack, values = _slowest(stack, linear, pairs)
    parts, slow = [linear], stack.outputs
    if len(values):
        stack = stack.then(_products(values, stack(sample), min(tuning.PRODUCTS, max(room // 4, 1))), slow)
        parts.append(stack.outputs)
    if room >= 3 * d:
        bases = [_basis(column, period, room // d) for column, period in zip(pairs.x.T, periods, strict=True)]
        stack = stack.then(Expansion(tuple(bases)), range(d))
        stack, values = _slowest(stack, np.append(linear, stack.outputs), pairs)
        parts.append(slow := stack.outputs)
    if len(values) and room >= 8:
        stack = stack.then(_cells(values, stack.giving(slow)(sample), min(tuning.CELLS, room // 2), rng), slow)
        stack = stack.then(Softmax(stack.n_outputs), stack.outputs)
        parts.append(stack.outputs)
    return stack.giving(np.concatenate(parts))


def _coordinates(x: Array, periods: Periods) -> maps.Map:
    """Standardised variables, and the sine and cosine of angles."""
    mean, std = x.mean(axis=0), np.where(np.ptp(x, axis=0) > 0, x.std(axis=0), 1)
    plain = np.array([period is None for period in periods])
    frequencies = np.array([2 * np.pi / np.ptp(period) for period in periods if period is not None])

    def lifted(point: Any) -> Any:
        phases = point[~plain] * frequencies
        return [*((point - mean) / std)[plain], *map(np.sin, phases), *map(np.cos, phases)]

    return maps.trace(lifted, len(periods))


def _basis(values: Array, period: tuple[float, float] | None, size: int) -> FullBasis:
    """Harmonics, or splines whose knots lie halfway between even spacing and even shares of the points."""
    if period is not None:
        return Fourier(int(np.clip(size // 2, 1, tuning.HARMONICS)), period)
    levels = np.linspace(0.0005, 0.9995, 256)
    points, degree, size = np.quantile(values, levels), min(3, size - 1), min(size, tuning.SPLINES)
    if points[0] == points[-1]:
        return BSpline(2, (points[0], points[0] + max(np.ptp(values), abs(points[0]), 1)), degree=1)
    places = (levels + (points - points[0]) / np.ptp(points)) / 2
    breaks = np.unique(np.interp(np.linspace(0, 1, size - degree + 1), places, points))
    return BSpline(len(breaks) - 1 + degree, (breaks[0], breaks[-1]), degree=degree, knots=tuple(breaks[1:-1]))


def _slowest(stack: maps.Stack, rows: Array, pairs: Pairs) -> tuple[maps.Stack, Array]:
    """The stack that goes on to orthonormal slow combinations of its ``rows``, and the sizes of their eigenvalues."""
    projection = Projection.of(Span(stack.giving(rows)), pairs)
    modes = projection.modes(tuning.COORDINATES)
    columns = projection.frame[:, 1:] @ np.linalg.qr(real_columns(modes)[1:])[0]
    return stack.then(maps.Affine(columns[1:].T, columns[0]), rows), np.minimum(np.abs(modes.values), 1)


def _products(values: Array, points: Array, count: int) -> maps.Map:
    """The monomials whose eigenvalues would be largest. They level off outside the range of ``points``."""
    modes, (low, high) = range(len(values)), np.quantile(points, [0, 1], axis=1)
    terms = [
        list(term) for n in range(2, tuning.DEGREE + 1) for term in itertools.combinations_with_replacement(modes, n)
    ]
    terms = sorted(terms, key=lambda term: -np.prod(np.minimum(values, 1 - 1e-9)[term]))[:count]

    def monomials(point: Any) -> Any:
        held = np.clip(point, low - (high - low) / 4, high + (high - low) / 4)
        return [np.prod(held[term]) for term in terms]

    return maps.trace(monomials, len(values))


def _cells(values: Array, points: Array, count: int, rng: np.random.Generator) -> maps.Map:
    """The logits of a partition, in which distance along each mode counts as the root of its timescale."""
    times = -1 / np.log(np.clip(values, 1e-3, 1 - 1e-9))
    scales = np.sqrt(np.minimum(times / times[min(tuning.THIRD, len(times) - 1)], 1))
    places = scattered(points.T * scales, count, rng)
    squares = np.sum((places[:, None] - places) ** 2, axis=2)
    variance = tuning.OVERLAP**2 * np.median(np.sort(squares, axis=1)[:, 1]) if len(places) > 1 else 1.0
    return maps.Affine(places * scales / variance, -np.sum(places**2, axis=1) / (2 * variance))
