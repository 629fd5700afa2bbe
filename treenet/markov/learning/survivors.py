"""Split paths that are discounted or absorbed into their mean weight and the pairs of those that survive."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from treenet.bases import FullBasis
from treenet.data import Block, Samples
from treenet.defaults import survivors as tuning
from treenet.errors import warn
from treenet.fitting import Contest, fit_function
from treenet.inputs import Array, child_seed
from treenet.markov.learning.flow import traced
from treenet.markov.learning.replicates import uniform_starts
from treenet.markov.operators.survival import Survival
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.fields import Field
from treenet.training import maps


def is_weighted(dynamics: Dynamics) -> bool:
    """Whether the paths' weights can differ."""
    return callable(dynamics.rate) or dynamics.inside is not None


def constant_survival(dynamics: Dynamics) -> Survival | None:
    """That of paths which are not `is_weighted`."""
    return None if dynamics.rate is None else Survival(_most(dynamics), _most(dynamics))


def _most(dynamics: Dynamics) -> float:
    return math.inf if callable(dynamics.rate) else math.exp(-(dynamics.rate or 0) * (dynamics.t - dynamics.t0))


def _weight_sums(block: Block) -> Array:
    """The number of rows, and sums of the weights and of their squares, in a range that neither can leave."""
    weights = block.rows[:, -1].astype(np.longdouble)
    return np.array([len(weights), weights.sum(), (weights * weights).sum()])


def _mean_weight(rows: Samples, dynamics: Dynamics, progress: bool | None) -> float:
    count, total, squares = rows.total(_weight_sums, "simulating", progress)
    effective = float(total**2 / squares) if squares else 0.0
    cause, remedy = "stay inside", "start the paths further inside"
    if callable(dynamics.rate):
        cause, remedy = "count, since the rate makes their weights so unequal", "shrink the domain or the rate's range"
    message = f"only about {effective:,.0f} of {count:,.0f} paths {cause}"
    if effective < tuning.FEWEST:
        raise ValueError(f"{message}, which is too few to learn from; use more paths or a shorter time, or {remedy}")
    if effective < min(tuning.FEW[0], tuning.FEW[1] * count):
        warn(f"{message}, so the operator is mostly noise; use more paths or a shorter time, or {remedy}")
    return float(total / count)


@dataclass(frozen=True)
class _Regression:
    """A `Candidate` for the survival. The problem is the rows to train on, and those that are held out."""

    name: str
    blank: Survival
    deep: bool
    fit_rows: Callable[..., Any]

    def _columns(self, block: Block) -> Block:
        d = block.rows.shape[1] // 2
        x, weights = block.rows[:, :d], block.rows[:, -1] / self.blank.scale
        depth = np.ones(len(x)) if self.blank.depth is None else self.blank.depth(x.T)[0]
        return Block(np.column_stack([x, *[depth] * self.deep, weights]), None, block.start).where(depth > 0)

    def fit(self, problem: tuple[Samples, Block]) -> Survival:
        count = len(problem[0].variables) // 2 + self.deep
        rows = problem[0].map(self._columns, [*range(count), "weight"])
        return replace(self.blank, function=self.fit_rows(rows, "weight"))

    def losses(self, model: Survival, problem: tuple[Samples, Block]) -> Array:
        rows = problem[1].rows
        return ((model(rows[:, : rows.shape[1] // 2]) - rows[:, -1]) / model.scale) ** 2


def _depth(inside: Any, points: Array) -> maps.Circuit | None:
    code, values = getattr(inside, "py_func", inside), Field(inside, "inside", timed=False).unchecked(points, 0.0)
    return traced(lambda symbols: code(symbols[None].copy()), points.T, values[None])


def fit_survival(
    rows: Samples,
    dynamics: Dynamics,
    box: Array,
    bases: Sequence[FullBasis | None],
    seed: np.random.SeedSequence,
    progress: bool | None,
) -> Survival:
    """From rows of a start, an end and a weight. Weights multiply along a path, so a product is tried first."""
    points = uniform_starts(box, tuning.CHECKS, child_seed(seed, 0))
    scale = _mean_weight(rows, dynamics, progress)
    blank = Survival(scale, _most(dynamics), None, None if dynamics.inside is None else _depth(dynamics.inside, points))
    deep = blank.depth is not None and len(np.unique(blank.depth(points.T))) > 2  # a boolean region has no depth
    contest: Contest[Survival] = Contest(
        rows.split(int(min(tuning.HELD_OUT[0] * rows.summary().count, tuning.HELD_OUT[1])))
    )
    angles = [basis if basis is not None and basis.periodic else None for basis in bases]
    forms = [*[("product with the depth", True, 1)] * deep, ("product", False, 1)]
    for name, own, rank in forms + [("tree", deep, None)] * (len(box) > 1):
        options: dict[str, Any] = {"basis": angles + [None] * own, "max_rank": rank, "progress": progress}
        contest.enter(
            _Regression(name, blank, own, partial(fit_function, seed=child_seed(seed, 1), **options)),
            margin=0 if rank else 1,
        )
    return contest.best.model


def surviving_pairs(survival: Survival, dynamics: Dynamics, block: Block) -> Block:
    """The weighted pairs. Dividing by the survival leaves the law of the end as it is, and evens out the weights."""
    rows = block.rows[block.rows[:, -1] > 0]
    if not callable(dynamics.rate):
        return Block(rows[:, :-1], None, block.start)
    least = survival.scale * (tuning.LEAST_DIVISOR if dynamics.inside is None else 1)
    means = np.maximum(survival(rows[:, : rows.shape[1] // 2]), least)
    return Block(rows[:, :-1], rows[:, -1] / means, block.start)
