"""Compiled twins of `Circuit` and `Flow`, which run on `LANES` points at a time. This module imports numba."""

from __future__ import annotations

import numpy as np
from numpy import uint64  # unsigned indices spare the test for negative ones

from treenet.inputs import Array
from treenet.runtime import kernel_decorator

LANES = 64
_LINEAR, _MULTIPLY, _MAXIMUM, _SELECT, _RECIPROCAL, _SQRT, _EXP, _LOG, _SIN, _COS, _TANH, _FLOOR = range(12)

_kernel = kernel_decorator(fastmath={"contract"})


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
        else:
            for i in range(LANES):
                nodes[out, i] = _library_call(code, nodes[a, i], nodes[b, i])


@_kernel
def _library_call(code: int, a: float, b: float) -> float:
    if code == _EXP:
        return np.exp(a)
    if code == _LOG:
        return np.log(a)
    if code == _SIN:
        return np.sin(a)
    if code == _COS:
        return np.cos(a)
    if code == _TANH:
        return np.tanh(a)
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
