"""The value of what a path earns until it leaves a region, as a function of its start.

A few scouts show how long paths live. A first fit, to a small share of the paths, then gives a gradient. The integral
of that against a path's noise has mean 0 whatever the fit's error, and is most of the noise in what the path earns, so
the other paths are fitted with it taken out. Each path gives several of its states, and its exit.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from treenet import defaults
from treenet.defaults import exits as tuning
from treenet.errors import SimulationError, warn
from treenet.fitting import fit_function
from treenet.functions import TreeFunction
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_positive, as_seed, child_seed
from treenet.markov.analysis.exit_paths import ExitProblem, Visits
from treenet.markov.analysis.exit_solution import ExitReport, ExitSolution
from treenet.markov.analysis.exit_starts import draw_starts
from treenet.markov.sde.coefficients import Coefficients
from treenet.markov.sde.equation import SDE, require_sde
from treenet.markov.sde.fields import Field
from treenet.markov.sde.probing import points_near, probe_sde
from treenet.markov.sde.schemes import Scheme
from treenet.markov.sde.timeline import steps_to
from treenet.markov.sde.walkers import Hedge
from treenet.runtime import stages


def solve_exit(
    sde: SDE,
    inside: Callable[[Array], Any],
    domain: Any = None,
    *,
    starts: Any = None,
    boundary: Any = 0,
    source: Any = 0,
    rate: Any = 0,
    dt: float = 1e-3,
    n_paths: int = 60_000,
    t_max: float | None = None,
    scheme: str | Scheme = "euler",
    seed: Seed = DEFAULT_SEED,
    executor: Any = None,
    progress: bool | None = None,
) -> ExitSolution:
    """The solution of ``L u - rate u + source = 0`` in a region, with ``u = boundary`` on its boundary.

    ``L`` is the generator of the SDE, and ``u(x)`` is the mean of the discounted ``boundary`` where a path from ``x``
    first leaves, plus the integral of the discounted ``source`` until then. Nothing may depend on time.

    Parameters
    ----------
    inside : callable
        Maps points ``(n, d)`` to ``(n,)``: positive in the region and zero on its boundary, or True in the region.
    domain : (low, high), or one such pair for each coordinate
        The starts are uniform on the part of this box that is inside. Paths may leave the box.
    starts : (n, d), optional
        Points to draw the starts from instead. Those outside the region are not used.
    boundary, source, rate : number or callable
        A callable maps points ``(n, d)`` to ``(n,)``.
    n_paths : int
        The number of paths that are fitted. A tenth as many more measure the error.
    t_max : float, optional
        The time limit, by default 50,000 steps. Paths that reach it give a warning, or an error if most do.

    The other arguments are those of `simulate`.
    """
    require_sde(sde)
    dt, n_paths = as_positive(dt, "dt"), as_count(n_paths, "n_paths", tuning.SCOUTS)
    t_max = tuning.MOST_STEPS * dt if t_max is None else as_positive(t_max, "t_max")
    given = {"boundary": boundary, "source": source, "rate": rate}
    terms: dict[str, Any] = {name: Field(term, name, timed=True) for name, term in given.items()}
    if not any(callable(term) or term for term in (boundary, source)):
        raise ValueError("with no boundary and no source the solution is 0; for the mean exit time, pass source=1")
    options: dict[str, Any] = {"dt": dt, "t_max": t_max, "scheme": scheme, "executor": executor, "progress": progress}
    problem = ExitProblem(sde, Field(inside, "inside", timed=False), **terms, **options)
    checks = max(round(tuning.CHECK_SHARE * n_paths / tuning.CHECK_REPEATS), tuning.FEWEST_CHECKS)
    root = seed if isinstance(seed, type(DEFAULT_SEED)) else as_seed(seed)
    rng = np.random.default_rng(as_seed(root, "exit starts", sde.dim, n_paths))
    x = draw_starts(problem, domain, starts, n_paths + checks, rng)
    root = as_seed(root, "solve_exit", x, dt, scheme, probe_sde(sde, x, steps_to(t_max, 0.0, dt)), _probes(problem, x))
    with stages(progress):
        solution = _solve(problem, x[checks:], x[:checks], root)
    _warn_of_doubts(solution.report, t_max)
    return solution


def committor(
    sde: SDE, a: Callable[[Array], Any], b: Callable[[Array], Any], domain: Any = None, **options: Any
) -> ExitSolution:
    """The probability that a path reaches the set ``b`` before the set ``a``, as a function of a start between them.

    Each set is given by a callable that is positive, or True, in it. ``domain`` and the ``options`` (``starts``,
    ``dt``, ``n_paths``, ``t_max``, ``scheme``, ``seed``, ``executor``, ``progress``) are those of `solve_exit`.
    """
    if fixed := sorted({"inside", "boundary", "source", "rate"} & set(options)):
        raise TypeError(f"a committor has no {fixed[0]}; use solve_exit")
    sets = Field(a, "a", timed=False), Field(b, "b", timed=False)
    solution = solve_exit(sde, partial(_between, *sets), domain, boundary=partial(_has_reached, *sets), **options)
    if solution.limits[0] == 1:
        warn("no path reached a, so the committor came out as 1 everywhere; check a, or pass starts= nearer to it")
    return replace(solution, limits=(0.0, 1.0))


def _between(a: Field, b: Field, x: Array) -> Array:
    depth = np.maximum(a.unchecked(x, 0.0), b.unchecked(x, 0.0))
    return np.where(depth == 0, 1.0, -depth)  # a boolean set gives 0 everywhere outside it


def _has_reached(a: Field, b: Field, x: Array) -> Array:
    return b(x, 0.0) > a(x, 0.0)


def _probes(problem: ExitProblem, x: Array) -> list[Array]:
    """Refuse what depends on time, since a state met on the way must be as good as a start. Returns some values."""
    equation, points = Coefficients(problem.sde, problem.dt), points_near(x, problem.sde.reflect, apart=False)
    parts = {"drift": equation.drift, "diffusion": equation.diffusion}
    parts |= {term.name: term.unchecked for term in (problem.boundary, problem.source, problem.rate)}
    values = []
    for name, part in parts.items():
        with np.errstate(all="ignore"):
            first, *later = (part(points, t) for t in (0.0, *np.geomspace(problem.dt, problem.t_max, 7)))
        if problem.sde.time_dependent or not all(np.allclose(first, value, 1e-9, 0, equal_nan=True) for value in later):
            raise ValueError(
                f"the {'SDE' if problem.sde.time_dependent else name} depends on time, and so would the solution; "
                "make time a coordinate, with drift 1 and no noise"
            )
        values.append(np.nan_to_num(first))
    return values


def _solve(problem: ExitProblem, starts: Array, held_out: Array, seed: np.random.SeedSequence) -> ExitSolution:
    lives = _lives(problem, starts[: tuning.SCOUTS], child_seed(seed, 0))
    times = np.unique(problem.dt * np.floor(np.append(0, np.quantile(lives, tuning.VISITS)) / problem.dt))
    first = max(round(tuning.PILOT_SHARE * len(starts)), min(tuning.PILOT_PATHS, len(starts) // 3))
    early = problem.visits(starts[:first], times, child_seed(seed, 1))
    problem.boundary.probe(early.exits[early.exited], problem.sde.reflect, steps_to(problem.t_max, 0.0, problem.dt))
    pilot = _fit(problem, early, early.values, child_seed(seed, 2))

    hedge = Hedge(pilot.grad, lives.mean() / tuning.HEDGES)
    main = problem.visits(starts[first:], times, child_seed(seed, 3), pilot, hedge)
    # A poor gradient explains little of the noise, and then gets little weight.
    share = np.linalg.lstsq(main.luck[0][:, None], main.values[0] - pilot(starts[first:]), rcond=None)[0][0]
    function = _fit(problem, main, main.values - share * main.luck, child_seed(seed, 4))

    earned = np.concatenate([early.values[0], main.values[0]])
    limits = min(early.limits[0], main.limits[0]), max(early.limits[1], main.limits[1])
    check = problem.visits(
        np.repeat(held_out, tuning.CHECK_REPEATS, axis=0), times[:1], child_seed(seed, 5), function, hedge
    )
    outcomes = (check.values[0] - share * check.luck[0]).reshape(-1, tuning.CHECK_REPEATS)
    errors = _errors(np.clip(function(held_out), *limits), outcomes)
    report = ExitReport(*errors, len(starts), early.unfinished + main.unfinished, _effective(earned))
    return ExitSolution(function, limits, report)


def _lives(problem: ExitProblem, starts: Array, seed: np.random.SeedSequence) -> Array:
    """How long some paths last, if the rate, taken as even along each, kills them."""
    ends = problem.endings(starts, np.ones(len(starts), bool), 0.0, seed)
    if ends.unfinished.mean() > 0.5:
        raise SimulationError(
            f"{ends.unfinished.mean():.0%} of the paths have not left the region by t_max = {problem.t_max:g}; "
            "check that they can, and raise t_max or dt"
        )
    clocks = np.random.default_rng(seed).exponential(size=len(starts))
    return ends.times * clocks / np.maximum(clocks, -np.log(np.maximum(ends.discount, np.finfo(float).tiny)))


def _fit(problem: ExitProblem, visits: Visits, values: Array, seed: np.random.SeedSequence) -> TreeFunction:
    """The rows of a path are kept together, so that the runs of rows that the fit holds out are whole paths."""
    x = np.concatenate([visits.points, visits.exits[None]]).swapaxes(0, 1)
    y, used = np.vstack([values, visits.payoffs]).T, np.vstack([visits.alive, visits.exited]).T
    return fit_function(x[used], y[used], seed=seed, executor=problem.executor, progress=problem.progress)


def _errors(predicted: Array, outcomes: Array) -> tuple[float, float, float]:
    """The first three fields of `ExitReport`, from several independent ``outcomes`` for each start."""
    squares = (outcomes.mean(axis=1) - predicted) ** 2 - outcomes.var(axis=1, ddof=1) / outcomes.shape[1]
    mse, stderr = max(squares.mean(), 0.0), squares.std(ddof=1) / math.sqrt(len(squares))
    spread = math.sqrt(predicted.var() + mse)
    scale = spread if spread > 1e-6 * np.abs(predicted).max() else np.abs(predicted).max() or 1.0
    return math.sqrt(mse) / float(scale), math.sqrt(mse + 2 * stderr) / float(scale), float(scale)


def _effective(earned: Array) -> float:
    """Kish's effective sample size."""
    if not earned.any():
        return 0.0
    sizes = np.abs(earned) / np.abs(earned).max()
    return float(sizes.sum() ** 2 / (sizes @ sizes))


def _warn_of_doubts(report: ExitReport, t_max: float) -> None:
    if report.unfinished:
        warn(
            f"{report.unfinished:,} of {report.paths:,} paths had not left the region by t_max = {t_max:g}. An "
            "estimate stands in for the rest of each, and the reported error does not cover that; raise t_max"
        )
    if report.effective_paths < tuning.FEWEST_EFFECTIVE:
        warn(
            f"the solution rests on only {report.effective_paths:.0f} effective paths of {report.paths:,}: the others "
            "earn next to nothing, by their rate or by where they leave; use more paths, or starts nearer the gains"
        )
    # The estimate less two standard errors.
    elif 2 * report.error**2 - report.error_bound**2 > defaults.verdicts.POOR_ERROR**2:
        warn(f"the held-out error is {report.error:.2f} of the solution's spread; more paths may help")
