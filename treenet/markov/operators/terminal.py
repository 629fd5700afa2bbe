"""Terminal conditions as moments in the y bases."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from treenet import defaults
from treenet.bases import Beyond, FullBasis, Legendre, moments_beyond, overlap, value_range
from treenet.callables import require_rowwise
from treenet.errors import SizeError, warn
from treenet.functions import Additive, FunctionSum, Separable, TreeFunction, terms_of, values_at
from treenet.inputs import Array
from treenet.markov.operators.model import Model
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

_PROBES = 7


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


def require_function(f: Any, model: Model) -> None:
    """Refuse what is no terminal condition, such as code for a single point."""
    if not callable(f):
        raise TypeError(f"f must be an Additive, a Separable, a TreeFunction or a callable of (n, d) points, not {f!r}")
    if not isinstance(f, Contractible):
        require_rowwise(f, probe_points(model), "f")


def probe_points(model: Model) -> Array:
    """A few points near the middle of the ends."""
    count = _PROBES if model.dim < _PROBES - 1 else 4  # so that no probe is a square array
    levels = np.random.default_rng(0).uniform(0.4, 0.6, (model.dim, count))
    return np.array([basis.measure.quantile(u) for basis, u in zip(model.y_bases, levels, strict=True)]).T


def evaluate(f: Any, y: Array, sites: Tree) -> Array:
    """``f`` at the rows of ``y``, whose columns are the site variables."""
    if isinstance(f, Contractible):
        return real(FunctionSum(terms_of(f))(y, variables=sites.variables))
    return values_at(f, y)


def real(value: Any) -> Any:
    if np.iscomplexobj(value):
        raise TypeError("f is complex; solve for its real and imaginary parts separately")
    return value


def expand(f: Any, model: Model, joint: Any) -> Terms:
    """The moments of ``f`` in the y bases of ``model``. ``joint`` tells where the paths end."""
    variables, bases = model.sites.variables, model.y_bases
    constant, additive, products, tensors = 0.0, [None] * len(bases), [], []
    for coefficient, term in terms_of(f):
        scale = float(coefficient if isinstance(coefficient, numbers.Real) else real(coefficient))
        if isinstance(term, TreeFunction):
            tensors.append((scale, _moment_tensor(term, model, joint)))
            continue
        vectors = [real(vector) for vector in term.leg_vectors(variables, bases)]
        if isinstance(term, Additive):
            for j, vector in enumerate(vectors):
                if vector is not None:
                    additive[j] = scale * vector + (0 if additive[j] is None else additive[j])
        elif all(vector is None for vector in vectors):
            constant += scale
        else:
            products.append(
                (
                    scale,
                    [one if v is None else v for one, v in zip([basis.means for basis in bases], vectors, strict=True)],
                )
            )
    return Terms(constant, list(additive), products, tensors)


def bounds(terms: Terms, bases: Sequence[FullBasis]) -> tuple[float, float]:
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


def _moment_tensor(f: TreeFunction, model: Model, joint: Any) -> TreeTensor:
    real(f.tensor.cores[0])
    columns = [model.sites.column(variable) for variable in f.tree.variables]
    own = [model.y_bases[column] for column in columns]
    warn_if_narrow(f, joint)
    rules = zip(f.tree.variables, own, f.bases, continuations(f, own), strict=True)
    return f.tensor.apply({variable: overlap(y_basis, basis, rule) for variable, y_basis, basis, rule in rules})


def warn_if_narrow(f: TreeFunction, joint: Any) -> None:
    """Say if the paths of ``joint``, a `Conditional`, end outside the domain of ``f``."""
    columns = [joint.sites.column(variable) for variable in f.tree.variables]
    own = [joint.y_bases[column] for column in columns]
    beyond = [moments_beyond(y_basis, basis) for y_basis, basis in zip(own, f.bases, strict=True)]
    if not any(moments.any() for moments in beyond):
        return
    ones = [basis.means for basis in joint.density.bases]
    found = environments(joint.density.tensor, ones.__getitem__, [joint.dim + column for column in columns])
    masses = [moments @ vector / vector[0] for moments, (vector, _) in zip(beyond, found.values(), strict=True)]
    worst = int(np.argmax(masses))
    if masses[worst] > defaults.queries.NOTABLE_MASS:
        warn(
            f"f has the domain {f.bases[worst].domain} for variable {f.tree.variables[worst]!r}, but "
            f"{masses[worst]:.1%} of the paths end outside it, where f was extrapolated; "
            f"define it on {own[worst].domain}"
        )


def continuations(f: TreeFunction, y_bases: Sequence[FullBasis]) -> list[Beyond]:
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
        if (np.abs(basis(ends[j]) @ slices) <= 4 * stretch**defaults.queries.TAME_DEGREE * within).all():
            rules[j] = "extend"
    return rules


def continued_rows(basis: FullBasis, rule: Beyond, y: Array) -> Array:
    """The functions of ``basis`` at ``y``, continued beyond its domain by ``rule``."""
    return basis.rows(y if rule == "extend" or basis.periodic else np.clip(y, *basis.domain))


def evaluate_continued(f: TreeFunction, y: Array, model: Model) -> Array:
    """``f`` at the rows of ``y``, continued beyond its domain by its `continuations`."""
    columns = [model.sites.column(variable) for variable in f.tree.variables]
    rules = continuations(f, [model.y_bases[column] for column in columns])
    return rescaled(*sweep(f.tensor, lambda j: continued_rows(f.bases[j], rules[j], y[:, columns[j]])))


def _regrouped(tensor: TreeTensor, tree: Tree) -> TreeTensor:
    try:
        return regroup(tensor, tree)
    except SizeError as error:
        raise SizeError(
            f"f is on a different tree from the operator, and moving it is too costly: {error}; build f on op.tree, "
            "or pass lambda y: f(y) to solve by sampling"
        ) from None


def factors(terms: Terms, tree: Tree, bases: Sequence[FullBasis]) -> list[Factor]:
    """First the constant 1 with the additive part, and then one factor for each of ``terms.coefficients``."""
    found = [sum_factor(tree, [basis.means for basis in bases], terms.additive)]
    found += [product_factor(tree, vectors) for _, vectors in terms.products]
    for _, tensor in terms.tensors:
        renamed = tensor.rename({variable: ("y", variable) for variable in tensor.tree.variables})
        found.append(tensor_factor(_regrouped(renamed, tree), [basis.size for basis in bases]))
    return found


def tensors(terms: Terms, model: Model) -> list[TreeTensor]:
    """Tensors of moments on the site tree that add up to the function."""
    sites, ones = model.sites, [basis.means for basis in model.y_bases]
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
