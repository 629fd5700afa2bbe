"""Save and load registered objects. A file is a .npz of a JSON header and one flat array for each dtype."""

from __future__ import annotations

import json
import math
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib import format as npy

from treenet.encoding import DTYPES, REMEDY, Decoder, Encoder
from treenet.errors import FormatError
from treenet.inputs import Array, as_count
from treenet.registry import name_of

__all__ = ["load", "save"]

FORMAT = "treenet"
VERSION = 1
MAX_BYTES = 2**32
MAX_HEADER_BYTES = 2**28
_READ_BYTES = 2**24
_PARSED = 64  # bytes of Python objects that one byte of JSON can turn into


def save(obj: Any, path: str | os.PathLike[str]) -> None:
    """Write a tree, tensor, function, density, operator or any other registered object to exactly ``path``.

    The file appears whole or not at all: if saving fails, whatever was at ``path`` is left as it was.
    """
    if name_of(type(obj)) is None:
        raise TypeError(
            f"cannot save obj, a {type(obj).__name__}: call save(obj, path) with a tree, tensor, function, density "
            "or operator, or with an instance of a class decorated by treenet.registry.register"
        )
    target = _as_path(path)
    encoder = Encoder()
    encoder.encode(obj)
    text = json.dumps({"format": FORMAT, "version": VERSION, "objects": encoder.objects}, separators=(",", ":"))
    header = np.array(text, dtype=f"<U{len(text)}")
    if header.nbytes > MAX_HEADER_BYTES:
        raise ValueError(f"cannot save obj: its header passes {MAX_HEADER_BYTES:,} bytes; keep bulk data in arrays")
    with _replacing(target) as file, zipfile.ZipFile(file, "w") as archive:
        _write_member(archive, "header", header.dtype, (), [header])
        for name, arrays in encoder.arrays.items():
            _write_member(archive, name, DTYPES[name], (encoder.sizes[name],), arrays)


def load(path: str | os.PathLike[str], *, max_bytes: int = MAX_BYTES) -> Any:
    """Read an object that `save` wrote. Nothing in the file is executed, and it can name only registered types.

    Raises `FormatError`, with the file's name and the cause, if the file is damaged, is not treenet's, comes from a
    newer release, or claims more than ``max_bytes`` of arrays (4 GiB by default). The time and memory that it takes
    are bounded by the file's size and ``max_bytes``.
    """
    source, limit = _as_path(path), as_count(max_bytes, "max_bytes")
    with source.open("rb") as file:
        try:
            with _open_archive(file) as archive:
                objects = _read_header(archive, os.fstat(file.fileno()).st_size + limit // _PARSED)
                return Decoder(_read_arrays(archive, limit), limit).build(objects)
        except MemoryError:
            raise
        except FormatError as error:
            raise FormatError(f"cannot load {source}: {error}") from error.__cause__
        except Exception as error:  # zipfile, zlib, json and NumPy each have their own errors for damaged input
            raise FormatError(f"cannot load {source}: it is damaged ({type(error).__name__}: {error})") from error


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a str or a Path, not {path!r}")
    return Path(path)


@contextmanager
def _replacing(path: Path) -> Iterator[BinaryIO]:
    """A new file that takes the place of ``path`` once it is complete and on disk."""
    target = Path(os.path.realpath(path))  # write through a link, as open() does
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot save to {path}: there is no directory {target.parent}; create it first")
    if target.exists() and not target.is_file():
        kind = IsADirectoryError if target.is_dir() else OSError
        raise kind(f"cannot save to {path}: it is not a regular file; give the name of one")
    if target.exists():
        os.close(os.open(target, os.O_WRONLY))  # renaming would get round a file's protection
    temporary = target.with_name(f".{target.name[:40]}.{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            if target.exists():
                shutil.copymode(target, temporary)
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def _write_member(
    archive: zipfile.ZipFile, name: str, dtype: np.dtype[Any], shape: tuple[int, ...], arrays: list[Array]
) -> None:
    """Write ``arrays`` end to end as one .npy member. It has no timestamp, so saving again gives the same bytes."""
    with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
        npy.write_array_header_1_0(member, {"descr": dtype.str, "fortran_order": False, "shape": shape})
        for array in arrays:
            member.write(np.ascontiguousarray(array, dtype).reshape(-1).view(np.uint8).data)


def _open_archive(file: BinaryIO) -> zipfile.ZipFile:
    start = file.read(4)
    if not start:
        raise FormatError("it is empty")
    if not b"PK".startswith(start[:2]):
        raise FormatError("it is not a treenet file, which is a .npz archive")
    try:
        return zipfile.ZipFile(file)
    except zipfile.BadZipFile as error:
        raise FormatError("it is truncated or damaged, since the archive's directory is unreadable") from error


def _read_header(archive: zipfile.ZipFile, limit: int) -> Any:
    """The header's list of objects, once the format and the version are known to be ours."""
    if "header.npy" not in archive.namelist():
        raise FormatError("it is not a treenet file, since it has no member 'header'")
    text = _read_member(
        archive, "header", min(limit, MAX_HEADER_BYTES), REMEDY if limit < MAX_HEADER_BYTES else ""
    ).tobytes()
    try:
        header = json.loads(text)
    except ValueError as error:
        raise FormatError("it is not a treenet file, since its header is not JSON") from error
    if not isinstance(header, dict) or header.get("format") != FORMAT:
        raise FormatError(f"it is not a treenet file, since its header does not name the format {FORMAT!r}")
    version = header.get("version")
    if type(version) is not int or version < 1:
        raise FormatError(f"its format version is {version!r}, not a positive integer")
    if version > VERSION:
        raise FormatError(f"it has format version {version}, newer than this release's {VERSION}; upgrade treenet")
    return header["objects"]


def _read_arrays(archive: zipfile.ZipFile, limit: int) -> dict[str, Array]:
    members = set(archive.namelist())
    arrays, room = {}, limit
    for name, dtype in DTYPES.items():
        if f"{name}.npy" in members:
            arrays[name] = _read_member(archive, name, room, REMEDY)
            if arrays[name].dtype != dtype or arrays[name].ndim != 1:
                raise FormatError(f"its member {name!r} is not a flat array of {name}")
            room -= arrays[name].nbytes
    return arrays


def _read_member(archive: zipfile.ZipFile, name: str, limit: int, remedy: str) -> Array:
    """One .npy member. What it claims is checked against ``limit`` and its real length before any allocation."""
    info = archive.getinfo(f"{name}.npy")
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise FormatError(f"its member {name!r} has a compression that .npz files do not use")
    with archive.open(info) as member:
        if npy.read_magic(member) != (1, 0):
            raise FormatError(f"its member {name!r} is not in .npy format 1.0")
        shape, _, dtype = npy.read_array_header_1_0(member)
        if dtype.hasobject:
            raise FormatError(f"its member {name!r} holds pickled objects, which are never loaded")
        size = math.prod(shape) * dtype.itemsize
        if size > limit:
            raise FormatError(f"its member {name!r} claims {size:,} bytes, past the limit of {limit:,}{remedy}")
        if size != info.file_size - member.tell():
            raise FormatError(f"its member {name!r} claims {size:,} bytes but has {info.file_size - member.tell():,}")
        data = np.empty(size, np.uint8)
        for start in range(0, size, _READ_BYTES):  # zipfile checks the CRC as it reaches the end
            piece = member.read(_READ_BYTES)
            if len(piece) < min(_READ_BYTES, size - start):
                raise FormatError(f"its member {name!r} is truncated")
            data[start : start + len(piece)] = np.frombuffer(piece, np.uint8)
    return data.view(dtype).reshape(shape)
