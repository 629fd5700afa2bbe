"""The built-in candidates of `fit_function`: sparse expansions, and tree tensors of low rank."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from treenet.defaults import regression_trees as tuning
from treenet.fitting.regression.problem import Features, RegressionProblem
from treenet.fitting.regression.trees import clustered_tree, expansion_tensor, rearranged
from treenet.inputs import Array, child_seed
from treenet.network import Tree, TreeTensor
from treenet.runtime import raise_if_cancelled
from treenet.training.alternating import Sweep
from treenet.training.expansion import Expansion, grow, linear, pruned, widened
from treenet.training.newton import Coefficients, Entries, Model, refitted, stepped
from treenet.training.observations import EXACT, Observations


@dataclass(frozen=True, eq=False)
class View:
    """A problem's rows in one set of bases."""

    problem: RegressionProblem
    name: str
    features: Features

    @cached_property
    def training(self) -> Observations:
        return self.features(self.problem.training)

    @cached_property
    def held(self) -> Observations:
        return self.features(self.problem.judging, slopes=False)

    def tree_for(self, expansion: Expansion) -> Tree:
        return self.problem.tree or clustered_tree(expansion, self.problem.variables)

    def tidied(self, tensor: TreeTensor, noise: float) -> TreeTensor:
        """``tensor`` on a tree that suits it better, unless the user chose the tree."""
        if self.problem.tree is not None:
            return tensor
        return rearranged(tensor, 3 * math.sqrt(max(noise, EXACT) / len(self.training)))


@dataclass(frozen=True, eq=False)
class SparseFit:
    """An expansion in products of at most ``order`` variables, or a linear one if that is 0."""

    view: View
    expansion: Expansion
    order: int

    @cached_property
    def tensor(self) -> TreeTensor:
        tensor = self.view.tidied(expansion_tensor(self.expansion, self.view.tree_for(self.expansion)), EXACT)
        return tensor.round(max_rank=self.view.problem.max_rank) if self.view.problem.max_rank else tensor

    @property
    def sizes(self) -> list[int]:
        sizes = [1] * len(self.view.problem.variables)
        for column, k in (pair for term in self.expansion.terms for pair in term):
            sizes[column] = max(sizes[column], k + 1)
        return sizes

    @property
    def converged(self) -> bool:
        return self.expansion.converged

    def residuals(self, rows: Observations) -> Array:
        return rows.residuals(self.tensor) if self.view.problem.max_rank else self.expansion.residuals(rows)

    def on(self, rows: Observations) -> SparseFit:
        """This fit, continued on more rows."""
        if not self.order:
            return replace(self, expansion=linear(rows))
        more = grow(rows, self.order, self.view.problem.effort * tuning.EXPANSION_WORK / 2, self.expansion.terms)
        return replace(self, expansion=replace(more, converged=more.converged or self.converged))

    def on_all(self, sample: Observations, total: Callable[[Model], Array], weight: float) -> SparseFit:
        """This fit on a stream, which may show terms that were lost in the sample's noise; see `refitted`."""
        start = widened(self.expansion, sample, tuning.SPARE_DEGREES) if self.order else self.expansion
        model, precision, noise = refitted(Coefficients(start), sample, total, weight, start.inflation)
        return replace(self, expansion=pruned(model.expansion, precision, noise) if self.order else model.expansion)


