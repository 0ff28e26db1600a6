"""The container of a saved state: named sections of bytes, with a version and a checksum.

    magic line | version (4 bytes) | index length (8 bytes) | index | sections | SHA-256

Numbers are little-endian. The index is JSON, and gives each section's name and length.
"""

import contextlib
import hashlib
import io
import os
import struct
from collections.abc import Callable
from itertools import chain
from pathlib import Path
from typing import TypeVar

import msgspec

from streambandit.errors import StateError
from streambandit.model.storage.files import locked, replacing, unwritable
from streambandit.model.storage.migrations import Sections, migrated

VERSION = 3
_MAGIC = b"streambandit state\n"
_LEAD = struct.Struct("<IQ")
_CHECKSUM_BYTES = 32
_PIECE_BYTES = 1 << 20
"""A write to memory holds the interpreter's lock, so none is longer than this."""
_CURE = "Restore it from a backup, or remove it to start afresh."

Loaded = TypeVar("Loaded")
Copy = dict[str, bytes | memoryview | Callable[[], bytes | memoryview]]
"""Sections that share nothing with a model in use, and so need no lock. One that takes long to
encode is a function which does that."""


def save_sections(path: str | os.PathLike[str], copy: Copy) -> None:
    try:
        with locked(path), replacing(path) as file:
            write_sections(file.write, copy)
    except OSError as error:
        raise unwritable(path, error) from None


def load_sections(path: str | os.PathLike[str], build: Callable[[Sections], Loaded]) -> Loaded:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise StateError(f"Cannot read {path}: {error.strerror}.", "Check the path.") from None
    try:
        return unpack_sections(data, build)
    except StateError as error:
        raise StateError(f"{path}: {error.cause}", error.cure) from None


def checksum_of(path: Path) -> bytes | None:
    """The one that the file states. None if it cannot be read."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(-_CHECKSUM_BYTES, os.SEEK_END)
        return file.read()
    return None


def pack_sections(copy: Copy) -> bytes:
    buffer = io.BytesIO()
    write_sections(buffer.write, copy)
    return buffer.getvalue()


def check_container(data: bytes) -> tuple[int, int]:
    """Returns its version, and the length of its index."""
    body, start = memoryview(data)[:-_CHECKSUM_BYTES], len(_MAGIC) + _LEAD.size
    if not data.startswith(_MAGIC):
        raise StateError(
            "This is not a streambandit state, or its start is damaged.",
            "Give a file that --state wrote, or restore this one from a backup.",
        )
    if len(body) < start:
        raise StateError("The state is damaged: it is cut short.", _CURE)
    version, index_bytes = _LEAD.unpack_from(body, len(_MAGIC))
    if version > VERSION:
        raise StateError(
            f"The state has format version {version}, and this release reads up to {VERSION}.",
            "Upgrade streambandit.",
        )
    if hashlib.sha256(body).digest() != data[-_CHECKSUM_BYTES:]:
        raise StateError("The state is damaged: its checksum does not match.", _CURE)
    return version, index_bytes


def unpack_sections(data: bytes, build: Callable[[Sections], Loaded]) -> Loaded:
    """Check `data`, and hand its sections to `build`."""
    version, index_bytes = check_container(data)
    body, start = memoryview(data)[:-_CHECKSUM_BYTES], len(_MAGIC) + _LEAD.size
    try:
        index = msgspec.json.decode(body[start : start + index_bytes], type=dict[str, int])
        sections: Sections = {}
        position = start + index_bytes
        for name, length in index.items():
            sections[name] = body[position : position + length]
            position += length
        return build(migrated(sections, version))
    except StateError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise StateError(f"The state's contents cannot be used ({error}).", _CURE) from None


def encoded(copy: Copy) -> Sections:
    """It empties `copy`, so that the memory of each section is freed once it has been used."""
    taken = ((name, copy.pop(name)) for name in list(copy))
    return {name: section() if callable(section) else section for name, section in taken}


def write_sections(write: Callable[[memoryview], object], copy: Copy) -> bytes:
    """Write a whole state, and return its checksum. It empties `copy`."""
    sections, checksum = encoded(copy), hashlib.sha256()
    index = msgspec.json.encode({name: len(section) for name, section in sections.items()})
    lead = _MAGIC + _LEAD.pack(VERSION, len(index)) + index
    for part in chain([lead], map(sections.pop, list(sections))):
        for start in range(0, len(part), _PIECE_BYTES):
            checksum.update(piece := memoryview(part)[start : start + _PIECE_BYTES])
            write(piece)
    write(memoryview(checksum.digest()))
    return checksum.digest()
