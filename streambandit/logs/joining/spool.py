"""Chunks go to temporary files, and come back from a query in time order."""

import os
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import IO, Any

import numpy as np
import pyarrow as pa

from streambandit.errors import StreambanditError
from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.state import Ints
from streambandit.logs.chunks import OPTIONAL_COLUMNS, Chunk, Origin
from streambandit.logs.values import arrays
from streambandit.model.batch import NUMBER_FIELDS, SMALL_FIELDS, TEXT_FIELDS, Batch
from streambandit.model.text.spans import LENGTH_BITS, LENGTH_MASK, Texts, moved, packed_spans

_SETTINGS: dict[str, Any] = {
    "threads": 2,  # Each needs its share of the memory.
    "preserve_insertion_order": False,
    "autoinstall_known_extensions": False,
}
_MEMORY_BYTES, _SORTED_ROWS = 224 << 20, 800_000
"""DuckDB's limit, which must also have room for so many rows' names."""
_CHUNK_BYTES = 8 << 20
_NAMES = ("id", "user", "arm")
_NUMBERS = ("kind", *NUMBER_FIELDS, *SMALL_FIELDS)


@dataclass
class Table:
    """What is known of the rows under one name.

    In SQL they have `line`; `moment`, which is null if there is no time; and the columns of a
    `Batch`. Names are bytes, empty if missing. Any other text is a span of the spool's `_Cells`.
    """

    name: str
    origin: Origin
    rows: int = 0
    size_bytes: int = 0
    name_bytes: int = 0
    has_probabilities: bool = False
    is_ours: bool = True
    used: set[str] = field(default_factory=set)
    """The columns that some row fills. Only those are sorted."""

    def note(self, chunk: Chunk) -> None:
        rows = chunk.batch.rows
        sizes = {name: int(chunk.batch.texts(name).lengths.sum()) for name in TEXT_FIELDS}
        self.rows += len(chunk)
        self.size_bytes += rows.nbytes + sum(sizes.values())
        self.name_bytes += sum(sizes[name] for name in _NAMES)
        self.has_probabilities |= chunk.has_probabilities
        self.is_ours &= chunk.is_ours
        self.used |= {name for name in (*TEXT_FIELDS, *SMALL_FIELDS) if rows[name].any()}
        self.used |= {name for name in OPTIONAL_COLUMNS if getattr(chunk, name) is not None}


