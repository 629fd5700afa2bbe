"""Keep numbers in range by carrying their magnitude separately. Powers of two are split off, which is exact."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy.linalg.blas import idamax

from treenet.inputs import Array

LOG2 = math.log(2)


def shift(array: Any, exponent: Any) -> Any:
    """``array * 2**exponent``, for real or complex arrays."""
    if not np.iscomplexobj(array):
        return np.ldexp(array, exponent)
    real = np.ldexp(array.real, exponent)
    result = np.empty(np.shape(real), dtype=array.dtype)
    result.real, result.imag = real, np.ldexp(array.imag, exponent)
    return result


def _slack(array: Array) -> int:
    """Exponents this small are left in place: a product of one such factor per axis of a core is still in range."""
    return 16 if array.dtype.char in "dD" else 2


def _largest(array: Array) -> float:
    """The largest size of an entry. On a small array, BLAS takes a third of NumPy's time."""
    if array.dtype.char != "d" or not 0 < array.size < 2**12:
        return np.abs(array).max()
    flat = array.ravel("K")
    return abs(flat.item(idamax(flat)))


def normalized(array: Array) -> tuple[Array, int]:
    """``(m, e)`` with ``array = m * 2**e`` and the largest entry of ``m`` of moderate size."""
    exponent = math.frexp(_largest(array))[1]
    return (array, 0) if abs(exponent) <= _slack(array) else (shift(array, -exponent), exponent)


def normalized_columns(vectors: Array) -> tuple[Array, Any]:
    """`normalized` for each column of a ``(size, n)`` array, or for one ``(size,)`` vector."""
    if vectors.ndim == 1:
        return normalized(vectors)
    exponents = np.frexp(np.abs(vectors).max(axis=0))[1]
    if np.abs(exponents).max(initial=0) <= _slack(vectors):
        return vectors, 0
    return shift(vectors, -exponents), exponents


def rescaled(values: Any, log_scale: Any) -> Any:
    """``values * exp(log_scale)``, which overflows only if the product does, and is zero where ``values`` is."""
    log_scale = np.clip(log_scale, -1e4, 1e4)
    exponent = np.rint(log_scale / LOG2).astype(np.int32)
    values = np.asarray(values)
    with np.errstate(over="ignore", under="ignore"):
        return shift(values * np.exp(log_scale - exponent * LOG2).astype(values.real.dtype), exponent)[()]
