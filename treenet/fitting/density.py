"""`fit_density`: a density from samples, with whatever is not given chosen by held-out likelihood."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from treenet.bases import Bases, Discrete, Fourier, FullBasis, Hermite
from treenet.data import Samples, Survey, as_samples, batch_means, warn_if_degrees
from treenet.defaults import density as tuning
from treenet.errors import warn
from treenet.fitting.contest import Candidate, Contest, Entry
from treenet.fitting.density_bases import given_bases
from treenet.fitting.density_candidates import (
    DensityProblem,
    DensityReport,
    GaussianYardstick,
    LatentCandidate,
    SketchCandidate,
    noisier,
    report_of,
)
from treenet.fitting.density_pilot import Pilot
from treenet.fitting.density_repeats import by_walker
from treenet.functions import Density
from treenet.inputs import DEFAULT_SEED, Seed, as_count, as_seed, child_seed
from treenet.network import Tree
from treenet.runtime import single_threaded, stages
from treenet.sketching.engine import SketchSettings, require_sketch, sketch_density
from treenet.sketching.moments import inside
from treenet.sketching.report import FitReport
from treenet.sketching.sketches import AnySketch


def fit_density(
    samples: Any,
    tree: Tree | None = None,
    basis: Bases | None = None,
    max_rank: int | None = None,
    weights: Any = None,
    sketch: AnySketch | None = None,
    seed: Seed = DEFAULT_SEED,
    *,
    domain: Any = None,
    candidates: Sequence[Candidate[DensityProblem, Density]] = (),
    executor: Any = None,
    progress: bool | None = None,
) -> Density:
    """Estimate the density of ``samples``.

    ``samples`` is an ``(n, d)`` array, memory map, DataFrame or Dask array, or a re-iterable of such chunks. Choices
    are made on a bounded subsample, and the final fit sums over all rows, on ``executor`` if there is one.

    Without ``tree``, it is learned from the dependence between columns. Without ``basis`` (or where an entry of it is
    None), a column gets splines under the map of its marginal, on ``domain`` or else with tails far past the data.
    Its point masses become atoms, and small non-negative whole numbers are discrete. ``max_rank`` caps the ranks.

    A non-negative latent tree, a hierarchical sketch and any ``candidates`` compete on held-out rows, and ``report``
    has the standings. The latent tree stays out if a ``sketch`` is given, or a basis other than Fourier or Discrete.
    """
    if tree is not None and not isinstance(tree, Tree):
        raise TypeError(f"tree must be a Tree, such as Tree.chain(d), or None to learn one, not {tree!r}")
    if not isinstance(candidates, list | tuple) or not all(isinstance(entry, Candidate) for entry in candidates):
        raise TypeError(f"candidates must be a list of objects with name, fit and losses, not {candidates!r}")
    require_sketch(sketch)
    cap = None if max_rank is None else as_count(max_rank, "max_rank")
    data = as_samples(samples, None if tree is None else tree.variables, weights=weights, executor=executor)
    given, box = given_bases(basis, domain, data.variables)
    searched = cap is None or None in given or bool(candidates)
    with stages(progress):
        survey = data.survey(box, progress=progress)
        root = as_seed(seed, "fit_density", data.fingerprint(), given, box, cap)
        _check(data, survey, given, tree)
        settings = SketchSettings(max_rank=cap or tuning.UNJUDGED_RANK)
        if tree is not None and not searched:
            return sketch_density(data, tree, given, sketch=sketch, settings=settings, progress=progress)
        count = int(np.clip(tuning.PILOT[2] // len(given), *tuning.PILOT[:2]))
        rows = data.subsample(count, child_seed(root, 0), box, numbered=True)
        with single_threaded():  # so that no choice can depend on the number of threads
            pilot = Pilot(by_walker(rows), survey, given, box)
            tree = pilot.tree(data.variables, child_seed(root, 1)) if tree is None else tree
        final = SketchCandidate(sketch, pilot.bases(pilot.block), pilot.inflation_of_all)
        if len(pilot.block.rows) < tuning.FEWEST or not searched:
            settings = noisier(settings, final.inflation)
            return sketch_density(data, tree, final.bases, sketch=sketch, settings=settings, progress=progress)
        train, held_out = pilot.split(child_seed(root, 3))
        bases = pilot.bases(train)
        problem = DensityProblem(
            tree=tree,
            bases=bases,
            train=inside(bases, train),
            held_out=inside(bases, held_out),
            samples=data,
            max_rank=cap,
            inflation=pilot.inflation,
            seed=child_seed(root, 2),
            progress=progress,
        )
        return _compete(problem, given, final, candidates)


def _check(data: Samples, survey: Survey, given: Sequence[FullBasis | None], tree: Tree | None) -> None:
    """Refuse data that have no density in the bases given, and name the likely mistakes."""
    if survey.count == 0:
        raise ValueError(f"all {survey.outside} samples lie outside the domain; widen it")
    swapped = tree is None and len(given) >= tuning.WIDE * survey.rows
    advice = f"if each of its {len(given)} columns is a sample, the axes are swapped: pass samples.T"
    if survey.count == 1 and not all(basis is not None and basis.measure.discrete for basis in given):
        raise ValueError(f"samples has only 1 usable row; a density needs at least 2{f'; {advice}' * swapped}")
    if swapped:
        warn(f"samples has only {survey.rows} rows; {advice}")
    ranges = list(zip(given, data.variables, survey.low, survey.high, strict=True))
    for basis, variable, low, high in ranges:
        if low == high and basis is not None and basis.measure.is_continuous:
            raise ValueError(
                f"samples is constant in column {variable!r} (always {low}), which {basis!r} cannot describe; "
                "give None as its basis"
            )
    for basis, variable, low, high in ranges:  # a Hermite basis has no outside, so nothing else would show this
        if isinstance(basis, Hermite) and max(basis.mean - low, high - basis.mean) > tuning.HERMITE_REACH * basis.std:
            warn(
                f"samples runs from {low:.4g} to {high:.4g} in column {variable!r}, too far out for {basis!r} to "
                "describe; give it the column's mean and std, or leave basis out"
            )
            break
    if any(
        basis is not None and basis.periodic and high - low > np.ptp(basis.domain) for basis, _, low, high in ranges
    ):
        warn_if_degrees(data.head(tuning.PILOT[0]).rows, given, data.variables)


def _compete(
    problem: DensityProblem,
    given: Sequence[FullBasis | None],
    sketch: SketchCandidate,
    others: Sequence[Candidate[DensityProblem, Density]],
) -> Density:
    """The winner of the contest, fitted to all the rows, with the standings in its report."""
    contest: Contest[Density] = Contest(problem, problem.held_out.weights)
    entered: dict[Entry[Density] | None, Any] = {}
    latent, angles = LatentCandidate(), any(isinstance(basis, Fourier) for basis in given)
    # In other bases its bumps would blur the moments, which a sketch keeps. One plain variable has nothing to gain.
    suits = all(isinstance(basis, Fourier | Discrete | None) for basis in given) and (len(given) > 1 or angles)
    if suits and sketch.sketch is None:
        entered[contest.enter(latent)] = latent
    heat = None
    if latent.training is not None and len(problem.train.rows) > 2 * tuning.HEAT:
        heat = contest.enter(replace(sketch, rows=tuning.HEAT), margin=np.inf)
    if heat is None or not _clearly_worse(heat, contest.best, problem):
        entered[contest.enter(sketch, margin=tuning.FOR_ANGLES if angles else 1)] = sketch
    for candidate in others:
        entered[contest.enter(candidate)] = candidate
    best = contest.best
    if not isinstance(best.model, Density) or best.model.tree.variables != problem.tree.variables:
        raise TypeError(f"candidate {best.name!r} must fit a Density of the problem's variables, not {best.model!r}")
    gaussian = contest.enter(GaussianYardstick(best.model), margin=np.inf)
    if gaussian is not None and _clearly_worse(best, gaussian, problem):
        _warn_of_gaussian(float(np.average(best.losses - gaussian.losses, weights=problem.held_out.weights)), given)
    finish = getattr(entered[best], "finish", None)
    model = best.model if finish is None else finish(best.model, problem)
    fit = model.report if isinstance(model.report, FitReport) else report_of(model, problem)
    counts = fit.tree, fit.edge_ranks, fit.supported, fit.n_samples, fit.n_outside
    report = DensityReport(*counts, contest.standings(), latent.training)
    return Density(model.tensor, model.bases, report=report, floor=model.floor)


def _clearly_worse(entry: Entry[Any], other: Entry[Any], problem: DensityProblem) -> bool:
    gap, stderr = batch_means(entry.losses - other.losses, problem.held_out.weights)
    return bool(gap - 2 * stderr > tuning.CLEARLY[0] + tuning.CLEARLY[1] * len(problem.bases))


def _warn_of_gaussian(gap: float, given: Sequence[FullBasis | None]) -> None:
    remedy = "decorrelate the columns first, for example by principal components"
    if any(given):
        remedy = f"raise the degree or narrow the domain of the basis, or leave it out; or {remedy}"
    warn(
        f"a plain Gaussian scores {gap:.2g} nats a row better than this fit on held-out rows, so its conditionals are "
        f"too wide; {remedy}, or allow a higher max_rank, give more rows, or use the Gaussian"
    )
