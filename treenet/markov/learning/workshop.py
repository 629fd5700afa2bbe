"""Train the perceptrons of a fit: their size, their budget, and the symmetries that they learn under."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from treenet.defaults import perceptrons as tuning
from treenet.inputs import Array, child_seed
from treenet.markov.learning.bases import padded
from treenet.markov.learning.groups import Element
from treenet.markov.learning.lattice import Lattice
from treenet.markov.learning.table import Field, Table, rows_of
from treenet.training import Budget, TrainingReport, descend, maps


class Design(NamedTuple):
    """A perceptron for `defaults.perceptrons.REFERENCE` pairs: its hidden ``width``, the ``rows`` that it trains on
    in batches of ``batch``, and its first ``rate``. On a lattice each site counts as a row, and one with a shape sets
    the ``layers``.
    """

    width: int
    rows: int
    batch: int
    rate: float
    layers: int = 4


NARROW = Design(*tuning.NARROW)
WIDE = Design(*tuning.WIDE)
TIED = Design(*tuning.TIED)
DISTANT = Design(*tuning.DISTANT)
SITEWISE = Design(*tuning.SITEWISE)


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
        design: Design,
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
        width, stencils, averages, budget = _plan(design, table.count * len(rows), lattice)
        spread = held.rows[:, : len(sources)]
        box = padded(np.column_stack([spread.min(axis=0), spread.max(axis=0)]), tuning.MARGIN)
        start = maps.Perceptron.random(
            (len(sources) // sites, width, outputs // sites), stencils, box, np.random.default_rng(seed), averages
        )
        start = start if offsets is None else start.with_offsets(offsets)
        budget = replace(budget, batch=int(np.clip(start.quick_batch, -(-budget.batch // 3), budget.batch)))
        images = self._images([*inputs, *targets[0]], rows[0])
        objective = maps.PerceptronObjective(start, head, images)
        view = (table.with_smooth() if lattice is not None and lattice.distant else table).view(rows)
        with view.stored(table.count * len(rows)) if budget.epochs > 2 else nullcontext(view) as samples:
            parameters, report = descend(
                objective,
                [start.parameters.astype(np.float32)],
                samples,
                budget,
                lambda flat: float(np.average(objective.losses(flat, held.rows), weights=held.weights)),
                seed,
                hopeless=lambda losses, spent: spent > tuning.PATIENCE and min(losses[1:]) > losses[0],
                label=name,
                progress=self.progress,
            )
        trained = replace(start, parameters=parameters[0])
        table, out = table.then(trained, sources)
        flips = [signs for order, signs in images if (signs < 0).any() and (np.diff(order) > 0).all()]
        if flips and offsets is None:  # the mean with its mirror image obeys that symmetry exactly, and is less noisy
            before, after = np.split(flips[0], [len(sources)])
            table, mirrored = table.derive(lambda values: before * values, sources)
            table, image = table.then(trained, mirrored)
            table, out = table.derive(lambda own, other: (own + after * other) / 2, out, image)
        return table, out, report


def arranged(fields: Sequence[Field], lattice: Lattice | None) -> Array:
    """The rows of ``fields`` as a perceptron takes them: site by site, for one channel after another."""
    if lattice is None:
        return rows_of(fields)
    return rows_of([Field(own.rows[lattice.cells].ravel(), own.odd) for own in fields])


def _plan(design: Design, count: int, lattice: Lattice | None) -> tuple[int, list[Array], Any, Budget]:
    """The width, the stencils, the averages and the budget for ``count`` pairs."""
    growth = count / tuning.REFERENCE
    channels, sites = (1, 1) if lattice is None else lattice.cells.shape
    width = 4 * round(design.width * np.clip(growth**0.25, 0.5, 4) * channels**0.5 / 4)
    stencils = [np.arange(sites)[None]] * design.layers
    averages, rows = None, design.rows * growth**0.5
    if lattice is not None and lattice.shape:
        reaches = [1] * 6 if lattice.distant else [1, 1, 2, 1]
        stencils = [maps.stencil(lattice.shape, lattice.periodic, reach) for reach in reaches]
    if lattice is not None and lattice.distant:
        axes, depths = len(lattice.shape), np.zeros(np.shape(stencils)[:2], int)
        below_top = np.arange(2 * axes)[::-1] * (2 if axes == 1 else 1)
        for layer, top in ((3, lattice.levels - 1), (4, lattice.levels)):  # between local layers
            depths[layer, 1:] = axes * np.maximum(top - below_top, 1)
        averages, rows = (lattice.ladder, depths), rows * min(sites / tuning.DISTANT_SITES, 1) / axes**0.5
    epochs = np.clip(rows / (count * sites), 0.25, 100)
    batch = max(min(design.batch // sites, max(count // 16, 32)), 8)
    return width, stencils, averages, Budget(float(epochs), batch, design.rate, 6)
