"""The file of `--outcomes`, which grows as the API runs and holds each outcome once."""

import io
import logging
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from threading import Lock

import msgspec

from streambandit.errors import InputError
from streambandit.logs.writing import Writer, is_stream_path
from streambandit.model.batch import Batch
from streambandit.model.storage.files import unwritable
from streambandit.stream.events import EXTRAS, Outcome

_TAIL_BYTES = 4096
_ADDED_COLUMNS = ("candidates", "control")


class Mark(msgspec.Struct):
    """Where the file ended at some moment. The journal can write again all that followed."""

    name: str
    size: int
    tail_checksum: int
    """If the file was empty, its inode: there is nothing else to know it by."""


class OutcomeLog:
    """Once it has been rotated, `begin` starts a new file."""

    def __init__(self, path: Path) -> None:
        if is_stream_path(str(path)) or path.suffix.lower() in (".gz", ".parquet", ".xlsx"):
            raise InputError(
                f"The API cannot append to {path}.", "Name a .jsonl, .csv or .tsv file."
            )
        self._path, self._lines, self._replacing_file = path, io.BytesIO(), Lock()
        with self._explained():
            self._was_there, self._file = path.exists(), self._open()
        start = os.pread(self._file.fileno(), _TAIL_BYTES, 0)
        names = re.split(rb"[,\t]", start.partition(b"\n")[0])
        self._write_with([name for name in _ADDED_COLUMNS if name.encode() in names])
        expected = self._header or b'{"type":"outcome",'
        if start[: len(expected)] != expected[: len(start)]:
            self.close()
            raise InputError(f"{path} holds other rows than the API writes.", "Give a new file.")

    def _write_with(self, added: list[str]) -> None:
        self._added = added
        self._writer = Writer(self._lines, str(self._path), Outcome, (*EXTRAS, *added))
        self._header = self._take_lines()

    def require(self, column: str) -> None:
        """A table that lacks it is set aside, as if rotated. JSON has it only where it is used."""
        if not self._header or column in self._added:
            return
        path, has_rows = self._path, self._status().st_size > len(self._header)
        with self._explained():
            if has_rows and not self.must_begin():
                names = (path.with_stem(f"{path.stem}.{number}") for number in count(1))
                kept = path.rename(next(name for name in names if not name.exists()))
                logging.getLogger("streambandit").warning(
                    f"{path} had no column `{column}`, so it is begun anew. Its rows are in {kept}."
                )
            elif not has_rows:
                self._file.truncate(0)
        self._write_with([*self._added, column])

    def must_begin(self) -> bool:
        """Whether it is new, or was renamed, removed or emptied."""
        try:
            status = self._path.stat()
        except OSError:
            return True
        is_cut = status.st_size < max(self._file.tell(), len(self._header))
        return is_cut or not (self._was_there and os.path.samestat(status, self._status()))

    def append(self, outcomes: Batch) -> None:
        if len(outcomes):
            self._file.seek(0, os.SEEK_END)
            self.write(outcomes)

    def write(self, outcomes: Batch) -> None:
        self._writer.write_columns(outcomes)
        self._put(self._take_lines())

    def sync(self) -> None:
        """Put all that is written on the disk. Another thread may go on writing."""
        with self._explained(), self._replacing_file:
            os.fsync(self._file.fileno())

    def mark(self) -> Mark:
        """Where the file ends. `sync` before anything relies on it."""
        with self._explained():
            end = self._file.seek(0, os.SEEK_END)
            if os.pread(self._file.fileno(), 1, max(end - 1, 0)).strip(b"\n"):
                self._put(b"\n")  # Someone left half a row.
            return self._mark_at(self._status().st_size)

    def begin(self) -> None:
        with self._explained(), self._replacing_file:
            rotated, self._file = self._file, self._open()
            rotated.close()
            if self._file.seek(0, os.SEEK_END) < len(self._header):
                self._file.seek(0)
                self._put(self._header)
            self._was_there = True

    def rewind(self, mark: Mark | None) -> bool:
        """Go back to a mark, if it is this file's, to `write` from there and then `cut`.

        The old rows are written over, which takes no space and never leaves the file without them.
        """
        if not (mark and self._was_there and mark == self._mark_at(mark.size)):
            return False
        self._file.seek(mark.size)
        return True

    def cut(self) -> None:
        with self._explained():
            self._file.truncate()

    def close(self) -> None:
        self._file.close()

    def _open(self) -> io.FileIO:
        return io.FileIO(os.open(self._path, os.O_RDWR | os.O_CREAT, 0o666), "r+")

    def _status(self) -> os.stat_result:
        return os.fstat(self._file.fileno())

    def _mark_at(self, size: int) -> Mark:
        tail = os.pread(self._file.fileno(), min(size, _TAIL_BYTES), max(size - _TAIL_BYTES, 0))
        return Mark(self._path.name, size, zlib.crc32(tail) if size else self._status().st_ino)

    def _take_lines(self) -> bytes:
        lines = self._lines.getvalue()
        self._lines.seek(0)
        self._lines.truncate()
        return lines

    def _put(self, data: bytes) -> None:
        with self._explained():
            while data:
                data = data[self._file.write(data) :]

    @contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise unwritable(self._path, error) from None
