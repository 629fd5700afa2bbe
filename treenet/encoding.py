"""Turn the states of registered objects into JSON values and flat arrays, and back, keeping every value's type.

None, bools, ints, finite floats, strings and lists are themselves in JSON. Anything else is ``{tag: payload}``.
"""

from __future__ import annotations

import json
import math
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from treenet.errors import FormatError
from treenet.inputs import Array
from treenet.registry import name_of, type_named

_CODES = ("b1", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f2", "f4", "f8", "c8", "c16")
DTYPES: dict[str, np.dtype[Any]] = {np.dtype(code).name: np.dtype("<" + code) for code in _CODES}
_COLLECTIONS = {"tuple": tuple, "frozenset": frozenset, "set": set}
REMEDY = "; if you trust the file, raise max_bytes"

# Building an object may visit all that it holds, however deep. In sound files that is a few times what they store.
_REVISITS = 128
_FREE_VISITS = 2**16
_BYTES_PER_VISIT = 2**13  # of max_bytes that buy the time to visit one more object
_BYTES_PER_VALUE = 64  # likewise for one more value


class Encoder:
    """Collects ``objects``, each after those that it holds, and ``arrays``, grouped by dtype."""

    def __init__(self) -> None:
        self.objects: list[dict[str, Any]] = []
        self.arrays: dict[str, list[Array]] = {}
        self.sizes: Counter[str] = Counter()
        self._seen: dict[int, tuple[int, Any]] = {}  # holding the object keeps its id from being reused
        self._place = "obj"

    def encode(self, value: Any) -> Any:
        kind = type(value)
        if value is None or kind in (bool, int, str):
            return value
        if kind is float:
            return value if math.isfinite(value) else {"float": repr(value)}
        if kind is list:
            return [self.encode(item) for item in value]
        if kind is tuple:
            return {"tuple": [self.encode(item) for item in value]}
        if kind in (np.ndarray, np.memmap):
            return {"array": self._array(value)}
        if name_of(kind) is not None:
            return {"object": self._object(value)}
        return self._rare(value)

    def _rare(self, value: Any) -> dict[str, Any]:
        kind = type(value)
        if kind in (frozenset, set):  # sorted, so that the file does not depend on PYTHONHASHSEED
            return {kind.__name__: sorted((self.encode(item) for item in value), key=json.dumps)}
        if kind is complex:
            return {"complex": self.encode([value.real, value.imag])}
        if kind is bytes:
            return {"bytes": value.hex()}
        if kind is np.str_ or (isinstance(value, np.generic) and value.dtype.name in DTYPES):
            return {"scalar": ["str" if kind is np.str_ else value.dtype.name, self.encode(value.item())]}
        if isinstance(value, Mapping):
            return {"dict": [self.encode([key, item]) for key, item in value.items()]}
        raise TypeError(
            f"cannot save {value!r:.80}, a {kind.__name__}, in {self._place}: use numbers, strings, tuples and "
            "numeric arrays, or decorate its class with treenet.registry.register"
        )

    def _array(self, array: Array) -> dict[str, Any]:
        name = array.dtype.name
        if name not in DTYPES:
            raise TypeError(f"cannot save an array of {array.dtype} in {self._place}: use a numeric dtype or a list")
        offset = self.sizes[name]
        self.arrays.setdefault(name, []).append(array)
        self.sizes[name] += array.size
        return {"dtype": name, "offset": offset, "shape": list(array.shape)}

    def _object(self, value: Any) -> int:
        if id(value) not in self._seen:
            name, state, outer, fields = name_of(type(value)), value.to_state(), self._place, {}
            if not isinstance(state, dict) or not all(type(key) is str for key in state):
                raise TypeError(f"to_state of {name} returned {state!r:.80}; it must return a dict with string keys")
            for key, item in state.items():
                self._place = f"{key!r} of a {name}"
                fields[key] = self.encode(item)
            self._place, self._seen[id(value)] = outer, (len(self.objects), value)
            self.objects.append({"type": name, "state": fields})
        return self._seen[id(value)][0]


class Decoder:
    """Rebuilds objects from what an `Encoder` collected, trusting none of it."""

    def __init__(self, arrays: dict[str, Array], max_bytes: int) -> None:
        self._arrays, self._max_bytes = arrays, max_bytes
        self._claimed: Counter[str] = Counter()
        self._objects: list[Any] = []

    def build(self, entries: list[dict[str, Any]]) -> Any:
        """The last object, which holds the others."""
        if not isinstance(entries, list) or not entries:
            raise FormatError("its header lists no objects")
        _check_sharing(entries, sum(map(len, self._arrays.values())), self._max_bytes)
        classes = [_registered(entry["type"]) for entry in entries]
        for cls, entry in zip(classes, entries, strict=True):
            state = {key: self.decode(item) for key, item in entry["state"].items()}
            self._objects.append(_built(cls, entry["type"], state))
        return self._objects[-1]

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, payload),) = value.items()
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](self.decode(payload))
        match tag, payload:
            case "array", {"dtype": str(name), "offset": int(offset), "shape": list(shape)}:
                return self._array(name, offset, shape)
            case "object", int(index) if 0 <= index < len(self._objects):
                return self._objects[index]
            case "dict", list(pairs):
                return dict(self.decode(pairs))
            case "float", "inf" | "-inf" | "nan":
                return float(payload)
            case "complex", [real, imaginary]:
                return complex(self.decode(real), self.decode(imaginary))
            case "bytes", str(digits):
                return bytes.fromhex(digits)
            case "scalar", ["str", str(text)]:
                return np.str_(text)
            case "scalar", [str(name), number] if name in DTYPES:
                return DTYPES[name].type(self.decode(number))
        raise FormatError(f"its header has the unknown or malformed value {value!r:.80}")

    def _array(self, name: str, offset: int, shape: list[Any]) -> Array:
        if name not in self._arrays:
            raise FormatError(f"its header describes an array of {name}, but it has no such member")
        if offset < 0 or len(shape) > 64 or not all(type(length) is int and length >= 0 for length in shape):
            raise FormatError(f"its header describes an array of shape {shape!r:.80} at offset {offset}")
        flat, size = self._arrays[name], math.prod(shape)
        self._claimed[name] += size  # the total too, or overlapping arrays could claim any amount of memory
        if max(offset + size, self._claimed[name]) > len(flat):
            raise FormatError(
                f"its header claims an array of shape {tuple(shape)}, past the size of its {name} data "
                f"({len(flat):,} numbers in all)"
            )
        return flat[offset : offset + size].reshape(shape)


