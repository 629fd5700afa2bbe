"""Solutions of the backward equation: ``u(x) = E[f(X_t) | X_0 = x]``."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from treenet import defaults
from treenet.bases import bases_for
from treenet.errors import DomainError, warn
from treenet.functions import TreeFunction
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, as_points, as_seed, child_seed
from treenet.markov.operators import terminal
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.model import MAX_CHUNK, Expectation, Model, hold_in_range, warn_of_flagged
from treenet.markov.operators.survival import Survival
from treenet.sketching import interpolate

_DRAWN_ENTRIES = 2**22  # of the samples that are held at a time
_PROBES = 64

_Batch = tuple[int, np.random.SeedSequence]  # a number of draws from each point, and their stream


class Solution:
    """``u(x) = E[f(X_t) | X_0 = x]`` on the operator's box, as `MarkovOperator.backward` returns it.

    A point outside the box is a `DomainError`. A point at which the fitted density of starts is not positive gives
    NaN and an `AccuracyWarning`. Where that density is so near zero that ``u`` falls far outside the range of ``f``,
    the value is moved to the end of that range, also with a warning.
    """

    _survival: Survival | None = None

    def __init__(self, model: Model, survival: Survival | None = None) -> None:
        self._model, self._survival = model, survival

    def __call__(self, x: Any) -> Any:
        """The values at points ``(n, d)``, or the value at one point ``(d,)``."""
        return self._flagged(self._values, x)

    def grad(self, x: Any) -> Array:
        """The gradient, shaped like ``x``."""
        return self._flagged(self._gradients, x)

    def valid(self, x: Any) -> Any:
        """Whether ``u`` is defined at each point; elsewhere it is NaN."""
        return self._model.valid(x)

    def _flagged(self, method: Any, x: Any) -> Any:
        out, single = method(x)
        warn_of_flagged(~np.isnan(out if out.ndim == 1 else out[:, 0]))
        return out[0] if single else out

    def _discounted(self, x: Any, out: Array, gradients: Array | None = None) -> Array:
        """``out``, which holds means over the survivors, or their ``gradients``, as those over all paths."""
        if self._survival is None:
            return out if gradients is None else gradients
        points = self._model.wrapped(as_points(x, self._model.sites.variables)[0])
        if gradients is not None:
            return self._survival.product_rule(points, out, gradients)
        return self._survival.times(points, out.reshape(len(out), -1 if len(out) else 1)).reshape(out.shape)

    def _values(self, x: Any, *, quiet: bool = False) -> tuple[Array, bool]:
        """The values, NaN where flagged, and whether ``x`` was one point. If ``quiet``, nothing warns."""
        raise NotImplementedError

    def _gradients(self, x: Any) -> tuple[Array, bool]:
        raise NotImplementedError

    def to_function(
        self,
        *,
        basis: Any = None,
        max_rank: int | None = None,
        rtol: float | None = None,
        max_evaluations: int | None = None,
        seed: Seed = DEFAULT_SEED,
    ) -> TreeFunction:
        """One `TreeFunction` on the site tree, in ``basis`` or else the operator's x bases, by `interpolate`.

        Its ``report.error`` is the relative root-mean-square difference from ``u`` at held-out points. The default
        ``rtol`` is 0.003, which is below the error of most operators, or else a little above the sampling noise.
        """
        model, root = self._model, as_seed(seed, "to_function", self._model.x_bases)
        bases = model.x_bases if basis is None else bases_for(basis, model.sites.variables)
        for variable, given, own in zip(model.sites.variables, bases, model.x_bases, strict=True):
            if not own.contains(given.quadrature()[0]).all():
                raise DomainError(
                    f"basis has the domain {given.domain} for variable {variable!r}, but u is known only on "
                    f"{own.domain}; give it a domain within op.domain"
                )
        probes = model.random_starts(_PROBES, child_seed(root, 0))
        values, noise, effort = self._survey(probes)
        if np.isnan(values).mean() > 0.5:
            raise DomainError("u is undefined on most of the box, so it has no expansion; fit on a smaller domain")
        typical, undefined = np.nanmedian(values), []

        def filled(x: Array) -> Array:
            u = self._values(x, quiet=True)[0]
            undefined.append(np.isnan(u).any())
            return np.where(np.isnan(u), typical, u)

        rtol = max(defaults.queries.RTOL, 3 * noise) if rtol is None else rtol
        budget = effort * max(sum(b.size for b in bases) // 3, 1000) if max_evaluations is None else max_evaluations
        function = interpolate(filled, model.sites, bases, max_rank, rtol, root, max_evaluations=budget)
        if any(undefined):
            warn("u is undefined in parts of the box, where the function stands for its median; valid(x) finds them")
        return function

    def _survey(self, x: Array) -> tuple[Array, float, int]:
        """The values, their relative noise, and how many evaluations for every three basis functions are affordable."""
        return self._values(x, quiet=True)[0], 0.0, 500


class ContractedSolution(Solution):
    """The solution for a terminal condition that is contracted with the operator."""

    def __init__(self, model: Model, expectation: Expectation, survival: Survival | None = None) -> None:
        super().__init__(model, survival)
        self._expectation = expectation

    def __repr__(self) -> str:
        return f"Solution({self._model.dim} variables, by contraction)"

    def _values(self, x: Any, *, quiet: bool = False) -> tuple[Array, bool]:
        out, single = self._model.over_chunks(self._expectation.values, x, self._expectation.chunk(False))
        hold_in_range(out, *self._expectation.range, quiet=quiet)
        return self._discounted(x, out), single

    def _gradients(self, x: Any) -> tuple[Array, bool]:
        length, shape = self._expectation.chunk(True), (1 + self._model.dim,)
        out, single = self._model.over_chunks(self._expectation.gradients, x, length, shape)
        out[hold_in_range(out[:, 0], *self._expectation.range)] = 0
        return self._discounted(x, out[:, 0], out[:, 1:]), single


class One:
    """The `Expectation` of the constant 1."""

    range = (1.0, 1.0)

    def chunk(self, gradients: bool) -> int:
        return MAX_CHUNK

    def values(self, points: Array) -> Array:
        return np.ones(len(points))

    def gradients(self, points: Array) -> Array:
        return np.insert(np.zeros(points.shape), 0, 1, axis=1)


def settled_seed(seed: Seed) -> Seed:
    """A seed that gives the same stream whenever it is used. The default goes on to depend on each use's inputs."""
    return seed if type(seed) is type(DEFAULT_SEED) else as_seed(seed)


