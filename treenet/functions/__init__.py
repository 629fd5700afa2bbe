"""Functions and densities on a tree: a tree tensor of coefficients, and a basis for each variable."""

from treenet.bases.algebra import as_domains, bases_for, orthonormal
from treenet.bases.basis import Basis
from treenet.bases.derived import Mapped, as_basis
from treenet.bases.families import BSpline, Discrete, Fourier, Hermite, Legendre
from treenet.functions.density import Density, sample_conditional
from treenet.functions.function import TreeFunction
from treenet.functions.mixtures import mixture
from treenet.functions.structured import Additive, FunctionSum, Separable

__all__ = [
    "Additive",
    "BSpline",
    "Basis",
    "Density",
    "Discrete",
    "Fourier",
    "FunctionSum",
    "Hermite",
    "Legendre",
    "Mapped",
    "Separable",
    "TreeFunction",
    "as_basis",
    "as_domains",
    "bases_for",
    "mixture",
    "orthonormal",
    "sample_conditional",
]
