"""Tree tensor networks: tensors, functions and densities on any tree, and their fitting by sketching."""

from treenet import plotting
from treenet.errors import AccuracyWarning, DomainError, FormatError, SimulationError, SizeError
from treenet.functions import (
    Additive,
    Basis,
    BSpline,
    Density,
    Discrete,
    Fourier,
    FunctionSum,
    Hermite,
    Legendre,
    Mapped,
    Separable,
    TreeFunction,
)
from treenet.network import Edge, Node, Tree, TreeTensor
from treenet.registry import register
from treenet.sketching import ClusterSketch, ProductSketch, Sketch, fit_density, interpolate
from treenet.storage import load, save

__all__ = [
    "AccuracyWarning",
    "Additive",
    "BSpline",
    "Basis",
    "ClusterSketch",
    "Density",
    "Discrete",
    "DomainError",
    "Edge",
    "FormatError",
    "Fourier",
    "FunctionSum",
    "Hermite",
    "Legendre",
    "Mapped",
    "Node",
    "ProductSketch",
    "Separable",
    "SimulationError",
    "SizeError",
    "Sketch",
    "Tree",
    "TreeFunction",
    "TreeTensor",
    "fit_density",
    "interpolate",
    "load",
    "plotting",
    "register",
    "save",
]

__version__ = "0.1.0"
