"""Models that are trained by likelihood or by least squares."""

from treenet.training import maps
from treenet.training.descent import Budget, Objective, TrainingReport, descend
from treenet.training.latent.density import train_density

__all__ = ["Budget", "Objective", "TrainingReport", "descend", "maps", "train_density"]
