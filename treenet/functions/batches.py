"""Work through many points in blocks, on all cores and in bounded memory."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from treenet.bases.basis import FullBasis
from treenet.bases.univariate import called
from treenet.errors import DomainError
from treenet.inputs import Array, as_floats, as_rows, require_finite
from treenet.runtime import load_kernels, thread_map

_POINTS = 4096  # enough to hide the interpreter's overhead, and few enough to stay in the cache
_VALUES = 2**22


def compiled_kernels() -> Any:
    """The module of numba kernels, or None without numba."""
    return load_kernels("treenet.functions.kernels")


def block_length(values_per_point: float) -> int:
    """How many points to take at once, if each needs this many temporary values."""
    return int(np.clip(_VALUES / max(values_per_point, 1), 16, _POINTS))


def transposed(rows: Array) -> Array:
    columns = np.empty(rows.shape[::-1], rows.dtype)
    for start in range(0, len(rows), 64):  # in strips, which stay in the cache
        columns[:, start : start + 64] = rows[start : start + 64].T
    return columns


def over_points(work: Callable[[Array], Array], x: Any, variables: Sequence[Hashable], length: int) -> Any:
    """``work``, which maps columns ``(d, n)`` to ``(n, ...)``, on all of ``x``. One point gives one result."""
    rows, single = as_rows(x, variables)
    if len(rows) == 0:
        return np.zeros((0, *work(np.zeros((len(variables), 0))).shape[1:]))
    if len(rows) > length:  # an even number of equal blocks shares out well, and does not depend on the threads
        length = math.ceil(len(rows) / (2 * math.ceil(len(rows) / (2 * length))))
        length += -length % 64 if length > 256 else 0

    def block(start: int) -> Array:
        points = as_floats(rows[start : start + length], "x")
        require_finite(points, "x", variables, start)
        return work(transposed(points))

    starts, result = range(0, len(rows), length), np.empty(0)
    for start, values in zip(starts, thread_map(block, starts), strict=True):
        if start == 0:
            result = np.empty((len(rows), *values.shape[1:]), values.dtype)
        result[start : start + length] = values
    return result[0] if single else result


def values_at(f: Callable[[Array], Any], points: Array, name: str = "f", *, scalar: bool = True) -> Array:
    """A user's ``f`` at ``points`` ``(n, d)``, checked to be real, finite and ``(n,)``, or else ``(n, ...)``."""
    values = as_floats(called(f, points, name), f"the value of {name}")
    if scalar and values.shape == points.shape == (len(points), 1):  # an element-wise function of one variable
        values = values[:, 0]
    if (values.shape if scalar else values.shape[:1]) != points.shape[:1]:
        raise ValueError(
            f"{name} returned shape {values.shape} for points of shape {points.shape}; give one value for each row, "
            f"as shape {points.shape[:1]}, or wrap code for one point in tn.pointwise"
        )
    if not np.isfinite(values).all():
        row = np.argwhere(~np.isfinite(values))[0, 0]
        raise ValueError(f"{name} returned {values[row]} at {points[row]}; it must be finite at every point")
    return values


def require_inside(columns: Array, bases: Sequence[FullBasis], variables: Sequence[Hashable], name: str) -> None:
    """Refuse a point outside the domain, where an expansion means nothing."""
    low, high = columns.min(axis=1, initial=np.inf).tolist(), columns.max(axis=1, initial=-np.inf).tolist()
    for j, basis in enumerate(bases):
        if not basis.covers(low[j], high[j]):
            inside = basis.contains(columns[j])
            if not inside.all():
                domain = f"0, 1, ..., {basis.domain[1]:.0f}" if basis.measure.discrete else basis.domain
                domain = f"{domain} with atoms at {basis.measure.atoms}" if len(basis.measure.atoms) else domain
                raise DomainError(
                    f"{name} has {columns[j, np.argmin(inside)]} for variable {variables[j]!r}, outside its domain "
                    f"{domain}; stay inside it, or use a basis on a wider domain"
                )


def as_variables(chosen: Any, variables: Sequence[Hashable], name: str = "variables") -> list[Hashable]:
    """Distinct members of ``variables``, from one of them or an iterable of them."""
    known = {variable: variable for variable in variables}
    one = isinstance(chosen, str) or not isinstance(chosen, Iterable) or (type(chosen) is tuple and chosen in known)
    listed: dict[Hashable, None] = {}
    for variable in [chosen] if one else chosen:
        if not isinstance(variable, Hashable) or variable not in known:
            raise ValueError(f"{name} names {variable!r}, which is not among the variables {list(variables)[:12]}")
        if variable in listed:
            raise ValueError(f"{name} names {variable!r} twice; name each variable once")
        listed[known[variable]] = None
    return [v for v in variables if v in listed] if isinstance(chosen, set | frozenset) else list(listed)
