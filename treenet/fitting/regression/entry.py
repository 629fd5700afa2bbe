"""`fit_function`: a function from its values at scattered points, with all settings chosen on held-out rows."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from treenet.bases import FullBasis, as_domains, optional_bases
from treenet.data import Block, Samples, Survey, batch_means, warn_if_degrees
from treenet.defaults import regression as tuning
from treenet.errors import DomainError
from treenet.fitting.contest import Candidate, Contest
from treenet.fitting.regression.candidates import (
    Fit,
    Linear,
    LowRank,
    Sparse,
    SparseFit,
    TreeFit,
    View,
    sizes_for_stream,
)
from treenet.fitting.regression.columns import Column, ColumnBasis, category_basis
from treenet.fitting.regression.problem import (
    Features,
    RegressionProblem,
    basis_size,
    has_constant,
    held_out,
    without_copies,
)
from treenet.fitting.regression.reading import Categories, read
from treenet.fitting.regression.result import FittedFunction, RegressionReport
from treenet.functions import TreeFunction
from treenet.functions.batches import require_inside
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_positive, as_seed, child_seed
from treenet.network import Tree, TreeTensor
from treenet.network.tree import require_tree
from treenet.progress import progress_bar, stages
from treenet.runtime import single_threaded
from treenet.training.newton import Model, sums

_EXACT_LOSS = 1e-22  # what rounding leaves of a fit that is exact


def fit_function(
    x: Any,
    y: Any,
    tree: Tree | None = None,
    basis: Any = None,
    max_rank: int | None = None,
    *,
    weights: Any = None,
    domain: Any = None,
    gradients: Any = None,
    candidates: Sequence[Candidate[RegressionProblem, TreeFunction]] = (),
    effort: float = 1.0,
    seed: Seed = DEFAULT_SEED,
    executor: Any = None,
    progress: bool | None = None,
) -> FittedFunction:
    """The function that predicts the values ``y`` at the points ``x`` best, in the sense of least squares.

    ``x`` is an ``(n, d)`` array, memory map, DataFrame or Dask array, or a re-iterable of such chunks. Columns of text
    or of pandas categories are categorical. ``y`` has one value for each row, or is the name of a column of ``x``.
    ``gradients``, shaped like ``x``, are fitted too.

    Linear and additive fits, sparse sums of products and trees of low rank compete with any ``candidates`` on held-out
    runs of rows, and the winner is fitted again to all rows. Of very many rows, a subsample makes the choices, and the
    last fit streams over all of them, on ``executor`` if there is one. ``effort`` scales the work and the subsample.

    Without ``tree``, one is chosen. Without ``basis`` (or where an entry of it is None), a column gets polynomials or
    splines that are orthonormal under its distribution. Those level off outside the range of the data, and refuse
    points outside ``domain``, where an end may be None. ``max_rank`` caps the ranks. See ``report`` on the result.
    """
    if tree is not None:
        require_tree(tree)
    max_rank = None if max_rank is None else as_count(max_rank, "max_rank")
    effort = as_positive(effort, "effort")
    data, variables, categories = read(x, y, gradients, tree, weights, executor)
    given, limits = optional_bases(basis, variables), as_domains(domain, variables, open=True)
    with stages(progress):
        survey = data.survey(progress=progress)
        if survey.count < tuning.FEWEST_ROWS:
            raise ValueError(
                f"too few rows: a fit needs at least {tuning.FEWEST_ROWS} of positive weight, not {survey.count}"
            )
        root = as_seed(seed, "fit_function", data.fingerprint())
        equations = len(data.variables) - len(variables)
        size = np.clip(
            tuning.SAMPLE_VALUES / (len(variables) * basis_size(len(variables)) * equations), *tuning.SAMPLE_ROWS
        )
        sample = data.subsample(int(size * max(effort, 1)), child_seed(root, 0))
        whole = len(sample.rows) == survey.count
        sample = without_copies(sample, len(variables))
        with single_threaded():  # so that no choice can depend on the number of threads
            columns = _columns(sample, survey, variables, given, limits, categories)
            discrete = [j for j, c in enumerate(columns) if isinstance(c, FullBasis) and c.measure.discrete]
            held = held_out(sample, discrete, np.random.default_rng(child_seed(root, 1)))
            problem = RegressionProblem(variables, tree, max_rank, sample, held, effort, child_seed(root, 2))
            contest = _compete(problem, columns, candidates, progress)
        winner = function = contest.best.model
        if isinstance(winner, SparseFit | TreeFit):
            fit = _on_all_rows(winner, None if whole else data, survey, progress)
            function = _as_function(fit, _loss(contest.best.losses, problem))
        elif not isinstance(winner, TreeFunction):
            raise TypeError(f"the candidate {contest.best.name!r} must fit a TreeFunction, not {type(winner).__name__}")
    return FittedFunction(function.tensor, function.bases, _report(contest, function, survey), categories)


def _columns(
    sample: Block,
    survey: Survey,
    variables: Sequence[Hashable],
    given: Sequence[FullBasis | None],
    limits: Array,
    categories: Categories,
) -> list[Column | FullBasis]:
    """For each variable its basis, or what is needed to make bases for it."""
    warn_if_degrees(sample.rows, given, variables)
    columns: list[Column | FullBasis] = []
    for j, (variable, basis) in enumerate(zip(variables, given, strict=True)):
        values, seen = sample.rows[:, j], (float(survey.low[j]), float(survey.high[j]))
        if variable not in categories and (seen[0] < limits[j, 0] or seen[1] > limits[j, 1]):
            raise DomainError(
                f"x runs from {seen[0]} to {seen[1]} in variable {variable!r}, outside its domain "
                f"{tuple(limits[j].tolist())}; widen that, or drop those rows"
            )
        if basis is not None:
            require_inside(np.append(values, seen)[None], [basis], [variable], "x")
            columns.append(basis)
        elif variable in categories:
            if len(categories[variable]) > tuning.MOST_CATEGORIES:
                raise ValueError(
                    f"variable {variable!r} has {len(categories[variable])} categories, "
                    f"more than {tuning.MOST_CATEGORIES}; "
                    "drop it if it names the rows, or else merge its rare categories"
                )
            columns.append(category_basis(values, sample.row_weights, len(categories[variable])))
        else:
            columns.append(Column(values, sample.row_weights, seen, tuple(limits[j])))
    return columns


def _compete(
    problem: RegressionProblem, columns: Sequence[Column | FullBasis], others: Sequence[Any], progress: bool | None
) -> Contest[Any]:
    """Enter the candidates from simple to rich, until one is exact."""
    contest: Contest[Any] = Contest(problem, problem.judging.weights)
    constant = all(isinstance(column, Column) or has_constant(column) for column in columns)
    apart = constant and problem.max_rank is None and abs(problem.mean) > tuning.FAR_FROM_ZERO * problem.spread
    with progress_bar(None, "comparing fits", progress, "fit") as bar:

        def enter(candidate: Any, margin: float = tuning.MARGIN) -> tuple[float, Any]:
            entry = contest.enter(candidate, margin=margin)
            bar.update()
            return (np.inf, None) if entry is None else (_loss(entry.losses, problem), entry.model)

        def leading() -> float:
            return _loss(contest.best.losses, problem)

        def unsolved() -> bool:
            return leading() > _EXACT_LOSS

        lowest, start, first = np.inf, None, None
        for name, features in problem.features(columns, problem.mean if apart else 0.0):
            view = View(problem, name, features)
            first = first or view
            if not constant:
                enter(LowRank(view, None, 1))
                break
            loss, fit = enter(Sparse(view))
            if view is first:
                enter(Linear(view))
            if len(columns) > 1 and unsolved():
                richer = enter(Sparse(view, fit), -tuning.MARGIN if contest.best.model is fit else tuning.MARGIN)
                loss, fit = (loss, fit) if richer[1] is None else richer
            if start is None or loss < tuning.BETTER_START * lowest:
                lowest, start = loss, fit
            if not unsolved():
                break
        if len(columns) > 1 and unsolved() and first is not None:
            if start is not None and len(start.expansion.terms) > 1:
                enter(LowRank(start.view, start))
            little = tuning.LITTLE_EXPLAINED[len(problem.y) > tuning.MANY_ROWS * problem.effort]
            before = leading()
            for attempt in range(1 + (not constant), 2 * tuning.ATTEMPTS + 1):
                rugged = leading() < tuning.RUGGED * before and len(problem.y) <= tuning.MANY_ROWS * problem.effort
                if unsolved() and (attempt == 1 or rugged or (leading() > little and attempt <= tuning.ATTEMPTS)):
                    enter(
                        LowRank(first, start, attempt, leading()), tuning.LUCK[leading() > tuning.LITTLE_EXPLAINED[0]]
                    )
        for candidate in others:
            enter(candidate)
    return contest


def _loss(losses: Array, problem: RegressionProblem) -> float:
    return float(np.average(losses, weights=problem.judging.weights))


def _on_all_rows(fit: Fit, data: Samples | None, survey: Survey, progress: bool | None) -> Fit:
    """The fit on the whole sample, and then on the ``data`` if the sample is only a part of them."""
    sample = fit.view.problem.sample
    with single_threaded():
        rows = fit.view.features(sample)
        fit = fit.on(rows)
    if data is None:
        return fit
    sizes = sizes_for_stream(fit)
    features = replace(fit.view.features.leading(sizes), weight=survey.weight / survey.count)

    def total(model: Model) -> Array:
        return data.total(partial(_block_sums, features, model), "fitting all rows", progress)

    rows = replace(rows, legs=[leg[:size] for leg, size in zip(rows.legs, sizes, strict=True)])
    return fit.on_all(rows, total, survey.count / len(sample.rows))


def _block_sums(features: Features, model: Model, block: Block) -> Array:
    return sums(model, features(block.usable()))


def _as_function(fit: Fit, loss: float) -> TreeFunction:
    """A fit in the units of ``y``, and in the bases that the user gave."""
    features, tensor = fit.view.features.leading(fit.tensor.sizes), fit.tensor * fit.view.features.scale
    if features.offset:
        tensor += TreeTensor.product(tensor.tree, [np.eye(size)[0] for size in tensor.sizes]) * features.offset
    changes = zip(tensor.tree.variables, features.matrices, strict=True)
    tensor = tensor.apply({variable: matrix.T for variable, matrix in changes if matrix is not None})
    growth = max(loss, _EXACT_LOSS) ** -0.25  # the smaller the error, the further out the polynomials can be trusted
    pairs = zip(features.bases, features.matrices, strict=True)
    return TreeFunction(
        tensor, [b.continued(growth) if m is None and isinstance(b, ColumnBasis) else b for b, m in pairs]
    )


def _report(contest: Contest[Any], function: TreeFunction, survey: Survey) -> RegressionReport:
    problem, winner = contest.problem, contest.best.model
    loss, stderr = map(float, batch_means(contest.best.losses, problem.judging.weights))
    ranks = tuple(function.tensor.ranks.values())
    built_in = isinstance(winner, SparseFit | TreeFit)
    if loss <= _EXACT_LOSS or not built_in:
        reason = "exact" if built_in else "candidate"
    elif max(ranks, default=0) == problem.max_rank:
        reason = "max_rank"
    else:
        reason = "converged" if winner.converged else "budget"
    sizes = dict(zip(problem.variables, function.tensor.sizes, strict=True))
    return RegressionReport(
        error=math.sqrt(loss),
        stderr=math.sqrt(loss + stderr) - math.sqrt(loss),
        rmse=math.sqrt(loss) * problem.spread,
        ranks=ranks,
        degrees={variable: size - 1 for variable, size in sizes.items()},
        left_out=tuple(variable for variable, size in sizes.items() if size == 1),
        stop_reason=reason,
        rows=survey.count,
        held_out=len(contest.best.losses),
        standings=contest.standings(),
    )
