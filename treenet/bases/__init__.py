"""Bases of one variable: their interface, families, measures, and the moments of one in another."""

from treenet.bases.algebra import as_domains, bases_for, orthonormal
from treenet.bases.basis import Basis, FullBasis
from treenet.bases.derived import Mapped, as_basis
from treenet.bases.families import BSpline, Discrete, Fourier, Hermite, Legendre
from treenet.bases.overlaps import Beyond, is_flat, moments_beyond, overlap, table, value_range

__all__ = [
    "BSpline",
    "Basis",
    "Beyond",
    "Discrete",
    "Fourier",
    "FullBasis",
    "Hermite",
    "Legendre",
    "Mapped",
    "as_basis",
    "as_domains",
    "bases_for",
    "is_flat",
    "moments_beyond",
    "orthonormal",
    "overlap",
    "table",
    "value_range",
]
