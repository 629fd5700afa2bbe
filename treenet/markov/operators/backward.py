"""Solutions of the backward equation: ``u(x) = E[f(X_t) | X_0 = x]``."""

from __future__ import annotations

from collections.abc import Iterator
from functools import reduce
from operator import add
from typing import Any, NamedTuple

import numpy as np

from treenet.bases import bases_for
from treenet.errors import DomainError, warn
from treenet.functions import TreeFunction
from treenet.inputs import Array, Seed, as_count, as_points, as_seed, child_seed
from treenet.markov.operators import terminal
from treenet.markov.operators.conditional import Conditional, chunk_length, hold_in_range, warn_of_flagged
from treenet.network import Coupling, Pass, environments, rescaled
from treenet.sketching import interpolate

_DRAWN_ENTRIES = 2**22  # of the samples that are held at a time
_PROBES = 64
_RTOL = 3e-3


class Solution:
    """``u(x) = E[f(X_t) | X_0 = x]`` on the operator's box, as `MarkovOperator.backward` returns it.

    A point outside the box is a `DomainError`. A point at which the fitted density of starts is not positive gives
    NaN and an `AccuracyWarning`. Where that density is so near zero that ``u`` falls far outside the range of ``f``,
    the value is moved to the end of that range, also with a warning.
    """

    def __init__(self, conditional: Conditional) -> None:
        self._conditional = conditional

    def __call__(self, x: Any) -> Any:
        """The values at points ``(n, d)``, or the value at one point ``(d,)``."""
        return self._flagged(self._values, x)

    def grad(self, x: Any) -> Array:
        """The gradient, shaped like ``x``."""
        return self._flagged(self._gradients, x)

    def valid(self, x: Any) -> Any:
        """Whether ``u`` is defined at each point; elsewhere it is NaN."""
        return self._conditional.valid(x)

    def _flagged(self, method: Any, x: Any) -> Any:
        out, single = method(x)
        warn_of_flagged(~np.isnan(out if out.ndim == 1 else out[:, 0]))
        return out[0] if single else out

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
        seed: Seed = 0,
    ) -> TreeFunction:
        """One `TreeFunction` on the site tree, in ``basis`` or else the operator's x bases, by `interpolate`.

        Its ``report.error`` is the relative root-mean-square difference from ``u`` at held-out points. The default
        ``rtol`` is 0.003, which is below the error of most operators, or else a little above the sampling noise.
        """
        conditional, root = self._conditional, as_seed(seed)
        bases = conditional.x_bases if basis is None else bases_for(basis, conditional.sites.variables)
        for variable, given, own in zip(conditional.sites.variables, bases, conditional.x_bases, strict=True):
            if not own.contains(given.quadrature()[0]).all():
                raise DomainError(
                    f"basis has the domain {given.domain} for variable {variable!r}, but u is known only on "
                    f"{own.domain}; give it a domain within op.domain"
                )
        probes = conditional.random_starts(_PROBES, child_seed(root, 0))
        values, noise, effort = self._survey(probes)
        if np.isnan(values).mean() > 0.5:
            raise DomainError("u is undefined on most of the box, so it has no expansion; fit on a smaller domain")
        typical, undefined = np.nanmedian(values), []

        def filled(x: Array) -> Array:
            u = self._values(x, quiet=True)[0]
            undefined.append(np.isnan(u).any())
            return np.where(np.isnan(u), typical, u)

        rtol = max(_RTOL, 3 * noise) if rtol is None else rtol
        budget = effort * max(sum(b.size for b in bases), 1000) if max_evaluations is None else max_evaluations
        function = interpolate(filled, conditional.sites, bases, max_rank, rtol, root, max_evaluations=budget)
        if any(undefined):
            warn("u is undefined in parts of the box, where the function stands for its median; valid(x) finds them")
        return function

    def _survey(self, x: Array) -> tuple[Array, float, int]:
        """The values, their relative noise, and how many evaluations for each basis function are affordable."""
        return self._values(x, quiet=True)[0], 0.0, 500


