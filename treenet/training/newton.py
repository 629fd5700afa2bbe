"""Gauss-Newton steps on all of a model's parameters at once.

They finish a fit that can be exact, where sweeps would creep. They also refit a model to more rows than memory holds:
the curvature comes from a subsample, so that a pass over all the rows only sums a gradient.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from treenet.defaults import newton as tuning
from treenet.inputs import Array
from treenet.network import Node, TreeTensor, contract_core, svd
from treenet.network.linalg import transform, unfold
from treenet.training.alternating import entry_values, prior_variances, worth_solving
from treenet.training.expansion import Expansion, term_values
from treenet.training.observations import EXACT, Observations, inverse_factor

_Model = TypeVar("_Model", bound="Model")


class Model(Protocol):
    """A function with parameters, each of which has a ``ridge`` penalty on moving."""

    @property
    def ridge(self) -> Array: ...

    def linearised(self, rows: Observations) -> tuple[Array, Array]:
        """The residuals, and the derivatives of the fitted values as ``(parameters, n)``."""

    def moved(self: _Model, step: Array) -> _Model: ...


@dataclass(frozen=True, eq=False)
class Coefficients:
    """An expansion, as a `Model` of its coefficients."""

    expansion: Expansion

    @property
    def ridge(self) -> Array:
        return self.expansion.ridge

    def linearised(self, rows: Observations) -> tuple[Array, Array]:
        values = term_values(self.expansion.terms, rows)
        return rows.y - self.expansion.coefficients @ values, values

    def moved(self, step: Array) -> Coefficients:
        return Coefficients(replace(self.expansion, coefficients=self.expansion.coefficients + step))


@dataclass(frozen=True, eq=False)
class Entries:
    """A tensor, as a `Model` of the entries of each core at the flat positions ``free``."""

    tensor: TreeTensor
    free: list[Array]
    ridge: Array

    @classmethod
    def of(cls, tensor: TreeTensor, rows: Observations, noise: float, count: float) -> Entries:
        """The entries that ``count`` rows like ``rows``, with this noise, can tell something about."""
        tensor = tensor.orthogonalize()
        tree, cores = tensor.tree, [*tensor.cores[:-1], tensor.cores[-1] * math.exp(tensor.log_scale)]
        values = {tree.root.index: np.ones(1)}
        for node in reversed(tree.nodes):  # turn each edge to its singular vectors
            for axis, child in enumerate(node.children, len(node.columns)):
                _, spectrum, turn = svd(unfold(cores[node.index] * values[node.index], axis))
                values[child.index] = spectrum + 1e-100
                cores[node.index] = transform(cores[node.index], axis, turn)
                cores[child.index] = cores[child.index] @ turn.T
        priors = [prior_variances(n, cores[n.index] * values[n.index], rows, noise / len(rows)) for n in tree.nodes]
        flat = np.concatenate([prior.ravel() for prior in priors])
        chosen = np.sort(worth_solving(flat, noise / count, tuning.MOST_PARAMETERS))
        ridge = np.concatenate([(noise * values[i] ** 2 / prior).ravel() for i, prior in enumerate(priors)])
        starts = np.cumsum([0, *(core.size for core in cores)])
        free = [
            part - start
            for part, start in zip(np.split(chosen, chosen.searchsorted(starts[1:-1])), starts, strict=False)
        ]
        return cls(TreeTensor(tree, cores), free, ridge[chosen])

    def linearised(self, rows: Observations) -> tuple[Array, Array]:
        tensor, slopes = self.tensor, []
        legs: dict[int, list[Array]] = {}

        def sent(node: Node, axis: int) -> Array:
            vectors = [None if i == axis else leg for i, leg in enumerate(legs[node.index])]
            message = contract_core(tensor.cores[node.index], vectors + [None] * (axis == len(vectors)))
            return np.broadcast_to(message.reshape(len(message), -1), (len(message), len(rows)))

        for node in tensor.tree.nodes:
            own = [rows.legs[j][: tensor.sizes[j]] for j in node.columns]
            legs[node.index] = own + [sent(child, len(legs[child.index])) for child in node.children]
        fitted = contract_core(tensor.cores[-1], legs[tensor.tree.root.index])
        for node in reversed(tensor.tree.nodes):
            for axis, child in enumerate(node.children, len(node.columns)):
                legs[child.index].append(sent(node, axis))
            indices = np.unravel_index(self.free[node.index], tensor.cores[node.index].shape)
            slopes.append(entry_values(rows.roots, legs.pop(node.index), indices))
        return rows.y - rows.roots * fitted, np.vstack(slopes[::-1])

    def moved(self, step: Array) -> Entries:
        cores = [core.copy() for core in self.tensor.cores]
        parts = np.split(step, np.cumsum([len(free) for free in self.free[:-1]], dtype=int))
        for core, free, part in zip(cores, self.free, parts, strict=True):
            core.flat[free] += part
        return replace(self, tensor=TreeTensor(self.tensor.tree, cores))


def sums(model: Model, rows: Observations) -> Array:
    """The squared error, then half its downward gradient, then the squares of that gradient's parts by run."""
    total = np.zeros(1 + 2 * len(model.ridge))
    for chunk in rows.chunks():
        residuals, slopes = model.linearised(chunk)
        gradient = slopes @ residuals
        total += np.concatenate([[residuals @ residuals], gradient, gradient**2])
    return total


