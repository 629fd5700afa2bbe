"""A probability distribution on a tree."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from treenet.bases.algebra import orthonormal
from treenet.bases.basis import Bases, FullBasis
from treenet.bases.derived import Weighted
from treenet.bases.measures import Counting, Uniform
from treenet.bases.overlaps import conversion
from treenet.callables import require_rowwise
from treenet.functions import expectations
from treenet.functions.batches import as_variables, over_points, require_inside, values_at
from treenet.functions.function import TreeFunction, describe, matching_bases, rows_at
from treenet.functions.sampler import draws as sampling
from treenet.functions.sampler.program import Program, compile_program
from treenet.functions.structured import Additive, FunctionSum, Separable, terms_of
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_points, as_positive, as_seed
from treenet.network import Tree, TreeTensor, sweep
from treenet.registry import register

_KEPT_PROGRAMS = 4
_PROBES = 7  # draws on which a callable is tried


@register("Density")
@dataclass(frozen=True, init=False, repr=False, eq=False)
class Density:
    """The expansion ``prod_j weight_j(x_j) * sum_k tensor[k] prod_j b_{k_j}(x_j)``, rescaled to mass 1.

    The bases are made orthonormal, so the entries of ``tensor`` are the moments ``E[prod_j b_{k_j}]``.

    An expansion can be negative. `sample` draws one variable at a time, clipping each conditional at
    ``floor`` times the basis's measure; `pdf` and `logpdf` are the density of exactly that sampler. `function`,
    `mean`, `cov` and `expect` belong to the signed expansion, and `marginal` and `condition` act on it.
    """

    tensor: TreeTensor
    bases: tuple[FullBasis, ...]
    report: Any
    floor: float
    _programs: dict[tuple[int, ...], Program] = field(init=False)

    def __init__(self, tensor: TreeTensor, basis: Bases, *, report: Any = None, floor: float = 1e-4) -> None:
        given = matching_bases(tensor, basis)
        if np.dtype(tensor.dtype).kind == "c":
            raise TypeError("tensor is complex; a density needs real coefficients")
        if not 1e-12 <= as_positive(floor, "floor") < 1:
            raise ValueError(f"floor must be at least 1e-12 and below 1, not {floor!r}")
        made = cache(orthonormal)
        bases = tuple(basis if basis.is_orthonormal else made(basis) for basis in given)
        triples = zip(tensor.tree.variables, given, bases, strict=True)
        changes = {v: conversion(old, new) for v, old, new in triples if not old.is_orthonormal}
        tensor = TreeTensor(tensor.tree, [np.asarray(c, float) for c in tensor.cores], log_scale=tensor.log_scale)
        tensor = _with_unit_mass(tensor.apply(changes) if changes else tensor, bases)
        vars(self).update(tensor=tensor, bases=bases, report=report, floor=float(floor), _programs={})

    @property
    def tree(self) -> Tree:
        return self.tensor.tree

    @property
    def domain(self) -> Array:
        """The interval of each variable, ``(d, 2)``."""
        return np.array([basis.domain for basis in self.bases])

    def __repr__(self) -> str:
        return f"Density({describe(self.tensor, self.bases)})"

    def to_state(self) -> dict[str, Any]:
        return {"tensor": self.tensor, "basis": self.bases, "report": self.report, "floor": self.floor}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Density:
        if not all(basis.is_orthonormal for basis in matching_bases(state["tensor"], state["basis"])):
            raise ValueError("a density is saved in orthonormal bases, which these are not")
        return cls(**state)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_programs": {}}

    @cached_property
    def function(self) -> TreeFunction:
        """The signed expansion."""
        flat = [isinstance(basis.measure, Uniform | Counting) for basis in self.bases]
        log_weight = sum(b.measure.log_weight(b.breaks[:1])[0] for b, f in zip(self.bases, flat, strict=True) if f)
        tensor = TreeTensor(self.tree, self.tensor.cores, log_scale=self.tensor.log_scale + log_weight)
        return TreeFunction(tensor, [b if f else Weighted(b) for b, f in zip(self.bases, flat, strict=True)])

    @cached_property
    def _fingerprint(self) -> str:
        """What sets this density's default stream of random numbers apart from any other's."""
        return str(as_seed(DEFAULT_SEED, self.tensor.cores, self.bases).entropy)

    def _seed(self, seed: Seed, *context: Any) -> np.random.SeedSequence:
        return as_seed(seed, self._fingerprint if isinstance(seed, type(DEFAULT_SEED)) else None, *context)

    def _program(self, given: tuple[int, ...] = ()) -> Program:
        program = self._programs.get(given)
        if program is None:
            if len(self._programs) >= _KEPT_PROGRAMS:
                self._programs.clear()
            program = self._programs[given] = compile_program(self.tensor, self.bases, given, self.floor)
        return program

    def logpdf(self, x: Any) -> Any:
        """The log density at points ``(n, d)`` or at one point: finite inside the domain, ``-inf`` outside it."""
        program = self._program()
        return over_points(lambda c: sampling.log_density(program, c), x, self.tree.variables, program.lanes)

    def pdf(self, x: Any) -> Any:
        """The density of `sample`'s distribution; in a discrete variable, or at an atom, a probability."""
        return np.exp(self.logpdf(x))

    def sample(self, n: int, seed: Seed = DEFAULT_SEED) -> Array:
        """``n`` independent draws, ``(n, d)``."""
        n = as_count(n, "n", 0)
        return sampling.draw(self._program(), np.zeros((1, 0)), n, self._seed(seed, "Density.sample", n))[0]

    def marginal(self, variables: Any) -> Density:
        """The distribution of ``variables``. Integer variables stay in order; other labels take the order given."""
        kept = as_variables(variables, self.tree.variables)
        if not kept:
            raise ValueError("variables is empty; name at least one variable to keep")
        dropped = set(self.tree.variables).difference(kept)
        tensor = self.tensor.apply(
            {v: b.means for v, b in zip(self.tree.variables, self.bases, strict=True) if v in dropped}
        )
        return self._on(tensor if all(isinstance(v, numbers.Integral) for v in kept) else _reordered(tensor, kept))

    def condition(self, values: Mapping[Hashable, float]) -> Density:
        """The distribution of the other variables, given ``values``."""
        rows = rows_at(values, self.tree, self.bases)
        if len(rows) == len(self.bases):
            raise ValueError("values fixes every variable; leave one free, or call pdf")
        try:
            return self._on(self.tensor.apply(rows))
        except _NoMass:
            raise ValueError(
                f"the expansion has no positive mass at values {dict(list(values.items())[:8])}, so the conditional "
                "there is unknown; condition on a point where there are data"
            ) from None

    def _on(self, tensor: TreeTensor) -> Density:
        return Density(tensor, [self.bases[self.tree.column(v)] for v in tensor.tree.variables], floor=self.floor)

    def mean(self) -> Array:
        """The mean of the expansion, ``(d,)``. A periodic variable counts as a number in its domain."""
        return expectations.mean(self.tensor, self.bases)

    def cov(self) -> Array:
        """The covariance of the expansion, ``(d, d)``."""
        return expectations.covariance(self.tensor, self.bases)

    def expect(self, f: Any, *, n_samples: int = 100_000, seed: Seed = DEFAULT_SEED) -> Any:
        """``E[f]``: by contraction for an Additive, a Separable, a TreeFunction and their sums.

        Any other callable, from ``(n, d)`` to ``(n, ...)``, is averaged over ``n_samples`` draws.
        """
        if isinstance(f, Additive | Separable | TreeFunction | FunctionSum):
            return sum(c * expectations.expectation(self.tensor, self.bases, term) for c, term in terms_of(f))
        if not callable(f):
            raise TypeError(f"f must be an Additive, a Separable, a TreeFunction or another callable, not {f!r}")
        n = as_count(n_samples, "n_samples")
        values = partial(values_at, f, scalar=False)
        probes = self.sample(_PROBES + (len(self.bases) == _PROBES), seed=0)  # not square, to show swapped axes
        require_rowwise(values, probes, "f")
        return values(self.sample(n, self._seed(seed, "Density.expect", values(probes), n))).mean(axis=0)


