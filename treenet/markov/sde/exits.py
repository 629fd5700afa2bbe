"""When and where paths first leave a region."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from treenet.inputs import DEFAULT_SEED, Array, Seed
from treenet.markov.sde.batches import read_starts
from treenet.markov.sde.equation import SDE
from treenet.markov.sde.following import follow
from treenet.markov.sde.schemes import Scheme
from treenet.markov.sde.timeline import steps_to


@dataclass(frozen=True, eq=False)
class Exits:
    """The first exits of ``n`` paths. For a single start ``(d,)`` there is no axis ``n``.

    Attributes
    ----------
    times : (n,)
        When each path left, or ``t_max`` if it has not.
    points : (n, d)
        Where on the boundary it left, or where it is at ``t_max``.
    exited : (n,)
        Whether it has left.
    """

    times: Array
    points: Array
    exited: Array

    def __repr__(self) -> str:
        left = np.count_nonzero(self.exited)
        return f"Exits({left:,} left, {self.exited.size - left:,} still inside at t_max)"


def first_exit(
    sde: SDE,
    x0: Any,
    inside: Callable[[Array], Any],
    *,
    t_max: float,
    dt: float = 1e-3,
    t0: float = 0.0,
    scheme: str | Scheme = "euler",
    seed: Seed = DEFAULT_SEED,
    executor: Any = None,
    progress: bool | None = None,
) -> Exits:
    """Run one path from each start until it leaves a region, or until ``t_max``.

    Crossings between steps are counted, so the bias is of order ``dt``. A path that starts outside, or on the boundary,
    leaves there at ``t0``.

    Parameters
    ----------
    inside : callable
        Maps points ``(n, d)`` to ``(n,)``: positive in the region and zero on its boundary, or True in the region.
    t_max : float
        The absolute time at which to give up. It costs nothing once every path has left.
    dt : float
        The longest step. Steps are shorter while many paths are leaving.

    The other arguments are those of `simulate`.
    """
    ends = steps_to(t_max, t0, dt, "t_max").ends
    starts, single = read_starts(sde, x0)
    if inside is None:
        raise TypeError("inside must be a callable that maps points (n, d) to (n,), not None")
    paths = follow(
        sde, starts, ends, t0=t0, dt=dt, seed=seed, scheme=scheme, inside=inside, executor=executor, progress=progress
    )
    rows = 0 if single else slice(None)
    return Exits(paths.stop_times[rows], paths.points[-1, rows], ~paths.alive[-1, rows])
