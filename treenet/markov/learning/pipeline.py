"""From pairs ``(x, y)`` to an operator: symmetries, domains, bases and trees, and then the fit."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from treenet.bases import bases_for, orthonormal
from treenet.data import Block, Samples
from treenet.errors import warn
from treenet.inputs import Array, child_seed
from treenet.markov.learning import bases as fit_bases
from treenet.markov.learning import draw_check, groups
from treenet.markov.learning.bases import Survey
from treenet.markov.learning.groups import Group
from treenet.markov.learning.options import FitOptions
from treenet.markov.learning.sketches import Fit, Problem, best_fit, fixed_fit, unresolved
from treenet.markov.operators.operator import MarkovOperator
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.symmetry import Symmetry
from treenet.network import Tree

_PILOT_VALUES = 2**21  # numbers in the subsample from which trees, maps and symmetries are judged
_HELD_OUT_VALUES = 2**21
_BLURRED = 0.5  # correlation of the last modes kept, above which the modes that were cut must matter
_FEWEST = 10  # pairs below which nothing is fitted
_FEW = 500  # pairs below which none are held out, and the fit warns


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What is known about the pairs apart from their values."""

    names: tuple[str, str]  # of the arguments that the start and the end points came in
    box: Array | None = None
    t: float | None = None
    dynamics: Dynamics | None = None  # given if the pairs were simulated from uniform start points
    lag: int = 0  # given if consecutive pairs overlap in time


