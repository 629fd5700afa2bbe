"""Terminal conditions as moments in the y bases."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from treenet.bases import Beyond, Legendre, moments_beyond, overlap, value_range
from treenet.errors import SizeError, warn
from treenet.functions import Additive, FunctionSum, Separable, TreeFunction
from treenet.inputs import Array, as_floats
from treenet.markov.operators.conditional import Conditional, constants
from treenet.network import (
    Factor,
    Tree,
    TreeTensor,
    environments,
    product_factor,
    regroup,
    rescaled,
    sum_factor,
    sweep,
    tensor_factor,
)

Contractible = Additive | Separable | TreeFunction | FunctionSum

_NOTABLE_MASS = 1e-3
_TAME_DEGREE = 4


class Terms(NamedTuple):
    """A function as ``constant + sum_j additive[j] + sum of coefficient * tensor``, all but the first as moments."""

    constant: float
    additive: list[Array | None]
    products: list[tuple[float, list[Array]]]
    tensors: list[tuple[float, TreeTensor]]

    @property
    def coefficients(self) -> list[float]:
        """Those of the products and then those of the tensors."""
        return [c for c, _ in self.products] + [c for c, _ in self.tensors]


def require_function(f: Any) -> None:
    if not callable(f):
        raise TypeError(f"f must be an Additive, a Separable, a TreeFunction or a callable of (n, d) points, not {f!r}")


def evaluate(f: Any, y: Array, sites: Tree) -> Array:
    """``f`` at the rows of ``y``, whose columns are the site variables."""
    if isinstance(f, Contractible):
        return _real(FunctionSum(_pairs(f))(y, variables=sites.variables))
    values = as_floats(f(y), "the value of f")
    if values.shape == y.shape == (len(y), 1):  # an element-wise function of one variable
        values = values[:, 0]
    if values.shape != y.shape[:1]:
        raise ValueError(
            f"f returned shape {values.shape} for points of shape {y.shape}; give one value for each row, "
            f"as shape {y.shape[:1]}"
        )
    if not np.isfinite(values).all():
        row = np.argmin(np.isfinite(values))
        raise ValueError(f"f returned {values[row]} at {y[row]}; it must be finite wherever the paths can end")
    return values


def _pairs(f: Any) -> tuple[tuple[Any, Any], ...]:
    return f.terms if isinstance(f, FunctionSum) else ((1.0, f),)


def _real(value: Any) -> Any:
    if np.iscomplexobj(value):
        raise TypeError("f is complex; solve for its real and imaginary parts separately")
    return value


def expand(f: Any, conditional: Conditional, marginal: Conditional) -> Terms:
    """The moments of ``f`` in the y bases of ``conditional``. ``marginal`` tells where the paths end."""
    variables, bases = conditional.sites.variables, conditional.y_bases
    constant, additive, products, tensors = 0.0, [None] * len(bases), [], []
    for coefficient, term in _pairs(f):
        scale = float(coefficient if isinstance(coefficient, numbers.Real) else _real(coefficient))
        if isinstance(term, TreeFunction):
            tensors.append((scale, _moment_tensor(term, conditional, marginal)))
            continue
        vectors = [_real(vector) for vector in term.leg_vectors(variables, bases)]
        if isinstance(term, Additive):
            for j, vector in enumerate(vectors):
                if vector is not None:
                    additive[j] = scale * vector + (0 if additive[j] is None else additive[j])
        elif all(vector is None for vector in vectors):
            constant += scale
        else:
            products.append(
                (scale, [one if v is None else v for one, v in zip(constants(bases), vectors, strict=True)])
            )
    return Terms(constant, list(additive), products, tensors)


def bounds(terms: Terms, bases: Sequence[Any]) -> tuple[float, float]:
    """An interval that holds the values of the function's expansion, and so every expectation of it."""
    if terms.tensors:
        return -np.inf, np.inf
    ends = np.full(2, terms.constant)
    for vector, basis in zip(terms.additive, bases, strict=True):
        ends += 0 if vector is None else value_range(vector, basis)
    for scale, vectors in terms.products:
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            logs = np.log([abs(scale), *(np.abs(value_range(v, b)).max() for v, b in zip(vectors, bases, strict=True))])
            ends += np.array([-1, 1]) * np.exp(np.nan_to_num(logs.sum(), nan=-np.inf))
    return float(ends[0]), float(ends[1])


def _moment_tensor(f: TreeFunction, conditional: Conditional, marginal: Conditional) -> TreeTensor:
    _real(f.tensor.cores[0])
    columns = [conditional.sites.column(variable) for variable in f.tree.variables]
    own = [conditional.y_bases[column] for column in columns]
    _warn_if_narrow(f, [marginal.y_bases[column] for column in columns], marginal, columns)
    rules = zip(f.tree.variables, own, f.bases, continuations(f, own), strict=True)
    return f.tensor.apply({variable: overlap(y_basis, basis, rule) for variable, y_basis, basis, rule in rules})


