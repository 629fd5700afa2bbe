"""Bases that span what is asked of them: orthonormal ones, sums and products."""

from __future__ import annotations

from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np

from treenet.bases.arguments import bases_for as bases_for
from treenet.bases.atoms import Atoms
from treenet.bases.basis import Basis, FullBasis
from treenet.bases.derived import Joined, Mapped, Orthonormalised, Products, as_basis
from treenet.bases.families import BSpline, Discrete, Fourier, Hermite, Legendre
from treenet.bases.measures import Counting, Gaussian
from treenet.inputs import Array
from treenet.network import check_size, svd

_DEPENDENT = 1e-9  # a function this close to the span of those before it adds only rounding error
_PRODUCT_REMEDY = "interpolate the product in a smaller basis"


def orthonormal(basis: Basis) -> FullBasis:
    """A basis for the constant and the span of ``basis``, orthonormal under its measure, with function 0 equal to 1."""
    full = as_basis(basis)
    if full.is_orthonormal:
        return full
    if isinstance(full, Discrete):
        return Discrete(full.n, cosines=True)
    if isinstance(full, Mapped):
        return replace(full, basis=orthonormal(full.basis))
    if isinstance(full, Atoms) and full.basis is not None:
        full = replace(full, basis=orthonormal(full.basis))
    return _smooth_first(full) if isinstance(full, BSpline) else Orthonormalised(full, _gram_schmidt(full))


def _gram_schmidt(basis: FullBasis) -> Array:
    nodes, weights = basis.quadrature()
    rows = np.vstack([np.ones(len(nodes)), basis.rows(nodes)]) * np.sqrt(weights)
    matrix, done = np.eye(len(rows)), [0]
    for k in range(1, len(rows)):
        before = np.linalg.norm(rows[k])
        for _ in range(2):  # the second pass removes what rounding left of the first
            overlap = rows[done] @ rows[k]
            rows[k] -= overlap @ rows[done]
            matrix[k] -= overlap @ matrix[done]
        after = np.linalg.norm(rows[k])
        if after > _DEPENDENT * before:
            rows[k] /= after
            matrix[k] /= after
            done.append(k)
    return matrix[done[1:]]


@lru_cache(maxsize=64)
def _smooth_first(basis: BSpline) -> FullBasis:
    """Splines are local, but sketches take the leading functions to be the smooth ones: order them by roughness."""
    matrix = _gram_schmidt(basis)
    steps = np.diff(matrix[:, 1:], axis=1)
    matrix = np.linalg.eigh(steps @ steps.T)[1].T @ matrix
    return Orthonormalised(basis, matrix * np.where(matrix[:, 0] + matrix[:, -1] < 0, -1, 1)[:, None])


def mean_square_coordinates(basis: FullBasis, least: float) -> tuple[Array, Array]:
    """A matrix that takes coefficients to a vector whose length is the function's root mean square, and its inverse.

    Combinations that all but cancel count for ``least`` times the largest, which bounds the inverse.
    """
    nodes, weights = basis.quadrature()
    rows = np.pad(basis.rows(nodes) * np.sqrt(weights), ((0, 0), (0, max(basis.size - len(nodes), 0))))
    lengths = np.linalg.norm(rows, axis=1)
    lengths[lengths == 0] = 1
    vectors, values, _ = svd(rows / lengths[:, None])
    values = np.maximum(values, least * (values[0] or 1))
    return (vectors * values).T * lengths, vectors / values / lengths[:, None]


def _same_family(a: FullBasis, b: FullBasis) -> bool:
    return type(a) is type(b) and isinstance(a, Legendre | Fourier | Hermite) and a.measure == b.measure


def sum_basis(a: FullBasis, b: FullBasis) -> tuple[FullBasis, Array, Array]:
    """A basis that spans both, and the matrices that take coefficients in ``a`` and in ``b`` to it."""
    if a == b or _same_family(a, b):
        both = a if a.size >= b.size else b
        return both, np.eye(both.size, a.size), np.eye(both.size, b.size)
    for old, new in ((a, b), (b, a)):
        if isinstance(new, Joined) and old in (new.basis, new.other):
            into = np.eye(new.size, old.size, 0 if old == new.basis else -new.basis.size)
            return (new, into, np.eye(new.size)) if old is a else (new, np.eye(new.size), into)
    return Joined(a, b), np.eye(a.size + b.size, a.size), np.eye(a.size + b.size, b.size, -a.size)


def product_basis(a: Any, b: Any) -> tuple[FullBasis, Array, Array, Array]:
    """A basis for products, and matrices with ``product = back @ ((from_a @ first) * (from_b @ second))``."""
    if isinstance(a, Mapped) and isinstance(b, Mapped) and a.measure == b.measure and _same_family(a.basis, b.basis):
        inner, from_a, from_b, back = product_basis(a.basis, b.basis)
        return replace(a, basis=inner), from_a, from_b, back
    if _same_family(a, b):
        both = replace(a, degree=a.degree + b.degree)
    elif isinstance(a, Discrete) and isinstance(b, Discrete) and a.n == b.n:
        both = a
    else:
        check_size([a.size * b.size] * 2, "the basis of all pairwise products", _PRODUCT_REMEDY)
        pairs = Products(a, b)
        return pairs, np.repeat(np.eye(a.size), b.size, 0), np.tile(np.eye(b.size), (a.size, 1)), np.eye(pairs.size)
    check_size([both.size] * 2, "the basis of the product", _PRODUCT_REMEDY)
    nodes, weights = both.quadrature()
    root = weights**0.25  # shared out, so that no factor is huge where the weight is tiny
    return both, (a.rows(nodes) * root).T, (b.rows(nodes) * root).T, both.from_moments(both.rows(nodes) * root**2)


def constant_in(basis: FullBasis) -> tuple[FullBasis, Array]:
    """A basis for the function 1, which is ``basis`` if that spans it, and the coefficients."""
    coefficients = basis.from_moments(basis.means)
    if basis.is_orthonormal or np.abs(coefficients @ basis.rows(basis.quadrature()[0]) - 1).max() < 1e-11:
        return basis, coefficients
    measure = basis.measure
    if isinstance(measure, Gaussian):
        return Hermite(0, mean=measure.mean, std=measure.std), np.ones(1)
    if isinstance(measure, Counting):
        return Discrete(measure.n), np.ones(measure.n)
    return (Fourier if basis.periodic else Legendre)(0, basis.domain), np.ones(1)
