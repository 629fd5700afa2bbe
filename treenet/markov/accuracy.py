"""How good an operator is, judged without a reference solution."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.errors import DomainError
from treenet.functions import Density, FunctionSum, TreeFunction
from treenet.inputs import Array, child_seed
from treenet.markov import terminal
from treenet.markov.backward import Solution
from treenet.markov.conditional import Conditional, constants, warn_of_flagged
from treenet.markov.dynamics import Dynamics
from treenet.markov.sde import SDE
from treenet.markov.simulation import simulate
from treenet.network import environments

FRESH_STREAM = 0x7E57  # so that the same seed does not repeat the paths that the operator was learned from

_PATH_ENTRIES = 2**22
_BLUR_STARTS = 2000
_SPACING_STARTS = 128
_SPACING_PATHS = 32  # from each start, in each of two halves


@dataclass(frozen=True)
class ErrorEstimate:
    """The accuracy of ``u = op.backward(f)`` over held-out starts.

    Attributes
    ----------
    mse, mse_stderr : the mean squared error of ``u`` against the true conditional mean, and its standard error.
        The estimate is unbiased, so it can be negative. Both are None for fixed data, with one path per start.
    r2, r2_stderr : the share of the variance of ``f(X_t)`` that ``u(X_0)`` explains, and its standard error for
        independent pairs. Noise in the dynamics keeps it under 1 even for an exact operator.
    scale : the root mean square of ``u``.
    n_points : the starts that were used.
    n_flagged : the starts that were left out because ``u`` is not defined there.
    """

    mse: float | None
    mse_stderr: float | None
    r2: float
    r2_stderr: float
    scale: float
    n_points: int
    n_flagged: int

    @property
    def rmse(self) -> float | None:
        """The root of `mse`, or 0 where that is negative."""
        return None if self.mse is None else math.sqrt(max(self.mse, 0.0))

    @property
    def rmse_bound(self) -> float | None:
        """The root of `mse` plus two standard errors: the true error is seldom larger."""
        if self.mse is None or self.mse_stderr is None:
            return None
        return math.sqrt(max(self.mse, 0.0) + 2 * self.mse_stderr)

    def __repr__(self) -> str:
        error = "" if self.mse is None else f"mse={self.mse:.3g} +- {self.mse_stderr:.2g}, "
        flagged = f", {self.n_flagged} more flagged" if self.n_flagged else ""
        return (
            f"ErrorEstimate({error}r2={self.r2:.3f} +- {self.r2_stderr:.3f}, scale={self.scale:.3g}, "
            f"{self.n_points} starts{flagged})"
        )


def wrapped(y: Array, kernel: Conditional) -> Array:
    """``y`` with its periodic columns brought into their domain."""
    y = y.copy()
    for j, basis in enumerate(kernel.y_bases):
        if basis.periodic:
            lo, hi = basis.domain
            y[:, j] = np.where((lo <= y[:, j]) & (y[:, j] <= hi), y[:, j], lo + (y[:, j] - lo) % (hi - lo))
    return y


def _at_ends(f: Any, y: Array, kernel: Conditional) -> Array:
    """``f`` at the ends of paths. Beyond its own domain, a TreeFunction is continued as `backward` continues it."""
    y = wrapped(y, kernel)
    if not isinstance(f, TreeFunction | FunctionSum):
        return terminal.evaluate(f, y, kernel.sites)
    if isinstance(f, FunctionSum):
        return sum((c * _at_ends(term, y, kernel) for c, term in f.terms), np.zeros(len(y)))
    return terminal.evaluate_continued(f, y, kernel)


def from_new_paths(
    u: Solution, f: Any, kernel: Conditional, dynamics: Dynamics, shape: tuple[int, int], seed: np.random.SeedSequence
) -> ErrorEstimate:
    """The estimate from ``shape = (starts, paths from each)`` new paths."""
    (n, k), seed = shape, child_seed(seed, FRESH_STREAM)
    x, step = kernel.random_starts(n, child_seed(seed, 0)), max(_PATH_ENTRIES // (k * kernel.dim), 1)
    batches = (np.repeat(x[i : i + step], k, axis=0) for i in range(0, n, step))
    ends = (dynamics.advance(starts, child_seed(seed, 1, i), None) for i, starts in enumerate(batches))
    return _summary(u._values(x)[0], np.concatenate([_at_ends(f, y, kernel) for y in ends]).reshape(n, k))


def from_pairs(u: Solution, f: Any, kernel: Conditional, x: Array, y: Array) -> ErrorEstimate:
    """The estimate from one path for each start. Starts outside the box count as flagged."""
    inside, predicted = kernel.inside(x).all(axis=1), np.full(len(x), np.nan)
    predicted[inside] = u._values(x[inside])[0]
    return _summary(predicted, _at_ends(f, y, kernel)[:, None])


def blur(kernel: Conditional, dynamics: Dynamics, seed: np.random.SeedSequence) -> float:
    """How many times wider the operator's transitions are than the SDE's, in the worst coordinate.

    The width is the median distance between two ends from one start, so that a few stray draws do not count.
    """
    x = kernel.random_starts(_BLUR_STARTS, child_seed(seed, 0))
    x = x[kernel.valid(x)]
    if not len(x):
        return math.inf
    true = wrapped(dynamics.advance(np.repeat(x, 2, axis=0), child_seed(seed, 1)), kernel).reshape(len(x), 2, -1)
    fitted = kernel.draw(x, 2, child_seed(seed, 2))
    true_width, width = (np.median(np.abs(ends[:, 0] - ends[:, 1]), axis=0) for ends in (true, fitted))
    noisy = true_width > 0  # a coordinate without noise has no density at any time
    return float(np.max(width[noisy] / true_width[noisy], initial=0.0))


def interpolation_errors(
    sde: SDE, box: Conditional, times: Array, dt: float, seed: np.random.SeedSequence, *, time_dependent: bool
) -> tuple[Array, Array]:
    """For each interval of ``times``, the errors at its middle of interpolating backward and forward solutions.

    New paths give the expectations of each coordinate and its square, at the times and halfway between them. An error
    is relative to how much its expectation varies over the starts and the times, and is the worst of the functions'.
    """
    from scipy.interpolate import PchipInterpolator

    fine = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
    x = box.random_starts(_SPACING_STARTS, child_seed(seed, 0))
    ahead = _expectations(sde, box, x, 0.0, fine, dt, child_seed(seed, 1))
    values = ahead  # without time dependence, u at the time T - s is the expectation after s
    if time_dependent:
        starts = enumerate(fine.tolist())
        values = np.concatenate(
            [_expectations(sde, box, x, t, fine[-1:], dt, child_seed(seed, 2, k)) for k, t in starts]
        )
    cubic = PchipInterpolator(times, values[::2])(fine[1::2])
    return _worst_error(cubic, values), _worst_error((ahead[:-1:2] + ahead[2::2]) / 2, ahead)


def _expectations(
    sde: SDE, box: Conditional, x: Array, t0: float, times: Array, dt: float, seed: np.random.SeedSequence
) -> Array:
    """Two independent estimates of each test function's mean, as ``(times, starts, 2, functions)``."""
    lo, hi = np.transpose([basis.domain for basis in box.x_bases])
    periodic, parts = [basis.periodic for basis in box.x_bases], []
    step = max(_PATH_ENTRIES // (2 * _SPACING_PATHS * len(times) * box.dim), 1)
    for i in range(0, len(x), step):
        starts = np.repeat(x[i : i + step], 2 * _SPACING_PATHS, axis=0)
        y = simulate(sde, starts, dt=dt, seed=child_seed(seed, i), times=times, t0=t0, progress=False)
        y = (2 * y.reshape(len(times), -1, 2, _SPACING_PATHS, box.dim) - lo - hi) / (hi - lo)
        first, second = y, y**2
        second[..., periodic], first[..., periodic] = np.cos(np.pi * y[..., periodic]), np.sin(np.pi * y[..., periodic])
        parts.append(np.concatenate([first.mean(axis=3), second.mean(axis=3)], axis=-1))
    return np.concatenate(parts, axis=1)


def _worst_error(middles: Array, values: Array) -> Array:
    """The product of two independent errors has no share of noise. What chance could explain is taken off it too."""
    products = (middles - values[1::2]).prod(axis=2)
    squares = products.mean(axis=1) - 3 * products.std(axis=1) / math.sqrt(products.shape[1])
    spread = values.mean(axis=2).var(axis=(0, 1))
    return np.sqrt(np.max(squares / np.where(spread > 0, spread, np.inf), axis=1, initial=0.0))


def mixture_error(ends: Sequence[Density], share: float, box: Conditional) -> float:
    """About how much mass a mixture of two densities misplaces, if the true one moves and widens between them.

    In each coordinate this is the total variation between the mixture of two Gaussians with their means and
    variances, and the Gaussian with the interpolated mean and variance. The worst coordinate counts.
    """
    from scipy.special import ndtr

    periods = np.array([np.ptp(basis.domain) if basis.periodic else 0.0 for basis in box.x_bases])
    (m0, v0), (m1, v1) = (_centres_and_variances(density, periods) for density in ends)
    gap = m1 - m0
    gap -= periods * np.round(gap / np.where(periods > 0, periods, np.inf))
    usable = np.array([not basis.measure.discrete for basis in box.x_bases]) & (v0 > 0) & (v1 > 0)
    gap, v0, v1, z = gap[usable], v0[usable], v1[usable], np.linspace(-5, 5, 1001)[:, None]
    width = np.sqrt((1 - share) * v0 + share * v1)

    def cells(mean: Any, variance: Array) -> Array:
        return np.diff(ndtr((share * gap + width * z - mean) / np.sqrt(variance)), axis=0)

    common = np.minimum(cells(share * gap, width**2), (1 - share) * cells(0, v0) + share * cells(gap, v1))
    return float(1 - common.sum(axis=0).min(initial=1.0))


def _centres_and_variances(density: Density, periods: Array) -> Array:
    """``(2, d)``. For a periodic variable, those of the wrapped Gaussian with the same first harmonic."""
    found = environments(density.tensor, constants(density.bases).__getitem__, range(len(periods)))
    out = np.empty((2, len(periods)))
    for j, (vector, _) in found.items():
        points, weights = density.bases[j].quadrature(4 * density.bases[j].size + 32)
        masses = weights * (vector / vector[0] @ density.bases[j].rows(points))
        if periods[j]:
            scale = periods[j] / (2 * np.pi)
            harmonic = masses @ np.exp(1j * points / scale)
            out[:, j] = scale * np.angle(harmonic), -2 * scale**2 * np.log(max(abs(harmonic), 0.1))
        else:
            out[:, j] = masses @ points, masses @ (points - masses @ points) ** 2
    return out


def _summary(predicted: Array, outcomes: Array) -> ErrorEstimate:
    valid = ~np.isnan(predicted)
    n, k = np.count_nonzero(valid), outcomes.shape[1]
    if n < 2:
        raise DomainError(
            f"u is defined at only {n} of the {len(valid)} starts; give more, inside the operator's domain"
        )
    if n < 0.99 * len(valid):
        warn_of_flagged(valid, "no part of the estimate")
    predicted, outcomes = predicted[valid], outcomes[valid]
    residuals = outcomes - predicted[:, None]
    unexplained, total = (residuals**2).mean(axis=1), ((outcomes - outcomes.mean()) ** 2).mean(axis=1)
    r2, r2_stderr = math.nan, math.nan  # a constant f has no variance to explain
    if total.any():
        ratio = unexplained.mean() / total.mean()
        r2, r2_stderr = float(1 - ratio), float((unexplained - ratio * total).std(ddof=1) / total.mean() / math.sqrt(n))
    mse, mse_stderr = None, None
    if k > 1:  # the mean of (f(Y1) - u)(f(Y2) - u) over all pairs of distinct paths from one start
        products = residuals.mean(axis=1) ** 2 - residuals.var(axis=1, ddof=1) / k
        mse, mse_stderr = float(products.mean()), float(products.std(ddof=1) / math.sqrt(n))
    return ErrorEstimate(
        mse, mse_stderr, r2, r2_stderr, float(np.sqrt(np.mean(predicted**2))), int(n), len(valid) - int(n)
    )
