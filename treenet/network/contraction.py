"""Contract two networks over their shared variables. A plan is made from the shapes alone, and then run."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from treenet.network.builders import column_order
from treenet.network.expressions import Expression, check_optimizer, expression
from treenet.network.limits import check_size
from treenet.network.placement import place
from treenet.network.pruning import Parts
from treenet.network.scaling import LOG2, normalized
from treenet.network.tree import Tree

if TYPE_CHECKING:
    from treenet.network.tensor import TreeTensor

_REMEDY = "round the operands first, or put them on trees that split the shared variables alike"


class _Operand(NamedTuple):
    number: int  # the cores of both tensors are numbered first, and then the results of the steps
    labels: list[int]


class _Step(NamedTuple):
    expression: Expression
    operands: list[int]  # a negative number is an identity matrix of that size


def _shapes(tensor: TreeTensor) -> tuple[Tree, list[tuple[int, ...]]]:
    return tensor.tree, [core.shape for core in tensor.cores]


@dataclass(frozen=True, eq=False, repr=False)
class ContractionPlan:
    """How `TreeTensor.contract` will work. Print it for its cost; call it on any two tensors of the same shapes.

    ``tree`` is the tree of the result, or None if the result is a number.
    """

    tree: Tree | None
    _operands: list[Any]
    _steps: list[_Step]
    _results: list[tuple[int, tuple[int, ...]]]

    @property
    def flops(self) -> int:
        """opt_einsum's count of floating-point operations."""
        return sum(step.expression.flops for step in self._steps)

    @property
    def largest_intermediate(self) -> int:
        """The number of entries in the largest array that is made."""
        return max(step.expression.largest for step in self._steps)

    def __call__(self, a: TreeTensor, b: TreeTensor) -> Any:
        if [_shapes(a), _shapes(b)] != self._operands:
            raise ValueError("this plan was made for other trees, sizes or ranks; make a new one with a.plan(b)")
        check_size([self.largest_intermediate], "an array in this contraction", _REMEDY)
        a, b, exponent = a._tame, b._tame, 0
        arrays = dict(enumerate(a.cores + b.cores))
        for number, step in enumerate(self._steps, len(arrays)):
            operands = (arrays.pop(i) if i >= 0 else np.eye(-i, dtype=a.dtype) for i in step.operands)
            arrays[number], power = normalized(step.expression(*operands))
            exponent += power
        cores = [arrays[number].reshape(shape) for number, shape in self._results]
        return a._of(Parts(self.tree, cores, a.log_scale + b.log_scale + exponent * LOG2))

    def __repr__(self) -> str:
        counts = Counter((s.expression.flops, s.expression.equation, s.expression.shapes) for s in self._steps)
        costliest = sorted(counts.items(), key=lambda item: -item[0][0] * item[1])[:5]
        lines = [
            f"ContractionPlan: {len(self._steps)} steps of {len(counts)} shapes",
            f"  result: {self.tree or 'a number'}",
            f"  cost: {self.flops:,} flops",
            f"  largest intermediate: {self.largest_intermediate:,} entries",
            *(f"  {n} x {flops:,} flops: {equation} on {shapes}" for (flops, equation, shapes), n in costliest),
        ]
        return "\n".join(lines)


