"""From pairs ``(x, y)`` to an operator: symmetries, domains, bases and trees, then the fit, and then its checks."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from treenet.bases import FullBasis, optional_bases, orthonormal
from treenet.data import Block, Samples
from treenet.defaults import pairs as tuning
from treenet.errors import warn
from treenet.inputs import Array, child_seed
from treenet.markov.learning import assessment, draw_check, groups, noise, sketches
from treenet.markov.learning.bases import Extent, require_spread, warn_of_duplicates
from treenet.markov.learning.chart import Chart
from treenet.markov.learning.flow import flow_of
from treenet.markov.learning.groups import Group
from treenet.markov.learning.options import FitOptions
from treenet.markov.learning.problem import Problem
from treenet.markov.learning.replicates import Replicates
from treenet.markov.learning.selection import Selection
from treenet.markov.learning.shifted_fits import Groundwork
from treenet.markov.learning.sketches import Sketched
from treenet.markov.learning.table import Table
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.model import Model
from treenet.markov.operators.operator import MarkovOperator
from treenet.markov.operators.survival import Survival
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.symmetry import Symmetry
from treenet.network import Tree


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What is known about the pairs apart from their values."""

    names: tuple[str, str]  # of the arguments that the start and the end points came in
    box: Array | None = None
    t: float | None = None
    dynamics: Dynamics | None = None  # given if the pairs were simulated from uniform start points
    lag: int = 0  # given if consecutive pairs overlap in time
    replicates: Replicates | None = None  # given with dynamics
    copies: int = 1  # the ends of each start: 2 for a mirrored pair
    survival: Survival | None = None  # given if the pairs are those of the survivors
    smooth: Block | None = None  # further rows, from smooth starts on a lattice

    @property
    def selected(self) -> bool:
        """Whether the pairs were weighted or absorbed, so that their starts are not uniform and symmetries may fail."""
        return self.replicates is not None and self.replicates.weights is not None


class _Setup(NamedTuple):
    """What is read off a subsample of the pairs. ``far`` has the start bases of a model that can extrapolate."""

    bases: tuple[FullBasis, ...]
    uniform: bool
    far: Sequence[FullBasis]
    chart: Chart
    tree: Tree | None


def fit_pairs(samples: Samples, origin: Origin, options: FitOptions, seed: np.random.SeedSequence) -> MarkovOperator:
    """The operator of rows that hold a start, with the variables ``("x", v)``, and then its ends."""
    d = len(samples.variables) // (1 + origin.copies)
    variables = [label[1] for label in samples.variables[:d]]  # type: ignore[index]
    extent, rows = _extent(samples, variables, origin, options), _pilot_rows(d)
    trees = _known_tree(variables, origin, options)
    setup = _as_pairs(samples, d).inspect(partial(_inspect, extent, variables, not trees, seed), rows)
    trees = trees or list(dict.fromkeys([setup.tree or Tree.balanced(variables), Tree.balanced(variables)]))
    samples, held = _split(samples, extent.count, d, origin, options)
    pairs, held_out = _as_pairs(samples, d), None if held is None else _unfolded(d, held)
    problem = Problem(
        pairs, extent.count, held_out, trees[0], setup.bases, setup.uniform, extent.group, options, child_seed(seed, 0)
    )
    if (
        not options.fixed
        and held is not None
        and _inside(setup.bases[:d], held).usable().rows.shape[0] >= tuning.LINEAR_FROM // 10
    ):
        with ExitStack() as scope:
            mapped = _mapped(samples, held, extent, setup, origin, problem, scope) if options.mapped else None
            selection = Selection(problem, trees, mapped)
        return _operator(problem, selection.model, selection.sketch, selection, setup.chart, origin, seed)
    if options.method in ("latent", "linear", "shifted"):
        least = tuning.LINEAR_FROM if options.mapped else tuning.FEW
        raise ValueError(
            f"method={options.method!r} needs at least {least} pairs inside the domain; use method='paper'"
        )
    sketch = sketches.fixed_sketch(problem)
    return _operator(problem, sketch, sketch, None, setup.chart, origin, seed)