class _Cells:
    """Contexts and the like stay out of DuckDB, whose sort runs out of memory on wide rows."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file

    def put(self, texts: Texts) -> Ints:
        spans, codes = np.unique(texts.spans, return_inverse=True)
        distinct, start = Texts(texts.data, spans).compacted(), self._file.tell()
        self._file.write(distinct.data.data)
        self._file.flush()
        return moved(distinct.spans, start)[codes]

    def get(self, wanted: Ints) -> Texts:
        (spans, codes), descriptor = np.unique(wanted, return_inverse=True), self._file.fileno()
        places = zip(
            (lengths := spans & LENGTH_MASK).tolist(), (spans >> LENGTH_BITS).tolist(), strict=True
        )
        data = b"".join([os.pread(descriptor, length, start) for length, start in places])
        return Texts(bytes_of(data), packed_spans(lengths)[codes])


class Spool:
    def __init__(self, folder: Path, database: Any, cells: IO[bytes]) -> None:
        self._folder, self._database, self.cells = folder, database, _Cells(cells)

    def store(self, name: str, origin: Origin, chunks: Iterable[Chunk]) -> Table:
        from pyarrow.parquet import ParquetWriter

        table, path = Table(name, origin), str(self._folder / f"{name}.parquet")
        empty = Batch.of_columns(0)
        none = Chunk(origin=origin, lines=empty.rows["id"], row_bytes=0, batch=empty, times=None)
        with ParquetWriter(path, self._columns_of(none).schema, write_statistics=False) as writer:
            for chunk in chunks:
                table.note(chunk)
                writer.write_table(self._columns_of(chunk))
        limit = max(_MEMORY_BYTES, _SORTED_ROWS * table.name_bytes // max(table.rows, 1))
        self.run(f"SET memory_limit = '{limit} bytes'")
        self._database.read_parquet(path, hive_partitioning=False).create_view(name)
        return table

    def _columns_of(self, chunk: Chunk) -> Any:
        batch = chunk.batch
        columns = {name: batch.rows[name] for name in _NUMBERS} | {"line": chunk.lines}
        columns |= {name: chunk.column(name) for name in OPTIONAL_COLUMNS}
        columns["moment"] = (
            pa.nulls(len(chunk), pa.float64()) if chunk.times is None else chunk.times
        )
        for name in TEXT_FIELDS:
            columns[name] = (_binary if name in _NAMES else self.cells.put)(batch.texts(name))
        return pa.table(columns)

    def run(self, statement: str, **parameters: Any) -> Any:
        """The first row of its result, if it has one."""
        return next(iter(self._database.execute(statement, parameters or None).fetchall()), None)

    def batches(self, query: str, rows: int = 65_536) -> Iterator[Any]:
        yield from self._database.sql(query).to_arrow_reader(rows)

    def in_time_order(self, table: Table, *extra: str) -> Iterator[tuple[Chunk, list[Texts]]]:
        """Each chunk comes with its `extra` columns of cells. Equal times keep the files' order."""
        names = ["line", "moment", "kind", *NUMBER_FIELDS, *sorted(table.used), *extra]
        columns = ", ".join(f'"{name}"' for name in names)
        query = f"SELECT {columns} FROM {table.name} ORDER BY moment NULLS FIRST, line"
        for rows in self.batches(query, 1 + _CHUNK_BYTES * table.rows // (1 + table.size_bytes)):
            untimed = rows["moment"].null_count
            for part in filter(len, (rows[:untimed], rows[untimed:])):
                yield self._chunk_of(table, part), [self._texts(part, name) for name in extra]

    def _texts(self, rows: Any, name: str) -> Texts:
        column = rows[name]
        return arrays.as_texts(column) if name in _NAMES else self.cells.get(column.to_numpy())

    def _chunk_of(self, table: Table, rows: Any) -> Chunk:
        numbers = {
            name: rows[name].to_numpy(zero_copy_only=False, writable=True)
            for name in set(rows.schema.names).difference(TEXT_FIELDS)
        }
        texts = {name: self._texts(rows, name) for name in TEXT_FIELDS if name in table.used}
        optional: dict[str, Any] = {name: numbers.get(name) for name in OPTIONAL_COLUMNS}
        return Chunk(
            origin=table.origin,
            lines=numbers["line"],
            row_bytes=table.size_bytes / table.rows,
            batch=Batch.of_columns(len(rows), **texts, **{n: numbers.get(n) for n in _NUMBERS}),
            times=None if rows["moment"].null_count else numbers["moment"],
            has_probabilities=table.has_probabilities,
            is_ours=table.is_ours,
            **optional,
        )


@contextmanager
def open_spool() -> Iterator[Spool]:
    import duckdb  # Most runs have no use for it.

    try:
        with (
            tempfile.TemporaryDirectory(prefix="streambandit-") as folder,
            Path(folder, "cells").open("w+b") as cells,
            duckdb.connect(config={**_SETTINGS, "temp_directory": folder}) as database,
        ):
            database.execute("SET enable_progress_bar = false")
            yield Spool(Path(folder), database, cells)
    except (duckdb.IOException, duckdb.OutOfMemoryException, OSError) as error:
        cause = str(error).partition("\n")[0]
        raise StreambanditError(
            f"The log could not be sorted in {tempfile.gettempdir()} ({cause}).",
            "Set TMPDIR to a folder with room for twice its unpacked size, or give fewer days.",
        ) from None


def _binary(texts: Texts) -> Any:
    edges = np.append(0, texts.lengths.cumsum())
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(texts.joined())]
    return pa.Array.from_buffers(pa.large_binary(), len(texts.spans), buffers)
