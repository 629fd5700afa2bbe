"""The contest for an operator: which candidates are tried, and in what order. An earlier one wins a tie."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from treenet.bases import Legendre
from treenet.data import Block
from treenet.errors import warn
from treenet.fitting import Contest
from treenet.functions import Density
from treenet.inputs import Array, child_seed
from treenet.markov.learning import draw_check, latent, sketches
from treenet.markov.learning.bases import padded
from treenet.markov.learning.problem import Problem
from treenet.markov.learning.shifted_fits import Mapped, ShiftedFits
from treenet.markov.learning.sketches import Attempt, Sketched
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.direct import Direct
from treenet.markov.operators.model import Model
from treenet.markov.operators.shifted import Shifted
from treenet.network import Tree
from treenet.training import TrainingReport

_TREES_FROM = 5000  # pairs; with fewer, the many parameters of a latent tree only fit the noise
_NEAR = 3.0  # standard errors by which a first sketch may trail, for others to be worth their passes
_DECISIVE = 0.15  # share of the whole gain, by which a tree must beat even noise for no better noise to be tried
_CENTRE_MARGIN = 0.1  # of the range of the centres that were seen
_PROVEN = -2.0  # standard errors by which a model may trail, if it has won on a finer loss
_SKETCH_MARGIN = 2.0  # standard errors by which a signed sketch must win, since it can be undefined in places
_DIRECT_BLOCK = 1  # sites that share a channel from the centre to the end; the map has done the mixing


@dataclass
class Selection:
    """Runs the contest. Afterwards ``model`` answers, and ``sketch`` holds the best joint density."""

    problem: Problem
    trees: list[Tree]
    mapped: Mapped | None
    training: dict[str, TrainingReport] = field(default_factory=dict)

    def __post_init__(self) -> None:
        problem, method = self.problem, self.problem.options.method
        self.contest: Contest[Any] = Contest(problem, problem.judge.weights)
        self._sketches: Contest[Sketched] = Contest(problem, problem.judge.weights)
        self._shifted = None if self.mapped is None else ShiftedFits(problem, self.mapped, self.training)
        if self._shifted is None:
            self._enter_trees()
        else:
            self._enter("linear", self._shifted.linear)
            if method != "linear":
                self._enter_shifted(self._shifted)
            if not self._sketches.standings():
                self._enter_sketches(plain=True)
        for candidate in problem.options.candidates:
            self.contest.enter(candidate)
        if method == "latent" and self.joint_behind < -4:
            warn("a sketch forecasts held-out pairs clearly better than this latent kernel; leave method out")

    def _enter_shifted(self, fits: ShiftedFits) -> None:
        """Each has beaten its simpler form on a finer loss than this contest's, so only a clear loss counts.

        Where the noise splits on a lattice, a latent tree goes first, since it leaves widths nothing to gain.
        """
        trees = self.problem.options.method == "auto"
        if trees and fits.splits and self.problem.count >= _TREES_FROM:
            self._enter("shifted copula", fits.copula, _PROVEN)
            before, trees = self._mean(self.contest.best.losses), False
            self._enter_trees()
            best = self._mean(self.contest.best.losses)
            if before - best > _DECISIVE * (self.problem.judge.blank - best):
                return
        margin = _PROVEN if isinstance(self.contest.best.model, Shifted) else -1.0
        self._enter("shifted", fits.gaussian, margin)
        self._enter("shifted log-normal", fits.log_normal, margin)
        if self.problem.count >= _TREES_FROM / 4 and (fits.shaped or not fits.logged):
            self._enter("shifted mixture", fits.mixture, 1 if fits.logged else margin)
        if trees and fits.shaped:
            self._enter_trees()

    def _enter_trees(self) -> None:
        problem, method = self.problem, self.problem.options.method
        self._enter_sketches(plain=self._shifted is not None and self._shifted.splits)
        if method == "latent" or (method == "auto" and problem.count >= _TREES_FROM):
            self._enter_latent()
        if method == "sketch" or (method == "auto" and self.joint_behind < _NEAR):
            first = self.sketch
            sketches.enter_others(self._sketches)
            if self.sketch is not first:
                self._enter_sketch("tuned sketch")

    def _enter_sketches(self, *, plain: bool) -> None:
        sketches.enter_first(self._sketches, self.trees, plain=plain)
        if self.problem.options.method in ("auto", "sketch"):
            self._enter_sketch("sketch")

    @property
    def sketch(self) -> Sketched:
        return self._sketches.best.model

    @property
    def model(self) -> Model:
        best = self.contest.best.model
        if isinstance(best, Sketched):
            return self.sketch
        if not isinstance(best, Model | Density):
            raise TypeError(f"the candidate {self.contest.best.name!r} must fit a Density of the pairs, not {best!r}")
        return (
            best.on(self.sketch.sites)
            if isinstance(best, Model)
            else Conditional(best, self.sketch.sites, "a candidate's fit")
        )

    @property
    def joint_behind(self) -> float:
        return self.contest.gain(self._sketches.best.losses, self.contest.best.losses)

    def _mean(self, losses: Array) -> float:
        return float(np.average(losses, weights=self.problem.judge.weights))

    def _enter(self, name: str, fit: Callable[[Problem], Any], margin: float = 1.0) -> None:
        self.contest.enter(Attempt(name, fit), margin=margin)

    def _enter_sketch(self, name: str) -> None:
        """The losses are those of contractions. A signed density can be good at them and still give poor draws."""
        best, margin = self._sketches.best, -np.inf
        if self.problem.options.method == "auto" and (self.mapped is not None or name != "sketch"):
            margin = _SKETCH_MARGIN
            if self.contest.gain(self.contest.best.losses, best.losses) > margin and self.mapped is not None:
                margin = np.inf if draw_check.check(self.sketch, self.problem).poor else margin
        self.contest.enter(Attempt(name, lambda _: best.model, best.losses), margin=margin)

    def _enter_latent(self) -> None:
        if not latent.supports(self.sketch.sites, self.problem.bases):
            if self.problem.options.method == "latent":
                raise ValueError("method='latent' needs bases with finite domains")
        elif self._shifted is not None and self._shifted.convolved:
            self._enter("direct", self._direct, -1)
        else:
            self._enter("latent", self._latent)

    def _train(self, name: str, samples: Any, plan: latent.KernelPlan, loss: Callable[[Density], float]) -> Density:
        problem = self.problem
        race = (
            None if problem.options.method == "latent" else (problem.judge.blank, self._mean(self.contest.best.losses))
        )
        seed = child_seed(problem.seed, 1)
        density, self.training[name] = latent.train_kernel(
            samples, problem.count, plan, loss, seed, race=race, progress=problem.options.progress
        )
        return density

    def _latent(self, problem: Problem) -> Model:
        plan = latent.KernelPlan(self.sketch.sites, problem.bases, problem.group, problem.options.max_rank)
        return Conditional(self._train("latent", problem.samples, plan, problem.judge.mean_loss), plan.sites)

    def _direct(self, problem: Problem) -> Model:
        assert self._shifted is not None
        d, (table, rows), sites = problem.d, (self._shifted.centre.table, self._shifted.centre.rows), self.sketch.sites
        seen, box = table.held(rows).rows, np.empty((d, 2))
        for channel in self._shifted.cells:  # one box for all its sites, so that they can share their tables
            box[channel] = seen[:, channel].min(), seen[:, channel].max()
        box = problem.group.hull(padded(box, _CENTRE_MARGIN))
        table, z = table.derive(lambda values: np.clip(values, *box.T), rows)
        copies = np.array([np.append(z, ends) for ends in np.arange(d, table.stack.n_inputs).reshape(-1, d)])
        bases = (*(Legendre(8, tuple(ends)) for ends in box), *problem.bases[d:])
        plan = latent.KernelPlan(sites, bases, problem.group, problem.options.max_rank, _DIRECT_BLOCK)
        centre = table.stack.giving(z, d)
        judge = problem.judge.behind(centre)
        samples = table.view(copies).map(_itself, problem.samples.variables)
        return Direct(sites, problem.bases[:d], centre, self._train("direct", samples, plan, judge.mean_loss))


def _itself(block: Block) -> Block:
    return block
