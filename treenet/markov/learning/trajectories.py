"""Read trajectories, split them where frames are missing, and pair their frames."""

from __future__ import annotations

import datetime
import numbers
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from treenet.data import variables_of
from treenet.defaults import trajectories as tuning
from treenet.errors import warn
from treenet.inputs import Array, as_count, as_floats, as_rows, require_finite, row_index
from treenet.markov.learning.runs import TIME_NAMES, names_runs, runs_in
from treenet.markov.learning.time_index import find_gaps, read_clock

_CHUNK_VALUES = 2**20
_IF_MISSING = (
    "pass missing='split' to break the trajectory there, or fill it; just dropping it may join unrelated frames"
)


@dataclass(frozen=True)
class Trajectories:
    """For each trajectory its unbroken ``pieces``; the columns' names; and if known, the ``seconds`` between frames."""

    pieces: list[list[Array]]
    variables: Sequence[Hashable]
    seconds: float | None

    @property
    def runs(self) -> list[Array]:
        """The pieces of all trajectories."""
        return [piece for pieces in self.pieces for piece in pieces]

    def frames(self, lag: Any) -> int:
        """The number of frames in ``lag``, which is whole up to rounding, or a duration."""
        if isinstance(lag, datetime.timedelta | np.timedelta64):
            if not self.seconds:
                raise TypeError("lag is a duration, but the trajectories have no index of dates or durations")
            count = float(lag / np.timedelta64(1, "s")) if isinstance(lag, np.timedelta64) else lag.total_seconds()
            count /= self.seconds
            if round(count) < 1 or abs(count - round(count)) > 0.05:
                raise ValueError(f"lag is {count:.4g} steps of {self.seconds:g} s; it must be a whole number of them")
            return round(count)
        if isinstance(lag, numbers.Real) and not isinstance(lag, numbers.Integral) and np.isfinite(float(lag)):
            lag = round(float(lag)) if np.isclose(float(lag), round(float(lag)), rtol=1e-6) else lag
        return as_count(lag, "lag")


def read_trajectories(trajectories: Any, variables: Sequence[Hashable] | None, missing: str = "raise") -> Trajectories:
    """Trajectories in any container, checked, in the order of time, and split at gaps."""
    if missing not in ("raise", "split"):
        raise ValueError(f"missing must be 'raise' or 'split', not {missing!r}")
    arrays, absent, clocks = [], [], {}
    for i, (data, grouped) in enumerate(runs_in(trajectories)):
        name = f"trajectory {i}"
        data = _masked_as_nan(data) if missing == "split" else data
        data = data if hasattr(data, "shape") or isinstance(data, Mapping) else as_floats(data, name)
        if getattr(data, "shape", (1,))[:1] == (0,):  # no frames, and so no columns to check
            arrays.append(np.empty((0, 0)))
            absent.append(np.empty(0, int))
            continue
        variables = variables_of(data, name) if variables is None else variables
        rows = as_rows(data, variables, name)[0]
        clock = read_clock(row_index(data), name, grouped=grouped) if len(rows) > 1 else None
        if clock is not None:
            clocks[i] = clock
            rows = rows if clock.order is None else rows[clock.order]
        arrays.append(rows)
        absent.append(_missing_rows(rows, name, variables, missing))
    if variables is None or not arrays:
        raise ValueError("trajectories is empty; pass an array (frames, d) or a list of them")
    gaps, step = find_gaps(list(clocks.values())) if clocks else ([], 0.0)
    ends = {i: np.flatnonzero(gap) + 1 for i, gap in zip(clocks, gaps, strict=True)}
    _warn_of_label_columns(arrays[0], variables)
    if not any(map(len, absent)):
        _warn_if_swapped(arrays)
    pieces = [_pieces(rows, ends.get(i, ()), absent[i]) for i, rows in enumerate(arrays)]
    return Trajectories(pieces, variables, step if any(clock.timed for clock in clocks.values()) else None)


