"""Read the arguments of `fit_function` as one table: the points, then the value, then any slopes."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from treenet import defaults
from treenet.data import Block, Samples, as_samples, variables_of, workers
from treenet.data.dask_arrays import DaskRows
from treenet.data.samples import _as_weights
from treenet.data.shards import Table, as_table, shard_rows, table_shards
from treenet.errors import DomainError
from treenet.inputs import Array, is_series
from treenet.network import Tree

Categories = Mapping[Hashable, tuple[Any, ...]]  # for each categorical variable, the label of each code


class _Joined(Samples):
    """Tables of different widths, side by side."""

    def __init__(self, tables: Sequence[Table], weights: Any, executor: Any) -> None:
        lengths = {table.name: table.data.shape[0] for table in tables if hasattr(table.data, "shape")}
        if len(set(lengths.values())) > 1:
            raise ValueError(f"{' and '.join(lengths)} must have the same number of rows, not {list(lengths.values())}")
        lazy = [table.data for table in tables if isinstance(table.data, DaskRows)]
        if executor is None and lazy:
            executor = lazy[0].holder or workers.default_client()
        labels = [(table.name, variable) for table in tables for variable in table.variables]
        count = -(-lengths["x"] // shard_rows(len(labels))) if "x" in lengths else None
        self._start(partial(table_shards, tables, _as_weights(weights)), count, labels, executor)


def read(
    x: Any, y: Any, gradients: Any, tree: Tree | None, weights: Any, executor: Any
) -> tuple[Samples, tuple[Hashable, ...], Categories]:
    """The rows, the variables, and the labels of those that are categorical."""
    if callable(y) and hasattr(x, "shape"):
        raise TypeError("y must hold the values at x, such as func(x); for a black box, use interpolate")
    if isinstance(x, Samples) or isinstance(y, str):
        return _by_name(x, y, gradients, tree, weights, executor)
    if is_series(y) and hasattr(x, "columns") and hasattr(x, "index") and _reordered(x.index, y.index):
        raise ValueError("x and y have the same index in different orders; align them with y.loc[x.index]")
    categories = categories_of(x, None if tree is None else tree.variables)
    x = encoded(x, categories, None if tree is None else tree.variables)
    variables = variables_of(x, "x") if tree is None else tree.variables
    if callable(y) or (isinstance(x, list | tuple) and isinstance(y, list | tuple) and np.ndim(x[0]) == 2):
        y = partial(_as_columns, y)
    labels = variables_of(y, "y")
    if len(labels) != 1:
        raise ValueError(f"y has {len(labels)} columns; pass one value for each row, and fit each column by itself")
    tables = [as_table(x, variables, "x"), as_table(y, labels, "y")]
    tables += [] if gradients is None else [as_table(gradients, variables, "gradients")]
    return _Joined(tables, weights, executor), variables, categories


def _as_columns(chunks: Any) -> Iterator[Any]:
    """Chunks of values, each as a table of one column."""
    for chunk in chunks() if callable(chunks) else chunks:
        yield np.asanyarray(chunk)[:, None] if np.ndim(chunk) == 1 else chunk


def _reordered(first: Any, second: Any) -> bool:
    return len(first) == len(second) and not first.equals(second) and bool(first.isin(second).all())


def _by_name(
    x: Any, y: Any, gradients: Any, tree: Tree | None, weights: Any, executor: Any
) -> tuple[Samples, tuple[Hashable, ...], Categories]:
    """`read`, where ``y`` names a column of ``x``."""
    if gradients is not None:
        raise ValueError("gradients cannot go with a y that names a column of x; pass the values as y")
    categories = {name: labels for name, labels in categories_of(x, None).items() if name != y}
    data = as_samples(encoded(x, categories, None), weights=weights, executor=executor)
    variables = (
        tuple(v for v in data.variables if not isinstance(y, Hashable) or v != y) if tree is None else tree.variables
    )
    for name in (y, *variables):
        if not isinstance(name, Hashable) or name not in data.variables:
            raise ValueError(f"x has no column {name!r:.40}; y must name one of {list(data.variables)[:12]}")
    columns = [data.variables.index(name) for name in (*variables, y)]
    return (
        data.map(partial(_columns, columns), (*variables, y)),
        variables,
        {v: categories[v] for v in variables if v in categories},
    )


def _columns(columns: Sequence[int], block: Block) -> Block:
    return block._replace(rows=block.rows[:, columns])


def _labelled_columns(x: Any, variables: Sequence[Hashable] | None) -> dict[Hashable, Any]:
    """The columns of a table in memory that may hold more than numbers, by variable. Of any other ``x``, none."""
    if is_series(x) and variables is not None and len(variables) > 1:
        x = x.to_frame().T
    if isinstance(x, Mapping) or (hasattr(x, "columns") and hasattr(x, "iloc") and not hasattr(x, "dask")):
        return {name: x[name] for name in x}
    if isinstance(x, list | tuple) and len(x) and np.ndim(x[0]) < 2:
        x = np.array(x, dtype=object) if np.asarray(x).dtype.kind in "OUS" else None
    if not isinstance(x, np.ndarray) or x.dtype.kind not in "OUS" or x.ndim not in (1, 2):
        return {}
    columns = x[None] if x.ndim == 1 and (variables is None or len(variables) == 1) else np.atleast_2d(x).T
    names = range(len(columns)) if variables is None else variables
    return dict(zip(names, columns, strict=True)) if len(names) == len(columns) else {}


def categories_of(x: Any, variables: Sequence[Hashable] | None) -> Categories:
    """The labels in each column that is categorical or holds text."""
    found = {}
    for name, column in _labelled_columns(x, variables).items():
        declared = str(getattr(column, "dtype", "")) == "category"
        if (variables is None or name in variables) and (declared or np.asarray(column).dtype.kind in "OUS"):
            seen = {label for label in np.asarray(column).ravel().tolist() if _is_label(label)}
            if declared or any(isinstance(label, str) for label in seen):
                found[name] = _in_order(seen)
    return found


def _is_label(value: Any) -> bool:
    return isinstance(value, Hashable) and value is not None and (value == value) is True


def _in_order(labels: set[Any]) -> tuple[Any, ...]:
    if labels and all(
        type(label) is int and 0 <= label < len(labels) + defaults.columns.SPARE_CODES for label in labels
    ):
        return tuple(range(max(labels) + 1))
    return tuple(sorted(labels, key=lambda label: (type(label).__name__, label)))


def codes(labels: Any, known: Sequence[Any], variable: Hashable) -> Array:
    """The positions of ``labels`` among those ``known``, with NaN where one is missing."""
    positions, given = {label: code for code, label in enumerate(known)}, np.asarray(labels, dtype=object)
    try:
        return np.reshape(
            [positions[label] if _is_label(label) else np.nan for label in given.ravel().tolist()], given.shape
        )
    except KeyError as error:
        raise DomainError(
            f"variable {variable!r} has the category {error.args[0]!r}, which was not in the data; "
            f"its categories are {list(known)[:12]}"
        ) from None


def encoded(x: Any, categories: Categories, variables: Sequence[Hashable] | None) -> Any:
    """``x`` with codes in place of labels. An array of numbers holds codes already."""
    columns = _labelled_columns(x, variables) if categories else {}
    if not columns:
        return x
    coded = {name: codes(column, categories[name], name) for name, column in columns.items() if name in categories}
    if isinstance(x, Mapping):
        return {**x, **coded}
    if hasattr(x, "columns"):
        x = x.copy()
        for name, column in coded.items():
            x[name] = column
        return x
    rows = np.column_stack([np.asarray(coded.get(name, columns.get(name)), float) for name in variables or columns])
    return rows[0] if np.ndim(x) == 1 and rows.shape[1] > 1 else rows
