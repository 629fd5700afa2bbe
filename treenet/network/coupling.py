"""Integrate y out of a joint density against several functions at once, at many points x.

Each function is a network on the joint's own tree, so a message is a matrix for each point: the joint's rank by the
function's. No Kronecker product of cores is formed. A subtree without an x is contracted once for all points, and
one without a y once for all functions.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from treenet.inputs import Array
from treenet.network.nodes import Node
from treenet.network.tensor import TreeTensor
from treenet.network.tree import Tree


class Factor(NamedTuple):
    """Functions of y, as a network on the joint's tree times ``exp(log_scale)``.

    ``legs[j]`` takes the moments of ``y_j`` to its axis of a core. The cores have the axes of the joint's, with
    length 1 for each x. The root's has one more, which numbers the functions.
    """

    legs: Sequence[Array]
    cores: Sequence[Array]
    log_scale: float = 0.0


def product_factor(tree: Tree, vectors: Sequence[Array]) -> Factor:
    """A product of functions of one variable, given by their moments."""
    cores = [np.ones((1,) * (len(node.columns) + len(node.children) + 1)) for node in tree.nodes]
    return Factor([vector[:, None] for vector in vectors], cores)


def sum_factor(tree: Tree, ones: Sequence[Array], vectors: Sequence[Array | None]) -> Factor:
    """The constant 1 and, if there are ``vectors``, a sum of functions of one variable: two messages on an edge."""
    legs = [one[:, None] if v is None else np.column_stack([one, v]) for one, v in zip(ones, vectors, strict=True)]
    widths = [1] * (len(tree.variables) - len(legs)) + [leg.shape[1] for leg in legs]
    cores: list[Array] = []
    for node in tree.nodes:
        shape = [widths[column] for column in node.columns] + [cores[child.index].shape[-1] for child in node.children]
        core = np.zeros((*shape, max(shape, default=1)))
        core[(0,) * core.ndim] = 1
        for axis in np.flatnonzero(np.equal(shape, 2)):
            core[(*(int(other == axis) for other in range(len(shape))), 1)] = 1
        cores.append(core)
    return Factor(legs, cores)


def tensor_factor(tensor: TreeTensor, y_sizes: Sequence[int]) -> Factor:
    """A tensor of moments on the joint's tree. Its legs have length 1 where it is constant, as it is in every x."""
    legs = [np.eye(size, used) for size, used in zip(y_sizes, tensor.sizes[len(y_sizes) :], strict=True)]
    return Factor(legs, _with_root_axis(tensor), tensor.log_scale)


def _with_root_axis(tensor: TreeTensor) -> list[Array]:
    cores = [np.asarray(core, dtype=np.float64) for core in tensor.cores]
    return [*cores[:-1], cores[-1][..., None]]


class Message(NamedTuple):
    """``values * exp(log_scale)``. The axes are the joint's rank, the function's rank and the points."""

    values: Array
    log_scale: Any = 0.0


def _unit(array: Array) -> Message:
    largest = float(np.abs(array).max()) or 1.0
    return Message(array / largest, math.log(largest))


def _combine(joint: Array, other: Array, messages: Sequence[Array], n: int) -> Array:
    """Contract two cores with a message on every axis but the last, which gives the next message."""
    if not messages:
        return np.multiply.outer(joint, other)[..., None]
    first, *rest = (m if m.shape[2] == n else np.repeat(m, n, axis=2) for m in messages)
    product = (joint.reshape(len(first), -1).T @ first.reshape(len(first), -1)).reshape(-1, first.shape[1], n)
    for message in rest:
        stacked = product.reshape(len(message), -1, product.shape[1], n)
        product = np.einsum("iksn,itn->kstn", stacked, message).reshape(stacked.shape[1], -1, n)
    other = other.reshape(product.shape[1], -1)
    return product * other if other.size == 1 else other.T @ product


class Rows(NamedTuple):
    """The step that evaluates the basis of one x."""

    column: int
    shape: tuple[int, int]
    inputs: tuple[int, ...] = ()


class Linear(NamedTuple):
    """A node with one input that depends on the point: all the rest of it is one matrix."""

    matrix: Array
    log_scale: float
    shape: tuple[int, int]
    inputs: tuple[int, ...]
    rescale: bool

    def apply(self, messages: Sequence[Array], n: int) -> Array:
        return (self.matrix @ messages[0].reshape(-1, n)).reshape(*self.shape, n)

    def pull_back(self, messages: Sequence[Array], above: Array, n: int) -> list[Array]:
        return [(self.matrix.T @ above.reshape(-1, n)).reshape(messages[0].shape)]


class Multilinear(NamedTuple):
    """Any other node. The last axes of its cores but one take the ``fixed`` messages, the same for all points."""

    joint: Array
    other: Array
    fixed: Sequence[Array]
    log_scale: float
    shape: tuple[int, int]
    inputs: tuple[int, ...]
    rescale: bool = True

    def apply(self, messages: Sequence[Array], n: int) -> Array:
        return _combine(self.joint, self.other, [*messages, *self.fixed], n)

    def pull_back(self, messages: Sequence[Array], above: Array, n: int) -> list[Array]:
        around = [*messages, *self.fixed, above]
        return [
            _combine(np.moveaxis(self.joint, i, -1), np.moveaxis(self.other, i, -1), around[:i] + around[i + 1 :], n)
            for i in range(len(messages))
        ]


class Pass(NamedTuple):
    """By step: the messages of one pass to the root, and what each was divided by."""

    messages: dict[int, Message]
    scales: dict[int, Array]