def _masked_as_nan(data: Any) -> Any:
    if isinstance(data, np.ma.MaskedArray):
        return np.ma.filled(data.astype(float), np.nan)
    if isinstance(data, dict):
        return {key: _masked_as_nan(value) for key, value in data.items()}
    return [_masked_as_nan(item) for item in data] if isinstance(data, list | tuple) else data


def _missing_rows(rows: Array, name: str, variables: Sequence[Hashable], missing: str) -> Array:
    """The numbers of the rows that hold NaN, if those are allowed."""
    found, step = [np.empty(0, int)], max(_CHUNK_VALUES // len(variables), 1)
    for start in range(0, len(rows), step):
        chunk = as_floats(rows[start : start + step], name)
        if missing == "split":
            found.append(start + np.flatnonzero(np.isnan(chunk).any(axis=1)))
            require_finite(np.where(np.isnan(chunk), 0, chunk), name, variables, start, "make it NaN, or fill it")
        else:
            require_finite(chunk, name, variables, start, _IF_MISSING)
    return np.concatenate(found)


def _pieces(rows: Array, gaps: Any, absent: Array) -> list[Array]:
    cuts = np.unique(np.concatenate([[0, len(rows)], gaps, absent, absent + 1])).astype(int).tolist()
    skipped = set(absent.tolist())
    return [rows[start:stop] for start, stop in pairwise(cuts) if start not in skipped]


def _warn_of_label_columns(rows: Array, variables: Sequence[Hashable]) -> None:
    for variable, column in zip(variables, rows[: tuning.CORNER].T, strict=False):
        if str(variable).lower() in TIME_NAMES and len(column) > 16 and np.all(column[1:] > column[:-1]):
            warn(f"column {variable!r} looks like the time, but is fitted as a variable; make it the index, or drop it")
        elif names_runs(variable) and len(column) and np.all(column % 1 == 0):
            warn(
                f"column {variable!r} looks like a label of trajectories, but is fitted as a variable; "
                f"pass the table's groupby({variable!r}), or drop it"
            )


def _warn_if_swapped(runs: Sequence[Array]) -> None:
    """Times passed as runs: then consecutive runs resemble each other, and consecutive frames do not."""
    if len(runs) < 2 or len({run.shape for run in runs}) > 1 or len(runs[0]) < 2:
        return
    x = np.stack([run[-tuning.CORNER :, : tuning.CORNER] for run in runs[-tuning.CORNER :]]).astype(float)
    spread = x.std(axis=(0, 1))
    x = x[:, :, spread > 0] / spread[spread > 0]
    if not x.size:
        return
    between_runs = np.mean(np.diff(x[:, x.shape[1] // 2 :], axis=0) ** 2)  # later frames, since starts may be sorted
    between_frames = np.mean(np.diff(x, axis=1) ** 2)
    # Among independent values, a mean squared difference is twice the variance.
    closer = between_runs < (1 - tuning.CLEARLY * np.sqrt(8 / (len(x) * x.shape[1]))) * min(between_frames, 2)
    if x.shape[1] > 16:
        unrelated = between_frames > x.var(axis=1).mean()
    else:
        unrelated = np.mean(np.diff(x - x.mean(axis=0), axis=1) ** 2) > 1.5 * x.var(axis=0).mean()
        closer &= between_runs < 1.5 * x[:, x.shape[1] // 2 :].var(axis=0, ddof=1).mean()
    if closer and unrelated:
        warn(
            f"these {len(runs)} trajectories follow on from each other, but their frames do not, so the axes look "
            "swapped: the shape must be (paths, frames, d). For the result of simulate(times=...), pass its "
            "swapaxes(0, 1)"
        )


def lagged_pairs(runs: Sequence[Array], lag: int) -> Iterator[Array]:
    """Chunks of rows, each a frame beside the one ``lag`` frames later in the same run."""
    for run in filter(len, runs):
        step = max(_CHUNK_VALUES // run.shape[1], 1)
        for start in range(0, len(run) - lag, step):
            stop = min(start + step, len(run) - lag)
            yield np.hstack([run[start:stop], run[start + lag : stop + lag]])
