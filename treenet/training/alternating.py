"""Alternating least squares on a tree, with ranks and degrees that adapt.

A sweep solves for each core in turn, while all the others are orthogonal towards it. An entry's prior variance
follows from the singular values along its axes, so weak directions are damped and die out. On the way down, each edge
gains the directions in which the residuals are steepest; on the way up, it loses those that noise would explain.
A sweep that may not grow also cuts each variable's degree where noise would explain the rest.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from treenet.defaults import alternating as tuning
from treenet.inputs import Array
from treenet.network import Node, TreeTensor, contract_core, svd
from treenet.network.linalg import fold, transform, unfold
from treenet.training.observations import CHUNK, Observations, inverse_factor, row_products


def _spreads(node: Node, core: Array, rows: Observations, sampling: float) -> list[Array]:
    """For each axis, the factor that each index gives to the prior variance."""
    total, spreads = np.sum(core**2) + 1e-300, []
    for axis in range(core.ndim):
        energy = (unfold(core, axis) ** 2).sum(axis=0) / total
        if axis < len(node.columns) and not rows.ordered[node.columns[axis]]:
            energy[1:] = energy[1:].sum() / max(len(energy) - 1, 1) + tuning.NEXT_DEGREE * sampling
        elif axis < len(node.columns):
            own = energy.copy()
            energy[1:] = np.maximum(energy[1:], tuning.NEXT_DEGREE * own[:-1])
            energy[2:] = np.maximum(energy[2:], tuning.NEXT_DEGREE**2 * own[:-2])
        spreads.append((energy + 1e-40) ** tuning.POWER)
    return spreads


def prior_variances(node: Node, core: Array, rows: Observations, sampling: float) -> Array:
    """The prior variance of each entry of the central core, whose edges run over singular vectors.

    ``sampling`` is the variance that noise gives to an estimate of one entry.
    """
    shape = reduce(np.multiply.outer, _spreads(node, core, rows, sampling), np.ones(()))
    seen = core**2 > sampling
    scale = np.mean(core[seen] ** 2 / shape[seen]) if seen.any() else sampling
    scale *= max(seen.sum(), 1) / max(np.sum(scale * shape > sampling), seen.sum(), 1)
    return scale * shape


def worth_solving(prior: Array, sampling: float, most: int) -> Array:
    """The positions of the largest prior variances, as far as the data could tell their entries from zero."""
    count = np.clip(np.sum(prior > tuning.NEGLIGIBLE * sampling), 1, most)
    return np.argsort(-prior, kind="stable")[:count]


def entry_values(roots: Array, legs: Sequence[Array], indices: Sequence[Array]) -> Array:
    """What a unit in each of a core's entries at ``indices`` adds to the weighted rows, as ``(entries, n)``."""
    values = (legs[0] * roots)[indices[0]]
    for leg, index in zip(legs[1:], indices[1:], strict=True):
        values *= leg[index]
    return values


