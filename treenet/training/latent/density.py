"""A latent tree for a density, fitted by stepwise expectation-maximisation (Cappe and Moulines, 2009).

A node's columns and children share one state, which makes many states affordable. The expected counts of EM are the
tables times the gradient of the log likelihood in them, so they are sums over rows, like a sketch's moments.
"""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtri

from treenet import defaults
from treenet.bases import FullBasis, Mapped
from treenet.bases.families import level_splines
from treenet.data import Block, Samples
from treenet.defaults import latent_density as tuning
from treenet.functions import Density
from treenet.inputs import Array
from treenet.network import Node, Tree
from treenet.runtime import progress_bar, single_threaded
from treenet.training.descent import TrainingReport
from treenet.training.latent.model import LatentTree


@dataclass(frozen=True)
class _Fit:
    """A model with its expected counts."""

    model: LatentTree
    counts: Array
    prior: Array

    @property
    def tables(self) -> Array:
        return self.model.normalised(self.counts + self.prior)

    def expected_counts(self, cells: Block) -> Array:
        """The E step."""
        model, tables, weights = self.model, self.tables, _weights(cells)
        total = np.zeros(model.size)
        for start in range(0, len(weights), tuning.BATCH):
            features = model.features(cells.rows[start : start + tuning.BATCH].T)
            slopes = model.network(
                tables[: model.network.size], model.legs(tables, features), weights[start:][: tuning.BATCH]
            )
            total += model.gradient(features, *slopes)
        return total * tables

    def loss(self, cells: Block) -> float:
        """Minus the mean log density, over that of the bases' measures."""
        model, tables = self.model, self.tables
        parts = (cells.rows[start : start + tuning.BATCH].T for start in range(0, len(cells.rows), tuning.BATCH))
        logs = [model.network.logs(tables[: model.network.size], model.legs(tables, model.features(p))) for p in parts]
        return -float(np.average(np.concatenate(logs), weights=cells.weights))

    def improved(self, cells: Block, steps: int, rng: np.random.Generator) -> _Fit:
        """Each batch's counts replace a part of the old ones, a smaller part towards the end."""
        fit, weights = self, _weights(cells)
        batches: list[Array] = []
        for step in range(steps):
            batches = (
                batches
                or np.split(rng.permutation(len(weights)), range(tuning.BATCH, len(weights), tuning.BATCH))[::-1]
            )
            batch = batches.pop()
            batches = batches if batches and len(batches[-1]) == tuning.BATCH else []
            rate = 1.0 if len(batch) == len(weights) else min(0.5, 0.05 + 1.2 * (1 - step / steps) ** 2)
            fresh = fit.expected_counts(cells.where(batch)) * (weights.sum() / weights[batch].sum())
            fit = replace(fit, counts=(1 - rate) * fit.counts + rate * fresh)
        return fit


def _weights(block: Block) -> Array:
    return np.ones(len(block.rows)) if block.weights is None else block.weights


def _nearby(start: Node) -> tuple[list[int], Array]:
    """The columns nearest to a node, and a weight for each."""
    found: dict[int, int] = {}
    queue: deque[tuple[Node, Node | None, int]] = deque([(start, None, 0)])
    while queue and len(found) < tuning.NEIGHBOURS:
        node, source, distance = queue.popleft()
        found.update(dict.fromkeys(node.columns, distance))
        queue.extend(
            (n, node, distance + 1) for n in (*node.children, node.parent) if n is not None and n is not source
        )
    distances = np.array(list(found.values()), np.float32)
    return list(found), tuning.FALL_OFF ** (distances - distances.min())[:, None]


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


def _first_fit(model: LatentTree, cells: Block, rng: np.random.Generator) -> _Fit:
    """States that cluster the variables near each node. Neighbouring nodes start from the same rows, so they agree."""
    weights, states, bumps = _weights(cells), model.states[0], model.bumps
    n = min(int(np.count_nonzero(weights)), max(48 * states, 1024))
    chosen = cells.rows[rng.choice(len(weights), n, replace=False, p=weights / weights.sum())].T
    scores = ndtri((chosen + 0.5) / [[len(own.table)] for own in bumps]).astype(np.float32)
    counts, prior = np.zeros(model.size), np.full(model.size, tuning.PRIOR / states)
    leaves = list(zip(bumps, model.columns(counts), model.columns(prior), strict=True))
    above = {model.tree.root.index: np.ones((1, n), np.float32)}
    for node in reversed(model.tree.nodes):
        members = parent = above.pop(node.index)
        if node.index in model.network.shapes:
            columns, closeness = _nearby(node)
            points = scores[columns] * closeness
            jitter = 0.05 * rng.standard_normal((len(columns), states), np.float32)
            members = _soft_clusters(points, points[:, np.arange(states) % n] + jitter)
            table = model.network.matrix(counts, node.index)
            table[:] = (parent @ members.T)[:, : table.shape[1]]
        above.update((child.index, members) for child in node.children)
        for j in node.columns:
            own, table, imagined = leaves[j]
            table[:] = members @ own.table[chosen[j]] * own.shares
            imagined[:] = tuning.PRIOR * own.shares
    return _Fit(model, counts * (weights.sum() / n), prior)


def _with_splines(bases: Sequence[FullBasis], size: int) -> list[FullBasis]:
    splines = level_splines(size)
    return [replace(basis, basis=splines) if isinstance(basis, Mapped) else basis for basis in bases]


