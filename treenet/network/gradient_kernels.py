"""The compiled twin of `gradients`, for single precision. This module imports numba.

The ranks are too small for loops over them to vectorise, so the points are the SIMD axis. A `Lanes` value holds one
number for each of `LANES` points in vector registers, and the loops below read as if they treated a single point.
"""

from __future__ import annotations

import operator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from treenet.inputs import Array
from treenet.runtime import kernel_decorator

LANES = 64

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_VECTOR = ir.VectorType(_FLOAT, LANES)
_kernel = kernel_decorator()
_intrinsic: Any = extending.intrinsic  # its annotations count the typing context, which callers do not pass


class Lanes(types.Type):
    """The numba type of `LANES` single-precision numbers."""


_LANES = Lanes("Lanes")
register_model(Lanes)(lambda manager, kind: models.PrimitiveModel(manager, kind, _VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    first = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(first, _VECTOR.as_pointer()), [arguments[1]])


@_intrinsic
def _load(_: Any, array: Any, row: Any) -> Any:
    """Row ``row`` of a contiguous array, taken as ``(rows, LANES)``."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return _LANES(array, types.intp), emit


@_intrinsic
def _store(_: Any, array: Any, row: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _LANES), emit


@_intrinsic
def _splat(_: Any, number: Any) -> Any:
    """The same number in every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        one = builder.insert_element(_VECTOR(None), arguments[0], _INDEX(0))
        return builder.shuffle_vector(one, one, ir.VectorType(_INDEX, LANES)(None))

    return _LANES(types.float32), emit


@_intrinsic
def _magnitude(_: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_VECTOR, [_VECTOR])
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, f"llvm.fabs.v{LANES}f32"), arguments)

    return _LANES(_LANES), emit


@_intrinsic
def _total(_: Any, value: Any) -> Any:
    """The sum over the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_FLOAT, [_FLOAT, _VECTOR])
        add = cgutils.get_or_insert_function(builder.module, kind, f"llvm.vector.reduce.fadd.v{LANES}f32")
        return builder.call(add, [_FLOAT(-0.0), *arguments], fastmath=("reassoc", "contract"))

    return types.float32(_LANES), emit


def _define(symbol: Any, instruction: str) -> None:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return getattr(builder, instruction)(*arguments, flags=("reassoc", "contract"))

    apply = _intrinsic(lambda _, a, b: (_LANES(_LANES, _LANES), emit))
    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _LANES else None)


_define(operator.add, "fadd")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")


@_kernel
def _multiply(matrix: Array, entry: int, down: int, across: int, m: int, n: int, work: Array, of: int, to: int) -> None:
    """An ``(m, n)`` matrix times rows of ``work``. It starts at ``entry`` and has the strides ``down``, ``across``."""
    for i in range(0, m, 2):  # two rows at a time, which halves the loads
        j = min(i + 1, m - 1)
        first = second = _splat(0)
        for k in range(n):
            value = _load(work, of + k)
            first = first + _splat(matrix[np.uintp(entry + i * down + k * across)]) * value
            second = second + _splat(matrix[np.uintp(entry + j * down + k * across)]) * value
        _store(work, to + i, first)
        _store(work, to + j, second)


@_kernel
def _pair(steps: Array, s: int, work: Array, to: int) -> int:
    """Write the products of a step's two messages, and return their number."""
    left, lefts, right, rights, diagonal = steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3], steps[s, 7]
    width = 1 if diagonal else rights
    for a in range(lefts):
        value = _load(work, left + a)
        for b in range(width):
            _store(work, to + a * width + b, value * _load(work, right + a * diagonal + b))
    return lefts * width


@_kernel
def _ascend(steps: Array, cores: Array, legs: Array, tile: int, work: Array, scales: Array, spare: int) -> None:
    """Fill ``work`` with the messages of one tile of points. Its rows from ``spare`` on are scratch."""
    tiles = legs.shape[1] // LANES
    for row in range(len(legs)):
        _store(work, row, _load(legs, row * tiles + tile))
    _store(work, len(legs), _splat(1))
    for s in range(len(steps)):
        out, outs, core = steps[s, 4], steps[s, 5], steps[s, 6]
        count = _pair(steps, s, work, out if core < 0 else spare)
        if core >= 0:
            _multiply(cores, core, count, np.intp(1), outs, count, work, spare, out)
        size = _splat(1e-35)
        for row in range(out, out + outs):
            size = size + _magnitude(_load(work, row))
        scale = _splat(1) / size
        _store(scales, s * tiles + tile, scale)
        for row in range(out, out + outs):
            _store(work, row, _load(work, row) * scale)


@_kernel
def _descend(
    steps: Array, cores: Array, legs: Array, tile: int, work: Array, scales: Array, spare: int, slopes: Array
) -> None:
    """Replace each message by the derivative in it, from the root's down. Write those of the legs to ``legs``."""
    tiles = legs.shape[1] // LANES
    for s in range(len(steps) - 1, -1, -1):
        left, lefts, right, rights, diagonal = steps[s, 0], steps[s, 1], steps[s, 2], steps[s, 3], steps[s, 7]
        out, outs, core = steps[s, 4], steps[s, 5], steps[s, 6]
        scale, count = _load(scales, s * tiles + tile), _pair(steps, s, work, spare)
        for i in range(outs):
            above = _load(work, out + i) * scale
            _store(work, spare + i if core < 0 else out + i, above)
            for k in range(0 if core < 0 else count):
                slopes[np.uintp(core + i * count + k)] += _total(above * _load(work, spare + k))
        if core >= 0:
            _multiply(cores, core, np.intp(1), count, count, outs, work, out, spare)
        width, sums = count // lefts, spare + count
        for b in range(rights):
            _store(work, sums + b, _splat(0))
        for a in range(lefts):
            value, total = _load(work, left + a), _splat(0)
            for b in range(width):
                both, other = _load(work, spare + a * width + b), a * diagonal + b
                total = total + both * _load(work, right + other)
                _store(work, sums + other, _load(work, sums + other) + both * value)
            _store(work, left + a, total)
        for b in range(rights):
            _store(work, right + b, _load(work, sums + b))
        _store(work, len(legs), _splat(1))
    for row in range(len(legs)):
        _store(legs, row * tiles + tile, _load(work, row))


@_kernel
def sweep(
    steps: Array, cores: Array, legs: Array, weights: Array, work: Array, scales: Array, slopes: Array, below: Array
) -> None:
    """Go up the tree for each tile of points, and then down unless ``below``, for the legs' derivatives, is empty."""
    root = steps[-1, 4]
    for tile in range(legs.shape[1] // LANES):
        _ascend(steps, cores, legs, tile, work, scales, root + 1)
        if len(below):
            _store(work, root, _load(work, root) * _load(weights, tile))
            _descend(steps, cores, below, tile, work, scales, root + 1, slopes)
