"""Bases of one variable: their interface, families, measures, and the moments of one in another."""

from treenet.bases.algebra import orthonormal
from treenet.bases.arguments import as_domains, bases_for, optional_bases
from treenet.bases.atoms import Atoms
from treenet.bases.basis import Bases, Basis, FullBasis
from treenet.bases.derived import Mapped, as_basis
from treenet.bases.families import BSpline, Discrete, Fourier, Hermite, Legendre
from treenet.bases.measures import Measure
from treenet.bases.overlaps import Beyond, is_flat, moments_beyond, overlap, table, value_range
from treenet.bases.univariate import values_of

__all__ = [
    "Atoms",
    "BSpline",
    "Bases",
    "Basis",
    "Beyond",
    "Discrete",
    "Fourier",
    "FullBasis",
    "Hermite",
    "Legendre",
    "Mapped",
    "Measure",
    "as_basis",
    "as_domains",
    "bases_for",
    "is_flat",
    "moments_beyond",
    "optional_bases",
    "orthonormal",
    "overlap",
    "table",
    "value_range",
    "values_of",
]
