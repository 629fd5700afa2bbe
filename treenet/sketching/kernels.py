"""Compiled twins of the inner loops of `moments` and `features`, for single precision. This module imports numba.

Each does in one call what NumPy does in many short ones, between which threads would queue for the interpreter.
"""

from __future__ import annotations

import numpy as np
from numpy import float32

from treenet.inputs import Array
from treenet.runtime import kernel_decorator

_TILE = 1024  # samples of which a table's rows stay in the cache together

_kernel = kernel_decorator(fastmath={"contract", "reassoc", "nsz"})


@_kernel
def legendre(values: Array, low: float, high: float, steps: Array, out: Array) -> None:
    """Orthonormal Legendre polynomials at ``values (g, n)``, into ``out (g, count, n)``."""
    middle, scale = low / 2 + high / 2, 2 / (high - low)
    t = np.empty(values.shape[1], float32)
    for g in range(len(values)):
        x, first = values[g], out[g, 0]
        for i in range(len(t)):
            t[i], first[i] = (x[i] - middle) * scale, 1
        for k in range(out.shape[1] - 1):
            a, b = float32(1 / steps[k + 1]), float32(steps[k] / steps[k + 1])
            before, last, new = out[g, max(k - 1, 0)], out[g, k], out[g, k + 1]
            for i in range(len(t)):
                new[i] = a * t[i] * last[i] - b * before[i]


@_kernel
def standardise(values: Array, centres: Array, scales: Array, out: Array) -> None:
    """``out = (values[:, 1:] - centres) * scales``, for ``values (g, 1 + count, n)``."""
    for g in range(len(out)):
        for k in range(out.shape[1]):
            source, row = values[g, k + 1], out[g, k]
            centre, scale = float32(centres[g, k, 0]), float32(scales[g, k, 0])
            for i in range(len(row)):
                row[i] = (source[i] - centre) * scale


@_kernel
def multiply(atoms: Array, factors: Array) -> Array:
    """Row ``u`` is the product of the four rows ``factors[u]`` of ``atoms``, whose row 0 is 1."""
    table = np.empty((len(factors), atoms.shape[1]), float32)
    for u in range(len(factors)):
        a, b, c, d = atoms[factors[u, 0]], atoms[factors[u, 1]], atoms[factors[u, 2]], atoms[factors[u, 3]]
        row = table[u]
        if factors[u, 2] == 0:
            for i in range(len(row)):
                row[i] = a[i] * b[i]
        else:
            for i in range(len(row)):
                row[i] = a[i] * b[i] * c[i] * d[i]
    return table


@_kernel
def gram(table: Array, blocks: Array) -> Array:
    """``table @ table.T``, but only in the 4 x 4 blocks with the corners ``blocks``, and in their mirror images."""
    size, n = table.shape
    out = np.zeros((size + 3, size + 3), float32)
    for start in range(0, n, _TILE):
        stop = min(start + _TILE, n)
        for u, v in blocks:
            a0, a1 = table[u, start:stop], table[min(u + 1, size - 1), start:stop]
            a2, a3 = table[min(u + 2, size - 1), start:stop], table[min(u + 3, size - 1), start:stop]
            b0, b1 = table[v, start:stop], table[min(v + 1, size - 1), start:stop]
            b2, b3 = table[min(v + 2, size - 1), start:stop], table[min(v + 3, size - 1), start:stop]
            # Sixteen named sums stay in registers, which an array of them would not.
            s00 = s01 = s02 = s03 = s10 = s11 = s12 = s13 = s20 = s21 = s22 = s23 = s30 = s31 = s32 = s33 = float32(0)
            for i in range(stop - start):
                p, q, r, s = b0[i], b1[i], b2[i], b3[i]
                s00, s01, s02, s03 = s00 + a0[i] * p, s01 + a0[i] * q, s02 + a0[i] * r, s03 + a0[i] * s
                s10, s11, s12, s13 = s10 + a1[i] * p, s11 + a1[i] * q, s12 + a1[i] * r, s13 + a1[i] * s
                s20, s21, s22, s23 = s20 + a2[i] * p, s21 + a2[i] * q, s22 + a2[i] * r, s23 + a2[i] * s
                s30, s31, s32, s33 = s30 + a3[i] * p, s31 + a3[i] * q, s32 + a3[i] * r, s33 + a3[i] * s
            sums = (s00, s01, s02, s03, s10, s11, s12, s13, s20, s21, s22, s23, s30, s31, s32, s33)
            for k in range(16):
                out[u + k // 4, v + k % 4] += sums[k]
    for u in range(size):
        for v in range(u):
            out[u, v] = out[v, u]
    return out[:size, :size]


@_kernel
def combine(matrix: Array, table: Array, rows: Array) -> Array:
    """``matrix @ table[(0, *rows)]``, for a table whose row 0 is 1 and a matrix whose row 0 picks that."""
    n, count = table.shape[1], len(rows)
    out = np.empty((len(matrix), n), float32)
    for r in range(len(matrix)):
        out[r] = matrix[r, 0]
    for start in range(0, n, _TILE):
        stop = min(start + _TILE, n)
        for j in range(0, count, 4):
            a, b = table[rows[j], start:stop], table[rows[min(j + 1, count - 1)], start:stop]
            c, d = table[rows[min(j + 2, count - 1)], start:stop], table[rows[min(j + 3, count - 1)], start:stop]
            for r in range(1, len(matrix)):
                row, w = out[r, start:stop], matrix[r]
                p, q = float32(w[j + 1]), float32(w[j + 2] if j + 1 < count else 0)
                s, t = float32(w[j + 3] if j + 2 < count else 0), float32(w[j + 4] if j + 3 < count else 0)
                for i in range(stop - start):
                    row[i] += p * a[i] + q * b[i] + s * c[i] + t * d[i]
    return out


@_kernel
def product_sums(first: Array, second: Array, third: Array) -> Array:
    """Sums over the last axis of the outer product of three factors, stacked on those of its square."""
    n, size = first.shape[1], len(third)
    out = np.zeros((2, len(first), len(second), size + 1), float32)
    for start in range(0, n, 2 * _TILE):
        stop = min(start + 2 * _TILE, n)
        for a in range(len(first)):
            for b in range(len(second)):
                p, q = first[a, start:stop], second[b, start:stop]
                for c in range(0, size, 2):
                    r, s = third[c, start:stop], third[min(c + 1, size - 1), start:stop]
                    sum0 = sum1 = square0 = square1 = float32(0)
                    for i in range(stop - start):
                        x, y = p[i] * q[i] * r[i], p[i] * q[i] * s[i]
                        sum0, sum1, square0, square1 = sum0 + x, sum1 + y, square0 + x * x, square1 + y * y
                    out[0, a, b, c] += sum0
                    out[0, a, b, c + 1] += sum1
                    out[1, a, b, c] += square0
                    out[1, a, b, c + 1] += square1
    return out[..., :size].copy()
