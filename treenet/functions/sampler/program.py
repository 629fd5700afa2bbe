"""Compile the sampler of a density into a flat list of steps, which NumPy or a compiled kernel can run.

The tensor is first rewritten as a binary tree with one variable on each leaf. Three messages meet on each edge:
``up``, the subtree with given variables put in and free ones integrated out; ``down``, the rest of the tree, given
all that has been drawn so far; and ``drawn``, the subtree at its drawn values. At a leaf, ``down`` holds the
coefficients of that variable's conditional density.

Messages that are the same for all samples are folded into the cores here. The others live in rows of a workspace
whose last axis runs over samples. Only their directions matter, so each is rescaled as it is made.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.functions.sampler.grids import Grid, grid_of
from treenet.inputs import Array
from treenet.network import TreeTensor

# The kinds of step. A constant matrix times a vector gives a VECTOR, or a MATRIX stored row by row. A matrix in the
# workspace takes a vector on its RIGHT or on its LEFT. A LEAF draws or scores one variable.
VECTOR, MATRIX, RIGHT, LEFT, LEAF = range(5)


class Step(NamedTuple):
    """``out`` from ``vector`` and an ``operand``: the first row of a matrix, or the number of a constant or leaf."""

    kind: int
    out: int
    size: int
    vector: int
    length: int
    operand: int


class Leaf(NamedTuple):
    """A free variable: its place in the output, its grid, its leg at each knot, and its leg integrated out."""

    slot: int
    grid: Grid
    table: Array
    mean: Array


@dataclass(frozen=True)
class Program:
    """Workspace row 0 holds ones, and the next rows the legs of the given variables, ``matrix @ basis.rows(x)``.

    The first ``prelude`` steps depend on those alone, and leave the sign of the mass in row ``mass``.
    """

    steps: list[Step]
    prelude: int
    mass: int
    height: int
    constants: list[Array]
    leaves: list[Leaf]
    given: list[tuple[FullBasis, Array]]
    free: list[FullBasis]
    floor: float
    cache: dict[str, Any] = field(default_factory=dict)

    @property
    def lanes(self) -> int:
        """Samples that NumPy takes at once, within about 100 MB."""
        knots = max(len(leaf.table) for leaf in self.leaves)
        return int(np.clip(12e6 // (self.height + 4 * len(self.free) + 2 * knots), 16, 1024))

    @property
    def block(self) -> int:
        """Samples that share one stream of random numbers, and one thread."""
        width = 2 * len(self.free) + sum(len(matrix) for _, matrix in self.given)
        return int(np.clip(4e6 // width // 64 * 64, 64, 2048))


@dataclass(frozen=True)
class _Part:
    """A leaf, with a core ``(size, rank)``; or a join of two earlier parts, with a core ``(first, second, rank)``."""

    core: Array
    column: int = -1
    children: tuple[int, ...] = ()
    free: int = 0  # how many variables below it are to be drawn


def _unit(array: Array) -> Array:
    return array / (np.abs(array).max() or 1)


def _binary_parts(tensor: TreeTensor, given: set[int]) -> list[_Part]:
    """The tensor as parts in post-order. In a join, the side with fewer free variables comes first."""
    parts: list[_Part] = []
    tops: dict[int, int | Array] = {}  # for each node its last part, or a vector if it has no variable below it

    def join(core: Array, a: int, b: int) -> int:
        if parts[a].free > parts[b].free:
            core, a, b = core.swapaxes(0, 1), b, a
        parts.append(_Part(_unit(core), children=(a, b), free=parts[a].free + parts[b].free))
        return len(parts) - 1

    for node, core in zip(tensor.tree.nodes, tensor.cores, strict=True):
        core = _unit(core if node.parent is not None else core[..., None])
        axes = []
        for size, column in zip(core.shape, node.columns, strict=False):
            axes.append(len(parts))
            parts.append(_Part(np.eye(size), column, free=int(column not in given)))
        for child in node.children:
            top = tops.pop(child.index)
            if isinstance(top, int):
                axes.append(top)
            else:
                core = _unit(np.tensordot(core, top, (len(axes), 0)))
        while len(axes) > 2:  # split off the two shortest axes, exactly
            i, j = np.argsort(core.shape[:-1], kind="stable")[:2].tolist()
            core = np.moveaxis(core, (i, j), (0, 1))
            matrix = core.reshape(core.shape[0] * core.shape[1], -1)
            q, r = (
                (np.eye(len(matrix)), matrix) if len(matrix) <= matrix.shape[1] else (matrix, np.eye(matrix.shape[1]))
            )
            pair = join(q.reshape(*core.shape[:2], -1), axes[i], axes[j])
            axes, core = [pair, *(a for k, a in enumerate(axes) if k not in (i, j))], r.reshape(-1, *core.shape[2:])
        if len(axes) == 1:
            parts[axes[0]] = replace(parts[axes[0]], core=_unit(parts[axes[0]].core @ core))
        tops[node.index] = join(core, *axes) if len(axes) == 2 else axes[0] if axes else core
    return parts


class _Rows(NamedTuple):
    """A vector or matrix that differs between samples, before it has a place in the workspace."""

    name: int
    shape: tuple[int, ...]


Message = Any  # an array if it is the same for all samples, else _Rows


class _Writer:
    """Collects steps, and folds constants as it goes."""

    def __init__(self) -> None:
        self.steps: list[Step] = []
        self.constants: list[Array] = []
        self.sizes: list[int] = []

    def new(self, *shape: int) -> _Rows:
        self.sizes.append(int(np.prod(shape)))
        return _Rows(len(self.sizes) - 1, shape)

    def step(self, kind: int, shape: Sequence[int], vector: _Rows, operand: int) -> _Rows:
        out = self.new(*shape)
        self.steps.append(Step(kind, out.name, self.sizes[-1], vector.name, vector.shape[0], operand))
        return out

    def fold(self, array: Message, axis: int, vector: Message) -> Message:
        """Contract one axis of ``array`` with ``vector``."""
        if isinstance(array, _Rows):
            return self.step(RIGHT if axis else LEFT, [array.shape[1 - axis]], vector, array.name)
        moved = np.moveaxis(array, axis, -1)
        if not isinstance(vector, _Rows):
            return _unit(moved @ vector)
        self.constants.append(np.ascontiguousarray(moved.reshape(-1, moved.shape[-1])))
        return self.step(VECTOR if moved.ndim == 2 else MATRIX, moved.shape[:-1], vector, len(self.constants) - 1)


def _write_prelude(writer: _Writer, parts: list[_Part], inputs: dict[int, _Rows]) -> tuple[Message, dict[int, Message]]:
    """The root's ``up``, and for each join the matrix that turns its ``down`` into that of its first free side."""
    up: list[Message] = []
    ready: dict[int, Message] = {}
    for index, part in enumerate(parts):
        if not part.children:
            up.append(inputs.get(part.column, part.core[0]))
            continue
        waiting = 1 if parts[part.children[0]].free else 0
        folded, other = up[part.children[waiting]], up[part.children[1 - waiting]]
        if part.free or isinstance(other, _Rows):
            ready[index] = writer.fold(part.core, waiting, folded)
        if isinstance(other, _Rows):
            up.append(writer.fold(ready[index], 0, other))
        else:
            up.append(writer.fold(writer.fold(part.core, 1 - waiting, other), 0, folded))
    return up[-1], ready


