"""A density that cannot be negative: a hidden state on every node of the tree, fitted by maximum likelihood.

Each node's state depends on its parent's, and each variable on its own node's state through a mixture of B-splines:

    p(x) = sum_h prod_nodes transition[h_node, h_parent] prod_j sum_k emission_j[h_node(j), k] spline_k(x_j)

That is a tree tensor whose ranks are the number of states. It is fitted by expectation-maximisation (EM), whose
expected counts are sums over samples, like a sketch's moments.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from treenet.bases import BSpline, Mapped
from treenet.inputs import Array
from treenet.network import Node, Tree, TreeTensor

# A value is stored as its cell of the marginal distribution, so that the splines at it are one row of a table.
_SCORES = np.linspace(-4.2, 4.2, 2048)
_CELL_EDGES = ndtr((_SCORES[1:] + _SCORES[:-1]) / 2)
_PRIOR = 0.25  # imagined samples in each state, spread evenly, which keep every probability positive
_NEIGHBOURS, _FALL_OFF = 12, 0.7  # a node's first states cluster this many variables, weighted by distance
_BATCH = 512


def splines(size: int) -> BSpline:
    """Quadratic B-splines for the level of a marginal, with finer knots in the tails, where dependence is sharpest."""
    knots = ndtr(1.25 * ndtri(np.linspace(0, 1, size - 1)[1:-1]))
    return BSpline(size, (0.0, 1.0), degree=2, knots=tuple(knots))


def with_splines(bases: Sequence[Any], size: int) -> list[Any]:
    """The bases, with ``size`` splines under each map. The others are discrete, and stay."""
    inner = splines(size)
    return [replace(basis, basis=inner) if isinstance(basis, Mapped) else basis for basis in bases]


def to_cells(bases: Sequence[Any], rows: Array) -> Array:
    """The cell of each value, ``(d, n)``."""
    cells = np.empty(rows.shape[::-1], np.int16)
    for j, basis in enumerate(bases):
        column = rows[:, j]
        cells[j] = _CELL_EDGES.searchsorted(basis.measure.cdf(column)) if isinstance(basis, Mapped) else column
    return cells


class _Table(NamedTuple):
    densities: Array  # (cells, size): each basis function scaled to mass 1
    masses: Array  # (size,)
    scores: Array  # (cells,): the normal score of each cell


def _table(basis: Any) -> _Table:
    return _table_of(basis.basis if isinstance(basis, Mapped) else basis)


@lru_cache(maxsize=64)
def _table_of(basis: Any) -> _Table:
    points = np.arange(float(basis.size)) if basis.measure.discrete else ndtr(_SCORES)
    arrays = basis(points) / basis.means, basis.means, ndtri(basis.measure.cdf(points))
    return _Table(*(array.astype(np.float32) for array in arrays))


@dataclass(frozen=True)
class Counts:
    """Expected counts: ``(states, parent's states)`` for each node, then ``(size, states)`` for each variable."""

    arrays: list[Array]

    def __add__(self, other: Counts) -> Counts:
        return Counts([np.add(a, b, dtype=np.float64) for a, b in zip(self.arrays, other.arrays, strict=True)])

    def __sizeof__(self) -> int:
        """Dask reads this to decide where to run a task."""
        return object.__sizeof__(self) + sum(array.nbytes for array in self.arrays)


class StateModel:
    """The probabilities that ``counts`` imply."""

    def __init__(self, tree: Tree, bases: Sequence[Any], counts: Counts, tables: list[_Table] | None = None) -> None:
        self.tree, self.bases, self.counts = tree, bases, counts
        self._tables = tables or [_table(basis) for basis in bases]
        self.states = len(counts.arrays[0])
        priors: list[Any] = [_PRIOR / self.states] * len(tree.nodes)
        priors += [_PRIOR * table.masses[:, None] for table in self._tables]
        smoothed = [
            (array + prior).astype(np.float32, copy=False) for array, prior in zip(counts.arrays, priors, strict=True)
        ]
        shares = [array / array.sum(axis=0) for array in smoothed]
        self._transitions, self._emissions = shares[: len(tree.nodes)], shares[len(tree.nodes) :]

    def updated(self, counts: Counts) -> StateModel:
        return StateModel(self.tree, self.bases, counts, self._tables)

    def _upward(self, cells: Array) -> Iterator[tuple[Array, Array, Array, list[tuple[Array, Array]]]]:
        """For each node: the likelihood of its subtree by its own state and by its parent's, and the scale removed."""
        sent: dict[int, Array] = {}
        for node in self.tree.nodes:
            seen = [self._tables[j].densities.take(cells[j], axis=0) for j in node.columns]
            emitted = [self._emissions[j].T @ values.T for j, values in zip(node.columns, seen, strict=True)]
            factors = emitted + [sent.pop(child.index) for child in node.children]
            own = factors[0] if factors else np.ones((self.states, cells.shape[1]), np.float32)
            scale: Any = 1.0
            for factor in factors[1:-1]:  # many factors could underflow
                own = own * factor
                scale, own = scale * own.max(axis=0).astype(float), own / own.max(axis=0)
            own = own * factors[-1] if len(factors) > 1 else own.copy()
            total = np.ones(self.states, np.float32) @ own
            own *= 1 / total
            sent[node.index] = self._transitions[node.index].T @ own
            yield own, sent[node.index], scale * total, list(zip(seen, emitted, strict=True))

    def log_likelihood(self, cells: Array) -> Array:
        """For each sample, the log density over that of the bases' measures."""
        logs = np.zeros(cells.shape[1])
        for node, (_, sent, scale, _) in zip(self.tree.nodes, self._upward(cells), strict=True):
            logs += np.log(scale * sent[0] if node.parent is None else scale)
        return logs

    def expected_counts(self, cells: Array, weights: Array) -> Counts:
        """The E step, on one batch."""
        upward, nodes = list(self._upward(cells)), self.tree.nodes
        arrays: list[Any] = [None] * len(self.counts.arrays)
        above = {self.tree.root.index: weights.astype(np.float32)[None]}
        for node in reversed(nodes):
            own, sent, _, emitted = upward.pop()
            ratio, transition = above.pop(node.index) / sent, self._transitions[node.index]
            arrays[node.index] = transition * (own @ ratio.T)
            own *= transition @ ratio  # now the weighted posterior of this node's state
            above.update((child.index, own) for child in node.children)
            for j, (seen, likelihood) in zip(node.columns, emitted, strict=True):
                arrays[len(nodes) + j] = self._emissions[j] * ((own / likelihood) @ seen).T
        return Counts(arrays)

    def all_counts(self, cells: Array, weights: Array) -> Counts:
        """The E step, in batches."""
        parts = (slice(start, start + _BATCH) for start in range(0, len(weights), _BATCH))
        nothing = Counts([np.zeros(array.shape) for array in self.counts.arrays])
        return sum((self.expected_counts(cells[:, part], weights[part]) for part in parts), nothing)

    def tensor(self) -> TreeTensor:
        """The coefficients in ``bases``."""
        cores: list[Array] = []
        legs: dict[int, Array] = {}
        for node in self.tree.nodes:
            factors = [self._emissions[j] / self.bases[j].means[:, None] for j in node.columns]
            factors += [legs.pop(child.index) for child in node.children]
            transition = self._transitions[node.index].astype(float)
            if node.parent is not None and len(factors) == 1 and len(factors[0]) < self.states:
                cores.append(np.eye(len(factors[0])))  # the rank need not exceed the size of what lies below
                legs[node.index] = factors[0] @ transition
                continue
            core = np.ones(self.states)
            for factor in reversed(factors):
                core = factor.reshape(len(factor), *[1] * (core.ndim - 1), self.states) * core
            cores.append(core @ transition[:, 0] if node.parent is None else core)
            legs[node.index] = transition
        return TreeTensor(self.tree, cores)


def _nearby(start: Node) -> tuple[list[int], Array]:
    """The columns nearest to a node, and a weight for each."""
    found: dict[int, int] = {}
    queue: deque[tuple[Node, Node | None, int]] = deque([(start, None, 0)])
    while queue and len(found) < _NEIGHBOURS:
        node, source, distance = queue.popleft()
        found.update(dict.fromkeys(node.columns, distance))
        queue.extend(
            (n, node, distance + 1) for n in (*node.children, node.parent) if n is not None and n is not source
        )
    distances = np.array(list(found.values()), np.float32)
    return list(found), _FALL_OFF ** (distances - distances.min())[:, None]


def _soft_clusters(points: Array, centres: Array) -> Array:
    """Memberships ``(clusters, n)`` of ``points`` ``(k, n)`` after a few rounds of soft k-means."""
    blur = 0.0
    for _ in range(3):
        distances = (centres**2).sum(axis=0)[:, None] - 2 * centres.T @ points
        distances -= distances.min(axis=0)
        blur = blur or float(np.median(np.sort(distances[:, :256], axis=0)[1 + len(distances) // 16])) + 1e-2
        members = np.exp(-np.minimum(distances / blur, 30))
        members /= members.sum(axis=0)
        centres = points @ members.T / members.sum(axis=1)
    return members


def initial_model(
    tree: Tree, bases: Sequence[Any], states: int, cells: Array, weights: Array, rng: np.random.Generator
) -> StateModel:
    """States that cluster the variables near each node. Neighbouring nodes start from the same rows, so they agree."""
    tables, n = [_table(basis) for basis in bases], min(len(weights), max(48 * states, 1024))
    cells = cells[:, rng.permutation(len(weights))[:n] if np.ptp(weights) == 0 else _weighted(weights, n, rng)]
    scores = np.array([table.scores[row] for table, row in zip(tables, cells, strict=True)])
    share, first = np.float32(weights.sum() / n), np.arange(states) % n
    arrays: list[Any] = [None] * (len(tree.nodes) + len(bases))
    above = {tree.root.index: np.ones((1, n), np.float32)}
    for node in reversed(tree.nodes):
        columns, closeness = _nearby(node)
        points = scores[columns] * closeness
        members = _soft_clusters(
            points, points[:, first] + 0.05 * rng.standard_normal((len(columns), states), np.float32)
        )
        arrays[node.index] = share * members @ above.pop(node.index).T
        above.update((child.index, members) for child in node.children)
        for j in node.columns:
            arrays[len(tree.nodes) + j] = share * (members @ tables[j].densities[cells[j]] * tables[j].masses).T
    return StateModel(tree, bases, Counts(arrays), tables)


def _weighted(weights: Array, n: int, rng: np.random.Generator) -> Array:
    return rng.choice(len(weights), n, p=weights / weights.sum())


def improve(model: StateModel, cells: Array, weights: Array, steps: int, rng: np.random.Generator) -> StateModel:
    """Stepwise EM: each batch's counts replace a part of the old ones, a smaller part towards the end."""
    batches: list[Array] = []
    total = weights.sum()
    for step in range(steps):
        batches = batches or np.array_split(rng.permutation(len(weights)), max(len(weights) // _BATCH, 1))
        batch = batches.pop()
        rate = 1.0 if len(batch) == len(weights) else min(0.5, 0.05 + 1.2 * (1 - step / steps) ** 2)
        fresh = model.expected_counts(cells[:, batch], weights[batch] * (rate * total / weights[batch].sum()))
        pairs = zip(model.counts.arrays, fresh.arrays, strict=True)
        model = model.updated(Counts([(1 - rate) * old + new for old, new in pairs]))
    return model
