"""Domains and bases for the start and end points of pairs."""

from __future__ import annotations

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from treenet.errors import AccuracyWarning
from treenet.functions import Legendre, Mapped
from treenet.inputs import Array
from treenet.markov.groups import Group
from treenet.sketching import Block, Samples

_END_MARGIN = 0.02  # of the range of the end points, on each side
_START_MARGIN = 0.1  # likewise for start points with tails, so that new ones seldom fall outside
_SHARED_WIDTH = 0.7  # sites whose ranges all fill this much of their union share one basis


def default_degree(d: int) -> int:
    """The most that is tried. With few sites, more detail is affordable and stands above the noise."""
    return 48 if d <= 3 else 32 if d <= 16 else 20


def with_degree(basis: Any, degree: int) -> Any:
    """A Legendre, Fourier or mapped basis at another degree."""
    if isinstance(basis, Mapped):
        return replace(basis, basis=with_degree(basis.basis, degree))
    return replace(basis, degree=degree)


def require_spread(ranges: Array, variables: Sequence[Hashable], name: str) -> None:
    """Refuse a column that never changes: it has no density."""
    for variable, (low, high) in zip(variables, ranges, strict=True):
        if high - low <= 1e-13 * max(abs(low), abs(high)):
            raise ValueError(f"column {variable!r} of {name} is constant at {low:g}; drop it")


def warn_of_duplicates(ranges: Array, variables: Sequence[Hashable], samples: Samples) -> None:
    """Warn of two sites that are equal at both ends of the pairs. ``ranges`` has the rows of all x's, then all y's."""
    d = len(variables)
    first: dict[bytes, int] = {}
    alike = [(first.setdefault(ranges[[j, d + j]].tobytes(), j), j) for j in range(d)]
    suspects = [(i, j) for i, j in alike if i != j]
    rows = samples.head(64).rows if suspects else ranges
    for i, j in suspects:
        if np.array_equal(rows[:, [i, d + i]], rows[:, [j, d + j]]):
            message = (
                f"columns {variables[i]!r} and {variables[j]!r} are equal, so the pairs have no density and the fit "
                "is poor; drop one of them"
            )
            warnings.warn(message, AccuracyWarning, stacklevel=4)


def _padded(ranges: Array, margin: float) -> Array:
    return ranges + margin * np.diff(ranges) * [-1, 1]


def end_bases(ranges: Array, given: Sequence[Any] | None, degree: int, group: Group) -> list[Any]:
    """Bases that cover the end points, which leave the start box. Only Legendre bases are widened to do so."""
    box = group.hull(_padded(ranges, _END_MARGIN))
    union = np.array([box[:, 0].min(), box[:, 1].max()])
    if np.diff(box).min() >= _SHARED_WIDTH * np.ptp(union):
        box = np.tile(union, (len(box), 1))
    if given is None:
        return [Legendre(degree, tuple(interval)) for interval in box]
    return [Legendre(b.degree, tuple(i)) if type(b) is Legendre else b for b, i in zip(given, box, strict=True)]


def start_box(ranges: Array, count: int, group: Group, *, uniform: bool) -> Array:
    """A box around start points for which none was given."""
    return group.hull(_padded(ranges, min(2 / count, _START_MARGIN) if uniform else _START_MARGIN))


def mapped_bases(pilot: Block, box: Array, degree: int) -> list[Any]:
    """Bases under which each start coordinate is uniform, so that the normaliser stays clear of zero in the tails."""
    bases = []
    for values, (low, high) in zip(pilot.rows.T, box, strict=False):
        keep = (values >= low) & (values <= high)
        weights = None if pilot.weights is None else pilot.weights[keep]
        basis: Any = Legendre(degree, (low, high))
        if len(np.unique(values[keep])) > 20:
            basis = Mapped.from_samples(Legendre(degree), values[keep], weights=weights, domain=(low, high))
        bases.append(basis)
    return bases


def looks_uniform(pilot: Block, box: Array) -> bool:
    """Whether the start points' marginals and correlations are those of the uniform distribution on ``box``."""
    unit = (pilot.rows[:, : len(box)] - box[:, 0]) / np.diff(box).T * 2 - 1
    keep = (np.abs(unit) <= 1).all(axis=1)
    weights = (np.ones(len(unit)) if pilot.weights is None else pilot.weights)[keep]
    if not weights.any():
        return False
    weights = weights / np.linalg.norm(weights)  # so that each sum below is a standard normal
    unit, basis = unit[keep], Legendre(6)
    marginals = np.array([basis.rows(column)[1:] @ weights for column in unit.T])
    scores = [np.abs(marginals).max(), np.abs(marginals.sum(axis=0)).max() / len(box) ** 0.5]
    for function in (3**0.5 * unit, 5**0.5 / 2 * (3 * unit**2 - 1)):
        scores.append(np.abs(np.triu(function.T * weights @ function, 1)).max())
    return bool(max(scores) < np.sqrt(4 * np.log(len(box) + 3) + 16))
