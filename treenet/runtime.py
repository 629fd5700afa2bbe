"""The local thread pool, optional compiled kernels, and progress bars."""

from __future__ import annotations

import importlib
import os
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import cache, partial
from itertools import chain, islice
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

from treenet.progress import progress_bar, stages
from treenet.relay import Noted, Relay, noting

__all__ = [
    "kernel_decorator",
    "load_kernels",
    "progress_bar",
    "raise_if_cancelled",
    "single_threaded",
    "stages",
    "thread_count",
    "thread_map",
]

_T = TypeVar("_T")
_R = TypeVar("_R")

_local = threading.local()
_blas_lock = threading.Lock()
_blas_limits: list[Any] = []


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
    jit = partial(
        importlib.import_module("numba").njit, nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options
    )

    def compiled(function: Callable[..., Any]) -> Any:
        try:
            kernel = jit(cache=True)(function)
        except (RuntimeError, OSError):  # there is no writable directory for the cache
            return jit()(function)
        store = getattr(kernel, "_cache", None)
        for name in ("load_overload", "save_overload"):
            if hasattr(store, name):
                setattr(store, name, partial(_if_possible, getattr(store, name)))
        return kernel

    return compiled


def _if_possible(use_cache: Callable[..., Any], *arguments: Any) -> Any:
    """A cache that is full, gone or damaged counts as empty."""
    try:
        return use_cache(*arguments)
    except Exception:
        return None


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
def _blas(per_thread: bool) -> ThreadpoolController:
    """The BLAS libraries whose limit may be each thread's own, or the others, whose limit is the process's."""
    import scipy.linalg  # noqa: F401  (SciPy has a BLAS of its own, which must be loaded to be found)

    libraries = ThreadpoolController().select(user_api="blas")
    paths = [
        info["filepath"]
        for info in libraries.info()
        if per_thread == (info["internal_api"] == "mkl" or info.get("threading_layer") == "openmp")
    ]
    return libraries.select(filepath=paths)


def _set_limits(limits: Iterable[tuple[Any, int]]) -> list[tuple[Any, int]]:
    """Set these libraries' numbers of threads, and return the former numbers of those that changed."""
    changed = []
    for library, count in limits:
        if (former := library.get_num_threads()) not in (count, None):
            changed.append((library, former))
            library.set_num_threads(count)
    if changed:
        # threadpoolctl 3.8 ignores all other threads until the one that set a limit has left a block like this.
        with _blas(False).select(filepath=[]).limit():
            pass
    return changed


def _limit_to_one(per_thread: bool) -> list[tuple[Any, int]]:
    return _set_limits((library, 1) for library in _blas(per_thread).lib_controllers)


@contextmanager
def single_threaded() -> Iterator[None]:
    """Run as one worker among many: BLAS gets one thread, and `thread_map` starts none."""
    if getattr(_local, "single", False):
        yield
        return
    with _blas_lock:  # the first thread in sets the process's limit, and the last one out lifts it
        own = _limit_to_one(per_thread=True)
        _blas_limits.append(_blas_limits[0] if _blas_limits else _limit_to_one(per_thread=False))
    try:
        _local.single = True
        yield
    finally:
        _local.single = False
        with _blas_lock:
            shared = _blas_limits.pop()
            _set_limits(own if _blas_limits else own + shared)


def run_as_worker(stopped: Callable[[], bool] | None, work: Callable[..., _R], *arguments: Any) -> _R:
    """``work(*arguments)``, `single_threaded`, and until `raise_if_cancelled` finds that the caller has ``stopped``."""
    outer, _local.stopped = getattr(_local, "stopped", None), stopped
    try:
        raise_if_cancelled()
        with single_threaded():
            return work(*arguments)
    finally:
        _local.stopped = outer


def raise_if_cancelled() -> None:
    """Call this often in long work on any worker: it ends the work once the caller has failed or stopped."""
    stopped = getattr(_local, "stopped", None)
    if stopped is not None and stopped():
        raise CancelledError


def thread_map(work: Callable[[_T], _R], items: Iterable[_T]) -> Iterator[_R]:
    """``map`` on all cores, in order. Few items are in flight, so memory is bounded and Ctrl-C acts promptly.

    Warnings from `treenet.errors.warn` are given in the caller's thread, and not again for every item.
    """
    with closing(_on_threads(noting(work), iter(items))) as results:
        yield from map(Relay(), results)


def _on_threads(work: Callable[[_T], Noted], items: Iterator[_T]) -> Generator[Noted, None, None]:
    threads = thread_count()
    first = list(islice(items, 2))
    if threads == 1 or len(first) < 2:
        yield from map(work, chain(first, items))
        return

    stop, pool = threading.Event(), ThreadPoolExecutor(threads)
    pending: deque[Future[Noted]] = deque()
    try:
        for item in chain(first, items):
            pending.append(pool.submit(run_as_worker, stop.is_set, work, item))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)
