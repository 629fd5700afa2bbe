"""Moments of one basis in another, whose domain may differ."""

from __future__ import annotations

from functools import lru_cache
from typing import Literal

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.inputs import Array, frozen

Beyond = Literal["zero", "hold", "extend"]

_PANELS = 8


def _rule(own: FullBasis, other: FullBasis) -> tuple[Array, Array]:
    """Quadrature for the measure of ``own``, in panels on which both bases are smooth."""
    lo, hi = own.breaks[[0, -1]]
    breaks = np.unique(np.concatenate([own.breaks, np.clip(other.breaks, lo, hi), np.linspace(lo, hi, _PANELS + 1)]))
    return own.measure.panels(breaks, max(16, min((own.size + other.size) // 2 + 16, 4096 // len(breaks))))


def _moments(own: FullBasis, other: FullBasis, beyond: Beyond, points: Array, weights: Array) -> Array:
    inside = other.contains(points)
    values = other.rows(points if beyond == "extend" else np.where(inside, points, np.clip(points, *other.domain)))
    return (own.rows(points) * (weights * inside if beyond == "zero" else weights)) @ values.T


@lru_cache(maxsize=1024)
def overlap(own: FullBasis, other: FullBasis, beyond: Beyond) -> Array:
    """``E[own_k other_l]`` under the measure of ``own``.

    Beyond its domain, ``other`` is zero, holds its value at the nearer end, or extends its formula.
    """
    if own == other and own.is_orthonormal:
        return frozen(np.eye(own.size))
    moments = _moments(own, other, beyond, *_rule(own, other))
    if own.is_orthonormal and other.is_orthonormal:  # exactly, since the constant may carry a large offset
        moments[:, 0] = own.means - (moments_beyond(own, other) if beyond == "zero" else 0)
    return frozen(moments)


def conversion(source: FullBasis, target: FullBasis) -> Array:
    """The matrix that takes coefficients in ``source`` to those in ``target``, whose span must contain it."""
    return target.from_moments(_moments(target, source, "extend", *target.quadrature()))


@lru_cache(maxsize=1024)
def moments_beyond(own: FullBasis, other: FullBasis) -> Array:
    """``E[own_k]`` over the points at which ``other`` is not defined."""
    points, weights = _rule(own, other)
    return frozen(own.rows(points) @ (weights * ~other.contains(points)))


@lru_cache(maxsize=256)
def table(basis: FullBasis) -> Array:
    """The values ``(size, n)`` on a grid that resolves every function."""
    return frozen(basis.rows(basis.quadrature(None if basis.measure.discrete else 8 * basis.size)[0]))


def value_range(coefficients: Array, basis: FullBasis) -> Array:
    """The least and the greatest value of an expansion, to within a few percent."""
    values = coefficients @ table(basis)
    return np.array([values.min(), values.max()])


def is_flat(basis: FullBasis) -> bool:
    """Whether the basis's measure is the uniform one."""
    return not len(basis.measure.atoms) and bool(np.ptp(basis.weight(basis.quadrature(7)[0])) == 0)