def _built(cls: Any, name: str, state: dict[str, Any]) -> Any:
    try:
        return cls.from_state(state)
    except (MemoryError, FormatError):
        raise
    except Exception as error:
        raise FormatError(f"it holds an invalid {name} ({type(error).__name__}: {error})") from error


def _contents(state: Any, numbers: int) -> tuple[int, int, list[Any]]:
    """The count of values in an encoded state, that of its arrays' entries (up to ``numbers``), and its references."""
    values, entries, references, waiting = 0, 0, [], list(state.values())
    while waiting:
        values += 1
        match item := waiting.pop():
            case {"object": int(index)}:
                references.append(index)
            case {"array": {"shape": list(shape)}} if len(shape) <= 64:
                entries += abs(math.prod(length for length in shape if type(length) is int))
            case dict():
                waiting.extend(item.values())
            case list():
                waiting.extend(item)
    return values, min(entries, numbers), references


def _check_sharing(entries: list[dict[str, Any]], numbers: int, max_bytes: int) -> None:
    """Refuse objects that refer to each other so often that a small file stands for a huge structure."""
    objects: list[int] = []  # that each object holds, counted once for every way to reach them
    values: list[int] = []  # likewise, but a list of one object many times holds its values once
    contents = [_contents(entry["state"], numbers) for entry in entries]
    visits = _FREE_VISITS + _REVISITS * sum(1 + len(held) for _, _, held in contents) + max_bytes // _BYTES_PER_VISIT
    reads = _FREE_VISITS + _REVISITS * (numbers + sum(own for own, _, _ in contents)) + max_bytes // _BYTES_PER_VALUE
    for own, array_entries, references in contents:
        held = [index for index in references if 0 <= index < len(objects)]
        objects.append(1 + sum(objects[index] for index in held))
        values.append(own + array_entries + sum(values[index] for index in set(held)))
        visits, reads = visits - objects[-1], reads - values[-1]
        if min(visits, reads) < 0:
            raise FormatError(
                f"its objects hold each other so often that they stand for far more than its size{REMEDY}"
            )


def _registered(name: str) -> Any:
    try:
        cls = type_named(name)
    except ImportError as error:
        raise FormatError(f"a plugin failed to import in the search for its type {name!r}: {error}") from error
    if cls is None:
        raise FormatError(f"it holds the unknown type {name!r}; install or import the plugin that registers it")
    return cls