def _write_draws(writer: _Writer, parts: list[_Part], ready: dict[int, Message], ones: _Rows) -> list[_Part]:
    """Visit the free leaves depth first, and return them in that order."""
    leaves: list[_Part] = []
    # Each task is (what to do, part, message, whether the part's `drawn` is needed by anything after it).
    tasks: list[tuple[str, int, Message, bool]] = [("enter", len(parts) - 1, ones, False)]
    drawn = ones
    while tasks:
        action, index, message, needed = tasks.pop()
        part = parts[index]
        if action == "leave":
            drawn = writer.fold(message, 0, drawn)
        elif not part.children:
            drawn = writer.step(LEAF, message.shape, message, len(leaves))
            leaves.append(part)
        elif action == "enter" and parts[part.children[0]].free:
            tasks.append(("second", index, message, needed))
            tasks.append(("enter", part.children[0], writer.fold(ready[index], 1, message), True))
        else:
            matrix = ready[index] if action == "enter" else writer.fold(part.core, 0, drawn)
            if needed:
                tasks.append(("leave", index, matrix, True))
            tasks.append(("enter", part.children[1], writer.fold(matrix, 1, message), needed))
    return leaves


def _place(writer: _Writer, prelude: int, inputs: int, mass: int) -> tuple[list[Step], list[int], int]:
    """Give every value its rows, reusing those of values that are no longer needed."""

    def reads(step: Step) -> set[int]:
        return {step.vector, step.operand} if step.kind in (RIGHT, LEFT) else {step.vector}

    last = {step.out: i for i, step in enumerate(writer.steps)}
    last |= {name: i for i, step in enumerate(writer.steps) for name in reads(step)}
    # What the prelude hands on stays in place, so that the draws can be repeated without it.
    pinned = {*range(inputs), mass, *(s.out for s in writer.steps[:prelude] if last[s.out] >= prelude)}
    rows = np.cumsum([0, *writer.sizes[:inputs]]).tolist()
    height = rows.pop()
    spare: dict[int, list[int]] = {}
    steps = []
    for i, step in enumerate(writer.steps):
        if spare.get(step.size) and step.out not in pinned:
            rows.append(spare[step.size].pop())
        else:
            rows.append(height)
            height += step.size
        operand = rows[step.operand] if step.kind in (RIGHT, LEFT) else step.operand
        steps.append(step._replace(out=rows[-1], vector=rows[step.vector], operand=operand))
        for name in sorted({*reads(step), step.out} - pinned):
            if last[name] == i:
                spare.setdefault(writer.sizes[name], []).append(rows[name])
    return steps, rows, height


def compile_program(tensor: TreeTensor, bases: Sequence[FullBasis], given: Sequence[int], floor: float) -> Program:
    """The sampler of the columns that are not in ``given``, for a tensor of positive mass in orthonormal bases."""
    parts = _binary_parts(tensor, set(given))
    legs = {part.column: part.core for part in parts if not part.children}
    writer = _Writer()
    ones = writer.new(1)
    mass, ready = _write_prelude(writer, parts, {column: writer.new(legs[column].shape[1]) for column in given})
    mass, prelude = mass.name if isinstance(mass, _Rows) else ones.name, len(writer.steps)
    slots = {column: slot for slot, column in enumerate(sorted(set(legs) - set(given)))}
    leaves = []
    for part in _write_draws(writer, parts, ready, ones):
        grid = grid_of(bases[part.column])
        leaves.append(Leaf(slots[part.column], grid, grid.values @ part.core, part.core[0]))
    steps, rows, height = _place(writer, prelude, 1 + len(given), mass)
    inputs = [(bases[column], np.ascontiguousarray(legs[column].T)) for column in given]
    return Program(
        steps, prelude, rows[mass], height, writer.constants, leaves, inputs, [bases[c] for c in slots], floor
    )