class Coupling:
    """The steps that contract ``joint``, whose columns are the x's and then the y's, with each of ``factors``."""

    def __init__(self, joint: TreeTensor, factors: Sequence[Factor]) -> None:
        self.steps: list[Rows | Linear | Multilinear] = []
        d, nodes = len(joint.sizes) // 2, joint.tree.nodes
        sent: dict[int, list[Any]] = {}  # for each factor, the number of a step or a Message for all points
        has_y: list[bool] = []
        for node, core in zip(nodes, _with_root_axis(joint), strict=True):
            has_y.append(any(c >= d for c in node.columns) or any(has_y[child.index] for child in node.children))
            rows = {c: self._add(Rows(c, (joint.sizes[c], 1))) for c in node.columns if c < d}
            below = [sent.pop(child.index) for child in node.children]
            sent[node.index] = []
            for k, factor in enumerate(factors if has_y[-1] else factors[:1]):
                inputs = [rows[c] if c < d else _unit(factor.legs[c - d][..., None]) for c in node.columns]
                sent[node.index].append(self._send(node, core, factor, inputs + [source[k] for source in below]))
            sent[node.index] *= len(factors) // len(sent[node.index])
        self.outputs: list[int] = sent[nodes[-1].index]
        self._offsets = [joint.log_scale + factor.log_scale for factor in factors]
        self._last_use = {source: i for i, step in enumerate(self.steps) for source in step.inputs}

    def _add(self, step: Rows | Linear | Multilinear) -> int:
        self.steps.append(step)
        return len(self.steps) - 1

    def _send(self, node: Node, core: Array, factor: Factor, inputs: Sequence[int | Message]) -> int | Message:
        varying = {axis: source for axis, source in enumerate(inputs) if isinstance(source, int)}
        fixed = {axis: source for axis, source in enumerate(inputs) if isinstance(source, Message)}
        joint, other = (_unit(c.transpose(*varying, *fixed, -1).copy()) for c in (core, factor.cores[node.index]))
        log_scale = sum(part.log_scale for part in (joint, other, *fixed.values()))
        shape, sources = (core.shape[-1], other.values.shape[-1]), tuple(varying.values())
        step = Multilinear(joint.values, other.values, [m.values for m in fixed.values()], log_scale, shape, sources)
        if len(sources) > 1:
            return self._add(step)
        if not sources:
            message = _unit(step.apply([], 1))
            return Message(message.values, message.log_scale + log_scale)
        source = self.steps[sources[0]]
        width = math.prod(source.shape)
        matrix = _unit(step.apply([np.eye(width).reshape(*source.shape, width)], width).reshape(-1, width))
        near_leaf = all(isinstance(self.steps[i], Rows) for i in source.inputs)  # so the message is still in range
        return self._add(Linear(matrix.values, matrix.log_scale + log_scale, shape, sources, not near_leaf))

    @property
    def working_size(self) -> int:
        """A bound on the numbers for each point in the largest temporary array."""
        sizes = [math.prod(step.shape) for step in self.steps]
        for step in self.steps:
            if isinstance(step, Multilinear):
                sizes.append(math.prod(ranks := np.maximum(step.joint.shape, step.other.shape).tolist()) // min(ranks))
                sizes[-1] *= max(step.other.shape)
        return max(sizes)

    @property
    def message_size(self) -> int:
        """The numbers for each point in all the messages together."""
        return sum(math.prod(step.shape) + 2 for step in self.steps)

    def ascend(self, rows: Callable[[int], Array], n: int, *, hold: bool = False) -> Pass:
        """Run the steps on ``rows(column)``, of shape ``(size, n)``. With ``hold``, keep what `descend` needs."""
        messages: dict[int, Message] = {}
        scales: dict[int, Array] = {}
        for i, step in enumerate(self.steps):
            if isinstance(step, Rows):
                messages[i] = Message(rows(step.column)[:, None])
                continue
            sources = [messages[k] if hold or self._last_use[k] > i else messages.pop(k) for k in step.inputs]
            values = step.apply([source.values for source in sources], n)
            log_scale = sum((source.log_scale for source in sources), step.log_scale)
            if step.rescale:
                scale = np.abs(values).reshape(-1, n).max(axis=0)
                scale[scale == 0] = 1
                values /= scale
                log_scale = log_scale + np.log(scale)
                if hold:
                    scales[i] = scale
            messages[i] = Message(values, log_scale)
        return Pass(messages, scales)

    def results(self, done: Pass) -> list[Message]:
        """For each factor, its ``(functions, n)`` integrals."""
        found = (done.messages[i] for i in self.outputs)
        return [Message(m.values[0], m.log_scale + offset) for m, offset in zip(found, self._offsets, strict=True)]

    def descend(self, done: Pass, weights: Sequence[Array]) -> dict[int, Array]:
        """By column, the derivative ``(size, n)`` in its rows of the `results`' values times ``weights``, summed."""
        pending = {i: weight[None] for i, weight in zip(self.outputs, weights, strict=True)}
        found, n = {}, weights[0].shape[-1]
        for i, step in reversed(list(enumerate(self.steps))):
            above = pending.pop(i) / done.scales[i] if i in done.scales else pending.pop(i)
            if isinstance(step, Rows):
                found[step.column] = above[:, 0]
                continue
            below = step.pull_back([done.messages[k].values for k in step.inputs], above, n)
            for k, message in zip(step.inputs, below, strict=True):
                pending[k] = pending[k] + message if k in pending else message
        return found
