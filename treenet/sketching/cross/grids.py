"""The points at which each variable is sampled: fixed for a given basis, and nested for a degree that adapts."""

from __future__ import annotations

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.bases.families import Legendre
from treenet.bases.measures import Domain
from treenet.defaults import cross as tuning
from treenet.inputs import Array, frozen
from treenet.network import svd
from treenet.sketching.cross.maxvol import maxvol


class Grid(NamedTuple):
    """The points at which a basis interpolates, and the maps from values to orthonormal coordinates to coefficients.

    The grid can grow to ``limit`` points.
    """

    basis: FullBasis
    points: Array
    coordinates: Array
    coefficients: Array
    limit: int

    @classmethod
    def of(cls, basis: FullBasis) -> Grid:
        nodes, weights = basis.quadrature()
        rows = basis.rows(nodes) * np.sqrt(weights)
        lengths = np.linalg.norm(rows, axis=1)
        lengths[lengths == 0] = 1
        u, s, vh = svd(rows.T / lengths)
        rank = int(np.count_nonzero(s > 1e-12 * s[0]))  # a user's functions need not be independent
        chosen = np.sort(maxvol(u[:, :rank]))
        coordinates = np.linalg.inv(u[chosen, :rank]) * np.sqrt(weights[chosen])
        return cls(basis, nodes[chosen], coordinates, vh[:rank].T / s[:rank] / lengths[:, None], rank)

    @classmethod
    def nested(cls, domain: Domain, size: int = tuning.FIRST_SIZE) -> Grid:
        """A grid for Legendre polynomials that starts with the points of every smaller one."""
        basis = Legendre(size - 1, domain)
        points = basis.measure.quantile((_leja()[:size] + 1) / 2)
        return cls(basis, points, _leja_coordinates(size), np.eye(size), tuning.LARGEST_SIZE)

    @property
    def size(self) -> int:
        return len(self.points)

    def interpolated(self, fibres: Array, x: Array) -> Array:
        """For each column of values at the grid's points, its interpolant at the matching entry of ``x``."""
        return (self.basis.rows(x) * (self.coefficients @ (self.coordinates @ fibres))).sum(axis=0)


@cache
def _leja() -> Array:
    """Points of (-1, 1), each as far as it can be from those before it, weighted for errors in mean square."""
    count = 32 * tuning.LARGEST_SIZE + 1
    candidates = np.cos(np.pi * (np.arange(count) + 0.5) / count)
    distance = (1 - candidates**2) ** 0.25 * (1 + candidates / 8)  # the tilt breaks ties, and keeps off the centre
    points = []
    for _ in range(tuning.LARGEST_SIZE):
        points.append(candidates[np.argmax(distance)])
        distance *= 2 * np.abs(candidates - points[-1])
    return frozen(points)


@lru_cache(maxsize=64)
def _leja_coordinates(size: int) -> Array:
    return frozen(np.linalg.inv(Legendre(size - 1)(_leja()[:size])))
