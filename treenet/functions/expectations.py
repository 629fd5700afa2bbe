"""Moments of a signed expansion of mass 1 in orthonormal bases, by contraction."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cache, partial
from typing import Any

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.bases.measures import SplineMeasure
from treenet.bases.overlaps import moments_beyond, overlap
from treenet.bases.univariate import Univariate, values_of
from treenet.defaults import answers as tuning
from treenet.errors import DomainError, warn
from treenet.functions.batches import as_variables
from treenet.functions.function import TreeFunction
from treenet.functions.structured import Additive, Separable
from treenet.inputs import Array
from treenet.network import TreeTensor, environments, rescaled, sweep

_COLUMNS = 256  # of the covariance that one pass computes


def marginal_moments(tensor: TreeTensor, bases: Sequence[FullBasis]) -> list[Array]:
    """``E[b_k(x_j)]`` for each column ``j``."""
    open_legs = environments(tensor, lambda j: bases[j].means, range(len(bases)))
    return [open_legs[j][0].ravel() / open_legs[j][0].flat[0] for j in range(len(bases))]


def _powers(basis: FullBasis) -> tuple[float, Array, Array]:
    """A centre ``c``, and the projections of ``x - c`` and of its square. Centring spares a cancellation."""
    centre = float(basis.measure.quantile(np.array([0.5]))[0])
    return centre, basis.project(lambda x: x - centre), basis.project(lambda x: (x - centre) ** 2)


def mean(tensor: TreeTensor, bases: Sequence[FullBasis]) -> Array:
    pairs = zip(map(cache(_powers), bases), marginal_moments(tensor, bases), strict=True)
    return np.array([centre + first @ moments for (centre, first, _), moments in pairs])


def covariance(tensor: TreeTensor, bases: Sequence[FullBasis]) -> Array:
    d = len(bases)
    deviations, variances = [], []
    for basis, (_, first, second), moments in zip(
        bases, map(cache(_powers), bases), marginal_moments(tensor, bases), strict=True
    ):
        deviations.append(first - (first @ moments) * basis.means)
        variances.append(second @ moments - (first @ moments) ** 2)

    def leg(batch: Array, j: int) -> Array:  # point i of the batch has x_i - mean_i on leg i, and 1 on the others
        if not batch[0] <= j <= batch[-1]:
            return bases[j].means
        return np.where(batch == j, deviations[j][:, None], bases[j].means[:, None])

    matrix = np.zeros((d, d))
    for start in range(0, d, _COLUMNS):
        batch = np.arange(start, min(start + _COLUMNS, d))
        for j, (vector, log_scale) in environments(tensor, partial(leg, batch), range(start, d)).items():
            matrix[j, batch] = rescaled(deviations[j] @ vector, log_scale)
    return np.tril(matrix, -1) + np.tril(matrix, -1).T + np.diag(variances)


def expectation(tensor: TreeTensor, bases: Sequence[FullBasis], f: Additive | Separable | TreeFunction) -> Any:
    if isinstance(f, TreeFunction):
        return _of_tree_function(tensor, bases, f)
    vectors = f.leg_vectors(tensor.tree.variables, bases)
    mapped = any(map(_has_guessed_tails, bases))
    moments = marginal_moments(tensor, bases) if mapped or isinstance(f, Additive) else []
    if mapped:
        _warn_of_far_tails(tensor.tree.variables, bases, moments, f.per_column(tensor.tree.variables))
    if isinstance(f, Additive):
        return sum(v @ m for v, m in zip(vectors, moments, strict=True) if v is not None)
    legs = [basis.means if vector is None else vector for basis, vector in zip(bases, vectors, strict=True)]
    return rescaled(*sweep(tensor, legs.__getitem__))[()]


def _has_guessed_tails(basis: FullBasis) -> bool:
    return isinstance(getattr(basis.measure, "continuous", basis.measure), SplineMeasure)


def _warn_of_far_tails(
    variables: Sequence[Hashable], bases: Sequence[FullBasis], moments: list[Array], hs: Sequence[Univariate | None]
) -> None:
    """Past the data a fitted marginal is a guess, and a function that grows fast can take its whole mean from there."""
    for variable, basis, marginal, h in zip(variables, bases, moments, hs, strict=True):
        if h is not None and _has_guessed_tails(basis):
            x, weights = basis.measure.panels(basis.measure.breaks, 6)
            parts = weights * np.abs((marginal @ basis.rows(x)) * values_of(h, x))
            far = parts[np.abs(basis.measure.cdf(x) - 0.5) > 0.5 - tuning.FAR].sum()
            if far > tuning.FAR_SHARE * parts.sum():
                message = (
                    f"{far / parts.sum():.0%} of the mean of |h| for variable {variable!r} comes from the outermost "
                    f"millionth of its distribution, which a fit can only guess at; fit with a domain= narrower than "
                    f"({basis.domain[0]:.4g}, {basis.domain[1]:.4g}), or average over draws from sample()"
                )
                warn(message)
                return


def _of_tree_function(tensor: TreeTensor, bases: Sequence[FullBasis], f: TreeFunction) -> Any:
    tree = tensor.tree
    changes = {variable: basis.means for variable, basis in zip(tree.variables, bases, strict=True)}
    moments = marginal_moments(tensor, bases)
    for variable, basis in zip(as_variables(list(f.tree.variables), tree.variables, "f"), f.bases, strict=True):
        column = tree.column(variable)
        changes[variable], outside = overlap(bases[column], basis, "zero").T, moments_beyond(bases[column], basis)
        if abs(outside @ moments[column]) > tuning.NEGLIGIBLE:
            raise DomainError(
                f"f has the domain {basis.domain} for variable {variable!r}, which leaves out "
                f"{outside @ moments[column]:.2%} of the mass; define f on a wider domain"
            )
    return tensor.apply(changes).contract(f.tensor)