@dataclass(frozen=True, eq=False)
class TreeFit:
    """A tensor of low rank, whose held-out loss is ``noise``; ``inflation`` is as for an `Expansion`."""

    view: View
    tensor: TreeTensor
    noise: float
    inflation: float
    converged: bool = True

    @property
    def sizes(self) -> list[int]:
        return list(self.tensor.sizes)

    def padded(self, sizes: Sequence[int]) -> TreeFit:
        """The same function, with room for ``sizes`` functions of each variable that it depends on."""
        pairs = zip(self.tensor.tree.variables, sizes, self.tensor.sizes, strict=True)
        return replace(self, tensor=self.tensor.apply({v: np.eye(new, old) for v, new, old in pairs if old > 1}))

    def residuals(self, rows: Observations) -> Array:
        return rows.residuals(self.tensor)

    def swept(self, rows: Observations, *, grow: bool) -> tuple[TreeFit, float]:
        """The fit after one more sweep, and the work that it took."""
        raise_if_cancelled()
        noise = max(self.noise, EXACT) * self.inflation
        sweep = Sweep(self.tensor, rows, noise, self.view.problem.max_rank or tuning.MOST_RANK, grow=grow)
        return replace(self, tensor=sweep.run()), sweep.work

    def on(self, rows: Observations) -> TreeFit:
        fit, spent = self, 0.0
        for _ in range(tuning.LAST_SWEEPS):
            if spent < self.view.problem.effort * tuning.TREE_WORK / 5:
                fit, work = fit.swept(rows, grow=False)
                spent += work
        return replace(fit, tensor=_trimmed(fit.tensor))

    def on_all(self, sample: Observations, total: Callable[[Model], Array], weight: float) -> TreeFit:
        tensor, noise = self.padded(sample.sizes).tensor, max(self.noise, EXACT) * self.inflation
        entries = Entries.of(tensor, sample, noise, weight * len(sample))
        return replace(self, tensor=_trimmed(refitted(entries, sample, total, weight, self.inflation)[0].tensor))


Fit = SparseFit | TreeFit


def sizes_for_stream(fit: Fit) -> list[int]:
    """How many functions of each variable ``fit.on_all`` may use."""
    return [
        min(size + tuning.SPARE_DEGREES, most) for size, most in zip(fit.sizes, fit.view.training.sizes, strict=True)
    ]


def _trimmed(tensor: TreeTensor) -> TreeTensor:
    """``tensor`` without the last functions of each variable, as far as nothing uses them."""
    cuts = {}
    for node, core in zip(tensor.tree.nodes, tensor.cores, strict=True):
        for axis, variable in enumerate(node.variables):
            heights = np.abs(np.moveaxis(core, axis, 0)).reshape(core.shape[axis], -1).max(axis=1)
            used = np.flatnonzero(heights > 1e-13 * heights.max()).max(initial=0) + 1
            cuts[variable] = np.eye(used, core.shape[axis])
    return tensor.apply(cuts)


@dataclass(frozen=True)
class _BuiltIn:
    view: View

    def losses(self, model: Fit, problem: RegressionProblem) -> Array:
        return (model.residuals(self.view.held) / self.view.held.roots) ** 2


class Linear(_BuiltIn):
    name = "linear"

    def fit(self, problem: RegressionProblem) -> SparseFit:
        return SparseFit(self.view, linear(self.view.training), 0)


@dataclass(frozen=True)
class Sparse(_BuiltIn):
    """A sum of functions of one variable; or, from that as its ``start``, a sum of products."""

    start: SparseFit | None = None

    @property
    def name(self) -> str:
        return f"{'products' if self.start else 'additive'}, {self.view.name}"

    def fit(self, problem: RegressionProblem) -> SparseFit | None:
        rows, budget = self.view.training, problem.effort * tuning.EXPANSION_WORK
        if self.start is None:
            return SparseFit(self.view, grow(rows, 1, budget), 1)
        expansion = grow(rows, len(problem.variables), budget, self.start.expansion.terms)
        return SparseFit(self.view, expansion, len(problem.variables)) if max(map(len, expansion.terms)) > 1 else None


