"""Where an operator's paths came from."""

from __future__ import annotations

import importlib
import math
import pickle
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from treenet.inputs import Array, Seed, as_positive
from treenet.markov.sde.equation import SDE, require_sde
from treenet.markov.sde.following import Paths, follow
from treenet.markov.sde.schemes import as_scheme
from treenet.markov.sde.simulation import simulate
from treenet.registry import name_of, register

_PARTS = ("sde", "scheme", "rate", "inside")  # the fields that may hold Python code


@register("markov.Dynamics")
@dataclass(frozen=True)
class Dynamics:
    """Paths of ``sde`` from time ``t0`` to time ``t``, in steps of ``dt`` taken by ``scheme``.

    They may be discounted at a ``rate``, and absorbed when they leave the region ``inside``.

    A file cannot hold Python code, so after loading, each of ``sde``, ``scheme``, ``rate`` and ``inside`` is None
    unless it was a name, a number or of a registered type. ``dropped`` names those that were lost so. A pickle keeps
    all that pickle, or cloudpickle if it is installed, can hold.
    """

    sde: SDE | None
    t0: float
    t: float
    dt: float
    scheme: Any = field(default="euler", kw_only=True)
    rate: Any = field(default=None, kw_only=True)
    inside: Any = field(default=None, kw_only=True)
    dropped: tuple[str, ...] = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        if self.sde is not None:
            require_sde(self.sde)
        lost = [*self.dropped, "sde"]
        dropped = tuple(name for name in _PARTS if name in lost and getattr(self, name) is None)
        if "scheme" not in dropped:
            as_scheme(self.scheme)
        object.__setattr__(self, "dropped", dropped)
        object.__setattr__(self, "t0", float(self.t0))
        object.__setattr__(self, "t", float(self.t))
        object.__setattr__(self, "dt", as_positive(self.dt, "dt"))
        if not -math.inf < self.t0 <= self.t < math.inf:
            raise ValueError(f"the paths cannot run from t0 = {self.t0} to t = {self.t}; give finite times in order")

    @property
    def killed(self) -> bool:
        """Whether the paths had a rate or a region, even one that was not saved."""
        return any(getattr(self, name) is not None or name in self.dropped for name in ("rate", "inside"))

    def advance(self, x: Array, seed: Seed, progress: bool | None = False) -> Array:
        """The end of one new path from each row of ``x``."""
        if self.killed:
            raise ValueError("these paths have a rate or a region, which their ends alone do not show; use follow")
        return simulate(self._whole(), x, self.t, self.dt, seed, t0=self.t0, scheme=self.scheme, progress=progress)

    def follow(self, x: Array, seed: Seed, progress: bool | None = False) -> Paths:
        """One new path from each row of ``x``, with its discount and its exit, recorded at ``t``."""
        terms = {"scheme": self.scheme, "rate": self.rate, "inside": self.inside}
        return follow(self._whole(), x, [self.t], t0=self.t0, dt=self.dt, seed=seed, progress=progress, **terms)

    def _whole(self) -> SDE:
        """The SDE, if nothing is missing that new paths need."""
        if self.sde is None:
            raise ValueError("this operator's SDE held Python callables and so was not saved; pass it as sde=")
        if self.dropped:
            raise ValueError(
                f"this operator's {self.dropped[0]} was Python code and so was not saved, and new paths need it; "
                "use pairs that you simulate yourself"
            )
        return self.sde

    def _without(self, names: list[str]) -> Dynamics:
        nothing: dict[str, Any] = dict.fromkeys(names)
        return replace(self, dropped=(*self.dropped, *names), **nothing)

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self._without([name for name in _PARTS if not _savable(getattr(self, name))])))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Dynamics:
        later = {name: state[name] for name in ("scheme", "rate", "inside", "dropped") if name in state}
        return cls(state["sde"], state["t0"], state["t"], state["dt"], **later)

    def __copy__(self) -> Dynamics:
        return self

    def __deepcopy__(self, memo: Any) -> Dynamics:
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        awkward = [name for name in _PARTS if _pickled(getattr(self, name), "pickle") is None]
        by_value = {name: _pickled(getattr(self, name), "cloudpickle") for name in awkward}
        return _unpickled, (vars(self._without(awkward)), by_value)


def _savable(value: Any) -> bool:
    return value is None or isinstance(value, str | int | float) or name_of(type(value)) is not None


def _pickled(value: Any, module: str) -> bytes | None:
    try:
        return importlib.import_module(module).dumps(value)
    except Exception:  # a pickler passes on whatever the object raises
        return None


def _unpickled(state: dict[str, Any], by_value: dict[str, bytes | None]) -> Dynamics:
    restored = {}
    for name, data in by_value.items():
        with suppress(ImportError):  # cloudpickle, or a module that the code uses, is not installed here
            restored[name] = None if data is None else pickle.loads(data)
    return Dynamics.from_state(state | restored)
