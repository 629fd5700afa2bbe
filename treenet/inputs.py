"""Turn arguments, as people bring them, into clean values, or say what is wrong with them."""

from __future__ import annotations

import hashlib
import numbers
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from treenet.containers import (
    Array,
    aligned,
    as_floats,
    column_names,
    columns_by_name,
    groups_of,
    is_dask,
    is_series,
    is_xarray,
    named_row,
    row_index,
)

__all__ = [
    "DEFAULT_SEED",
    "Array",
    "Seed",
    "aligned",
    "as_count",
    "as_floats",
    "as_number",
    "as_points",
    "as_positive",
    "as_rows",
    "as_seed",
    "child_seed",
    "column_names",
    "frozen",
    "groups_of",
    "is_dask",
    "is_series",
    "is_xarray",
    "per_variable",
    "require_finite",
    "row_index",
]

Seed = int | np.random.SeedSequence | np.random.Generator | None


def as_count(value: Any, name: str, minimum: int = 1) -> int:
    """An integer of at least ``minimum``. Whole floats such as 1e5 are accepted."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be an integer, not {value!r}")
    if not float(value).is_integer() or value < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}")
    return int(value)  # type: ignore[call-overload]


def as_positive(value: Any, name: str, *, zero: bool = False) -> float:
    """A finite float above zero, or at least zero if ``zero``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    number = float(value)
    if not np.isfinite(number) or number < 0 or (number == 0 and not zero):
        raise ValueError(f"{name} must be finite and {'at least' if zero else 'above'} 0, not {value!r}")
    return number


def as_number(value: Any) -> complex:
    """A Python float or complex. A NumPy scalar would wrap around, or round, in its own narrow type."""
    return float(value) if isinstance(value, numbers.Real) else complex(value)


class _DefaultSeed(int):
    """The type of `DEFAULT_SEED`, which tells a seed that was left out from an explicit 0."""

    def __repr__(self) -> str:
        return "DEFAULT_SEED"


DEFAULT_SEED: int = _DefaultSeed(0)


def _fingerprint(context: Any) -> int:
    """A hash of strings, numbers, arrays, savable objects and collections of those, the same in every process."""
    digest, waiting = hashlib.sha256(), [context]
    while waiting:
        item = waiting.pop()
        if isinstance(item, np.ndarray):
            digest.update(f"array{item.shape}".encode())
            rows = np.atleast_1d(item)
            step = max(2**18 * len(rows) // max(rows.size, 1), 1)
            for start in range(0, len(rows), step):
                digest.update(np.ascontiguousarray(rows[start : start + step], np.result_type(rows, float)).data)
        elif isinstance(item, Mapping):
            waiting.append(list(item.items()))
        elif isinstance(item, list | tuple):
            digest.update(f"list{len(item)}".encode())
            waiting.extend(item)
        elif isinstance(item, numbers.Number):
            digest.update(repr(as_number(item)).encode())
        elif hasattr(item, "to_state"):
            waiting.append(item.to_state())
        else:  # any other repr may hold an address
            digest.update((repr(item) if isinstance(item, str) else type(item).__name__).encode())
    return int.from_bytes(digest.digest()[:16], "little")


def as_seed(seed: Seed, *context: Any) -> np.random.SeedSequence:
    """A SeedSequence. A Generator is advanced, as it is by any draw; None takes fresh entropy.

    `DEFAULT_SEED` gives a stream that depends on ``context``: the name of the caller, and its inputs. So the same
    call repeats, and no two different calls share their noise.
    """
    if isinstance(seed, _DefaultSeed):
        return np.random.SeedSequence(_fingerprint(context))
    if isinstance(seed, np.random.SeedSequence):
        return seed
    if isinstance(seed, np.random.Generator):
        return np.random.SeedSequence(seed.integers(2**32, size=4).tolist())
    if seed is None:
        return np.random.SeedSequence()
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral):
        raise TypeError(f"seed must be an int, a SeedSequence or a Generator, not {seed!r}")
    return np.random.SeedSequence(as_count(seed, "seed", 0))


def child_seed(seed: np.random.SeedSequence, *key: int) -> np.random.SeedSequence:
    """The independent stream numbered ``key``. Unlike ``spawn``, this leaves ``seed`` as it was."""
    return np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, *key))


