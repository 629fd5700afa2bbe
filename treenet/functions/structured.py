"""Sums and products of functions of one variable, and linear combinations of those and of tree functions."""

from __future__ import annotations

import cmath
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import add
from typing import Any

import numpy as np

from treenet.bases.arguments import bases_for
from treenet.bases.basis import Bases, FullBasis
from treenet.bases.univariate import Univariate, require_elementwise, values_of
from treenet.functions.batches import as_variables, block_length, over_points
from treenet.functions.function import TreeFunction
from treenet.inputs import Array, as_number, is_series
from treenet.network import Tree, TreeTensor, check_size
from treenet.network.tree import require_tree

_PROBES = 5  # points on which a callable is tried


def _widened(number: Any) -> Any:
    return number if type(number) is int else as_number(number)


class _Linear:
    """Arithmetic that gives a `FunctionSum`."""

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the methods below

    def __add__(self, other: Any) -> FunctionSum:
        if not isinstance(other, _Linear | TreeFunction | numbers.Complex):
            return NotImplemented
        return FunctionSum((*terms_of(self), *terms_of(other)))

    __radd__ = __add__

    def __sub__(self, other: Any) -> FunctionSum:
        if not isinstance(other, _Linear | TreeFunction | numbers.Complex):
            return NotImplemented
        return self + -(_widened(other) if isinstance(other, numbers.Complex) else other)

    def __rsub__(self, other: Any) -> FunctionSum:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> FunctionSum:
        if isinstance(other, _Linear | TreeFunction):
            raise TypeError("only numbers multiply this function; to multiply functions, .project(tree, basis) them")
        if not isinstance(other, numbers.Complex):
            return NotImplemented
        return FunctionSum(tuple((_widened(other) * coefficient, term) for coefficient, term in terms_of(self)))

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> FunctionSum:
        return self * (1 / as_number(other)) if isinstance(other, numbers.Complex) else NotImplemented

    def __neg__(self) -> FunctionSum:
        return self * -1


