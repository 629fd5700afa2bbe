"""Models that are trained by likelihood or by least squares."""

from treenet.training import maps
from treenet.training.descent import Budget, Objective, TrainingReport, descend
from treenet.training.latent.conditional import ConditionalObjective
from treenet.training.latent.density import train_density
from treenet.training.latent.model import LatentTree

__all__ = [
    "Budget",
    "ConditionalObjective",
    "LatentTree",
    "Objective",
    "TrainingReport",
    "descend",
    "maps",
    "train_density",
]
