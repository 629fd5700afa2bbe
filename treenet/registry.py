"""The types that can be saved and loaded, by name. Plugins add theirs with `register`."""

from __future__ import annotations

from collections.abc import Callable
from importlib.metadata import entry_points
from typing import TypeVar

__all__ = ["name_of", "register", "type_named"]

PLUGIN_GROUP = "treenet.plugins"

_T = TypeVar("_T", bound=type)
_types: dict[str, type] = {}
_names: dict[type, str] = {}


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
