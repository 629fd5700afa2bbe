"""The integral of a source over time, as a weighted sum of the solutions that have it as their terminal condition."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from treenet.functions import Separable
from treenet.inputs import Array
from treenet.markov.operators import terminal
from treenet.markov.operators.backward import Solution
from treenet.markov.operators.model import Model
from treenet.markov.sde.fields import Field


class Source:
    """A number, a terminal condition, or a callable of ``(x, t)``."""

    def __init__(self, given: Any, model: Model, probe_times: Array) -> None:
        self._given, self.timed = given, False
        if not isinstance(given, terminal.Contractible):
            self._field = Field(given, "source", timed=True)
            x = terminal.probe_points(model)
            first = self._field.unchecked(x, 0.0)
            self.timed = not all(np.array_equal(self._field.unchecked(x, t), first) for t in probe_times.tolist())

    def at(self, t: float) -> Any:
        """The terminal condition that it is at this time."""
        if isinstance(self._given, numbers.Real):
            return Separable({}) * float(self._given)
        return self._given if isinstance(self._given, terminal.Contractible) else partial(self._field, t=t)


class WeightedSum(Solution):
    """Of solutions on one box."""

    def __init__(self, terms: Sequence[tuple[float, Solution]]) -> None:
        super().__init__(terms[0][1]._model)
        self._terms = terms

    def _sum(self, part: Callable[[Solution], tuple[Array, bool]]) -> tuple[Array, bool]:
        results = [(weight, *part(solution)) for weight, solution in self._terms]
        return sum(weight * out for weight, out, _ in results), results[0][2]  # type: ignore[return-value]

    def _values(self, x: Any, *, quiet: bool = False) -> tuple[Array, bool]:
        return self._sum(lambda solution: solution._values(x, quiet=quiet))

    def _gradients(self, x: Any) -> tuple[Array, bool]:
        return self._sum(lambda solution: solution._gradients(x))


def time_weights(nodes: Array, span: float) -> Array:
    """What each node's value adds to the integral from 0 to ``span`` of the cubic spline through them."""
    from scipy.interpolate import CubicSpline

    return CubicSpline(nodes, np.eye(len(nodes))).integrate(0, span)
