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
