"""The variance of a tree function, and each variable's share of it (Sobol indices).

Every leg and edge is put in coordinates whose entry 0 is the mean and whose other entries are orthonormal and centred.
A variance is then a plain sum of squares: nothing is subtracted, so a large mean costs no more digits than it must.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.errors import warn
from treenet.functions.batches import as_variables
from treenet.inputs import Array, frozen
from treenet.network import TreeTensor, rescaled
from treenet.network.linalg import transform, triangle
from treenet.network.orthogonal import absorb, inner_factors, outer_factors
from treenet.network.scaling import LOG2, normalized

_CONSTANT = 1e-14  # a standard deviation under this share of the mean is rounding
_MOST_SHOWN = 20  # rows of the printed table


@dataclass(frozen=True, eq=False, repr=False)
class SobolIndices:
    """Shares of a function's variance, with its variables drawn independently from the bases' measures.

    Attributes
    ----------
    variables : the labels, in column order, which is the order of the arrays.
    first : ``Var E[f | x_j] / Var f``, the share that each variable explains alone.
    total : ``E Var[f | all but x_j] / Var f``, the share of all the effects that it takes part in.
    """

    first: Array
    total: Array
    _centred: TreeTensor

    @property
    def variables(self) -> tuple[Any, ...]:
        return self._centred.tree.variables

    def closed(self, variables: Any) -> float:
        """``Var E[f | these variables] / Var f``: the share that they explain together, interactions included."""
        chosen = set(as_variables(variables, self.variables))
        if not self.total.any():
            return 0.0
        sizes = zip(self.variables, self._centred.sizes, strict=True)
        averaged = self._centred.apply({v: np.eye(1, size) for v, size in sizes if v not in chosen})
        _, part, log_part = _moments(averaged)
        _, whole, log_whole = _moments(self._centred)
        return min(float(rescaled(part / whole, log_part - log_whole)) ** 2, 1.0)

    def __repr__(self) -> str:
        order = np.argsort(-self.total, kind="stable")
        width = max(len(str(variable)) for variable in ("variable", *self.variables))
        lines = [f"{'variable':<{width}}   first   total"]
        for j in order[:_MOST_SHOWN]:
            lines.append(f"{self.variables[j]!s:<{width}}  {self.first[j]:.4f}  {self.total[j]:.4f}")
        if len(order) > _MOST_SHOWN:
            lines.append(f"and {len(order) - _MOST_SHOWN} more")
        return "\n".join(lines)


def _centring(basis: FullBasis) -> Array:
    """The matrix that takes coefficients to the mean, followed by orthonormal coordinates of the rest."""
    nodes, weights = basis.quadrature()
    rows = basis.rows(nodes)
    means = rows @ weights
    return np.vstack([means, triangle((rows.T - means) * np.sqrt(weights)[:, None])])


def _centred(tensor: TreeTensor, bases: Sequence[FullBasis]) -> TreeTensor:
    centring, pairs = cache(_centring), zip(tensor.tree.variables, bases, strict=True)
    double = tensor.astype(np.promote_types(tensor.dtype, np.float64))
    return double.apply({variable: centring(basis) for variable, basis in pairs if not basis.is_orthonormal})


def _mean_and_triangle(matrix: Array) -> Array:
    """A factor of an unfolding that keeps its first row, the mean, apart from the others."""
    return np.vstack([matrix[:1], triangle(matrix[1:])]) if len(matrix) > 1 else matrix


def _moments(centred: TreeTensor) -> tuple[float, float, float]:
    """The size of the mean and the standard deviation, both over ``exp(log_scale)``, and that log scale."""
    inner = inner_factors(centred, range(len(centred.tree.edges)), _mean_and_triangle)
    root, exponent = absorb(centred.cores[-1], centred.tree.root, inner)
    entries, power = normalized(root.ravel())
    return abs(entries[0]), float(np.linalg.norm(entries[1:])), centred.log_scale + (exponent + power) * LOG2


def variance(tensor: TreeTensor, bases: Sequence[FullBasis]) -> float:
    _, deviation, log_scale = _moments(_centred(tensor, bases))
    return float(rescaled(deviation**2, 2 * log_scale))


def sobol(tensor: TreeTensor, bases: Sequence[FullBasis]) -> SobolIndices:
    centred, zeros = _centred(tensor, bases), frozen(np.zeros(len(bases)))
    mean, deviation, _ = _moments(centred)
    if deviation <= _CONSTANT * mean:
        warn("the function is constant up to rounding, so it has no variance to share out; all Sobol indices are 0")
        return SobolIndices(zeros, zeros, centred)
    first, total = _shares(centred)
    return SobolIndices(frozen(first), frozen(total), centred)


def _shares(centred: TreeTensor) -> tuple[Array, Array]:
    """The first-order and total indices of all variables, from one pass up the tree and one down."""
    edges = range(len(centred.tree.edges))
    inner = inner_factors(centred, edges, _mean_and_triangle)
    outer = outer_factors(centred, edges, inner, _mean_and_triangle)
    first, total = np.zeros((2, len(centred.sizes)))
    for node in centred.tree.nodes:
        if not node.columns:
            continue
        core = absorb(centred.cores[node.index], node, inner)[0]
        if node.parent is not None:
            core = transform(core, core.ndim - 1, outer[node.index][0])
        squares = np.abs(normalized(core)[0]) ** 2
        squares.flat[0] = 0  # the squared mean
        for axis, column in enumerate(node.columns):
            effects = np.moveaxis(squares, axis, 0).reshape(squares.shape[axis], -1)[1:] / squares.sum()
            first[column], total[column] = effects[:, 0].sum(), effects.sum()
    return first, total
