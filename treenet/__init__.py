"""Tree tensor networks: tensors, functions and densities on any tree, and their fitting by sketching."""

from treenet import plotting
from treenet.bases import Basis, BSpline, Discrete, Fourier, Hermite, Legendre, Mapped
from treenet.callables import pointwise
from treenet.errors import AccuracyWarning, DomainError, FormatError, SimulationError, SizeError
from treenet.fitting import fit_density, fit_function
from treenet.former_paths import keep_importable
from treenet.functions import Additive, Density, FunctionSum, Separable, TreeFunction
from treenet.network import Edge, Node, Tree, TreeTensor
from treenet.registry import register
from treenet.sketching import ClusterSketch, ProductSketch, Sketch, interpolate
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
    "fit_function",
    "interpolate",
    "load",
    "plotting",
    "pointwise",
    "register",
    "save",
]

__version__ = "0.1.0"

keep_importable(
    {
        "functions.basis": "bases.basis",
        "functions.families": "bases.families",
        "functions.derived": "bases.derived",
        "functions.measures": "bases.measures",
        "functions.sums": "functions.structured",
        "functions.program": "functions.sampler.program",
        "functions.grids": "functions.sampler.grids",
        "sketching.samples": "data.samples",
        "sketching.shards": "data.shards",
        "sketching.interpolation_result": "sketching.cross.result",
    }
)