def sample_conditional(
    density: Density, given_variables: Sequence[Hashable], values: Any, n: int = 1, seed: Seed = DEFAULT_SEED
) -> Array:
    """For each row of ``values`` ``(m, k)``, ``n`` draws of the other variables: ``(m, n, d - k)``.

    One row ``(k,)`` gives ``(n, d - k)``. A row at which the expansion has no positive mass gives NaN, with a warning.
    """
    given = as_variables(given_variables, density.tree.variables, "given_variables")
    if len(given) == len(density.bases):
        raise ValueError("given_variables names every variable; leave at least one to draw")
    columns = tuple(density.tree.column(v) for v in given)
    points, single = as_points(values, given, "values")
    require_inside(points.T, [density.bases[j] for j in columns], given, "values")
    n = as_count(n, "n", 0)
    root = density._seed(seed, "sample_conditional", columns, points, n)
    draws = sampling.draw(density._program(columns), points, n, root)
    return draws[0] if single else draws


class _NoMass(ValueError):
    pass


def _with_unit_mass(tensor: TreeTensor, bases: Sequence[FullBasis]) -> TreeTensor:
    value, log_scale = sweep(tensor, lambda j: bases[j].means)
    if not value > 0:
        raise _NoMass("the expansion's total mass is not positive, so it is not a density; check the tensor's sign")
    log_mass = math.log(value) + float(log_scale)
    if abs(log_mass) < 1e-12 * (1 + abs(tensor.log_scale)):  # so that saving and loading changes no bit
        return tensor
    return TreeTensor(tensor.tree, tensor.cores, log_scale=tensor.log_scale - log_mass)


def _reordered(tensor: TreeTensor, variables: Sequence[Hashable]) -> TreeTensor:
    old = tensor.tree
    tree = Tree(
        [None if node.parent is None else node.parent.index for node in old.nodes],
        [node.variables for node in old.nodes],
        variables=variables,
        labels=[node.label for node in old.nodes],
        positions=None if old.positions is None else old.positions[[old.column(v) for v in variables]],
    )
    return TreeTensor(tree, tensor.cores, log_scale=tensor.log_scale)
