"""A function of many variables, as a tree tensor of coefficients in a product basis."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from operator import attrgetter
from typing import Any

import numpy as np

from treenet.bases.algebra import bases_for, constant_in, mean_square_coordinates, product_basis, sum_basis
from treenet.bases.basis import FullBasis
from treenet.bases.derived import Mapped
from treenet.bases.families import Discrete, Legendre
from treenet.functions import extrema, sensitivity
from treenet.functions.batches import as_variables, block_length, compiled_kernels, over_points, require_inside
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_floats, as_number, as_rows
from treenet.network import Tree, TreeTensor, environments, rescaled, sweep
from treenet.registry import register

_COMPILE_FROM = 1_000_000  # coordinates from which numba is worth loading


@register("TreeFunction")
@dataclass(frozen=True, init=False, repr=False, eq=False)
class TreeFunction:
    """``f(x) = sum_k tensor[k_1, ..., k_d] b_{k_1}(x_1) ... b_{k_d}(x_d)``.

    ``basis`` is one basis for all variables, or a sequence or mapping of them. Sums and products are exact: they
    widen the bases and the ranks as needed, and `round` brings the ranks down again.
    """

    tensor: TreeTensor
    bases: tuple[FullBasis, ...]
    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the methods below

    def __init__(self, tensor: TreeTensor, basis: Any) -> None:
        vars(self).update(tensor=tensor, bases=matching_bases(tensor, basis))

    @property
    def tree(self) -> Tree:
        return self.tensor.tree

    def __repr__(self) -> str:
        return f"TreeFunction({describe(self.tensor, self.bases)})"

    def to_state(self) -> dict[str, Any]:
        return {"tensor": self.tensor, "basis": self.bases}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> TreeFunction:
        return cls(**state)

    @cached_property
    def _width(self) -> int:
        """Temporary values per point in a sweep."""
        return len(self.bases) + max(core.size // max(core.shape[:-1], default=1) for core in self.tensor.cores)

    @property
    def _compilable(self) -> bool:
        real = self.tensor.dtype.kind == "f"
        return real and self._width < 2**15 and all(type(basis) is Legendre for basis in self.bases)

    @cached_property
    def _quick(self) -> TreeTensor:
        changes = zip(self.tree.variables, map(cache(attrgetter("to_quick")), self.bases), strict=True)
        double = self.tensor.astype(np.promote_types(self.tensor.dtype, np.float64))
        return double.apply({variable: matrix for variable, matrix in changes if matrix is not None})

    def __call__(self, x: Any) -> Any:
        """The values at points ``(n, d)``, or the value at one point ``(d,)``."""
        rows, single = as_rows(x, self.tree.variables)
        compiled = rows.size >= _COMPILE_FROM and self._compilable and compiled_kernels() is not None
        contract = compiled_kernels().legendre_sweep(self.tensor, self.bases) if compiled else self._sweep
        length = block_length(max(self._width, *self.tensor.sizes))
        values = over_points(partial(self._values, contract), rows, self.tree.variables, length)
        return values[0] if single else values

    def grad(self, x: Any) -> Array:
        """The gradient, shaped like ``x``. It is zero along discrete variables."""
        kept = 3 * sum(basis.size for basis in self.bases) + 2 * sum(self.tensor.ranks.values())
        return over_points(self._gradients, x, self.tree.variables, block_length((self._width + kept) / 4))

    def _sweep(self, columns: Array) -> tuple[Array, Array]:
        return sweep(self._quick, lambda j: self.bases[j].quick_rows(columns[j]))

    def _values(self, contract: Callable[[Array], tuple[Array, Array]], columns: Array) -> Array:
        if not columns.size:
            return np.zeros(0)
        require_inside(columns, self.bases, self.tree.variables, "x")
        return rescaled(*contract(columns))

    def _gradients(self, columns: Array) -> Array:
        if not columns.size:
            return columns.T
        require_inside(columns, self.bases, self.tree.variables, "x")
        slopes = []
        open_legs = environments(self.tensor, lambda j: self.bases[j].rows(columns[j]), range(len(columns)))
        for j, basis in enumerate(self.bases):
            vector, log_scale = open_legs[j]
            slopes.append(rescaled((vector.reshape(basis.size, -1) * basis.derivative(columns[j]).T).sum(0), log_scale))
        return np.transpose(slopes)

    def integral(self) -> Any:
        """The integral over the domain: a sum over discrete variables, a Gaussian mean over Hermite ones."""
        return rescaled(*sweep(self.tensor, lambda j: self.bases[j].integrals))[()]

    def mean(self) -> Any:
        """The mean under the bases' probability measures."""
        return rescaled(*sweep(self.tensor, lambda j: self.bases[j].means))[()]

    def variance(self) -> float:
        """The variance under the bases' probability measures. It stays accurate when the mean is far larger."""
        return sensitivity.variance(self.tensor, self.bases)

    def sobol(self) -> sensitivity.SobolIndices:
        """The shares of the `variance`: the arrays ``first`` and ``total``, and ``closed(variables)`` for a group."""
        return sensitivity.sobol(self.tensor, self.bases)

    def partial_dependence(self, variables: Any) -> Any:
        """The `mean` over all other variables: a function of ``variables``, which keep their order in the tree."""
        chosen = set(as_variables(variables, self.tree.variables))
        pairs = zip(self.tree.variables, self.bases, strict=True)
        return self._without({variable: basis.means for variable, basis in pairs if variable not in chosen})

    def minimize(self, *, domain: Any = None, restarts: int = 3, seed: Seed = DEFAULT_SEED) -> tuple[Array, float]:
        """The ``(d,)`` point with the least value found, and that value.

        Each of ``restarts`` searches goes over the whole tree on a fine grid, and L-BFGS-B polishes its result. The
        value is attained, so it bounds the minimum from above. It is usually the minimum, but that is not proved.

        ``domain`` is one ``(low, high)``, one for each variable, or a mapping for some. By default it is the bases'
        domain, less thin tails that hold 1e-4 of the measure: 3.7 standard deviations either way for `Hermite`, and
        about the range of the data for a `Mapped` basis.
        """
        point = extrema.minimize(self.tensor, self.bases, self, self.grad, domain, restarts, seed)
        return point, float(self(point))

    def maximize(self, *, domain: Any = None, restarts: int = 3, seed: Seed = DEFAULT_SEED) -> tuple[Array, float]:
        """The point with the greatest value found, and that value; see `minimize`."""
        point, _ = (-self).minimize(domain=domain, restarts=restarts, seed=seed)
        return point, float(self(point))

    def integrate(self, variables: Any) -> Any:
        """The `integral` over ``variables`` only: a function of the others, or a number if there are none."""
        chosen = as_variables(variables, self.tree.variables)
        return self._without({v: self.bases[self.tree.column(v)].integrals for v in chosen})

    def fix(self, values: Mapping[Hashable, float]) -> Any:
        """The function of the other variables with these held at ``values``, or a number if there are none."""
        return self._without(rows_at(values, self.tree, self.bases))

    def _without(self, vectors: Mapping[Hashable, Array]) -> Any:
        rest = self.tensor.apply(vectors)
        if not isinstance(rest, TreeTensor):
            return rest
        return TreeFunction(rest, [self.bases[self.tree.column(v)] for v in rest.tree.variables])

    def round(self, rtol: float | None = None, max_rank: int | None = None) -> TreeFunction:
        """`TreeTensor.round`, with errors measured in root mean square under the bases' measures."""
        # In other coordinates, coefficients and values can differ in size by a factor that is exponential in d.
        there, back, coordinates = {}, {}, cache(mean_square_coordinates)
        for node in self.tree.nodes:
            for variable, j in zip(node.variables, node.columns, strict=True):
                if not (self.bases[j].is_orthonormal or isinstance(self.bases[j], Discrete)):
                    there[variable], back[variable] = coordinates(self.bases[j], 1e-8 ** (1 / len(node.columns)))
        return TreeFunction(self.tensor.apply(there).round(rtol, max_rank).apply(back), self.bases)

    def __neg__(self) -> TreeFunction:
        return self * -1

    def __add__(self, other: Any) -> Any:
        if isinstance(other, numbers.Number):
            other = self._one() * other
        if not isinstance(other, TreeFunction):
            return NotImplemented
        bases, mine, theirs = self._pair_up(other, sum_basis)
        return TreeFunction(self._changed(mine) + other._changed(theirs), bases)

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        other = as_number(other) if _is_number(other) else other
        return self.__add__(-other) if isinstance(other, TreeFunction | numbers.Complex) else NotImplemented

    def __rsub__(self, other: Any) -> Any:
        return (-self).__add__(other)

    def __mul__(self, other: Any) -> Any:
        if not isinstance(other, TreeFunction):
            return TreeFunction(self.tensor * other, self.bases) if _is_number(other) else NotImplemented
        bases, mine, theirs, back = self._pair_up(other, product_basis)
        product = self._changed(mine) * other._changed(theirs)
        return TreeFunction(product.apply(dict(zip(self.tree.variables, back, strict=True))), bases)

    __rmul__ = __mul__

    def __truediv__(self, other: Any) -> Any:
        return self * (1 / as_number(other)) if isinstance(other, numbers.Complex) else NotImplemented

    def _one(self) -> TreeFunction:
        bases, vectors = zip(*map(cache(constant_in), self.bases), strict=True)
        return TreeFunction(TreeTensor.product(self.tree, vectors), bases)

    def _pair_up(self, other: TreeFunction, combine: Any) -> list[Any]:
        if self.tree != other.tree:
            raise ValueError(f"the functions are on different trees, {self.tree} and {other.tree}; build both on one")
        return list(zip(*map(cache(combine), self.bases, other.bases), strict=True))

    def _changed(self, matrices: Sequence[Array]) -> TreeTensor:
        return self.tensor.apply(dict(zip(self.tree.variables, matrices, strict=True)))


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Complex)


