"""The model in which a tree holds the law of the end given its centre, which a learned map gives."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.bases import FullBasis, bases_for
from treenet.functions import Density
from treenet.inputs import Array
from treenet.markov.operators.conditional import Conditional
from treenet.markov.operators.model import Expectation, Model, map_chunk
from treenet.network import Tree
from treenet.registry import register
from treenet.training import maps


@register("markov.Direct")
class Direct(Model):
    """The conditional of y given ``z = centre(x)`` under ``density``, whose x variables stand for z.

    The map carries across the tree's cuts what its edges cannot. Its values lie in the domains of those variables.
    """

    def __init__(self, sites: Tree, x_bases: Sequence[FullBasis], centre: maps.Stack, density: Density) -> None:
        self.centre, self.given_centre = centre, Conditional(density, sites)
        super().__init__(sites, bases_for(x_bases, sites.variables), self.given_centre.y_bases)
        if not isinstance(centre, maps.Stack) or not centre.n_inputs == centre.n_outputs == self.dim:
            raise ValueError(f"centre must be a map from {self.dim} numbers to as many")

    def to_state(self) -> dict[str, Any]:
        return {
            "sites": self.sites,
            "x_bases": self.x_bases,
            "centre": self.centre,
            "density": self.given_centre.density,
        }

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Direct:
        return cls(**state)

    @property
    def chunk(self) -> int:
        return min(self.given_centre.chunk, map_chunk(self.centre, False))

    @property
    def ranks(self) -> tuple[Tree, Array]:
        return self.given_centre.ranks

    def _centres(self, points: Array) -> Array:
        parts = np.array_split(points, max(-(-len(points) // self.chunk), 1))
        return np.hstack([self.centre(part.T) for part in parts]).T

    def expectation(self, f: Any, joint: Model) -> Expectation:
        return _Composed(self.centre, self.given_centre.expectation(f, joint))

    def means(self, points: Array) -> Array:
        return self.given_centre.means(self._centres(points))

    def waves(self, points: Array, frequencies: Array, lone: int, picks: Array) -> tuple[Array, Array]:
        return self.given_centre.waves(self._centres(points), frequencies, lone, picks)

    def draw(self, points: Array, n: int, seed: np.random.SeedSequence) -> Array:
        return self.given_centre.draw(self._centres(points), n, seed)

    def sampled_gradients(
        self, points: Array, f: Callable[[Array], Array], n: int, seed: np.random.SeedSequence
    ) -> Array:
        centres, pullback = self.centre.linearise(points.T)
        return pullback(self.given_centre.sampled_gradients(centres.T, f, n, seed).T).T

    def density_at(self, point: Array) -> Density:
        return self.given_centre.density_at(self._centres(point[None])[0])


@dataclass(frozen=True)
class _Composed:
    centre: maps.Stack
    inner: Expectation

    @property
    def range(self) -> tuple[float, float]:
        return self.inner.range

    def chunk(self, gradients: bool) -> int:
        return min(self.inner.chunk(gradients), map_chunk(self.centre, gradients))

    def values(self, points: Array) -> Array:
        return self.inner.values(self.centre(points.T).T)

    def gradients(self, points: Array) -> Array:
        centres, pullback = self.centre.linearise(points.T)
        out = self.inner.gradients(centres.T)
        out[:, 1:] = pullback(out[:, 1:].T).T
        return out
