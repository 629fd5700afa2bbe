"""Functions and densities on a tree: a tree tensor of coefficients, and a basis for each variable."""

from treenet.bases.algebra import orthonormal
from treenet.bases.arguments import as_domains, bases_for
from treenet.bases.basis import Basis
from treenet.bases.derived import Mapped, as_basis
from treenet.bases.families import BSpline, Discrete, Fourier, Hermite, Legendre
from treenet.bases.univariate import values_of
from treenet.functions.batches import block_length, over_points, values_at
from treenet.functions.density import Density, sample_conditional
from treenet.functions.function import TreeFunction
from treenet.functions.mixtures import mixture
from treenet.functions.structured import Additive, FunctionSum, Separable, terms_of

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
    "block_length",
    "mixture",
    "orthonormal",
    "over_points",
    "sample_conditional",
    "terms_of",
    "values_at",
    "values_of",
]
