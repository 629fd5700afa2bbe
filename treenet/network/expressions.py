"""opt_einsum expressions, planned once for each shape and then reused."""

from __future__ import annotations

import copy
import math
from collections.abc import Hashable, Mapping, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import opt_einsum
from opt_einsum.path_random import RandomOptimizer
from opt_einsum.paths import BranchBound, get_path_fn

from treenet.inputs import Array

Labels = Sequence[Hashable]


class _Unfolding(NamedTuple):
    """Which of the pending arrays to take next, and how to view it as a matrix."""

    position: int
    shape: tuple[int, ...]
    axes: tuple[int, ...]
    rows: int

    def take(self, pending: list[Array]) -> Array:
        return pending.pop(self.position).reshape(self.shape).transpose(self.axes).reshape(self.rows, -1)


class Expression(NamedTuple):
    """Contracts arrays of these ``shapes``, in about ``flops`` operations. The result may come flattened."""

    general: Any
    products: list[_Unfolding] | None  # the same path as matrix products: left, right, left, right, ..., result
    equation: str
    shapes: tuple[tuple[int, ...], ...]
    flops: int
    largest: int  # entries of the largest array that it makes

    def __call__(self, *arrays: Array) -> Array:
        if self.products is None:
            return self.general(*(array.reshape(shape) for array, shape in zip(arrays, self.shapes, strict=True)))
        pending, steps = list(arrays), iter(self.products)
        while len(pending) > 1:
            pending.append(next(steps).take(pending) @ next(steps).take(pending))
        return next(steps).take(pending)


def check_optimizer(optimize: Any) -> None:
    if isinstance(optimize, str):
        try:
            get_path_fn(optimize)
        except KeyError as error:
            raise ValueError(f"optimize is {optimize!r}: {error.args[0]}") from None
    elif not callable(optimize):
        raise TypeError(f"optimize must be an opt_einsum PathOptimizer or a name such as 'greedy', not {optimize!r}")


def expression(inputs: Sequence[Labels], output: Labels, sizes: Mapping[Any, int], optimize: Any) -> Expression:
    """The contraction of operands whose axes carry these labels. Axes of length one are left out of the result."""
    symbols: dict[Hashable, str] = {}
    terms = [[label for label in labels if sizes[label] > 1] for labels in (*inputs, output)]
    words = ["".join(symbols.setdefault(x, opt_einsum.get_symbol(len(symbols))) for x in term) for term in terms]
    shapes = tuple(tuple(sizes[label] for label in term) for term in terms[:-1])
    plan = _planned if isinstance(optimize, Hashable) else _planned.__wrapped__
    return plan(f"{','.join(words[:-1])}->{words[-1]}", shapes, optimize)


def _fresh_copy(optimizer: Any) -> Any:
    """A copy that borrows the optimizer's pool of workers, if it has one."""
    pools = {id(value): value for value in vars(optimizer).values() if hasattr(value, "submit")}
    fresh = copy.deepcopy(optimizer, pools)
    fresh._managing_executor = False  # or it would shut the pool down when it is collected
    return fresh


@lru_cache(maxsize=4096)
def _planned(equation: str, shapes: tuple[tuple[int, ...], ...], optimize: Any) -> Expression:
    if isinstance(optimize, RandomOptimizer | BranchBound):
        optimize = _fresh_copy(optimize)  # these remember their first problem and refuse any other
    path, info = opt_einsum.contract_path(equation, *shapes, shapes=True, optimize=optimize)
    general = opt_einsum.contract_expression(equation, *shapes, optimize=path)
    products = _as_products(equation, path, info.size_dict)
    return Expression(general, products, equation, shapes, int(info.opt_cost), int(info.largest_intermediate))


def _as_products(equation: str, path: Sequence[Sequence[int]], sizes: Mapping[str, int]) -> list[_Unfolding] | None:
    """Work out a pairwise path's transposes now: on small cores, doing so at each call costs more than the products."""
    inputs, output = equation.split("->")
    if any(len(step) != 2 for step in path) or any(equation.count(symbol) != 2 for symbol in sizes):
        return None
    terms, unfoldings = [list(term) for term in inputs.split(",")], []

    def unfold(position: int, rows: list[str], columns: list[str]) -> None:
        term = terms.pop(position)
        shape, axes = tuple(sizes[x] for x in term), tuple(term.index(x) for x in rows + columns)
        unfoldings.append(_Unfolding(position, shape, axes, math.prod(sizes[x] for x in rows)))

    for second, first in map(sorted, path):
        summed = [x for x in terms[first] if x in terms[second]]
        left, right = ([x for x in terms[i] if x not in summed] for i in (first, second))
        unfold(first, left, summed)
        unfold(second, summed, right)
        terms.append(left + right)
    unfold(0, list(output), [])
    return unfoldings
