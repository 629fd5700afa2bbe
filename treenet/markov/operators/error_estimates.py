"""How good an operator is, judged without a reference solution."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.errors import DomainError
from treenet.functions import FunctionSum, TreeFunction
from treenet.inputs import Array, child_seed
from treenet.markov.operators import terminal
from treenet.markov.operators.backward import Solution
from treenet.markov.operators.model import Model, warn_of_flagged
from treenet.markov.sde.dynamics import Dynamics

FRESH_STREAM = 0x7E57  # so that the same seed does not repeat the paths that the operator was learned from

PATH_ENTRIES = 2**22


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


def _at_ends(f: Any, y: Array, model: Model) -> Array:
    """``f`` at the ends of paths. Beyond its own domain, a TreeFunction is continued as `backward` continues it."""
    y = model.wrapped(y)
    if not isinstance(f, TreeFunction | FunctionSum):
        return terminal.evaluate(f, y, model.sites)
    if isinstance(f, FunctionSum):
        return sum((c * _at_ends(term, y, model) for c, term in f.terms), np.zeros(len(y)))
    return terminal.evaluate_continued(f, y, model)


def from_new_paths(
    u: Solution, f: Any, model: Model, dynamics: Dynamics, shape: tuple[int, int], seed: np.random.SeedSequence
) -> ErrorEstimate:
    """The estimate from ``shape = (starts, paths from each)`` new paths."""
    (n, k), seed = shape, child_seed(seed, FRESH_STREAM)
    x, step = model.random_starts(n, child_seed(seed, 0)), max(PATH_ENTRIES // (k * model.dim), 1)

    def outcomes(first: int) -> Array:
        starts, own = np.repeat(x[first : first + step], k, axis=0), child_seed(seed, 1, first // step)
        if not dynamics.killed:
            return _at_ends(f, dynamics.advance(starts, own, None), model)
        paths = dynamics.follow(starts, own, None)
        values, alive = paths.weights[0], paths.alive[0]
        values[alive] *= _at_ends(f, paths.points[0, alive], model)
        return values

    return _summary(u._values(x)[0], np.concatenate([outcomes(first) for first in range(0, n, step)]).reshape(n, k))


def from_pairs(u: Solution, f: Any, model: Model, x: Array, y: Array) -> ErrorEstimate:
    """The estimate from one path for each start. Starts outside the box count as flagged."""
    inside, predicted = model.holds(x), np.full(len(x), np.nan)
    predicted[inside] = u._values(x[inside])[0]
    return _summary(predicted, _at_ends(f, y, model)[:, None])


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
