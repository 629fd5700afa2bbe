"""Functions and densities on a tree: a tree tensor of coefficients, and a basis for each variable."""

from treenet.functions.basis import Basis
from treenet.functions.density import Density, sample_conditional
from treenet.functions.derived import Mapped, as_basis
from treenet.functions.families import BSpline, Discrete, Fourier, Hermite, Legendre
from treenet.functions.function import TreeFunction
from treenet.functions.spans import as_domains, bases_for, orthonormal
from treenet.functions.sums import Additive, FunctionSum, Separable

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
    "orthonormal",
    "sample_conditional",
]