def _pilot_rows(d: int) -> int:
    return int(np.clip(tuning.PILOT_VALUES // (2 * d), 2048, 32768))


def _unfolded(d: int, block: Block) -> Block:
    """A pair for each end."""
    copies = block.rows.shape[1] // d - 1
    if copies == 1:
        return block
    rows = np.hstack([np.repeat(block.rows[:, :d], copies, axis=0), block.rows[:, d:].reshape(-1, d)])
    return Block(rows, None if block.weights is None else np.repeat(block.weights, copies), copies * block.start)


def _as_pairs(samples: Samples, d: int) -> Samples:
    return (
        samples if len(samples.variables) == 2 * d else samples.map(partial(_unfolded, d), samples.variables[: 2 * d])
    )


def _extent(samples: Samples, variables: Sequence[Hashable], origin: Origin, options: FitOptions) -> Extent:
    """One pass over the pairs, and the checks that it allows."""
    d = len(variables)
    summary = samples.summary("simulating" if origin.dynamics else "reading", options.progress)
    count = summary.count * origin.copies
    if count < tuning.FEWEST:
        raise ValueError(
            f"there are only {count} pairs; a fit needs at least {tuning.FEWEST}, and thousands to be good"
        )
    low, high = summary.low.reshape(-1, d), summary.high.reshape(-1, d)
    ranges = np.column_stack([np.append(low[0], low[1:].min(axis=0)), np.append(high[0], high[1:].max(axis=0))])
    for name, side in zip(origin.names, (ranges[:d], ranges[d:]), strict=True):
        require_spread(side, variables, name)
    warn_of_duplicates(ranges, variables, _as_pairs(samples, d))
    given = [basis and orthonormal(basis) for basis in optional_bases(options.basis, variables)]
    box = box_of(given, origin.box, variables)
    group = _group(_as_pairs(samples, d), _pilot_rows(d), box, origin, options)
    return Extent(
        ranges, count, box, given, options.degree, group, simulated=bool(origin.dynamics) and not origin.selected
    )


def _split(samples: Samples, pairs: int, d: int, origin: Origin, options: FitOptions) -> tuple[Samples, Block | None]:
    if pairs < (tuning.LINEAR_FROM if options.mapped else tuning.FEW) or (options.fixed and origin.dynamics):
        return samples, None
    count = min(
        pairs // 10, int(tuning.HELD_OUT_ROOTS * math.sqrt(pairs)), max(tuning.HELD_OUT_VALUES // (2 * d), 1000)
    )
    count = count // origin.copies
    # Pairs that overlap in time with fitted ones would flatter a fit, so runs are held out with a gap at each end.
    run = max(min(8 * origin.lag, count // 8) if origin.lag else min(16, count // 40), 1)
    return samples.split(count, run=run, gap=min(origin.lag, run // 3))


def _inside(bases: Sequence[FullBasis], block: Block) -> Block:
    """The rows whose leading columns lie in the domains of ``bases``."""
    keep = np.all([basis.contains(values) for basis, values in zip(bases, block.rows.T, strict=False)], axis=0)
    return block if keep.all() else block.where(keep)


def _mapped(
    samples: Samples, held: Block, extent: Extent, setup: _Setup, origin: Origin, problem: Problem, scope: ExitStack
) -> Groundwork | None:
    if any(basis.measure.discrete for basis in setup.bases):
        if problem.options.method != "auto":
            raise ValueError(f"method={problem.options.method!r} is for continuous variables; leave it out")
        return None
    dynamics, sde = origin.dynamics, origin.dynamics.sde if origin.dynamics else None
    count = extent.count // origin.copies - len(held.rows)
    if dynamics is None and np.isfinite(extent.box).any():
        samples, held = samples.map(partial(_inside, setup.far)), _inside(setup.far, held)
    walls = np.tile([-np.inf, np.inf], (problem.d, 1)) if sde is None or sde.reflect is None else sde.reflect
    if dynamics is not None and dynamics.inside is not None:  # survivors end where survivors were seen to
        walls = extent.ranges[problem.d :]
    frame = noise.Frame(problem.sites, setup.far, extent.far_end_bases(walls), extent.ranges[problem.d :])

    def flow() -> Any:
        return (
            dynamics
            and origin.replicates
            and flow_of(dynamics, extent.box, origin.replicates, child_seed(problem.seed, 4))
        )

    return Groundwork(
        replace(Table.of(samples, count, held.usable(), scope), smooth=origin.smooth),
        setup.chart,
        frame,
        getattr(sde, "shape", None),
        flow,
    )


def _operator(
    problem: Problem,
    model: Model,
    sketch: Sketched,
    selection: Selection | None,
    chart: Chart,
    origin: Origin,
    seed: np.random.SeedSequence,
) -> MarkovOperator:
    """The operator of ``model``, after its checks."""
    quality, faults = assessment.assess(
        model, chart, problem.samples, problem.held_out, origin.replicates, origin.survival
    )
    draws = draw_check.check(model, problem)
    if problem.count < (tuning.FEW if isinstance(model, Conditional) else tuning.LINEAR_FROM):
        warn(f"a fit to only {problem.count} pairs is mostly noise")
    if draws.blur > 1 or (model is sketch and sketches.unresolved(sketch.recipe) > tuning.BLURRED):
        remedy = "Use more paths" if problem.options.mapped else "Leave out method, or raise degree and max_rank"
        when = "" if origin.t is None else f" after the time {origin.t:g}"
        warn(
            f"the transition{when} is sharper than the basis and rank resolve, so the operator blurs it: smooth "
            f"terminal conditions may be fine, but samples are too widely spread. {remedy}, narrow the domain, or use "
            "a longer time"
        )
    assessment.warn_of_faults(faults, problem.options.method == "auto" and selection is not None)
    if selection is not None:
        quality = replace(quality, standings=selection.contest.standings(), training=selection.training)
    return MarkovOperator(
        sketch.density,
        sketch.sites,
        t=origin.t,
        uniform_start=problem.uniform and not origin.selected,
        held_out=None
        if problem.held_out is None or origin.survival
        else _unweighted(problem.held_out, model.x_bases, child_seed(seed, 1)),
        dynamics=origin.dynamics,
        kernel=model.density if isinstance(model, Conditional) else None,
        model=None if isinstance(model, Conditional) else model,
        choices=_choices(problem, model, sketch, quality.standings),
        poor_draws=draws.poor,
        quality=replace(quality, blur=draws.blur),
        survival=origin.survival,
        joint_behind=0.0 if selection is None else selection.joint_behind,
    )


def _unweighted(block: Block, x_bases: Sequence[FullBasis], seed: np.random.SeedSequence) -> tuple[Array, Array] | None:
    """The held-out pairs that start in the domain, thinned by their weights."""
    block = _inside(x_bases, block)
    if block.weights is not None:
        block = block.where(
            np.random.default_rng(seed).random(len(block.rows)) * block.weights.max(initial=0) < block.weights
        )
    return (block.rows[:, : len(x_bases)], block.rows[:, len(x_bases) :]) if len(block.rows) > 1 else None


def box_of(bases: Sequence[FullBasis | None], box: Array | None, variables: Sequence[Hashable]) -> Array:
    """The domain, with the ends that it leaves open taken from the bases that were given."""
    box = np.tile([-np.inf, np.inf], (len(bases), 1)) if box is None else box.copy()
    for variable, basis, asked in zip(variables, bases, box, strict=True):
        if basis is None:
            continue
        if not np.allclose(basis.domain, np.where(np.isfinite(asked), asked, basis.domain), rtol=1e-9, atol=0):
            raise ValueError(
                f"the basis of variable {variable!r} is on {basis.domain} but its domain is "
                f"{tuple(asked.tolist())}; give the basis that domain"
            )
        asked[:] = basis.domain
    return box


def _group(samples: Samples, rows: int, box: Array, origin: Origin, options: FitOptions) -> Group:
    """The declared symmetries that map the box to itself and that the data do not contradict."""
    d = len(samples.variables) // 2
    declared: Sequence[Symmetry] = options.symmetries or ()
    if options.symmetries is None and options.method != "paper" and origin.dynamics and origin.dynamics.sde:
        declared = () if origin.selected else origin.dynamics.sde.symmetries
    usable = []
    for symmetry in declared:
        symmetry.arrays(d)
        if np.allclose(groups.image_of_box(box, symmetry), box, rtol=1e-9, atol=0):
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


def _inspect(extent: Extent, variables: Sequence[Hashable], learn: bool, seed: Any, pilot: Block) -> _Setup:
    """If ``learn``, a tree is learned from the end points' dependence."""
    x_bases, uniform = extent.start_bases(pilot)
    far = x_bases if np.isfinite(extent.box).all() else extent.start_bases(pilot, far=True)[0]
    tree = None
    if learn:
        shape = Tree.from_samples(pilot.rows[:, len(variables) :], weights=pilot.weights, seed=child_seed(seed, 2))
        held = [[variables[column] for column in node.columns] for node in shape.nodes]
        tree = Tree(shape.parents, held, variables=variables)
    return _Setup((*x_bases, *extent.end_bases(pilot)), uniform, far, Chart.of(pilot, x_bases, extent.group), tree)


def _method(name: str) -> str:
    return "shifted" if name.startswith("shifted") else name


def _choices(problem: Problem, model: Model, sketch: Sketched, standings: Sequence[Any]) -> dict[str, Any]:
    settings, name = sketch.recipe.settings, "paper" if problem.options.method == "paper" else "sketch"
    choices = {
        "method": name if model is sketch else _method(standings[0].name),
        "x_basis_size": max(basis.size for basis in model.x_bases),
        "y_basis_size": max(basis.size for basis in model.y_bases),
        "max_rank": settings.max_rank if model is sketch else int(model.ranks[1].max(initial=1)),
        "noise": settings.noise,
        "threshold": settings.threshold,
        "sketch_size": getattr(sketch.recipe.sketch, "size", None),
        "symmetries": len(problem.group.generators),
        "held_out_loss": standings[0].loss if standings else None,
    }
    return {name: value for name, value in choices.items() if value is not None}
