"""Stochastic gradient descent on streamed rows, by Adam (Kingma and Ba, 2015) and local steps (Stich, 2019).

A few shards are taken at a time. On each, wherever it lives, a copy of the parameters takes steps of its own, and
the copies are then averaged. So only parameters travel, memory is bounded, and the result does not depend on the
executor or on the number of threads.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from treenet.data import Block, Samples
from treenet.defaults import descent as tuning
from treenet.inputs import Array, child_seed
from treenet.registry import register
from treenet.runtime import progress_bar, raise_if_cancelled, single_threaded

Parameters = list[Array]


class Objective(Protocol):
    """A loss that is a mean over rows. It is sent to the workers, so it must pickle."""

    def prepare(self, rows: Array) -> Any:
        """Whatever `gradient` needs of the rows of a shard."""

    def gradient(self, parameters: Parameters, prepared: Any, rows: Array, rng: np.random.Generator) -> Parameters:
        """The gradient of the mean loss over the rows with these numbers."""


@dataclass(frozen=True)
class Budget:
    """Go over the data ``epochs`` times in batches of ``batch`` rows, and look at held-out rows ``looks`` times.

    ``rate`` is the first step size, or a sequence with one for each parameter. It falls to zero by the end.
    """

    epochs: float
    batch: int
    rate: Any
    looks: int = 4


@register("TrainingReport")
@dataclass(frozen=True)
class TrainingReport:
    """The held-out ``losses`` before training and at each look, the ``rows`` that were used, and why it ended.

    ``stop_reason`` is "converged", "budget" (the loss was still falling), "overfitting" or "abandoned".
    """

    losses: tuple[float, ...]
    rows: int
    stop_reason: str

    @property
    def converged(self) -> bool:
        """Whether more training would not have helped."""
        return self.stop_reason in ("converged", "overfitting")

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> TrainingReport:
        return cls(tuple(map(float, state["losses"])), int(state["rows"]), str(state["stop_reason"]))


@dataclass(frozen=True)
class _State:
    """Parameters with Adam's two moments, stacked on a first axis; the steps in a row; and the rows seen in all."""

    stacks: Parameters
    steps: int = 0
    rows: int = 0


def _draw(block: Block, count: int, rng: np.random.Generator) -> Array:
    """The numbers of ``count`` rows in random order, each as often as its weight asks."""
    total = np.cumsum(np.ones(len(block.rows)) if block.weights is None else block.weights)
    chosen = total.searchsorted((np.arange(count) + rng.random()) * total[-1] / count)
    return rng.permutation(np.minimum(chosen, len(total) - 1))


@dataclass(frozen=True)
class _Leg:
    """The steps that one copy takes in one round: ``visits`` for each row, from ``done`` to ``until`` of the budget."""

    objective: Objective
    budget: Budget
    state: _State
    visits: float
    done: float
    until: float
    seed: np.random.SeedSequence

    def __call__(self, block: Block) -> list[tuple[int, float, _State]]:
        weight = float(len(block.rows) if block.weights is None else block.weights.sum())
        if not weight:
            return []
        rng, batch = np.random.default_rng(child_seed(self.seed, block.start)), self.budget.batch
        steps = max(round(self.visits * len(block.rows) / batch), 1)
        stacks = [stack.copy() for stack in self.state.stacks]
        with single_threaded():
            prepared = self.objective.prepare(block.rows)
            for step, rows in enumerate(_draw(block, steps * batch, rng).reshape(steps, batch)):
                raise_if_cancelled()
                slopes = self.objective.gradient([stack[0] for stack in stacks], prepared, rows, rng)
                left = 1 - self.done - (self.until - self.done) * step / steps
                _adam_step(stacks, slopes, self.budget.rate, left, self.state.steps + step + 1)
        return [(block.start, weight, _State(stacks, self.state.steps + steps, steps * batch))]


def _adam_step(stacks: Parameters, slopes: Parameters, rate: Any, left: float, count: int) -> None:
    rates = rate if isinstance(rate, Sequence) else [rate] * len(stacks)
    factor = left * min(count / tuning.WARM_UP, 1) * (1 - 0.99**count) ** 0.5 / (1 - 0.9**count)
    for (values, mean, square), slope, own in zip(stacks, slopes, rates, strict=True):
        mean += 0.1 * (slope - mean)
        square += 0.01 * (slope * slope - square)
        values -= (factor * own) * mean / (np.sqrt(square) + 1e-8)


def _averaged(legs: list[tuple[int, float, _State]], before: _State) -> _State:
    if not legs:
        return before
    _, weights, states = zip(*sorted(legs, key=lambda leg: leg[0]), strict=True)
    shares = [weight / sum(weights) for weight in weights]
    copies = zip(*(state.stacks for state in states), strict=True)
    stacks: Any = [sum(share * stack for share, stack in zip(shares, copy, strict=True)) for copy in copies]
    return _State(stacks, max(state.steps for state in states), before.rows + sum(state.rows for state in states))


def _risen(losses: Sequence[float]) -> bool:
    """Whether the last loss is further above the least than the jitter of long steps would put it."""
    return losses[-1] - min(losses) > tuning.RISEN * (losses[0] - min(losses))


def descend(
    objective: Objective,
    start: Parameters,
    samples: Samples,
    budget: Budget,
    held_out_loss: Callable[[Parameters], float],
    seed: np.random.SeedSequence,
    *,
    hopeless: Callable[[Sequence[float], float], bool] | None = None,
    label: str = "training",
    progress: bool | None = None,
) -> tuple[Parameters, TrainingReport]:
    """The parameters with the least held-out loss of any look, those at the start included.

    After each look, ``hopeless(losses, share of the budget spent)`` may abandon the training.
    """
    lanes = 2 ** max(int(math.log(samples.shard_count, tuning.SHARDS_PER_DOUBLING)), 1)
    each = -(-samples.shard_count // lanes)
    passes = -(-2 * budget.looks // each)
    passes = max(passes, int(np.ceil(budget.epochs)))
    rounds = passes * each
    state = _State([np.stack([values, 0 * values, 0 * values]) for values in start])
    best, losses, reason = start, [held_out_loss(start)], None
    parts = (part for _ in range(passes) for part in samples.rounds(lanes))
    with progress_bar(rounds, label, progress, "round") as bar:
        for k, part in enumerate(parts):
            visits, done, until = budget.epochs / passes, k / rounds, (k + 1) / rounds
            leg = _Leg(objective, budget, state, visits, done, until, child_seed(seed, k))
            state = _averaged(part.total(leg, progress=False), state)
            bar.update()
            if (k + 1) * budget.looks // rounds == k * budget.looks // rounds:
                continue
            parameters = [stack[0].copy() for stack in state.stacks]
            losses.append(float(np.nan_to_num(held_out_loss(parameters), nan=np.inf)))
            best = parameters if losses[-1] == min(losses) else best
            if len(losses) > 3 and losses[-1] > losses[-2] > losses[-3] and _risen(losses):
                reason = "overfitting"
            elif hopeless is not None and until < 1 and hopeless(losses, until):
                reason = "abandoned"
            if reason:
                break
    falling = losses[-2] - losses[-1] > tuning.SETTLED * (losses[0] - min(losses))
    return best, TrainingReport(tuple(losses), state.rows, reason or ("budget" if falling else "converged"))
