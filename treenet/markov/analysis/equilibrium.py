"""Bring chains of an operator to equilibrium, and project the operator there.

Fast modes relax as the chains run. Slow ones need not: the projection's left eigenvector tells by how much each point
is too rare or too common, and the walkers are drawn anew by those weights until they are even.
"""

from __future__ import annotations

import math
import weakref
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from treenet.defaults import equilibrium as tuning
from treenet.errors import collecting, warn
from treenet.functions import Density
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_seed, child_seed
from treenet.markov.analysis.chains import Chains, require_repeatable, starts_of
from treenet.markov.analysis.projection import Pairs, Projection, Span, in_chunks
from treenet.markov.analysis.slow_basis import Periods, periods_of, slow_basis
from treenet.markov.analysis.uncertainty import standard_errors
from treenet.markov.operators.model import Model
from treenet.markov.operators.operator import MarkovOperator
from treenet.training import maps


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """A projection on pairs of an operator's draws. The first ``settled`` are near equilibrium.

    The others have little weight, and make the functions valid beside it and wherever the data started.
    """

    basis: maps.Stack
    projection: Projection
    settled: int
    seed: np.random.SeedSequence
    warnings: tuple[tuple[str, type[Warning]], ...] = ()

    @cached_property
    def ratios(self) -> Array:
        """At each settled pair, the stationary density over that of the pairs."""
        projection = self.projection
        return projection.values(projection.equilibrium[:, None], projection.pairs.x[: self.settled])[:, 0]

    @cached_property
    def stationary(self) -> Pairs:
        """The settled pairs, under stationary weights."""
        pairs = self.projection.pairs[: self.settled]
        return pairs.weighted(pairs.weights * np.maximum(self.ratios, 0))

    @property
    def unevenness(self) -> float:
        """The variance of the ratios."""
        return float(np.cov(self.ratios, aweights=self.projection.pairs.weights[: self.settled]))

    @cached_property
    def reversible(self) -> Projection:
        """The projection under detailed balance."""
        weights = self.projection.pairs.weights.copy()
        weights[: self.settled], weights[self.settled :] = (
            self.stationary.weights,
            tuning.TRACE * weights[self.settled :],
        )
        return Projection.of(self.projection.span, self.projection.pairs.weighted(weights), symmetric=True)


_LAST: weakref.WeakKeyDictionary[MarkovOperator, Equilibrium] = weakref.WeakKeyDictionary()


def equilibrium_of(op: MarkovOperator, seed: Seed) -> Equilibrium:
    """That of the default seed is kept for the operator that was last asked, since questions come in series."""
    require_repeatable(op)
    default = type(seed) is type(DEFAULT_SEED)
    found = _LAST.get(op) if default else None
    if found is None:
        with collecting() as given:
            found = _settle(op, as_seed(seed, "equilibrium", op._identity))
        vars(found)["warnings"] = tuple(given)
    if default:
        _LAST.clear()
        _LAST[op] = found
    for message, category in found.warnings:
        warn(message, category)
    return found


def resampled(weights: Array, n: int, rng: np.random.Generator) -> Array:
    """``n`` row numbers in random order, each of which comes as often as its weight asks, up to rounding."""
    levels = np.cumsum(weights)
    return rng.permutation(np.searchsorted(levels, (np.arange(n) + rng.random()) * (levels[-1] / n)))


