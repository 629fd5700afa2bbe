"""The errors and warnings that treenet raises beyond plain ``ValueError`` and ``TypeError``."""

from __future__ import annotations

import importlib
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType

__all__ = [
    "AccuracyWarning",
    "DomainError",
    "FormatError",
    "SimulationError",
    "SizeError",
    "collecting",
    "require",
    "warn",
]


class DomainError(ValueError):
    """A point lies outside the domain on which an object is defined."""


class SizeError(ValueError):
    """An array would be too large. Raised before anything is allocated."""


class FormatError(ValueError):
    """A file is not one that this release of treenet can load."""


class SimulationError(ValueError):
    """A simulated path left the floating-point range."""


class AccuracyWarning(UserWarning):
    """A result was returned, but there is a stated reason not to trust it."""


class _Collector(threading.local):
    """Inside ``with collecting() as given``, this thread's calls of `warn` are put in ``given`` and not shown."""

    given: dict[tuple[str, type[Warning]], None] | None = None

    @contextmanager
    def __call__(self) -> Iterator[dict[tuple[str, type[Warning]], None]]:
        outer, self.given = self.given, {}
        try:
            yield self.given
        finally:
            self.given = outer


collecting = _Collector()


def warn(message: str, category: type[Warning] = AccuracyWarning) -> None:
    """Give a warning at the first caller outside this package."""
    if collecting.given is not None:
        collecting.given[message, category] = None
        return
    level, frame = 2, sys._getframe(1)
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith(("treenet.", "contextlib")):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra provides it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module.split('.')[0]}, which the '{extra}' extra provides: "
            f'run pip install ".[{extra}]" in a checkout of treenet'
        ) from error
