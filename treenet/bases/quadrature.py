"""Integrals over an interval: Gauss rules in panels, and an adaptive rule."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy.special import roots_legendre

from treenet.inputs import Array, frozen

_PANELS = 192
_MOST_PANELS = 20_000
_TOLERANCE = 1e-13


@lru_cache(maxsize=256)
def gauss(n: int) -> tuple[Array, Array]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = roots_legendre(n)
    return frozen((nodes + 1) / 2), frozen(weights / 2)


def panel_rule(breaks: Array, n: int) -> tuple[Array, Array]:
    """``n`` Gauss points between each two breaks, with weights for ``dx``."""
    nodes, weights = gauss(n)
    widths = np.diff(breaks)[:, None]
    return (breaks[:-1, None] + widths * nodes).ravel(), (widths * weights).ravel()


@lru_cache(maxsize=1)
def _lobatto(n: int = 9) -> tuple[Array, Array]:
    """A rule on [0, 1] that all but touches the ends, so that no jump can hide next to a panel's edge."""
    last = np.polynomial.Legendre.basis(n - 1)
    nodes = np.concatenate([[-1], last.deriv().roots().real, [1]])
    return np.clip((nodes + 1) / 2, 1e-13, 1 - 1e-13), 1 / (n * (n - 1) * last(nodes) ** 2)


def integrate(integrand: Callable[[Array], Array], breaks: Array) -> Array:
    """The integrals of ``integrand``, which maps ``(n,)`` to ``(k, n)``, halving panels until they agree."""
    nodes, weights = _lobatto()
    inside = np.nextafter(breaks[0], np.inf), np.nextafter(breaks[-1], -np.inf)

    def over(left: Array, width: Array) -> Array:
        values = integrand(np.clip(left[:, None] + width[:, None] * nodes, *inside).ravel())
        return values.reshape(len(values), len(left), -1) @ weights * width

    parts = -(-_PANELS // (len(breaks) - 1))
    width = np.repeat(np.diff(breaks) / parts, parts)
    left = np.repeat(breaks[:-1], parts) + width * np.tile(np.arange(parts), len(breaks) - 1)
    coarse = over(left, width)
    total, scale = np.zeros(len(coarse), coarse.dtype), 0.0
    for _ in range(48):
        left, width = np.concatenate([left, left + width / 2]), np.tile(width / 2, 2)
        fine = over(left, width)
        scale = max(scale, np.abs(fine).sum(axis=1).max())
        error = np.abs(np.add(*np.split(fine, 2, axis=1)) - coarse).max(axis=0)
        # Far from zero the nodes themselves are rounded, and no halving gets below that.
        rounding = (np.abs(fine).max(axis=0) * np.spacing(np.abs(left)) / width)[: len(error)]
        rough = np.tile(error > np.maximum(_TOLERANCE * scale, rounding), 2)
        total += fine[:, ~rough].sum(axis=1)
        left, width, coarse = left[rough], width[rough], fine[:, rough]
        if not 0 < len(left) <= _MOST_PANELS:
            break
    return total + coarse.sum(axis=1)
