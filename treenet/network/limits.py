"""The largest array that treenet will allocate."""

from __future__ import annotations

import math
import os
from collections.abc import Iterable

from treenet.errors import SizeError

MAX_ENTRIES = 2**28  # 2 GiB of float64
MAX_AXES = 32  # the limit of NumPy 1


def max_entries() -> int:
    """The environment variable TREENET_MAX_ENTRIES, or else 2**28."""
    setting = os.environ.get("TREENET_MAX_ENTRIES")
    if not setting:
        return MAX_ENTRIES
    if not setting.isdecimal():
        raise ValueError(f"TREENET_MAX_ENTRIES must be a whole number, not {setting!r}")
    return int(setting)


def check_size(shape: Iterable[int], what: str, remedy: str = "") -> None:
    """Raise `SizeError` if an array of this shape would pass `max_entries` or have more than 32 axes."""
    sizes = [int(size) for size in shape]  # Python's integers cannot overflow
    entries, limit = math.prod(sizes), max_entries()
    if entries > limit:
        count = f"{entries:,}" if entries < 10**15 else f"about 10^{math.log10(entries):.0f}"
        fault = f"{count} entries, past the limit of {limit:,} (TREENET_MAX_ENTRIES)"
    elif len(sizes) > MAX_AXES:
        fault = f"{len(sizes)} axes, past the limit of {MAX_AXES}"
    else:
        return
    shown = ", ".join(map(str, sizes[:8])) + (", ..." if len(sizes) > 8 else "")
    raise SizeError(f"{what} is too large: shape ({shown}) has {fault}" + (f"; {remedy}" if remedy else ""))


def check_core(shape: Iterable[int], node: object) -> None:
    """`check_size` for the core of a node."""
    check_size(shape, f"the core of {node!r}", "use lower ranks, or the binarised tree that tree.binarize() gives")
