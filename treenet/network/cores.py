"""Check the arrays and shapes that a tensor is built from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from treenet.inputs import Array, as_count, per_variable
from treenet.network.limits import check_core
from treenet.network.nodes import Node
from treenet.network.tree import Tree


def as_numbers(values: Any, name: str) -> Array:
    """A finite array of float32, float64, complex64 or complex128. It may be the caller's own."""
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries; fill them first")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array: {error}") from None
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must hold real or complex numbers, not {array.dtype}")
    if array.dtype.char not in "fdFD":
        array = array.astype(complex if array.dtype.kind == "c" else float)
    finite = np.isfinite(array)
    if not finite.all():
        index = tuple(int(i) for i in np.unravel_index(np.argmin(finite), array.shape))
        raise ValueError(f"{name} has {array[index]} at index {index}; every entry must be finite")
    return array


def as_dtype(dtype: Any) -> np.dtype[Any]:
    if np.dtype(dtype).char not in "fdFD":
        raise TypeError(f"dtype must be float32, float64, complex64 or complex128, not {np.dtype(dtype)}")
    return np.dtype(dtype)


def as_sizes(sizes: Any, tree: Tree) -> list[int]:
    given = per_variable(sizes, tree.variables, "sizes", single=np.isscalar(sizes))
    return [as_count(size, "sizes") for size in given]


def core_shapes(tree: Tree, sizes: Sequence[int], ranks: Sequence[int]) -> list[tuple[int, ...]]:
    """The shape of every core, given a size for each column and a rank for each edge. Refuses any too large."""
    shapes = [(*(sizes[c] for c in node.columns), *(ranks[e.index] for e in node.edges)) for node in tree.nodes]
    for node, shape in zip(tree.nodes, shapes, strict=True):
        check_core(shape, node)
    return shapes


def as_cores(tree: Tree, cores: Any) -> list[Array]:
    """Copies of the cores in the order of the nodes, once their shapes are known to fit together."""
    if isinstance(cores, Mapping):
        missing = [node for node in tree.nodes if node not in cores]
        if missing:
            raise ValueError(f"cores has no entry for {missing[0]!r}; its keys must be the Nodes of tree.nodes")
        cores = [cores[node] for node in tree.nodes] if len(cores) == len(tree.nodes) else cores
    cores = list(cores)
    if len(cores) != len(tree.nodes):
        raise ValueError(f"cores has {len(cores)} entries for {len(tree.nodes)} nodes; give one for each of tree.nodes")
    arrays: list[Array] = []
    for node, core in zip(tree.nodes, cores, strict=True):
        check_core(getattr(core, "shape", ()), node)  # a broadcast or mapped array may be far larger than it seems
        arrays.append(as_numbers(core, f"cores[{node.index}]"))
        _check_shape(node, arrays)
    dtype = np.result_type(*{array.dtype for array in arrays})
    return [np.array(array, dtype=dtype, order="C") for array in arrays]


def _check_shape(node: Node, cores: list[Array]) -> None:
    shape = cores[node.index].shape
    if len(shape) != len(node.variables) + node.degree or 0 in shape:
        raise ValueError(
            f"the core of {node!r} has shape {shape}, but needs {len(node.variables) + node.degree} non-empty axes: "
            "one for each of its variables, then one for each child, then one for its parent"
        )
    for axis, child in enumerate(node.children, len(node.variables)):
        if shape[axis] != cores[child.index].shape[-1]:
            raise ValueError(
                f"the ranks of an edge disagree: axis {axis} of the core of {node!r} has length {shape[axis]}, but "
                f"the last axis of the core of its child {child!r} has length {cores[child.index].shape[-1]}"
            )
