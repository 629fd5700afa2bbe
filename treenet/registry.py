"""The types that can be saved and loaded, by name. Plugins add theirs with `register`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib.metadata import entry_points
from typing import TypeVar

from treenet.errors import FormatError

__all__ = ["claim", "name_of", "register", "type_named"]

PLUGIN_GROUP = "treenet.plugins"

_T = TypeVar("_T", bound=type)
_types: dict[str, type] = {}
_names: dict[type, str] = {}
_room: ContextVar[int | None] = ContextVar("room", default=None)


def register(name: str) -> Callable[[_T], _T]:
    """Class decorator: save instances under ``name``.

    The class needs ``to_state(self) -> dict`` and a classmethod ``from_state(state)``. A state holds None, bools,
    numbers, strings, numeric arrays, tuples, lists, dicts and instances of other registered types.
    """

    def add(cls: _T) -> _T:
        for method in ("to_state", "from_state"):
            if not callable(getattr(cls, method, None)):
                raise TypeError(f"cannot register {cls.__name__} as {name!r}: give it a {method} method")
        known = _types.get(name, cls)
        if (known.__module__, known.__qualname__) != (cls.__module__, cls.__qualname__):
            raise ValueError(f"the name {name!r} belongs to {known.__module__}.{known.__qualname__}; choose another")
        _types[name], _names[cls] = cls, name
        return cls

    return add


def claim(size: int, what: str) -> None:
    """Call this before making ``size`` bytes, if a number in a state decides how many. It acts only during a load.

    All claims draw on the load's ``max_bytes``, and the one that passes it raises `FormatError`.
    """
    room = _room.get()
    if room is not None:
        if size > room:
            raise FormatError(f"{what} would take it past its limit on memory; if you trust the file, raise max_bytes")
        _room.set(room - size)


@contextmanager
def allowance(size: int) -> Iterator[None]:
    """Let the calls of `claim` in this block take ``size`` bytes in all."""
    token = _room.set(size)
    try:
        yield
    finally:
        _room.reset(token)


def name_of(cls: type) -> str | None:
    """The name that exactly this class was registered under, if any."""
    return _names.get(cls)


def type_named(name: str) -> type | None:
    """The class registered as ``name``, importing installed plugins until one provides it."""
    if name not in _types:
        # A plugin named like the type's prefix goes first, so that an unrelated broken plugin is never imported.
        for plugin in sorted(entry_points(group=PLUGIN_GROUP), key=lambda p: (not name.startswith(p.name), p.name)):
            plugin.load()
            if name in _types:
                break
    return _types.get(name)
