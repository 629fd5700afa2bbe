"""Take any container of trajectories apart into single runs."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from treenet.inputs import groups_of, is_dask, is_xarray

TIME_NAMES = ("time", "t", "times", "date", "datetime", "timestamp", "frame", "frames", "step", "timestep", "draw")
_RUN_NAMES = ("run", "path", "trajectory", "traj", "chain", "member", "replica", "walker", "realization", "ensemble")


class Run(NamedTuple):
    """One trajectory in its own container, with frames along the first axis; and whether it is a group of a table."""

    data: Any
    grouped: bool = False


def runs_in(trajectories: Any) -> list[Run]:
    """The runs in an array, table or xarray, or in a list, dict or ``groupby`` of them."""
    trajectories = trajectories.compute() if is_dask(trajectories) else trajectories
    groups = groups_of(trajectories)
    items = _listed(trajectories) if groups is None else groups
    return [Run(run, groups is not None) for item in items for run in _runs_of(item)]


def _listed(trajectories: Any) -> Sequence[Any]:
    if isinstance(trajectories, np.ndarray) and trajectories.dtype == object and trajectories.ndim == 1:
        trajectories = list(trajectories)  # how NumPy holds arrays of unequal lengths
    if is_xarray(trajectories) or hasattr(trajectories, "shape"):
        return [trajectories]
    if isinstance(trajectories, Mapping):
        values = list(trajectories.values())
        return [trajectories] if all(_is_flat(value) for value in values) and values else values
    if isinstance(trajectories, str) or not hasattr(trajectories, "__iter__"):
        raise TypeError(f"trajectories must be an array (frames, d) or a list of them, not {trajectories!r}")
    items = list(trajectories)
    if not items or isinstance(items[0], Mapping):
        return items
    # Flat items are the frames of one trajectory, unless they are too long or too uneven for that.
    frames = _is_flat(items[0]) and {len(item) for item in items} == {len(items[0])} and len(items) > len(items[0])
    return [items] if frames or np.isscalar(items[0]) else items


def _is_flat(value: Any) -> bool:
    return not isinstance(value, Mapping) and np.ndim(value) == 1


def _runs_of(item: Any) -> Iterable[Any]:
    item = item.compute() if is_dask(item) else item
    if is_xarray(item):
        return _runs_of_xarray(item)
    if hasattr(item, "iloc"):
        return _runs_of_pandas(item)
    return item if len(getattr(item, "shape", ())) == 3 else [item]


def _time_axis(names: Sequence[Hashable], indexes: Sequence[Any], default: int) -> int:
    """Which of some axes or index levels is time: the one that holds dates or durations, else the one named so."""
    dated = [getattr(index, "inferred_type", "").startswith(("date", "timedelta", "period")) for index in indexes]
    named = [str(name).lower() in TIME_NAMES for name in names]
    return next((found.index(True) for found in (dated, named) if sum(found) == 1), default)


def _runs_of_pandas(table: Any) -> Sequence[Any]:
    if table.ndim == 2:
        dates = [column for column, dtype in table.dtypes.items() if dtype.kind in "mM"]
        table = table.set_index(dates, append=table.index.nlevels > 1) if len(dates) == 1 else table
    index = table.index
    if index.nlevels == 1:
        return [table]
    time = _time_axis(index.names, index.levels, index.nlevels - 1)
    others = [level for level in range(index.nlevels) if level != time]
    groups = table.groupby(level=others if len(others) > 1 else others[0], sort=False, observed=True)
    return [group.droplevel(others) for _, group in groups]


def names_runs(name: Hashable) -> bool:
    """Whether a column is called what people call the number of a trajectory."""
    return str(name).lower().removesuffix("id").rstrip("_ ") in ("", *_RUN_NAMES)


def _is_run_axis(name: Hashable) -> bool:
    return str(name).lower().startswith(_RUN_NAMES)


def _runs_of_xarray(array: Any) -> Sequence[Any]:
    if hasattr(type(array), "data_vars"):  # a Dataset, whose variables are the columns unless one alone has them all
        parts = list(array.values())
        alone = len(parts) == 1 and sum(not _is_run_axis(dim) for dim in parts[0].dims) > 1
        array = parts[0] if alone else array.to_dataarray("variable").transpose(..., "variable")
    dims = list(array.dims)
    if not 1 <= len(dims) <= 3:
        raise ValueError(f"trajectories has the dimensions {dims}; it needs time, and at most runs and variables too")
    axes = [dim for dim in dims if not _is_run_axis(dim)] or dims
    time = axes[_time_axis(axes, [array.indexes.get(dim) for dim in axes], int(len(axes) == 3))]
    others = [dim for dim in dims if dim != time]
    runs = [dim for dim in others if _is_run_axis(dim)]
    runs = runs or (others if len(others) == 2 else [])
    return list(array.transpose(runs[0], time, ...)) if runs else [array.transpose(time, ...)]
