"""Fit candidates for the law of the pairs, and keep the one that forecasts held-out pairs best."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from treenet.bases import Discrete
from treenet.data import Block, Samples
from treenet.errors import warn
from treenet.functions import Density
from treenet.inputs import Array, child_seed
from treenet.markov.learning import latent
from treenet.markov.learning.bases import with_degree
from treenet.markov.learning.groups import Group, with_images
from treenet.markov.learning.judge import Judge
from treenet.markov.learning.options import FitOptions
from treenet.markov.operators.interlacing import interlace
from treenet.network import Tree, TreeTensor
from treenet.sketching import ClusterSketch, SketchMoments, SketchSettings, sketch_moments

_MANY = 32  # sites
_IMAGES = 4  # most symmetric images of the data in one sketch
_LATENT_FROM = 5000  # pairs; with fewer, its many parameters only fit the noise


@dataclass(frozen=True)
class Problem:
    """Pairs to fit, with what is known about them. ``bases`` has those of all x's and then those of all y's."""

    samples: Samples
    count: int
    bases: tuple[Any, ...]
    uniform: bool
    group: Group
    options: FitOptions
    seed: np.random.SeedSequence

    @property
    def d(self) -> int:
        return len(self.bases) // 2

    @property
    def sketch(self) -> Any:
        given = self.options.sketch
        return default_sketch(self.d, self.count, self.options.max_rank) if given is None else given


@dataclass(frozen=True)
class Recipe:
    """How to assemble a joint density from moments that have been taken."""

    sites: Tree
    moments: SketchMoments
    sketch: Any
    images: int
    settings: SketchSettings
    degrees: tuple[int, int] | None = None  # of x and of y, if lower than those of the moments


@dataclass(frozen=True)
class Fit:
    """A joint density, the kernel that replaces its conditional if any, and the held-out losses."""

    recipe: Recipe
    joint: Density
    kernel: Density | None = None
    losses: Array = field(default_factory=lambda: np.zeros(0))


def default_sketch(d: int, count: int, max_rank: int | None) -> ClusterSketch:
    """With many sites, products that hold an x are left out: they turn the normaliser negative far from the data."""
    size = 256 if d <= 2 else 160 if d <= 8 else 96 if d <= _MANY else 48
    degree = max_rank - 1 if max_rank is not None and max_rank > max(size // 8, 16) else size // 8
    size = min(size, max(count // 50, 32))  # each function raises the noise level, which few pairs cannot afford
    return ClusterSketch(
        size=size, degree=degree, kinds="x" * d + "y" * d, products=None if d <= _MANY else [("y", "y")]
    )


def take_moments(problem: Problem, sites: Tree, sketch: Any, images: int = 1) -> Recipe:
    """Pass over the pairs, and over up to ``images - 1`` symmetric images of them."""
    options, d = problem.options, problem.d
    elements = problem.group.elements(images)
    samples = problem.samples.map(partial(with_images, elements)) if len(elements) > 1 else problem.samples
    # With many sites most moments are zero, and three standard errors do a little better than the paper's two.
    usual = 2.0 if options.method == "paper" or d <= _MANY else 3.0
    threshold = usual if options.threshold is None else options.threshold
    # A moment that a symmetry leaves unchanged gains nothing from that image, so its error is larger than it looks.
    larger = min(len(elements), 2) ** 0.5
    max_rank = options.max_rank or max(24 if d <= 16 else 16, (getattr(sketch, "degree", None) or 0) + 1)
    settings = SketchSettings(max_rank=max_rank, noise=larger, threshold=larger * threshold)
    moments = sketch_moments(
        samples, interlace(sites), problem.bases, sketch=sketch, settings=settings, progress=options.progress
    )
    return Recipe(sites, moments, sketch, len(elements), settings)


def assemble(problem: Problem, recipe: Recipe) -> Density:
    tree, d = recipe.moments.tree, problem.d
    joint = recipe.moments.density(recipe.settings, uniform=tree.variables[:d] if problem.uniform else ())
    images = recipe.images
    report = replace(
        joint.report, n_samples=joint.report.n_samples // images, n_outside=joint.report.n_outside // images
    )
    tensor, bases = joint.tensor, joint.bases
    if recipe.degrees is not None:
        bases = tuple(with_degree(basis, recipe.degrees[j >= d]) for j, basis in enumerate(bases))
        cores = zip(tree.nodes, tensor.cores, strict=True)
        cut = [core[: bases[node.columns[0]].size] if node.columns else core for node, core in cores]
        tensor = TreeTensor(tree, cut, log_scale=tensor.log_scale)
    return Density(tensor, bases, report=report)


def _significant_degrees(problem: Problem, recipe: Recipe) -> tuple[int, int] | None:
    """The degrees of x and of y past which no moment is clear of the noise, if they are the fit's to choose."""
    if problem.options.degree is not None or problem.options.basis is not None:
        return None
    tensor = recipe.moments.density(replace(recipe.settings, threshold=5 * recipe.settings.noise)).tensor
    degrees = [4, 4]
    for node, core in zip(tensor.tree.nodes, tensor.cores, strict=True):
        for column in node.columns:
            last = min(int(np.flatnonzero(core.any(axis=1))[-1]) + 2, len(core) - 1)
            degrees[column >= problem.d] = max(degrees[column >= problem.d], last)
    return degrees[0], degrees[1]


