"""What an operator knows about its own error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from treenet.fitting import Standing
from treenet.registry import register
from treenet.training import TrainingReport


@register("markov.Quality")
@dataclass(frozen=True, repr=False)
class Quality:
    """How good `MarkovOperator.mean` is, on paths that the fit did not train on.

    Attributes
    ----------
    error, error_stderr : the root-mean-square error over the box, as a share of the spread of the true means over the
        starts: 0 is exact, and 1 is no better than a constant. Angles count by their sine and cosine, and other
        variables in units of the box. Both are None for fixed data, where the true means are unknown. With a
        rate or a region, the error is that of the survival and of the means times the survival.
    r2, linear_r2 : the share of the variance of the ends that the operator explains, and that a linear regression
        explains. Noise keeps both under 1. They are None if no pairs could be spared.
    blur : how many times too wide the draws are at the worst site; 1 unless held-out pairs show that for certain.
    standings : every candidate that was tried, with its held-out loss and its time; the one that answers is first.
    training : by name, the report of each part that was trained.
    """

    error: float | None = None
    error_stderr: float | None = None
    r2: float | None = None
    linear_r2: float | None = None
    blur: float = 1.0
    standings: tuple[Standing, ...] = ()
    training: Mapping[str, TrainingReport] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name in ("error", "error_stderr", "r2", "linear_r2", "blur"):
            vars(self)[name] = None if getattr(self, name) is None else float(getattr(self, name))

    @property
    def headline(self) -> str:
        """The error if it is known, and otherwise the share of variance explained."""
        if self.error is not None:
            return f"error {self.error:.3f} +- {self.error_stderr:.3f}"
        return "error unknown" if self.r2 is None else f"r2 {self.r2:.3f}"

    def __repr__(self) -> str:
        parts = [self.headline] if self.error is not None or self.r2 is None else []
        if self.r2 is not None and self.linear_r2 is not None:
            parts.append(f"r2 {self.r2:.3f}, where a linear regression has {self.linear_r2:.3f}")
        return f"Quality({', '.join(parts)})"

    def __str__(self) -> str:
        trained = (f"{name}: {report.stop_reason} after {report.rows:,} rows" for name, report in self.training.items())
        return "\n  ".join([repr(self), *map(str, self.standings), *trained])

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Quality:
        return cls(**state)
