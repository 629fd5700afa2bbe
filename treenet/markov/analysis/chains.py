"""Chains of an operator's own draws, which are held in its box."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from treenet import defaults
from treenet.errors import DomainError, warn
from treenet.inputs import Array, child_seed
from treenet.markov.operators.operator import MarkovOperator


def require_repeatable(op: Any) -> None:
    """Refuse what cannot be applied again and again."""
    if not isinstance(op, MarkovOperator):
        raise TypeError(f"op must be a MarkovOperator, such as fit_trajectories returns, not {type(op).__name__}")
    if getattr(op, "_survival", None) is not None:
        raise ValueError(
            "this operator loses mass, by rate= or inside=, and long-time questions need one that keeps it; "
            "learn it without those, or use solve_exit"
        )
    if op.t == 0:
        raise ValueError("this operator has t = 0, so nothing moves; learn it for a positive time")


def starts_of(op: MarkovOperator, n: int, seed: np.random.SeedSequence) -> Array:
    """``n`` valid points that are spread like the starts of the operator's data."""
    if op.uniform_start:
        x = op._model.random_starts(n, seed)
    elif op.held_out is not None:
        x = op.held_out[0]
    else:
        x = op.joint.marginal([("x", variable) for variable in op.tree.variables]).sample(n, seed)
    x = x[op._model.holds(x)]
    x = x[op.valid(x)]
    if not len(x):
        raise DomainError("the operator is not defined at its own starts; fit it to more pairs")
    return x[np.resize(np.random.default_rng(child_seed(seed, 0)).permutation(len(x)), n)]


class Chains:
    """Walkers at ``points``. One that leaves the box goes on from its nearest point, and this is counted."""

    def __init__(self, op: MarkovOperator, points: Array, seed: np.random.SeedSequence) -> None:
        self._op, self.points, self._seed, self._box = op, points, seed, op.domain
        self._steps = self._undefined = 0
        self._outside = np.zeros(points.shape[1])

    def step(self) -> tuple[Array, Array]:
        """Move every walker. The result is where each was and where its draw ended, which may be outside the box."""
        model, x = self._op._model, self.points
        y = model.draw(x, 1, child_seed(self._seed, self._steps))[:, 0]
        inside = model.inside(y)
        held = np.where(inside, y, np.clip(y, *self._box.T))
        valid = model.holds(held)
        valid[valid] = self._op.valid(held[valid])
        self.points = np.where(valid[:, None], held, x)
        self._steps, self._undefined = self._steps + 1, self._undefined + int(np.sum(~valid))
        self._outside += 1 - inside.mean(axis=0)
        return x, y

    def run(self, steps: int) -> Iterator[tuple[Array, Array]]:
        return (self.step() for _ in range(steps))

    @property
    def outside(self) -> Array:
        """For each variable, the share of the steps that ended outside the box."""
        return self._outside / max(self._steps, 1)

    def warn_of_faults(self, tolerated: Any) -> None:
        """``tolerated`` is the share of `outside` that does no harm."""
        self._op._warn_of_draws()
        worst = int(np.argmax(self.outside / tolerated))
        if (self.outside / tolerated)[worst] > 1:
            low, high = self._box[worst]
            warn(
                f"mass leaks out of the operator's box: {self.outside[worst]:.1%} of the steps end outside "
                f"[{low:g}, {high:g}] in variable {self._op.tree.variables[worst]!r}, and were put back on its edge. "
                "So the result depends on the box; learn the operator on a wider one, and if the leak stays, the "
                "dynamics have no equilibrium"
            )
        if self._undefined > defaults.equilibrium.UNDEFINED * self._steps * len(self.points):
            warn(
                f"{self._undefined / self._steps / len(self.points):.1%} of the steps end where the operator is not "
                "defined, and were undone, so the result cannot be trusted; use more paths, or leave out method"
            )
