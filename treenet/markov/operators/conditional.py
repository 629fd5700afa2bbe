"""The model in which a tree holds everything: the conditional of y given x under a joint density."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from treenet.bases import FullBasis
from treenet.functions import Density, sample_conditional
from treenet.inputs import Array
from treenet.markov.operators import terminal
from treenet.markov.operators.model import HELD_ENTRIES, MAX_CHUNK, Model
from treenet.network import Coupling, Pass, Tree, TreeTensor, environments, product_factor, regroup, rescaled, sweep

_CACHE_ENTRIES = 2**18  # the largest temporary of a chunk of points


class Conditional(Model):
    """``g(x, y) / integral of g(x, s) ds``, for a density ``g`` of all ``("x", v)`` and then all ``("y", v)``."""

    def __init__(self, density: Density, sites: Tree, name: str = "density", *, signed: bool = False) -> None:
        if not isinstance(density, Density):
            raise TypeError(f"{name} must be a Density, not {density!r}")
        if density.tree.variables != tuple((side, variable) for side in "xy" for variable in sites.variables):
            raise ValueError(f"{name} has the variables {density.tree.variables[:6]}; fit it on interlace(sites)")
        d = len(sites.variables)
        super().__init__(sites, density.bases[:d], density.bases[d:])
        self.density, self.signed = density, signed

    @cached_property
    def chunk(self) -> int:
        tensor = self.density.tensor
        held = 2 * sum(tensor.sizes) + 2 * sum(core.shape[-1] for core in tensor.cores)
        return int(np.clip(HELD_ENTRIES // held, 1, MAX_CHUNK))

    @property
    def ranks(self) -> tuple[Tree, Array]:
        return self.density.tree, np.array(list(self.density.tensor.ranks.values()))

    @cached_property
    def _normaliser(self) -> Coupling:
        return Coupling(self.density.tensor, [product_factor(self.density.tree, [b.means for b in self.y_bases])])

    def rows_at(self, points: Array) -> Callable[[int], Array]:
        """From a column to the values ``(size, n)`` of its basis at the points."""
        columns = np.ascontiguousarray(points.T)
        return lambda j: self.x_bases[j].rows(columns[j])

    def defined(self, points: Array) -> Array:
        """Where the normaliser is positive."""
        return self._normaliser.results(self._normaliser.ascend(self.rows_at(points), len(points)))[0].values[0] > 0

    def expectation(self, f: Any, joint: Model) -> Ratio:
        return Ratio(self, terminal.expand(f, self, joint))

    @cached_property
    def _coordinates(self) -> list[tuple[float, Array]]:
        """For each site a centre, which spares a cancellation, and the moments of y less that."""

        def moments(basis: FullBasis) -> tuple[float, Array]:
            centre = float(basis.measure.quantile(np.array([0.5]))[0])
            return centre, basis.project(lambda y: y - centre)

        known = {basis: moments(basis) for basis in dict.fromkeys(self.y_bases)}
        return [known[basis] for basis in self.y_bases]

    def means(self, points: Array) -> Array:
        sites = zip(self._coordinates, self.marginals(points), strict=True)
        means = np.array([centre + moments @ marginal for (centre, moments), marginal in sites])
        return np.where(np.isnan(means).any(axis=0), np.nan, means).T

    def _open_ends(self, rows: Callable[[int], Array]) -> list[tuple[Array, Array]]:
        d, bases = self.dim, self.density.bases
        found = environments(self.density.tensor, lambda j: rows(j) if j < d else bases[j].means, range(d, 2 * d))
        return list(found.values())

    def marginals(self, points: Array) -> list[Array]:
        """For each site, ``E[b_k(y_j) | x]`` as ``(size, n)``."""
        return [_normalised(vector) for vector, _ in self._open_ends(self.rows_at(points))]

    def waves(self, points: Array, frequencies: Array, lone: int, picks: Array) -> tuple[Array, Array]:
        legs = list(map(self.rows_at(points), range(self.dim)))
        rules = {basis: _weighted_rows(basis) for basis in set(self.y_bases)}
        pairs = zip(map(rules.__getitem__, self.y_bases), frequencies, strict=True)
        tables = [rows @ np.exp(1j * np.outer(nodes, own)) for (nodes, rows), own in pairs]
        ends = self._open_ends(legs.__getitem__)
        sites = np.array([table[:, :lone].T @ _normalised(v) for table, (v, _) in zip(tables, ends, strict=True)])
        mass, log_mass = np.where(ends[0][0][0] > 0, ends[0][0][0], np.nan), ends[0][1]
        joint = []
        for pick in picks:
            waved = [*legs, *(table[:, own] for table, own in zip(tables, pick, strict=True))]
            value, log_scale = sweep(self.density.tensor, waved.__getitem__)
            with np.errstate(all="ignore"):
                joint.append(value / mass * np.exp(log_scale - log_mass))
        return sites, np.array(joint)

    def draw(self, points: Array, n: int, seed: np.random.SeedSequence) -> Array:
        return sample_conditional(self.density, self.density.tree.variables[: self.dim], points, n, seed)

    def sampled_gradients(
        self, points: Array, f: Callable[[Array], Array], n: int, seed: np.random.SeedSequence
    ) -> Array:
        """The covariance of ``f(Y)`` with the score ``grad_x log g(x, Y)``."""
        y = self.draw(points, n, seed)
        values = f(y.reshape(-1, self.dim)).reshape(-1, n)
        scores = self._scores(np.repeat(points, n, axis=0), y.reshape(-1, self.dim)).reshape(y.shape)
        return np.einsum("mk,mkd->md", values - values.mean(axis=1, keepdims=True), scores) / max(n - 1, 1)

    def _scores(self, x: Array, y: Array) -> Array:
        """Zero where the expansion is not positive: there the sampler's floor applies, whatever x is."""
        density, step = self.density, self.chunk
        scores = np.empty_like(x)
        for first in range(0, len(x), step):
            columns = np.hstack([x[first : first + step], y[first : first + step]]).T
            rows = [basis.rows(values) for basis, values in zip(density.bases, columns, strict=True)]
            for j, (vector, _) in environments(density.tensor, rows.__getitem__, range(x.shape[1])).items():
                height, slope = (vector * rows[j]).sum(axis=0), vector * density.bases[j].derivative(columns[j]).T
                scores[first : first + step, j] = slope.sum(axis=0) / np.where(height > 0, height, np.inf)
        return scores

    def on_sites(self, tensor: TreeTensor) -> TreeTensor:
        """A tensor of the x's alone, or of the y's alone, on the site tree."""
        return regroup(tensor.rename({v: v[1] for v in tensor.tree.variables}), self.sites)  # type: ignore[index]

    def density_at(self, point: Array) -> Density:
        """The density of y from one checked, valid point."""
        rows = {v: basis(x) for v, basis, x in zip(self.density.tree.variables, self.x_bases, point, strict=False)}
        return Density(self.on_sites(self.density.tensor.apply(rows)), self.y_bases, floor=self.density.floor)

    def integrate_out(self, side: str, moments: TreeTensor) -> TreeTensor:
        """Contract the x or the y legs with a tensor on the site tree, which leaves another."""
        return self.on_sites(self.density.tensor.contract(moments.rename({v: (side, v) for v in self.sites.variables})))


