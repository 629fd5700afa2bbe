"""Choose the rows of a matrix that best determine the rest."""

from __future__ import annotations

import numpy as np
import scipy.linalg

from treenet.inputs import Array


def maxvol(matrix: Array, bound: float = 1.05) -> Array:
    """``r`` rows of a tall ``(n, r)`` matrix of rank ``r`` whose volume is nearly the largest.

    Every other row is a combination of them with coefficients of at most ``bound`` in size.
    """
    rank = matrix.shape[1]
    rows = scipy.linalg.qr(matrix.T, mode="r", pivoting=True)[1][:rank]
    coefficients = np.linalg.solve(matrix[rows].T, matrix.T).T
    for _ in range(20 * rank):  # each swap multiplies the volume by more than the bound, so few are needed
        i, j = np.unravel_index(np.argmax(np.abs(coefficients)), coefficients.shape)
        if abs(coefficients[i, j]) <= bound:
            break
        change = coefficients[i] - (np.arange(rank) == j)
        coefficients -= np.outer(coefficients[:, j] / coefficients[i, j], change)
        rows[j] = i
    return rows