def unresolved(recipe: Recipe) -> float:
    """The largest correlation that any leaf still has with the rest near the end of the modes that it may keep.

    Not at the very end, since the last few fall off just because the two sides' functions do not match.
    """
    worst = 0.0
    for node, spectrum in zip(recipe.moments.tree.nodes, recipe.moments.spectra, strict=False):
        kept = spectrum.values[: recipe.settings.max_rank]
        if node.columns and len(kept) > 2 and not isinstance(recipe.moments.bases[node.columns[0]], Discrete):
            late = kept[len(kept) - 1 - len(kept) // 4]
            worst = max(worst, late * (late > spectrum.noise))
    return float(worst)


def _other_sketch(problem: Problem, recipe: Recipe) -> ClusterSketch:
    """A sharper sketch if the leaves need one; else a richer one for many sites and a plainer one for few."""
    sketch, most = recipe.sketch, max(basis.size for basis in problem.bases) - 1
    if unresolved(recipe) > 0.1 and sketch.degree < most:
        return replace(sketch, degree=most, products=None)
    if problem.d > _MANY:
        return replace(sketch, products=None)
    return replace(sketch, size=sketch.size // 2, degree=sketch.degree // 2)


def _variants(problem: Problem, recipe: Recipe) -> Iterator[dict[str, Any]]:
    """Changes to a recipe that need no new pass over the data."""
    options, settings = problem.options, recipe.settings
    if options.threshold is None:
        yield from ({"threshold": factor * settings.threshold} for factor in (1.5, 0.6, 0.0))
    yield {"noise": 1.4 * settings.noise}
    if options.max_rank is None:
        yield {"max_rank": settings.max_rank // 2}


class Contest:
    """Candidates for one problem. A later one must beat the holder by a standard error, since the first are safest."""

    def __init__(self, problem: Problem, held_out: Block, sites: Tree) -> None:
        self.problem = problem
        self.judge = Judge(held_out, sites, problem.bases, child_seed(problem.seed, 0))

    def enter(self, recipe: Recipe) -> Fit:
        joint = assemble(self.problem, recipe)
        return Fit(recipe, joint, None, self.judge.losses(joint))

    def sketch(self, sites: Tree, sketch: Any, images: int = 1) -> Fit:
        recipe = take_moments(self.problem, sites, sketch, images)
        return self.enter(replace(recipe, degrees=_significant_degrees(self.problem, recipe)))

    def better(self, holder: Fit, challenger: Fit, margin: float = 1.0) -> Fit:
        return challenger if self.judge.gain(holder.losses, challenger.losses) > margin else holder

    def tuned(self, fit: Fit) -> Fit:
        """The best of this sketch's thresholds, ranks and degrees."""
        for change in _variants(self.problem, fit.recipe):
            fit = self.better(fit, self.enter(replace(fit.recipe, settings=replace(fit.recipe.settings, **change))))
        if fit.recipe.degrees is not None:
            x, y = fit.recipe.degrees
            for degrees in dict.fromkeys([None, (max(x // 2, 2), y)]):
                fit = self.better(fit, self.enter(replace(fit.recipe, degrees=degrees)))
        return fit

    def with_kernel(self, fit: Fit) -> Fit:
        """The fit with a latent-state kernel, whose training ends early if it has no chance against the sketch."""
        problem = self.problem
        rival, blank = self.judge.mean(fit.losses), np.inf
        if problem.options.method != "latent":
            constant = self.enter(replace(fit.recipe, settings=replace(fit.recipe.settings, max_rank=1)))
            blank = max(self.judge.mean(constant.losses), rival)
        plan = latent.KernelPlan(fit.recipe.sites, problem.bases, problem.group, problem.options.max_rank)
        kernel, _ = latent.train_kernel(
            problem.samples,
            problem.count,
            plan,
            self.judge.mean_loss,
            child_seed(problem.seed, 1),
            race=(blank, rival),
            progress=problem.options.progress,
        )
        return replace(fit, kernel=kernel, losses=self.judge.losses(kernel))


def fixed_fit(problem: Problem, sites: Tree) -> Fit:
    """One sketch at fixed settings. It uses one symmetry, as more cost time and hardly help a sketch."""
    recipe = take_moments(problem, sites, problem.sketch, 2)
    return Fit(recipe, assemble(problem, recipe))


def best_fit(problem: Problem, trees: Sequence[Tree], held_out: Block) -> tuple[Fit, float]:
    """The winner among sketches on these trees and a latent-state kernel, and its mean held-out loss."""
    contest, sketch = Contest(problem, held_out, trees[0]), problem.sketch
    method = problem.options.method
    fit = contest.sketch(trees[0], sketch)
    for sites in trees[1:]:
        fit = contest.better(fit, contest.sketch(sites, sketch))
    sites, kernel = fit.recipe.sites, None
    possible = latent.supports(sites, problem.bases)
    if method == "latent" and not possible:
        raise ValueError("method='latent' needs Legendre or Fourier bases and a binary tree; try tree.binarize()")
    if method == "latent" or (method == "auto" and possible and problem.count >= _LATENT_FROM):
        kernel = contest.with_kernel(fit)
        if method == "latent" and contest.better(kernel, fit, 4) is fit:
            warn("a sketch forecasts held-out pairs clearly better than this latent kernel; leave method out")
    # With many sites, further work on the sketch is dear and gains too little to catch a kernel that is ahead.
    if kernel is None or (method == "auto" and (problem.d <= _MANY or contest.better(fit, kernel, 0) is fit)):
        if problem.options.sketch is None:
            fit = contest.better(fit, contest.sketch(sites, _other_sketch(problem, fit.recipe)))
        if problem.group.generators:
            fit = contest.better(fit, contest.sketch(sites, fit.recipe.sketch, _IMAGES), -1)
        fit = contest.tuned(fit)
    if kernel is not None:
        kernel = replace(kernel, recipe=fit.recipe, joint=fit.joint)
        # On a tie the sketch has the edge, as its forward equation is a contraction; with many sites the kernel has,
        # as its normaliser stays positive.
        fit = kernel if method == "latent" else contest.better(fit, kernel, 1 if problem.d <= _MANY else 0)
    return fit, contest.judge.mean(fit.losses)
