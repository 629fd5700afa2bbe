"""Contract a terminal condition with a mixture of Gaussians that differs from start to start.

Given its state and a few common factors, the sites are independent. So the mixture is a tree that carries the state
and a node of a quadrature over the factors on every edge, and a leaf is a Gaussian average of a function of one site.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from itertools import count
from typing import Any, NamedTuple, Protocol

import numpy as np
from scipy.special import ndtri

from treenet.defaults import queries as tuning
from treenet.functions import Additive, Separable, TreeFunction, terms_of, values_of
from treenet.inputs import Array
from treenet.markov.operators import terminal
from treenet.markov.operators.model import HELD_ENTRIES, Model, map_chunk
from treenet.markov.operators.smoothing import Axis, Smoothed
from treenet.network import Tree, TreeTensor, environments, rescaled, sweep
from treenet.training import maps

_NEGLIGIBLE = 1e-6  # variance of a factor


class Law(NamedTuple):
    """``(states, 1 or d, n)`` weights, and ``(states, d, n)`` centres and widths."""

    weights: Array
    centres: Array
    widths: Array


class _Mixture(Protocol):
    sites: Tree
    law: maps.Stack
    correlation: Array | None
    seen: Array

    @property
    def x_bases(self) -> Sequence[Any]: ...

    @property
    def y_bases(self) -> Sequence[Any]: ...

    def axis(self, j: int) -> Axis: ...

    def split(self, values: Array) -> Law: ...


def _factors(correlation: Array | None) -> tuple[Array, float]:
    """The loadings ``(d, factors)``, largest first, and the width of the independent normals that complete them."""
    if correlation is None:
        return np.zeros((1, 0)), 1.0
    values, vectors = np.linalg.eigh(correlation)
    return (vectors * np.sqrt(values - values[0]))[:, values - values[0] > _NEGLIGIBLE][:, ::-1], values[0] ** 0.5


def node_count(correlation: Array | None) -> int:
    """The fewest that `factor_rule` takes."""
    values = np.zeros(1) if correlation is None else np.linalg.eigvalsh(correlation)
    factors = int((values - values[0] > _NEGLIGIBLE).sum())
    return 2 ** (1 + _least_power(factors)) if factors else 1


def _least_power(factors: int) -> int:
    """Of two, for the nodes that these factors need before they are mirrored."""
    return int(np.ceil(np.log2(max(tuning.NODES, 2 * factors))))


def factor_rule(correlation: Array | None, doublings: int = 0) -> tuple[Array, float]:
    """Equally likely offsets ``(nodes, d)``, and the width of the independent normals that complete them.

    Together these have the mean, the covariance and the third moments of a normal vector with this correlation.
    """
    loadings, own = _factors(correlation)
    if not (factors := loadings.shape[1]):
        return np.zeros((1, 1)), 1.0
    from scipy.stats import qmc

    power = _least_power(factors) + doublings
    levels = qmc.Sobol(factors, scramble=False).random_base2(power)
    shifts = np.random.default_rng(0).integers(2**power, size=factors)  # or two nodes would lie on the diagonal
    levels = (((levels * 2**power).astype(int) ^ shifts) + 0.5) / 2**power
    levels[:, 0] = (1 + levels[:, 0]) / 2  # the mirror images hold the other half of the leading factor
    left, _, right = np.linalg.svd(ndtri(levels), full_matrices=False)
    half = 2 ** (power / 2) * left @ right @ loadings.T
    return np.vstack([half, -half]), own


class Leaves:
    """A function of the sites ``columns``: ``tensor`` contracted with the functions in each one's table.

    Without a tensor there is one site and one function. ``correlation`` is that of all sites.
    """

    def __init__(
        self,
        columns: Sequence[int],
        tables: Sequence[Smoothed],
        tensor: TreeTensor | None = None,
        correlation: Array | None = None,
        doublings: int = 0,
    ) -> None:
        self._columns, self._tables, self._tensor = list(columns), list(tables), tensor
        own = None if correlation is None else correlation[np.ix_(columns, columns)]
        offsets, self._own = factor_rule(own, doublings)
        self._offsets = np.broadcast_to(offsets, (len(offsets), len(columns))).T[:, :, None]

    @property
    def refinable(self) -> bool:
        """Whether there is a quadrature, and four times its nodes can be afforded."""
        return self._offsets.shape[1] > 1 and 4 * self._offsets.size <= tuning.LOOKUPS

    def mean(self, law: Law, slopes: Law | None = None, scale: float = 1.0) -> Array:
        """``scale`` times the function's mean at each point. Its derivatives in the law are added to ``slopes``."""
        functions = 1 if self._tensor is None else sum(self._tensor.sizes)
        step = max(HELD_ENTRIES // (4 * functions * len(law.weights) * self._offsets.shape[1]), 1)
        parts = (slice(first, first + step) for first in range(0, law.weights.shape[2], step))

        def cut(whole: Law, part: slice) -> Law:
            return Law(*(array[..., part] for array in whole))

        return np.concatenate([self._mean(cut(law, p), slopes and cut(slopes, p), scale) for p in parts])

    def _mean(self, law: Law, slopes: Law | None, scale: float) -> Array:
        shared, nodes = law.weights.shape[1] == 1, self._offsets.shape[1]
        found = []  # for each site (value and slopes, function, state, node, point)
        for j, table, offsets in zip(self._columns, self._tables, self._offsets, strict=True):
            widths = law.widths[:, j, None]
            found.append(table(law.centres[:, j, None] + widths * offsets, self._own * widths, slopes is not None))
        pairs = zip(self._columns, found, strict=True)
        legs = [f[0] if shared else (law.weights[:, j, None] * f[0]).sum(axis=1, keepdims=True) for j, f in pairs]
        values, partials = self._contract(legs, slopes is not None)
        weights = (law.weights if shared else 1.0) * (scale / nodes)
        if slopes is not None:
            if shared:
                slopes.weights[:, 0] += scale * values.mean(axis=1)
            for j, offsets, own, partial_ in zip(self._columns, self._offsets, found, partials, strict=True):
                height, in_centre, in_width = (own * partial_).sum(axis=1) * weights
                share = 1 if shared else law.weights[:, j]
                slopes.centres[:, j] += share * in_centre.sum(axis=1)
                slopes.widths[:, j] += share * (offsets * in_centre + self._own * in_width).sum(axis=1)
                if not shared:
                    slopes.weights[:, j] += height.sum(axis=1)
        return (weights * values).sum(axis=(0, 1))

    def _contract(self, legs: list[Array], slopes: bool) -> tuple[Array, list[Any]]:
        """The values, and if asked their derivatives in each leg."""
        if self._tensor is None:
            return legs[0][0], [1.0]
        flat = [leg.reshape(len(leg), -1) for leg in legs]
        values = rescaled(*sweep(self._tensor, flat.__getitem__)).reshape(legs[0].shape[1:])
        opened = environments(self._tensor, flat.__getitem__, range(len(legs))) if slopes else {}
        return values, [_as_shaped(rescaled(*opened[j]), legs[j]) for j in opened]


class _Sum(NamedTuple):
    """One function of each of the sites ``columns``, added up."""

    columns: list[int]
    table: Smoothed

    def mean(self, law: Law, slopes: Law | None, scale: float) -> Array:
        """As `Leaves.mean`."""
        own, shared = self.columns, law.weights.shape[1] == 1
        found = scale * self.table(law.centres[:, own], law.widths[:, own], slopes is not None)[:, 0]
        weights = law.weights if shared else law.weights[:, own]
        if slopes is not None:
            slopes.weights[:, [0] if shared else own] += found[0].sum(axis=1, keepdims=True) if shared else found[0]
            slopes.centres[:, own] += weights * found[1]
            slopes.widths[:, own] += weights * found[2]
        return np.asarray((weights * found[0]).sum(axis=(0, 1)))


def _as_shaped(partials: Array, leg: Array) -> Array:
    return partials.reshape(leg.shape) if partials.ndim == 2 else partials[:, None, None, None]


def _within_reach(h: Callable[[Array], Any], seen: Array, y: Array) -> Array:
    """``h``, which must be finite where paths have ended. Where it fails beyond that, its last value holds."""
    inside = np.flatnonzero((seen[0] <= y) & (y <= seen[1]))
    values_of(h, y[inside if len(inside) else [len(y) // 2]])
    with np.errstate(all="ignore"):
        try:
            values = np.asarray(terminal.real(h(y.copy())), float)
        except ValueError:  # as an interpolant raises outside its table
            values = np.asarray(h(np.clip(y, *seen)), float)
    finite = np.isfinite(values)
    return np.interp(y, y[finite], values[finite])[None]


class Mixed:
    """The `Expectation` of a sum of Additives, Separables and TreeFunctions under a `Shifted` model."""

    def __init__(self, model: _Mixture, f: Any, joint: Model) -> None:
        self._model, self._constant = model, 0.0
        self._terms: list[tuple[float, Leaves | _Sum]] = []
        self.range = -np.inf, np.inf  # a mixture's means cannot leave the range
        known: dict[Any, Smoothed] = {}

        def table(key: Any, j: int, h: Callable[[Array], Array]) -> Smoothed:
            if (key, axis := model.axis(j)) not in known:
                known[key, axis] = Smoothed(h, axis, together=len(model.seen) if axis.warp else 1)
            return known[key, axis]

        for coefficient, term in terms_of(f):
            scale = float(terminal.real(coefficient))
            if isinstance(term, TreeFunction):
                terminal.real(term.tensor.cores[0])
                terminal.warn_if_narrow(term, joint)
                self._add_tree_function(scale, term, table)
            else:
                self._add_functions(scale, term, table)

    def _add_tree_function(self, scale: float, f: TreeFunction, table: Callable[..., Smoothed]) -> None:
        columns = [self._model.sites.column(variable) for variable in f.tree.variables]
        rules = zip(f.bases, terminal.continuations(f, [self._model.y_bases[j] for j in columns]), strict=True)
        tables = [
            table(rule, j, partial(terminal.continued_rows, *rule)) for j, rule in zip(columns, rules, strict=True)
        ]
        self._terms.append((scale, self._resolved(columns, tables, f.tensor)))

    def _add_functions(self, scale: float, f: Additive | Separable, table: Callable[..., Smoothed]) -> None:
        functions = {j: h for j, h in enumerate(f.per_column(self._model.sites.variables)) if h is not None}
        tables = {j: table(id(h), j, partial(_within_reach, h, self._model.seen[j])) for j, h in functions.items()}
        if isinstance(f, Additive) or len(tables) == 1:
            for own in dict.fromkeys(tables.values()):
                self._terms.append((scale, _Sum([j for j in tables if tables[j] is own], own)))
        elif tables:
            ones = TreeTensor.product(Tree.chain(len(tables)), np.ones((len(tables), 1)))
            self._terms.append((scale, self._resolved(list(tables), list(tables.values()), ones)))
        else:
            self._constant += scale

    def _resolved(self, columns: list[int], tables: list[Smoothed], tensor: TreeTensor) -> Leaves:
        """With as many nodes as it takes for more to make no difference at a few starts."""
        rules = (Leaves(columns, tables, tensor, self._model.correlation, doublings) for doublings in count(0, 2))
        leaves = next(rules)
        while leaves.refinable:
            finer = next(rules)
            rough, fine = leaves.mean(self._probes), finer.mean(self._probes)
            if np.abs(rough - fine).mean() <= tuning.QUADRATURE * fine.std():
                break
            leaves = finer
        return leaves

    @cached_property
    def _probes(self) -> Law:
        levels = np.random.default_rng(0).uniform(0.05, 0.95, (len(self._model.x_bases), tuning.PROBES))
        starts = [basis.measure.quantile(own) for basis, own in zip(self._model.x_bases, levels, strict=True)]
        return self._model.split(self._model.law(np.array(starts)))

    def chunk(self, gradients: bool) -> int:
        return map_chunk(self._model.law, gradients)

    def _sum(self, values: Array, slopes: Law | None) -> Array:
        law, start = self._model.split(values), np.full(values.shape[1], self._constant)
        return sum((leaves.mean(law, slopes, scale) for scale, leaves in self._terms), start)

    def values(self, points: Array) -> Array:
        return self._sum(self._model.law(points.T), None)

    def gradients(self, points: Array) -> Array:
        values, pullback = self._model.law.linearise(points.T)
        slopes = np.zeros_like(values)
        return np.column_stack([self._sum(values, self._model.split(slopes)), pullback(slopes).T])
