"""Data as people hold it: DataFrames and their groups, xarray, dicts of columns, masked arrays, Dask collections.

They are told apart by what they offer, so none of those packages is imported before the caller has imported it.
"""

from __future__ import annotations

import sys
from collections.abc import Hashable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

_MOST_AXES = 64  # of a NumPy array; a list that is nested deeper holds itself


def is_series(value: Any) -> bool:
    """Whether this is a pandas Series, whose entries have names."""
    return hasattr(value, "to_frame") and hasattr(value, "keys")


def is_xarray(value: Any) -> bool:
    """Whether this is a DataArray or a Dataset."""
    return hasattr(type(value), "dims") and hasattr(type(value), "coords")


def is_dask(value: Any) -> bool:
    """Whether this is a Dask collection, or wraps one."""
    return hasattr(type(value), "__dask_graph__") and value.__dask_graph__() is not None


def _has_masked(values: Any) -> bool:
    level = [values]
    for _ in range(_MOST_AXES):
        if not any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, level))):
            break
        arrays = [item for item in level if isinstance(item, np.ndarray)]
        if any(map(np.ma.is_masked, arrays)):
            return True
        lists = [item for item in level if isinstance(item, list | tuple)]
        level = list(chain(*lists, *(array.flat for array in arrays if array.dtype == object)))
    return False


def as_floats(values: Any, name: str) -> Array:
    """A C-ordered float64 array. It may be the caller's own, so never write to it or keep it."""
    if type(values) is not np.ndarray or values.dtype == object:
        values = values.compute() if is_dask(values) else values
        if _has_masked(values):
            raise ValueError(f"{name} has masked entries; drop or fill them first")
    try:
        array = np.asarray(values)
        if array.dtype == object and hasattr(values, "isna"):
            array = np.where(np.asarray(values.isna()), np.nan, array)
        if array.dtype.kind in "biufO":
            return np.asarray(array, dtype=np.float64, order="C")
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of real numbers: {error}") from None
    raise TypeError(f"{name} must hold real numbers, not {array.dtype}")


def column_names(data: Any) -> list[Hashable] | None:
    """The names of the columns of a table of any kind, or None if ``data`` names none."""
    if isinstance(data, Mapping):
        return list(data)
    if isinstance(data, np.ndarray):
        return list(data.dtype.names) if data.dtype.names else None
    if is_xarray(data):  # a numeric coordinate gives positions, not names
        labels = data.indexes.get(data.dims[1]) if data.ndim == 2 else None
        return list(labels) if labels is not None and labels.inferred_type == "string" else None
    names = getattr(data, "column_names", None) if hasattr(data, "schema") else None  # Arrow's columns are its arrays
    names = getattr(data, "columns", None) if names is None else names
    return None if names is None else list(names)


def named_row(row: Any) -> dict[Hashable, Any] | None:
    """The entries of a Series, a flat DataArray, a named tuple or a dict of numbers, if strings name them all."""
    row = row.to_series() if is_xarray(row) and getattr(row, "ndim", 0) == 1 else row
    row = row._asdict() if isinstance(row, tuple) and hasattr(row, "_asdict") else row
    if not (isinstance(row, dict) or is_series(row)) or is_dask(row):
        return None
    return dict(row.items()) if all(isinstance(k, str) and np.isscalar(v) for k, v in row.items()) else None


def columns_by_name(table: Any, variables: Sequence[Hashable], name: str) -> Any:
    """The values of a table's columns in the order of ``variables``: an array, or a Dask array if they are lazy."""
    columns = column_names(table) or []
    position = {column: j for j, column in enumerate(columns)}
    if len(position) < len(columns):
        repeated = next(column for j, column in enumerate(columns) if position[column] != j)
        raise ValueError(f"{name} has two columns named {repeated!r}; rename one")
    missing = [variable for variable in variables if variable not in position]
    unnamed = len(missing) == len(columns) and list(variables) == list(range(len(columns)))
    if missing and not unnamed:
        raise ValueError(f"{name} has no column named {missing[0]!r}; its columns are {columns[:12]}")
    wanted = columns if unnamed else list(variables)
    if isinstance(table, Mapping | np.ndarray) or hasattr(type(table), "column_names"):
        return _stacked({column: table[column] for column in wanted}, table, name)
    if is_xarray(table):
        return table.data[:, [position[column] for column in wanted]]
    frame = table if unnamed else table[wanted]
    if is_dask(frame):
        values = frame.map_partitions(_numbers_of, name, meta=np.empty((0, len(wanted))))
        return values.compute_chunk_sizes()
    return _numbers_of(frame, name)


