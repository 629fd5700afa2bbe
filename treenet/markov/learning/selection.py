"""The contest for an operator: which candidates are tried, and in what order. An earlier one wins a tie."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from treenet.defaults import selection as tuning
from treenet.errors import warn
from treenet.fitting import Contest
from treenet.functions import Density
from treenet.inputs import Array, child_seed
from treenet.markov.learning import draw_check, latent, sketches
from treenet.markov.learning.jumps import fit_jumps, keeps_time_better
from treenet.markov.learning.problem import Problem
from treenet.markov.learning.shifted_fits import Groundwork, ShiftedFits
from treenet.markov.learning.sketches import Attempt, Sketched
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.model import Model
from treenet.network import Tree
from treenet.training import TrainingReport


@dataclass
class Selection:
    """Runs the contest. Afterwards ``model`` answers, and ``sketch`` holds the best joint density."""

    problem: Problem
    trees: list[Tree]
    mapped: Groundwork | None
    training: dict[str, TrainingReport] = field(default_factory=dict)

    def __post_init__(self) -> None:
        problem, method = self.problem, self.problem.options.method
        self.contest: Contest[Any] = Contest(problem, problem.judge.weights)
        self._sketches: Contest[Sketched] = Contest(problem, problem.judge.weights)
        self._sketched = False
        if self.mapped is None:
            self._enter_trees()
        else:
            self._enter_shifted(ShiftedFits(problem, self.mapped, self.training))
            self._enter_sketches(plain=True)
        for candidate in problem.options.candidates:
            self.contest.enter(candidate)
        if method == "latent" and self.joint_behind < -tuning.CLEARLY_BEHIND:
            warn("a sketch forecasts held-out pairs clearly better than this latent kernel; leave method out")

    def _enter_shifted(self, fits: ShiftedFits) -> None:
        """Each has beaten its simpler form on a finer loss than this contest's, so only a clear loss counts."""
        self._enter("linear", fits.linear)
        if self.problem.options.method == "linear":
            return
        auto, enough = self.problem.options.method == "auto", self.problem.count >= tuning.SHAPES_FROM
        if enough and fits.splits:  # a copula goes first, and is all that is needed if it is ahead of a sketch
            self._enter("shifted copula", fits.copula, tuning.PROVEN)
            self._enter_sketches(plain=True)
            if self.joint_behind > 0:
                return
        margin = 1.0 if enough and fits.splits else tuning.PROVEN
        self._enter("shifted", fits.gaussian, margin)
        self._enter("shifted log-normal", fits.log_normal, margin)
        if enough and (fits.shaped or not fits.logged):
            self._enter("shifted mixture", fits.mixture, 1.0 if fits.logged else margin)
        if enough and fits.shaped and not fits.splits:
            self._enter("shifted copula", fits.copula)
        if auto and fits.shaped:
            self._enter_trees()

    def _enter_trees(self) -> None:
        problem, method = self.problem, self.problem.options.method
        self._enter_sketches(plain=False)
        if method == "latent" or (method == "auto" and problem.count >= tuning.TREES_FROM):
            self._enter("latent", self._latent)
        if method == "auto" and self.mapped is not None and problem.count >= tuning.TREES_FROM:
            self._enter_jumps(self.mapped)
        if method == "sketch" or (method == "auto" and self.joint_behind < tuning.NEAR):
            first = self.sketch
            sketches.enter_others(self._sketches)
            if self.sketch is not first:
                self._enter_sketch("tuned sketch")

    def _enter_jumps(self, mapped: Groundwork) -> None:
        """They also lead if they forecast a little worse, but have the right timescales where the leader has not."""
        problem, margin = self.problem, tuning.JUMPS_MARGIN
        if (jumps := fit_jumps(mapped.frame, problem)) is None:
            return
        losses, best = problem.losses(jumps), self._mean(self.contest.best.losses)
        close = self._mean(losses) - best < tuning.FOR_TIMESCALES * (problem.judge.blank - best)
        if close and keeps_time_better(jumps, self.model, problem):
            margin = -np.inf
        self.contest.enter(Attempt("jumps", lambda _: jumps, losses), margin=margin)

    def _enter_sketches(self, *, plain: bool) -> None:
        if self._sketched:
            return
        self._sketched = True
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
            margin = tuning.SKETCH_MARGIN
            if self.contest.gain(self.contest.best.losses, best.losses) > margin and self.mapped is not None:
                margin = np.inf if draw_check.check(self.sketch, self.problem).poor else margin
        self.contest.enter(Attempt(name, lambda _: best.model, best.losses), margin=margin)

    def _latent(self, problem: Problem) -> Model | None:
        insisted = problem.options.method == "latent"
        if not latent.supports(problem.bases):
            if insisted:
                raise ValueError("method='latent' needs bases with finite domains")
            return None
        plan = latent.KernelPlan(self.sketch.sites, problem.bases, problem.group, problem.options.max_rank)
        race = None if insisted else (problem.judge.blank, self._mean(self.contest.best.losses))
        arguments = problem.samples, problem.count, plan, problem.judge.mean_loss, child_seed(problem.seed, 1)
        density, self.training["latent"] = latent.train_kernel(*arguments, race=race, progress=problem.options.progress)
        return Conditional(density, plan.sites)
