"""The model in which a learned map takes the motion out, and a few latent states hold the noise that is left."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from treenet.bases import Fourier, FullBasis, Legendre, Mapped, bases_for
from treenet.defaults import queries as tuning
from treenet.functions import Density
from treenet.inputs import Array, as_count, as_seed, child_seed, frozen
from treenet.markov.operators.gaussians import Law, Leaves, Mixed, node_count
from treenet.markov.operators.model import Expectation, Model, map_chunk
from treenet.markov.operators.sketched import sketch, with_marginals
from treenet.markov.operators.smoothing import WARP_NODES, Axis, Smoothed
from treenet.network import Tree, TreeTensor
from treenet.registry import register
from treenet.runtime import thread_map
from treenet.training import maps

_DRAWN = 2**18  # numbers that are drawn at a time
_FEW = 8  # sites, up to which the means are too cheap to repay compiling


@register("markov.Shifted")
class Shifted(Model):
    """``y = centres[state] + widths[state] * g``, with normal ``g`` that has a fixed ``correlation``.

    ``law`` maps ``x`` to the weights of the ``states``, and then their centres and their widths. All sites share
    one state, or each has its own; the number of the weights tells which. Ends are held in the domains of
    ``y_bases``, or wrap there. ``widths`` has the narrowest common and the widest possible width of each site, and
    ``seen`` the range of the ends that were fitted. Where ``logged`` is true, the formula gives a site's logarithm.
    With ``warps``, it gives the argument of a rising function, whose values at `WARP_NODES` are that site's row.
    """

    def __init__(
        self,
        sites: Tree,
        x_bases: Sequence[FullBasis],
        y_bases: Sequence[FullBasis],
        law: maps.Stack,
        states: int,
        correlation: Array | None,
        widths: Array,
        seen: Array,
        logged: Array | None = None,
        warps: Array | None = None,
    ) -> None:
        super().__init__(sites, bases_for(x_bases, sites.variables), bases_for(y_bases, sites.variables))
        d, self.law, self.states = self.dim, law, as_count(states, "states")
        self.correlation = None if correlation is None else frozen(correlation, float)
        self.widths, self.seen = frozen(widths, float), frozen(seen, float)
        if not isinstance(law, maps.Stack) or law.n_inputs != d or law.n_outputs / states not in (2 * d + 1, 3 * d):
            raise ValueError(f"law must map {d} numbers to the weights, centres and widths of {states} states")
        if not self.widths.shape == self.seen.shape == (d, 2) or not (self.widths > 0).all():
            raise ValueError(f"widths and seen must have the shape ({d}, 2), and widths must be positive")
        if self.correlation is not None and self.correlation.shape != (d, d):
            raise ValueError(f"correlation must be None or have the shape ({d}, {d})")
        self.logged = frozen(np.zeros(d) if logged is None else logged, bool)
        positive = [not basis.periodic and basis.domain[0] > 0 for basis in self.y_bases]
        if self.logged.shape != (d,) or (self.logged > positive).any() or (states > 1 and self.logged.any()):
            raise ValueError("logged must have an entry for each variable, true only for positive ones with one state")
        self.warps = None if warps is None else frozen(warps, float)
        if self.warps is not None and (self.warps.shape != (d, len(WARP_NODES)) or self.logged.any()):
            raise ValueError(f"warps must have the shape ({d}, {len(WARP_NODES)}), and exclude logged")
        if not (self.widths[:, 1] <= 4 * np.ptp(self._ranges, axis=1)).all():
            raise ValueError("widths are far wider than the domains of y_bases")

    def to_state(self) -> dict[str, Any]:
        names = "sites", "x_bases", "y_bases", "law", "states", "correlation", "widths", "seen", "logged", "warps"
        return {name: getattr(self, name) for name in names}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Shifted:
        return cls(**state)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.to_state(), "dim": self.dim}

    @property
    def chunk(self) -> int:
        return map_chunk(self.law, False)

    @property
    def _shared(self) -> int:
        """The number of states that all sites share."""
        return self.states if self.law.n_outputs == self.states * (2 * self.dim + 1) else 1

    @property
    def ranks(self) -> tuple[Tree, Array]:
        return self.sites, np.full(len(self.sites.edges), self._shared * node_count(self.correlation))

    @property
    def span(self) -> maps.Stack | None:
        """The weights, if the start moves nothing else."""
        weights, rest = (self.law.giving(rows) for rows in np.split(self.law.outputs, [self._shared]))
        moved = np.concatenate([rest.outputs, *rest.sources]).min() < self.dim
        return None if moved or self._shared == 1 else weights

    @cached_property
    def _ranges(self) -> Array:
        warped = np.tile(WARP_NODES[[0, -1]], (self.dim, 1))
        return ranges_of(self.y_bases, self.logged) if self.warps is None else warped

    @property
    def wave_draws(self) -> int | None:  # type: ignore[override]
        return tuning.WAVE_DRAWS if self.warps is not None or self.logged.any() else None

    def axis(self, j: int) -> Axis:
        """Without a warp, widths are rounded to powers of 2, so that like sites share their tables."""
        (low, high), (narrow, widest) = self._ranges[j], self.widths[j]
        if self.warps is None:
            narrow, widest = 2 ** np.floor(np.log2(narrow)), 2 ** np.ceil(np.log2(widest))
        warp = () if self.warps is None else tuple(self.warps[j].tolist())
        return Axis(low, high, self.y_bases[j].periodic, narrow, widest, self.logged[j], warp)

    def split(self, values: Array) -> Law:
        """The values of ``law``, as the weights, the centres and the widths."""
        cuts = len(values) - self.states * self.dim * np.array([2, 1])
        return Law(*(part.reshape(self.states, -1, values.shape[1]) for part in np.split(values, cuts)))

    def _law_at(self, points: Array) -> Law:
        return self.split(self.law(points.T))

    def expectation(self, f: Any, joint: Model) -> Expectation:
        return Mixed(self, f, joint)

    @cached_property
    def _coordinates(self) -> list[Leaves]:
        """Each site's distance from the low end of its range."""
        lows = {self.axis(j): basis.domain[0] for j, basis in enumerate(self.y_bases)}
        together = self.dim * (self.dim > _FEW)
        tables = {axis: Smoothed(partial(_above, low), axis, together=together) for axis, low in lows.items()}
        return [Leaves([j], [tables[self.axis(j)]]) for j in range(self.dim)]

    def means(self, points: Array) -> Array:
        law, lows = self._law_at(points), [basis.domain[0] for basis in self.y_bases]
        return np.array([leaves.mean(law) for leaves in self._coordinates]).T + lows

    def waves(self, points: Array, frequencies: Array, lone: int, picks: Array) -> tuple[Array, Array]:
        if self.wave_draws:
            return self._warped_waves(self._law_at(points), frequencies, lone, picks)
        weights, centres, widths = self._law_at(points)
        middle = self.seen.mean(axis=1)[:, None]  # so that single precision suffices
        centres, widths = (centres - middle).astype(np.float32), widths.astype(np.float32)

        def each(rates: Array, share: Any) -> Array:
            phases = centres * rates.astype(np.float32)
            sizes = np.exp(-share / 2 * (widths * rates.astype(np.float32)) ** 2)
            return sizes * np.cos(phases) + 1j * (sizes * np.sin(phases))

        sites = [
            (weights * each(w[:, None], 1)).sum(axis=0) * np.exp(1j * w[:, None] * middle) for w in frequencies.T[:lone]
        ]
        joint, others = [], None if self.correlation is None else self.correlation - np.eye(self.dim)
        for rates in np.take_along_axis(frequencies[None], picks, axis=2):
            scaled, values, shares = widths * rates, each(rates, 1), weights[:, 0]
            if weights.shape[1] > 1:  # then the dependence is counted at each site's average width
                scaled = (weights * scaled).sum(axis=0)[None]
                values = (weights * values).sum(axis=0)[None]
                shares = np.ones(1)
            coupling = 0 if others is None else -(scaled * (others @ scaled)).sum(axis=1) / 2
            with np.errstate(divide="ignore"):
                logs = np.log(np.abs(values)).sum(axis=1) + 1j * np.angle(values).sum(axis=1, dtype=float)
            joint.append((shares * np.exp(logs + coupling + 1j * (rates * middle).sum(axis=0))).sum(axis=0))
        return np.stack(sites, axis=1), np.array(joint)

    def _warped_waves(self, law: Law, frequencies: Array, lone: int, picks: Array) -> tuple[Array, Array]:
        """Those of single sites from tables, and those across sites from draws."""
        sites = []
        for j, own in enumerate(frequencies[:, :lone]):
            table = Smoothed(partial(_sines, own), self.axis(j))(law.centres[:, j], law.widths[:, j], False)[0, :, 0]
            sites.append(table[:lone] + 1j * table[lone:])
        rates, rng = np.take_along_axis(frequencies[None], picks, axis=2).T, np.random.default_rng(0)
        step, across = max(_DRAWN // (tuning.WAVE_DRAWS * self.dim), 1), []
        for part in (slice(first, first + step) for first in range(0, len(rates), step)):
            ends = self._held(self._drawn(Law(*(own[..., part] for own in law)), tuning.WAVE_DRAWS, rng)[3])
            across.append(np.exp(1j * (ends @ rates[part])).mean(axis=1))
        return np.array(sites), np.vstack(across).T

    @cached_property
    def _mixing(self) -> Array | None:
        return None if self.correlation is None else np.linalg.cholesky(self.correlation)

    def _held(self, y: Array) -> Array:
        """The ends, from the values of the formula."""
        y = np.clip(y, *np.where([basis.periodic for basis in self.y_bases], [[-np.inf], [np.inf]], self._ranges.T))
        y[..., self.logged] = np.exp(y[..., self.logged])
        if self.warps is not None:
            places = (y - WARP_NODES[0]) / (WARP_NODES[1] - WARP_NODES[0])
            cells = np.minimum(places.astype(np.intp), len(WARP_NODES) - 2)
            flat = cells + len(WARP_NODES) * np.arange(self.dim)
            y = self.warps.take(flat) + (places - cells) * np.diff(self.warps.ravel()).take(flat)
        return self.wrapped(y)

    def _drawn(self, law: Law, n: int, rng: np.random.Generator) -> tuple[Array, Array, Array, Array]:
        """The states ``(m, n, 1 or d)``; and the normal numbers, the widths and the ends, each ``(m, n, d)``."""
        weights, centres, widths = (part.transpose(2, 0, 1) for part in law)
        uniform = rng.random((len(weights), n, weights.shape[2]))
        states = np.zeros(uniform.shape, np.intp)
        for level in np.cumsum(weights, axis=1).swapaxes(0, 1)[:-1]:
            states += uniform > level[:, None]
        normal = rng.standard_normal((len(weights), n, self.dim))
        normal = (
            normal if self._mixing is None else (normal.reshape(-1, self.dim) @ self._mixing.T).reshape(normal.shape)
        )
        centres, widths = (np.take_along_axis(part, states, axis=1) for part in (centres, widths))
        return states, normal, widths, centres + widths * normal

    def draw(self, points: Array, n: int, seed: np.random.SeedSequence) -> Array:
        out, step = np.empty((len(points), n, self.dim)), int(np.clip(_DRAWN // (max(n, 1) * self.dim), 1, self.chunk))

        def fill(first: int) -> None:
            law, rng = self._law_at(points[first : first + step]), np.random.default_rng(child_seed(seed, first))
            out[first : first + step] = self._held(self._drawn(law, n, rng)[3])

        list(thread_map(fill, range(0, len(points), step)))
        return out

    def sampled_gradients(
        self, points: Array, f: Callable[[Array], Array], n: int, seed: np.random.SeedSequence
    ) -> Array:
        """By differences of ``f`` at the draws. A score would divide by the widths, which may be next to zero."""

        def at(y: Array) -> Array:
            return f(self._held(y).reshape(-1, self.dim)).reshape(-1, n)

        values, pullback = self.law.linearise(points.T)
        law = self.split(values)
        states, normal, widths, y = self._drawn(law, n, np.random.default_rng(seed))
        heights, slopes = at(y), np.empty_like(y)
        for j, unit in enumerate(np.eye(self.dim)):
            step = np.maximum(tuning.NUDGE * widths[..., j], 1e-6 * np.ptp(self._ranges[j]))
            slopes[..., j] = (at(y + step[..., None] * unit) - at(y - step[..., None] * unit)) / (2 * step)
        heights = (heights - heights.mean(axis=1, keepdims=True))[..., None] * n / max(n - 1, 1)
        parts = [
            [((states == k) * part).mean(axis=1).T for k in range(self.states)]
            for part in (heights, slopes, slopes * normal)
        ]
        parts[0] = list(parts[0] / np.maximum(law.weights, 1e-300))
        return pullback(np.vstack([rows for part in parts for rows in part])).T

    def _covering(self, j: int, low: float, high: float) -> FullBasis:
        own = self.y_bases[j]
        if own.periodic:
            return Fourier(
                tuning.DEGREE // 2 + int(min(np.ptp(own.domain) / (high - low), 4) * tuning.DEGREE // 4), own.domain
            )
        least = 1e-9 * max(abs(low), abs(high), np.ptp(own.domain))  # a coordinate may have no noise at all
        low, high = np.clip([low - least, high + least], *own.domain)
        return Legendre(tuning.DEGREE, (low, high))

    def bases_for_ends(self, ends: Array) -> Sequence[FullBasis]:
        """Over their range, which may be a small part of the model's; under their marginal if its tails are long."""
        low, high, std = ends.min(axis=0), ends.max(axis=0), ends.std(axis=0)
        bases = [self._covering(j, low[j] - std[j] / 2, high[j] + std[j] / 2) for j in range(self.dim)]
        for j, basis in enumerate(bases):
            if not basis.periodic and high[j] - low[j] > 2 * tuning.TAILS * std[j] > 0:
                bases[j] = Mapped.from_samples(Legendre(tuning.DEGREE // 2), ends[:, j], domain=basis.domain)
        return bases

    def density_at(self, point: Array) -> Density:
        """The marginals are exact. The dependence between sites is sketched from draws."""
        weights, centres, widths = (part[..., 0] for part in self._law_at(point[None]))
        reach = np.where(weights > tuning.LIGHT, tuning.TAILS * widths, np.nan)
        bent = self.logged | (self.warps is not None)
        ranges = np.array([np.nanmin(centres - reach, axis=0), np.nanmax(centres + reach, axis=0)])
        bases = [self._covering(j, *ends) for j, ends in enumerate(np.where(bent, self._held(ranges), ranges).T)]
        nodes, shares = _normal_rule()
        ends = self._held(centres[:, None] + widths[:, None] * nodes[:, None])
        masses = np.broadcast_to(weights[:, None] * shares[:, None], ends.shape)
        inside = [basis.contains(ends[..., j]) for j, basis in enumerate(bases)]
        marginals = [b.rows(ends[..., j][inside[j]]) @ masses[..., j][inside[j]] for j, b in enumerate(bases)]
        marginals = [moments / moments[0] for moments in marginals]
        if self.dim == 1 or (self.correlation is None and self._shared == 1):
            return Density(TreeTensor.product(self.sites, marginals), bases, floor=1e-9)
        draws = self.draw(point[None], tuning.DRAWS, as_seed(0))[0]
        return Density(with_marginals(sketch(draws, self.sites, bases).tensor, marginals), bases)


def ranges_of(y_bases: Sequence[FullBasis], logged: Array | None) -> Array:
    """The domains ``(d, 2)``, or their logarithms."""
    ranges = np.array([basis.domain for basis in y_bases], float)
    return np.log(ranges, out=ranges, where=False if logged is None else logged[:, None])


def _above(low: float, y: Array) -> Array:
    return y[None] - low


def _sines(frequencies: Array, y: Array) -> Array:
    return np.vstack([np.cos(np.outer(frequencies, y)), np.sin(np.outer(frequencies, y))])


def _normal_rule() -> tuple[Array, Array]:
    """Even nodes, which are fine enough for the roughest function of a transition's bases."""
    nodes = np.linspace(-tuning.TAILS, tuning.TAILS, 1024)
    weights = np.exp(-(nodes**2) / 2)
    return nodes, weights / weights.sum()
