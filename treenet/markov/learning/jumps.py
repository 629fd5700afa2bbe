"""A candidate for data that jump between states and forget where in a state they were, as molecules do.

The law of a pair is ``sum_ij counts[i, j] N_i(x) N_j(y)``, with a product of Gaussians ``N`` for each state, fitted by
expectation-maximisation. A rare state gets Gaussians of its own here, where a smooth map of the start would blur it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import softmax

from treenet import defaults
from treenet.inputs import Array, as_count, child_seed
from treenet.markov.learning.noise import Frame
from treenet.markov.learning.problem import Problem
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
    """Two numbers for each variable, in which a state's log density is linear. An angle's law is von Mises'."""

    angle: Array
    origin: Array
    unit: Array

    def __call__(self, x: Any) -> Any:
        """From ``(..., d)`` to ``(..., 2 d)``: a variable and its square, or a sine and a cosine."""
        first = (x - self.origin) / self.unit
        second, phases = first * first, first[..., self.angle]
        first[..., self.angle], second[..., self.angle] = np.sin(phases), np.cos(phases)
        return np.concatenate([first, second], axis=-1)

    def states(self, sums: Array, sizes: Array) -> tuple[Array, Array, maps.Affine]:
        """From each state's summed statistics: its centres, its widths, and the map to the log densities of starts.

        Those all have the states' average spread. A wide state would claim points on both sides of a barrier.
        """
        first, second = np.hsplit(sums / sizes[:, None], 2)
        centres = np.where(self.angle, np.arctan2(first, second), first)
        spreads = np.maximum(np.where(self.angle, 1 - np.hypot(first, second), second - first**2), 1e-8)
        shared = sizes @ spreads / sizes.sum()
        spreads = (sizes[:, None] * spreads + defaults.jumps.PRIOR * shared) / (sizes[:, None] + defaults.jumps.PRIOR)
        length = np.clip(1 - shared, 0.01, 1 - 1e-8)  # of an angle's mean as a point of the plane
        sharpness = np.where(self.angle, length * (2 - length**2) / (1 - length**2), 1 / shared)
        slopes = np.where(self.angle, np.sin(centres), centres), self.angle * np.cos(centres)
        logs = maps.Affine(np.hstack(slopes) * np.tile(sharpness, 2), -(centres**2) @ (sharpness * ~self.angle) / 2)
        widths = np.sqrt(np.where(self.angle, -2 * np.log(np.maximum(1 - spreads, 0.01)), spreads))
        return self.origin + self.unit * centres, self.unit * widths, logs


def _first_states(x: Array, y: Array, count: int, rng: np.random.Generator) -> list[Array] | None:
    """Shares ``(states, n)`` of the starts and of the ends, from cells along the directions that are remembered."""
    x, y = x - x.mean(axis=0), y - x.mean(axis=0)
    variances, axes = np.linalg.eigh(x.T @ x / len(x))
    white = axes[:, variances > 1e-9] / np.sqrt(variances[variances > 1e-9])
    kept, directions = np.linalg.eigh(white.T @ (x.T @ y + y.T @ x) @ white / (2 * len(x)))
    if not (kept > defaults.jumps.SLOW).any():
        return None
    slow = white @ directions * np.clip(kept, 0, 1)
    centres = scattered(x @ slow, count, rng)
    nearest = (np.argmax(side @ slow @ centres.T - np.sum(centres**2, axis=1) / 2, axis=1) for side in (x, y))
    return [(own == np.arange(len(centres))[:, None]).astype(float) for own in nearest]


def fit_jumps(frame: Frame, problem: Problem) -> Shifted | None:
    """The model, or None if the data are not of its kind."""
    d, rng = problem.d, np.random.default_rng(child_seed(problem.seed, 7))
    if problem.uniform or d > defaults.jumps.MOST_VARIABLES:
        return None
    block = problem.samples.subsample(defaults.jumps.PAIRS, child_seed(problem.seed, 8))
    (x, y), weights = np.hsplit(block.rows, 2), block.row_weights / block.row_weights.mean()
    angle, spans = np.array([b.periodic for b in frame.y_bases]), np.ptp([b.domain for b in frame.y_bases], axis=1)
    statistics = _Statistics(angle, y.mean(axis=0), np.where(angle, spans / (2 * np.pi), y.std(axis=0) + 1e-300))
    x, y = statistics(x), statistics(y)
    shares = _first_states(x, y, min(defaults.jumps.STATES, len(x) // defaults.jumps.PAIRS_FOR_EACH + 2), rng)
    if shares is None:
        return None
    now, later = (part * weights for part in shares)
    counts = now @ shares[1].T
    for _ in range(defaults.jumps.ROUNDS):
        sizes = now.sum(axis=1) + later.sum(axis=1)
        kept = sizes >= 2 * defaults.jumps.FEWEST_ENDS
        centres, widths, logs = statistics.states((now @ x + later @ y)[kept], sizes[kept])
        counts, shares_of = counts[np.ix_(kept, kept)] + 1e-6, Softmax(len(centres))
        now, later = shares_of(logs(x.T)), shares_of(logs(y.T))
        ahead, behind = counts @ later, counts.T @ now
        scales = weights / np.sum(now * ahead, axis=0)
        counts = counts * ((now * scales) @ later.T)
        now, later = now * ahead * scales, later * behind * scales
    counts += np.outer(
        defaults.jumps.ESCAPES[0] * np.exp(-counts.sum(axis=1) / defaults.jumps.ESCAPES[1]),
        counts.sum(axis=0) / counts.sum(),
    )
    totals, widths = counts.sum(axis=1), np.minimum(widths, spans)
    stack = maps.Stack(d, (), (), np.arange(d))
    steps = (
        maps.trace(statistics, d),
        maps.Affine(logs.matrix, logs.offset + np.log(totals)),
        shares_of,
        maps.Affine(counts.T / totals, np.zeros(len(totals))),
    )
    for step in steps:
        stack = stack.then(step, stack.outputs)
    law = stack.then(maps.Affine(np.zeros((2 * centres.size, 0)), np.append(centres, widths)), [])
    law = law.giving(np.append(stack.outputs, law.outputs))
    extremes = np.column_stack([widths.min(axis=0), widths.max(axis=0)])
    return Shifted(*frame[:3], law, len(centres), None, extremes, frame.seen)