def fit_pairs(samples: Samples, origin: Origin, options: FitOptions, seed: np.random.SeedSequence) -> MarkovOperator:
    """The operator of pairs whose variables are all ``("x", v)`` and then all ``("y", v)``."""
    d = len(samples.variables) // 2
    variables = [label[1] for label in samples.variables[:d]]  # type: ignore[index]
    summary = samples.summary("simulating" if origin.dynamics else "reading", options.progress)
    if summary.count < _FEWEST:
        raise ValueError(
            f"there are only {summary.count} pairs; a fit needs at least {_FEWEST}, and thousands to be good"
        )
    if summary.count < _FEW:
        warn(f"a fit to only {summary.count} pairs is mostly noise")
    ranges = np.column_stack([summary.low, summary.high])
    for name, side in zip(origin.names, (ranges[:d], ranges[d:]), strict=True):
        fit_bases.require_spread(side, variables, name)
    fit_bases.warn_of_duplicates(ranges, variables, samples)

    given = None if options.basis is None else [orthonormal(b) for b in bases_for(options.basis, variables)]
    box = origin.box if given is None else _box_of(given, origin.box, variables)
    rows = int(np.clip(_PILOT_VALUES // (2 * d), 2048, 32768))
    group = _group(samples, rows, box, origin, options)
    trees = _known_tree(variables, origin, options)
    survey = Survey(ranges, summary.count, box, given, options.degree, group, simulated=origin.dynamics is not None)
    x_bases, y_bases, uniform, learned = samples.inspect(partial(_inspect, survey, variables, not trees, seed), rows)
    trees = trees or list(dict.fromkeys([learned, Tree.balanced(variables)]))

    held_out = None
    if summary.count >= _FEW and not (options.fixed and origin.dynamics):
        count = min(summary.count // 10, int(np.clip(_HELD_OUT_VALUES // (2 * d), 1000, 4096 if d > 32 else 10_000)))
        # Pairs that overlap in time with fitted ones would flatter a fit, so runs are held out with a gap at each end.
        run = max(min(8 * origin.lag, count // 8), 1) if origin.lag else min(16, count // 40)
        samples, held_out = samples.split(count, run=run, gap=min(origin.lag, run // 3))
    problem = Problem(samples, summary.count, (*x_bases, *y_bases), uniform, group, options, child_seed(seed, 0))
    loss = None
    if not options.fixed and held_out is not None and _count_inside(held_out, problem.bases) >= 20:
        fit, loss = best_fit(problem, trees, held_out)
    elif options.method == "latent":
        raise ValueError(f"method='latent' needs at least {_FEW} pairs inside the domain; use method='paper'")
    else:
        fit = fixed_fit(problem, trees[0])
    check = partial(draw_check.faults_of_draws, fit.kernel or fit.joint, fit.recipe.sites, child_seed(seed, 3))
    faults = samples.inspect(check, draw_check.pairs_needed(d))
    if faults.blurred or (fit.kernel is None and unresolved(fit.recipe) > _BLURRED):
        warn(
            "the transition is sharper than the basis and rank resolve, so the operator blurs it: smooth terminal "
            "conditions may be fine, but samples are too widely spread. Raise degree and max_rank, use more paths, "
            "narrow the domain, or use a longer time"
        )
    return MarkovOperator(
        fit.joint,
        fit.recipe.sites,
        t=origin.t,
        uniform_start=uniform,
        held_out=None if held_out is None else _unweighted(held_out, x_bases, child_seed(seed, 1)),
        dynamics=origin.dynamics,
        kernel=fit.kernel,
        choices=_choices(fit, problem, loss),
        poor_draws=any(faults),
    )


def _inside(block: Block, bases: Sequence[Any]) -> Array:
    return np.all([basis.contains(values) for basis, values in zip(bases, block.rows.T, strict=False)], axis=0)


def _count_inside(block: Block, bases: Sequence[Any]) -> int:
    return int(np.count_nonzero(_inside(block, bases) * (1 if block.weights is None else block.weights)))


def _unweighted(block: Block, x_bases: Sequence[Any], seed: np.random.SeedSequence) -> tuple[Array, Array] | None:
    """The held-out pairs that start in the domain, thinned by their weights."""
    keep = _inside(block, x_bases)
    if block.weights is not None:
        keep &= np.random.default_rng(seed).random(len(keep)) * block.weights.max() < block.weights
    return (block.rows[keep, : len(x_bases)], block.rows[keep, len(x_bases) :]) if keep.sum() > 1 else None


def _box_of(bases: Sequence[Any], box: Array | None, variables: Sequence[Hashable]) -> Array:
    domains = np.array([basis.domain for basis in bases])
    for variable, own, asked in zip(variables, domains, domains if box is None else box, strict=True):
        if not np.allclose(own, asked, rtol=1e-9, atol=0):
            raise ValueError(
                f"the basis of variable {variable!r} is on {tuple(own.tolist())} but its domain is "
                f"{tuple(asked.tolist())}; give the basis that domain"
            )
    return domains


def _group(samples: Samples, rows: int, box: Array | None, origin: Origin, options: FitOptions) -> Group:
    """The declared symmetries that map the box to itself and that the data do not contradict."""
    d = len(samples.variables) // 2
    declared: Sequence[Symmetry] = options.symmetries or ()
    if options.symmetries is None and options.method != "paper" and origin.dynamics and origin.dynamics.sde:
        declared = origin.dynamics.sde.symmetries
    usable = []
    for symmetry in declared:
        symmetry.arrays(d)
        if box is None or np.allclose(groups.image_of_box(box, symmetry), box, rtol=1e-9, atol=0):
            usable.append(symmetry)
        elif options.symmetries is not None:
            raise ValueError(f"{symmetry!r} does not map the domain to itself; change the domain or leave it out")
    ratios = samples.inspect(partial(groups.discrepancies, usable), rows) if usable else []
    return Group(d, groups.supported(usable, ratios))


def _known_tree(variables: Sequence[Hashable], origin: Origin, options: FitOptions) -> list[Tree]:
    sde = origin.dynamics.sde if origin.dynamics else None
    if options.tree is not None:
        return [options.tree]
    if sde is not None and sde.shape is not None:
        return [Tree.grid(sde.shape)]
    return [Tree.balanced(variables)] if len(variables) <= 3 else []


def _inspect(survey: Survey, variables: Sequence[Hashable], learn: bool, seed: Any, pilot: Block) -> Any:
    """The bases, whether the starts are uniform, and if asked a tree learned from the end points' dependence."""
    x_bases, uniform = survey.start_bases(pilot)
    tree = None
    if learn:
        shape = Tree.from_samples(pilot.rows[:, len(variables) :], weights=pilot.weights, seed=child_seed(seed, 2))
        held = [[variables[column] for column in node.columns] for node in shape.nodes]
        tree = Tree(shape.parents, held, variables=variables)
    return x_bases, survey.end_bases(pilot), uniform, tree


def _choices(fit: Fit, problem: Problem, loss: float | None) -> dict[str, Any]:
    recipe, bases, group = fit.recipe, fit.joint.bases, problem.group
    choices = {
        "method": "latent" if fit.kernel is not None else "paper" if problem.options.method == "paper" else "sketch",
        "x_basis_size": max(basis.size for basis in bases[: group.dim]),
        "y_basis_size": max(basis.size for basis in bases[group.dim :]),
        "max_rank": recipe.settings.max_rank,
        "noise": recipe.settings.noise,
        "threshold": recipe.settings.threshold,
        "sketch_size": getattr(recipe.sketch, "size", None),
        "symmetries": len(group.generators),
        "held_out_loss": loss,
    }
    return {name: value for name, value in choices.items() if value is not None}
