"""The range of each variable over which a function is searched or drawn."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from treenet.bases import as_domains
from treenet.bases.basis import FullBasis
from treenet.defaults import answers as tuning
from treenet.errors import DomainError
from treenet.functions.batches import as_variables
from treenet.inputs import Array


def usual_range(basis: FullBasis) -> tuple[float, float]:
    """The domain without its thin tails, such as those of a normal distribution or of a map fitted to data."""
    low, high = basis.domain
    if basis.measure.discrete:
        return low, high
    first, last = basis.measure.quantile(np.array([tuning.TAIL_MASS, 1 - tuning.TAIL_MASS])).tolist()
    thin = tuning.THIN_TAIL * (last - first)
    return first if first - low > thin else low, last if high - last > thin else high


def given_ranges(domain: Any, bases: Sequence[FullBasis], variables: Sequence[Hashable]) -> dict[Hashable, Array]:
    """The intervals in ``domain``, which is None, one pair, one for each variable, or a mapping for some of them."""
    if domain is None:
        return {}
    named = as_variables(list(domain), variables, "domain") if isinstance(domain, Mapping) else variables
    ranges = dict(zip(named, as_domains(domain, named), strict=True))
    for variable, basis in zip(variables, bases, strict=True):
        if variable in ranges:
            low, high = ranges[variable]
            ends = np.array([np.ceil(low), np.floor(high)] if basis.measure.discrete else [low, high])
            if ends[0] > ends[1] or not basis.contains(ends).all():
                raise DomainError(
                    f"domain has ({low:g}, {high:g}) for variable {variable!r}, which is no part of its domain "
                    f"{basis.domain}; give an interval within that"
                )
            ranges[variable] = ends
    return ranges
