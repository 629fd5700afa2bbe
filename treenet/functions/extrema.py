"""The least value of a tree function: a search over the tree on a fine grid, and then L-BFGS-B.

Cut at an edge, ``f(x, y) = u(x) . v(y)``. Whatever the best ``y`` is, the best ``x`` minimises ``u(x) . v(y)``. So a
pass from the leaves to the root keeps, for each subtree, its best setting against each of a population of ``y``, and
builds a node's settings from those of its children. This is dynamic programming with sampled boundary conditions.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.defaults import answers as tuning
from treenet.errors import warn
from treenet.functions.ranges import given_ranges, usual_range
from treenet.inputs import Array, Seed, as_count, as_seed
from treenet.network import TreeTensor, contract_core, regroup
from treenet.network.linalg import transform
from treenet.network.nodes import abridged
from treenet.network.scaling import normalized, normalized_columns

_MOST_SCORES = 2**21  # held at once

Field = Callable[[Array], Any]


def minimize(
    tensor: TreeTensor, bases: Sequence[FullBasis], value: Field, grad: Field, domain: Any, restarts: int, seed: Seed
) -> Array:
    """The best point found for the function with this tensor and bases, and with these values and gradients."""
    if tensor.dtype.kind == "c":
        raise TypeError("a complex function has no least or greatest value; interpolate its real part or its modulus")
    variables, restarts = tensor.tree.variables, as_count(restarts, "restarts")
    given = given_ranges(domain, bases, variables)
    box = np.array([given.get(v, usual_range(basis)) for v, basis in zip(variables, bases, strict=True)])
    rng = np.random.default_rng(as_seed(seed, "minimize", tensor, box))
    search = _Search(regroup(tensor.astype(float), tensor.tree.binarize()), bases, box, value, grad, rng)
    found = np.array([search.run(np.empty((0, len(bases)))) for _ in range(restarts)])
    point = search.run(found[np.argsort(value(found))])  # this one can join the best parts of the others
    for j, basis in enumerate(bases):
        if basis.periodic:
            point[j] = box[j, 0] + (point[j] - box[j, 0]) % np.ptp(basis.domain)
    outwards = np.where(grad(point) > 0, point <= box[:, 0], (grad(point) < 0) & (point >= box[:, 1]))
    cut_off = [variables[j] for j in np.flatnonzero(outwards).tolist() if np.isinf(bases[j].domain).any()]
    if cut_off := [variable for variable in cut_off if variable not in given]:
        warn(
            f"the function goes on past the edge of the range searched for the unbounded variables {abridged(cut_off)}"
            ", and may have no extreme value; say where to search with domain="
        )
    return point


class _Search:
    """A function on a tree whose nodes have at most two variables and children in all, and the box to search."""

    def __init__(
        self,
        tensor: TreeTensor,
        bases: Sequence[FullBasis],
        box: Array,
        value: Field,
        grad: Field,
        rng: np.random.Generator,
    ) -> None:
        self.tree, self.bases, self.box, self.value, self.grad, self.rng = tensor.tree, bases, box, value, grad, rng
        cores = [normalized(core)[0] for core in tensor.cores]
        self.cores = [*cores[:-1], cores[-1][..., None]]

    def run(self, known: Array) -> Array:
        """A local minimum that is no worse than the first of the ``known`` points. Their coordinates join the grid."""
        grids = [np.append(known[:, j], self._grid(j)) for j in range(len(self.bases))]
        rows = [basis.rows(grid) for basis, grid in zip(self.bases, grids, strict=True)]
        sizes, shape = [len(grid) for grid in grids], (tuning.POPULATION, len(grids))
        population, least = self.rng.integers(sizes, size=shape), np.inf
        count = min(len(known), tuning.POPULATION)
        population[:count] = np.arange(count)[:, None]
        for _ in range(tuning.MOST_PASSES):
            best = self._improve(rows, population)
            point = np.array([grid[i] for grid, i in zip(grids, best, strict=True)])
            previous, least = least, self.value(point)
            if not least < previous:
                break
            # From the best point itself to wholly random ones, so that surroundings near and far are tried.
            redrawn = self.rng.random(shape) < np.linspace(0, 1, tuning.POPULATION)[:, None]
            population = np.where(redrawn, self.rng.integers(sizes, size=shape), best)
        return self._polish(point)

    def _grid(self, j: int) -> Array:
        """Points of one variable's range, shifted anew each time, and closer together where its basis is finer."""
        basis, (low, high) = self.bases[j], self.box[j]
        if basis.measure.discrete:
            return np.arange(low, high + 1)
        count = tuning.GRID_DENSITY * (basis.size + 2) // 2
        steps = (np.arange(count) + self.rng.random()) / count
        by_measure = basis.measure.quantile(np.sin(np.pi / 2 * steps) ** 2)
        points = np.concatenate([[low, high], low + (high - low) * steps, by_measure, basis.breaks])
        return points[(low <= points) & (points <= high)]

    def _surroundings(self, rows: Sequence[Array], population: Array) -> dict[int, Array]:
        """For each node, the direction of ``v(y)`` at its upper edge, for every point ``y`` of the population."""
        incoming: list[list[Any]] = []
        below: list[Array] = []
        ones = np.ones(len(population))
        for node, core in zip(self.tree.nodes, self.cores, strict=True):
            legs = [rows[j][:, population[:, j]] for j in node.columns]
            incoming.append(legs + [below[child.index] for child in node.children])
            vectors = contract_core(core, [*incoming[-1], None])
            below.append(normalized_columns(vectors.reshape(len(vectors), -1) * ones)[0])
        above = {self.tree.root.index: ones[None]}
        for node in reversed(self.tree.nodes):
            for axis, child in enumerate(node.children, len(node.columns)):
                others = [*incoming[node.index], above[node.index]]
                others[axis] = None
                above[child.index] = normalized_columns(contract_core(self.cores[node.index], others))[0]
        return above

    def _improve(self, rows: Sequence[Array], population: Array) -> Array:
        """One pass: the grid indices of a point at least as good as the first of the population."""
        above = self._surroundings(rows, population)
        vectors: dict[int, Array] = {}  # u(x) of the settings kept for a subtree; the first is the population's first
        settings: list[Array] = []  # for each node, the choice along each of its axes in each kept setting
        for node, core in zip(self.tree.nodes, self.cores, strict=True):
            parts = [rows[j] for j in node.columns] + [vectors.pop(child.index) for child in node.children]
            present = [*population[0, list(node.columns)], *[0] * len(node.children)]
            best = _best_choices(core, parts, above[node.index][:, : 1 if node.parent is None else None])
            settings.append(np.vstack([present, best]).astype(int))
            chosen = [part[:, choices] for part, choices in zip(parts, settings[-1].T, strict=True)]
            vectors[node.index] = normalized(contract_core(core, [*chosen, None]).reshape(core.shape[-1], -1))[0]
        point, taken = np.zeros(len(rows), dtype=int), {self.tree.root.index: -1}
        for node in reversed(self.tree.nodes):
            choices = settings[node.index][taken[node.index]]
            point[list(node.columns)] = choices[: len(node.columns)]
            taken.update(zip((child.index for child in node.children), choices[len(node.columns) :], strict=True))
        return point

    def _polish(self, start: Array) -> Array:
        from scipy.optimize import minimize

        low, high = self.box.copy().T
        step = (high - low) / [tuning.GRID_DENSITY * basis.size for basis in self.bases]
        for j, basis in enumerate(self.bases):
            if basis.measure.discrete:
                low[j], high[j], step[j] = start[j], start[j], 1
            elif basis.periodic and high[j] - low[j] >= np.ptp(basis.domain):
                low[j], high[j] = -np.inf, np.inf
        level, scale = self.value(start), np.abs(self.grad(start) * step).max()
        if not 0 < scale < np.inf:
            return start
        bounds = np.transpose([(low - start) / step, (high - start) / step])

        def point(moves: Array) -> Array:
            inside = np.clip(start + step * moves, low, high)
            return np.select([moves <= bounds[:, 0], moves >= bounds[:, 1]], [low, high], inside)

        def objective(moves: Array) -> tuple[float, Array]:
            x = point(moves)
            return (self.value(x) - level) / scale, self.grad(x) * step / scale

        options = {"maxfun": tuning.MOST_STEPS, "ftol": 1e-13, "gtol": 1e-8}
        result = minimize(objective, np.zeros(len(start)), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return point(result.x) if result.fun < 0 else start


def _best_choices(core: Array, parts: Sequence[Array], surroundings: Array) -> Array:
    """The distinct combinations of one column from each part that are best against some column of ``surroundings``."""
    if not parts:
        return np.zeros((0, 0), dtype=int)
    shape = [part.shape[1] for part in parts]
    step, best = max(_MOST_SCORES // int(np.prod(shape)), 1), set()
    for start in range(0, surroundings.shape[1], step):
        scores = np.tensordot(surroundings[:, start : start + step], core, (0, -1))
        for axis, part in enumerate(parts, 1):
            scores = transform(scores, axis, part.T)
        best.update(scores.reshape(len(scores), -1).argmin(axis=1).tolist())
    return np.transpose(np.unravel_index(sorted(best), shape))
