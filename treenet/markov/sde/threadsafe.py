"""Make users' callables fit to be called from many threads, whether or not numba compiled them."""

from __future__ import annotations

import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from types import FunctionType, MethodType
from typing import Any

SEARCH_DEPTH = 4  # levels of wrappers and helpers that are searched for a parallel function

# numba's fallback threading layer, workqueue, aborts the process if two threads are in parallel code at once.
_one_caller = threading.RLock()


class ThreadSafe:
    """``function``, called by one thread at a time if it may start numba's threads, and without the GIL if compiled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = _without_gil(function)
        self.parallel = "numba" in sys.modules and _reaches_parallel(function)
        self.called = False  # parallel code that the search missed has started its layer after one call

    def __call__(self, *arguments: Any) -> Any:
        if self.called and not self.parallel and not _workqueue_started():
            return self.function(*arguments)
        with _one_caller:
            self.called = True
            return self.function(*arguments)


def _workqueue_started() -> bool:
    try:
        return bool(sys.modules["numba"].threading_layer() == "workqueue")
    except (KeyError, AttributeError, ValueError):
        return False


def _options(function: Any) -> dict[str, Any]:
    """The options that numba compiled the function with."""
    return getattr(function, "targetoptions", {}) if type(function).__module__.startswith("numba.") else {}


def _reaches_parallel(function: Any) -> bool:
    level = [function]
    for _ in range(SEARCH_DEPTH):
        if any(_options(item).get("parallel") for item in level):
            return True
        level = list({id(part): part for item in level for part in _parts(item) if callable(part)}.values())
    return False


def _parts(item: Any) -> list[Any]:
    """What a callable refers to."""
    if isinstance(item, partial):
        return [item.func, *item.args, *item.keywords.values()]
    if isinstance(item, MethodType):
        return [item.__func__, *getattr(item.__self__, "__dict__", {}).values()]
    if isinstance(item, FunctionType):
        parts = [*(item.__globals__.get(name) for name in item.__code__.co_names), *(item.__defaults__ or ())]
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # the cell is empty
                parts.append(cell.cell_contents)
        return parts
    if _options(item):
        return [getattr(item, "py_func", None)]
    return [] if isinstance(item, type) else [type(item).__call__, *getattr(item, "__dict__", {}).values()]


def _without_gil(function: Any) -> Any:
    """Make a compiled function let other threads run, as ``nogil=True`` does. Anything else is returned as it is."""
    options = _options(function)
    inlined = options.get("inline", "never") != "never"  # a caller would compile its source anew
    if not options.get("nopython") or options.get("nogil") or inlined or not getattr(function, "overloads", None):
        return function
    return _nogil_caller(function, tuple(compiled.entry_point for compiled in list(function.overloads.values())))


@lru_cache(maxsize=32)
def _nogil_caller(function: Any, machine_code: tuple[Any, ...]) -> Any:
    """``machine_code`` is in the cache's key, so that a function that was recompiled gets a new caller."""
    return sys.modules["numba"].njit(nogil=True)(lambda *arguments: function(*arguments))