def _numbers_of(frame: Any, name: str) -> Array:
    """A DataFrame's values, with NaN for whatever it counts as missing."""
    array = frame.to_numpy()
    if array.dtype.kind != "O" or not hasattr(frame, "isna"):
        return array
    array, floats = np.where(frame.isna().to_numpy(), np.nan, array), np.empty(array.shape)
    for j, column in enumerate(frame.columns):
        try:
            floats[:, j] = array[:, j]
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must hold real numbers; encode or drop its column {column!r} ({error})") from None
    return floats


def _stacked(columns: dict[Hashable, Any], table: Any, name: str) -> Any:
    """Columns of ``table`` side by side. A number stands for a constant column, and numbers alone for one point."""
    parts = list(columns.values())
    if is_xarray(table):
        axes = [dim for dim in table.dims if dim in parts[0].dims]
        if any(set(part.dims) != set(axes) for part in parts):
            raise ValueError(f"the variables of {name} have different dimensions; select those that share theirs")
        parts = [part.transpose(*axes).data.ravel() if axes else part.data for part in parts]
    else:
        parts = [aligned(part, table, f"column {label!r} of {name}") for label, part in columns.items()]
    if not all(is_dask(part) and hasattr(part, "numblocks") for part in parts):
        parts = [as_floats(part, f"column {label!r} of {name}") for label, part in zip(columns, parts, strict=True)]
    shapes = {label: part.shape for label, part in zip(columns, parts, strict=True) if part.ndim}
    if len(set(shapes.values())) > 1 or any(len(shape) > 1 for shape in shapes.values()):
        raise ValueError(f"the columns of {name} must be flat and of one length, not {shapes!s:.200}")
    return np.stack(parts if is_dask(parts[0]) else np.broadcast_arrays(*parts), axis=-1)


def row_index(data: Any) -> Any:
    """The pandas index that labels the rows of ``data``, if there is one in memory."""
    if is_xarray(data):
        return data.indexes.get(next(iter(data.dims), None))
    if isinstance(data, Mapping):
        return next((index for index in map(row_index, data.values()) if index is not None), None)
    if isinstance(data, list | tuple):
        indexes: list[Any] = [row_index(chunk) for chunk in data] if data and hasattr(data[0], "columns") else [None]
        return None if any(index is None for index in indexes) else indexes[0].append(indexes[1:])
    index = getattr(data, "index", None)
    return index if hasattr(index, "get_indexer") else None


def aligned(values: Any, data: Any, name: str) -> Any:
    """``values``, which hold one entry for each row of ``data``, in the order of those rows if both label them."""
    own, wanted = row_index(values), row_index(data)
    if own is None or wanted is None or own.equals(wanted) or not hasattr(values, "shape"):
        return values
    if own.is_unique and own.nlevels == wanted.nlevels and (positions := own.get_indexer(wanted)).min(initial=0) >= 0:
        return values.iloc[positions] if hasattr(values, "iloc") else values[positions]
    unlabelled = any(index.equals(sys.modules["pandas"].RangeIndex(len(index))) for index in (own, wanted))
    if unlabelled and len(own) == len(wanted):
        return values
    raise ValueError(
        f"the index of {name} {'lacks labels of' if own.is_unique else 'repeats labels and differs from'} the data's "
        "index, so they cannot be matched; give both one index, or pass plain arrays to match rows by position"
    )


def is_grouped(data: Any) -> bool:
    """Whether this is a ``groupby`` or ``resample`` of pandas or xarray, or a list of its items."""
    if isinstance(data, list):
        return bool(data) and all(map(_is_keyed_table, data))
    return type(data).__name__.endswith(("GroupBy", "Resampler", "Resample"))


def groups_of(data: Any) -> list[Any] | None:
    """The groups, without the columns that they are grouped by, or None unless ``data`` `is_grouped`."""
    if not is_grouped(data):
        return None
    items = [(key if isinstance(key, tuple) else (key,), group) for key, group in data]
    if not items or not hasattr(items[0][1], "columns"):
        return [group for _, group in items]
    keys = [c for c in items[0][1].columns if all(_holds_key(group[c], key) for key, group in items)]
    return [group.drop(columns=keys) for _, group in items]


def _is_keyed_table(item: Any) -> bool:
    return isinstance(item, tuple) and len(item) == 2 and isinstance(item[0], Hashable) and hasattr(item[1], "iloc")


def _holds_key(column: Any, key: tuple[Hashable, ...]) -> bool:
    return bool(column.iloc[:1].isin(key).all() and column.nunique() <= 1)
