"""Where an operator's paths came from."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from treenet.inputs import Array, Seed, as_positive
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.simulation import simulate
from treenet.registry import name_of, register


@register("markov.Dynamics")
@dataclass(frozen=True)
class Dynamics:
    """Paths of ``sde`` from time ``t0`` to time ``t`` in steps of ``dt``.

    A file cannot hold Python callables, so ``sde`` is None after loading unless its type is a registered one.
    """

    sde: SDE | None
    t0: float
    t: float
    dt: float

    def __post_init__(self) -> None:
        if self.sde is not None and not isinstance(self.sde, SDE):
            raise TypeError(f"sde must be an SDE, such as SDE(drift, diffusion, dim), not {self.sde!r}")
        object.__setattr__(self, "t0", float(self.t0))
        object.__setattr__(self, "t", float(self.t))
        object.__setattr__(self, "dt", as_positive(self.dt, "dt"))
        if not -math.inf < self.t0 <= self.t < math.inf:
            raise ValueError(f"the paths cannot run from t0 = {self.t0} to t = {self.t}; give finite times in order")

    def advance(self, x: Array, seed: Seed, progress: bool | None = False) -> Array:
        """The end of one new path from each row of ``x``."""
        if self.sde is None:
            raise ValueError("this operator's SDE held Python callables and so was not saved; pass it as sde=")
        return simulate(self.sde, x, self.t, self.dt, seed, t0=self.t0, progress=progress)

    def to_state(self) -> dict[str, Any]:
        return {**vars(self), "sde": self.sde if name_of(type(self.sde)) else None}

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Dynamics:
        return cls(state["sde"], state["t0"], state["t"], state["dt"])
