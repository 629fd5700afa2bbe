"""Backward and forward solutions between the times of an evolution's operators."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from treenet import defaults
from treenet.errors import DomainError, SizeError, warn
from treenet.functions import Density, FunctionSum, TreeFunction, mixture
from treenet.inputs import Array, as_floats, as_rows, child_seed
from treenet.markov.evolution.time_checks import mixture_error
from treenet.markov.operators import forward, terminal
from treenet.markov.operators.backward import Solution
from treenet.markov.operators.model import warn_of_flagged
from treenet.markov.operators.operator import MarkovOperator
from treenet.markov.operators.sketched import sketch
from treenet.markov.sde.fields import Field
from treenet.network import regroup

_SNAP = 1e-12  # of T: a time this close to a recorded one is that one
_FLOAT32 = 2e-7  # by this share, t passes T if either went through float32
_ROWS = 1024


class Knot(NamedTuple):
    """The operator that gives the solution at ``time``; None is the identity."""

    time: float
    elapsed: float
    operator: MarkovOperator | None
    blur: float


def _warn_of_blur(elapsed: float, blur: float) -> None:
    if blur > defaults.evolution.MAX_BLUR:
        warn(
            f"the elapsed time {elapsed:g} is too short for the rank or the basis: the fitted transitions are "
            f"{blur:.1f} times wider than the SDE's, so only smooth terminal conditions and wide initial densities "
            "are reliable there; leave out method, degree and max_rank, so that the fit may choose"
        )


def _locate(knots: Sequence[Knot], t: Any) -> tuple[Array, Array]:
    """For each time, the last knot that is not later, and the share of the way from there to the next."""
    grid, times = np.array([knot.time for knot in knots]), as_floats(t, "t")
    slack = _SNAP * grid[-1]
    inside = (times >= -slack) & (times <= grid[-1] * (1 + _FLOAT32))
    if not inside.all():
        raise DomainError(
            f"t is {times[~inside].flat[0]}, outside the times [0, {grid[-1]:g}]; learn a longer evolution"
        )
    times = np.minimum(times, grid[-1])
    index = np.searchsorted(grid, times + 2 * slack, "right") - 1
    past = times - grid[index]
    share = np.where(past > 2 * slack, past, 0) / np.append(np.diff(grid), 1)[index]
    for k in np.unique([index, index + (share > 0)]):
        _warn_of_blur(knots[k].elapsed, knots[k].blur)
    return index, share


class Identity(Solution):
    """``u = f`` exactly, in the region of ``operator``."""

    def __init__(self, operator: MarkovOperator, f: Any) -> None:
        super().__init__(operator._model)
        self._f, self._depth = f, operator._survival and operator._survival.depth
        self._inside = operator.dynamics and operator.dynamics.inside

    def _within(self, points: Array) -> Array:
        if self._inside is not None:
            return Field(self._inside, "inside", timed=False).unchecked(points, 0.0) > 0
        return np.ones(len(points), bool) if self._depth is None else self._depth(points.T)[0] > 0

    def _at(self, points: Array, f: Any) -> Array:
        return terminal.evaluate(f, self._model.wrapped(points), self._model.sites)

    def _values(self, x: Any, *, quiet: bool = False) -> tuple[Array, bool]:
        return self._model.over_chunks(lambda points: self._within(points) * self._at(points, self._f), x, _ROWS)

    def _gradients(self, x: Any) -> tuple[Array, bool]:
        terms = self._f.terms if isinstance(self._f, FunctionSum) else ((1, self._f),)

        def work(points: Array) -> Array:
            slopes = sum((c * self._gradient(points, term) for c, term in terms), np.zeros_like(points))
            return slopes * self._within(points)[:, None]

        return self._model.over_chunks(work, x, _ROWS, (self._model.dim,))

    def _gradient(self, points: Array, f: Any) -> Array:
        slopes, sites = np.zeros_like(points), self._model.sites
        if isinstance(f, TreeFunction):
            columns = [sites.column(variable) for variable in f.tree.variables]
            slopes[:, columns] = f.grad(self._model.wrapped(points)[:, columns])
            return slopes
        for j, basis in enumerate(self._model.x_bases):  # a callable has no derivative to ask for
            step = 1e-6 * np.ptp(basis.breaks)
            ends = [points.copy(), points.copy()]
            for end, moved in zip(ends, (points[:, j] - step, points[:, j] + step), strict=True):
                end[:, j] = np.where(basis.contains(moved), moved, points[:, j])
            slopes[:, j] = (self._at(ends[1], f) - self._at(ends[0], f)) / (ends[1][:, j] - ends[0][:, j])
        return slopes


def _monotone_cubic(times: Array, values: Array, interval: int, share: Array) -> Array:
    """The PCHIP interpolant of each column of ``values``, at its own ``share`` of one interval; NaN if any is."""
    from scipy.interpolate import PchipInterpolator

    coefficients = PchipInterpolator(times, np.nan_to_num(values)).c[:, interval]
    offset = share * (times[interval + 1] - times[interval])
    return np.polynomial.polynomial.polyval(offset, coefficients[::-1], tensor=False) + 0 * values.sum(axis=0)


class BackwardEvolution:
    """``u(x, t) = E[f(X_T) | X_t = x]``, as `Evolution.backward` returns it.

    Between the operators' times, ``u`` is a cubic in ``t`` that stays between its values at the two ends.
    """

    def __init__(self, knots: Sequence[Knot], solutions: Sequence[Solution]) -> None:
        self._knots, self._times = knots, np.array([knot.time for knot in knots])
        self._box, self._solutions = solutions[0]._model, solutions

    def __repr__(self) -> str:
        return f"BackwardEvolution({self._box.dim} variables, t in [0, {self._times[-1]:g}])"

    def __call__(self, x: Any, t: Any) -> Any:
        """The values at points ``(n, d)`` or ``(d,)``, and at one time or one for each point.

        One point may go with many times. As for a `Solution`, flagged points give NaN and a warning.
        """
        return self._evaluate(self._values, x, t, ())

    def grad(self, x: Any, t: Any) -> Array:
        """The gradient in ``x``, with a last axis of length ``d``."""
        return self._evaluate(self._gradients, x, t, (self._box.dim,))

    def _evaluate(self, method: Callable[[Any, int, Array], Array], x: Any, t: Any, shape: tuple[int, ...]) -> Any:
        rows, single = as_rows(x, self._box.sites.variables)
        index, share = _locate(self._knots, t)
        if index.ndim == 0:
            out = method(rows, int(index), share)
        else:
            rows = np.broadcast_to(rows, (len(index), self._box.dim)) if single else rows
            if index.shape != rows.shape[:1]:
                raise ValueError(f"t has shape {index.shape} for {len(rows)} points; give one time, or one for each")
            rows, out, group = self._box.starts(rows), np.empty((len(rows), *shape)), 2 * index + (share > 0)
            for chosen in (group == g for g in np.unique(group)):
                out[chosen] = method(rows[chosen], int(index[chosen][0]), share[chosen])
        warn_of_flagged(~np.isnan(out[:, 0] if shape else out))
        return out[0] if single and index.ndim == 0 else out

    def _around(self, x: Any, k: int) -> tuple[range, Array]:
        """The knots that shape the interval after knot ``k``, and the values there."""
        near = range(max(k - 1, 0), min(k + 3, len(self._knots)))
        return near, np.array([self._solutions[i]._values(x)[0] for i in near])

    def _values(self, x: Any, k: int, share: Array) -> Array:
        if not share.any():
            return self._solutions[k]._values(x)[0]
        near, values = self._around(x, k)
        return _monotone_cubic(self._times[near], values, k - near.start, share)

    def _gradients(self, x: Any, k: int, share: Array) -> Array:
        if not share.any():
            return self._solutions[k]._gradients(x)[0]
        near, values = self._around(x, k)
        values = values - values[0]
        values = values / np.where(values.any(axis=0), np.abs(values).max(axis=0), 1)  # the weights are scale-free
        total: Any = 0
        for i, step in zip(near, 1e-6 * np.eye(len(near))[..., None], strict=True):
            up, down = (_monotone_cubic(self._times[near], values + s, k - near.start, share) for s in (step, -step))
            total = total + ((up - down) / 2e-6)[:, None] * self._solutions[i]._gradients(x)[0]
        return total


class ForwardEvolution:
    """The density of ``X_t`` as a function of ``t``, as `Evolution.forward` returns it.

    At time 0 it is the initial density. Between the operators' times it is a mixture of the two nearest solutions.
    """

    def __init__(
        self,
        knots: Sequence[Knot],
        initial: forward.Initial,
        method: str,
        n_samples: int | None,
        seed: np.random.SeedSequence,
    ) -> None:
        self._knots, self._initial, self._seed = knots, initial, seed
        self._route = forward.Route.checked(method, n_samples, initial.box.dim)
        self._solved: dict[int, Density] = {}

    def __repr__(self) -> str:
        return f"ForwardEvolution({self._initial.box.dim} variables, t in [0, {self._knots[-1].time:g}])"

    def __call__(self, t: float) -> Density:
        """The density at one time in ``[0, T]``."""
        if np.ndim(t):
            raise TypeError(f"t must be one time, not {t!r}; call once for each")
        index, weight = _locate(self._knots, t)
        k, share = int(index), float(weight)
        if share == 0:
            same_columns = k == 0 and self._start.tree.variables == self._initial.box.sites.variables
            return self._start if same_columns else self._at(k)
        ends = [self._at(k), self._at(k + 1)]
        if (misplaced := mixture_error(ends, share, self._initial.box)) > defaults.evolution.MAX_MISPLACED:
            warn(
                f"the density changes too much from time {self._knots[k].time:g} to {self._knots[k + 1].time:g} for "
                f"a mixture of the two to have the right shape: about {misplaced:.0%} of the mass is misplaced at "
                f"t = {float(t):g}, though its mean and covariance may be fine; record more times between them"
            )
        return mixture(ends, [1 - share, share])

    @cached_property
    def _start(self) -> Density:
        if self._initial.start is not None:
            return self._initial.start.density
        from treenet.fitting import fit_density

        return fit_density(self._initial.rows, tree=self._initial.box.sites, seed=child_seed(self._seed, 0))

    def _at(self, k: int) -> Density:
        """The solution at a knot, on the site tree."""
        if k not in self._solved:
            operator = self._knots[k].operator
            seed = child_seed(self._seed, 1)
            self._solved[k] = operator._forward(self._initial, self._route, seed) if operator else self._moved(seed)
        return self._solved[k]

    def _moved(self, seed: np.random.SeedSequence) -> Density:
        start, sites = self._start, self._initial.box.sites
        order = [start.tree.column(variable) for variable in sites.variables]
        bases = [start.bases[column] for column in order]
        try:
            return Density(regroup(start.tensor, sites), bases, floor=start.floor)
        except SizeError:
            return sketch(start.sample(self._route.n_samples, seed)[:, order], sites, bases)
