"""The Galerkin projection of an operator: a small matrix, which can be applied again and again."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from treenet.defaults import spectra as tuning
from treenet.inputs import Array
from treenet.runtime import thread_map

CHUNK = 2048  # points whose functions are held at a time
_COLLINEAR = 1e-7  # variance of a combination of standardised functions, below which it is left out


@dataclass(frozen=True)
class Pairs:
    """Starts and ends ``(n, d)``, with weights that sum to 1. ``noise``, ``(n, c)``, has mean 0 given the start."""

    x: Array
    y: Array
    weights: Array
    noise: Array

    @classmethod
    def plain(cls, x: Array, y: Array) -> Pairs:
        return cls(x, y, np.full(len(x), 1 / len(x)), np.empty((len(x), 0)))

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: Any) -> Pairs:
        return Pairs(self.x[rows], self.y[rows], self.weights[rows], self.noise[rows])

    def weighted(self, weights: Array) -> Pairs:
        return replace(self, weights=weights / weights.sum())

    def joined(self, other: Pairs, weights: Array) -> Pairs:
        """These pairs and then the others, under new weights."""
        x, y, noise = (np.concatenate([getattr(self, name), getattr(other, name)]) for name in ("x", "y", "noise"))
        return Pairs(x, y, weights / weights.sum(), noise)

    def thinned(self, most: int) -> Pairs:
        """At most this many, evenly spread."""
        kept = self[np.linspace(0, len(self) - 1, min(most, len(self))).astype(int)]
        return kept.weighted(kept.weights)


def in_chunks(work: Callable[[Any], Array], rows: Any) -> Iterator[Array]:
    """``work`` on consecutive parts of an array, or of `Pairs`."""
    return thread_map(lambda first: work(rows[first : first + CHUNK]), range(0, len(rows), CHUNK))


@dataclass(frozen=True)
class Span:
    """The constant and the ``functions``, which map ``(d, n)`` to ``(m, n)``; all times a ``mask`` if there is one."""

    functions: Callable[[Array], Array]
    mask: Callable[[Array], Array] | None = None

    def rows(self, x: Array) -> Array:
        """``(1 + m, n)`` at points ``(n, d)``."""
        rows = np.vstack([np.ones(len(x)), self.functions(x.T)])
        return rows if self.mask is None else rows * self.mask(x)

    def values(self, coefficients: Array, x: Array) -> Array:
        """``(n, q)``: the combinations whose coefficients are the ``q`` columns."""
        return np.vstack(list(in_chunks(lambda part: self.rows(part).T @ coefficients, x)))

    def sums(self, weights: Array, x: Array) -> Array:
        """``(1 + m, q)``: the functions, summed over the points with each of the ``q`` rows of ``weights``."""
        return np.asarray(sum(in_chunks(lambda rows: self.rows(x[rows]) @ weights[:, rows].T, np.arange(len(x)))))


class Modes(NamedTuple):
    """Eigenvalues, and as columns the right and the left eigenvectors in a projection's orthonormal functions."""

    values: Array
    right: Array
    left: Array


