"""Non-negative functions in the span of a basis, from which the leaves of a latent tree are mixed."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from treenet.bases import BSpline, Discrete, Fourier, FullBasis, Legendre, Mapped
from treenet.bases.derived import Orthonormalised
from treenet.defaults import latent_density as tuning
from treenet.inputs import Array

_FLOOR = 1e-7  # under every bump, which keeps likelihoods finite and rounding errors from turning a sum negative


def bump_basis(basis: FullBasis) -> FullBasis:
    """``basis`` if bumps are known in its span, and otherwise one of the same size and domain in which they are."""
    if isinstance(basis, Mapped):
        return replace(basis, basis=bump_basis(basis.basis))
    if isinstance(basis, Orthonormalised):
        return bump_basis(basis.basis)
    if not np.isfinite(basis.domain).all():
        raise ValueError(f"latent states need bases on finite domains, not {basis!r}; try Mapped or Legendre")
    if isinstance(basis, Legendre | Fourier) or basis(_points(basis)).min() >= 0:
        return basis
    if basis.measure.discrete:
        return Discrete(len(_points(basis)))
    if basis.periodic:
        return Fourier(basis.size // 2, basis.domain)
    return BSpline(max(basis.size, 3), basis.domain, degree=2)


def cells_of(basis: FullBasis, values: Array) -> Array:
    """The cell of each value."""
    return values if basis.measure.discrete else np.minimum(basis.measure.cdf(values) * tuning.CELLS, tuning.CELLS - 1)


def _points(basis: FullBasis) -> Array:
    """The middle of each cell."""
    if basis.measure.discrete:
        return np.arange(basis.domain[1] + 1)
    return basis.measure.quantile((np.arange(tuning.CELLS) + 0.5) / tuning.CELLS)


def _korovkin(basis: Legendre | Fourier) -> Array:
    """The coefficients of Fejer-Korovkin kernels, which are the narrowest non-negative polynomials of their degree."""
    nodes, weights = basis.quadrature()
    levels, centres = basis.measure.cdf(nodes), (np.arange(basis.size) + 0.5) / basis.size
    orders = np.arange(basis.degree + 1)
    window = np.sin(np.pi * (orders + 1) / (basis.degree + 2))

    def kernels(angles: Array, middles: Array) -> Array:
        return np.abs(np.exp(1j * np.outer(angles, orders)) * window @ np.exp(-1j * np.outer(orders, middles))) ** 2

    if basis.periodic:
        values = kernels(2 * np.pi * levels, 2 * np.pi * centres)
    else:  # an even function of the angle is a polynomial in its cosine
        angles = np.arccos(1 - 2 * levels)
        values = kernels(angles, np.pi * centres) + kernels(-angles, np.pi * centres)
    return basis.rows(nodes) * weights @ (values + _FLOOR * values.max())


@dataclass(frozen=True, eq=False)
class Bumps:
    """Functions of mass 1 under the measure of ``basis``."""

    basis: FullBasis
    coefficients: Array  # (basis size, bumps)
    table: Array  # (cells, bumps): their values
    shares: Array  # the weights with which they add up to about 1
    levels: Array  # their centres, as values of the measure's distribution function

    @classmethod
    def of(cls, basis: FullBasis) -> Bumps:
        """The bumps of a `bump_basis`."""
        coefficients = _korovkin(basis) if isinstance(basis, Legendre | Fourier) else np.eye(basis.size)
        nodes, weights = basis.quadrature()
        masses = weights @ basis(nodes) @ coefficients
        table = basis(_points(basis)) @ (coefficients / masses) + _FLOOR
        levels = (np.arange(len(table)) + 0.5) / len(table)
        centres = (np.arange(basis.size) + 0.5) / basis.size if basis.periodic else levels @ table / table.sum(axis=0)
        return cls(basis, coefficients / masses, table.astype(np.float32), masses / masses.sum(), centres)
