"""The distribution of y given x under a joint density: where it is defined, its mean, samples and density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from treenet.errors import DomainError, warn
from treenet.functions import Density, sample_conditional
from treenet.inputs import Array, Seed, as_floats, as_rows, require_finite
from treenet.network import Coupling, Tree, TreeTensor, environments, product_factor, regroup
from treenet.runtime import thread_map

CACHE_ENTRIES = 2**18  # the largest temporary of a chunk of points
HELD_ENTRIES = 2**23  # everything that a chunk keeps between the pass up the tree and the pass down
MAX_CHUNK = 4096

_OVERSHOOT = 0.25  # of the width of a function's range


def warn_of_flagged(valid: Array, stand_in: str = "NaN") -> None:
    """Say how many points have no positive normaliser, if any."""
    if not valid.all():
        warn(
            f"the fitted density of start points is not positive at {np.count_nonzero(~valid)} of {len(valid)} points "
            f"(the first is row {np.argmin(valid)}), so they give {stand_in}; valid(x) gives the mask, and more "
            "paths near those points or a lower degree would help"
        )


def hold_in_range(values: Array, low: Any, high: Any, *, quiet: bool = False) -> Array:
    """Move impossible expectations to the nearer end of their range, in place, and say where that was needed.

    A normaliser that is positive but nearly zero gives values of any size. A slight overshoot is ordinary error, and
    is left alone so that the operator stays linear.
    """
    slack = _OVERSHOOT * (high - low) + 1e-6 * np.maximum(np.abs(low), np.abs(high))
    wild = (values < low - slack) | (values > high + slack)
    if wild.any():
        np.clip(values, low, high, out=values, where=wild)
        rows = np.flatnonzero(wild.reshape(len(wild), -1).any(axis=1))
        if not quiet:
            warn(
                f"the result is not to be trusted at {len(rows)} of {len(wild)} points (the first is row {rows[0]}): "
                "it lay outside the range of the function averaged, and was moved to the nearer end; the fit has too "
                "few paths near those points"
            )
    return wild


def chunk_length(coupling: Coupling, *, hold: bool = False) -> int:
    """How many points to contract at a time. With ``hold``, all messages are kept."""
    length = max(CACHE_ENTRIES // coupling.working_size, min(HELD_ENTRIES // coupling.working_size, 128))
    if hold:
        length = min(length, HELD_ENTRIES // (2 * coupling.message_size))
    return int(np.clip(length, 1, MAX_CHUNK))


def constants(bases: Sequence[Any]) -> list[Array]:
    """The moments of the function 1 in orthonormal bases."""
    return [np.eye(1, basis.size)[0] for basis in bases]


class Conditional:
    """``g(x, y) / integral of g(x, s) ds``, for a density ``g`` on ``interlace(sites)``."""

    def __init__(self, density: Density, sites: Tree) -> None:
        self.density, self.sites, self.dim = density, sites, len(sites.variables)
        self.x_bases, self.y_bases = density.bases[: self.dim], density.bases[self.dim :]

    @cached_property
    def normaliser(self) -> Coupling:
        return Coupling(self.density.tensor, [product_factor(self.density.tree, constants(self.y_bases))])

    def inside(self, x: Array) -> Array:
        """``(n, d)``: which coordinates lie in the box. Periodic ones always do."""
        return np.array([basis.contains(values) for basis, values in zip(self.x_bases, x.T, strict=True)]).T

    def starts(self, rows: Any, first_row: int = 0) -> Array:
        """``rows`` as finite float64 points inside the box."""
        x = as_floats(rows, "x")
        require_finite(x, "x", self.sites.variables, first_row)
        inside = self.inside(x)
        if not inside.all():
            row, column = np.argwhere(~inside)[0]
            lo, hi = self.x_bases[column].domain
            raise DomainError(
                f"x has {x[row, column]} at row {first_row + row}, column {self.sites.variables[column]!r}, outside "
                f"the operator's domain [{lo:g}, {hi:g}]; learn the operator on a box that holds these points"
            )
        return x

    def random_starts(self, n: int, seed: np.random.SeedSequence) -> Array:
        """Points from the measures of the x bases: uniform on the box, for an operator that was simulated."""
        levels = np.random.default_rng(seed).random((self.dim, n))
        return np.column_stack([basis.measure.quantile(u) for basis, u in zip(self.x_bases, levels, strict=True)])

    def over_chunks(self, work: Callable[[Array], Array], x: Any, length: int, shape: tuple[int, ...] = ()) -> Any:
        """``work``, which gives ``shape`` for each point, on chunks of checked points; and whether ``x`` was one."""
        rows, single = as_rows(x, self.sites.variables)
        firsts = range(0, len(rows), length)
        out = np.empty((len(rows), *shape))
        results = thread_map(lambda i: work(self.starts(rows[i : i + length], i)), firsts)
        for first, result in zip(firsts, results, strict=True):
            out[first : first + length] = result
        return out, single

    def rows_at(self, x: Array) -> Callable[[int], Array]:
        """From a column to the values ``(size, n)`` of its basis at the points ``x``."""
        columns = np.ascontiguousarray(x.T)
        return lambda j: self.x_bases[j].rows(columns[j])

    def valid(self, x: Any) -> Any:
        """Where the normaliser is positive."""

        def work(points: Array) -> Array:
            return self.normaliser.results(self.normaliser.ascend(self.rows_at(points), len(points)))[0].values[0]

        values, single = self.over_chunks(work, x, chunk_length(self.normaliser))
        return bool(values[0] > 0) if single else values > 0

    @cached_property
    def _coordinate_moments(self) -> list[Array]:
        moments = {basis: basis.project(lambda y: y) for basis in dict.fromkeys(self.y_bases)}
        return [moments[basis] for basis in self.y_bases]

    def mean(self, x: Any) -> Array:
        """``E[y | x]``, flagged where the normaliser is not positive."""
        means, single = self.over_chunks(self._mean_at, x, self.environment_chunk, (self.dim,))
        warn_of_flagged(~np.isnan(means[:, 0]))
        hold_in_range(means, *np.transpose([basis.domain for basis in self.y_bases]))
        return means[0] if single else means

    def _mean_at(self, x: Array) -> Array:
        means = np.array([a @ b for a, b in zip(self._coordinate_moments, self.marginals(x), strict=True)])
        return np.where(np.isnan(means).any(axis=0), np.nan, means).T

    def marginals(self, x: Array) -> list[Array]:
        """For each site, ``E[b_k(y_j) | x]`` as ``(size, n)``, at a chunk of checked points."""
        d, ones, rows = self.dim, constants(self.y_bases), self.rows_at(x)
        found = environments(self.density.tensor, lambda j: rows(j) if j < d else ones[j - d], range(d, 2 * d))
        return [vector / np.where(vector[0] > 0, vector[0], np.nan) for vector, _ in found.values()]

    @cached_property
    def environment_chunk(self) -> int:
        """How many points `environments` can take at a time in bounded memory."""
        tensor = self.density.tensor
        held = 2 * sum(tensor.sizes) + 2 * sum(core.shape[-1] for core in tensor.cores)
        return int(np.clip(HELD_ENTRIES // held, 1, MAX_CHUNK))

    def draw(self, x: Array, n: int, seed: Seed) -> Array:
        """``(m, n, d)`` draws from checked, valid points."""
        return sample_conditional(self.density, self.density.tree.variables[: self.dim], x, n, seed)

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
