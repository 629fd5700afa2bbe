"""The ways to fit a density that compete on held-out rows, and the problem that they are given."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from treenet.bases import Atoms, FullBasis, Mapped
from treenet.bases.families import level_splines
from treenet.data import Block, Samples
from treenet.defaults import density as tuning
from treenet.fitting.contest import Standing
from treenet.functions import Density, over_points
from treenet.inputs import Array
from treenet.network import Tree, sweep
from treenet.registry import register
from treenet.sketching.engine import SketchMoments, SketchSettings, sketch_density, sketch_moments, warn_of_outside
from treenet.sketching.moments import inside
from treenet.sketching.report import FitReport
from treenet.sketching.sketches import AnySketch
from treenet.training import TrainingReport, train_density

_BLOCK = 256  # rows that are scored at once
_RIDGE = 1e-9  # on the Gaussian's variances, for columns that are sums of others


@dataclass(frozen=True, kw_only=True, eq=False)
class DensityProblem:
    """What a candidate of `fit_density` gets.

    ``train`` and ``held_out`` are `Block`s of rows inside the domains of ``bases``, with weights. The first is for
    fitting and the second for scoring. ``samples`` streams all the rows, the held-out ones among them. Serial
    dependence makes ``inflation`` of the training rows worth one independent row.
    """

    tree: Tree
    bases: tuple[FullBasis, ...]
    train: Block
    held_out: Block
    samples: Samples
    max_rank: int | None
    inflation: float
    seed: np.random.SeedSequence
    progress: bool | None


@register("DensityReport")
@dataclass(frozen=True, repr=False, eq=False)
class DensityReport(FitReport):
    """A `FitReport` with the ``standings`` of the candidates, the winner first, and the latent tree's ``training``."""

    standings: tuple[Standing, ...] = ()
    training: TrainingReport | None = None

    def __str__(self) -> str:
        return "\n".join([repr(self), *(f"  {standing}" for standing in self.standings)])


def noisier(settings: SketchSettings, inflation: float) -> SketchSettings:
    """The settings for rows of which ``inflation`` are worth one."""
    return replace(settings, noise=settings.noise * inflation**0.5, threshold=settings.threshold * inflation**0.5)


def _count_inside(bases: Sequence[FullBasis], block: Block) -> Array:
    usable = block.usable()
    kept = len(inside(bases, usable).rows)
    return np.array([kept, len(usable.rows) - kept])


def report_of(model: Density, problem: DensityProblem, capped: bool = False) -> FitReport:
    """The report of a model that has none. With ``capped``, ranks at the cap would have grown."""
    count, outside = problem.samples.total(partial(_count_inside, model.bases), progress=False).tolist()
    warn_of_outside(count, outside)
    ranks = np.array(list(model.tensor.ranks.values()), int)
    return FitReport(model.tree, ranks, ranks + (capped & (ranks == problem.max_rank)), count, outside)


def _finer(basis: FullBasis, rows: float) -> FullBasis:
    """Training adds splines under a plain map as it goes. Beside atoms, they must be there from the start."""
    if not isinstance(basis, Atoms) or not isinstance(basis.basis, Mapped):
        return basis
    size = int(
        np.clip(
            tuning.SPLINES_BESIDE_ATOMS * (rows * basis.measure.rest) ** (1 / 3), basis.basis.size, tuning.MOST_SPLINES
        )
    )
    return replace(basis, basis=replace(basis.basis, basis=level_splines(size)))


def _expansion_losses(model: Density, columns: Array) -> Array:
    """Minus the log of a positive expansion, in one sweep, where `Density.logpdf` takes three."""
    values, log_scale = sweep(model.tensor, lambda j: model.bases[j].rows(columns[j]))
    logs = sum(basis.measure.log_weight(column) for basis, column in zip(model.bases, columns, strict=True))
    return -(logs + log_scale + np.log(np.maximum(values, np.finfo(float).eps)))


@dataclass
class LatentCandidate:
    """A latent tree, which cannot be negative."""

    training: TrainingReport | None = None
    name = "latent tree"

    def fit(self, problem: DensityProblem) -> Density | None:
        if problem.max_rank == 1:
            return None
        density, self.training = train_density(
            problem.samples,
            problem.tree,
            [_finer(basis, len(problem.train.rows) / problem.inflation) for basis in problem.bases],
            pilot=problem.train,
            held_out=problem.held_out,
            seed=problem.seed,
            max_states=problem.max_rank,
            progress=problem.progress,
        )
        return density

    def losses(self, model: Density, problem: DensityProblem) -> Array:
        """Training ends with steps on all the rows, so the mean is put back to what it was before those."""
        assert self.training is not None
        losses = over_points(partial(_expansion_losses, model), problem.held_out.rows, range(len(model.bases)), _BLOCK)
        return losses + (self.training.losses[-1] - np.average(losses, weights=problem.held_out.weights))

    def finish(self, model: Density, problem: DensityProblem) -> Density:
        assert self.training is not None
        report = report_of(model, problem, not self.training.converged)
        return Density(model.tensor, model.bases, report=report, floor=model.floor)


