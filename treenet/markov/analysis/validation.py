"""Choose a lag, and test an operator over several steps, on trajectories."""

from __future__ import annotations

import itertools
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.bases import optional_bases
from treenet.data import batch_means, warn_if_degrees
from treenet.defaults import validation as tuning
from treenet.errors import DomainError, require, warn
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_floats, as_seed, child_seed
from treenet.markov.analysis.chains import Chains, require_repeatable
from treenet.markov.analysis.equilibrium import equilibrium_of
from treenet.markov.analysis.kinetics import set_coordinates
from treenet.markov.analysis.projection import Pairs, Projection, Span
from treenet.markov.analysis.slow_basis import periods_of, slow_basis
from treenet.markov.analysis.spectra import Eigenfunctions, Spectrum, leading_modes, normalised
from treenet.markov.analysis.uncertainty import independent_pairs, influences
from treenet.markov.learning.trajectories import read_trajectories
from treenet.markov.operators.operator import MarkovOperator


def _pairs(runs: Sequence[Array], lag: int, most: int) -> Pairs:
    """At most ``most`` pairs of frames, evenly spread and in order."""
    total = sum(max(len(run) - lag, 0) for run in runs)
    if total < tuning.FEWEST:
        raise ValueError(f"the trajectories have only {total} pairs of frames {lag} apart; use fewer frames between")
    stride = -(-total // min(most, tuning.VALUES // runs[0].shape[1]))
    sides = zip(*((run[:-lag:stride], run[lag::stride]) for run in runs if len(run) > lag), strict=True)
    return Pairs.plain(*(as_floats(np.concatenate(side), "trajectories") for side in sides)).thinned(most)


def _pyplot() -> Any:
    return require("matplotlib.pyplot", "plot", "Plotting")


@dataclass(frozen=True, eq=False, repr=False)
class ImpliedTimescales:
    """The `Spectrum` of the trajectories at each of the ``lags``. Arrays are ``(lags, k)``, and times are in frames."""

    spectra: tuple[Spectrum, ...]

    @property
    def lags(self) -> Array:
        return np.array([spectrum.t for spectrum in self.spectra], int)

    @property
    def timescales(self) -> Array:
        return np.array([spectrum.timescales for spectrum in self.spectra])

    @property
    def timescales_stderr(self) -> Array:
        return np.array([spectrum.timescales_stderr for spectrum in self.spectra])

    @property
    def resolved(self) -> Array:
        return np.array([spectrum.resolved for spectrum in self.spectra])

    def __repr__(self) -> str:
        def line(s: Spectrum) -> str:
            modes = zip(s.timescales, s.timescales_stderr, s.resolved, strict=True)
            return f"lag {s.t:g}: " + ", ".join(f"{t:.4g} +- {e:.2g}{'' if fine else ' (?)'}" for t, e, fine in modes)

        return "\n  ".join(["ImpliedTimescales, in frames; (?) is not resolved", *map(line, self.spectra)])

    def plot(self, ax: Any = None) -> Any:
        """Draw the timescales with bands of two standard errors. Hollow points are not resolved."""
        ax = _pyplot().subplots(layout="constrained")[1] if ax is None else ax
        for j, (times, errors, fine) in enumerate(
            zip(self.timescales.T, self.timescales_stderr.T, self.resolved.T, strict=True)
        ):
            times = np.where(np.isfinite(times), times, np.nan)
            factor = np.exp(tuning.BAND * np.minimum(errors / times, 1))
            ax.fill_between(self.lags, times / factor, times * factor, color=f"C{j}", alpha=0.2, linewidth=0)
            ax.plot(self.lags, times, "o-", color=f"C{j}", markerfacecolor="white")
            ax.plot(self.lags[fine], times[fine], "o", color=f"C{j}")
        ax.plot(self.lags, self.lags, "k:", label="the lag")
        ax.set(xlabel="lag (frames)", ylabel="timescale (frames)", yscale="log")
        ax.legend()
        return ax


def implied_timescales(
    trajectories: Any,
    lags: Any,
    k: int = 3,
    *,
    basis: Any = None,
    reversible: bool = False,
    missing: str = "raise",
    seed: Seed = DEFAULT_SEED,
) -> ImpliedTimescales:
    """The ``k`` slowest timescales at each lag. Choose the shortest lag from which they no longer grow.

    ``trajectories``, each of ``lags`` and ``missing`` are as for `fit_trajectories`, and a periodic ``basis`` marks an
    angle. No operator is fitted: the pairs of frames are projected on a slow basis directly. With ``reversible``
    each pair also counts backwards, which is right if detailed balance holds and the runs are at equilibrium.
    """
    k, read = as_count(k, "k"), read_trajectories(trajectories, None, missing)
    frames = sorted({read.frames(lag) for lag in (lags if np.ndim(lags) else [lags])})
    if not frames:
        raise ValueError("lags is empty; give numbers of frames, such as [1, 2, 5, 10]")
    runs, bases, spectra = [run for run in read.runs if len(run)], optional_bases(basis, read.variables), []
    for lag in frames:
        pairs = _pairs(runs, lag, tuning.PAIRS)
        if lag == frames[0]:
            warn_if_degrees(pairs.x, bases, read.variables, pairs.y)
        worth = min(len(pairs), sum(-(-max(len(run) - lag, 0) // lag) for run in runs))
        rng = np.random.default_rng(as_seed(seed, "implied_timescales", lag, pairs.x[: tuning.FEWEST]))
        functions = slow_basis(pairs, periods_of(bases), worth, rng)
        projection = Projection.of(Span(functions), pairs, symmetric=reversible)
        values, right, left = leading_modes(projection, k)
        # One transition more or less is the least doubt, even if none was seen.
        errors = np.hypot(batch_means(influences(projection, left, right))[1], 2 / worth)
        coefficients = normalised(projection, right, pairs.x, pairs.weights)
        spectra.append(
            Spectrum(values, Eigenfunctions(tuple(read.variables), functions, coefficients), lag, errors / lag)
        )
    result = ImpliedTimescales(tuple(spectra))
    if not result.resolved[:, 0].any():
        warn(f"the slowest timescale is not resolved at any of these lags: {spectra[0]._doubts[0]}")
    return result


@dataclass(frozen=True, eq=False, repr=False)
class ChapmanKolmogorov:
    """``predicted`` and ``observed`` probabilities ``(steps, from, to)`` of moving between metastable sets.

    ``stderr`` is that of their difference. All three are NaN for a set in which the trajectories never start.
    """

    steps: Array
    predicted: Array
    observed: Array
    stderr: Array

    @property
    def passed(self) -> bool:
        """Whether every forecast is within 3.5 standard errors, or 0.02, of what was observed."""
        return not (
            np.abs(self.predicted - self.observed) > np.maximum(tuning.CLEARLY[0] * self.stderr, tuning.CLEARLY[1])
        ).any()

    def __repr__(self) -> str:
        gaps = np.abs(self.predicted - self.observed)
        worst = np.unravel_index(np.nanargmax(gaps / self.stderr), gaps.shape)
        return (
            f"ChapmanKolmogorov({'passed' if self.passed else 'failed'}; the clearest miss is {gaps[worst]:.3f} +- "
            f"{self.stderr[worst]:.3f}, from set {worst[1]} to set {worst[2]} in {self.steps[worst[0]]} steps)"
        )

    def plot(self, axes: Any = None) -> Any:
        """Draw a panel for each starting set, on as many ``axes``, with bands of two standard errors."""
        n = self.predicted.shape[1]
        axes = _pyplot().subplots(1, n, figsize=(3.2 * n, 3), layout="constrained")[1] if axes is None else axes
        if np.shape(axes) != (n,):
            raise ValueError(f"axes must be a row of {n} axes, one for each set")
        for i, j in itertools.product(range(n), repeat=2):
            seen, band = self.observed[:, i, j], tuning.BAND * self.stderr[:, i, j]
            axes[i].fill_between(self.steps, seen - band, seen + band, color=f"C{j}", alpha=0.2, linewidth=0)
            axes[i].plot(self.steps, seen, "o", color=f"C{j}", label=f"seen in set {j}")
            axes[i].plot(self.steps, self.predicted[:, i, j], color=f"C{j}")
            axes[i].set(xlabel="steps", title=f"from set {i}", ylim=(-0.02, 1.02))
        axes[0].set_ylabel("probability (lines are predicted)")
        axes[0].legend()
        return axes


def chapman_kolmogorov(
    op: MarkovOperator,
    trajectories: Any,
    steps: Any = 5,
    *,
    n_sets: int = 2,
    lag: Any = None,
    missing: str = "raise",
    seed: Seed = DEFAULT_SEED,
) -> ChapmanKolmogorov:
    """Compare chains of the operator with what the trajectories did from the same frames.

    ``steps`` lists numbers of steps, or is the largest. The sets are those of ``metastable_sets(op, n_sets)``. ``lag``
    is the number of frames in a step, which an operator from `fit_trajectories` knows. Trajectories that the fit has
    not seen make the fairest test.
    """
    listed = range(1, as_count(steps, "steps") + 1) if isinstance(steps, numbers.Real) else steps
    counts, n_sets = sorted({as_count(step, "steps") for step in listed}), as_count(n_sets, "n_sets", 2)
    if not counts:
        raise ValueError("steps is empty; give numbers of steps, such as [1, 2, 5, 10]")
    require_repeatable(op)
    if lag is None and (op.dynamics is not None or op.t is None or not op.t.is_integer()):
        raise ValueError("this operator was not fitted to trajectories; pass lag=, the number of frames in op.t")
    read = read_trajectories(trajectories, op.tree.variables, missing)
    lag, runs = read.frames(op.t if lag is None else lag), [run for run in read.runs if len(run)]
    found = equilibrium_of(op, seed)
    coordinates, tables = set_coordinates(op, found, n_sets)[0], []
    for step in counts:
        pairs = _pairs(runs, step * lag, tuning.PAIRS)
        pairs = pairs[op._model.holds(pairs.x)]
        pairs = pairs[op.valid(pairs.x)]
        if len(pairs) < tuning.FEWEST:
            raise DomainError("the trajectories lie outside the operator's domain; check their columns and units")
        tables.append((pairs, coordinates(pairs.x).argmax(axis=1), coordinates(pairs.y).argmax(axis=1)))
    result, sets = np.full((3, len(counts), n_sets, n_sets), np.nan), np.eye(n_sets)
    frames, worth = sum(map(len, runs)), float(independent_pairs(op, np.ones(1))[0])
    for i in range(n_sets):
        starts = tables[0][0].x[tables[0][1] == i]
        if not len(starts):
            continue
        rows = np.linspace(0, len(starts) - 1, tuning.WALKERS // n_sets).astype(int)
        chains, share = Chains(op, starts[rows], child_seed(found.seed, 3, i)), len(starts) / len(tables[0][0])
        for place, (step, done) in enumerate(zip(counts, [0, *counts], strict=False)):
            if not (within := tables[place][1] == i).any():
                break
            for _ in chains.run(step - done):
                pass
            predicted = sets[coordinates(chains.points).argmax(axis=1)].mean(axis=0)
            observed, stderr = batch_means(sets[tables[place][2]], within.astype(float))
            # Rare moves may not have been seen at all, so the forecast's own variance is the least that counts.
            variance = np.maximum(predicted * (1 - predicted), 1 / len(rows))
            seen = np.maximum(stderr**2, variance * step * lag / (2 * share * frames))
            fitted = variance * (step / (2 * share * worth) + 1 / len(rows))
            result[:, place, i] = predicted, observed, np.sqrt(seen + fitted)
    return ChapmanKolmogorov(np.array(counts), *result)
