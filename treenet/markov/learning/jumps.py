"""A candidate for data that jump between states and forget where in a state they were, as molecules do.

The start sets the weights of a few fixed Gaussians, by counts from cells along the directions that are remembered. A
rare state gets cells of its own here, where a smooth map of the start would blur it. The weights are averaged over
several partitions, which takes out the luck of where one of them cuts a barrier.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from treenet.data import batch_means
from treenet.defaults import jumps as tuning
from treenet.inputs import Array, as_count, child_seed
from treenet.markov.learning.noise import Frame
from treenet.markov.learning.problem import Problem
from treenet.markov.operators.model import Model
from treenet.markov.operators.shifted import Shifted
from treenet.registry import register
from treenet.training import maps


@register("markov.Softmax")
@dataclass(frozen=True)
class Softmax:
    """The `Map` from any numbers to as many shares of 1."""

    n_inputs: int

    @property
    def n_outputs(self) -> int:
        return self.n_inputs

    def __call__(self, x: Array) -> Array:
        return np.asarray(softmax(np.maximum(x, x.max(axis=0) - 50), axis=0))  # tiny numbers are slow to multiply

    def linearise(self, x: Array) -> tuple[Array, Any]:
        shares = self(x)
        return shares, lambda above: shares * (above - (shares * above).sum(axis=0))

    def to_state(self) -> dict[str, Any]:
        return {"size": self.n_inputs}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Softmax:
        return cls(as_count(state["size"], "size"))


def scattered(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Up to ``count`` of the points ``(n, d)``. Far ones are preferred, so that rare states and barriers get some."""
    chosen, gaps = [points[0]], np.sum((points - points[0]) ** 2, axis=1)
    while len(chosen) < count and gaps.max() > 1e-12:
        chosen.append(points[rng.choice(len(points), p=gaps / gaps.sum())])
        gaps = np.minimum(gaps, np.sum((points - chosen[-1]) ** 2, axis=1))
    return np.array(chosen)


@dataclass(frozen=True)
class _Statistics:
    """Two numbers for each variable, whose means give its Gaussian."""

    angle: Array
    origin: Array
    unit: Array

    def __call__(self, x: Any) -> Any:
        """From ``(..., d)`` to ``(..., 2 d)``: a variable and its square, or a sine and a cosine."""
        first = (x - self.origin) / self.unit
        second, phases = first * first, first[..., self.angle]
        first[..., self.angle], second[..., self.angle] = np.sin(phases), np.cos(phases)
        return np.concatenate([first, second], axis=-1)

    def gaussians(self, sums: Array, sizes: Array) -> tuple[Array, Array]:
        """The centres and the widths of states, from their summed statistics."""
        first, second = np.hsplit(sums / sizes[:, None], 2)
        centres = np.where(self.angle, np.arctan2(first, second), first)
        spreads = np.maximum(np.where(self.angle, 1 - np.hypot(first, second), second - first**2), 1e-8)
        shared = sizes @ spreads / sizes.sum()
        spreads = (sizes[:, None] * spreads + tuning.PRIOR * shared) / (sizes[:, None] + tuning.PRIOR)
        widths = np.sqrt(np.where(self.angle, -2 * np.log(np.maximum(1 - spreads, 0.01)), spreads))
        return self.origin + self.unit * centres, self.unit * widths


def _remembered(now: Array, later: Array, weights: Array) -> tuple[maps.Affine, Array]:
    """From features ``(m, n)`` of starts and of their ends: the map to uncorrelated combinations of variance 1, and
    the correlation of each across the step, largest first. This is TICA (Molgedey and Schuster, 1994).
    """
    roots = np.sqrt(weights / (2 * weights.sum()))
    mean = (now + later) @ roots**2
    now, later = ((side - mean[:, None]) * roots for side in (now, later))
    variances, axes = np.linalg.eigh(now @ now.T + later @ later.T)
    white = axes[:, variances > tuning.FAINT] / np.sqrt(variances[variances > tuning.FAINT])
    across = now @ later.T
    kept, directions = np.linalg.eigh(white.T @ (across + across.T) @ white)
    matrix = (white @ directions).T[::-1][: tuning.DIRECTIONS]
    return maps.Affine(matrix, -matrix @ mean), kept[::-1][: tuning.DIRECTIONS]


def _balanced(now: Array, later: Array, weights: Array) -> bool:
    """Whether the slowest coordinates ``(m, n)`` neither drift nor circle: at equilibrium, with detailed balance."""
    now, later = (np.vstack([np.ones(len(weights)), side[: tuning.BALANCED[0]]]) for side in (now, later))
    i, j = np.triu_indices(len(now), 1)
    flux, stderr = batch_means((now[i] * later[j] - now[j] * later[i]).T, weights)
    return bool((np.abs(flux) <= tuning.BALANCED[1] * stderr).all())


def _nearness(centres: Array) -> maps.Affine:
    """Half of each centre's squared distance from a point, negated, and up to a term that they share."""
    return maps.Affine(centres, -np.sum(centres**2, axis=1) / 2)


def _members(centres: Array, points: Array) -> Array:
    return np.asarray(_nearness(centres)(points).argmax(axis=0) == np.arange(len(centres))[:, None], float)


