"""Regress some rows of a table on others. Each stage is kept only if it lowers the loss on held-out starts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from treenet.data import batch_means
from treenet.inputs import Array, child_seed
from treenet.markov.learning.groups import Element
from treenet.markov.learning.lattice import Lattice
from treenet.markov.learning.table import Field, Table, like, rows_of
from treenet.training import Budget, TrainingReport, descend, maps

_CLEAR = 2.0  # standard errors by which a stage must gain
_WORTH = 2.0  # and the least gain in the loss, times the number of starts, that pays for evaluating it
_ROUNDS = 6  # of sparse products
_PROJECTIONS = 3  # leading directions of the linear map, which are offered to the products
_TRAINS_FROM = 1000  # starts times sites, below which a perceptron only fits noise
_LARGEST_RATIO = 100.0  # of a squared residual to its mean, so that one outlier cannot throw a step

# Training at the reference size of the data. Widths grow as its 1/4 power, and the work as its root.
_REFERENCE = 50_000
_DENSE_WIDTH, _DENSE_ROWS, _DENSE_BATCH, _DENSE_RATE = 64, 600_000, 256, 6e-3
_TIED_WIDTH, _TIED_SITES, _TIED_BATCH, _TIED_RATE = 16, 5_000_000, 2048, 1e-2


class Mean:
    """The squared error. ``rest`` is what a prediction leaves for the next stage, which ``head`` then judges."""

    scaled = True
    residual = staticmethod(np.subtract)
    rest = staticmethod(np.subtract)

    @staticmethod
    def head(out: Array, rest: Array) -> tuple[Array, Array]:
        errors = out - rest
        return np.mean(errors**2, axis=0), errors


class LogMean:
    """For the log of the mean of positive targets, by the likelihood of a gamma law."""

    scaled = False

    @staticmethod
    def rest(targets: Any, predictions: Any) -> Any:
        return targets * np.exp(-predictions)

    @staticmethod
    def residual(targets: Array, predictions: Array) -> Array:
        return np.minimum(LogMean.rest(targets, predictions), _LARGEST_RATIO) - 1

    @staticmethod
    def head(out: Array, rest: Array) -> tuple[Array, Array]:
        ratios = rest * np.exp(-np.clip(out, -30, 30))
        held = np.minimum(ratios, _LARGEST_RATIO)
        return np.mean(held * (1 + np.log(np.maximum(ratios / _LARGEST_RATIO, 1))) + out, axis=0) / 4, 1 - held


@dataclass(frozen=True)
class Workshop:
    """What all the regressions of one fit share. ``reports`` collects those of the perceptrons that were kept."""

    elements: Sequence[Element]
    lattice: Lattice | None
    seed: np.random.SeedSequence
    progress: bool | None
    reports: dict[str, TrainingReport] = field(default_factory=dict)

    def _images(self, fields: Sequence[Field], rows: Array) -> list[tuple[Array, Array]]:
        """How each symmetry permutes ``rows``, which are those of ``fields``, and changes their signs."""
        if len(self.elements) < 2:
            return []
        place = np.zeros(rows.max() + 1, int)
        place[rows] = np.arange(len(rows))
        images = []
        for permutation, signs in self.elements:
            order, factors = np.arange(len(rows)), np.ones(len(rows))
            for own, odd in fields:
                order[place[own[own >= 0]]] = place[own[permutation][own >= 0]]
                factors[place[own[own >= 0]]] = signs[own >= 0] if odd else 1
            images.append((order, factors))
        return images

    def train(
        self,
        name: str,
        table: Table,
        inputs: Sequence[Field],
        targets: Sequence[Sequence[Field]],
        head: Callable[[Array, Array], tuple[Array, Array]],
        lattice: Lattice | None,
        offsets: Array | None = None,
    ) -> tuple[Table, Array, TrainingReport]:
        """A perceptron of ``inputs``, tied over the ``lattice`` if there is one, and the rows of its outputs.

        ``targets`` has the fields of each mirrored copy. There is an output for each target, unless ``offsets`` gives
        the values that the outputs start from.
        """
        sources, sites = arranged(inputs, lattice), 1 if lattice is None else lattice.cells.shape[1]
        rows = np.array([np.concatenate([sources, arranged(copy, lattice)]) for copy in targets])
        outputs = rows.shape[1] - len(sources) if offsets is None else len(offsets)
        held, seed = table.held(rows), child_seed(self.seed, *name.encode())
        width, stencils, budget = _design(table.count * len(rows), lattice)
        spread = held.rows[:, : len(sources)]
        box = np.column_stack([spread.min(axis=0), spread.max(axis=0)]) + np.ptp(spread, axis=0)[:, None] * [-0.2, 0.2]
        start = maps.Perceptron.random(
            (len(sources) // sites, width, outputs // sites), stencils, box, np.random.default_rng(seed)
        )
        start = start if offsets is None else start.with_offsets(offsets)
        objective = maps.PerceptronObjective(start, head, self._images([*inputs, *targets[0]], rows[0]))
        parameters, report = descend(
            objective,
            [start.parameters.astype(np.float32)],
            table.view(rows),
            budget,
            lambda flat: float(np.average(objective.losses(flat, held.rows), weights=held.weights)),
            seed,
            hopeless=lambda losses, spent: spent > 0.3 and min(losses[1:]) > losses[0],
            label=name,
            progress=self.progress,
        )
        return *table.then(replace(start, parameters=parameters[0]), sources), report


def arranged(fields: Sequence[Field], lattice: Lattice | None) -> Array:
    """The rows of ``fields`` as a perceptron takes them: site by site, for one channel after another."""
    if lattice is None:
        return rows_of(fields)
    return rows_of([Field(own.rows[lattice.cells].ravel(), own.odd) for own in fields])


def _design(count: int, lattice: Lattice | None) -> tuple[int, list[Array], Budget]:
    """The width, the stencils and the budget of a perceptron."""
    growth = count / _REFERENCE
    if lattice is None:
        width = 16 * round(np.clip(_DENSE_WIDTH * growth**0.25, 32, 256) / 16)
        batch = min(_DENSE_BATCH, max(count // 16, 32))
        return (
            width,
            [np.zeros((1, 1), int)] * 4,
            Budget(max(_DENSE_ROWS / _REFERENCE / growth**0.4, 2), batch, _DENSE_RATE, 6),
        )
    sites = lattice.cells.shape[1]
    width = 4 * round(np.clip(_TIED_WIDTH * growth**0.25, 8, 64) / 4) * len(lattice.cells) ** 0.5
    reaches = [1, 1, 2, 1 if max(lattice.shape) < 64 else 4] if lattice.shape else []
    stencils = [maps.stencil(lattice.shape, lattice.periodic, reach) for reach in reaches] or [
        np.arange(sites)[None]
    ] * 2
    epochs = max(_TIED_SITES * growth**0.5 / (count * sites), 0.5) / (1 if lattice.shape else 4)
    return (
        int(width) if lattice.shape else 8,
        stencils,
        Budget(min(epochs, 30), max(_TIED_BATCH // sites, 8), _TIED_RATE, 6),
    )


class Stage(NamedTuple):
    """A table, the rows of its predictions, and their loss at each held-out start."""

    table: Table
    rows: Array
    losses: Array


class Regression:
    """The best predictions so far of the ``targets`` from the ``features``, under ``link``: `Mean` or `LogMean`."""

    def __init__(self, name: str, table: Table, targets: Sequence[Field], link: Any, workshop: Workshop) -> None:
        self._name, self._targets, self._link, self._workshop = name, targets, link, workshop
        self._target_rows, self._least_gain = rows_of(targets), _WORTH / table.count
        self.best = self._stage(*table.derive(lambda: np.zeros(len(self._target_rows))))
        self.stages: list[str] = []

    def _stage(self, table: Table, rows: Array) -> Stage:
        targets, predictions = np.split(table.held(np.concatenate([self._target_rows, rows])).rows.T, 2)
        return Stage(table, rows, self._link.head(predictions, targets)[0])

    def offer(self, name: str, table: Table, rows: Array, clear: float = _CLEAR) -> bool:
        """Keep these predictions if they gain ``clear`` standard errors, and enough to matter."""
        stage = self._stage(table, rows)
        gain, stderr = batch_means(self.best.losses - stage.losses, table.held_out.weights)
        kept = bool(gain > clear * stderr + self._least_gain * (clear > 0))
        if kept:
            self.best, self.stages = stage, [*self.stages, name]
        return kept

    @property
    def settled(self) -> bool:
        """Whether so little is left that no stage could pay."""
        return bool(self._link.scaled and self.best.losses.mean() < 2 * self._least_gain)

    def _own(self, features: Sequence[Field]) -> list[Array]:
        """For each target, the places among the features of those of its own variable."""
        present = np.array([own.rows >= 0 for own in features])
        places = np.cumsum(present).reshape(present.shape) - 1
        return [places[present[:, j], j] for target in self._targets for j in np.flatnonzero(target.rows >= 0)]

    def moments(self, table: Table, features: Array) -> maps.Moments:
        return maps.moments_of(table.view(np.concatenate([features, self._target_rows])))

    def linear(self, table: Table, features: Sequence[Field], moments: maps.Moments) -> maps.Affine:
        """Least squares on all features, shrunk towards that on each target's own variable by cross-validation."""
        count = len(rows_of(features))
        gram, right = moments.covariance[:count, :count], moments.covariance[:count, count:]
        matrix = _own_coefficients(moments, count, self._own(features))
        rest = right - gram @ matrix
        left = np.diag(moments.covariance)[count:] - np.sum(matrix * (right + rest), axis=0)
        values, vectors = np.linalg.eigh(gram)
        values, vectors = values[values > 1e-12 * values[-1]], vectors[:, values > 1e-12 * values[-1]]
        shares = values / (values + np.append(0, np.logspace(-6, 3, 28))[:, None] * values.mean())
        projections = vectors.T @ rest
        errors = np.maximum(left - (shares * (2 - shares)) @ (projections**2 / values[:, None]), 0) + 1e-14
        scores = np.log(errors).mean(axis=1) - 2 * np.log(
            np.maximum(1 - (shares.sum(axis=1) + 2) / moments.count, 1e-9)
        )
        matrix += vectors @ (projections * (shares[np.argmin(scores)] / values)[:, None])
        return maps.Affine(matrix.T, moments.mean[count:] - moments.mean[:count] @ matrix)

    def refine(self, table: Table, features: Sequence[Field], directions: Array | None = None) -> None:
        """Try sparse linear terms, a convolution, sparse products and a dense perceptron, in that order.

        The products also get the rows ``directions``, which may matter to all targets.
        """
        extra = np.arange(0) if directions is None else directions
        moments, grown = self._start_products(table, features, extra)
        if grown is None or self.settled:  # nothing that is not linear shows
            return
        before, lattice = self.best, self._workshop.lattice
        if lattice is not None and self._convolve(table, features, moments, lattice):
            features = [*features, *like(self._targets, self.best.rows)]
            table = self.best.table.storing(self.best.rows)
            self.best = self.best._replace(table=table)
            _, grown = self._start_products(table, features, extra)
        convolved = self.best is not before
        for _ in range(_ROUNDS):
            rows = np.concatenate([rows_of(features), extra])
            if grown is None or not self.offer("products", *table.then(grown.circuit(), rows[grown.used])):
                break
            grown = self._grown(grown, table, features, extra)
        if not (self.settled or convolved) and table.count >= _TRAINS_FROM:
            self._perceive(self.best.table, self.best.rows, features, None, "perceptron")

    def _start_products(self, table: Table, features: Sequence[Field], extra: Array) -> Any:
        rows = np.concatenate([rows_of(features), extra])
        moments = self.moments(table, rows)
        sparse = maps.Products.linear(moments, len(rows))
        if not self._link.scaled:  # half a step of Fisher's scoring, from a constant
            sparse = replace(
                sparse,
                offsets=np.log(sparse.offsets),
                coefficients=[c / (2 * m) for c, m in zip(sparse.coefficients, sparse.offsets, strict=True)],
            )
        self.offer("sparse", *table.then(sparse.circuit(), rows[sparse.used]), 0 if self._link.scaled else _CLEAR)
        return moments, None if self.settled else self._grown(sparse, table, features, extra)

    def _grown(self, products: maps.Products, table: Table, features: Sequence[Field], extra: Array) -> Any:
        rows = rows_of(features)
        near = [np.append(own, len(rows) + np.arange(len(extra))) for own in self._own(features)]
        samples = table.view(np.concatenate([rows, extra, self._target_rows]))
        return products.grown(samples, self._link.residual, table.count, near)

    def _convolve(self, table: Table, features: Sequence[Field], moments: maps.Moments, lattice: Lattice) -> bool:
        """It starts from each target's own variable alone, so that it inherits no noise from an untied fit."""
        if table.count * lattice.cells.shape[1] < _TRAINS_FROM:
            return False
        rows, own, count = rows_of(features), self._own(features), len(moments.mean) - len(self._target_rows)
        matrix = _own_coefficients(moments, count, own) * self._link.scaled
        offsets = moments.mean[count:] - moments.mean[:count] @ matrix
        offsets = offsets if self._link.scaled else np.log(offsets)

        def base(values: Any) -> Any:
            return [offsets[k] + matrix[places, k] @ values[places] for k, places in enumerate(own)]

        return self._perceive(*table.derive(base, rows), features, lattice, "convolution")

    def _perceive(
        self, table: Table, base: Array, features: Sequence[Field], lattice: Lattice | None, kind: str
    ) -> bool:
        """Add a perceptron to the predictions ``base``."""
        table, rest = table.derive(self._link.rest, self._target_rows, base)
        order = arranged(like(self._targets, np.arange(len(base))), lattice)
        scales = np.ones(len(base))
        if self._link.scaled:
            squares = np.mean(table.held(rest[order]).rows ** 2, axis=0).reshape(
                -1, 1 if lattice is None else lattice.cells.shape[1]
            )
            scales[order] = np.repeat(np.sqrt(squares.mean(axis=1) + 1e-24), squares.shape[1])
            table, rest = table.derive(lambda values: values / scales, rest)
        name = f"{self._name} {kind}"
        table, out, report = self._workshop.train(
            name, table, features, [like(self._targets, rest)], self._link.head, lattice
        )
        kept = self.offer(kind, *table.derive(lambda a, b: a + scales * b, base, out[np.argsort(order)]))
        if kept:
            self._workshop.reports[name] = report
        return kept


def _own_coefficients(moments: maps.Moments, count: int, own: Sequence[Array]) -> Array:
    """``(count, targets)``: least squares for each target on its own features alone."""
    matrix = np.zeros((count, len(own)))
    for k, places in enumerate(own):
        gram, right = moments.covariance[np.ix_(places, places)], moments.covariance[places, count + k]
        matrix[places, k] = np.linalg.lstsq(gram, right, rcond=1e-10)[0]
    return matrix


def leading_directions(linear: maps.Affine) -> maps.Affine:
    """The combinations of the features that a linear map reads most."""
    values, vectors = np.linalg.eigh(linear.matrix.T @ linear.matrix)
    count = min(_PROJECTIONS, math.floor(len(values) / 2))
    return maps.Affine(vectors[:, len(values) - count :].T, np.zeros(count))
