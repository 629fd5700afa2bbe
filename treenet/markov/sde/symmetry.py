"""Signed permutations of the coordinates that leave a process unchanged."""

from __future__ import annotations

from typing import Any

import numpy as np

from treenet.inputs import Array, as_floats, frozen
from treenet.registry import register


@register("markov.Symmetry")
class Symmetry:
    """The map ``g(x) = signs * x[..., permutation]``.

    It is a symmetry of a process if ``g(X_t)`` started at ``x`` has the law of ``X_t`` started at ``g(x)``.

    Parameters
    ----------
    permutation : (d,) integers, optional
        Each of ``0, ..., d - 1`` once. By default the coordinates stay where they are.
    signs : 1, -1 or (d,) of them, optional
        ``Symmetry(signs=-1)`` is the flip ``x -> -x`` in any dimension.
    """

    def __init__(self, permutation: Any = None, signs: Any = None) -> None:
        self._permutation = None if permutation is None else _as_permutation(permutation)
        self._signs = _as_signs(1 if signs is None else signs)
        if self._permutation is not None and self._signs.shape not in ((), self._permutation.shape):
            raise ValueError(
                f"signs has {len(self._signs)} entries but permutation has {len(self._permutation)}; "
                "give one sign, or one for each coordinate"
            )

    def arrays(self, dim: int) -> tuple[Array, Array]:
        """The permutation (integers) and the signs (floats) in ``dim`` dimensions, each of shape ``(dim,)``."""
        for given in (self._permutation, self._signs):
            if given is not None and given.shape not in ((), (dim,)):
                raise ValueError(f"{self!r} acts on {len(given)} coordinates, not {dim}; give it {dim} entries")
        permutation = np.arange(dim) if self._permutation is None else self._permutation.copy()
        return permutation, self._signs * np.ones(dim)

    def __call__(self, x: Any) -> Array:
        """The image of points ``(..., d)``."""
        points = np.atleast_1d(as_floats(x, "x"))
        permutation, signs = self.arrays(points.shape[-1])
        return signs * points[..., permutation]

    def _key(self) -> tuple[bytes, bytes]:
        order, signs = self._permutation, self._signs.ravel()
        moved = b"" if order is None or np.array_equal(order, np.arange(len(order))) else order.tobytes()
        return moved, (signs[:1] if np.all(signs == signs[0]) else signs).tobytes()

    def __eq__(self, other: object) -> bool:
        return self._key() == other._key() if isinstance(other, Symmetry) else NotImplemented

    def __hash__(self) -> int:
        return hash(self._key())

    def __repr__(self) -> str:
        parts = [] if self._permutation is None else [f"permutation={_brief(self._permutation)}"]
        if np.any(self._signs < 0):
            parts.append(f"signs={_brief(self._signs.astype(int))}")
        return f"Symmetry({', '.join(parts)})"

    def to_state(self) -> dict[str, Any]:
        return {"permutation": self._permutation, "signs": self._signs}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Symmetry:
        return cls(state["permutation"], state["signs"])


def _brief(values: Array) -> str:
    return np.array2string(values, separator=", ", threshold=8, formatter={"all": str})


def _as_permutation(permutation: Any) -> Array:
    values = as_floats(permutation, "permutation")
    if values.ndim != 1 or not values.size or not np.array_equal(np.sort(values), np.arange(values.size)):
        raise ValueError(f"permutation must be a flat list of each of 0, ..., d - 1 once, not {_brief(values)}")
    return frozen(values, np.int64)


def _as_signs(signs: Any) -> Array:
    values = as_floats(signs, "signs")
    if values.ndim > 1 or not values.size or np.any(np.abs(values) != 1):
        raise ValueError(f"signs must be 1, -1 or a flat list of them, not {_brief(values)}")
    return frozen(values)