@dataclass(frozen=True)
class LowRank(_BuiltIn):
    """A tree tensor by alternating least squares, from an expansion or, with an ``attempt`` number, at random.

    ``to_beat`` is the held-out loss of the leader.
    """

    start: SparseFit | None
    attempt: int = 0
    to_beat: float = np.inf

    @property
    def name(self) -> str:
        return f"tree {self.attempt}, {self.view.name}" if self.attempt else f"tree, {self.view.name}"

    def fit(self, problem: RegressionProblem) -> TreeFit:
        rows, fit = self.view.training, self._first(problem)
        stride = int(len(rows) / (tuning.HEAT * problem.effort))
        if self.attempt and stride > 1 and self.to_beat < np.inf:
            fit = self._swept(fit, rows.thinned(stride), problem)
            if 1 - fit.noise < tuning.PROMISE * max(1 - self.to_beat, 0):
                return fit
        fit = self._swept(fit, rows, problem)
        if fit.noise == np.inf:
            return fit
        lean = fit.swept(rows, grow=False)[0]
        loss = self.view.held.loss(lean.tensor)
        return replace(lean, noise=max(loss, rows.loss(lean.tensor))) if loss <= fit.noise else fit

    def _swept(self, fit: TreeFit, rows: Observations, problem: RegressionProblem) -> TreeFit:
        """The best on held-out rows of a series of sweeps."""
        budget = problem.effort * tuning.TREE_WORK / (2 if self.attempt else 1)
        progress = min(tuning.PROGRESS, 200 * tuning.PROGRESS * fit.inflation / len(rows))
        best, lowest, last, idle, newton = replace(fit, noise=np.inf), np.inf, np.inf, 0, 0
        for sweep in range(math.ceil(tuning.SWEEPS * problem.effort)):
            fit, work = fit.swept(rows, grow=True)
            loss, budget = rows.loss(fit.tensor), budget - work
            if sweep >= newton and sweep > 1:
                tensor, work = _newton_steps(fit.tensor, rows, loss, budget / 4)
                newton = sweep + (1 if tensor is not fit.tensor else sweep)
                fit, loss, budget = replace(fit, tensor=tensor), rows.loss(tensor), budget - work
            noise = self.view.held.loss(fit.tensor)
            fit = replace(fit, noise=max(noise, loss))
            idle = 0 if noise < (1 - progress) * lowest or loss < 0.8 * last else idle + 1
            best, lowest, last = fit if noise < lowest else best, min(lowest, noise), min(last, loss)
            if idle == tuning.PATIENCE or noise <= 100 * EXACT:
                return best
            if budget < 0:
                break
            fit = replace(fit, tensor=self.view.tidied(fit.tensor, fit.noise))
        return replace(best, converged=idle > 0)

    def _first(self, problem: RegressionProblem) -> TreeFit:
        rows, start = self.view.training, self.start
        inflation = 1.0 if start is None else start.expansion.inflation
        if start is not None and not self.attempt:
            noise = max(np.mean(start.residuals(part) ** 2) for part in (rows, self.view.held))
            return TreeFit(self.view, self.view.tidied(start.tensor, noise), noise, inflation).padded(rows.sizes)
        tree = problem.tree or (
            start.tensor.tree if start else clustered_tree(Expansion([], np.zeros(0), np.zeros(0)), problem.variables)
        )
        tensor = TreeTensor.random(
            tree,
            rows.sizes,
            min(2 + (self.attempt - 1) % tuning.FIRST_RANKS, problem.max_rank or tuning.MOST_RANK),
            child_seed(problem.seed, self.attempt),
        )
        degree = tuning.FIRST_DEGREES[(self.attempt - 1) % len(tuning.FIRST_DEGREES)]
        decay = {
            v: np.diag(tuning.DECAY ** np.arange(size) * (np.arange(size) <= degree) if ordered else np.ones(size))
            for v, size, ordered in zip(problem.variables, rows.sizes, rows.ordered, strict=True)
        }
        tensor = tensor.apply(decay)
        return TreeFit(self.view, tensor * (1 / tensor.norm()), tuning.FIRST_NOISE, inflation)


def _newton_steps(tensor: TreeTensor, rows: Observations, loss: float, budget: float) -> tuple[TreeTensor, float]:
    """Newton steps for as long as each is a leap, and the work that they took."""
    spent = 0.0
    while loss > EXACT:
        entries = Entries.of(tensor, rows, loss, len(rows))
        work = (len(rows) + len(entries.ridge)) * len(entries.ridge) * (len(entries.ridge) + 100)
        if spent + work > budget:
            break
        moved, spent = stepped(entries, rows), spent + work
        if not rows.loss(moved) < tuning.NEWTON_GAIN * loss:
            break
        tensor, loss = moved, rows.loss(moved)
    return tensor, spent