class Estimate(NamedTuple):
    """Sample means and their standard errors."""

    value: Any
    stderr: Any


class SampledSolution(Solution):
    """The mean of ``f`` over ``n_samples`` draws from the operator at each point.

    The same array of points gives the same numbers on every call, and each row has draws of its own. The standard
    error is that of the sampling alone; for the operator's own error see `MarkovOperator.estimate_error`.
    """

    def __init__(
        self, model: Model, f: Any, n_samples: int, seed: Seed, context: Any = None, survival: Survival | None = None
    ) -> None:
        super().__init__(model, survival)
        self._f, self._n, self._context = f, as_count(n_samples, "n_samples", 2), context
        self._seed = settled_seed(seed)

    def __repr__(self) -> str:
        return f"Solution({self._model.dim} variables, by {self._n} conditional samples)"

    def estimate(self, x: Any) -> Estimate:
        """The values and their standard errors, from one set of draws."""
        return Estimate(*self._flagged(self._estimates, x).T)

    def stderr(self, x: Any) -> Any:
        """The standard error of each value."""
        return self.estimate(x).stderr

    def _values(self, x: Any, *, quiet: bool = False) -> tuple[Array, bool]:
        out, single = self._estimates(x)
        return out[:, 0].copy(), single

    def _survey(self, x: Array) -> tuple[Array, float, int]:
        values, stderr = self._estimates(x)[0].T
        return values, float(np.sqrt(np.nansum(stderr**2) / (np.nansum(values**2) or 1))), 10

    def _over_valid(self, work: Callable[[Array, list[_Batch]], Array], x: Any, width: int) -> tuple[Array, bool]:
        """``work(points, batches)`` on groups of valid points."""
        valid = np.atleast_1d(self._model.valid(x))
        points, single = as_points(x, self._model.sites.variables)
        out, rows = np.full((len(points), width), np.nan), np.flatnonzero(valid)
        group = max(_DRAWN_ENTRIES // (self._n * self._model.dim), 1)
        for first in range(0, len(rows), group):
            chosen = rows[first : first + group]
            step = max(_DRAWN_ENTRIES // (len(chosen) * self._model.dim), 1)
            root = as_seed(self._seed, "backward", self._context, points[chosen])
            batches = [(min(step, self._n - done), child_seed(root, first, done)) for done in range(0, self._n, step)]
            out[chosen] = work(points[chosen], batches)
        return out, single

    def _at(self, y: Array) -> Array:
        return terminal.evaluate(self._f, y.copy(), self._model.sites)

    def _estimates(self, x: Any) -> tuple[Array, bool]:
        out, single = self._over_survivors(x)
        return self._discounted(x, out), single

    def _over_survivors(self, x: Any) -> tuple[Array, bool]:
        def work(points: Array, batches: list[_Batch]) -> Array:
            draws = (self._model.draw(points, *batch).reshape(-1, self._model.dim) for batch in batches)
            values = np.hstack([self._at(y).reshape(len(points), -1) for y in draws])
            return np.column_stack([values.mean(axis=1), values.std(axis=1, ddof=1) / np.sqrt(self._n)])

        return self._over_valid(work, x, 2)

    def _gradients(self, x: Any) -> tuple[Array, bool]:
        def work(points: Array, batches: list[_Batch]) -> Any:
            return sum(n / self._n * self._model.sampled_gradients(points, self._at, n, seed) for n, seed in batches)

        out, single = self._over_valid(work, x, self._model.dim)
        return out if self._survival is None else self._discounted(x, self._over_survivors(x)[0][:, 0], out), single


def plain_contraction(f: Any, joint: Conditional, uniform_start: bool) -> TreeFunction:
    """``Vol(X) * integral of g(x, y) f(y) dy``, which leaves out the division by the fitted density of starts."""
    if not isinstance(f, terminal.Contractible):
        raise TypeError(
            f"normalize=False needs an Additive, a Separable, a TreeFunction or a sum of them, not {f!r}; "
            "tn.interpolate(f, op.tree, basis) gives a TreeFunction"
        )
    if not uniform_start:
        warn("the starts are not known to be uniform, so normalize=False gives u times their relative density, not u")
    parts = (joint.integrate_out("y", part) for part in terminal.tensors(terminal.expand(f, joint, joint), joint))
    return TreeFunction(reduce(add, parts), joint.x_bases)
