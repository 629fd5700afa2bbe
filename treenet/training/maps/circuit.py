"""A formula as data: a list of elementary operations, which a file can hold without any code. And its flow."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from treenet.inputs import Array
from treenet.registry import register
from treenet.runtime import load_kernels, raise_if_cancelled
from treenet.training.maps.stack import Pullback, Saved, require_rows, scatter

_COMPILE_FROM = 2**20  # operations from which numba is worth loading
_WIDE = 32, 32  # a circuit with so many outputs is one of many in its stack, and counts so many times
_CACHE_ENTRIES = 2**17


class Operation(NamedTuple):
    """A function of ``arity`` operands, and its partial derivatives from its value and those operands."""

    arity: int
    value: Callable[..., Any]
    partials: Callable[..., tuple[Any, ...]]


# A node's code is its place in this table, after "linear". Files and `kernels` rely on the order, so only append.
OPERATIONS = {
    "multiply": Operation(2, np.multiply, lambda _, a, b: (b, a)),
    "maximum": Operation(2, np.maximum, lambda _, a, b: (a >= b, a < b)),
    "select": Operation(3, lambda c, a, b: np.where(c > 0, a, b), lambda _, c, a, b: (0, c > 0, ~(c > 0))),
    "reciprocal": Operation(1, np.reciprocal, lambda y, _: (-y * y,)),
    "sqrt": Operation(1, np.sqrt, lambda y, _: (0.5 / y,)),
    "exp": Operation(1, np.exp, lambda y, _: (y,)),
    "log": Operation(1, np.log, lambda _, a: (1 / a,)),
    "sin": Operation(1, np.sin, lambda _, a: (np.cos(a),)),
    "cos": Operation(1, np.cos, lambda _, a: (-np.sin(a),)),
    "tanh": Operation(1, np.tanh, lambda y, _: (1 - y * y,)),
    "floor": Operation(1, np.floor, lambda _, a: (0,)),
    "arctan2": Operation(2, np.arctan2, lambda _, a, b: (b / (a * a + b * b), -a / (a * a + b * b))),
}
CODES = {name: code for code, name in enumerate(["linear", *OPERATIONS])}


class _Layer(NamedTuple):
    """Nodes of one operation that do not depend on each other: a sparse matrix, or a row for each operand."""

    nodes: slice
    operation: Operation | None
    operands: Any


def _kernels(operations: int) -> Any:
    return load_kernels("treenet.training.maps.kernels") if operations >= _COMPILE_FROM else None


@register("maps.Circuit")
@dataclass(frozen=True, eq=False, repr=False)
class Circuit(Saved):
    """Node 0 is the number 1, and the inputs follow it. Each later node applies its code to earlier ones.

    The operands of the ``k``-th of those are ``operands[starts[k]:starts[k + 1]]``. A linear node adds them up with
    their ``weights``. `trace` builds a circuit from NumPy code.
    """

    n_inputs: int
    codes: Array
    starts: Array
    operands: Array
    weights: Array
    outputs: Array

    def __post_init__(self) -> None:
        self._set(np.int64, "codes", "starts", "operands", "outputs")
        self._set(float, "weights")
        require_rows(self.codes, len(CODES), "codes")
        require_rows(self.outputs, self.size, "outputs")
        counts, arities = np.diff(self.starts), np.array([0, *(op.arity for op in OPERATIONS.values())])[self.codes]
        whole = self.starts[0] == 0 and self.weights.shape == self.operands.shape == (self.starts[-1],)
        if not whole or counts.shape != arities.shape or np.where(arities, counts != arities, counts < 1).any():
            raise ValueError("starts does not give every node the operands that its code takes")
        owners = np.repeat(1 + self.n_inputs + np.arange(len(counts)), counts)
        if self.n_inputs < 0 or self.outputs.ndim != 1 or not ((self.operands >= 0) & (self.operands < owners)).all():
            raise ValueError("every operand must be an earlier node")

    @property
    def size(self) -> int:
        """The number of nodes."""
        return 1 + self.n_inputs + len(self.codes)

    @property
    def n_outputs(self) -> int:
        return len(self.outputs)

    @property
    def tape(self) -> tuple[Array, ...]:
        return self.codes, self.starts, self.operands, self.weights, self.outputs

    @cached_property
    def _layers(self) -> list[_Layer]:
        from scipy.sparse import csr_array

        first, cuts = 1 + self.n_inputs, [0]
        latest: Any = np.maximum.reduceat(self.operands, self.starts[:-1]) if len(self.codes) else []
        for k, operand in enumerate(latest):
            if self.codes[k] != self.codes[cuts[-1]] or operand >= first + cuts[-1]:
                cuts.append(k)
        layers = []
        for start, stop in zip(cuts, [*cuts[1:], len(self.codes)] if len(self.codes) else [], strict=False):
            own = slice(self.starts[start], self.starts[stop])
            operation = [None, *OPERATIONS.values()][self.codes[start]]
            if operation is None:
                parts = self.weights[own], self.operands[own], self.starts[start : stop + 1] - own.start
                operands = csr_array(parts, shape=(stop - start, first + start))
            else:
                operands = self.operands[own].reshape(-1, operation.arity).T
            layers.append(_Layer(slice(first + start, first + stop), operation, operands))
        return layers

    def _nodes(self, x: Array) -> Array:
        nodes = np.empty((self.size, x.shape[1]))
        nodes[0], nodes[1 : 1 + self.n_inputs] = 1, x
        with np.errstate(all="ignore"):  # a branch that is not selected may be undefined
            for own, operation, operands in self._layers:
                nodes[own] = operands @ nodes[: own.start] if operation is None else operation.value(*nodes[operands])
        return nodes

    def __call__(self, x: Array) -> Array:
        if kernels := _kernels(len(self.operands) * x.shape[1] * (_WIDE[1] if self.n_outputs >= _WIDE[0] else 1)):
            return kernels.evaluate(*self.tape, np.require(x, float, ["C", "W"]))
        step = max(_CACHE_ENTRIES // self.size, 64)
        return np.hstack([self._nodes(x[:, i : i + step])[self.outputs] for i in range(0, max(x.shape[1], 1), step)])

    def linearise(self, x: Array) -> tuple[Array, Pullback]:
        nodes = self._nodes(x)

        def pull_back(above: Array) -> Array:
            slopes = scatter(self.outputs, self.size) @ above
            for own, operation, operands in reversed(self._layers):
                if operation is None:
                    slopes[: own.start] += operands.T @ slopes[own]
                    continue
                with np.errstate(all="ignore"):
                    parts = np.vstack([slopes[own] * p for p in operation.partials(nodes[own], *nodes[operands])])
                slopes[: own.start] += scatter(operands.ravel(), own.start) @ np.where(np.isfinite(parts), parts, 0)
            return slopes[1 : 1 + self.n_inputs]

        return nodes[self.outputs], pull_back


@register("maps.Flow")
@dataclass(frozen=True, eq=False, repr=False)
class Flow(Saved):
    """Where a velocity ``field`` of ``(x, t)`` carries each point. Points are held in ``box``, ``(d, 2)``.

    Each row ``(t, lead, step)`` of ``stages`` sets ``v = field(x + lead * v, t)`` and then ``x += step * v``, which
    covers Euler's rule and the midpoint rule. Where the field is not a number, the point rests.
    """

    field: Circuit
    stages: Array
    box: Array

    def __post_init__(self) -> None:
        self._set(float, "stages", "box")
        d = self.field.n_outputs if isinstance(self.field, Circuit) else None
        if self.box.shape != (d, 2) or self.field.n_inputs - 1 != d or self.stages.shape[1:] != (3,):
            raise ValueError("field must be a Circuit from (x, t) to a velocity, with a box (d, 2) and stages (k, 3)")

    @property
    def n_inputs(self) -> int:
        return len(self.box)

    @property
    def n_outputs(self) -> int:
        return len(self.box)

    def _run(self, x: Array, trail: list[tuple[Array, Array]] | None) -> Array:
        velocity, (low, high) = np.zeros(x.shape), self.box.T[:, :, None]
        for t, lead, step in self.stages:
            raise_if_cancelled()
            argument = np.vstack([x + lead * velocity, np.full(x.shape[1], t)])
            velocity = self.field(argument)
            velocity[~np.isfinite(velocity)] = 0
            moved = x + step * velocity
            x = np.clip(moved, low, high)
            if trail is not None:
                trail.append((argument, x == moved))
        return x

    def __call__(self, x: Array) -> Array:
        if kernels := _kernels(len(self.stages) * len(self.field.operands) * x.shape[1]):
            return kernels.flow(*self.field.tape, self.stages, self.box, np.require(x, float, ["C", "W"]))
        return self._run(x, None)

    def linearise(self, x: Array) -> tuple[Array, Pullback]:
        def pull_back(above: Array) -> Array:
            length = max(64 * _CACHE_ENTRIES // (len(self.stages) * len(x)), 1)  # the whole trail is held
            parts = (slice(i, i + length) for i in range(0, x.shape[1], length))
            return np.hstack([self._adjoint(x[:, part], above[:, part]) for part in parts])

        return self(x), pull_back

    def _adjoint(self, x: Array, in_point: Array) -> Array:
        trail: list[tuple[Array, Array]] = []
        self._run(x, trail)
        in_velocity = np.zeros(x.shape)
        for (_, lead, step), (argument, free) in zip(self.stages[::-1], trail[::-1], strict=True):
            in_point = in_point * free
            in_argument = self.field.linearise(argument)[1](in_velocity + step * in_point)[:-1]
            in_point, in_velocity = in_point + in_argument, lead * in_argument
        return in_point
