"""The models with a map of the start, each fitted on what the one before has found."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from treenet import defaults
from treenet.defaults import perceptrons as tuning
from treenet.inputs import child_seed
from treenet.markov.learning import copula, noise, shapes
from treenet.markov.learning.centre import Centre, CentreFit
from treenet.markov.learning.chart import Chart
from treenet.markov.learning.noise import Noise
from treenet.markov.learning.problem import Problem
from treenet.markov.learning.table import Table
from treenet.markov.learning.workshop import Workshop
from treenet.markov.operators.shifted import Shifted
from treenet.training import TrainingReport, maps


@dataclass(frozen=True)
class Groundwork:
    """What these models need beside the `Problem`."""

    table: Table
    chart: Chart
    frame: noise.Frame
    shape: tuple[int, ...] | None
    flow: Callable[[], maps.Flow | None]


class ShiftedFits:
    """The methods that take a problem fit a candidate, or give None if it would be one that was fitted before."""

    def __init__(self, problem: Problem, mapped: Groundwork, reports: dict[str, TrainingReport]) -> None:
        rng = np.random.default_rng(child_seed(problem.seed, 2))
        elements = problem.group.elements(tuning.IMAGES + 1)
        elements = (
            elements if len(elements) <= tuning.IMAGES else [problem.group.draw(rng) for _ in range(tuning.IMAGES)]
        )
        workshop = Workshop(elements, None, child_seed(problem.seed, 3), problem.options.progress, reports)
        self._mapped, self._fit = mapped, CentreFit(mapped.table, mapped.chart, workshop, mapped.shape)
        self._logged: Noise | None = None

    @cached_property
    def centre(self) -> Centre:
        return self._fit.refined(self._mapped.flow)

    def _noise(self, centre: Centre, workshop: Workshop | None) -> Noise:
        return noise.gaussian_noise(centre, self._mapped.chart, self._mapped.frame.seen, workshop)

    @cached_property
    def _even(self) -> Noise:
        return self._noise(self.centre, None)

    @cached_property
    def _gaussian(self) -> Noise:
        return self._noise(self.centre, self._fit.workshop)

    def _model(self, found: Noise | None) -> Shifted | None:
        return None if found is None else noise.as_model(found, self._mapped.frame)

    def linear(self, _: Problem) -> Shifted | None:
        return self._model(self._noise(self._fit.linear, None))

    def copula(self, _: Problem) -> Shifted | None:
        return None if len(self._mapped.chart.angles) else copula.copula(self._even, self._mapped.frame)

    def gaussian(self, _: Problem) -> Shifted | None:
        return None if self.centre is self._fit.linear and not self._gaussian.stages else self._model(self._gaussian)

    def log_normal(self, _: Problem) -> Shifted | None:
        self._logged = shapes.log_normal_noise(self._gaussian, self._mapped.frame)
        return self._model(self._logged)

    def mixture(self, _: Problem) -> Shifted | None:
        return self._model(shapes.mixture_noise(self._gaussian, self._fit.workshop))

    @property
    def logged(self) -> bool:
        return self._logged is not None

    @cached_property
    def shaped(self) -> bool:
        """Whether the noise is still far from Gaussian, with its widths and logarithm taken. Ask after `log_normal`."""
        return sum(shapes.non_gaussianity(self._logged or self._gaussian)) > defaults.selection.SHAPED

    @cached_property
    def splits(self) -> bool:
        """Whether the sites of a lattice end at one of several places, whatever the centre."""
        return "convolution" in self.centre.stages and shapes.splits(self._even)
