"""Maps between points, which can be differentiated and saved, and the way to put them together.

Points are columns here: an array has the shape ``(features, n)``.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Protocol, runtime_checkable

import numpy as np

from treenet.inputs import Array, frozen
from treenet.registry import register

Pullback = Callable[[Array], Array]


@runtime_checkable
class Map(Protocol):
    """A smooth function from ``(n_inputs, n)`` to ``(n_outputs, n)``."""

    @property
    def n_inputs(self) -> int: ...

    @property
    def n_outputs(self) -> int: ...

    def __call__(self, x: Array) -> Array: ...

    def linearise(self, x: Array) -> tuple[Array, Pullback]:
        """The values, and the function that takes derivatives in them to derivatives in ``x``."""


class Saved:
    """A frozen dataclass whose fields are its saved state."""

    def _set(self, dtype: Any, *names: str) -> None:
        vars(self).update({name: frozen(getattr(self, name), dtype) for name in names})

    def to_state(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in self.__dataclass_fields__}  # type: ignore[attr-defined]

    __getstate__ = to_state  # without what has been cached

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Any:
        return cls(**state)


def require_rows(rows: Array, count: int, name: str) -> None:
    """Refuse row numbers that point outside an array of ``count`` rows."""
    if rows.size and not 0 <= rows.min() <= rows.max() < count:
        raise ValueError(f"{name} must lie between 0 and {count - 1}")


@register("maps.Affine")
@dataclass(frozen=True, eq=False, repr=False)
class Affine(Saved):
    """``matrix @ x + offset``."""

    matrix: Array
    offset: Array

    def __post_init__(self) -> None:
        self._set(float, "matrix", "offset")
        if self.matrix.ndim != 2 or self.offset.shape != self.matrix.shape[:1]:
            raise ValueError(f"a matrix of shape {self.matrix.shape} cannot have an offset of {self.offset.shape}")

    @property
    def n_inputs(self) -> int:
        return self.matrix.shape[1]

    @property
    def n_outputs(self) -> int:
        return len(self.matrix)

    def __call__(self, x: Array) -> Array:
        return self.matrix @ x + self.offset[:, None]

    def linearise(self, x: Array) -> tuple[Array, Pullback]:
        return self(x), self.matrix.T.__matmul__


@register("maps.Lookup")
@dataclass(frozen=True, eq=False, repr=False)
class Lookup(Saved):
    """For each input, the broken line through its rows of ``knots`` and ``values``, which is level beyond them.

    One row of values may serve for all.
    """

    knots: Array
    values: Array

    def __post_init__(self) -> None:
        self._set(float, "knots", "values")
        shapes = self.knots.shape, self.knots.shape[1:]
        if self.knots.ndim != 2 or self.values.shape not in shapes or not (np.diff(self.knots) >= 0).all():
            raise ValueError("each row of knots must ascend, and have an entry for each of values")

    @property
    def n_inputs(self) -> int:
        return len(self.knots)

    @property
    def n_outputs(self) -> int:
        return len(self.knots)

    def __call__(self, x: Array) -> Array:
        lines = zip(x, *np.broadcast_arrays(self.knots, self.values), strict=True)
        return np.array([np.interp(*line) for line in lines])

    def linearise(self, x: Array) -> tuple[Array, Pullback]:
        slopes = np.pad(np.diff(self.values) / np.maximum(np.diff(self.knots), 1e-300), ((0, 0), (1, 1)))
        found = [own[knots.searchsorted(row, "right")] for row, knots, own in zip(x, self.knots, slopes, strict=True)]
        return self(x), np.array(found).__mul__


@register("maps.Stack")
@dataclass(frozen=True, eq=False, repr=False)
class Stack(Saved):
    """Maps in a row. Each reads its ``sources`` from a table that starts as the input, and appends its values to it.

    ``outputs`` are the rows of the table that are returned.
    """

    n_inputs: int
    maps: tuple[Map, ...]
    sources: tuple[Array, ...]
    outputs: Array

    def __post_init__(self) -> None:
        self._set(np.int64, "outputs")
        vars(self).update(sources=tuple(frozen(rows, np.int64) for rows in self.sources))
        height = self.n_inputs
        for step, rows in zip(self.maps, self.sources, strict=True):
            if not isinstance(step, Map) or isinstance(step, Stack) or rows.shape != (step.n_inputs,):
                raise ValueError("each of maps must be a plain map, with one source for each of its inputs")
            require_rows(rows, height, "sources")
            height += step.n_outputs
        require_rows(self.outputs, height, "outputs")

    @property
    def n_outputs(self) -> int:
        return len(self.outputs)

    @property
    def _starts(self) -> list[int]:
        return np.cumsum([self.n_inputs, *(step.n_outputs for step in self.maps)]).tolist()

    @property
    def height(self) -> int:
        """The number of rows in the table."""
        return self._starts[-1]

    def then(self, step: Map, sources: Sequence[int] | Array) -> Stack:
        """This stack with one more map, whose values are then the outputs."""
        outputs = self.height + np.arange(step.n_outputs)
        return Stack(self.n_inputs, (*self.maps, step), (*self.sources, np.asarray(sources)), outputs)

    def _needed(self, known: Array, wanted: Array) -> list[int]:
        """The numbers of the maps that lead from the rows ``known`` to the rows ``wanted``."""
        starts, needed = self._starts, np.zeros(self.height, bool)
        kept: list[int] = []
        needed[wanted] = True
        for k in reversed(range(len(self.maps))):
            needed[known] = False
            if needed[starts[k] : starts[k + 1]].any():
                needed[self.sources[k]] = True
                kept.insert(0, k)
        return kept

    def giving(self, outputs: Array, n_inputs: int | None = None) -> Stack:
        """The stack that returns these rows, less the maps and the inputs past ``n_inputs`` that they do not need."""
        starts, n_inputs = self._starts, self.n_inputs if n_inputs is None else n_inputs
        kept = self._needed(np.arange(n_inputs), outputs)
        rows = np.concatenate([np.arange(n_inputs), *(np.arange(starts[k], starts[k + 1]) for k in kept)])
        place = np.full(self.height, -1)
        place[rows] = np.arange(len(rows))
        return Stack(
            n_inputs, tuple(self.maps[k] for k in kept), tuple(place[self.sources[k]] for k in kept), place[outputs]
        )

    def completed(self, known: Array, values: Array, wanted: Array) -> Array:
        """A table with ``values`` in the rows ``known``, in which at least the rows ``wanted`` are filled in."""
        table, starts = np.empty((self.height, values.shape[1])), self._starts
        table[known] = values
        for k in self._needed(known, wanted):
            table[starts[k] : starts[k + 1]] = self.maps[k](_rows(table, self.sources[k]))
        return table

    def __call__(self, x: Array) -> Array:
        return self.completed(np.arange(self.n_inputs), x, self.outputs)[self.outputs]

    def linearise(self, x: Array) -> tuple[Array, Pullback]:
        table, pullbacks = np.empty((self.height, x.shape[1])), []
        table[: self.n_inputs] = x
        for step, rows, start in zip(self.maps, self.sources, self._starts, strict=False):
            own = slice(start, start + step.n_outputs)
            table[own], pullback = step.linearise(table[rows])
            pullbacks.append((pullback, rows, own))

        def pull_back(above: Array) -> Array:
            slopes = scatter(self.outputs, len(table)) @ above
            for pullback, rows, own in reversed(pullbacks):
                slopes += scatter(rows, len(table)) @ pullback(slopes[own])
            return slopes[: self.n_inputs]

        return table[self.outputs], pull_back


def _rows(table: Array, rows: Array) -> Array:
    """``table[rows]``, without a copy if they are consecutive."""
    return table[rows[0] : rows[-1] + 1] if len(rows) and (np.diff(rows) == 1).all() else table[rows]


def scatter(rows: Array, height: int) -> Any:
    """The sparse matrix that adds each row of an array to row ``rows[i]`` of one with ``height`` rows."""
    from scipy.sparse import csc_array

    return csc_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), shape=(height, len(rows)))
