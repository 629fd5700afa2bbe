"""Progress bars, the local thread pool, and optional compiled kernels."""

from __future__ import annotations

import importlib
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from itertools import chain, islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

__all__ = [
    "kernel_decorator",
    "load_kernels",
    "progress_bar",
    "raise_if_cancelled",
    "single_threaded",
    "thread_count",
    "thread_map",
]

_T = TypeVar("_T")
_R = TypeVar("_R")

_local = threading.local()
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


def progress_bar(total: int | None, description: str, progress: bool | None, unit: str = "it") -> Any:
    """A tqdm bar. With ``progress=None`` it shows on a terminal or in a notebook, once work has taken a second."""
    from tqdm.auto import tqdm

    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    shown = watched if progress is None else progress
    return tqdm(total=total, desc=description, unit=unit, disable=not shown, delay=0 if progress else 1, leave=False)


@cache
def load_kernels(module: str) -> Any:
    """The module of numba kernels with this name, or None if numba is missing or switched off."""
    try:
        numba = importlib.import_module("numba")
    except ImportError:
        return None
    return None if numba.config.DISABLE_JIT else importlib.import_module(module)


def kernel_decorator(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """For modules of kernels: ``numba.njit`` with these options, free of the interpreter lock, and cached on disk."""
    jit = partial(importlib.import_module("numba").njit, nogil=True, error_model="numpy", **options)

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            return jit(cache=True)(function)
        except RuntimeError:  # there is no writable directory for the cache
            return jit()(function)

    return compiled


def thread_count() -> int:
    """Threads for local work: TREENET_NUM_THREADS, else this process's cores; one inside `single_threaded`."""
    if getattr(_local, "single", False):
        return 1
    setting = os.environ.get("TREENET_NUM_THREADS")
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise ValueError(f"TREENET_NUM_THREADS must be a positive integer, not {setting!r}")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _thread_pools() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)

    return ThreadpoolController()


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run as one worker among many: BLAS gets one thread, and `thread_map` starts none."""
    was_single, _local.single = getattr(_local, "single", False), True
    with _blas_lock:  # the BLAS limit is per process, so the first thread in sets it and the last one out lifts it
        _blas_limits.append(_blas_limits[0] if _blas_limits else _thread_pools().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        _local.single = was_single
        with _blas_lock:
            limit = _blas_limits.pop()
            if not _blas_limits:
                limit.restore_original_limits()


def raise_if_cancelled() -> None:
    """Call this often in long work under `thread_map`: it ends the work once the caller has failed or stopped."""
    stop = getattr(_local, "stop", None)
    if stop is not None and stop.is_set():
        raise CancelledError


def thread_map(work: Callable[[_T], _R], items: Iterable[_T]) -> Iterator[_R]:
    """``map`` on all cores, in order. Few items are in flight, so memory is bounded and Ctrl-C acts promptly."""
    threads, items = thread_count(), iter(items)
    first = list(islice(items, 2))
    if threads == 1 or len(first) < 2:
        yield from map(work, chain(first, items))
        return

    stop = threading.Event()

    def run(item: _T) -> _R:
        _local.stop = stop
        with single_threaded():
            return work(item)

    pool = ThreadPoolExecutor(threads)
    pending: deque[Future[_R]] = deque()
    try:
        for item in chain(first, items):
            pending.append(pool.submit(run, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
