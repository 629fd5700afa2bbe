"""What `solve_exit` and `committor` return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.functions import TreeFunction
from treenet.inputs import Array
from treenet.registry import register


@register("markov.ExitReport")
@dataclass(frozen=True)
class ExitReport:
    """How good an `ExitSolution` is, apart from the bias of the time step.

    Attributes
    ----------
    error, error_bound : the root-mean-square error at held-out starts, as a share of ``spread``, and a bound that it
        seldom passes. The noise of the paths is taken out, so an error well below the bound can come out as 0.
    spread : the standard deviation of the solution over the starts, or its size if it is constant.
    paths : the number of paths that were fitted.
    unfinished : how many of them were still inside at the time limit. An earlier fit stood in for their rest.
    effective_paths : how many equal contributions would give the mean of the solution as accurately.
    """

    error: float
    error_bound: float
    spread: float
    paths: int
    unfinished: int
    effective_paths: float

    @property
    def rmse(self) -> float:
        """The error in the units of the solution."""
        return self.error * self.spread

    def __str__(self) -> str:
        return (
            f"held-out error {self.error:.3f} (at most {self.error_bound:.3f}) of the spread {self.spread:.3g}, "
            f"from {self.paths:,} paths, {self.effective_paths:,.0f} effective and {self.unfinished:,} unfinished"
        )

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> ExitReport:
        return cls(**state)


@register("markov.ExitSolution")
@dataclass(frozen=True, eq=False, repr=False)
class ExitSolution:
    """A function of the start. It means nothing outside the region, and holds none of the user's code.

    Attributes
    ----------
    function : the `TreeFunction` that was fitted.
    limits : the least and the most that a path earned. The solution is ``function``, cut off at these.
    report : an `ExitReport`.
    """

    function: TreeFunction
    limits: tuple[float, float]
    report: ExitReport

    def __call__(self, x: Any) -> Any:
        """The values at points ``(n, d)``, or the value at one point ``(d,)``."""
        return np.clip(self.function(x), *self.limits)

    def grad(self, x: Any) -> Array:
        """The gradient, shaped like ``x``."""
        values = np.asarray(self.function(x))[..., None]
        return np.where((values < self.limits[0]) | (values > self.limits[1]), 0.0, self.function.grad(x))

    def __repr__(self) -> str:
        return f"ExitSolution({len(self.function.bases)} variables, {self.report})"

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> ExitSolution:
        return cls(**state)
