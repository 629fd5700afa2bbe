"""The one way in which fits choose: candidates are fitted, and compared row by row on held-out data."""

from __future__ import annotations

import time
from dataclasses import dataclass, field
from typing import Any, Generic, Protocol, TypeVar, runtime_checkable

import numpy as np

from treenet.data import batch_means
from treenet.inputs import Array, as_floats
from treenet.registry import register

_Problem = TypeVar("_Problem", contravariant=True)
_Model = TypeVar("_Model")


@runtime_checkable
class Candidate(Protocol[_Problem, _Model]):
    """A way to fit a problem, which also scores what it fitted."""

    @property
    def name(self) -> str: ...

    def fit(self, problem: _Problem) -> _Model | None:
        """A model of the problem's training rows, or None if this candidate does not suit it."""

    def losses(self, model: _Model, problem: _Problem) -> Array:
        """The loss on each held-out row. Lower is better."""


@register("Standing")
@dataclass(frozen=True)
class Standing:
    """A candidate's mean held-out ``loss``, how far that is ``behind`` the winner's, and the ``stderr`` of the gap."""

    name: str
    loss: float
    behind: float
    stderr: float
    seconds: float = field(compare=False)

    def __str__(self) -> str:
        gap = f"{self.behind:+.3g} +- {self.stderr:.2g}" if self.behind or self.stderr else "kept"
        return f"{self.name:<28} loss {self.loss:<10.5g} {gap:<24} {self.seconds:.1f} s"

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> Standing:
        return cls(str(state["name"]), *(float(state[key]) for key in ("loss", "behind", "stderr", "seconds")))


@dataclass(frozen=True, eq=False)
class Entry(Generic[_Model]):
    """A fitted candidate, and its loss on each held-out row."""

    name: str
    model: _Model
    losses: Array
    seconds: float


class Contest(Generic[_Model]):
    """Candidates for one problem, entered in order of preference. ``weights`` are those of the held-out rows."""

    def __init__(self, problem: Any, weights: Array | None = None) -> None:
        self.problem, self._weights = problem, weights
        self._records: list[Entry[None]] = []  # the losers' models are not kept
        self._best: Entry[_Model] | None = None

    @property
    def best(self) -> Entry[_Model]:
        """The candidate that leads."""
        if self._best is None:
            raise ValueError("no candidate could fit these data; leave out the options that choose candidates")
        return self._best

    def enter(self, candidate: Candidate[Any, _Model], *, margin: float = 1.0) -> Entry[_Model] | None:
        """Fit and score a candidate. It takes the lead if it is better by more than ``margin`` standard errors."""
        if not isinstance(candidate, Candidate):
            raise TypeError(f"a candidate needs a name, fit(problem) and losses(model, problem); {candidate!r} has not")
        began = time.perf_counter()
        model = candidate.fit(self.problem)
        if model is None:
            return None
        losses = as_floats(candidate.losses(model, self.problem), f"the losses of {candidate.name!r}")
        if losses.ndim != 1 or (self._best is not None and losses.shape != self._best.losses.shape):
            raise ValueError(f"the losses of {candidate.name!r} have shape {losses.shape}; give one per held-out row")
        entry = Entry(candidate.name, model, losses, time.perf_counter() - began)
        if np.isfinite(losses).all():
            self._records.append(Entry(entry.name, None, losses, entry.seconds))
            if self._best is None or self.gain(self._best.losses, losses) > margin:
                self._best = entry
        return entry

    def gain(self, old: Array, new: Array) -> float:
        """By how many standard errors the losses ``new`` are smaller than ``old``."""
        mean, stderr = batch_means(old - new, self._weights)
        return float(mean / (stderr + np.finfo(float).tiny))

    def standings(self) -> tuple[Standing, ...]:
        """Every candidate that was scored: the winner first, and then the others by their loss."""
        found, best = [], self.best
        for record in sorted(self._records, key=lambda record: record.losses is not best.losses):
            behind, stderr = batch_means(record.losses - best.losses, self._weights)
            loss = np.average(record.losses, weights=self._weights)
            found.append(Standing(record.name, float(loss), float(behind), float(stderr), record.seconds))
        return found[0], *sorted(found[1:], key=lambda standing: standing.loss)
