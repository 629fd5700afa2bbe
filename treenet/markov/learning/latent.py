"""Train a non-negative tree of latent states for ``p(y | x)``.

A sketch is linear in moments, so the way a response saturates is to it a host of weak high-order modes, all under
the noise. A ratio of non-negative networks saturates by construction, and stays a distribution far from the data.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, cast

import numpy as np

from treenet.bases import Fourier, Legendre, Mapped
from treenet.data import Block, Samples
from treenet.functions import Density
from treenet.inputs import Array
from treenet.markov.learning.bases import with_degree
from treenet.markov.learning.groups import Group
from treenet.markov.learning.latent_gradient import Messages, Network, objective_gradient
from treenet.markov.learning.latent_tree import (
    X_LEAVES,
    Y_LEAVES,
    Family,
    Member,
    Zone,
    block_size,
    families_of,
    is_binary,
    kernel_tree,
)
from treenet.network import Tree, TreeTensor
from treenet.runtime import progress_bar, single_threaded, thread_map
from treenet.training import TrainingReport

_LEVELS = 256  # x is read to this many even steps in training
_BINS = 24  # y is read to this many quantiles
_FEATURES = 9  # basis functions in the log of a potential
_LATENT_VALUES = 2**25  # most numbers that the latent kernel trains on, which bounds its memory
_ROUNDS = (100, 300, 900)  # steps of training between two looks at the held-out pairs
_EPOCHS = 8
_SHORTFALL = 0.1  # share of the sketch's gain that a kernel may still lack after the first round
_RATE = 0.15
# A potential's errors add up over all the sites that share it, and its rough terms are mostly noise.
_POTENTIAL_RATE = 0.03 / np.maximum(np.arange(_FEATURES, dtype=np.float32), 1)


@dataclass(frozen=True)
class Pairs:
    """Training pairs in bytes, ``(n, d)``, with the tables that give them meaning."""

    levels: Array
    bins: Array
    weights: Array
    features: Array  # (d, levels, features): the x basis at each level
    bin_moments: list[Array]  # for each site, (bins, basis size): the mean of the y basis in each bin
    bin_shares: Array  # (d, bins)
    block: int


def supports(sites: Tree, bases: Sequence[Any]) -> bool:
    """Whether these bases can be quantised, and refined to hold the potentials."""
    return is_binary(sites) and all(
        type(basis.basis if isinstance(basis, Mapped) else basis) in (Legendre, Fourier) for basis in bases
    )


def _family_basis(basis: Any, size: int) -> Any:
    return with_degree(basis, size // 2 if basis.periodic else size - 1)


def _unit(basis: Any, values: Array) -> Array:
    """The distribution function of the basis's measure."""
    if isinstance(basis, Mapped):
        return basis.measure.cdf(values)
    unit = (values - basis.domain[0]) / (basis.domain[1] - basis.domain[0])
    return unit % 1 if basis.periodic else unit


def read_pairs(block: Block, sites: Tree, bases: Sequence[Any]) -> Pairs:
    """Quantise the rows ``(x, y)`` whose values are all inside the domain."""
    d = len(sites.variables)
    low, high = np.array([(-np.inf, np.inf) if basis.periodic else basis.domain for basis in bases]).T
    kept = np.flatnonzero(((block.rows >= low) & (block.rows <= high)).all(axis=1))
    weights = np.ones(len(kept)) if block.weights is None else block.weights[kept] / block.weights[kept].mean()

    def read(first: int) -> list[tuple[Array, ...]]:
        xs, ys = (block.rows[:, first + k : min(first + 8, d) + k][kept].T.copy() for k in (0, d))
        columns = enumerate(zip(xs, ys, strict=True), first)
        return [_read_site(bases[j], bases[d + j], x, y, weights) for j, (x, y) in columns]

    levels, bins, moments, shares = zip(*(s for part in thread_map(read, range(0, d, 8)) for s in part), strict=True)
    grids = [basis.measure.quantile((np.arange(_LEVELS) + 0.5) / _LEVELS) for basis in bases[:d]]
    features = [_family_basis(basis, _FEATURES)(grid) for basis, grid in zip(bases, grids, strict=False)]
    x, y = (np.array(side)[:, :16384].astype(np.float32) for side in (levels, bins))
    x, y = ((side - side.mean(axis=1, keepdims=True)) / (side.std(axis=1, keepdims=True) + 1e-6) for side in (x, y))
    return Pairs(
        np.array(levels).T.copy(),
        np.array(bins).T.copy(),
        weights.astype(np.float32),
        np.array(features, np.float32),
        list(moments),
        np.array(shares),
        block_size(sites, x, y),
    )