class Sweep:
    """One pass over ``tensor``. ``noise`` is the variance against which priors and ranks are weighed."""

    def __init__(self, tensor: TreeTensor, rows: Observations, noise: float, max_rank: int, *, grow: bool) -> None:
        tensor = tensor.orthogonalize()
        self.tree, self.cores = tensor.tree, list(tensor.cores)
        self.cores[-1] = self.cores[-1] * math.exp(tensor.log_scale)
        self.rows, self.noise, self.max_rank, self.grow = rows, noise, max_rank, grow
        self.sizes, self.work = tensor.sizes, 0.0
        self.messages: dict[int, Array] = {}  # along each edge, towards the core that is being solved for
        self.freedom = [1.0] * len(self.cores)
        self.residuals = rows.y

    def run(self) -> TreeTensor:
        for node in self.tree.nodes[:-1]:
            self._send(node, self.cores[node.index].ndim - 1, node.index)
        self._solve(self.tree.root)
        waiting = [(child, True) for child in self.tree.root.children]
        while waiting:
            node, down = waiting.pop()
            if down:
                self._descend(node)
                self._solve(node)
                waiting += [(node, False), *((child, True) for child in node.children)]
            else:
                self._ascend(node)
        return TreeTensor(self.tree, self.cores)

    def _legs(self, node: Node) -> list[Array]:
        own = [self.rows.legs[j][: self.sizes[j]] for j in node.columns]
        return own + [self.messages.get(edge.index, self.residuals) for edge in node.edges]

    def _send(self, node: Node, axis: int, edge: int) -> None:
        legs: list[Array | None] = [*self._legs(node)]
        legs[axis] = None
        message = contract_core(self.cores[node.index], legs)
        self.messages[edge] = np.broadcast_to(message.reshape(len(message), -1), (len(message), len(self.rows)))

    def _solve(self, node: Node) -> None:
        core, legs, turns = self.cores[node.index], self._legs(node), {}
        for axis in range(len(node.columns), core.ndim):
            turns[axis] = svd(unfold(core, axis))[2]
            core, legs[axis] = transform(core, axis, turns[axis]), turns[axis] @ legs[axis]
        prior, old = prior_variances(node, core, self.rows, self.noise / len(self.rows)).ravel(), core.ravel()
        most = max(tuning.MOST_UNKNOWNS, min(int(math.sqrt(tuning.SOLVE_WORK / len(self.rows))), len(self.rows)))
        free = worth_solving(prior, self.noise / len(self.rows), most)
        gram, moments = self._normal_equations(legs, np.unravel_index(free, core.shape), old[free])
        for axis, column in enumerate(node.columns):
            if not self.grow and self.rows.ordered[column]:
                degrees = np.unravel_index(free, core.shape)[axis]
                keep = degrees <= self._best_degree(degrees, gram, moments + gram @ old[free], prior[free])
                moments = moments[keep] + gram[np.ix_(keep, ~keep)] @ old[free[~keep]]
                free, gram = free[keep], gram[np.ix_(keep, keep)]
        ridge = self.noise / prior[free]
        factor = inverse_factor(gram, ridge)
        new = np.zeros(core.size)
        new[free] = old[free] + factor.T @ (factor @ (moments - ridge * old[free]))
        self.freedom[node.index] = len(free) - ridge @ (factor**2).sum(axis=0)
        core = new.reshape(core.shape)
        self.residuals = self.rows.y - self.rows.roots * contract_core(core, legs)
        for axis, turn in turns.items():
            core = transform(core, axis, turn.T)
        self.cores[node.index] = core
        self.work += len(self.rows) * (len(free) * (len(free) + 100) + 10 * core.size + 1000) + len(free) ** 3

    def _best_degree(self, degrees: Array, gram: Array, moments: Array, prior: Array) -> int:
        """Where to cut. Row by row, a Cholesky factor gives what each entry adds to those of lower degree."""
        order = np.argsort(degrees, kind="stable")
        ridge = self.noise / prior[order]
        factor = inverse_factor(gram[np.ix_(order, order)], ridge)
        gains = (factor @ moments[order]) ** 2 / self.noise - tuning.WORTH_A_DEGREE * (1 - ridge * np.diag(factor) ** 2)
        beyond = np.cumsum(np.bincount(degrees[order], gains)[::-1])[::-1]  # from the top, to keep the small ones
        return max(int(np.argmin(np.append(beyond[1:], 0))), int(degrees.min()))

    def _normal_equations(self, legs: Sequence[Array], indices: Sequence[Array], old: Array) -> tuple[Array, Array]:
        """The Gram matrix of the entries at ``indices``, and their moments with what the values ``old`` leave."""
        gram, moments = np.zeros((len(old), len(old))), np.zeros(len(old))
        for start in range(0, len(self.rows), CHUNK):
            part = slice(start, start + CHUNK)
            features = entry_values(self.rows.roots[part], [leg[:, part] for leg in legs], indices)
            gram += features @ features.T
            moments += features @ (self.rows.y[part] - old @ features)
        return gram, moments

    def _descend(self, node: Node) -> None:
        """Move the centre from the parent to ``node``."""
        parent, axis = _above(node)
        above, below = self.cores[parent.index], self.cores[node.index]
        outer, values, turn = svd(unfold(above, axis))
        inner = unfold(below, below.ndim - 1) @ turn.T * values
        room = min(self.max_rank, len(outer), len(inner)) - len(values)
        if self.grow and room > 0 and max(len(outer), len(inner)) <= tuning.WIDEST:
            outer, inner = self._enriched(node, outer, inner, min(room, tuning.NEW_DIRECTIONS))
        self.cores[parent.index] = fold(outer, above.shape, axis)
        self.cores[node.index] = fold(inner, below.shape, below.ndim - 1)
        self._send(parent, axis, node.index)

    def _side(self, node: Node, core: Array, axis: int, first: Array) -> tuple[Array, Array]:
        """The products of all of a node's legs but one, and the prior spread of each."""
        legs, spreads = self._legs(node), _spreads(node, core, self.rows, self.noise / len(self.rows))
        del legs[axis], spreads[axis]
        return row_products(first, legs), reduce(np.multiply.outer, spreads, np.ones(())).ravel() ** 0.5

    def _enriched(self, node: Node, outer: Array, inner: Array, count: int) -> tuple[Array, Array]:
        """The two sides of an edge, with the steepest directions that neither has yet."""
        parent, axis = _above(node)
        below = self.cores[node.index]
        left, left_spread = self._side(parent, self.cores[parent.index], axis, self.rows.roots)
        core = fold(inner, below.shape, below.ndim - 1)
        right, right_spread = self._side(node, core, below.ndim - 1, np.ones(len(self.rows)))
        known = np.linalg.qr(inner)[0]
        slope = _without(outer, _without(known, right @ (left * self.residuals).T).T)
        first, _, second = svd(left_spread[:, None] * slope * right_spread)
        first = np.linalg.qr(np.hstack([outer, left_spread[:, None] * first[:, :count]]))[0][:, outer.shape[1] :]
        second = _without(known, right_spread[:, None] * second[:count].T)
        features = (first.T @ left) * (second.T @ right)
        steps = features @ self.residuals / ((features**2).sum(axis=1) + 1e-300)
        self.work += len(self.rows) * (2 * slope.size + 60 * sum(slope.shape))
        return np.hstack([outer, first]), np.hstack([inner, second * steps])

    def _ascend(self, node: Node) -> None:
        """Move the centre from ``node`` to its parent."""
        parent, axis = _above(node)
        core = self.cores[node.index]
        inner, values, turn = svd(unfold(core, core.ndim - 1))
        parameters = (self.freedom[node.index] + self.freedom[parent.index]) / len(values) / 2
        worthy = np.sum(values**2 > tuning.WORTH_A_RANK * (parameters + 1) * self.noise / len(self.rows))
        rank = int(np.clip(worthy, 1, self.max_rank))
        self.cores[node.index] = fold(inner[:, :rank], core.shape, core.ndim - 1)
        self.cores[parent.index] = transform(self.cores[parent.index], axis, values[:rank, None] * turn[:rank])
        self._send(node, core.ndim - 1, node.index)


def _above(node: Node) -> tuple[Node, int]:
    """A node's parent, and the axis of the parent's core that leads to it."""
    parent = node.tree.edges[node.index].parent
    return parent, len(parent.columns) + parent.children.index(node)


def _without(directions: Array, columns: Array) -> Array:
    return columns - directions @ (directions.T @ columns)
