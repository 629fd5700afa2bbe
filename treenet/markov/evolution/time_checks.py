"""The error of interpolating an evolution between its recorded times."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from treenet.defaults import evolution as tuning
from treenet.functions import Density
from treenet.inputs import Array, child_seed
from treenet.markov.operators.error_estimates import PATH_ENTRIES
from treenet.markov.operators.model import Model
from treenet.markov.sde.dynamics import Dynamics
from treenet.markov.sde.simulation import simulate
from treenet.network import environments


def interpolation_errors(
    run: Dynamics, box: Model, times: Array, seed: np.random.SeedSequence, *, time_dependent: bool
) -> tuple[Array, Array]:
    """For each interval of ``times``, the errors at its middle of interpolating backward and forward solutions.

    New paths give the expectations of each coordinate and its square, at the times and halfway between them. An error
    is relative to how much its expectation varies over the starts and the times, and is the worst of the functions'.
    """
    from scipy.interpolate import PchipInterpolator

    fine = np.interp(np.arange(2 * len(times) - 1) / 2, np.arange(len(times)), times)
    x = box.random_starts(tuning.SPACING_STARTS, child_seed(seed, 0))
    ahead = _expectations(run, box, x, 0.0, fine, child_seed(seed, 1))
    values = ahead  # without time dependence, u at the time T - s is the expectation after s
    if time_dependent:
        starts = enumerate(fine.tolist())
        values = np.concatenate([_expectations(run, box, x, t, fine[-1:], child_seed(seed, 2, k)) for k, t in starts])
    cubic = PchipInterpolator(times, values[::2])(fine[1::2])
    return _worst_error(cubic, values), _worst_error((ahead[:-1:2] + ahead[2::2]) / 2, ahead)


def _expectations(run: Dynamics, box: Model, x: Array, t0: float, times: Array, seed: np.random.SeedSequence) -> Array:
    """Two independent estimates of each test function's mean, as ``(times, starts, 2, functions)``."""
    assert run.sde is not None
    options: dict[str, Any] = {"dt": run.dt, "scheme": run.scheme, "progress": False}
    lo, hi = np.transpose([basis.domain for basis in box.x_bases])
    periodic, parts = [basis.periodic for basis in box.x_bases], []
    step = max(PATH_ENTRIES // (2 * tuning.SPACING_PATHS * len(times) * box.dim), 1)
    for i in range(0, len(x), step):
        starts = np.repeat(x[i : i + step], 2 * tuning.SPACING_PATHS, axis=0)
        y = simulate(run.sde, starts, seed=child_seed(seed, i), times=times, t0=t0, **options)
        y = (2 * y.reshape(len(times), -1, 2, tuning.SPACING_PATHS, box.dim) - lo - hi) / (hi - lo)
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


def mixture_error(ends: Sequence[Density], share: float, box: Model) -> float:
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
    found = environments(density.tensor, lambda j: density.bases[j].means, range(len(periods)))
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