@dataclass(frozen=True, eq=False, repr=False)
class _OneAtATime(_Linear):
    h: Univariate | Mapping[Hashable, Univariate]

    @cached_property
    def _probed(self) -> set[int]:
        return set()

    def __getstate__(self) -> dict[str, Any]:
        return {"h": self.h}

    def __post_init__(self) -> None:
        if isinstance(self.h, Mapping):
            object.__setattr__(self, "h", dict(self.h))
        for h in self.h.values() if isinstance(self.h, Mapping) else [self.h]:
            if not callable(h):
                raise TypeError(f"h must be a callable or a mapping {{variable: callable}}, but holds {h!r}")

    def __repr__(self) -> str:
        if isinstance(self.h, Mapping):
            return f"{type(self).__name__}(of {list(self.h) if len(self.h) < 7 else f'{len(self.h)} variables'})"
        return f"{type(self).__name__}({getattr(self.h, '__name__', self.h)})"

    def __call__(self, x: Any, *, variables: Sequence[Hashable] | None = None) -> Any:
        """The values at points ``(n, d)`` whose columns are ``variables``: a DataFrame's names, or else 0, 1, ..."""
        labels = _labels(x, [self]) if variables is None else variables
        functions = self.per_column(labels)

        def work(columns: Array) -> Array:
            triples = zip(labels, functions, columns, strict=True)
            values = [self._values(h, column, f"h for variable {v!r}") for v, h, column in triples if h is not None]
            return self._combine(values, columns.shape[1])

        return over_points(work, x, labels, block_length(len(labels)))

    def _values(self, h: Univariate, x: Array, name: str) -> Array:
        """``h(x)``. The first points that can show whether ``h`` mixes its entries are used to find out."""
        if id(h) not in self._probed and len(distinct := np.unique(x)) > 2:
            require_elementwise(h, distinct[:: -(-len(distinct) // _PROBES)], name)
            self._probed.add(id(h))
        return values_of(h, x, name)

    def _combine(self, values: list[Array], n: int) -> Array:
        raise NotImplementedError

    def per_column(self, variables: Sequence[Hashable]) -> list[Univariate | None]:
        """The function of each variable, or None where ``h`` has no entry."""
        if not isinstance(self.h, Mapping):
            return [self.h] * len(variables)
        as_variables(list(self.h), variables, "h")
        return [self.h.get(variable) for variable in variables]

    def leg_vectors(self, variables: Sequence[Hashable], bases: Sequence[FullBasis]) -> list[Array | None]:
        """For each column, ``E[h_j b_k]`` under its basis's measure; None where ``h`` has no entry."""
        known: dict[tuple[int, FullBasis], Array] = {}
        vectors: list[Array | None] = []
        for h, basis in zip(self.per_column(variables), bases, strict=True):
            if h is not None and (id(h), basis) not in known:
                known[id(h), basis] = basis.project(h)
            vectors.append(known.get((id(h), basis)))
        return vectors


class Separable(_OneAtATime):
    """``f(x) = prod_j h_j(x_j)``. ``h`` is one vectorised callable, or a mapping from some variables to theirs."""

    def _combine(self, values: list[Array], n: int) -> Array:
        product, exponent = np.ones(n), np.zeros(n, dtype=np.int32)
        for factor in values:  # the exponent is kept apart, so that no partial product overflows
            product = product * factor
            shift = np.clip(np.frexp(np.abs(product))[1], -1000, 1000)
            product, exponent = product * np.ldexp(1.0, -shift), exponent + shift
        return product * np.ldexp(1.0, np.where(product == 0, 0, exponent))

    def project(self, tree: Tree, basis: Bases) -> TreeFunction:
        """The best approximation in ``basis``, of rank 1."""
        require_tree(tree)
        bases = bases_for(basis, tree.variables)
        moments = self.leg_vectors(tree.variables, bases)
        vectors = [b.from_moments(b.means if m is None else m) for b, m in zip(bases, moments, strict=True)]
        return TreeFunction(TreeTensor.product(tree, vectors), bases)


class Additive(_OneAtATime):
    """``f(x) = sum_j h_j(x_j)``. ``h`` is one vectorised callable, or a mapping from some variables to theirs."""

    def _combine(self, values: list[Array], n: int) -> Array:
        return reduce(add, values, np.zeros(n))

    def project(self, tree: Tree, basis: Bases) -> TreeFunction:
        """The best approximation in ``basis``, of rank 2."""
        require_tree(tree)
        bases = bases_for(basis, tree.variables)
        moments = self.leg_vectors(tree.variables, bases)
        legs = [
            b.from_moments(np.stack([b.means, 0 * b.means if m is None else m], axis=1))
            for b, m in zip(bases, moments, strict=True)
        ]
        cores = []
        for node in tree.nodes:
            # The last axis counts how many h's the subtree has used: none or one.
            check_size([len(legs[c]) for c in node.columns] + [2] * len(node.edges), f"the core of {node!r}")
            none, one = np.ones(()), np.zeros(())
            for leg in [legs[c] for c in node.columns] + [np.eye(2)] * len(node.children):
                one = np.multiply.outer(one, leg[:, 0]) + np.multiply.outer(none, leg[:, 1])
                none = np.multiply.outer(none, leg[:, 0])
            cores.append(one if node.parent is None else np.stack([none, one], axis=-1))
        return TreeFunction(TreeTensor(tree, cores), bases)


Term = tuple[Any, Additive | Separable | TreeFunction]


@dataclass(frozen=True, eq=False, repr=False)
class FunctionSum(_Linear):
    """A linear combination: ``terms`` are pairs ``(coefficient, function)``. A constant is an empty `Separable`."""

    terms: tuple[Term, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "terms", tuple(self.terms))
        for coefficient, _ in self.terms:
            if not cmath.isfinite(coefficient):
                raise ValueError(f"a function's coefficient must be finite, not {coefficient}")

    def __repr__(self) -> str:
        return " + ".join(f"{coefficient} * {term!r}" for coefficient, term in self.terms)

    def __call__(self, x: Any, *, variables: Sequence[Hashable] | None = None) -> Any:
        """The values at points ``(n, d)`` whose columns are ``variables``: by default those of a tree in the sum."""
        labels = _labels(x, [term for _, term in self.terms]) if variables is None else variables
        position = {variable: j for j, variable in enumerate(labels)}

        def value(term: Any, columns: Array) -> Array:
            if isinstance(term, TreeFunction):
                return term(columns[[position[v] for v in as_variables(list(term.tree.variables), labels, "f")]].T)
            return term(columns.T, variables=labels)

        def work(columns: Array) -> Any:
            return sum(coefficient * value(term, columns) for coefficient, term in self.terms)

        return over_points(work, x, labels, block_length(len(labels)))

    def project(self, tree: Tree, basis: Bases) -> TreeFunction:
        """The sum of the terms' best approximations in ``basis``. Tree functions among them enter as they are."""
        parts = (c * (f if isinstance(f, TreeFunction) else f.project(tree, basis)) for c, f in self.terms)
        return reduce(add, parts)


def terms_of(f: Any) -> tuple[Term, ...]:
    """``f`` as pairs ``(coefficient, function)``."""
    if isinstance(f, FunctionSum):
        return f.terms
    return ((_widened(f), Separable({})),) if isinstance(f, numbers.Complex) else ((1, f),)


def _labels(x: Any, terms: Sequence[Any]) -> Sequence[Hashable]:
    """The variables that the columns of ``x`` stand for."""
    trees = [term.tree.variables for term in terms if isinstance(term, TreeFunction)]
    if trees:
        return max(trees, key=len)
    if hasattr(x, "columns") or is_series(x):
        names = list(x.index if is_series(x) else x.columns)
        named = {v for term in terms if isinstance(term.h, Mapping) for v in term.h}
        if named <= set(names) or not all(isinstance(v, numbers.Integral) for v in named):
            return names
    shape = np.shape(x)
    return range(shape[-1] if shape else 1)
