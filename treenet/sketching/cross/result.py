"""What `interpolate` returns."""

from __future__ import annotations

from dataclasses import asdict, dataclass
from typing import Any

from treenet.functions import TreeFunction
from treenet.inputs import as_count, as_positive
from treenet.network import TreeTensor
from treenet.registry import register

REMEDIES = {
    "converged": "the tolerance was met",
    "basis": "the basis cannot resolve the function; unless that is noisy, use a larger basis, or splines for kinks",
    "max_rank": "the ranks reached max_rank; raise it, or use a tree that keeps interacting variables close",
    "budget": "the evaluation budget ran out; raise max_evaluations",
    "stalled": "further passes stopped helping; the function may be noisy, or not smooth enough for the basis",
    "zero": "the function was zero at every random point; if it has a narrow peak, shrink the domain around that",
}


@register("InterpolationReport")
@dataclass(frozen=True)
class InterpolationReport:
    """How an interpolation went.

    Attributes
    ----------
    error : the relative root-mean-square error at random held-out points, drawn from the bases' measures.
    rtol : the error that was asked for.
    stop_reason : "converged", "basis", "max_rank", "budget", "stalled" or "zero".
    evaluations : the number of points at which the function was evaluated, the held-out ones included.
    passes : the number of passes over the tree.
    """

    error: float
    rtol: float
    stop_reason: str
    evaluations: int
    passes: int

    def __post_init__(self) -> None:
        if self.stop_reason not in REMEDIES:
            raise ValueError(f"stop_reason must be one of {list(REMEDIES)}, not {self.stop_reason!r}")
        for name in ("error", "rtol"):
            as_positive(getattr(self, name), name, zero=True)
        for name in ("evaluations", "passes"):
            as_count(getattr(self, name), name)

    @property
    def converged(self) -> bool:
        """Whether ``error`` is at most ``rtol``."""
        return self.stop_reason == "converged"

    def __str__(self) -> str:
        return (
            f"held-out relative error {self.error:.2g} (rtol {self.rtol:g}) "
            f"after {self.evaluations:,} evaluations: {REMEDIES[self.stop_reason]}"
        )

    def to_state(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> InterpolationReport:
        return cls(**state)


@register("Interpolant")
class Interpolant(TreeFunction):
    """A `TreeFunction` with the ``report`` of the interpolation that made it."""

    report: InterpolationReport

    def __init__(self, tensor: TreeTensor, basis: Any, report: InterpolationReport) -> None:
        if not isinstance(report, InterpolationReport):
            raise TypeError(f"report must be an InterpolationReport, not {type(report).__name__}")
        super().__init__(tensor, basis)
        vars(self).update(report=report)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"an Interpolant is immutable; {name} cannot be set")

    def to_state(self) -> dict[str, Any]:
        return {**super().to_state(), "report": self.report}

    def __repr__(self) -> str:
        return f"Interpolant({super().__repr__()}, error={self.report.error:.2g}, {self.report.stop_reason})"
