"""Metastable sets, their populations, and mean first-passage times."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from treenet import defaults
from treenet.defaults import kinetics as tuning
from treenet.errors import warn
from treenet.functions import values_at
from treenet.inputs import DEFAULT_SEED, Array, Seed, as_count, frozen
from treenet.markov.analysis.equilibrium import Equilibrium, equilibrium_of
from treenet.markov.analysis.projection import Projection, Span, real_columns
from treenet.markov.analysis.spectra import Eigenfunctions, leading_modes
from treenet.markov.analysis.uncertainty import standard_errors
from treenet.markov.operators.backward import Estimate
from treenet.markov.operators.operator import MarkovOperator
from treenet.registry import register

Region = Callable[[Array], Any]


@register("markov.MetastableSets")
@dataclass(frozen=True, eq=False, repr=False)
class MetastableSets:
    """Sets that the dynamics rarely leave, in order of falling population.

    Attributes
    ----------
    populations, populations_stderr : ``(n,)``, the share of equilibrium in each set.
    passage_times, passage_times_stderr : ``(n, n)``, `passage_time` from the core of the row's set to the column's.
    centres : ``(n, d)``, a typical point of each set.
    """

    _coordinates: Eigenfunctions
    centres: Array
    populations: Array
    populations_stderr: Array
    passage_times: Array
    passage_times_stderr: Array

    def __post_init__(self) -> None:
        vars(self).update({name: frozen(value, float) for name, value in vars(self).items() if name[0] != "_"})

    def memberships(self, x: Any) -> Array:
        """``(m, n)``: how far each of ``m`` points belongs to each set. A row is not negative, and sums to 1."""
        return _shares(self._coordinates(x))

    def assign(self, x: Any) -> Any:
        """The number of the set that each point belongs to most."""
        return self._coordinates(x).argmax(axis=-1)

    def __repr__(self) -> str:
        shares = ", ".join(
            f"{p:.3g} +- {e:.2g}" for p, e in zip(self.populations, self.populations_stderr, strict=True)
        )
        return f"MetastableSets(populations {shares})"

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> MetastableSets:
        return cls(**state)


def _shares(coordinates: Array) -> Array:
    shares = np.maximum(coordinates, 0)
    return np.asarray(shares / shares.sum(axis=-1, keepdims=True))


def set_coordinates(op: MarkovOperator, found: Equilibrium, n: int) -> tuple[Eigenfunctions, Array, Array]:
    """Functions that are 1 in the middle of one set and 0 in the middle of the others; those middles; the eigenvalues.

    The slow modes map metastable sets to the corners of a simplex (Deuflhard and Weber, 2005). The farthest points are
    taken as corners first, and each then moves to the mean of its set.
    """
    projection, pairs = found.projection, found.stationary.thinned(tuning.ROWS)
    pairs, modes = pairs[pairs.weights > 0], leading_modes(projection, n - 1)
    vectors = np.column_stack([np.eye(len(modes.right))[0], real_columns(modes)])
    points = projection.values(vectors, pairs.x)
    rest, corners = points.copy(), np.empty((n, n))
    for j in range(n):
        far = np.argmax(np.sum(rest**2, axis=1))
        corners[j] = points[far]
        rest -= np.outer(rest @ rest[far], rest[far]) / (rest[far] @ rest[far])
    for _ in range(tuning.ROUNDS):
        members = (np.argmax(points @ np.linalg.inv(corners), axis=1) == np.arange(n)[:, None]) * pairs.weights
        if not members.any(axis=1).all():
            raise ValueError(f"the slow modes do not split the states into {n} sets; ask for fewer")
        corners = members @ points / members.sum(axis=1, keepdims=True)
    order = np.argsort(-members.sum(axis=1))
    corners = corners[order]
    lifted = found.basis.maps[0](pairs.x.T).T  # the standardised coordinates
    middles = members[order] @ lifted / members[order].sum(axis=1, keepdims=True)
    gaps = np.array([np.sum((lifted - middle) ** 2, axis=1) for middle in middles])
    centres = pairs.x[np.where(members[order] > 0, gaps, np.inf).argmin(axis=1)]
    coefficients = projection.frame @ vectors @ np.linalg.inv(corners)
    return Eigenfunctions(op.tree.variables, found.basis, coefficients), centres, modes.values


def metastable_sets(op: MarkovOperator, n: int, *, seed: Seed = DEFAULT_SEED) -> MetastableSets:
    """The ``n`` sets that the ``n - 1`` slowest modes tell apart. Choose ``n`` at a gap in ``op.spectrum()``."""
    n, found = as_count(n, "n", 2), equilibrium_of(op, seed)
    coordinates, centres, values = set_coordinates(op, found, n)
    if abs(values[-1]) < tuning.METASTABLE:
        warn(
            f"{n} sets are not all metastable: their fastest mode keeps only {abs(values[-1]):.0%} in a step; use fewer"
        )
    projection, pairs = found.projection, found.stationary
    shares = _shares(coordinates(pairs.x))
    populations = np.bincount(shares.argmax(axis=1), pairs.weights, n)
    sums = projection.resolvent(np.linalg.pinv(projection.frame) @ coordinates.coefficients)
    left = np.tile(projection.equilibrium[:, None], n)
    errors = standard_errors(op, projection, left, sums, found.seed, np.full(n, values[0]))

    def outside_core(j: int, x: Array) -> Array:
        return _shares(coordinates(x))[:, j] < tuning.CORE

    times, others = np.zeros((2, n, n)), ~np.eye(n, dtype=bool)
    for j in range(n):
        times[:, others[j], j] = _passage_times(op, found, shares.T[others[j]] >= tuning.CORE, partial(outside_core, j))
    _warn_if_vague(*times[:, others])
    return MetastableSets(coordinates, centres, populations, errors, *times)


def passage_time(op: MarkovOperator, a: Region, b: Region, *, seed: Seed = DEFAULT_SEED) -> Estimate:
    """The mean time from equilibrium within ``a`` until the state is first seen in ``b``, and its standard error.

    Each region maps points ``(n, d)`` to ``(n,)``, and is positive or True inside. The state is looked at once in
    every ``op.t``, so a visit to ``b`` that is over by then is missed.
    """
    for name, region in (("a", a), ("b", b)):
        if not callable(region):
            raise TypeError(f"{name} must be a function of points (n, d) that is positive inside, not {region!r}")
    found = equilibrium_of(op, seed)
    in_a, in_b = (values_at(region, found.stationary.x.copy(), name) > 0 for name, region in (("a", a), ("b", b)))
    for name, inside in (("a", in_a), ("b", in_b)):
        if inside.sum() < tuning.FEWEST:
            raise ValueError(
                f"{name} holds only {inside.sum()} of {len(inside)} points at equilibrium, too few for a passage "
                "time; widen it, or for an SDE use solve_exit"
            )
    if (in_a & in_b).any():
        raise ValueError("a and b overlap; give regions that share no point")
    times, errors = _passage_times(op, found, in_a[None], lambda x: values_at(b, x.copy(), "b") <= 0)
    _warn_if_vague(times, errors)
    return Estimate(float(times[0]), float(errors[0]))


def _passage_times(op: MarkovOperator, found: Equilibrium, sources: Array, outside: Region) -> tuple[Array, Array]:
    """From each row of ``sources``, which marks stationary points. It solves ``u = t + backward(u)`` on ``outside``."""
    pairs, t = found.stationary, op.t or 1.0
    projection = Projection.of(Span(found.basis, outside), found.projection.pairs)
    shares = sources * pairs.weights
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
    means = projection.frame.T @ projection.span.sums(shares, pairs.x)
    rest = (1 + 1e-12) * np.eye(len(means)) - projection.matrix
    solution = np.linalg.solve(rest, t * np.eye(len(means))[0] / projection.frame[0, 0])
    times = solution @ means
    left, right = np.linalg.solve(rest.T, means), np.tile(solution[:, None], len(times))
    errors = standard_errors(op, projection, left, right, found.seed, np.exp(-t / np.maximum(times, t)))
    known = (times > 0) & (times < t * len(pairs))  # otherwise no draw made the passage
    return np.where(known, times, np.inf), np.where(known, errors, np.inf)


def _warn_if_vague(times: Array, errors: Array) -> None:
    if not (errors < defaults.spectra.VAGUE * times).all():
        warn(
            "some passage times are not known to within a half: the data hold too few transitions, or are in pieces "
            "that never connect. Populations are then in doubt too; use longer or more runs"
        )