def _normalised(moments: Array) -> Array:
    return moments / np.where(moments[0] > 0, moments[0], np.nan)


def _weighted_rows(basis: FullBasis) -> tuple[Array, Array]:
    """Nodes, and the matrix that takes the values of a wave there to its moments."""
    nodes, weights = basis.quadrature(None if basis.measure.discrete else 4 * basis.size + 64)
    return nodes, basis.rows(nodes) * weights


class Ratio:
    """An `Expectation` as the ratio of two contractions: the joint density against ``f``, over that against 1."""

    def __init__(self, conditional: Conditional, terms: terminal.Terms) -> None:
        self._conditional, self._constant, self._coefficients = conditional, terms.constant, terms.coefficients
        self._coupling = Coupling(
            conditional.density.tensor, terminal.factors(terms, conditional.density.tree, conditional.y_bases)
        )
        self.range = terminal.bounds(terms, conditional.y_bases)

    def chunk(self, gradients: bool) -> int:
        working = self._coupling.working_size
        length = max(_CACHE_ENTRIES // working, min(HELD_ENTRIES // working, 128))
        if gradients:  # all messages are kept
            length = min(length, HELD_ENTRIES // (2 * self._coupling.message_size))
        return int(np.clip(length, 1, MAX_CHUNK))

    def _ratio(self, done: Pass) -> tuple[Array, list[Array]]:
        """``u``, and its derivatives in the values of the coupling's results."""
        first, *others = self._coupling.results(done)
        inverse = 1 / np.where(first.values[0] > 0, first.values[0], np.nan)
        u, weights = first.values[1:].sum(axis=0) * inverse, []
        for coefficient, other in zip(self._coefficients, others, strict=True):
            gap = other.log_scale - first.log_scale
            u = u + rescaled(coefficient * inverse * other.values[0], gap)
            weights.append(rescaled(coefficient * inverse, gap)[None])
        return u + self._constant, [np.array([-u * inverse, inverse])[: len(first.values)], *weights]

    def values(self, points: Array) -> Array:
        return self._ratio(self._coupling.ascend(self._conditional.rows_at(points), len(points)))[0]

    def gradients(self, points: Array) -> Array:
        done = self._coupling.ascend(self._conditional.rows_at(points), len(points), hold=True)
        u, weights = self._ratio(done)
        slopes = self._coupling.descend(done, weights)
        pairs = enumerate(zip(self._conditional.x_bases, points.T, strict=True))
        return np.transpose([u, *(np.einsum("kn,nk->n", slopes[j], b.derivative(xs)) for j, (b, xs) in pairs)])
