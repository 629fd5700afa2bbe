"""Dense kernels on single cores."""

from __future__ import annotations

import math
from functools import cache, lru_cache
from typing import Any

import numpy as np
import scipy.linalg

from treenet.inputs import Array

_APART = 1e-4  # the least squared sine between a column and those before it, at which a Gram matrix keeps 10 digits
_DEPENDENT = 4e-15  # a column this near the span of others differs from it by rounding
_SMALL = 25  # rows up to which LAPACK's divide and conquer only adds overhead
_BLOCK = 32  # LAPACK's workspace for each column


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD ``(u, s, vh)``. If the fast driver does not converge, the slower gesvd is used."""
    try:
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
        if np.isfinite(s).all():
            return u, s, vh
    except np.linalg.LinAlgError:
        pass
    u, s, vh = scipy.linalg.svd(matrix, full_matrices=False, lapack_driver="gesvd")
    return u, s, vh


def transform(core: Array, axis: int, matrix: Array) -> Array:
    """Apply a ``(new, old)`` matrix to one axis. An ``(old,)`` vector removes the axis."""
    before, size, after = core.shape[:axis], core.shape[axis], core.shape[axis + 1 :]
    if math.prod(after) == 1:
        product = core.reshape(-1, size) @ matrix.T
    else:
        product = matrix @ core.reshape(math.prod(before), size, -1)
    return product.reshape(before + matrix.shape[:-1] + after)


def unfold(core: Array, axis: int) -> Array:
    """The matrix whose columns run over ``axis`` and whose rows run over all other axes."""
    size = core.shape[axis]
    return core.reshape(math.prod(core.shape[:axis]), size, -1).transpose(0, 2, 1).reshape(-1, size)


def fold(matrix: Array, shape: tuple[int, ...], axis: int) -> Array:
    """Undo `unfold` of a core of this shape. The number of columns may have changed."""
    blocks = matrix.reshape(math.prod(shape[:axis]), -1, matrix.shape[1]).transpose(0, 2, 1)
    return blocks.reshape(*shape[:axis], -1, *shape[axis + 1 :])


def triangle(matrix: Array) -> Array:
    """The ``R`` of a thin QR factorisation."""
    return np.asarray(np.linalg.qr(matrix, mode="r"))


@lru_cache(maxsize=256)
def _upper(rows: int, columns: int, dtype: np.dtype[Any]) -> Array:
    """The mask of an upper triangle. On small matrices, `numpy.triu` takes longer than the factorisation."""
    return np.asfortranarray(np.triu(np.ones((rows, columns), dtype)))


@cache
def _lapack(name: str, dtype: np.dtype[Any]) -> Any:
    return scipy.linalg.get_lapack_funcs(name, dtype=dtype)


def squared_norm(array: Array) -> float:
    flat = array.ravel("K")
    return float(np.vdot(flat, flat).real)


def eigh(matrix: Array) -> tuple[Array, Array] | None:
    """The ascending eigenvalues and the eigenvectors of a Hermitian matrix, or None if they do not converge."""
    driver = ("he" if matrix.dtype.kind == "c" else "sy") + ("ev" if len(matrix) <= _SMALL else "evd")
    values, vectors, failed = _lapack(driver, matrix.dtype)(matrix)
    return None if failed else (values, vectors)


def tall_qr(matrix: Array) -> tuple[Array, Array, float]:
    """``Q`` and ``R`` of a matrix with no more columns than rows, and a lower bound on its least singular value."""
    n, dtype = matrix.shape[1], matrix.dtype
    packed, scales, *_ = _lapack("geqrf", dtype)(matrix, _BLOCK * n)
    r = packed[:n] * _upper(n, n, dtype)
    inverse, singular = _lapack("trtri", dtype)(r)
    q = _lapack("orgqr", dtype)(packed, scales, _BLOCK * n, overwrite_a=True)[0]
    size = math.inf if singular else squared_norm(inverse)
    return q, r, size**-0.5 if size > 0 else 0.0  # an inverse that overflowed has NaN


def quick_factor(matrix: Array) -> Array:
    """An ``R`` with ``|R v| = |matrix v|`` for all ``v``, by pivoted Cholesky where that is safe, or else `triangle`.

    It is safe if the columns, scaled to length one, are each either well apart from those before them, or their
    combination up to rounding. The second kind, which sums like ``a + a`` have, add no row to ``R``.
    """
    n, dtype = matrix.shape[1], matrix.dtype
    if dtype.char not in "dD" or len(matrix) < 2 * n:
        return triangle(matrix)
    gram = matrix.conj().T @ matrix
    lengths = np.sqrt(gram.diagonal().real)
    if min(lengths.tolist()) < 1e-100:
        return triangle(matrix)
    gram /= lengths * lengths[:, None]
    packed, order, rank, _ = _lapack("pstrf", dtype)(gram, _APART, overwrite_a=True)
    places = order.argsort()
    if rank < n:
        weights = _lapack("trtrs", dtype)(packed[:rank, :rank], packed[:rank, rank:])[0]
        relations = np.concatenate([weights, _minus_identity(n - rank)]).take(places, 0) / lengths[:, None]
        if squared_norm(matrix @ relations) > (n - rank) * _DEPENDENT**2:
            return triangle(matrix)
    return (packed[:rank] * _upper(rank, n, dtype)).T.take(places, 0).T * lengths  # column-major, as its users want


@lru_cache(maxsize=64)
def _minus_identity(size: int) -> Array:
    return -np.eye(size)
