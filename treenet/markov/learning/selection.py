"""The contest for an operator: which candidates are tried, and in what order. An earlier one wins a tie."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from treenet.bases import Legendre
from treenet.data import Block
from treenet.errors import warn
from treenet.fitting import Contest
from treenet.functions import Density
from treenet.inputs import Array, child_seed
from treenet.markov.learning import draw_check, latent, noise, shapes, sketches
from treenet.markov.learning.centre import Centre, CentreFit
from treenet.markov.learning.chart import Chart
from treenet.markov.learning.jumps import JUMPS_MARGIN, fit_jumps
from treenet.markov.learning.problem import Problem
from treenet.markov.learning.sketches import Attempt, Sketched
from treenet.markov.learning.table import Table
from treenet.markov.learning.workshop import Workshop
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.direct import Direct
from treenet.markov.operators.model import Model
from treenet.network import Tree
from treenet.training import TrainingReport, maps

_IMAGES = 32  # symmetries that the perceptrons train under
_TREES_FROM = 5000  # pairs; with fewer, the many parameters of a latent tree only fit the noise
_SHAPED = 0.01  # gain in log likelihood for each site that a Gaussian leaves, from which on a tree may do better
_NEAR = 0.05  # share of the leader's gain that a first sketch may lack, for others to be worth a pass
_PROVEN = -2.0  # standard errors by which a model may trail, if it has won on a finer loss
_SKETCH_MARGIN = 2.0  # standard errors by which a signed sketch must win, since it can be undefined in places
_DIRECT_BLOCK = 1  # sites that share a channel from the centre to the end; the map has done the mixing


@dataclass(frozen=True)
class Mapped:
    """What the models with a map of the start need beside the `Problem`."""

    table: Table
    chart: Chart
    frame: noise.Frame
    shape: tuple[int, ...] | None
    flow: Callable[[], maps.Flow | None]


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
        self._centre: Centre | None = None
        self._shaped = True
        if self.mapped is not None:
            self._enter_mapped(self.mapped)
        sketches.enter_first(self._sketches, self.trees, plain=not self._shaped)
        if method in ("auto", "sketch"):
            self._enter_sketch("sketch")
        if method == "latent" or (method == "auto" and self._shaped and problem.count >= _TREES_FROM):
            self._enter_latent()
        if method == "auto" and self._shaped and self.mapped is not None and problem.count >= _TREES_FROM:
            self._enter("jumps", partial(fit_jumps, self.mapped.frame), JUMPS_MARGIN)
        if method == "sketch" or (method == "auto" and self._shaped and self._shortfall() < _NEAR):
            first = self.sketch
            sketches.enter_others(self._sketches)
            if self.sketch is not first:
                self._enter_sketch("tuned sketch")
        for candidate in problem.options.candidates:
            self.contest.enter(candidate)
        if method == "latent" and self.joint_behind < -4:
            warn("a sketch forecasts held-out pairs clearly better than this latent kernel; leave method out")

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

    def _shortfall(self) -> float:
        best = self._mean(self.contest.best.losses)
        return (self._mean(self._sketches.best.losses) - best) / max(self.problem.judge.blank - best, 1e-300)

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

    def _enter_mapped(self, mapped: Mapped) -> None:
        problem, rng = self.problem, np.random.default_rng(child_seed(self.problem.seed, 2))
        elements = problem.group.elements(_IMAGES + 1)
        elements = elements if len(elements) <= _IMAGES else [problem.group.draw(rng) for _ in range(_IMAGES)]
        workshop = Workshop(elements, None, child_seed(problem.seed, 3), problem.options.progress, self.training)
        fits: dict[str, Any] = {}

        def linear(_: Problem) -> Model:
            fits["centre"] = CentreFit(mapped.table, mapped.chart, workshop, mapped.shape)
            return noise.as_model(
                noise.gaussian_noise(fits["centre"].linear, mapped.chart, mapped.frame.seen, None), mapped.frame
            )

        def shifted(_: Problem) -> Model | None:
            self._centre = centre = fits["centre"].refined(mapped.flow)
            fits["noise"] = noise.gaussian_noise(centre, mapped.chart, mapped.frame.seen, fits["centre"].workshop)
            unchanged = centre is fits["centre"].linear and not fits["noise"].stages
            return None if unchanged else noise.as_model(fits["noise"], mapped.frame)

        def log_normal(_: Problem) -> Model | None:
            fits["logged"] = found = shapes.log_normal_noise(fits["noise"], mapped.frame)
            return None if found is None else noise.as_model(found, mapped.frame)

        def mixture(_: Problem) -> Model | None:
            found = shapes.mixture_noise(fits["noise"], fits["centre"].workshop)
            return None if found is None else noise.as_model(found, mapped.frame)

        self._enter("linear", linear)
        self._shaped = False
        if problem.options.method == "linear":
            return
        # These have beaten their simpler forms on finer losses than this contest's, so only a clear loss counts.
        self._enter("shifted", shifted, _PROVEN)
        self._enter("shifted log-normal", log_normal, _PROVEN)
        lacking = sum(shapes.non_gaussianity(fits["logged"] or fits["noise"]))
        if problem.count >= _TREES_FROM / 4 and (fits["logged"] is None or lacking > _SHAPED):
            self._enter("shifted mixture", mixture, _PROVEN if fits["logged"] is None else 1)
        self._shaped = problem.options.method == "auto" and lacking > _SHAPED

    def _enter_latent(self) -> None:
        problem, sites = self.problem, self.sketch.sites
        if not latent.supports(sites, problem.bases):
            if problem.options.method == "latent":
                raise ValueError(
                    "method='latent' needs Legendre or Fourier bases and a binary tree; try tree.binarize()"
                )
            return
        if (
            self.mapped is not None
            and self._centre is not None
            and "convolution" in self._centre.stages
            and not len(self.mapped.chart.angles)
        ):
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
        assert self.mapped is not None and self._centre is not None
        d, table, sites = problem.d, self._centre.table, self.sketch.sites
        seen = table.held(self._centre.rows).rows
        box = problem.group.hull(
            np.column_stack([seen.min(axis=0), seen.max(axis=0)]) + np.ptp(seen, axis=0)[:, None] * [-0.1, 0.1]
        )
        table, z = table.derive(lambda values: np.clip(values, *box.T), self._centre.rows)
        copies = np.array([np.append(z, ends) for ends in np.arange(d, table.stack.n_inputs).reshape(-1, d)])
        bases = (*(Legendre(8, tuple(ends)) for ends in box), *problem.bases[d:])
        plan = latent.KernelPlan(sites, bases, problem.group, problem.options.max_rank, _DIRECT_BLOCK)
        centre = table.stack.giving(z, d)
        judge = problem.judge.behind(centre)
        samples = table.view(copies).map(_itself, problem.samples.variables)
        return Direct(sites, problem.bases[:d], centre, self._train("direct", samples, plan, judge.mean_loss))


def _itself(block: Block) -> Block:
    return block
