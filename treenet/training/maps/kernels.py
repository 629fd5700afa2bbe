"""Compiled twins of `Circuit` and `Flow`, which run on `LANES` points at a time. This module imports numba."""

from __future__ import annotations

import math

import numpy as np
from numpy import uint64  # unsigned indices spare the test for negative ones

from treenet.inputs import Array
from treenet.runtime import kernel_decorator

LANES = 64
_LINEAR, _MULTIPLY, _MAXIMUM, _SELECT, _RECIPROCAL, _SQRT, _EXP, _LOG, _SIN, _COS, _TANH, _FLOOR = range(12)
_LOG_2 = 0.693359375, -2.121944400546905827679e-4  # in two parts, so that multiples of the first are exact
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest whole number in the last bits

_kernel = kernel_decorator(fastmath={"contract"})
_helper = kernel_decorator(forceinline=True, fastmath={"contract"})


@_helper
def _exponential(a: float, reach: float) -> tuple[float, float]:
    """``(q, s)`` with ``exp(a) = (1 + q) s^2``, for ``a`` held within ``reach``. Unlike ``np.exp``, it vectorises."""
    a = reach if a > reach else -reach if a < -reach else a
    shifted = a * (0.5 / math.log(2)) + _ROUNDER
    k = 2 * (shifted - _ROUNDER)
    r, q = a - k * _LOG_2[0] - k * _LOG_2[1], 0.0
    for power in range(16, 0, -1):  # Taylor's series, which is exact to rounding within log(2)
        step = r * (1 / power)
        q = step + step * q
    return q, np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)


@_kernel
def _run(codes: Array, starts: Array, operands: Array, weights: Array, nodes: Array) -> None:
    """Fill the rows of ``nodes`` that follow the inputs."""
    first = len(nodes) - len(codes)
    for k in range(len(codes)):
        code, start, stop, out = codes[k], starts[k], starts[k + 1], uint64(first + k)
        a, b, c = uint64(operands[start]), uint64(operands[min(start + 1, stop - 1)]), uint64(operands[stop - 1])
        if code == _LINEAR:
            lone = (stop - start) % 2
            u = weights[start] if lone else 0.0
            for i in range(LANES):
                nodes[out, i] = u * nodes[a, i]
            for term in range(start + lone, stop, 2):
                a, b, u, v = uint64(operands[term]), uint64(operands[term + 1]), weights[term], weights[term + 1]
                for i in range(LANES):
                    nodes[out, i] += u * nodes[a, i] + v * nodes[b, i]
        elif code == _MULTIPLY:
            for i in range(LANES):
                nodes[out, i] = nodes[a, i] * nodes[b, i]
        elif code == _MAXIMUM:
            for i in range(LANES):
                nodes[out, i] = nodes[b, i] if nodes[a, i] < nodes[b, i] else nodes[a, i]
        elif code == _SELECT:
            for i in range(LANES):
                nodes[out, i] = nodes[b, i] if nodes[a, i] > 0 else nodes[c, i]
        elif code == _RECIPROCAL:
            for i in range(LANES):
                nodes[out, i] = 1 / nodes[a, i]
        elif code == _SQRT:
            for i in range(LANES):
                nodes[out, i] = np.sqrt(nodes[a, i])
        elif code == _EXP:
            for i in range(LANES):
                q, s = _exponential(nodes[a, i], 800.0)
                nodes[out, i] = (1 + q) * s * s
        elif code == _TANH:
            for i in range(LANES):
                q, s = _exponential(2 * nodes[a, i], 40.0)
                less = q * s * s + (s * s - 1)
                nodes[out, i] = less / (less + 2)
        else:
            for i in range(LANES):
                nodes[out, i] = _library_call(code, nodes[a, i], nodes[b, i])


@_kernel
def _library_call(code: int, a: float, b: float) -> float:
    if code == _LOG:
        return np.log(a)
    if code == _SIN:
        return np.sin(a)
    if code == _COS:
        return np.cos(a)
    return np.floor(a) if code == _FLOOR else np.arctan2(a, b)


@_kernel
def evaluate(codes: Array, starts: Array, operands: Array, weights: Array, outputs: Array, x: Array) -> Array:
    nodes, out = np.ones((1 + len(x) + len(codes), LANES)), np.empty((len(outputs), x.shape[1]))
    for start in range(0, x.shape[1], LANES):
        width = min(LANES, x.shape[1] - start)
        for j in range(len(x)):
            for i in range(width):
                nodes[1 + j, i] = x[j, uint64(start + i)]
        _run(codes, starts, operands, weights, nodes)
        for j in range(len(outputs)):
            for i in range(width):
                out[j, uint64(start + i)] = nodes[uint64(outputs[j]), i]
    return out


@_kernel
def flow(
    codes: Array, starts: Array, operands: Array, weights: Array, outputs: Array, stages: Array, box: Array, x: Array
) -> Array:
    d = len(x)
    nodes, out = np.ones((2 + d + len(codes), LANES)), np.empty_like(x)
    point, velocity = np.zeros((d, LANES)), np.zeros((d, LANES))
    for start in range(0, x.shape[1], LANES):
        width = min(LANES, x.shape[1] - start)
        for j in range(d):
            for i in range(width):
                point[j, i], velocity[j, i] = x[j, uint64(start + i)], 0
        for k in range(len(stages)):
            t, lead, step = stages[k, 0], stages[k, 1], stages[k, 2]
            for j in range(d):
                for i in range(LANES):
                    nodes[1 + j, i] = point[j, i] + lead * velocity[j, i]
            for i in range(LANES):
                nodes[1 + d, i] = t
            _run(codes, starts, operands, weights, nodes)
            for j in range(d):
                source, low, high = uint64(outputs[j]), box[j, 0], box[j, 1]
                for i in range(LANES):
                    value = nodes[source, i]
                    velocity[j, i] = value = value if abs(value) < np.inf else 0.0
                    value = point[j, i] + step * value
                    value = low if value < low else value
                    point[j, i] = high if value > high else value
        for j in range(d):
            for i in range(width):
                out[j, uint64(start + i)] = point[j, i]
    return out
