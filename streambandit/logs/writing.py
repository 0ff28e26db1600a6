"""Write records as JSON Lines, CSV or TSV, by the file's name: whole, or not at all."""

import gzip
import logging
import os
import stat
import sys
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import chain, groupby, pairwise
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any, cast

import msgspec
import numpy as np

from streambandit.errors import InputError
from streambandit.logs.files import paths_in
from streambandit.model.fields import OTHERS_IN_OUTCOME
from streambandit.model.storage.files import replacing, unwritable
from streambandit.stream.events import LATEST_EXTRAS, Outcome, in_version

if TYPE_CHECKING:
    from streambandit.model.batch import Batch

STANDARD_OUTPUT = ("-", "/dev/stdout")

_BATCH_RECORDS = 1000
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_encode_lines = msgspec.json.Encoder().encode_lines


class Writer:
    """Takes records, or results in columns. Both ways give the same bytes."""

    def __init__(
        self, file: IO[bytes], path: str, kind: type[msgspec.Struct], extras: Collection[str]
    ) -> None:
        self._path = path
        self.extras = extras
        self._kind = kind
        self._delimiter = _delimiter_of(path)
        optional = ("exclude",) if self._delimiter else LATEST_EXTRAS
        self._optional = [name for name in optional if name in kind.__struct_fields__]
        """The fields that only some rows have."""
        if self._delimiter:  # Its columns are settled, so a fallback only loses its probability.
            self.extras = (*extras, *(each.name for each in OTHERS_IN_OUTCOME if not each.flag))
        is_table = kind is Outcome and bool(self._delimiter)
        self._lacking = {"candidates", "control"}.difference(extras) if is_table else set()
        self._file = self._stream = file
        self._is_draft = not is_stream_path(path)
        self._waiting: list[msgspec.Struct] = []
        if path.lower().endswith(".gz"):
            # With no name and no time inside, the same records give the same file.
            self._stream = cast(IO[bytes], gzip.GzipFile("", "wb", 4, file, mtime=0))
        if self._delimiter:
            names = in_version(dict.fromkeys(kind.__struct_fields__), self.extras)
            self._put(f"{self._delimiter.join(names)}\n".encode())

    def write(self, records: Iterable[msgspec.Struct]) -> None:
        self._waiting += records
        if len(self._waiting) >= _BATCH_RECORDS:
            self._put_waiting()

    def write_columns(self, results: "Batch", first_number: int = 1) -> None:
        """Rows that have no ids are numbered on from `first_number`."""
        from streambandit.stream.encoding import extras_by_row, result_columns

        self._put_waiting()
        needed = extras_by_row(results, self._kind) if self._optional else {}
        for name in sorted(name for name in self._lacking & needed.keys() if needed[name].any()):
            self._lacking.remove(name)  # One warning will do.
            logging.getLogger("streambandit").warning(
                f"{self._path} has no column `{name}`, which `evaluate` needs. Write the outcomes "
                f"to a .jsonl file, or give --{name}."
            )
        marks = {
            name: needed[name] for name in self._optional if name in needed and needed[name].any()
        }
        changes = (np.flatnonzero(np.diff(each)) + 1 for each in marks.values())
        for start, end in pairwise(sorted({0, len(results), *map(int, chain(*changes))})):
            part = results.take(slice(start, end))
            extras = (*self.extras, *(name for name in marks if marks[name][start]))
            for columns in result_columns(part, self._kind, first_number + start, extras):
                self._put_columns(columns)

    def finish(self) -> None:
        """Write what is still buffered, so that a full disk shows before anything is replaced."""
        self._put_waiting()
        with _explained(self._path):
            self.close_stream()
            self._file.flush()
            if self._is_draft:
                os.fsync(self._file.fileno())

    def close_stream(self) -> None:
        """End the gzip stream, if there is one."""
        if self._stream is not self._file:
            self._stream.close()

    def _put_waiting(self) -> None:
        records, self._waiting = self._waiting, []
        if self._delimiter or self._kind is Outcome:
            for extras, run in groupby(records, self._extras_of):
                self._put_records(list(run), extras)
        elif records:
            self._put(_encode_lines(records))

    def _extras_of(self, record: msgspec.Struct) -> tuple[str, ...]:
        given = (name for name in self._optional if getattr(record, name) is not None)
        return (*self.extras, *(name for name in given if name != "fallback"))

    def _put_records(self, records: list[msgspec.Struct], extras: Collection[str]) -> None:
        fields = self._kind.__struct_fields__
        columns = {name: [getattr(each, name) for each in records] for name in fields}
        if "control" in columns:
            columns["control"] = [None if c is msgspec.UNSET else c for c in columns["control"]]
        if "position" in columns:
            columns["position"] = [each or 1 for each in columns["position"]]
        if "fallback" in columns and "fallback" not in extras:
            pairs = zip(columns["fallback"], columns["probability"], strict=True)
            columns["probability"] = [None if mark else chance for mark, chance in pairs]
        self._put_columns(in_version(columns, extras))

    def _put_columns(self, columns: dict[str, Any]) -> None:
        from streambandit.stream.encoding import delimited_lines, json_lines

        if self._delimiter:
            if "exclude" in columns:  # It has no column, and so stands in for the list of arms.
                columns["arms"] = [{"exclude": each} for each in columns.pop("exclude")]
            self._put(delimited_lines(list(columns.values()), self._delimiter))
        else:
            self._put(json_lines(columns, self._kind))

    def _put(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        with _explained(self._path):
            while rest:  # Unbuffered standard output may take only a part.
                rest = rest[self._stream.write(rest) :]


@contextmanager
def open_writer(
    path: str | os.PathLike[str], kind: type[msgspec.Struct], extras: Collection[str] = ()
) -> Iterator[Writer]:
    """A writer of `kind` records, to a path or to "-" for standard output.

    The file takes the place of any earlier one only if the block ends well.
    """
    name = os.fspath(path)
    if name.lower().endswith((".parquet", ".xlsx")):
        raise InputError(f"Cannot write {name} in that format.", "Name it .jsonl, .csv or .tsv.")
    if _delimiter_of(name) and "version" not in kind.__struct_fields__:
        raise InputError(f"Cannot write {name}: an event log is JSON Lines.", "Name it .jsonl.")
    with ExitStack() as stack:
        with _explained(name):
            file = _open_output(name, stack)
        writer = Writer(file, name, kind, extras)
        try:
            yield writer
        except BaseException as error:
            # Closing flushes, and its failure would hide the one that stopped the run.
            with suppress(OSError):
                writer.close_stream()
            with suppress(OSError):
                stack.__exit__(type(error), error, error.__traceback__)
            raise
        with _explained(name), stack.pop_all():
            writer.finish()


def write_file(path: str | os.PathLike[str], data: bytes) -> None:
    """Write a whole file, in the same way."""
    name = os.fspath(path)
    with _explained(name), ExitStack() as stack:
        _open_output(name, stack).write(data)


def _open_output(name: str, stack: ExitStack) -> IO[bytes]:
    if name in STANDARD_OUTPUT:
        return sys.stdout.buffer
    return stack.enter_context(Path(name).open("wb") if is_stream_path(name) else replacing(name))


def is_stream_path(name: str) -> bool:
    """Whether this is a pipe or a device, which cannot be replaced."""
    return name in STANDARD_OUTPUT or (Path(name).exists() and not Path(name).is_file())


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        raise unwritable("standard output" if name == "-" else name, error) from None


def _delimiter_of(name: str) -> str | None:
    return _DELIMITERS.get(Path(name.lower().removesuffix(".gz")).suffix)


def check_outputs(
    inputs: Sequence[Any],
    outputs: Sequence[str | os.PathLike[str] | None],
) -> None:
    """Refuse an output that is an input or another output, under any name. None is skipped."""
    taken = {_identity(path, 0): "the input" for path in paths_in(inputs)}
    for path in filter(None, outputs):
        identity = _identity(path, 1)
        if identity is not None and identity in taken:
            raise InputError(f"The output {path} is also {taken[identity]}.", "Give another path.")
        taken[identity] = "another output"


def _identity(path: str | os.PathLike[str], descriptor: int) -> object:
    """What two names of one file share. None for a device, such as /dev/null or a terminal."""
    is_stream = os.fspath(path) == "-"
    try:
        status = os.fstat(descriptor) if is_stream else Path(path).stat()
    except OSError:
        return descriptor if is_stream else os.path.realpath(path)
    if stat.S_ISREG(status.st_mode):
        return status.st_dev, status.st_ino
    return descriptor if is_stream else None
