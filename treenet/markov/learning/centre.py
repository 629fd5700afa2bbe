"""Learn the centre of the transition from each start, without knowing the terminal condition."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from treenet import defaults
from treenet.inputs import Array
from treenet.markov.learning.chart import Chart
from treenet.markov.learning.lattice import find_lattice
from treenet.markov.learning.regression import Mean, Regression, leading_directions
from treenet.markov.learning.table import Field, Table, like, rows_of
from treenet.markov.learning.workshop import Workshop
from treenet.training import maps


@dataclass(frozen=True)
class Centre:
    """A table with the ``rows`` of the centres, and the ``features`` on which the noise around them may depend."""

    table: Table
    rows: Array
    features: list[Field]
    stages: tuple[str, ...]


class CentreFit:
    """The linear centre, and then whatever improves on it. The table holds ``d`` starts and then their ends."""

    def __init__(self, table: Table, chart: Chart, workshop: Workshop, shape: tuple[int, ...] | None) -> None:
        d = len(chart.frequency)
        self._chart, self._x, ends = chart, np.arange(d), np.arange(d, table.stack.n_inputs).reshape(-1, d)
        table, lifted = table.derive(chart.starts, self._x)
        table, targets = table.derive(lambda x, ys: sum(chart.ends(x, y) for y in ys) / len(ys), self._x, ends)
        self._features, self._targets = chart.fields(lifted), chart.fields(targets)
        moments = maps.moments_of(table.view(np.concatenate([lifted, targets])))
        correlation = (moments.covariance / np.outer(moments.std, moments.std))[len(lifted) :][:d]
        correlation[np.abs(correlation) < defaults.centre.NOISE / moments.count**0.5] = 0
        dependence = np.array([correlation[:, :d], correlation[:, len(lifted) :][:, :d]])
        self.workshop = replace(workshop, lattice=find_lattice(dependence, chart.angles, shape))
        self._regression = Regression("centre", table, self._targets, Mean, self.workshop)
        self._linear = self._regression.linear(table, self._features, moments)
        self._regression.offer("linear", *table.then(self._linear, lifted), -np.inf)
        self.linear = self._centre(self._features)

    def _centre(self, features: list[Field]) -> Centre:
        table, predictions, _ = self._regression.best
        table, rows = table.derive(self._chart.centres, self._x, predictions)
        return Centre(table, rows, [*features, *like(self._targets, predictions)], tuple(self._regression.stages))

    def refined(self, flow: Callable[[], maps.Flow | None]) -> Centre:
        """The best centre. ``flow`` is called only if the linear one leaves something to gain."""
        if self._regression.settled:
            return self.linear
        table, features = self._regression.best.table, self._features
        table, directions = table.then(leading_directions(self._linear), rows_of(features))
        if (found := flow()) is not None:
            table, z = table.then(found, self._x)
            table, lifted = table.storing(z).derive(self._chart.ends, self._x, z)
            features = [*features, *self._chart.fields(lifted)]
        self._regression.refine(table, features, directions)
        kept = self._regression.best.table.stack.height > table.stack.height
        return self._centre(features) if kept else self.linear
