"""Build a TreeFunction from a black box: repeat passes at growing ranks until held-out points agree."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from treenet.bases import bases_for
from treenet.errors import warn
from treenet.functions import TreeFunction
from treenet.inputs import Array, Seed, as_count, as_positive, as_seed
from treenet.network import Tree, TreeTensor, check_size
from treenet.runtime import progress_bar
from treenet.sketching.cross.passes import BlackBox, Grid, one_pass, whole_grid
from treenet.sketching.cross.result import Interpolant, InterpolationReport

_FIBRES = 32  # points through which the basis is tried, along each variable
_FIRST_RANK = 4
_SMALL_GRID = 5000  # points; taking them all costs about as much as adapting, and cannot miss any
_NOISE = 1e-14  # smaller relative singular values are rounding


def interpolate(
    func: Callable[[Array], Any],
    tree: Tree,
    basis: Any,
    max_rank: int | None = None,
    rtol: float = 1e-6,
    seed: Seed = 0,
    *,
    max_evaluations: int | None = None,
    progress: bool | None = None,
) -> Interpolant:
    """Approximate a function from its values at adaptively chosen points.

    Parameters
    ----------
    func : maps ``(n, d)`` points, whose column ``j`` is ``tree.variables[j]``, to ``n`` real or complex values.
    basis : one basis for all variables, or a sequence or mapping of them. They set the domain.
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
    if not isinstance(tree, Tree):
        raise TypeError(f"tree must be a Tree, such as Tree.balanced(d), not {type(tree).__name__}")
    bases, rtol = bases_for(basis, tree.variables), as_positive(rtol, "rtol", zero=True)
    max_rank = None if max_rank is None else as_count(max_rank, "max_rank")
    budget = 100_000 * max(len(bases), 20) if max_evaluations is None else as_count(max_evaluations, "max_evaluations")
    problem, rng = _Problem(tree, bases, max_rank, rtol), np.random.default_rng(as_seed(seed))
    with progress_bar(None, "interpolating", progress, unit=" points") as bar:
        function, report = _search(problem, BlackBox(func, bar), budget, rng)
    if not report.converged:
        warn(f"interpolate missed its tolerance, with {report}")
    return Interpolant(function.tensor, bases, report)


def _width(cap: int) -> int:
    """The columns of a sketch that may find ``cap`` ranks. A cap of zero is the cheapest pass: rank one, one column."""
    return 2 * cap + 4 if cap else 1