def _warn_if_narrow(f: TreeFunction, own: Sequence[Any], marginal: Conditional, columns: Sequence[int]) -> None:
    beyond = [moments_beyond(y_basis, basis) for y_basis, basis in zip(own, f.bases, strict=True)]
    if not any(moments.any() for moments in beyond):
        return
    ones = constants(marginal.density.bases)
    found = environments(marginal.density.tensor, ones.__getitem__, [marginal.dim + column for column in columns])
    masses = [moments @ vector / vector[0] for moments, (vector, _) in zip(beyond, found.values(), strict=True)]
    worst = int(np.argmax(masses))
    if masses[worst] > _NOTABLE_MASS:
        warn(
            f"f has the domain {f.bases[worst].domain} for variable {f.tree.variables[worst]!r}, but "
            f"{masses[worst]:.1%} of the paths end outside it, where f was extrapolated; "
            f"define it on {own[worst].domain}"
        )


def continuations(f: TreeFunction, y_bases: Sequence[Any]) -> list[Beyond]:
    """How to continue each variable of ``f`` to the ends of its y basis.

    A polynomial is extended if its slices through random points grow no faster than one of low degree. Otherwise
    the extension would be dominated by the error of its last terms, so it is held at its value on the boundary.
    """
    rules: list[Beyond] = ["hold"] * len(y_bases)
    ends = [y_basis.breaks[[0, -1]] for y_basis in y_bases]
    short = [j for j, b in enumerate(f.bases) if isinstance(b, Legendre) and not b.contains(ends[j]).all()]
    if not short:
        return rules
    rng = np.random.default_rng(0)
    rows = [basis.rows(rng.choice(basis.quadrature(32)[0], 8)) for basis in f.bases]
    for j, (slices, _) in environments(f.tensor, rows.__getitem__, short).items():
        basis, (lo, hi) = f.bases[j], f.bases[j].domain
        stretch = np.abs(2 * ends[j] - lo - hi).max() / (hi - lo)
        within = np.abs(basis(np.linspace(lo, hi, 65)) @ slices).max(axis=0)
        if (np.abs(basis(ends[j]) @ slices) <= 4 * stretch**_TAME_DEGREE * within).all():
            rules[j] = "extend"
    return rules


def evaluate_continued(f: TreeFunction, y: Array, conditional: Conditional) -> Array:
    """``f`` at the rows of ``y``, continued beyond its domain by its `continuations`."""
    columns = [conditional.sites.column(variable) for variable in f.tree.variables]
    rules = continuations(f, [conditional.y_bases[column] for column in columns])

    def rows(j: int) -> Array:
        basis, values = f.bases[j], y[:, columns[j]]
        return basis.rows(values if rules[j] == "extend" or basis.periodic else np.clip(values, *basis.domain))

    return rescaled(*sweep(f.tensor, rows))


def _regrouped(tensor: TreeTensor, tree: Tree) -> TreeTensor:
    try:
        return regroup(tensor, tree)
    except SizeError as error:
        raise SizeError(
            f"f is on a different tree from the operator, and moving it is too costly: {error}; build f on op.tree, "
            "or pass lambda y: f(y) to solve by sampling"
        ) from None


def factors(terms: Terms, conditional: Conditional) -> list[Factor]:
    """First the constant 1 with the additive part, and then one factor for each of ``terms.coefficients``."""
    tree, bases = conditional.density.tree, conditional.y_bases
    found = [sum_factor(tree, constants(bases), terms.additive)]
    found += [product_factor(tree, vectors) for _, vectors in terms.products]
    for _, tensor in terms.tensors:
        renamed = tensor.rename({variable: ("y", variable) for variable in tensor.tree.variables})
        found.append(tensor_factor(_regrouped(renamed, tree), [basis.size for basis in bases]))
    return found


def tensors(terms: Terms, conditional: Conditional) -> list[TreeTensor]:
    """Tensors of moments on the site tree that add up to the function."""
    sites, ones = conditional.sites, constants(conditional.y_bases)
    found = [TreeTensor.product(sites, vectors) * scale for scale, vectors in terms.products]
    for scale, tensor in terms.tensors:
        moved = _regrouped(tensor, sites)
        padding = zip(sites.variables, ones, moved.sizes, strict=True)
        found.append(moved.apply({v: np.eye(len(one), size) for v, one, size in padding}) * scale)
    if any(vector is not None for vector in terms.additive):
        factor = sum_factor(sites, ones, terms.additive)
        channels = TreeTensor(sites, [*factor.cores[:-1], factor.cores[-1] @ [terms.constant, 1]])
        found.append(channels.apply(dict(zip(sites.variables, factor.legs, strict=True))))
    elif terms.constant or not found:
        found.append(TreeTensor.product(sites, ones) * terms.constant)
    return found