class _Planner:
    """The joint network on one tree. Every bond and leg is an integer label with a size."""

    def __init__(self, base: TreeTensor, guest: TreeTensor, offsets: Sequence[int], optimize: Any) -> None:
        self.layout, hosts = place(base.tree, guest)
        self.optimize, self.count = optimize, len(base.cores) + len(guest.cores)
        self.sizes: dict[int, int] = {}
        self.steps: list[_Step] = []
        self.operands: list[list[_Operand]] = [[] for _ in self.layout.parents]
        self.bonds: list[list[int]] = [[] for _ in self.layout.parents]  # on the edge above each node
        self.legs: dict[Hashable, tuple[int, int]] = {}  # the node and the label of each variable that is still open
        self._lay(base, range(len(base.cores)), offsets[0])
        self._lay(guest, hosts, offsets[1])

    def label(self, size: int) -> int:
        self.sizes[len(self.sizes)] = size
        return len(self.sizes) - 1

    def size(self, labels: Sequence[int]) -> int:
        return math.prod(self.sizes[label] for label in labels)

    def _lay(self, tensor: TreeTensor, hosts: Any, offset: int) -> None:
        ranks = [self.label(rank) for rank in tensor.ranks.values()]
        for node, core in zip(tensor.tree.nodes, tensor.cores, strict=True):
            host, labels = hosts[node.index], []
            for variable, size in zip(node.variables, core.shape, strict=False):
                if variable in self.legs:
                    other, label = self.legs.pop(variable)
                    self._route(label, host, other)
                else:
                    self.legs[variable] = host, (label := self.label(size))
                labels.append(label)
            self.operands[host].append(_Operand(offset + node.index, labels + [ranks[e.index] for e in node.edges]))
            if node.parent is not None:
                self._route(ranks[node.index], host, hosts[node.parent.index])

    def _route(self, label: int, first: int, second: int) -> None:
        if self.sizes[label] > 1:
            for edge in self.layout.path(first, second):
                self.bonds[edge].append(label)
                if len(self.bonds[edge]) > 8:  # stop early on trees that are hopelessly unlike
                    check_size([self.size(self.bonds[edge])], "a rank in this contraction", _REMEDY)

    def contract(self, operands: list[_Operand], output: list[int]) -> _Operand:
        planned = expression([operand.labels for operand in operands], output, self.sizes, self.optimize)
        self.steps.append(_Step(planned, [operand.number for operand in operands]))
        return _Operand(self.count + len(self.steps) - 1, output)

    def core(self, operands: list[_Operand], axes: list[list[int]], above: list[int]) -> _Operand:
        """A core of the result. Each of ``axes`` is fused into one; the bonds ``above`` stay open to contraction."""
        output: list[int] = []
        for label in reversed([label for axis in (*axes, above) for label in axis]):
            if label in output:  # a bond that only passes through this node
                twin = self.label(self.sizes[label])
                operands = [*operands, _Operand(-self.sizes[label], [twin, label])]
                label = twin
            output.insert(0, label)
        return _Operand(self.contract(operands, output).number, [self.label(self.size(axis)) for axis in axes] + above)

    def reduce(self) -> tuple[list[int | None], list[list[Hashable]], list[tuple[int, tuple[int, ...]]]]:
        """Plan all steps, leaves first. Gives the result's parents, its nodes' variables, and its cores' shapes."""
        free: list[list[Hashable]] = [[] for _ in self.operands]
        for variable, (host, _) in self.legs.items():
            free[host].append(variable)
        below: list[list[tuple[int, int]]] = [[] for _ in self.operands]  # result nodes, and the edges they came up
        parents: list[int | None] = []
        held: list[list[Hashable]] = []
        cores: list[_Operand] = []
        shapes: list[tuple[int, ...]] = []
        grown = self.layout.parents.index(-1) + 1
        for node in (*reversed(range(grown, len(free))), *range(grown)):
            operands, above, parent = self.operands[node], self.bonds[node], self.layout.parents[node]
            if not free[node] and not below[node]:  # nothing is open down here: pass a message up
                message = self.contract(operands, above)
                if parent < 0:
                    return [], [], [(message.number, ())]
                self.operands[parent].append(message)
                continue
            if free[node] or len(below[node]) > 1:
                children = sorted(below[node])
                axes = [[self.legs[v][1]] for v in free[node]] + [self.bonds[edge] for _, edge in children]
                top = len(cores)
                for child, _ in children:
                    parents[child] = top
                parents.append(None)
                held.append(free[node])
                cores.append(self.core(operands, axes, above))
                shapes.append(tuple(self.size(axis) for axis in axes))
            else:  # the one core below absorbs this node
                top = below[node][0][0]
                cores[top] = self.contract([cores[top], *operands], cores[top].labels[: len(shapes[top])] + above)
            if parent >= 0:
                below[parent].append((top, node))
        for i, core in enumerate(cores[:-1]):
            shapes[i] += (self.size(core.labels[len(shapes[i]) :]),)
        return parents, held, [(core.number, shape) for core, shape in zip(cores, shapes, strict=True)]


def plan(a: TreeTensor, b: TreeTensor, optimize: Any) -> ContractionPlan:
    check_optimizer(optimize)
    sizes_a, sizes_b = (dict(zip(t.tree.variables, t.sizes, strict=True)) for t in (a, b))
    for variable, size in sizes_a.items():
        if sizes_b.get(variable, size) != size:
            raise ValueError(f"variable {variable!r} has size {size} in one operand, {sizes_b[variable]} in the other")
    free_a, free_b = [v for v in sizes_a if v not in sizes_b], [v for v in sizes_b if v not in sizes_a]
    base, guest, offsets = (b, a, (len(a.cores), 0)) if len(free_b) > len(free_a) else (a, b, (0, len(a.cores)))
    planner = _Planner(base, guest, offsets, optimize)
    parents, held, results = planner.reduce()
    tree = None
    if parents:
        variables, positions = free_a + free_b, base.tree.positions
        if free_a and free_b:
            variables, positions = list(column_order(variables)), None
        elif positions is not None:
            positions = positions[[base.tree.column(variable) for variable in variables]]
        tree = Tree(parents, held, variables=variables, labels=range(len(parents)))
        results = [results[node.label] for node in tree.nodes]  # type: ignore[call-overload]
        tree = Tree(tree.parents, [node.variables for node in tree.nodes], variables=variables, positions=positions)
    return ContractionPlan(tree, [_shapes(a), _shapes(b)], planner.steps, results)
