"""The settings of an operator fit."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, fields
from typing import Any

from treenet.inputs import as_count, as_positive
from treenet.markov.sde.symmetry import Symmetry
from treenet.network import Tree

METHODS = ("auto", "paper", "sketch", "latent", "linear", "shifted")


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """What the caller fixed. Whatever is None is chosen by the fit; `learn_operator` describes each."""

    degree: int | None = None
    max_rank: int | None = None
    tree: Tree | None = None
    basis: Any = None
    method: str | None = None
    sketch: Any = None
    threshold: float | None = None
    symmetries: Any = None
    progress: bool | None = None
    candidates: Any = ()

    def __post_init__(self) -> None:
        for name in ("degree", "max_rank"):
            if getattr(self, name) is not None:
                self._set(name, as_count(getattr(self, name), name))
        if self.threshold is not None:
            self._set("threshold", as_positive(self.threshold, "threshold", zero=True))
        if self.tree is not None and not isinstance(self.tree, Tree):
            raise TypeError(f"tree must be a Tree over the sites, such as Tree.balanced(d), not {self.tree!r}")
        if self.degree is not None and self.basis is not None:
            raise ValueError("degree and basis were both given, but a basis has its own degree; pass one of them")
        if self.method is None:
            self._set("method", "auto" if self.sketch is None and not self._sized else "sketch")
        if self.method not in METHODS:
            raise ValueError(f"method must be one of {', '.join(map(repr, METHODS))}, not {self.method!r}")
        self._set("candidates", tuple(self.candidates))
        if self.candidates and self.fixed:
            raise ValueError("candidates need a contest, but these settings fix the fit; leave out method and max_rank")
        if self.symmetries is not None:
            given = tuple(self.symmetries) if hasattr(self.symmetries, "__iter__") else (self.symmetries,)
            if not all(isinstance(symmetry, Symmetry) for symmetry in given):
                raise TypeError(f"symmetries must hold Symmetry objects, not {self.symmetries!r}")
            self._set("symmetries", given)

    @property
    def _sized(self) -> bool:
        return self.max_rank is not None and (self.degree is not None or self.basis is not None)

    @property
    def fixed(self) -> bool:
        """Whether there is one sketch to make and nothing to choose."""
        return self.method == "paper" or (self.method == "sketch" and self._sized)

    @property
    def mapped(self) -> bool:
        """Whether models with a map of the start compete."""
        return self.method in ("auto", "linear", "shifted")

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)


def as_options(options: dict[str, Any]) -> FitOptions:
    """The options with these names, or an error that lists the names there are."""
    known = [field.name for field in fields(FitOptions)]
    for name in options:
        if name not in known:
            raise TypeError(f"there is no option {name!r}; the fit's options are {', '.join(known)}")
    return FitOptions(**options)


def pair_labels(variables: Sequence[Hashable]) -> list[Hashable]:
    """The columns of a table of pairs: all starts, then all ends."""
    return [(side, variable) for side in "xy" for variable in variables]
