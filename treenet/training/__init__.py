"""Models that are trained by likelihood or by least squares."""

from treenet.training.descent import Budget, Objective, TrainingReport, descend

__all__ = ["Budget", "Objective", "TrainingReport", "descend"]
