"""Regress some rows of a table on others. Each stage is kept only if it lowers the loss on held-out starts."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from treenet.data import batch_means
from treenet.defaults import centre as tuning
from treenet.inputs import Array
from treenet.markov.learning.lattice import Lattice
from treenet.markov.learning.table import Field, Table, like, rows_of
from treenet.markov.learning.workshop import DISTANT, NARROW, TIED, WIDE, Design, Workshop, arranged
from treenet.training import maps


class Mean:
    """The squared error. ``rest`` is what a prediction leaves for the next stage, which ``head`` then judges."""

    scaled, effort = True, 1.0
    residual = staticmethod(np.subtract)
    rest = staticmethod(np.subtract)

    @staticmethod
    def head(out: Array, rest: Array) -> tuple[Array, Array]:
        errors = out - rest
        return np.mean(errors**2, axis=0), errors


class LogMean:
    """For the log of the mean of positive targets whose overall mean is 1, by the likelihood of a gamma law."""

    scaled, effort = False, tuning.WIDTH_EFFORT

    @staticmethod
    def rest(targets: Any, predictions: Any) -> Any:
        return targets * np.exp(-predictions)

    @staticmethod
    def residual(targets: Array, predictions: Array) -> Array:
        return np.minimum(LogMean.rest(targets, predictions), tuning.LARGEST_RATIO) - 1

    @staticmethod
    def head(out: Array, rest: Array) -> tuple[Array, Array]:
        ratios = rest * np.exp(-np.clip(out, -30, 30))
        held = np.minimum(ratios, tuning.LARGEST_RATIO)
        return np.mean(held * (1 + np.log(np.maximum(ratios / tuning.LARGEST_RATIO, 1))) + out, axis=0) / 4, 1 - held


class Stage(NamedTuple):
    """A table, the rows of its predictions, and their loss at each held-out start."""

    table: Table
    rows: Array
    losses: Array


class Regression:
    """The best predictions so far of the ``targets`` from the ``features``, under ``link``: `Mean` or `LogMean`."""

    def __init__(self, name: str, table: Table, targets: Sequence[Field], link: Any, workshop: Workshop) -> None:
        self._name, self._targets, self._link, self._workshop = name, targets, link, workshop
        self._target_rows = rows_of(targets)
        self._least_gain = tuning.WORTH[0] * min(tuning.WORTH[1] / table.count, 1) / link.effort**2
        self.best = self._stage(*table.derive(lambda: np.zeros(len(self._target_rows))))
        self.stages: list[str] = []

    def _stage(self, table: Table, rows: Array) -> Stage:
        targets, predictions = np.split(table.held(np.concatenate([self._target_rows, rows])).rows.T, 2)
        return Stage(table, rows, self._link.head(predictions, targets)[0])

    def _gain(self, stage: Stage) -> tuple[Any, Any]:
        return batch_means(self.best.losses - stage.losses, stage.table.held_out.weights)

    def offer(self, name: str, table: Table, rows: Array, clear: float = tuning.CLEAR) -> bool:
        """Keep these predictions if they gain ``clear`` standard errors, and enough to matter."""
        stage = self._stage(table, rows)
        gain, stderr = self._gain(stage)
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

    def _thinned(self, table: Table) -> Table:
        lattice = self._workshop.lattice
        return table if lattice is None else table.thinned(max(lattice.cells.shape[1] // tuning.SITES_PER_PASS, 1))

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
        kept = shares[np.argmin(scores)]
        kept = np.ones_like(kept) if kept.min() > tuning.UNSHRUNK else kept
        matrix += vectors @ (projections * (kept / values)[:, None])
        return maps.Affine(matrix.T, moments.mean[count:] - moments.mean[:count] @ matrix)

    def refine(self, table: Table, features: Sequence[Field], directions: Array | None = None) -> None:
        """Try sparse linear terms, then perceptrons, and then sparse products of the features and of their values.

        The products also get the rows ``directions``, which may matter to all targets.
        """
        extra = np.arange(0) if directions is None else directions
        lattice = self._workshop.lattice
        sites = 0 if lattice is None else lattice.cells.shape[1]
        if sites > tuning.VAST and self._convolve(table, features):
            return
        grown = self._start_products(table, features, extra)
        if grown is None or self.settled:  # nothing that is not linear shows
            return
        trial = self._stage(*table.then(grown.circuit(), np.concatenate([rows_of(features), extra])[grown.used]))
        gain, stderr = self._gain(trial)
        # Under this, what shows is too small to matter.
        if abs(gain) + tuning.CLEAR * stderr > tuning.PROMISING * self._least_gain:
            linear = self.best
            table = max(table, linear.table, key=lambda own: own.stack.height)  # one of them extends the other
            if 0 < sites <= tuning.VAST and self._convolve(table, features):
                if sites >= tuning.LARGE and 2 * gain < np.mean(linear.losses - self.best.losses):
                    return
                table, predictions = self.best.table, [self.best.rows]
            else:
                table, predictions = self._perceptrons(table, features)
            if predictions:
                features = [*features, *(own for rows in predictions for own in like(self._targets, rows))]
                table = self._thinned(table).storing(np.concatenate(predictions))
                self.best = self.best._replace(table=table)
                grown = self._start_products(table, features, extra)
        for _ in range(tuning.ROUNDS):
            rows = np.concatenate([rows_of(features), extra])
            before = self.best.losses.mean()
            # Each term has passed a test on the training rows, so the held-out ones need only not contradict it.
            if grown is None or not self.offer("products", *table.then(grown.circuit(), rows[grown.used]), -1):
                break
            if before - self.best.losses.mean() < max(self._least_gain, tuning.SLOWED * before * self._link.scaled):
                break
            grown = self._grown(grown, table, features, extra)

    def _convolve(self, table: Table, features: Sequence[Field]) -> bool:
        """Offer a perceptron that is tied over the lattice."""
        lattice = self._workshop.lattice
        if lattice is None or table.count * lattice.cells.shape[1] < tuning.TRAINS_FROM:
            return False
        base, design = self._tied_linear(table, features, lattice), DISTANT if lattice.distant else TIED
        return self._perceive("convolution", *base, features, design, lattice) is self.best

    def _perceptrons(self, table: Table, features: Sequence[Field]) -> tuple[Table, list[Array]]:
        """A table with the predictions of the dense ones that gain on the linear predictions."""
        linear = self.best
        found: list[Array] = []
        for kind, design in (("perceptron", NARROW), ("wide perceptron", WIDE)):
            if table.count < tuning.TRAINS_FROM:
                break
            stage = self._perceive(kind, table, linear.rows, features, design, None)
            if stage is not self.best:
                break
            table, found = stage.table, [*found, stage.rows]
            gain = np.mean(linear.losses - stage.losses) / (linear.losses.mean() if self._link.scaled else 1)
            if gain < tuning.RICH and len(linear.rows) <= tuning.MANY_TARGETS:
                break
        return table, found

    def _start_products(self, table: Table, features: Sequence[Field], extra: Array) -> Any:
        rows = np.concatenate([rows_of(features), extra])
        moments = maps.moments_of(self._thinned(table).view(np.concatenate([rows, self._target_rows])))
        sparse = maps.Products.linear(moments, len(rows))
        if not self._link.scaled:  # half a step of Fisher's scoring, from a constant
            sparse = replace(
                sparse,
                offsets=np.log(sparse.offsets),
                coefficients=[c / (2 * m) for c, m in zip(sparse.coefficients, sparse.offsets, strict=True)],
            )
        self.offer("sparse", *table.then(sparse.circuit(), rows[sparse.used]), 0 if self._link.scaled else tuning.CLEAR)
        return None if self.settled else self._grown(sparse, table, features, extra)

    def _grown(self, products: maps.Products, table: Table, features: Sequence[Field], extra: Array) -> Any:
        rows = rows_of(features)
        near = [np.append(own, len(rows) + np.arange(len(extra))) for own in self._own(features)]
        table = self._thinned(table)
        samples = table.view(np.concatenate([rows, extra, self._target_rows]))
        return products.grown(samples, self._link.residual, table.count, near)

    def _tied_linear(self, table: Table, features: Sequence[Field], lattice: Lattice) -> tuple[Table, Array]:
        """Least squares on each site's own features, the same at all sites. A convolution starts from there."""
        if not self._link.scaled:
            return table.derive(lambda: np.zeros(len(self._target_rows)))
        inputs, targets = (
            arranged(own, lattice).reshape(-1, lattice.cells.shape[1]) for own in (features, self._targets)
        )
        pooled, count = maps.moments_of(self._thinned(table).view(np.vstack([inputs, targets]).T)), len(inputs)
        matrix = np.linalg.lstsq(pooled.covariance[:count, :count], pooled.covariance[:count, count:], rcond=1e-8)[0].T
        offsets = pooled.mean[count:] - matrix @ pooled.mean[:count]
        table, rows = table.derive(lambda values: matrix @ values + offsets[:, None], inputs)
        return table, rows[np.argsort(arranged(like(self._targets, np.arange(len(rows))), lattice))]

    def _perceive(
        self, kind: str, table: Table, base: Array, features: Sequence[Field], design: Design, lattice: Lattice | None
    ) -> Stage:
        """Add a perceptron to the predictions ``base``, and offer the sum."""
        table, rest = table.derive(self._link.rest, self._target_rows, base)
        order = arranged(like(self._targets, np.arange(len(base))), lattice)
        scales = np.ones(len(base))
        if self._link.scaled:
            squares = np.mean(table.held(rest[order]).rows ** 2, axis=0).reshape(
                -1, 1 if lattice is None else lattice.cells.shape[1]
            )
            scales[order] = np.repeat(np.sqrt(squares.mean(axis=1) + 1e-24), squares.shape[1])
            table, rest = table.derive(lambda values: values / scales, rest)
        name, effort = f"{self._name} {kind}", self._link.effort
        design = design._replace(rows=int(effort * design.rows), width=round(effort**0.25 * design.width))
        table, out, report = self._workshop.train(
            name, table, features, [like(self._targets, rest)], self._link.head, design, lattice
        )
        table, rows = table.derive(lambda a, b: a + scales * b, base, out[np.argsort(order)])
        if not self.offer(kind, table, rows, tuning.TRAINED):
            return self._stage(table, rows)
        self._workshop.reports[name] = report
        return self.best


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
    count = min(tuning.PROJECTIONS, math.floor(len(values) / 2))
    return maps.Affine(vectors[:, len(values) - count :].T, np.zeros(count))
