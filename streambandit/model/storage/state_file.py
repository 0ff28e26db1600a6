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
from pathlib import Path
from typing import BinaryIO, TypeVar

import msgspec

from streambandit.errors import StateError
from streambandit.model.storage.files import locked, replacing, unwritable
from streambandit.model.storage.migrations import Sections, migrated

VERSION = 3
_MAGIC = b"streambandit state\n"
_LEAD = struct.Struct("<IQ")
_CHECKSUM_BYTES = 32
_CURE = "Restore it from a backup, or remove it to start afresh."

Loaded = TypeVar("Loaded")


def save_sections(path: str | os.PathLike[str], sections: Sections) -> None:
    try:
        with locked(path), replacing(path) as file:
            _write(file, sections)
    except OSError as error:
        raise unwritable(path, error) from None


def load_sections(path: str | os.PathLike[str], build: Callable[[Sections], Loaded]) -> Loaded:
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise StateError(f"Cannot read {path}: {error.strerror}. Check the path.") from None
    try:
        return unpack_sections(data, build)
    except StateError as error:
        raise StateError(f"{path}: {error}") from None


def checksum_in(data: bytes) -> bytes:
    return data[-_CHECKSUM_BYTES:]


def checksum_of(path: Path) -> bytes | None:
    """The one that the file states. None if it cannot be read."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        file.seek(-_CHECKSUM_BYTES, os.SEEK_END)
        return file.read()
    return None


def pack_sections(sections: Sections) -> bytes:
    buffer = io.BytesIO()
    _write(buffer, sections)
    return buffer.getvalue()


def unpack_sections(data: bytes, build: Callable[[Sections], Loaded]) -> Loaded:
    """Check `data`, and hand its sections to `build`."""
    body, start = memoryview(data)[:-_CHECKSUM_BYTES], len(_MAGIC) + _LEAD.size
    if not data.startswith(_MAGIC):
        raise StateError(
            "This is not a streambandit state, or its start is damaged. Give a file that --state "
            "wrote, or restore this one from a backup."
        )
    if len(body) < start:
        raise StateError(f"The state is damaged: it is cut short. {_CURE}")
    version, index_bytes = _LEAD.unpack_from(body, len(_MAGIC))
    if version > VERSION:
        raise StateError(
            f"The state has format version {version}, and this release reads up to {VERSION}. "
            "Upgrade streambandit."
        )
    if hashlib.sha256(body).digest() != data[-_CHECKSUM_BYTES:]:
        raise StateError(f"The state is damaged: its checksum does not match. {_CURE}")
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
        raise StateError(f"The state's contents cannot be used ({error}). {_CURE}") from None


def _write(file: BinaryIO, sections: Sections) -> None:
    index = msgspec.json.encode({name: len(section) for name, section in sections.items()})
    checksum = hashlib.sha256()
    for part in [_MAGIC, _LEAD.pack(VERSION, len(index)), index, *sections.values()]:
        checksum.update(part)
        file.write(part)
    file.write(checksum.digest())