def _curvature(model: Model, rows: Observations) -> tuple[Array, Array]:
    """The Gauss-Newton matrix, and half the downward gradient."""
    gram, gradient = np.zeros((len(model.ridge),) * 2), np.zeros(len(model.ridge))
    for chunk in rows.chunks():
        residuals, slopes = model.linearised(chunk)
        gram += slopes @ slopes.T
        gradient += slopes @ residuals
    return gram, gradient


def stepped(model: Entries, rows: Observations) -> TreeTensor:
    """The tensor after one damped step."""
    gram, gradient = _curvature(model, rows)
    factor = inverse_factor(gram, model.ridge)
    return model.moved(factor.T @ (factor @ gradient)).tensor


def refitted(
    model: _Model, sample: Observations, total: Callable[[Model], Array], weight: float, inflation: float
) -> tuple[_Model, Array, float]:
    """``model`` fitted to all the rows, which weigh ``weight`` times the ``sample`` and give ``total`` as `sums`.

    ``inflation`` is that of the noise which the model's penalties allow for. Also returned are the curvature of
    the squared error, and the noise that the parameters' errors are to be reckoned with.
    """
    some = sample.thinned(math.ceil(len(sample) * len(model.ridge) ** 2 / tuning.CURVATURE_WORK))
    rate = weight * len(sample) / len(some)
    gram = _curvature(model, some)[0] * rate
    found, size = total(model), len(model.ridge)
    noise = found[0] / (weight * len(sample)) + 1e-300
    # Rows that repeat each other add less knowledge than their number says, and the gradient's runs show by how much.
    repeats = np.clip(np.median(found[1 + size :] / (noise * np.diag(gram) + 1e-300)), inflation, inflation * weight)
    ridge = model.ridge * (repeats / inflation)
    factor, best, offset, length = inverse_factor(gram, ridge), model, np.zeros(size), 1.0
    for _ in range(tuning.PASSES - 1):
        whitened = factor @ (found[1 : 1 + size] - ridge * offset)
        if whitened @ whitened < tuning.SETTLED * noise * size:
            break
        tried = offset + length * (factor.T @ whitened)
        there = total(model.moved(tried))
        if there[0] + ridge @ tried**2 < found[0] + ridge @ offset**2:
            best, found, offset = model.moved(tried), there, tried
            if isinstance(best, Entries):  # the directions that change nothing have turned, and a step must avoid them
                gram = _curvature(best, some)[0] * rate
                factor = inverse_factor(gram, ridge)
        else:
            length /= 3
    return best, gram, max(found[0] / (weight * len(sample)), EXACT) * repeats