def _settle(op: MarkovOperator, seed: np.random.SeedSequence) -> Equilibrium:
    periods, rng = periods_of(op._model.x_bases), np.random.default_rng(child_seed(seed, 0))
    plenty = tuning.DRAWS_FOR_EACH * max(getattr(op.report, "n_samples", math.inf), tuning.FEWEST)
    count = int(min(np.clip(tuning.VALUES // len(periods), *tuning.PAIRS), plenty))
    chains = Chains(
        op, starts_of(op, count // (tuning.COVER[0] * tuning.COVER[1]), child_seed(seed, 1)), child_seed(seed, 2)
    )
    cover = _drawn(chains, tuning.COVER[1], op._model, periods)
    points = chains.points[: count // (tuning.PILOT * tuning.STEPS)]

    def project(chains: Chains, steps: int, cover: Pairs, worth: int) -> Equilibrium:
        own = _drawn(chains, steps, op._model, periods)
        pairs = own.joined(cover, np.append(own.weights, tuning.COVER[2] * cover.weights))
        basis = op._model.span or slow_basis(pairs, periods, worth, rng)
        return Equilibrium(basis, Projection.of(Span(basis), pairs), len(own), child_seed(seed, 3))

    for number in range(tuning.ROUNDS):
        chains = Chains(op, points, child_seed(seed, 4, number))
        for _ in chains.run(tuning.STEPS // 2 * 2**number):
            pass
        pilot = project(chains, tuning.STEPS, cover.thinned(len(cover) // tuning.PILOT), tuning.PILOT_WORTH)
        points = pilot.stationary.x[resampled(np.clip(pilot.ratios, *tuning.REDRAWN), len(points), rng)]
        if pilot.unevenness < tuning.EVEN:
            break
    chains = Chains(op, points, child_seed(seed, 5))
    beside = _beside(op, pilot.stationary.thinned(len(cover)), periods, child_seed(seed, 6))
    cover = cover.joined(beside, np.append(cover.weights, tuning.BESIDE * beside.weights))
    found = project(
        chains, tuning.STEPS * tuning.PILOT, replace(cover, weights=(1 + tuning.BESIDE) * cover.weights), count
    )
    chains.warn_of_faults(_tolerated_leak(found.stationary))
    found = _with_rare_states_redrawn(found, op._model, periods)
    if found.unevenness > tuning.UNSETTLED:
        warn(
            "chains of this operator did not settle: it may have no equilibrium, or modes far slower than its t. "
            "The result cannot be trusted; learn the operator for a longer time, or use op.power(n)"
        )
    return found


def _beside(op: MarkovOperator, pairs: Pairs, periods: Periods, seed: np.random.SeedSequence) -> Pairs:
    """Pairs whose starts are moved at random by a typical step. Real data stray where a model's draws never go."""
    model, lengths = op._model, np.median(np.abs(pairs.y - pairs.x), axis=0)
    lengths *= [not basis.measure.discrete for basis in model.x_bases]
    x = model.wrapped(pairs.x + lengths * np.random.default_rng(seed).standard_normal(pairs.x.shape))
    usable = model.holds(x)
    usable[usable] = op.valid(x[usable])
    x = np.where(usable[:, None], x, pairs.x)
    return _with_noise(x, model.draw(x, 1, child_seed(seed, 0))[:, 0], model, periods)


def _with_rare_states_redrawn(found: Equilibrium, model: Model, periods: Periods) -> Equilibrium:
    """A start in a rare slow state gets more ends, which share its weight. Its few visits tell little of its exits."""
    projection, pairs = found.projection, found.projection.pairs
    heights = np.abs(projection.values(projection.modes(tuning.RARE[0]).right, pairs.x[: found.settled])) ** 2
    copies = np.zeros(len(pairs), int)
    copies[: found.settled] = np.minimum(heights.max(axis=1, initial=0) / tuning.RARE[1], tuning.RARE[2])
    if not copies.any():
        return found
    rows, weights = np.repeat(np.arange(len(pairs)), copies), pairs.weights / (1 + copies)
    x = pairs.x[rows]
    more = _with_noise(x, model.draw(x, 1, child_seed(found.seed, 4))[:, 0], model, periods)
    pairs = more.joined(pairs, np.append(weights[rows], weights))
    return Equilibrium(found.basis, Projection.of(projection.span, pairs), found.settled + len(rows), found.seed)


def _tolerated_leak(pairs: Pairs) -> Array:
    """Short steps rarely cross the edge of the box, however much mass lies against it."""
    step = np.std(pairs.y - pairs.x, axis=0) / np.maximum(pairs.x.std(axis=0), 1e-300)
    return np.clip(tuning.WALL * step / math.sqrt(2 * math.pi), 10 / len(pairs), tuning.LEAK)


def _drawn(chains: Chains, steps: int, model: Model, periods: Periods) -> Pairs:
    x, y = map(np.concatenate, zip(*chains.run(steps), strict=True))
    return _with_noise(x, y, model, periods)


def _with_noise(x: Array, y: Array, model: Model, periods: Periods) -> Pairs:
    """Pairs whose noise is that of the coordinates, since contraction gives their exact means."""
    plain = np.array([period is None for period in periods])
    frequencies = np.array([[0 if period is None else 2 * np.pi / np.ptp(period)] for period in periods])

    def noise(part: Pairs) -> Array:
        parts = [(part.y - model.means(part.x))[:, plain]] if plain.any() else []
        if not plain.all():
            means = model.waves(part.x, frequencies, 1, np.zeros((0, model.dim, len(part)), int))[0][:, 0]
            waves = (np.exp(1j * frequencies * part.y.T) - means)[~plain].T
            parts += [waves.real, waves.imag]
        return np.hstack(parts)

    pairs = Pairs.plain(x, y)
    return Pairs(x, y, pairs.weights, np.vstack(list(in_chunks(noise, pairs))))


def stationary(op: MarkovOperator, seed: Seed) -> Density:
    """See `MarkovOperator.stationary`."""
    found = equilibrium_of(op, seed)
    modes = found.projection.modes(tuning.WEIGHED)
    shifts = found.projection.resolvent(modes.right)  # the error of each mode's mean, in its standard deviations
    left = np.tile(found.projection.equilibrium[:, None], len(modes.values))
    doubt = standard_errors(op, found.projection, left, shifts, found.seed, modes.values).max(initial=0)
    if doubt > tuning.UNWEIGHED or (np.abs(modes.values) > 1 - tuning.CROSSINGS / found.settled).any():
        warn(
            "the data cross between the slowest states too rarely, or never, so the weights of those states in the "
            "stationary density cannot be trusted; see op.spectrum(), and use longer or more runs"
        )
    pairs, rng = found.stationary, np.random.default_rng(child_seed(found.seed, 2))
    points = pairs.x[resampled(pairs.weights, tuning.SKETCHED, rng)]
    with collecting():  # the chains have given the warnings that this would give
        return op.forward(points, method="sample", n_samples=tuning.SKETCHED, seed=rng)