def _room(tree: Tree, sizes: Sequence[int]) -> int:
    """The most states at which the largest core is still of a moderate size."""
    logs = (
        (math.log(defaults.density.LARGEST_CORE) - sum(math.log(sizes[j]) for j in node.columns)) / max(node.degree, 1)
        for node in tree.nodes
    )
    return max(int(math.exp(min(logs))), 1)


def _models(
    tree: Tree, bases: Sequence[FullBasis], rows: float, cap: int | None, refine: bool
) -> list[partial[LatentTree]]:
    """Makers of ever larger models."""

    def room(splines: int) -> int:
        return _room(tree, [splines if refine and isinstance(basis, Mapped) else basis.size for basis in bases])

    affordable = int(np.clip(math.sqrt(tuning.ALL_CORES / len(bases)), 24, tuning.MOST_STATES))
    most = min(cap or affordable, 2 * tuning.MOST_STATES, room(tuning.SPLINES[0]))
    ladder = [tuning.FIRST_STATES << k for k in range(most) if tuning.FIRST_STATES << k < most]
    makers = []
    for states in [*ladder, most]:
        size = int(min(8 + states // 2, tuning.SPLINES[1], tuning.SPLINES[0] + rows**0.4))
        while room(size) < states:
            size -= 1  # a node of several variables, or of high degree, has room for fewer splines
        ranks = [None if len(node.columns) + len(node.children) == 1 else states for node in tree.nodes[:-1]]
        own = _with_splines(bases, size) if refine else bases
        makers.append(partial(LatentTree, tree, own, [states] * len(bases), [*ranks, 1], diagonal=True))
    return makers


def _count_block(fit: _Fit, block: Block) -> Array:
    """The expected counts, and then the number of rows and the sums of the weights and of their squares."""
    cells = fit.model.read(block)
    weights = _weights(cells)
    with single_threaded():
        return np.concatenate([fit.expected_counts(cells), [len(weights), weights.sum(), weights @ weights]])


def train_density(
    samples: Samples | None,
    tree: Tree,
    bases: Sequence[FullBasis],
    *,
    pilot: Block,
    held_out: Block,
    seed: np.random.SeedSequence,
    max_states: int | None = None,
    refine: bool = True,
    progress: bool | None = None,
) -> tuple[Density, TrainingReport]:
    """A non-negative density on ``tree``, by maximum likelihood. Rows outside the bases' domains are left out.

    The states double, up to ``max_states``, for as long as a fit to the rows ``pilot`` gains on the rows ``held_out``.
    The best model then takes steps of EM on all of ``samples``, wherever they live, unless that is None. The report
    has minus the mean held-out log density of each improvement on the pilot, so its last loss is fair to compare with
    that of another model even if ``samples`` includes the held-out rows.

    With ``refine``, a `Mapped` basis gets splines under its map, more with more states. Legendre, Fourier and
    non-negative bases are kept, and any other is replaced by splines or, if periodic, by a Fourier basis.
    """
    weights = _weights(pilot)
    pilot = pilot._replace(weights=weights * (weights.sum() / (weights @ weights)))
    makers = _models(tree, bases, _weights(pilot).sum(), max_states, refine)
    with single_threaded():  # so that no choice can depend on the number of threads
        fit, report = _climb(makers, pilot, held_out, np.random.default_rng(seed), progress)
    for _ in range(0 if samples is None else tuning.PASSES):
        assert samples is not None
        sums = samples.total(partial(_count_block, fit), "expected counts", progress)
        rows, weight, square = sums[-3:]
        fit, report = replace(fit, counts=sums[:-3] * weight / square), replace(report, rows=report.rows + int(rows))
    return fit.model.density(fit.tables), report


def _climb(
    makers: Sequence[partial[LatentTree]],
    pilot: Block,
    held_out: Block,
    rng: np.random.Generator,
    progress: bool | None,
) -> tuple[_Fit, TrainingReport]:
    """The best of the models, trained for longer if that helps: it does with many rows, and overfits with few."""
    first = makers[0]()
    train, held = first.read(pilot), first.read(held_out)
    steps = int(np.clip(len(train.rows) // 100, *tuning.STEPS))
    margin, reason = tuning.WORTH_DOUBLING * len(first.bases), "budget"
    best, losses, taken = None, [np.inf], 2 * steps
    with progress_bar(len(makers) + 1, "latent states", progress, "fit") as bar:
        for make in makers:
            fit = _first_fit(make(), train, rng).improved(train, steps, rng)
            loss, taken = fit.loss(held), taken + steps
            bar.update()
            if loss > losses[-1] - margin:
                reason = "converged"
                break
            best, losses = fit, [*losses, loss]
        assert best is not None
        longer = best.improved(train, 2 * steps, rng)
        if (loss := longer.loss(held)) < losses[-1]:
            best, losses = longer, [*losses, loss]
    columns = list(zip(first.bases, held_out.rows.T, strict=True))
    inside = np.all([basis.contains(values) for basis, values in columns], axis=0)
    measure = np.average(
        sum(basis.measure.log_weight(values[inside]) for basis, values in columns), weights=held.weights
    )
    rows = taken * min(tuning.BATCH, len(train.rows))
    return best, TrainingReport(tuple(float(loss - measure) for loss in losses[1:]), rows, reason)