def matching_bases(tensor: TreeTensor, basis: Any) -> tuple[FullBasis, ...]:
    """One basis for each of the tensor's legs, of that leg's size."""
    if not isinstance(tensor, TreeTensor):
        raise TypeError(f"tensor must be a TreeTensor, not {type(tensor).__name__}; see TreeTensor.from_dense")
    bases = bases_for(basis, tensor.tree.variables)
    for variable, size, entry in zip(tensor.tree.variables, tensor.sizes, bases, strict=True):
        if entry.size != size:
            hint = " (degree n gives n + 1)" if isinstance(entry, Legendre) else ""
            raise ValueError(
                f"basis {entry!r} has {entry.size} functions{hint}, but the tensor has size {size} for variable "
                f"{variable!r}; make them equal"
            )
    return bases


def rows_at(values: Mapping[Hashable, float], tree: Tree, bases: Sequence[FullBasis]) -> dict[Hashable, Array]:
    """For each named variable, its basis functions at the given value."""
    if not hasattr(values, "keys"):
        raise TypeError(f"values must be a mapping such as {{variable: 0.5}}, not {values!r}")
    rows = {}
    for variable in as_variables(list(values.keys()), tree.variables, "values"):
        value, basis = as_floats(values[variable], "values"), bases[tree.column(variable)]
        if value.ndim or not math.isfinite(value):
            raise ValueError(f"values gives {values[variable]!r} for variable {variable!r}; give one finite number")
        require_inside(value.reshape(1, 1), [basis], [variable], "values")
        rows[variable] = basis(value)
    return rows


def _family(basis: FullBasis) -> str:
    prefix = "mapped " if isinstance(basis, Mapped) else ""
    while isinstance(basis, FullBasis) and hasattr(basis, "basis"):
        basis = basis.basis
    return prefix + type(basis).__name__


def describe(tensor: TreeTensor, bases: Sequence[FullBasis]) -> str:
    kinds = " and ".join(dict.fromkeys(map(_family, bases)))
    shown = repr(bases[0]) if len(set(bases)) == 1 else f"{kinds} bases of size up to {max(b.size for b in bases)}"
    return f"{len(bases)} variables, {shown}, ranks up to {max(tensor.ranks.values(), default=1)}"