def _partition(points: Array, count: int, rng: np.random.Generator) -> tuple[Array, float]:
    """The centres of cells among points ``(m, n)``, by Lloyd's rounds, and the cells' mean squared radius."""
    points = points[:, rng.permutation(points.shape[1])[: tuning.PLACED]]
    centres = scattered(points.T, count, rng)
    for _ in range(tuning.ROUNDS):
        members = _members(centres, points)
        members = members[members.any(axis=1)]
        centres = members @ points.T / members.sum(axis=1, keepdims=True)
    return centres, float(np.mean(np.sum((points - centres.T @ members) ** 2, axis=0)))


def fit_jumps(frame: Frame, problem: Problem) -> Shifted | None:
    """The model, or None if the data are not of its kind."""
    d, rng = problem.d, np.random.default_rng(child_seed(problem.seed, 7))
    if problem.uniform or d > tuning.MOST_VARIABLES:
        return None
    block = problem.samples.subsample(tuning.PAIRS, child_seed(problem.seed, 8))
    (x, y), weights = np.hsplit(block.rows, 2), block.row_weights / block.row_weights.mean()
    angle, spans = np.array([b.periodic for b in frame.y_bases]), np.ptp([b.domain for b in frame.y_bases], axis=1)
    statistics = _Statistics(angle, y.mean(axis=0), np.where(angle, spans / (2 * np.pi), y.std(axis=0) + 1e-300))
    x, y = statistics(x).T, statistics(y).T
    directions, kept = _remembered(x, y, weights)
    if not (kept > tuning.SLOW).any():
        return None
    slow = maps.Affine(directions.matrix * kept[:, None], directions.offset * kept)
    starts, ends, most = slow(x), slow(y), len(weights) // tuning.PAIRS_FOR_EACH + 2
    if _balanced(starts, ends, weights):  # then a pair also counts backwards, which halves the noise in rare moves
        starts, ends, y = np.hstack([starts, ends]), np.hstack([ends, starts]), np.hstack([y, x])
        weights = np.tile(weights / 2, 2)
    states = _members(_partition(ends, min(tuning.STATES, most), rng)[0], ends) * weights
    centres, widths = statistics.gaussians(states @ y.T, states.sum(axis=1))
    law = maps.Stack(d, (), (), np.arange(d)).then(maps.trace(statistics, d), range(d))
    law = law.then(slow, law.outputs)
    places, shares, counts = law.outputs, [], []
    for _ in range(tuning.PARTITIONS):
        cells, squared_radius = _partition(starts, min(tuning.CELLS, most), rng)
        near, blur = _nearness(cells), tuning.BLUR**2 * squared_radius + 1e-12
        logits, softened = maps.Affine(near.matrix / blur, near.offset / blur), Softmax(len(cells))
        counts.append(softened(logits(starts)) @ states.T + tuning.ESCAPES * states.sum(axis=1) / states.sum())
        law = law.then(logits, places)
        law = law.then(softened, law.outputs)
        shares.append(law.outputs)
    table, widths = np.vstack(counts).T, np.minimum(widths, spans)
    law = law.then(maps.Affine(table / table.sum(axis=0) / len(counts), np.zeros(len(table))), np.concatenate(shares))
    fixed = law.then(maps.Affine(np.zeros((2 * centres.size, 0)), np.append(centres, widths)), [])
    law = fixed.giving(np.append(law.outputs, fixed.outputs))
    extremes = np.column_stack([widths.min(axis=0), widths.max(axis=0)])
    return Shifted(*frame[:3], law, len(centres), None, extremes, frame.seen)


def keeps_time_better(jumps: Shifted, rival: Model, problem: Problem) -> bool:
    """Whether the draws of ``rival`` change some slow mode at a clearly wrong rate, and those of ``jumps`` less so.

    A forecast of one step hardly suffers if a rare state is left twice as often as it should be, but its timescale
    is halved.
    """
    seed, span = child_seed(problem.seed, 9), jumps.span
    block = problem.samples.subsample(tuning.PAIRS, child_seed(problem.seed, 8))
    block = block.where(rival.holds(block.rows[:, : problem.d]))
    block = block.where(rival.defined(block.rows[:, : problem.d]))
    if span is None or len(block.rows) < tuning.PAIRS_FOR_EACH:
        return False
    (x, y), weights = np.hsplit(block.rows, 2), block.row_weights
    modes, kept = _remembered(now := span(x.T), later := span(y.T), weights)
    slow = np.flatnonzero(kept > tuning.SLOW)[: tuning.TIMED]
    now, later = modes(now)[slow], modes(later)[slow]
    emphasis = 1 + np.sum(now**2, axis=0)  # the few starts in a rare state get many draws
    rows = np.random.default_rng(seed).choice(len(x), tuning.DRAWS, p=weights * emphasis / (weights @ emphasis))
    true = np.average((later - now) ** 2, axis=1, weights=weights)

    def misfit(model: Model) -> float:
        ends = modes(span(model.draw(x[rows], 1, child_seed(seed, 0))[:, 0].T))[slow]
        steps = np.average((ends - now[:, rows]) ** 2, axis=1, weights=1 / emphasis[rows])
        return float(np.exp(np.abs(np.log((steps + tuning.FAINT) / (true + tuning.FAINT))).max(initial=0)))

    return misfit(rival) > max(misfit(jumps), tuning.MISTIMED)
