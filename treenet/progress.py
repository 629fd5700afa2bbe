"""Progress bars that leave the process as it was: they start no thread and make no multiprocessing lock."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_STAGE_FORMAT = "{desc} |{bar}| {n_fmt}/{total_fmt} [{elapsed}]"

_local = threading.local()


@cache
def _bar_type() -> Any:
    from tqdm.auto import tqdm

    return type("Bar", (tqdm,), {"monitor_interval": 0, "_lock": threading.RLock()})


def _shown(progress: bool | None) -> bool:
    stream = sys.stderr
    if stream is None or getattr(stream, "closed", False):
        return False
    if progress is not None:
        return progress
    return "ipykernel" in sys.modules or (hasattr(stream, "isatty") and stream.isatty())


def _new_bar(progress: bool | None, **options: Any) -> Any:
    return _bar_type()(disable=not _shown(progress), delay=0 if progress else 1, miniters=0, leave=False, **options)


def progress_bar(total: int | None, description: str, progress: bool | None, unit: str = "it") -> Any:
    """A tqdm bar for a ``with`` block, or inside `stages` the next stage of its bar.

    With ``progress=None`` it shows on a terminal or in a notebook, once work has taken a second.
    """
    shared = getattr(_local, "bar", None)
    if shared is None or progress is False:
        return _new_bar(progress, total=total, desc=description, unit=unit)
    return _stage(shared, total, description)


@contextmanager
def stages(progress: bool | None) -> Iterator[None]:
    """One display for a long fit. Each `progress_bar` inside takes its turn on one bar, which names the stage."""
    if getattr(_local, "bar", None) is not None:
        yield
        return
    with _new_bar(progress, desc="working", bar_format=_STAGE_FORMAT) as _local.bar:
        try:
            yield
        finally:
            _local.bar = None


@contextmanager
def _stage(bar: Any, total: int | None, description: str) -> Iterator[Any]:
    outer = getattr(bar, "desc", ""), bar.total, bar.n
    _move(bar, description, total, 0)
    bar.update(0)
    try:
        yield bar
    finally:
        _move(bar, *outer)


def _move(bar: Any, description: str, total: int | None, done: int) -> None:
    bar.desc, bar.total, bar.n, bar.last_print_n = description, total, done, done
