"""Read the arguments ``basis`` and ``domain``: one value for all variables, a sequence or a mapping."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from treenet.bases.basis import Bases, FullBasis
from treenet.bases.derived import as_basis
from treenet.bases.measures import as_domain, as_open_domain
from treenet.inputs import Array, is_series, per_variable


def bases_for(basis: Bases | None, variables: Sequence[Hashable]) -> tuple[FullBasis, ...]:
    """One complete basis for each variable, from one basis for all, a sequence or a mapping."""
    return tuple(_completed(per_variable(basis, variables, "basis", single=_is_single(basis))))


def optional_bases(basis: Bases | None, variables: Sequence[Hashable]) -> list[FullBasis | None]:
    """Like `bases_for`, with None where ``basis`` or an entry of it is None, or where a mapping has no entry."""
    entries = per_variable(_filled(basis, variables), variables, "basis", single=_is_single(basis))
    given = iter(_completed([entry for entry in entries if entry is not None]))
    return [None if entry is None else next(given) for entry in entries]


def as_domains(domain: Any, variables: Sequence[Hashable], *, open: bool = False) -> Array:
    """A ``(d, 2)`` array of intervals, from one ``(low, high)`` for all variables, a sequence or a mapping.

    With ``open``, an end may be infinite or None, and a variable may have None or no entry. All give infinite ends.
    """
    read = as_open_domain if open else as_domain
    if not (open and domain is None) and (isinstance(domain, str) or not hasattr(domain, "__len__")):
        raise TypeError(f"domain must be a pair (low, high), or one such pair for each variable, not {domain!r}")
    if domain is None or _is_one_pair(domain):
        return np.tile(read(domain), (len(variables), 1))
    entries = per_variable(_filled(domain, variables) if open else domain, variables, "domain", single=False)
    pairs = zip(variables, entries, strict=True)
    return np.array([read(pair, f"domain of variable {variable!r}") for variable, pair in pairs])


def _is_single(basis: Any) -> bool:
    return callable(basis) or not hasattr(basis, "__len__")


def _is_one_pair(domain: Any) -> bool:
    if isinstance(domain, Mapping) or hasattr(domain, "columns") or any(np.iterable(entry) for entry in domain):
        return False
    return len(domain) == 2 or any(end is not None for end in domain)


def _filled(value: Any, variables: Sequence[Hashable]) -> Any:
    """A mapping with None for each variable that it does not name. Anything else stays as it is."""
    named = isinstance(value, Mapping) or (is_series(value) and any(v in value.index for v in variables))
    return {**dict.fromkeys(variables), **dict(value.items())} if named else value


def _completed(entries: Sequence[Any]) -> list[FullBasis]:
    """Each entry as a `FullBasis`. Entries that are one object stay one object."""
    completed = {key: as_basis(entry) for key, entry in {id(entry): entry for entry in entries}.items()}
    return [completed[id(entry)] for entry in entries]
