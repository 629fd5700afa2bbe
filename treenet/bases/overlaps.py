"""Moments of one basis in another, whose domain may differ."""

from __future__ import annotations

from functools import lru_cache
from typing import Any, Literal

import numpy as np

from treenet.inputs import Array, frozen

Beyond = Literal["zero", "hold", "extend"]

_PANELS = 8


@lru_cache(maxsize=64)
def _gauss(n: int) -> tuple[Array, Array]:
    return np.polynomial.legendre.leggauss(n)


def _rule(own: Any, other: Any) -> tuple[Array, Array]:
    """Quadrature for the measure of ``own``, in panels on which both bases are smooth."""
    if own.measure.discrete:
        return own.quadrature()
    lo, hi = own.breaks[[0, -1]]
    breaks = np.unique(np.concatenate([own.breaks, np.clip(other.breaks, lo, hi), np.linspace(lo, hi, _PANELS + 1)]))
    nodes, weights = _gauss(max(16, min((own.size + other.size) // 2 + 16, 4096 // len(breaks))))
    halves = np.diff(breaks)[:, None] / 2
    points = (breaks[:-1, None] + halves * (1 + nodes)).ravel()
    return points, (halves * weights).ravel() * own.weight(points)


@lru_cache(maxsize=1024)
def overlap(own: Any, other: Any, beyond: Beyond) -> Array:
    """``E[own_k other_l]`` under the measure of ``own``, which is orthonormal.

    Beyond its domain, ``other`` is zero, holds its value at the nearer end, or extends its formula.
    """
    if own == other:
        return frozen(np.eye(own.size))
    points, weights = _rule(own, other)
    inside = other.contains(points)
    values = other.rows(points if beyond == "extend" else np.where(inside, points, np.clip(points, *other.domain)))
    return frozen((own.rows(points) * (weights * inside if beyond == "zero" else weights)) @ values.T)


@lru_cache(maxsize=1024)
def moments_beyond(own: Any, other: Any) -> Array:
    """``E[own_k]`` over the points at which ``other`` is not defined."""
    points, weights = _rule(own, other)
    return frozen(own.rows(points) @ (weights * ~other.contains(points)))


@lru_cache(maxsize=256)
def table(basis: Any) -> Array:
    """The values ``(size, n)`` on a grid that resolves every function."""
    return frozen(basis.rows(basis.quadrature(None if basis.measure.discrete else 8 * basis.size)[0]))


def value_range(coefficients: Array, basis: Any) -> Array:
    """The least and the greatest value of an expansion, to within a few percent."""
    values = coefficients @ table(basis)
    return np.array([values.min(), values.max()])


def is_flat(basis: Any) -> bool:
    """Whether the basis's measure is the uniform one."""
    return bool(np.ptp(basis.weight(basis.quadrature(7)[0])) == 0)
