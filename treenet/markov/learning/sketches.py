"""Sketches of the joint density of the pairs: the fixed recipe, and the variants that compete."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from treenet import defaults
from treenet.bases import Discrete
from treenet.defaults import operator_sketches as tuning
from treenet.fitting import Contest
from treenet.functions import Density
from treenet.inputs import Array
from treenet.markov.learning.bases import with_degree
from treenet.markov.learning.groups import with_images
from treenet.markov.learning.problem import Problem
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.interlacing import interlace
from treenet.network import Tree, TreeTensor
from treenet.sketching import ClusterSketch, SketchMoments, SketchSettings, sketch_moments


@dataclass(frozen=True)
class Attempt:
    """A `Candidate` from a function. ``known`` are its losses, if another contest has found them."""

    name: str
    fit: Callable[[Problem], Any]
    known: Array | None = None

    def losses(self, model: Any, problem: Problem) -> Array:
        return problem.losses(model) if self.known is None else self.known


@dataclass(frozen=True)
class Recipe:
    """How to assemble a joint density from moments that have been taken."""

    sites: Tree
    moments: SketchMoments
    sketch: Any
    images: int
    settings: SketchSettings
    degrees: tuple[int, int] | None = None  # of x and of y, if lower than those of the moments


class Sketched(Conditional):
    """A joint density, with the recipe that made it."""

    def __init__(self, problem: Problem, recipe: Recipe) -> None:
        super().__init__(_assemble(problem, recipe), recipe.sites, signed=True)
        self.recipe = recipe


def default_sketch(d: int, count: int, max_rank: int | None) -> ClusterSketch:
    """With many sites, products that hold an x are left out: they turn the normaliser negative far from the data."""
    size = next((size for most, size in tuning.SIZES if d <= most), tuning.LEAST_SIZE)
    usual = size // defaults.sketches.PER_DEGREE
    degree = max_rank - 1 if max_rank is not None and max_rank > max(usual, tuning.USUAL_RANK) else usual
    size = min(size, max(count // tuning.PAIRS_FOR_EACH, tuning.FEWEST_FUNCTIONS))
    return ClusterSketch(
        size=size, degree=degree, kinds="x" * d + "y" * d, products=None if d <= tuning.MANY else [("y", "y")]
    )


def _take_moments(problem: Problem, sites: Tree, sketch: Any, images: int = 1) -> Recipe:
    """Pass over the pairs, and over up to ``images - 1`` symmetric images of them."""
    options, d = problem.options, problem.d
    elements = problem.group.elements(images)
    samples = problem.samples.map(partial(with_images, elements)) if len(elements) > 1 else problem.samples
    usual = tuning.THRESHOLD if options.method == "paper" or d <= tuning.MANY else tuning.SPARSE_THRESHOLD
    threshold = usual if options.threshold is None else options.threshold
    # A moment that a symmetry leaves unchanged gains nothing from that image, so its error is larger than it looks.
    larger = min(len(elements), 2) ** 0.5
    rank = tuning.SMALL_RANK if d <= tuning.SMALL else tuning.USUAL_RANK
    max_rank = options.max_rank or max(rank, (getattr(sketch, "degree", None) or 0) + 1)
    settings = SketchSettings(max_rank=max_rank, noise=larger, threshold=larger * threshold)
    moments = sketch_moments(
        samples, interlace(sites), problem.bases, sketch=sketch, settings=settings, progress=options.progress
    )
    return Recipe(sites, moments, sketch, len(elements), settings)


def _assemble(problem: Problem, recipe: Recipe) -> Density:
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
    tensor = recipe.moments.density(
        replace(recipe.settings, threshold=tuning.SIGNIFICANT * recipe.settings.noise)
    ).tensor
    degrees = [tuning.LEAST_DEGREE] * 2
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
    if unresolved(recipe) > tuning.UNRESOLVED and sketch.degree < most:
        return replace(sketch, degree=most, products=None)
    if sketch.products is not None:
        return replace(sketch, products=None)
    return replace(sketch, size=sketch.size // 2, degree=sketch.degree // 2)


def _variants(problem: Problem, recipe: Recipe) -> Iterator[dict[str, Any]]:
    """Changes to a recipe that need no new pass over the data."""
    options, settings = problem.options, recipe.settings
    if options.threshold is None:
        yield from ({"threshold": factor * settings.threshold} for factor in tuning.OTHER_THRESHOLDS)
    yield {"noise": tuning.OTHER_NOISE * settings.noise}
    if options.max_rank is None:
        yield {"max_rank": settings.max_rank // 2}


def _given_sketch(problem: Problem) -> Any:
    given = problem.options.sketch
    return default_sketch(problem.d, problem.count, problem.options.max_rank) if given is None else given


def fixed_sketch(problem: Problem) -> Sketched:
    """One sketch at fixed settings. It uses one symmetry, as more cost time and hardly help a sketch."""
    return Sketched(problem, _take_moments(problem, problem.sites, _given_sketch(problem), 2))


def _fresh(sites: Tree, sketch: Any, images: int, problem: Problem) -> Sketched:
    recipe = _take_moments(problem, sites, sketch, images)
    return Sketched(problem, replace(recipe, degrees=_significant_degrees(problem, recipe)))


def enter_first(contest: Contest[Sketched], trees: Sequence[Tree], *, plain: bool) -> None:
    """One sketch on each tree. If it cannot win and is wanted only as a joint density, a ``plain`` one will do."""
    sketch = _given_sketch(contest.problem)
    if plain and contest.problem.options.sketch is None:
        size = int(tuning.PLAIN[0] * np.clip((tuning.PLAIN_SITES / contest.problem.d) ** 0.5, 0.4, 1))
        sketch = replace(sketch, size=min(sketch.size, size), degree=min(sketch.degree, tuning.PLAIN[1]))
    for k, sites in enumerate(trees[:1] if plain else trees):
        contest.enter(Attempt(f"tree {k}", partial(_fresh, sites, sketch, 1)))


def enter_others(contest: Contest[Sketched]) -> None:
    """Other sketch functions, symmetric images, and then thresholds, ranks and degrees, which need no new pass."""
    problem, recipe = contest.problem, contest.best.model.recipe
    if problem.options.sketch is None:
        contest.enter(Attempt("other functions", partial(_fresh, recipe.sites, _other_sketch(problem, recipe), 1)))
    if problem.group.generators:
        contest.enter(
            Attempt("images", partial(_fresh, recipe.sites, contest.best.model.recipe.sketch, tuning.IMAGES)), margin=-1
        )

    def vary(**changes: Any) -> None:
        contest.enter(Attempt(str(changes), partial(Sketched, recipe=replace(contest.best.model.recipe, **changes))))

    for change in _variants(problem, contest.best.model.recipe):
        vary(settings=replace(contest.best.model.recipe.settings, **change))
    if (degrees := contest.best.model.recipe.degrees) is not None:
        vary(degrees=None)
        vary(degrees=(max(degrees[0] // 2, 2), degrees[1]))