def frozen(array: Any, dtype: Any = None) -> Array:
    """A read-only, C-ordered copy."""
    copy = np.array(array, dtype=dtype, order="C")
    copy.flags.writeable = False
    return copy


def require_finite(
    rows: Array,
    name: str,
    variables: Sequence[Hashable] | None = None,
    first_row: int = 0,
    remedy: str = "drop or fill that row",
) -> None:
    """Refuse NaN and infinity in a 2D array that starts at row ``first_row`` of the argument ``name``."""
    finite = np.isfinite(rows)
    if not finite.all():
        row, column = (int(i) for i in np.unravel_index(np.argmin(finite), rows.shape))
        label = column if variables is None else variables[column]
        raise ValueError(f"{name} has {rows[row, column]} at row {first_row + row}, column {label!r}; {remedy}")


def as_rows(x: Any, variables: Sequence[Hashable], name: str = "x") -> tuple[Any, bool]:
    """An ``(n, d)`` array with columns in the order of ``variables``, and whether ``x`` was one point.

    Arrays are neither copied nor read, so a memory map stays on disk: pass slices of the result to `as_floats`
    and `require_finite`. The columns of a DataFrame, Dataset or dict are matched by name, as are the entries of
    one of their rows. If there is one variable, a longer vector is a column of points.
    """
    d, listed = len(variables), isinstance(x, list) and len(x) > 0
    if (first := named_row(x[0] if listed else x)) and first.keys() >= set(variables):
        named = [named_row(row) or {} for row in x] if listed else []
        x = {v: [row.get(v, np.nan) for row in named] for v in variables} if listed else first
    if is_series(x) and (d > 1 or _names_a_row(x, variables)):
        x = columns_by_name(x.to_frame().T, variables, name)[0]
    elif column_names(x) is not None:
        x = columns_by_name(x, variables, name)
    rows = x if type(x) in (np.ndarray, np.memmap) else as_floats(x, name)
    if rows.shape == (d,) or (rows.ndim == 0 and d == 1):
        return rows.reshape(1, d), True
    if rows.ndim == 1 and d == 1:
        return rows[:, None], False
    if rows.ndim != 2 or rows.shape[1] != d:
        hint = "; its axes look swapped, so transpose it" if rows.ndim == 2 and len(rows) == d else ""
        raise ValueError(f"{name} has shape {rows.shape}, but needs {d} columns: pass shape (n, {d}) or ({d},){hint}")
    return rows, False


def as_points(x: Any, variables: Sequence[Hashable], name: str = "x") -> tuple[Array, bool]:
    """`as_rows`, read whole into a finite float64 array."""
    rows, single = as_rows(x, variables, name)
    points = as_floats(rows, name)
    require_finite(points, name, variables)
    return points, single


def _names_a_row(series: Any, variables: Sequence[Hashable]) -> bool:
    """Whether a Series is a row that holds the one variable, and not that variable's column."""
    return any(v != series.name and not isinstance(v, numbers.Integral) and v in series.index for v in variables)


def per_variable(value: Any, variables: Sequence[Hashable], name: str, *, single: bool) -> tuple[Any, ...]:
    """One entry for each variable, from a mapping, a sequence, or (if ``single``) one value for all."""
    if single:
        return (value,) * len(variables)
    if hasattr(value, "columns"):
        value = {column: value[column] for column in value.columns}
    elif is_series(value) and any(variable in value.index for variable in variables):
        value = dict(value.items())
    if isinstance(value, Mapping):
        known = set(variables)
        for variable in value:
            if variable not in known:
                raise ValueError(f"{name} names {variable!r}, which is not among the variables {list(variables)[:12]}")
        for variable in variables:
            if variable not in value:
                raise ValueError(f"{name} has no entry for variable {variable!r}; give one for every variable")
        return tuple(value[variable] for variable in variables)
    if isinstance(value, str | set | frozenset) or not hasattr(value, "__len__") or getattr(value, "ndim", 1) == 0:
        raise TypeError(f"{name} must be one value, or a sequence or mapping with one per variable, not {value!r}")
    if len(value) != len(variables):
        raise ValueError(f"{name} has {len(value)} entries for {len(variables)} variables; give one, or one for each")
    return tuple(value)