def _read_site(x_basis: Any, y_basis: Any, x: Array, y: Array, weights: Array) -> tuple[Array, ...]:
    levels = np.minimum(_unit(x_basis, x) * _LEVELS, _LEVELS - 1).astype(np.uint8)
    # Through a fine histogram, which is far quicker than sorting and than evaluating the basis at every sample.
    fine = 2048
    unit = _unit(y_basis, y)
    cells = np.minimum(unit * fine, fine - 1).astype(np.intp)
    mass = np.bincount(cells, weights, fine)
    bin_of = np.minimum((mass.cumsum() - mass / 2) / mass.sum() * _BINS, _BINS - 1).astype(np.uint8)
    centres = y_basis.measure.quantile(np.bincount(cells, weights * unit, fine) / np.where(mass > 0, mass, 1))
    members = (bin_of == np.arange(_BINS)[:, None]) * mass
    shares = members.sum(axis=1)
    moments = members @ y_basis(centres) / np.where(shares > 0, shares, 1)[:, None]
    return levels, bin_of[cells], moments, shares / shares.sum()


class Trainer:
    """Adam on log-parameters. Each is the sum of a part that its family shares and a slower part of its own.

    So nodes that are translates of each other pool their data, while those at a boundary can still differ.
    """

    def __init__(self, pairs: Pairs, sites: Tree, group: Group, max_rank: int | None, seed: Any) -> None:
        self._pairs, self._sites, self._group = pairs, sites, group
        self._rng = np.random.default_rng(seed)
        self._network = Network(families_of(sites, pairs.block, max_rank))
        # Under a flip of all signs, states are mirrored too, and the symmetry is imposed exactly.
        self._parity = np.sign(np.sum(pairs.features * pairs.features[:, ::-1], axis=1))[:, None]
        families = self._network.families
        start = [self._start(family) for family in families]
        self._logs = [self._mirrored(f, np.repeat(p[None], self._network.members(f), 0)) for f, p in enumerate(start)]
        self._own_rate = 0.15 if sites.positions is not None else 0.7
        self._log_shares = np.log(pairs.bin_shares + 1e-20).astype(np.float32)[:, None]

    def _start(self, family: Family) -> Array:
        """States lie in order along a line, and children tend to be near their parent."""
        line = np.linspace(-1, 1, family.states) * (family.states > 1)
        if family.number == X_LEAVES:
            logs = np.zeros((family.states, _FEATURES))
            logs[:, 1] = line
            logs[:, 2] = np.cos(np.pi * line) * (family.states > 4)
        elif family.number == Y_LEAVES:
            logs = -(np.subtract.outer(0.8 * line, np.linspace(-1, 1, _BINS)) ** 2) * max(family.states, 3)
        else:
            pulls = []
            for child in (self._network.families[number] for number in family.children):
                strength = 2.0 if child.zone is not Zone.ENCODER else 0.3 if family.zone is Zone.ENCODER else 0.1
                distance = np.subtract.outer(line, np.linspace(-1, 1, child.states)) ** 2
                pulls.append(-strength * distance * (family.states > 1))
            logs = (pulls[0][:, :, None] + pulls[1][:, None]).reshape(family.states, -1)
            logs += 0.3 * self._rng.standard_normal(logs.shape)
        return logs.astype(np.float32)

    def _mirrored(self, f: int, values: Array) -> Array:
        if not self._group.flips:
            return values
        if f == X_LEAVES:
            return (values + values[:, ::-1] * self._parity) / 2
        return (values + values.reshape(len(values), -1)[:, ::-1].reshape(values.shape)) / 2

    def _tables(self) -> Messages:
        """The potentials' coefficients, the emission probabilities and the cores."""
        tables = {X_LEAVES: self._logs[X_LEAVES]}
        for f, logs in enumerate(self._logs[1:], 1):
            logs = logs + self._log_shares if f == Y_LEAVES else logs
            table = np.exp(np.maximum(logs - logs.max(axis=-1, keepdims=True), -25))
            tables[f] = table / table.sum(axis=-1, keepdims=True)
        return tables

    def _gradient(self, tables: Messages, rows: Array, permutation: Array, signs: Array) -> Messages:
        pairs, flipped = self._pairs, signs[:, None] < 0
        levels, bins = (side[rows].T[permutation].astype(np.intp) for side in (pairs.levels, pairs.bins))
        if flipped.any():
            levels, bins = np.where(flipped, _LEVELS - 1 - levels, levels), np.where(flipped, _BINS - 1 - bins, bins)
        site = np.arange(len(levels))[:, None]
        features = pairs.features.reshape(-1, _FEATURES).take(levels + _LEVELS * site, axis=0)
        logs = tables[X_LEAVES] @ features.transpose(0, 2, 1)
        logs -= logs.max(axis=1, keepdims=True)
        table = tables[Y_LEAVES]
        cells = bins[:, None] + _BINS * np.arange(table.size // _BINS).reshape(*table.shape[:2], 1)
        gradient = objective_gradient(self._network, tables, np.exp(logs) + 1e-9, table.take(cells) * _BINS)
        gradient[X_LEAVES] = gradient[X_LEAVES] @ features
        gradient[Y_LEAVES] = np.bincount(cells.ravel(), gradient[Y_LEAVES].ravel(), table.size).reshape(table.shape)
        return gradient

    def train(self, steps: int, batch: int, progress: bool | None) -> None:
        """Take ``steps`` steps at a rate that falls to zero, each on ``batch`` pairs under a random symmetry."""
        adam = {(f, own): _Adam() for f in range(len(self._logs)) for own in (False, True)}
        order = self._order(steps * batch).reshape(steps, batch)
        # The arrays are too small for a second thread to pay.
        with single_threaded(), progress_bar(steps, "latent states", progress, "step") as bar:
            for step, rows in enumerate(order):
                tables = self._tables()
                gradient = self._gradient(tables, rows, *self._group.draw(self._rng))
                rate = _RATE * min(1, (step + 1) / 20) * (1 - step / steps)
                for f, logs in enumerate(self._logs):
                    slope = gradient[f].astype(np.float32, copy=False)
                    if f != X_LEAVES:  # through the normalisation
                        slope = slope if f == Y_LEAVES else slope * tables[f]
                        slope -= tables[f] * slope.sum(axis=-1, keepdims=True)
                    slope = self._mirrored(f, slope)
                    move = adam[f, False](slope.sum(axis=0)) + self._own_rate * adam[f, True](slope)
                    logs += move * (rate * (_POTENTIAL_RATE if f == X_LEAVES else 1))
                bar.update()

    def _order(self, count: int) -> Array:
        """Rows in random order, each as often as its weight asks."""
        total = self._pairs.weights.cumsum(dtype=float)
        n = len(total)
        epochs = [
            total.searchsorted((np.arange(n) + self._rng.random()) * total[-1] / n) for _ in range(count // n + 1)
        ]
        return np.concatenate([self._rng.permutation(np.minimum(epoch, n - 1)) for epoch in epochs])[:count]

    def kernel(self, bases: Sequence[Any]) -> Density:
        """The network as a density, whose conditional of y given x is the model."""
        d, tables = len(self._sites.variables), self._tables()
        families = self._network.families
        x_bases, x_cores = zip(*map(_potential_core, bases[:d], tables[X_LEAVES]), strict=True)
        tree = kernel_tree(self._sites, list(families))
        cores = []
        for node in tree.nodes:
            f, i = cast(Member, node.label)
            if f == X_LEAVES:
                core = x_cores[i]
            elif f == Y_LEAVES:
                core = (tables[f][i].astype(float) @ self._pairs.bin_moments[i]).T
            else:
                core = tables[f][i].T.reshape(*(families[c].states for c in families[f].children), -1).astype(float)
                left = families[f].children[0], families[f].places[i][0]
                core = core if node.children[0].label == left else core.transpose(1, 0, 2)
            cores.append(core[..., 0] if node.parent is None else core)
        return Density(TreeTensor(tree, cores), [*x_bases, *bases[d:]])


def _potential_core(basis: Any, coefficients: Array) -> tuple[Any, Array]:
    """The potentials in the smallest basis of this family that holds them to 0.3%, as ``(size, states)``.

    They are first divided by their sum, which cancels in the conditional and leaves them between 0 and 1.
    """
    grid = basis.measure.quantile(np.linspace(0, 1, 1025))
    logs = _family_basis(basis, _FEATURES)(grid) @ coefficients.T
    values = np.exp(logs - logs.max(axis=1, keepdims=True))
    values /= values.sum(axis=1, keepdims=True)
    for size in (13, 17, 25, 33, 49, 65):
        fine = _family_basis(basis, size)
        rows = fine(grid)
        core = np.linalg.solve(rows.T @ rows, rows.T @ values)
        if np.abs(rows @ core - values).max() < 3e-3:
            break
    core[0] += 1e-6 + np.maximum(-1.1 * (rows @ core).min(axis=0), 0)  # positive between the grid points too
    return fine, core


class _Adam:
    """Turns a sequence of gradients into steps of about unit size."""

    def __init__(self) -> None:
        self._mean: Any = 0.0
        self._square: Any = 0.0
        self._count = 0

    def __call__(self, slope: Array) -> Array:
        self._count += 1
        self._mean = 0.9 * self._mean + 0.1 * slope
        self._square = 0.99 * self._square + 0.01 * np.square(slope)
        return self._mean / (np.sqrt(self._square / (1 - 0.99**self._count)) + 1e-5)


@dataclass(frozen=True)
class KernelPlan:
    """What to train. ``bases`` has those of all x's and then those of all y's.

    ``block`` is the most sites that share one channel from x to y; by default the pairs decide.
    """

    sites: Tree
    bases: Sequence[Any]
    group: Group
    max_rank: int | None = None
    block: int | None = None


def train_kernel(
    samples: Samples,
    count: int,
    plan: KernelPlan,
    loss: Callable[[Density], float],
    seed: np.random.SeedSequence,
    *,
    race: tuple[float, float] | None = None,
    progress: bool | None = None,
) -> tuple[Density, TrainingReport]:
    """A density whose conditional of y given x models ``count`` pairs. ``loss`` judges one on held-out pairs.

    ``race`` is the loss of ignoring all dependence, and that of a rival. Training ends if it cannot catch the rival.
    """
    train = partial(_train, plan, loss, seed, race or (np.inf, np.inf), progress)
    return samples.inspect(train, min(_LATENT_VALUES // len(plan.bases), 2**18))


def _train(plan: KernelPlan, loss: Any, seed: Any, race: Any, progress: bool | None, block: Block) -> Any:
    pairs, (blank, rival) = read_pairs(block, plan.sites, plan.bases), race
    pairs = pairs if plan.block is None else replace(pairs, block=plan.block)
    trainer = Trainer(pairs, plan.sites, plan.group, plan.max_rank, seed)
    # Few sites make a noisier gradient and a cheaper one; few pairs must not be gone over too often.
    batch = min(128 if plan.group.dim > 48 else 256, max(_EPOCHS * len(pairs.levels) // sum(_ROUNDS), 32))
    best, losses, rows, reason = None, [], 0, "budget"
    for steps in _ROUNDS:
        trainer.train(steps, batch, progress)
        kernel, rows = trainer.kernel(plan.bases), rows + steps * batch
        losses.append(loss(kernel))
        if losses[-1] > min(losses):
            reason = "overfitting"
            break
        best = kernel
        # The bar rises from round to round, as what is left to gain shrinks. Deep encoders are slow to start.
        if losses[-1] > rival + (blank - rival) * _SHORTFALL * pairs.block * _ROUNDS[0] / steps:
            reason = "abandoned"
            break
    return best, TrainingReport(tuple(losses), rows, reason)