class ContractedSolution(Solution):
    """The ratio of two contractions: the joint density against ``f``, over the joint density against 1."""

    def __init__(self, conditional: Conditional, terms: terminal.Terms) -> None:
        super().__init__(conditional)
        self._constant, self._coefficients = terms.constant, terms.coefficients
        self._coupling = Coupling(conditional.density.tensor, terminal.factors(terms, conditional))
        self._range = terminal.bounds(terms, conditional.y_bases)

    def __repr__(self) -> str:
        return f"Solution({self._conditional.dim} variables, by contraction)"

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

    def _values(self, x: Any, *, quiet: bool = False) -> tuple[Array, bool]:
        def work(points: Array) -> Array:
            return self._ratio(self._coupling.ascend(self._conditional.rows_at(points), len(points)))[0]

        out, single = self._conditional.over_chunks(work, x, chunk_length(self._coupling))
        hold_in_range(out, *self._range, quiet=quiet)
        return out, single

    def _gradients(self, x: Any) -> tuple[Array, bool]:
        conditional = self._conditional

        def work(points: Array) -> Array:
            done = self._coupling.ascend(conditional.rows_at(points), len(points), hold=True)
            u, weights = self._ratio(done)
            slopes = self._coupling.descend(done, weights)
            pairs = enumerate(zip(conditional.x_bases, points.T, strict=True))
            return np.transpose([u, *(np.einsum("kn,nk->n", slopes[j], b.derivative(xs)) for j, (b, xs) in pairs)])

        out, single = conditional.over_chunks(work, x, chunk_length(self._coupling, hold=True), (1 + conditional.dim,))
        out[hold_in_range(out[:, 0], *self._range)] = 0
        return out[:, 1:], single


class Estimate(NamedTuple):
    """Sample means and their standard errors."""

    value: Any
    stderr: Any


class SampledSolution(Solution):
    """The mean of ``f`` over ``n_samples`` draws from the operator at each point.

    The same array of points gives the same numbers on every call, and each row has draws of its own. The standard
    error is that of the sampling alone; for the operator's own error see `MarkovOperator.estimate_error`.
    """

    def __init__(self, conditional: Conditional, f: Any, n_samples: int, seed: Seed) -> None:
        super().__init__(conditional)
        self._f, self._n, self._seed = f, as_count(n_samples, "n_samples", 2), as_seed(seed)

    def __repr__(self) -> str:
        return f"Solution({self._conditional.dim} variables, by {self._n} conditional samples)"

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

    def _over_valid(self, work: Any, x: Any, width: int) -> tuple[Array, bool]:
        """``work(points, batches)`` on groups of points. A batch is draws ``(m, k, d)`` and ``f`` at them."""
        valid = np.atleast_1d(self._conditional.valid(x))
        points, single = as_points(x, self._conditional.sites.variables)
        out, rows = np.full((len(points), width), np.nan), np.flatnonzero(valid)
        step = max(_DRAWN_ENTRIES // (self._n * self._conditional.dim), 1)
        for first in range(0, len(rows), step):
            chosen = rows[first : first + step]
            out[chosen] = work(points[chosen], self._batches(points[chosen], first))
        return out, single

    def _batches(self, points: Array, key: int) -> Iterator[tuple[Array, Array]]:
        d = self._conditional.dim
        step = max(_DRAWN_ENTRIES // (len(points) * d), 1)
        for done in range(0, self._n, step):
            y = self._conditional.draw(points, min(step, self._n - done), child_seed(self._seed, key, done))
            yield y, terminal.evaluate(self._f, y.reshape(-1, d).copy(), self._conditional.sites).reshape(y.shape[:2])

    def _estimates(self, x: Any) -> tuple[Array, bool]:
        def work(points: Array, batches: Iterator[tuple[Array, Array]]) -> Array:
            values = np.hstack([values for _, values in batches])
            return np.column_stack([values.mean(axis=1), values.std(axis=1, ddof=1) / np.sqrt(self._n)])

        return self._over_valid(work, x, 2)

    def _gradients(self, x: Any) -> tuple[Array, bool]:
        """The covariance of ``f(Y)`` with the score ``grad_x log g(x, Y)``, which needs no derivative of ``f``."""

        def work(points: Array, batches: Iterator[tuple[Array, Array]]) -> Array:
            total, scores, products = 0, 0, 0
            for y, values in batches:
                score = self._scores(np.repeat(points, y.shape[1], axis=0), y.reshape(-1, y.shape[2])).reshape(y.shape)
                total, scores = total + values.sum(axis=1, keepdims=True), scores + score.sum(axis=1)
                products = products + np.einsum("mk,mkd->md", values, score)
            return np.asarray(products - total * scores / self._n) / (self._n - 1)

        return self._over_valid(work, x, self._conditional.dim)

    def _scores(self, x: Array, y: Array) -> Array:
        """Zero where the expansion is not positive: there the sampler's floor applies, whatever x is."""
        density, step = self._conditional.density, self._conditional.environment_chunk
        scores = np.empty_like(x)
        for first in range(0, len(x), step):
            columns = np.hstack([x[first : first + step], y[first : first + step]]).T
            rows = [basis.rows(values) for basis, values in zip(density.bases, columns, strict=True)]
            for j, (vector, _) in environments(density.tensor, rows.__getitem__, range(x.shape[1])).items():
                height, slope = (vector * rows[j]).sum(axis=0), vector * density.bases[j].derivative(columns[j]).T
                scores[first : first + step, j] = slope.sum(axis=0) / np.where(height > 0, height, np.inf)
        return scores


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
