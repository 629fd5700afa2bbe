"""Carry the warnings of work on other threads and in other processes back to the caller."""

from __future__ import annotations

import os
import re
import threading
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from typing import Any, NamedTuple

from treenet.errors import collecting, warn

_IMPORT = uuid.uuid4().int  # with the process id, this tells processes apart, on one machine or on several
_lock = threading.Lock()
_recording = ExitStack()
_recorders = 0


class Noted(NamedTuple):
    """A result with the warnings given on the way, grouped by their category and their words without the numbers."""

    value: Any
    notes: dict[tuple[type[Warning], str], list[str]]

    def __add__(self, other: Any) -> Noted:
        return Noted(self.value + other.value, other.notes | self.notes)


class Relay:
    """Gives the warnings of many tasks. Of those that differ only in their numbers, the first task's are given."""

    def __init__(self) -> None:
        self._given: set[tuple[type[Warning], str]] = set()

    def __call__(self, noted: Noted) -> Any:
        for kind, messages in noted.notes.items():
            if kind not in self._given:
                self._given.add(kind)
                for message in messages:
                    warn(message, kind[0])
        return noted.value


def noting(work: Callable[..., Any]) -> Callable[..., Noted]:
    """``work``, changed to return its warnings with its result, wherever it is sent."""
    return partial(_noted, (os.getpid(), _IMPORT), work)


def _noted(home: tuple[int, int], work: Callable[..., Any], *arguments: Any) -> Noted:
    away = home != (os.getpid(), _IMPORT)  # at home, the warnings of other packages reach the caller by themselves
    with _recording_all() if away else nullcontext(), collecting() as given:
        value = work(*arguments)
    noted = Noted(value, {})
    for message, category in given:
        noted.notes.setdefault((category, re.sub(r"[-+.\d]+(e[-+]\d+)?", "", message)), []).append(message)
    return noted


@contextmanager
def _recording_all() -> Iterator[None]:
    """Collect every package's warnings. The filters belong to the process, so overlapping tasks share one change."""
    global _recorders
    with _lock:
        if not _recorders:
            _recording.enter_context(warnings.catch_warnings())
            warnings.simplefilter("always")
            warnings.showwarning = partial(_show, warnings.showwarning)
        _recorders += 1
    try:
        yield
    finally:
        with _lock:
            _recorders -= 1
            if not _recorders:
                _recording.close()


def _show(show: Callable[..., None], message: Warning | str, category: type[Warning], *place: Any) -> None:
    if collecting.given is None:
        show(message, category, *place)
    else:
        warn(str(message), UserWarning if "<locals>" in category.__qualname__ else category)  # it must pickle
