"""What an interpolation is asked for, and the way between the user's tree and the one that the passes run on."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from treenet import defaults
from treenet.bases import as_domains, optional_bases
from treenet.functions import TreeFunction
from treenet.network import Tree, TreeTensor, check_size, regroup
from treenet.network.limits import max_entries
from treenet.sketching.cross.grids import Grid

NOISE = 1e-14  # smaller relative singular values are rounding
_UNLIMITED = 2**30


def first_grids(basis: Any, domain: Any, variables: Sequence[Hashable]) -> list[Grid]:
    """The grid of each variable's basis, or a nested one on its interval of ``domain`` where the basis is None."""
    bases, fixed = optional_bases(basis, variables), cache(Grid.of)
    if None not in bases and domain is not None:
        raise ValueError("give basis or domain, not both: a basis has its own domain, as in Legendre(8, (0, 1))")
    grids = []
    for variable, own, (low, high) in zip(variables, bases, as_domains(domain, variables, open=True), strict=True):
        if own is None and not math.isfinite(high - low):
            raise ValueError(
                f"variable {variable!r} has neither a basis nor a finite domain; give domain=(low, high) for its "
                "degree to adapt, or a basis such as Hermite(8) for the whole line"
            )
        grids.append(Grid.nested((low, high)) if own is None else fixed(own))
    return grids


def _with_leaves(tree: Tree) -> Tree:
    """A binary tree with each variable on a leaf. Each node's label is the index of the node that it is a part of."""
    parents, labels = list(tree.parents), list(range(len(tree.nodes)))
    held = [node.variables if node.is_leaf and len(node.variables) == 1 else () for node in tree.nodes]
    for node in tree.nodes:
        for variable in () if held[node.index] else node.variables:
            parents.append(node.index)
            labels.append(node.index)
            held.append((variable,))
    return Tree(parents, held, variables=tree.variables, labels=labels).binarize()


class Problem:
    """The request. Passes run on ``work``, where each variable is compressed alone before it meets any other."""

    def __init__(self, tree: Tree, grids: list[Grid], max_rank: int | None, rtol: float) -> None:
        self.tree, self.grids, self.max_rank, self.rtol = tree, grids, max_rank, rtol
        self.work = _with_leaves(tree)
        # A little over max_rank, then rounding, comes closer to the best at that rank than stopping there does.
        limit = _UNLIMITED if max_rank is None else min(max_rank + max(2, max_rank // 4), _UNLIMITED)
        limits = [_UNLIMITED if edge.child.label == edge.parent.label else limit for edge in self.work.edges]
        self.limits = np.array([*limits, 0])
        self._check_cores([grid.basis.size for grid in grids], [1] * len(self.work.nodes))

    @property
    def whole_size(self) -> float:
        """The number of points in the product of the grids, which is infinite if any can grow."""
        fixed = all(grid.size == grid.limit for grid in self.grids)
        return math.prod(grid.size for grid in self.grids) if fixed else math.inf

    def _check_cores(self, sizes: Sequence[int], ranks: list[int]) -> None:
        """Refuse ranks on ``work`` at which a core of the result would be too large."""
        tops = {node.label: ranks[node.index] for node in self.work.nodes}  # the last part of a node is its top
        for node in self.tree.nodes:
            shape = [sizes[j] for j in node.columns] + [tops[edge.index] for edge in node.edges]
            check_size(shape, f"the core of {node!r}", "use the binarised tree that tree.binarize() gives")

    def blame(self, function: TreeFunction, otherwise: str) -> str:
        return "max_rank" if self.max_rank in function.tensor.ranks.values() else otherwise

    def finish(self, tensor: TreeTensor, grids: Sequence[Grid], sizes: Sequence[int]) -> TreeFunction:
        """From a pass's result to a function on the user's tree, with the first ``sizes`` of each grid's functions."""
        bases, maps = [], {}
        for variable, grid, size in zip(self.tree.variables, grids, sizes, strict=True):
            bases.append(grid.basis if size == grid.size else replace(grid.basis, degree=size - 1))  # type: ignore[type-var]
            maps[variable] = grid.coefficients[: bases[-1].size]
        tensor = tensor.round(rtol=max(defaults.cross.ROUNDING_SHARE * self.rtol, NOISE))
        self._check_cores(tensor.sizes, [*tensor.ranks.values(), 1])
        tensor = regroup(tensor, self.tree, max_entries=max_entries())
        if self.max_rank is not None:
            tensor = tensor.round(max_rank=self.max_rank)
        return TreeFunction(tensor.apply(maps), bases)
