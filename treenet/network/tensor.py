"""A tensor stored as one small core on each node of a tree."""

from __future__ import annotations

import math
import numbers
from collections.abc import Hashable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_number, as_seed, per_variable
from treenet.network import algebra, contraction, dense, orthogonal, pruning, rounding
from treenet.network.contraction import ContractionPlan
from treenet.network.cores import as_cores, as_dtype, as_numbers, as_sizes, core_shapes
from treenet.network.nodes import Edge, Node, abridged
from treenet.network.pruning import Parts
from treenet.network.scaling import LOG2, normalized, rescaled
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
        cls,
        tree: Tree,
        sizes: Any,
        rank: int | Mapping[Edge, int],
        seed: Seed = DEFAULT_SEED,
        *,
        dtype: Any = np.float64,
    ) -> TreeTensor:
        """Normal cores, scaled so that the mean square of an entry is 1 in expectation.

        ``sizes`` is one integer or one for each variable, and ``rank`` one integer or one for each edge.
        """
        require_tree(tree)
        ranks = [as_count(r, "rank") for r in per_variable(rank, tree.edges, "rank", single=np.isscalar(rank))]
        dtype, shapes = as_dtype(dtype), core_shapes(tree, as_sizes(sizes, tree), ranks)
        rng, cores = np.random.default_rng(as_seed(seed, "TreeTensor.random", tree, shapes, dtype.name)), []
        for node, shape in zip(tree.nodes, shapes, strict=True):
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

    @classmethod
    def from_dense(cls, array: Any, tree: Tree, rtol: float | None = None, max_rank: int | None = None) -> TreeTensor:
        """Compress an array whose axis ``j`` is ``tree.variables[j]``. The options are those of `round`."""
        require_tree(tree)
        return cls._of(dense.from_dense(array, tree, rtol, max_rank))

    @cached_property
    def _tame(self) -> TreeTensor:
        """The same tensor with cores of moderate size, whose products and squares stay in range."""
        cores, exponents = zip(*map(normalized, self.cores), strict=True)
        return self._of(Parts(self.tree, cores, self.log_scale + sum(exponents) * LOG2))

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

    def astype(self, dtype: Any) -> TreeTensor:
        """The same tensor in float32, float64, complex64 or complex128."""
        if self.dtype.kind == "c" and as_dtype(dtype).kind != "c":
            raise TypeError(f"cannot convert a {self.dtype} tensor to {np.dtype(dtype)}; choose a complex dtype")
        tame = self._tame
        return self._of(Parts(self.tree, [core.astype(as_dtype(dtype)) for core in tame.cores], tame.log_scale))

    def conj(self) -> TreeTensor:
        """The complex conjugate."""
        return self._of(Parts(self.tree, [core.conj() for core in self.cores], self.log_scale))

    def to_dense(self) -> Array:
        """The full array, with axis ``j`` for ``tree.variables[j]``. One past the size limit raises `SizeError`."""
        return dense.to_dense(self)

    def entries(self, indices: Any) -> Any:
        """The ``n`` entries at ``(n, d)`` indices, or the one at ``(d,)``."""
        return dense.entries(self, indices)

    def inner(self, other: TreeTensor) -> Any:
        """``sum(conj(self) * other)``, like `numpy.vdot`."""
        algebra.require_alike(self, _as_tensor(other))
        return self._of(algebra.inner(self, other))

    def norm(self) -> float:
        """The Frobenius norm. If that is out of the range of a float, use `log_norm`."""
        return float(rescaled(*orthogonal.norm(self)))

    def log_norm(self) -> float:
        """The natural logarithm of the Frobenius norm."""
        value, log_scale = orthogonal.norm(self)
        return math.log(value) + log_scale if value else -math.inf

    def plan(self, other: TreeTensor, *, optimize: Any = "auto") -> ContractionPlan:
        """What `contract` would do and cost, found from the shapes alone.

        ``optimize`` orders the work at each node. It is an opt_einsum path optimizer, or the name of one.
        """
        return contraction.plan(self, _as_tensor(other), optimize)

    def contract(self, other: TreeTensor, *, optimize: Any = "auto") -> Any:
        """Sum the product over the variables that both have. Nothing is conjugated.

        The result is a tensor over the other variables, or a number if there are none. It is exact for any two trees.
        If they split the shared variables alike, its ranks are products of two ranks; otherwise they can be far
        larger, as `plan` shows in advance.
        """
        return self.plan(other, optimize=optimize)(self, other)

    def orthogonalize(self, node: Node | Hashable | None = None) -> TreeTensor:
        """The same tensor, with every core an isometry towards ``node``: a Node or its label, by default the root."""
        node = self.tree.root if node is None else node
        return self._of(orthogonal.orthogonalize(self, _as_node(node, self.tree)))

    def singular_values(self, edge: Edge | tuple[Any, Any], *, relative: bool = False) -> Array:
        """The singular values of the unfolding ``edge.split``, descending; over the norm if ``relative``."""
        return orthogonal.singular_values(self, [_as_edge(edge, self.tree)], relative)[0]

    def spectra(self, *, relative: bool = False) -> dict[Edge, Array]:
        """`singular_values` for every edge, in one pass."""
        edges = list(self.tree.edges)
        return dict(zip(edges, orthogonal.singular_values(self, edges, relative), strict=True))

    def round(self, rtol: float | None = None, max_rank: int | None = None) -> TreeTensor:
        """A tensor ``b`` of lower ranks with ``norm(self - b) <= rtol * norm(self)``, orthogonal towards the root.

        With no ``rtol``, only rounding noise is dropped. ``max_rank`` overrides ``rtol``, with an `AccuracyWarning`
        if the bound is lost; the error is then within ``sqrt(len(tree.edges))`` of the best for that rank.
        """
        return self._of(rounding.round_tensor(self, rtol, max_rank))

    def __add__(self, other: TreeTensor | complex) -> TreeTensor:
        if isinstance(other, numbers.Complex):
            other = self._of(algebra.constant(self.tree, self.sizes, 1, self.dtype)) * other
        if not isinstance(other, TreeTensor):
            return NotImplemented
        algebra.require_alike(self, other)
        return self._of(algebra.add(self, other))

    def __mul__(self, other: TreeTensor | complex) -> TreeTensor:
        if isinstance(other, TreeTensor):
            algebra.require_alike(self, other)
            return self._of(algebra.multiply(self, other))
        if not isinstance(other, numbers.Complex):
            return NotImplemented
        return self._of(algebra.multiple(self, as_number(other)))

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> TreeTensor:
        return self._of(Parts(self.tree, [*self.cores[:-1], -self.cores[-1]], self.log_scale))

    def __sub__(self, other: TreeTensor | complex) -> TreeTensor:
        if isinstance(other, numbers.Complex):
            other = as_number(other)
        return self + -other if isinstance(other, TreeTensor | numbers.Complex) else NotImplemented

    def __rsub__(self, other: complex) -> TreeTensor:
        return (-self).__add__(other)

    def __truediv__(self, other: complex) -> TreeTensor:
        if not isinstance(other, numbers.Complex):
            return NotImplemented
        return self * (1 / as_number(other))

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


def _as_tensor(other: Any) -> TreeTensor:
    if not isinstance(other, TreeTensor):
        raise TypeError(f"other must be a TreeTensor, not {type(other).__name__}; see TreeTensor.from_dense")
    return other


def _as_node(node: Any, tree: Tree) -> Node:
    matches = [n for n in tree.nodes if (n if isinstance(node, Node) else n.label) == node]
    if len(matches) != 1:
        fault = "belongs to a different tree" if isinstance(node, Node) else f"is the label of {len(matches)} nodes"
        raise ValueError(f"node {node!r} {fault}; pass one of this tensor's tree.nodes")
    return matches[0]


def _as_edge(edge: Any, tree: Tree) -> Edge:
    """An Edge, or a pair of nodes as networkx gives it."""
    if not isinstance(edge, Edge | tuple) or len(tuple(edge)) != 2:
        raise TypeError(f"edge must be one of tree.edges, or a pair of nodes, not {edge!r}")
    child, parent = sorted(_as_node(end, tree) for end in edge)
    if child.parent != parent:
        raise ValueError(f"edge {edge!r} does not join two neighbours; pass one of this tensor's tree.edges")
    return tree.edges[child.index]
