"""Read trajectories, and pair their frames."""

from __future__ import annotations

import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from treenet.inputs import Array, as_floats, as_rows, require_finite

_CHUNK_VALUES = 2**20


def column_labels(data: Any) -> tuple[Hashable, ...] | None:
    """The variables that a DataFrame names, in the order of a tree's: sorted if they are integers."""
    if not hasattr(data, "columns"):
        return None
    labels = tuple(data.columns)
    return tuple(sorted(labels)) if all(isinstance(label, numbers.Integral) for label in labels) else labels


def as_runs(trajectories: Any, variables: Sequence[Hashable] | None) -> tuple[list[Array], Sequence[Hashable]]:
    """Each trajectory as rows, checked, and the names of the columns."""
    if isinstance(trajectories, np.ndarray) and trajectories.dtype == object and trajectories.ndim == 1:
        trajectories = list(trajectories)  # how NumPy holds arrays of unequal lengths
    if not hasattr(trajectories, "shape"):
        if isinstance(trajectories, Mapping):
            raise TypeError("trajectories is a mapping; pass list(trajectories.values()), or a DataFrame of columns")
        if isinstance(trajectories, str) or not hasattr(trajectories, "__iter__"):
            raise TypeError(f"trajectories must be an array (frames, d) or a list of them, not {trajectories!r}")
        trajectories = list(trajectories)
        if not trajectories:
            raise ValueError("trajectories is empty; pass an array (frames, d) or a list of them")
        # Flat items are the frames of one trajectory, unless they are too long or too uneven for that.
        flat = np.ndim(trajectories[0]) == 1
        frames = flat and {len(item) for item in trajectories} == {len(trajectories[0])}
        if np.ndim(trajectories[0]) == 0 or (frames and len(trajectories) > len(trajectories[0])):
            trajectories = [trajectories]
    elif len(trajectories.shape) != 3:
        trajectories = [trajectories]
    runs = []
    for i, run in enumerate(trajectories):
        name = f"trajectory {i}"
        run = run if hasattr(run, "shape") else as_floats(run, name)
        if run.shape == (0,):  # no frames, and so no columns to check
            runs.append(run)
            continue
        if variables is None:
            variables = column_labels(run) or tuple(range(run.shape[-1] if len(run.shape) > 1 else 1))
        runs.append(as_rows(run, variables, name)[0])
        step = max(_CHUNK_VALUES // len(variables), 1)
        for start in range(0, len(runs[-1]), step):
            require_finite(as_floats(runs[-1][start : start + step], name), name, variables, start)
    if variables is None or not runs:
        raise ValueError("trajectories is empty; pass an array (frames, d) or a list of them")
    return runs, variables


def lagged_pairs(runs: Sequence[Array], lag: int) -> Iterator[Array]:
    for run in filter(len, runs):
        step = max(_CHUNK_VALUES // run.shape[1], 1)
        for start in range(0, len(run) - lag, step):
            stop = min(start + step, len(run) - lag)
            yield np.hstack([run[start:stop], run[start + lag : stop + lag]])
