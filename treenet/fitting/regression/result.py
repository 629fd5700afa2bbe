"""What `fit_function` returns."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

from treenet.fitting.contest import Standing
from treenet.fitting.regression.reading import Categories, codes, encoded
from treenet.functions import TreeFunction
from treenet.inputs import Array
from treenet.network import TreeTensor
from treenet.network.nodes import abridged
from treenet.registry import register

STOP_REASONS = {
    "exact": "the values are matched to rounding error",
    "converged": "a larger model did not predict better; only more or cleaner rows would help",
    "max_rank": "the ranks reached max_rank; raise it, or leave it out",
    "budget": "the fit reached its bound on size or work; a larger effort may help",
    "candidate": "a candidate that was passed in predicted best",
}


@register("RegressionReport")
@dataclass(frozen=True)
class RegressionReport:
    """How a regression went.

    Attributes
    ----------
    error, stderr : the root-mean-square error on held-out rows as a share of the spread of ``y``, and its standard
        error. It includes the noise in ``y``, and is taken before the last fit to all rows.
    rmse : the same in the units of ``y``.
    ranks : the rank on each of ``tree.edges``.
    degrees : for each variable, the number of its basis functions less one.
    left_out : the variables on which the function does not depend.
    stop_reason : "exact", "converged", "max_rank", "budget" or "candidate".
    rows, held_out : the number of rows in all, and of those that judged the candidates.
    standings : every candidate, the winner first. A loss is the square of an ``error``.
    """

    error: float
    stderr: float
    rmse: float
    ranks: tuple[int, ...]
    degrees: dict[Hashable, int]
    left_out: tuple[Hashable, ...]
    stop_reason: str
    rows: int
    held_out: int
    standings: tuple[Standing, ...]

    @property
    def r2(self) -> float:
        """The share of the variance of ``y`` that is explained on held-out rows."""
        return 1 - self.error**2

    def __str__(self) -> str:
        lines = [
            f"held-out error {self.error:.3g} +- {self.stderr:.1g} of the spread of y (R2 {self.r2:.4f}), "
            f"on {self.held_out:,} of {self.rows:,} rows",
            f"ranks up to {max(self.ranks, default=1)}, degrees up to {max(self.degrees.values())}"
            + (f"; left out {abridged(self.left_out, 12)}" if self.left_out else ""),
            f"stopped: {STOP_REASONS[self.stop_reason]}",
        ]
        return "\n".join([*lines, *(f"  {standing}" for standing in self.standings)])

    def to_state(self) -> dict[str, Any]:
        return {**vars(self), "degrees": tuple(self.degrees.items())}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> RegressionReport:
        return cls(**{**state, "degrees": dict(state["degrees"])})


@register("FittedFunction")
class FittedFunction(TreeFunction):
    """A `TreeFunction` with the ``report`` of the regression that made it.

    ``categories[variable]`` lists a categorical variable's labels. Tables, text and `fix` give labels; an array of
    numbers gives their positions in that list, as do the points that the function returns.
    """

    report: RegressionReport
    categories: Categories

    def __init__(self, tensor: TreeTensor, basis: Any, report: RegressionReport, categories: Any = ()) -> None:
        super().__init__(tensor, basis)
        vars(self).update(report=report, categories=dict(categories))

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"a FittedFunction is immutable; {name} cannot be set")

    def __call__(self, x: Any) -> Any:
        return super().__call__(encoded(x, self.categories, self.tree.variables))

    def grad(self, x: Any) -> Array:
        return super().grad(encoded(x, self.categories, self.tree.variables))

    def fix(self, values: Mapping[Hashable, Any]) -> Any:
        if hasattr(values, "items"):
            known = self.categories
            values = {v: codes(value, known[v], v) if v in known else value for v, value in values.items()}
        return super().fix(values)

    def to_state(self) -> dict[str, Any]:
        return {**super().to_state(), "report": self.report, "categories": tuple(self.categories.items())}

    def __repr__(self) -> str:
        return f"FittedFunction({super().__repr__()}, held-out error {self.report.error:.2g})"
