"""The bytes of a file or of standard input, unpacked if they are gzip or zstd."""

import gzip
import os
import stat
import sys
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import IO

import pyarrow as pa

from streambandit.errors import InputError

_GZIP, _ZSTD = b"\x1f\x8b", b"\x28\xb5\x2f\xfd"
_OTHER_KINDS = {
    b"PK\x03\x04": "a zip archive or an Excel workbook. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an Excel workbook. Save it as CSV",
    b"\xfd7zXZ": "packed with xz. Pipe it in: xzcat FILE | streambandit ... -",
    b"BZh91AY": "packed with bzip2. Pipe it in: bzcat FILE | streambandit ... -",
    _GZIP: "packed with gzip twice. Unpack it once",
    _ZSTD: "packed twice, once with zstd. Unpack it once",
}


class _Lookahead:
    """A stream whose first bytes can be seen before they are read."""

    closed = False

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read = read
        self.start = self._unread = read(8)
        self.position = 0

    def read(self, size: int) -> bytes:
        data, self._unread = self._unread[:size], self._unread[size:]
        data += self._read(size - len(data))
        self.position += len(data)
        return data

    def close(self) -> None:
        """Arrow calls it. The file is its opener's to close."""


class Source:
    """`size` (None for a pipe) and `position` count bytes as stored, packed or not."""

    def __init__(self, file: IO[bytes], name: str) -> None:
        self.name = name
        self.size = _size_of(file)
        self._file = file
        self._stored = self._plain = _Lookahead(file.read)
        if self._stored.start.startswith(_GZIP):
            packed = gzip.GzipFile(fileobj=self._stored, mode="rb")  # type: ignore[call-overload]
            self._plain = _Lookahead(partial(self._unpack, "gzip", packed))
        elif self._stored.start.startswith(_ZSTD):
            packed = pa.CompressedInputStream(pa.PythonFile(self._stored, "r"), "zstd")
            self._plain = _Lookahead(partial(self._unpack, "zstd", packed))
        self.start = self._plain.start
        for mark, kind in _OTHER_KINDS.items():
            if self.start.startswith(mark):
                raise InputError(f"{name} is {kind}.")

    @property
    def position(self) -> int:
        return self._stored.position

    def read(self, size: int) -> bytes:
        """The next bytes: fewer than `size` only at the end."""
        return self._plain.read(size)

    @contextmanager
    def seekable(self) -> Iterator[IO[bytes]]:
        """The whole content as a file to move about in. A pipe is first copied to disk."""
        if self.size is not None and self._plain is self._stored:
            yield self._file
            return
        with tempfile.TemporaryFile() as copy:
            copy.writelines(iter(lambda: self.read(2**20), b""))
            yield copy

    def _unpack(self, kind: str, packed: IO[bytes], size: int) -> bytes:
        try:
            return packed.read(size)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(
                f"{self.name} is a damaged or unfinished {kind} file ({error}).", "Copy it again."
            ) from None


@contextmanager
def open_source(path: str | os.PathLike[str]) -> Iterator[Source]:
    """Open a path, or standard input for "-"."""
    name = os.fspath(path)
    if name == "-":
        if sys.stdin is None or sys.stdin.isatty():
            raise InputError(
                "Nothing is piped to standard input.", "Pipe a log in, or give its path."
            )
        yield Source(sys.stdin.buffer, "standard input")
        return
    with ExitStack() as stack:
        try:
            file = stack.enter_context(Path(name).open("rb"))
        except OSError as error:
            raise InputError(f"Cannot read {name}: {error.strerror}.", "Check the path.") from None
        yield Source(file, name)


def _size_of(file: IO[bytes]) -> int | None:
    try:
        status = os.fstat(file.fileno())
    except OSError:
        return None
    return status.st_size if stat.S_ISREG(status.st_mode) else None
