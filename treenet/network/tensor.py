"""A tensor stored as one small core on each node of a tree."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from treenet.inputs import Array, Seed, as_count, as_seed, per_variable
from treenet.network import pruning
from treenet.network.cores import as_cores, as_dtype, as_numbers, as_sizes, core_shapes
from treenet.network.nodes import Edge, Node, abridged
from treenet.network.pruning import Parts
from treenet.network.scaling import rescaled
from treenet.network.tree import Immutable, Tree, require_tree
from treenet.registry import register


@register("TreeTensor")
class TreeTensor(Immutable):
    """``exp(log_scale)`` times the contraction of one core per node along the edges of ``tree``.

    ``cores`` is a sequence in the order of ``tree.nodes``, or a mapping from them. A core's axes are its node's
    variables, then its children, then its parent; the root has no parent axis. The cores are copied.
    """

    tree: Tree
    cores: tuple[Array, ...]
    log_scale: float

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to the operators below

    def __init__(self, tree: Tree, cores: Sequence[Any] | Mapping[Node, Any], *, log_scale: float = 0.0) -> None:
        require_tree(tree)
        if not isinstance(log_scale, numbers.Real) or not math.isfinite(log_scale):
            raise ValueError(f"log_scale must be a finite real number, not {log_scale!r}")
        self._adopt(Parts(tree, as_cores(tree, cores), log_scale))

    def _adopt(self, parts: Parts) -> None:
        dtype = np.result_type(*{core.dtype for core in parts.cores})
        cores = tuple(np.ascontiguousarray(core, dtype=dtype) for core in parts.cores)
        for core in cores:
            core.flags.writeable = False
        vars(self).update(tree=parts.tree, cores=cores, log_scale=float(parts.log_scale))

    @staticmethod
    def _of(parts: Parts) -> Any:
        """Wrap the result of an algorithm, whose arrays no caller holds, without checks or copies."""
        if parts.tree is None:
            return rescaled(parts.cores[0], parts.log_scale).item()
        tensor = object.__new__(TreeTensor)
        tensor._adopt(parts)
        return tensor

    @classmethod
    def random(
        cls, tree: Tree, sizes: Any, rank: int | Mapping[Edge, int], seed: Seed = 0, *, dtype: Any = np.float64
    ) -> TreeTensor:
        """Normal cores, scaled so that the mean square of an entry is 1 in expectation.

        ``sizes`` is one integer or one for each variable, and ``rank`` one integer or one for each edge.
        """
        require_tree(tree)
        dtype, rng = as_dtype(dtype), np.random.default_rng(as_seed(seed))
        ranks = [as_count(r, "rank") for r in per_variable(rank, tree.edges, "rank", single=np.isscalar(rank))]
        cores = []
        for node, shape in zip(tree.nodes, core_shapes(tree, as_sizes(sizes, tree), ranks), strict=True):
            core: Array = rng.standard_normal(shape)
            if dtype.kind == "c":
                core = (core + 1j * rng.standard_normal(shape)) / math.sqrt(2)
            cores.append((core / math.sqrt(math.prod(ranks[child.index] for child in node.children))).astype(dtype))
        return cls._of(Parts(tree, cores, 0.0))

    @classmethod
    def product(cls, tree: Tree, vectors: Any) -> TreeTensor:
        """The outer product of one vector for each variable, given as a sequence or a mapping. Its ranks are 1."""
        require_tree(tree)
        given = per_variable(vectors, tree.variables, "vectors", single=False)
        legs = [as_numbers(vector, f"vectors[{v!r}]") for v, vector in zip(tree.variables, given, strict=True)]
        for variable, leg in zip(tree.variables, legs, strict=True):
            if leg.ndim != 1 or not leg.size:
                raise ValueError(f"vectors[{variable!r}] has shape {leg.shape}; give a non-empty vector")
        core_shapes(tree, [len(leg) for leg in legs], [1] * len(tree.edges))
        ones = [np.ones((1,) * (len(node.columns) + node.degree), dtype=legs[0].dtype) for node in tree.nodes]
        return cls._of(pruning.apply(cls._of(Parts(tree, ones, 0.0)), {j: leg[:, None] for j, leg in enumerate(legs)}))

    @cached_property
    def sizes(self) -> tuple[int, ...]:
        """The length of each variable's axis, in the order of ``tree.variables``."""
        sizes = [0] * len(self.tree.variables)
        for node, core in zip(self.tree.nodes, self.cores, strict=True):
            for axis, column in enumerate(node.columns):
                sizes[column] = core.shape[axis]
        return tuple(sizes)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the dense array: `sizes`, under NumPy's name."""
        return self.sizes

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of every core."""
        return self.cores[0].dtype

    @property
    def ranks(self) -> dict[Edge, int]:
        """The rank on each edge."""
        return {edge: self.cores[edge.index].shape[-1] for edge in self.tree.edges}

    def apply(self, maps: Mapping[Any, Any]) -> Any:
        """Apply a ``(new, old)`` matrix to a variable's axis, or contract the axis with an ``(old,)`` vector.

        A vector removes its variable, and with it any node that then has no purpose. If no variable is left, the
        result is a number. Nothing is conjugated.
        """
        if not isinstance(maps, Mapping):
            raise TypeError(f"maps must be a mapping from variables to matrices or vectors, not {type(maps).__name__}")
        checked = {}
        for variable, given in maps.items():
            column = self.tree.column(variable)
            matrix, size = as_numbers(given, f"maps[{variable!r}]"), self.sizes[column]
            if matrix.ndim not in (1, 2) or matrix.shape[-1] != size or not matrix.size:
                raise ValueError(f"maps[{variable!r}] has shape {matrix.shape}; give ({size},) or (new, {size})")
            checked[column] = matrix
        return self._of(pruning.apply(self, checked))

    def rename(self, names: Mapping[Any, Hashable]) -> TreeTensor:
        """The same tensor with some variables relabelled. Each keeps its column."""
        for variable in names:
            self.tree.column(variable)
        state = {**self.tree.to_state(), "variables": tuple(names.get(v, v) for v in self.tree.variables)}
        return self._of(Parts(Tree.from_state(state), self.cores, self.log_scale))

    #MORE
    def to_state(self) -> dict[str, Any]:
        return {
            "tree": self.tree,
            "sizes": np.array(self.sizes, dtype=np.int64),
            "ranks": np.array(list(self.ranks.values()), dtype=np.int64),
            "entries": np.concatenate([core.ravel() for core in self.cores]),
            "log_scale": self.log_scale,
        }

    @classmethod
    def from_state(cls, state: Mapping[str, Any]) -> TreeTensor:
        tree, entries = state["tree"], state["entries"]
        require_tree(tree)
        ranks = [as_count(rank, "ranks") for rank in per_variable(state["ranks"], tree.edges, "ranks", single=False)]
        shapes = core_shapes(tree, as_sizes(state["sizes"], tree), ranks)
        ends = np.cumsum([math.prod(shape) for shape in shapes])
        if entries.shape != (ends[-1],):
            raise ValueError(f"the saved cores need {ends[-1]} entries, but have shape {entries.shape}")
        cores = [flat.reshape(shape) for flat, shape in zip(np.split(entries, ends[:-1]), shapes, strict=True)]
        return cls(tree, cores, log_scale=state["log_scale"])

    def __reduce__(self) -> tuple[Any, ...]:
        return TreeTensor._of, (Parts(self.tree, self.cores, self.log_scale),)

    def __repr__(self) -> str:
        scale = f", log_scale={self.log_scale:.6g}" if self.log_scale else ""
        return (
            f"TreeTensor({len(self.sizes)} variables of sizes {abridged(self.sizes)}, {len(self.cores)} nodes, "
            f"largest rank {max(self.ranks.values(), default=1)}, "
            f"{sum(core.size for core in self.cores):,} {self.dtype} parameters{scale})"
        )