class _Problem:
    """What is asked for. Passes run on ``work``, the binarised tree, where a node has few candidate points."""

    def __init__(self, tree: Tree, bases: tuple[Any, ...], max_rank: int | None, rtol: float) -> None:
        self.tree, self.bases, self.max_rank, self.rtol = tree, bases, max_rank, rtol
        self.work = Tree(tree.parents, [node.variables for node in tree.nodes], variables=tree.variables).binarize()
        grids = {basis: Grid.of(basis) for basis in dict.fromkeys(bases)}
        self.grids = [grids[basis] for basis in bases]
        # A little over max_rank, then rounding, comes closer to the best at that rank than stopping there does.
        limit = 2**30 if max_rank is None else min(max_rank + max(2, max_rank // 4), 2**30)
        self.limits = np.array([2**30 if e.child.label == e.parent.label else limit for e in self.work.edges], int)
        self.check_cores([1] * len(self.work.nodes))

    def check_cores(self, ranks: list[int]) -> None:
        """Refuse ranks on ``work`` at which a core of the result would be too large."""
        tops = {node.label: ranks[node.index] for node in self.work.nodes}  # the last part of a node is its top
        for node in self.tree.nodes:
            shape = [self.bases[j].size for j in node.columns] + [tops[edge.index] for edge in node.edges]
            check_size(shape, f"the core of {node!r}", "use the binarised tree that tree.binarize() gives")

    def cost(self, caps: Array) -> int:
        """The most evaluations that a pass with these caps can take."""
        ranks: list[int] = []
        total = 0
        for node, cap in zip(self.work.nodes, [*caps.tolist(), 0], strict=True):
            sizes = [len(self.grids[j].points) for j in node.columns] + [ranks[child.index] for child in node.children]
            ranks.append(min(math.prod(sizes), max(cap, 1)))
            total += math.prod(sizes) * _width(cap)
        return total

    def affordable(self, caps: Array, budget: int) -> Array:
        """The caps, with the highest lowered until a pass fits in the budget, or to zero."""
        caps = np.minimum(caps, self.limits)
        while caps.any() and self.cost(caps) > budget:
            caps = np.minimum(caps, caps.max() - 1)
        return caps

    def blame(self, function: TreeFunction, otherwise: str) -> str:
        return "max_rank" if self.max_rank in function.tensor.ranks.values() else otherwise

    def finish(self, tensor: TreeTensor) -> TreeFunction:
        """From a pass's result to a function on the user's tree, in the user's bases."""
        tensor = tensor.round(rtol=max(self.rtol / 50, _NOISE))
        self.check_cores([*tensor.ranks.values(), 1])
        cores: dict[Any, Array] = {}
        for node, core in zip(self.work.nodes, tensor.cores, strict=True):
            for axis, child in reversed(list(enumerate(node.children, len(node.columns)))):
                if child.label == node.label:  # put the axes of that part of the node in place of the edge to it
                    part = cores.pop(child.index)
                    axes = np.arange(part.ndim - 1)
                    core = np.moveaxis(np.tensordot(part, core, (-1, axis)), axes, axis + axes)
            cores[node.index] = core
        tensor = TreeTensor(self.tree, list(cores.values()), log_scale=tensor.log_scale)
        if self.max_rank is not None:
            tensor = tensor.round(max_rank=self.max_rank)
        maps = {variable: grid.coefficients for variable, grid in zip(self.tree.variables, self.grids, strict=True)}
        return TreeFunction(tensor.apply(maps), self.bases)


def _check_points(d: int) -> int:
    """How many points to hold out. In many variables the error lies in rare points; in very many, memory binds."""
    return max(1000, min(250 * d, 5000, 5_000_000 // d))


def _rms(values: Array) -> float:
    largest = float(np.abs(values).max())
    return largest and largest * math.sqrt(np.mean(np.abs(values / largest) ** 2))


class _Sample:
    """Random points from the bases' measures, and the function's values there."""

    def __init__(self, box: BlackBox, bases: tuple[Any, ...], n: int, rng: np.random.Generator) -> None:
        self.points = np.stack([basis.measure.quantile(rng.random(n)) for basis in bases], axis=1).astype(float)
        self.values = box(self.points)

    def misfit(self, function: TreeFunction) -> Array:
        return np.abs(function(self.points) - self.values)

    def error(self, function: TreeFunction) -> float:
        return self.relative(self.misfit(function))

    def relative(self, misfit: Array) -> float:
        size = _rms(misfit)
        return size and size / (_rms(self.values) or size)


class _Columns:
    """The points at which each edge is sketched: where earlier passes did worst, and as many random ones."""

    def __init__(self, pool: _Sample, rng: np.random.Generator) -> None:
        self.pool, self.rng = pool, rng
        self.worst: list[Array] = []

    def learn_from(self, function: TreeFunction) -> float:
        """Note where a function is worst, and give its error on the pool."""
        misfit = self.pool.misfit(function)
        self.worst.insert(0, np.argsort(-misfit, kind="stable"))
        return self.pool.relative(misfit)

    def choose(self, caps: Array) -> Callable[[int], Array]:
        # Before any pass, the largest values stand in for the worst points, so that a narrow peak is seen.
        rankings = self.worst or [np.argsort(-np.abs(self.pool.values), kind="stable")]
        worst = list(dict.fromkeys(np.transpose(rankings).ravel().tolist()))

        def points(edge: int) -> Array:
            chosen = worst[: max(caps[edge], 1)]
            extra = self.rng.integers(len(worst), size=_width(caps[edge]) - len(chosen))
            return self.pool.points[[*chosen, *extra]]

        return points


def _basis_error(problem: _Problem, box: BlackBox, pool: _Sample) -> float:
    """The relative error that no rank can remove: that of interpolating along one variable at a time, summed."""
    points, values = pool.points[:_FIBRES], pool.values[:_FIBRES]
    errors = []
    for j, (basis, grid) in enumerate(zip(problem.bases, problem.grids, strict=True)):
        coefficients = grid.coefficients @ (grid.coordinates @ box.table(grid.points[:, None], [j], points))
        errors.append(_rms((basis.rows(points[:, j]) * coefficients).sum(axis=0) - values))
    scale = max(_rms(values), _rms(pool.values))
    return scale and math.hypot(*errors) / scale


def _search(
    problem: _Problem, box: BlackBox, budget: int, rng: np.random.Generator
) -> tuple[TreeFunction, InterpolationReport]:
    least, d = problem.cost(np.zeros(len(problem.work.edges), dtype=int)), len(problem.bases)
    if budget < least + 20:
        raise ValueError(f"max_evaluations is {budget}, but even rank 1 takes {least + 20} here; raise it")
    n = min(_check_points(d), max(budget // 20, 10), (budget - least) // 2)
    held_out = _Sample(box, problem.bases, n, rng)
    if d <= 16 and math.prod(len(grid.points) for grid in problem.grids) <= min(_SMALL_GRID, budget - n):
        function = problem.finish(whole_grid(box, problem.work, problem.grids))
        error, passes = held_out.error(function), 1
        reason = problem.blame(function, "basis" if error > 100 * _NOISE else "stalled")
    else:
        columns = _Columns(_Sample(box, problem.bases, n, rng), rng)
        error, function, reason, passes = _adapt(problem, box, budget, held_out, columns)
    reason = "converged" if error <= problem.rtol else reason
    return function, InterpolationReport(error, problem.rtol, reason, box.evaluations, passes)


def _adapt(
    problem: _Problem, box: BlackBox, budget: int, held_out: _Sample, columns: _Columns
) -> tuple[float, TreeFunction, str, int]:
    """The least error of any pass, its function, the reason to stop, and the number of passes."""
    edges = len(problem.work.edges)
    caps = problem.affordable(np.full(edges, _FIRST_RANK), budget - box.evaluations)
    # An edge's sketch sees less error than the final function has, so each gets a tenth of its share.
    share, floor, idle, passes, reason = 0.1 / math.sqrt(max(edges, 1)), 0.0, 0, 0, ""
    best: tuple[float, Any] = (math.inf, None)
    while not reason:
        tolerance = max(share * max(problem.rtol, floor), _NOISE)
        tensor = one_pass(box, problem.work, problem.grids, np.maximum(caps, 1), tolerance, columns.choose(caps))
        function, ranks, passes = problem.finish(tensor), np.array(list(tensor.ranks.values()), int), passes + 1
        # The pool was fitted to, so it cannot vouch for the function, but it can expose what the other points miss.
        error, full = max(held_out.error(function), columns.learn_from(function)), ranks >= caps
        growing = (full & (caps < problem.limits)).any()
        idle = 0 if error < 0.7 * best[0] else idle + 1
        best = min(best, (error, function), key=lambda pair: pair[0])
        if best[0] <= problem.rtol / 3:  # a margin for the error of the estimate
            return *best, "converged", passes
        if passes == 1 and 4 * _FIBRES * sum(basis.size for basis in problem.bases) < budget - box.evaluations:
            floor = _basis_error(problem, box, columns.pool)
        wanted = np.minimum(np.where(full, np.maximum(2 * caps, 2), ranks + 3), problem.limits)
        caps = problem.affordable(wanted, budget - box.evaluations)
        share /= 1 if growing else 10
        if floor > 100 * _NOISE and best[0] <= (5 if idle else 1.3) * floor:
            reason = "basis"
        elif idle >= 2 and not growing:
            reason = problem.blame(function, "stalled")
        elif problem.cost(caps) > budget - box.evaluations or ((caps < wanted).any() and caps.max() <= ranks.max()):
            reason = "budget"
    return *best, reason, passes
