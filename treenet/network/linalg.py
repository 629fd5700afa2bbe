"""Dense kernels on single cores."""

from __future__ import annotations

import math

import numpy as np

from treenet.inputs import Array


def svd(matrix: Array) -> tuple[Array, Array, Array]:
    """The thin SVD ``(u, s, vh)``. If the fast driver does not converge, the slower gesvd is used."""
    try:
        u, s, vh = np.linalg.svd(matrix, full_matrices=False)
        if np.isfinite(s).all():
            return u, s, vh
    except np.linalg.LinAlgError:
        pass
    import scipy.linalg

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


def quick_triangle(matrix: Array) -> Array:
    """`triangle`, by Cholesky where that is safe. ``|R v|`` then equals ``|matrix v|`` to 1e-9, relatively, for all v.

    That holds if the Gram matrix, scaled to a unit diagonal, has a condition number under 1e6.
    """
    if matrix.dtype.char not in "dD" or len(matrix) < 2 * matrix.shape[1]:
        return triangle(matrix)
    from scipy.linalg import lapack

    cholesky, condition = (lapack.dpotrf, lapack.dpocon) if matrix.dtype.char == "d" else (lapack.zpotrf, lapack.zpocon)
    gram = matrix.conj().T @ matrix
    lengths = np.sqrt(gram.diagonal().real)
    factor, failed = cholesky(gram)
    if failed or lengths.min() < 1e-100 or condition(factor / lengths, 1.0)[0] < 1e-6:
        return triangle(matrix)
    return factor
