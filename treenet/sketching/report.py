"""What a fit says about itself."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.inputs import Array, frozen
from treenet.network import Edge, Tree
from treenet.registry import register


@register("FitReport")
@dataclass(frozen=True, repr=False, eq=False)
class FitReport:
    """Ranks, samples used and samples left out.

    ``edge_ranks`` and ``supported`` have one entry for each of ``tree.edges``: the rank kept, and the rank that
    stood above the noise.
    """

    tree: Tree
    edge_ranks: Array
    supported: Array
    n_samples: int
    n_outside: int

    def __post_init__(self) -> None:
        for name in ("edge_ranks", "supported"):
            object.__setattr__(self, name, frozen(getattr(self, name), np.int64))
            if getattr(self, name).shape != (len(self.tree.edges),):
                raise ValueError(f"{name} needs one entry for each of the tree's {len(self.tree.edges)} edges")

    @property
    def ranks(self) -> dict[Edge, int]:
        """The rank on each edge."""
        return dict(zip(self.tree.edges, self.edge_ranks.tolist(), strict=True))

    @property
    def capped_edges(self) -> tuple[Edge, ...]:
        """The edges on which the rank cap cut modes that stood above the noise."""
        return tuple(self.tree.edges[i] for i in np.flatnonzero(self.supported > self.edge_ranks))

    def __repr__(self) -> str:
        return (
            f"FitReport({self.n_samples} samples, {self.n_outside} more outside the domain, "
            f"ranks up to {self.edge_ranks.max(initial=1)}, "
            f"rank cap bound on {len(self.capped_edges)} of {len(self.edge_ranks)} edges)"
        )

    def to_state(self) -> dict[str, Any]:
        return dict(vars(self))

    @classmethod
    def from_state(cls, state: dict[str, Any]) -> FitReport:
        return cls(**state)
