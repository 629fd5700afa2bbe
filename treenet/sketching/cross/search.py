"""Build a TreeFunction from a black box: repeat passes at tighter tolerances until held-out points agree."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from treenet.defaults import cross as tuning
from treenet.errors import warn
from treenet.functions import TreeFunction
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_positive, as_seed
from treenet.network import Tree
from treenet.network.tree import require_tree
from treenet.runtime import progress_bar
from treenet.sketching.cross.blackbox import PROBE_COST, PROBE_POINTS, BlackBox, Sample, random_points
from treenet.sketching.cross.passes import Allowance, Cross, least_cost, whole_grid
from treenet.sketching.cross.problem import NOISE, Problem, first_grids
from treenet.sketching.cross.result import Interpolant, InterpolationReport


def interpolate(
    func: Callable[[Array], Any],
    tree: Tree,
    basis: Any = None,
    max_rank: int | None = None,
    rtol: float = 1e-6,
    seed: Seed = DEFAULT_SEED,
    *,
    domain: Any = None,
    max_evaluations: int | None = None,
    progress: bool | None = None,
) -> Interpolant:
    """Approximate a function from its values at adaptively chosen points.

    Parameters
    ----------
    func : maps ``(n, d)`` points, whose column ``j`` is ``tree.variables[j]``, to ``n`` real or complex values.
    basis : one basis for all variables, or a sequence or mapping of them. They set the domain. Where it is None, the
        variable gets Legendre polynomials whose degree adapts.
    domain : the ``(low, high)`` of the variables that have no basis: one for all, or a sequence or mapping of them.
    max_rank : a cap on the ranks. Otherwise they grow as far as ``rtol`` needs and the budget allows.
    rtol : the relative root-mean-square error to reach, under the bases' probability measures.
    max_evaluations : the most points at which ``func`` is evaluated; by default 100,000 times ``max(d, 20)``.

    Returns
    -------
    A `TreeFunction` whose ``report`` has the held-out error and the reason for stopping. If the error is above
    ``rtol``, it is the best that was found, and an `AccuracyWarning` says what to change.
    """
    if not callable(func):
        raise TypeError(f"func must be a callable from (n, d) points to n values, not {type(func).__name__}")
    require_tree(tree)
    max_rank = None if max_rank is None else as_count(max_rank, "max_rank")
    problem = Problem(tree, first_grids(basis, domain, tree.variables), max_rank, as_positive(rtol, "rtol", zero=True))
    d = len(tree.variables)
    budget = 100_000 * max(d, 20) if max_evaluations is None else as_count(max_evaluations, "max_evaluations")
    with progress_bar(None, "interpolating", progress, unit=" points") as bar:
        box = BlackBox(func, bar)
        error, function, reason, passes = _search(problem, box, budget, seed)
    if error <= problem.rtol and reason != "zero":
        reason = "converged"
    report = InterpolationReport(error, problem.rtol, reason, box.evaluations, passes)
    if not report.converged:
        warn(f"interpolate {'found nothing' if reason == 'zero' else 'missed its tolerance'}, with {report}")
    return Interpolant(function.tensor, function.bases, report)


class _Outcome(NamedTuple):
    error: float
    function: TreeFunction
    reason: str
    passes: int


def _check_points(d: int) -> int:
    """How many points to hold out. In many variables the error lies in rare points; in very many, memory binds."""
    return max(1000, min(250 * d, 5000, 5_000_000 // d))


def _search(problem: Problem, box: BlackBox, budget: int, seed: Seed) -> _Outcome:
    bases, least = [grid.basis for grid in problem.grids], least_cost(problem.work, problem.grids)
    spare = budget - least - 2 * tuning.LEAST_CHECKS
    if spare < 0:
        raise ValueError(f"max_evaluations is {budget}, but even rank 1 takes {budget - spare} here; raise it")
    context: list[Any] = ["interpolate", problem.tree, bases, problem.max_rank, problem.rtol]
    if spare >= PROBE_COST:
        probes = random_points(bases, PROBE_POINTS, np.random.default_rng(as_seed(DEFAULT_SEED, *context)))
        context += [f"{value:.6g}" for value in box.probe(probes)]  # they stand for the function, less its last bits
    rng = np.random.default_rng(as_seed(seed, *context))
    n = min(_check_points(len(bases)), max(budget // 20, tuning.LEAST_CHECKS), (budget - box.evaluations - least) // 2)
    held_out = Sample(box, bases, n, rng)
    if len(bases) <= 16 and problem.whole_size <= min(tuning.SMALL_GRID, budget - box.evaluations):
        return _at_once(problem, box, held_out)
    pool = Sample(box, bases, n, rng)
    outcome = _in_passes(problem, Cross(box, problem.work, problem.grids, pool, rng), budget, held_out)
    return outcome if held_out.values.any() or pool.values.any() else outcome._replace(reason="zero")


def _at_once(problem: Problem, box: BlackBox, held_out: Sample) -> _Outcome:
    tensor = whole_grid(box, problem.work, problem.grids)
    function = problem.finish(tensor, problem.grids, tensor.sizes)
    error = held_out.error(function)
    if not held_out.values.any() and not tensor.norm():
        return _Outcome(error, function, "zero", 1)
    return _Outcome(error, function, problem.blame(function, "basis" if error > 100 * NOISE else "stalled"), 1)


def _next_allowance(problem: Problem, cross: Cross, idle: int, left: int) -> Allowance | None:
    """Room for ranks to double and for grids to grow 16-fold, or for as much of that as ``left`` evaluations buy."""
    ranks, sizes = cross.ranks, np.array([grid.size for grid in cross.grids])
    for growth in tuning.GROWTHS:
        allowance = Allowance(
            np.minimum(ranks + np.ceil(growth * (ranks + 4)).astype(int), problem.limits),
            np.minimum(sizes + np.ceil(growth * 15 * sizes).astype(int), [grid.limit for grid in cross.grids]),
            math.ceil(growth * 3 ** min(idle, 2)),
        )
        if cross.cost(allowance) <= left:
            return allowance
    return None if ranks.any() else Allowance(ranks, sizes, 1)


def _in_passes(problem: Problem, cross: Cross, budget: int, held_out: Sample) -> _Outcome:
    """The best function of any pass. The tolerance of each table follows what the held-out error still needs."""
    goal, floor, idle, passes = problem.rtol / tuning.MARGIN, 0.0, 0, 0
    tolerance = max(goal, tuning.FIRST_AIM) / math.sqrt(len(problem.work.nodes))
    best: tuple[float, Any] = (math.inf, None)
    while allowance := _next_allowance(problem, cross, idle, budget - cross.box.evaluations):
        function = problem.finish(cross.advance(allowance, tolerance), cross.grids, cross.needed)
        passes += 1
        # The pool was fitted to, so it cannot vouch for the function, but it can expose what the other points miss.
        error = max(held_out.error(function), cross.learn_from(function))
        idle = 0 if error < tuning.PROGRESS * best[0] else idle + 1
        best = min(best, (error, function), key=lambda pair: pair[0])
        if best[0] <= goal:
            return _Outcome(*best, "converged", passes)
        if tuning.BASIS_CHECKS * len(cross.grids) <= (budget - cross.box.evaluations) // 4:
            floor = cross.basis_error()
        if floor > max(100 * NOISE, goal) and best[0] <= tuning.NEAR_FLOOR[min(idle, 2)] * floor:
            return _Outcome(*best, "basis", passes)
        growing = (cross.held_back & (cross.ranks != problem.limits)).any()
        if idle > 2 and not growing:
            return _Outcome(*best, problem.blame(best[1], "stalled"), passes)
        if not growing:
            factor = np.clip(tuning.TIGHTENING[1] * max(goal, floor) / error, *tuning.TIGHTENING)
            tolerance = max(tolerance * factor, NOISE)
    return _Outcome(*best, "budget", passes)