@dataclass
class SketchCandidate:
    """A hierarchical sketch of at most ``rows`` training rows, at the rank and the threshold that score best.

    The winner is fitted again to all the samples, in ``bases``; ``inflation`` of them are worth one independent row.
    """

    sketch: AnySketch | None
    bases: tuple[FullBasis, ...]
    inflation: float
    rows: int | None = None
    settings: SketchSettings | None = None

    @property
    def name(self) -> str:
        return "sketch" if self.rows is None else f"sketch of {self.rows} rows"

    def fit(self, problem: DensityProblem) -> Density:
        share = 1 if self.rows is None else self.rows / len(problem.train.rows)
        train, held_out = _thinned(problem.train, share), _thinned(problem.held_out, share)
        inflation = max(problem.inflation * share, 1)
        top = SketchSettings(
            max_rank=min(problem.max_rank or tuning.RANKS[-1], _largest_rank(problem.tree, problem.bases))
        )
        moments = sketch_moments(
            train.rows,
            problem.tree,
            problem.bases,
            sketch=self.sketch,
            settings=noisier(top, inflation),
            weights=train.weights,
            progress=problem.progress,
        )
        self.settings = _best_settings(moments, top, inflation, held_out)
        return moments.density(noisier(self.settings, inflation))

    def losses(self, model: Density, problem: DensityProblem) -> Array:
        return -model.logpdf(problem.held_out.rows)

    def finish(self, model: Density, problem: DensityProblem) -> Density:
        assert self.settings is not None
        options = {"sketch": self.sketch, "settings": noisier(self.settings, self.inflation)}
        return sketch_density(problem.samples, problem.tree, self.bases, progress=problem.progress, **options)


def _thinned(block: Block, share: float) -> Block:
    return block.where(np.linspace(0, len(block.rows) - 1, round(share * len(block.rows))).round().astype(int))


def _largest_rank(tree: Tree, bases: Sequence[FullBasis]) -> int:
    """The rank at which the largest core is still of a moderate size."""
    room = [
        (math.log(tuning.LARGEST_CORE) - sum(math.log(bases[j].size) for j in node.columns)) / (len(node.children) + 1)
        for node in tree.nodes
    ]
    return max(int(math.exp(min(room))), 2)


def _best_settings(moments: SketchMoments, top: SketchSettings, inflation: float, held: Block) -> SketchSettings:
    def score(settings: SketchSettings) -> float:
        density = moments.density(noisier(settings, inflation))
        logs = Density(density.tensor, density.bases, floor=tuning.LENIENT_FLOOR).logpdf(held.rows)
        return float(np.average(logs, weights=held.weights))

    supported = max((spectrum.rank(moments.settings) for spectrum in moments.spectra), default=1)
    # At the top no cap is needed, and all the data may support more than these rows do.
    ladder = [*(replace(top, max_rank=rank) for rank in tuning.RANKS if rank < min(top.max_rank, supported)), top]
    scores: list[float] = []
    for settings in ladder:
        scores.append(score(settings))
        if len(scores) - np.argmax(scores) > tuning.PATIENCE:
            break
    best = ladder[np.argmax(scores)]
    return replace(best, threshold=0) if score(replace(best, threshold=0)) > max(scores) else best


@dataclass(frozen=True)
class GaussianYardstick:
    """A Gaussian for the continuous columns, given the others, whose law is that in ``leader``. It is no `Density`."""

    leader: Density
    name = "Gaussian"

    def _order(self, problem: DensityProblem) -> tuple[list[int], list[int]]:
        continuous = [j for j, basis in enumerate(problem.bases) if basis.measure.is_continuous]
        return sorted(set(range(len(problem.bases))).difference(continuous)), continuous

    def fit(self, problem: DensityProblem) -> Any:
        """The means, the scales, and the Cholesky factor of the scaled covariance."""
        others, continuous = self._order(problem)
        rows, weights = problem.train.rows[:, others + continuous], problem.train.row_weights
        if not continuous or len(rows) <= rows.shape[1]:
            return None
        mean = np.average(rows, axis=0, weights=weights)
        scale = np.abs(rows - mean).max(axis=0)
        scale[scale == 0] = 1
        covariance = np.atleast_2d(np.cov(((rows - mean) / scale).T, aweights=weights, ddof=0))
        ridge = _RIDGE * np.where(np.diag(covariance) > 0, np.diag(covariance), 1)
        return mean, scale, np.linalg.cholesky(covariance + np.diag(ridge))

    def losses(self, model: Any, problem: DensityProblem) -> Array:
        (mean, scale, factor), (others, continuous) = model, self._order(problem)
        rows, last = problem.held_out.rows, slice(len(others), None)
        scores = solve_triangular(factor, ((rows[:, others + continuous] - mean) / scale).T, lower=True)[last]
        losses = (scores**2).sum(axis=0) / 2 + np.log(np.sqrt(2 * np.pi) * scale * np.diag(factor))[last].sum()
        if others:
            losses -= self.leader.marginal([problem.tree.variables[j] for j in others]).logpdf(rows[:, others])
        return losses
