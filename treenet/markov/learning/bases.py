"""Domains and bases for the start and end points of pairs."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from treenet.bases import Discrete, FullBasis, Legendre, Mapped, is_flat
from treenet.data import Block, Samples
from treenet.defaults import operator_bases as tuning
from treenet.errors import warn
from treenet.inputs import Array
from treenet.markov.learning.groups import Group, with_images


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
            warn(
                f"columns {variables[i]!r} and {variables[j]!r} are equal, so the pairs have no density and the fit "
                "is poor; drop one of them"
            )


def padded(ranges: Array, margin: Any) -> Array:
    return ranges + margin * np.diff(ranges) * [-1, 1]


@dataclass(frozen=True)
class Extent:
    """What is known of the pairs before their bases are chosen. ``ranges`` has the rows of all x's, then all y's.

    ``box`` is infinite, and ``given`` is None, wherever the caller left the choice to the fit.
    """

    ranges: Array
    count: int
    box: Array
    given: Sequence[FullBasis | None]
    degree: int | None
    group: Group
    simulated: bool

    def _legendre(self, box: Array) -> list[Legendre]:
        return [Legendre(self.degree or default_degree(len(box)), tuple(interval)) for interval in box]

    def _closed(self, margin: float) -> Array:
        """The box, with its open ends a margin beyond the starts."""
        return np.where(np.isfinite(self.box), self.box, self.group.hull(padded(self.ranges[: self.group.dim], margin)))

    def start_bases(self, pilot: Block, *, far: bool = False) -> tuple[list[FullBasis], bool]:
        """The bases of the start points, and whether those are uniform on the bases' domains.

        With ``far``, they are for a model that can extrapolate, and reach further past starts that are not uniform.
        """
        tight = self._closed(min(2 / self.count, tuning.START_MARGIN))
        uniform = self.simulated or looks_uniform(pilot, tight)
        bases: list[Any] = self._legendre(tight)
        if far and self.count < tuning.SURELY_UNIFORM:
            bases = self._legendre(self._closed(tuning.FAR_MARGIN))
        if not uniform:
            # Under the map of its marginal a coordinate is uniform, so the normaliser is clear of zero in the tails.
            images = with_images(self.group.elements(4), pilot)
            wide = self._closed(tuning.FAR_MARGIN if far else tuning.START_MARGIN)
            bases = [self.given[j] or _mapped(basis, images, j) for j, basis in enumerate(self._legendre(wide))]
        flat = all(given is None or (is_flat(given) and np.isfinite(given.domain).all()) for given in self.given)
        return [given or basis for given, basis in zip(self.given, bases, strict=True)], uniform and flat

    def _end_box(self, margin: Any) -> Array:
        ends = self.ranges[self.group.dim :]
        # Ends of one sign keep it, so that a terminal condition may take their logarithm or root.
        limits = np.where(ends * [1, -1] > 0, ends / 2, [-np.inf, np.inf])
        box = self.group.hull(np.clip(padded(ends, margin), limits[:, :1], limits[:, 1:]))
        union = np.array([box[:, 0].min(), box[:, 1].max()])
        if np.diff(box).min() >= tuning.SHARED_WIDTH * np.ptp(union) and (np.sign(box) == np.sign(union)).all():
            return np.tile(union, (len(box), 1))
        return box

    def far_end_bases(self, walls: Array) -> list[FullBasis]:
        """For a model that can extrapolate: the range in which its ends are held."""
        box = self._end_box(np.where(np.isfinite(self.box), tuning.FAR_MARGIN / 2, tuning.FAR_MARGIN))
        box = np.clip(box, walls[:, :1], walls[:, 1:])
        return [
            given if given and given.periodic else own
            for given, own in zip(self.given, self._legendre(box), strict=True)
        ]

    def end_bases(self, pilot: Block) -> list[Any]:
        """Bases that cover the end points, which leave the start box."""
        d, bases = self.group.dim, []
        long_tails = np.diff(self.ranges[d:])[:, 0] > tuning.LONG_TAILS * pilot.rows[:, d:].std(axis=0)
        images = with_images(self.group.elements(4), pilot) if long_tails.any() else pilot
        for j, (given, basis) in enumerate(
            zip(self.given, self._legendre(self._end_box(tuning.END_MARGIN)), strict=True)
        ):
            if given is not None:
                bases.append(_covering(given, basis, pilot.rows[:, d + j]))
            else:  # polynomials ripple over a long, nearly empty tail, which a sampler turns into far too much mass
                bases.append(_mapped(basis, images, d + j) if long_tails[j] else basis)
        return bases


def _covering(given: Any, default: Legendre, ends: Array) -> Any:
    """The ends' basis, if the starts' was given. Leaving out ends would condition the paths on staying inside."""
    if type(given) is Legendre:
        return replace(given, domain=default.domain)
    return given if isinstance(given, Discrete) or given.contains(ends).mean() >= 1 - tuning.LOST_ENDS else default


def _mapped(basis: Legendre, pilot: Block, column: int) -> Any:
    """``basis`` under the map of a column's marginal, if it has enough distinct values for one."""
    pilot = Block(pilot.rows[:, column], pilot.weights, 0)
    values, weights, _ = pilot.where(basis.contains(pilot.rows))
    if len(np.unique(values)) <= 20:
        return basis
    return Mapped.from_samples(Legendre(basis.degree), values, weights=weights, domain=basis.domain)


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