@dataclass(frozen=True, eq=False)
class Projection:
    """``matrix[i, j] = E[f_i(x) f_j(y)]`` over the pairs, for orthonormal ``f`` of which the first is the constant.

    The columns of ``frame`` are the coefficients of ``f`` in the span. ``control`` has the slopes of ``f(y)`` in the
    pairs' noise, which was regressed out: so the matrix is exact on linear functions if the dynamics are linear.
    """

    span: Span
    pairs: Pairs
    frame: Array
    matrix: Array
    control: Array
    symmetric: bool = False

    @classmethod
    def of(cls, span: Span, pairs: Pairs, *, symmetric: bool = False) -> Projection:
        """If ``symmetric``, each pair also counts backwards in time."""

        def products(part: Pairs) -> Array:
            rows = np.vstack([span.rows(part.x), part.noise.T, span.rows(part.y)]) * np.sqrt(part.weights)
            return rows @ rows.T

        gram: Any = sum(in_chunks(products, pairs))
        size = (len(gram) - pairs.noise.shape[1]) // 2
        now, noise, later = slice(size), slice(size, -size), slice(-size, None)
        if symmetric:
            frame = _orthonormal((gram[now, now] + gram[later, later]) / 2)
            matrix = frame.T @ (gram[now, later] + gram[later, now]) @ frame / 2
            return cls(span, pairs, frame, matrix, np.zeros((pairs.noise.shape[1], len(matrix))), True)
        frame = _orthonormal(gram[now, now])
        matrix, shared = frame.T @ gram[now, later] @ frame, gram[noise, now] @ frame
        sizes = np.sqrt(np.diag(gram[noise, noise]) + 1e-150)
        units, rest = np.outer(sizes, sizes), gram[noise, noise] - shared @ shared.T
        inverse = np.linalg.pinv(rest / units, _COLLINEAR, hermitian=True) / units
        control = inverse @ (gram[noise, later] @ frame - shared @ matrix)
        return cls(span, pairs, frame, matrix - shared.T @ control, control)

    def values(self, vectors: Array, x: Array) -> Array:
        """``(n, q)``: the combinations of the orthonormal functions that the columns of ``vectors`` give."""
        return self.span.values(self.frame @ vectors, x)

    def resolvent(self, vectors: Array, *, left: bool = False) -> Array:
        """The sum of all powers of the matrix, or of its transpose, on functions less their equilibrium means."""
        rest = (1 + tuning.DAMPING / len(self.pairs)) * np.eye(len(self.matrix) - 1) - self.matrix[1:, 1:]
        return np.insert(np.linalg.solve(rest.T if left else rest, vectors[1:]), 0, 0, axis=0)

    @cached_property
    def equilibrium(self) -> Array:
        """The stationary mean of each function. As a vector, it is the stationary density over that of the starts."""
        return np.append(1, self.resolvent(self.matrix[0], left=True)[1:])

    def modes(self, count: int) -> Modes:
        """Up to ``count`` modes after the constant, slowest first. Each has mean 0 at equilibrium."""
        if self.symmetric:
            values, right = np.linalg.eigh(self.matrix[1:, 1:])
        else:
            values, right = np.linalg.eig(self.matrix[1:, 1:])
        order = np.lexsort([-values.imag, -np.abs(values)])[: count + tuning.SPARE]
        left = np.insert(np.linalg.pinv(right)[order].T, 0, 0, axis=0)
        right = np.vstack([-self.equilibrium[1:] @ right[:, order], right[:, order]])
        kept = np.flatnonzero(self._supported(values[order], right))[:count]
        return Modes(values[order][kept], right[:, kept], left[:, kept])

    def _supported(self, values: Array, right: Array) -> Array:
        """Which modes are no accident: of a few pairs, or of a path that happened to run out of the sample's edge."""
        pairs, now = self.pairs, self.values(right, self.pairs.x)
        shares = pairs.weights[:, None] * np.abs(now) ** 2
        rows = shares.sum(axis=0) ** 2 / (shares**2).sum(axis=0)
        local = np.flatnonzero(rows < tuning.EDGE[0] * len(pairs))
        if len(local):
            steps = pairs.weights @ np.abs(self.values(right[:, local], pairs.y) - now[:, local]) ** 2
            implied = steps / (2 * shares.sum(axis=0)[local]) - tuning.FEWEST_ROWS / len(pairs)
            rows[local[1 - values[local].real < tuning.EDGE[1] * implied]] = 0
        return np.asarray(rows > tuning.FEWEST_ROWS)


def _orthonormal(gram: Array) -> Array:
    """Coefficients of orthonormal functions: the first one, and combinations that are orthogonal to it."""
    means = gram[0, 1:] / gram[0, 0]
    covariance = gram[1:, 1:] - np.outer(means, gram[0, 1:])
    scales = np.maximum(np.diag(covariance), tuning.FAINT) ** -0.5
    values, vectors = np.linalg.eigh(covariance * np.outer(scales, scales))
    rest = scales[:, None] * vectors[:, values > _COLLINEAR] / np.sqrt(values[values > _COLLINEAR])
    return np.column_stack([np.eye(len(gram))[0] / np.sqrt(gram[0, 0]), np.vstack([-means @ rest, rest])])


def real_columns(modes: Modes) -> Array:
    """Real vectors that span the right eigenvectors: a complex pair gives its real and its imaginary part."""
    return np.where(modes.values.imag < 0, modes.right.imag, modes.right.real)
