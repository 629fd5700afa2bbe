"""The mean weight of the paths from each start, where a rate discounts them or a boundary absorbs them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.functions import TreeFunction
from treenet.inputs import Array
from treenet.registry import register
from treenet.training import maps


@register("markov.Survival")
@dataclass(frozen=True, eq=False)
class Survival:
    """``scale * function``, held between 0 and ``most``, and 0 where ``depth`` is not positive.

    ``depth`` is the formula of the region, if that could be read off its code. ``function`` takes the start, and then
    the depth too if it has one more variable. The methods take ``(n, d)`` checked points.
    """

    scale: float
    most: float
    function: TreeFunction | None = None
    depth: maps.Circuit | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.function, TreeFunction | None) and isinstance(self.depth, maps.Circuit | None)):
            raise TypeError("function must be a TreeFunction and depth a Circuit, or None")
        if not 0 <= self.scale <= self.most * (1 + 1e-9):
            raise ValueError(f"scale must lie between 0 and most, not at {self.scale}")

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Survival:
        return cls(**state)

    def _arguments(self, points: Array) -> tuple[Array, Array]:
        """Those of ``function``, and which points lie in the region."""
        depth = np.ones(len(points)) if self.depth is None else self.depth(points.T)[0]
        deep = self.function is not None and len(self.function.bases) > points.shape[1]
        return np.column_stack([points, np.where(depth > 0, depth, 0)]) if deep else points, depth > 0

    def __call__(self, points: Array) -> Array:
        arguments, within = self._arguments(points)
        values = self.scale * (1.0 if self.function is None else self.function(arguments))
        return np.clip(values, 0, self.most) * within

    def grad(self, points: Array) -> Array:
        if self.function is None:
            return np.zeros(points.shape)
        values, slopes = self(points), self.scale * self.function.grad(self._arguments(points)[0])
        if self.depth is not None and slopes.shape[1] > points.shape[1]:
            slopes = slopes[:, :-1] + self.depth.linearise(points.T)[1](slopes.T[-1:]).T
        return np.where(((values > 0) & (values < self.most))[:, None], slopes, 0)

    def times(self, points: Array, values: Array) -> Array:
        """``(n, k)`` means over the survivors, as means over all paths. Where none survive, even NaN becomes 0."""
        own = self(points)[:, None]
        return np.where(own > 0, own * values, 0)

    def product_rule(self, points: Array, values: Array, gradients: Array) -> Array:
        """The gradient of `times`."""
        return self.times(points, gradients) + self.grad(points) * np.nan_to_num(values)[:, None]
