"""Chunks go to temporary Parquet files, and come back from a query in time order."""

import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from streambandit.errors import StreambanditError
from streambandit.logs.chunks import OPTIONAL_COLUMNS, Chunk, Origin
from streambandit.logs.values import arrays
from streambandit.model.batch import NUMBER_FIELDS, SMALL_FIELDS, TEXT_FIELDS, Batch
from streambandit.model.text.spans import Texts

_SETTINGS: dict[str, Any] = {
    "memory_limit": "320MiB",
    "threads": 2,  # Each needs its share of that memory.
    "preserve_insertion_order": False,
    "autoinstall_known_extensions": False,
}
_CHUNK_ROWS, _CHUNK_BYTES = 65_536, 8 << 20
_NUMBERS = ("kind", *NUMBER_FIELDS, *SMALL_FIELDS)


@dataclass
class Table:
    """What is known of the rows under one name. In SQL they have the columns of a `Batch`, where
    missing text is empty, and also `line` and `moment`, which is null if there is no time."""

    name: str
    origin: Origin
    rows: int = 0
    size_bytes: float = 0.0
    has_probabilities: bool = False
    is_ours: bool = True
    used: set[str] = field(default_factory=set)
    """The columns that some row fills. Only those are sorted."""

    def add(self, chunk: Chunk) -> Any:
        self.rows += len(chunk)
        self.size_bytes += len(chunk) * chunk.row_bytes
        self.has_probabilities |= chunk.has_probabilities
        self.is_ours &= chunk.is_ours
        rows = chunk.batch.rows
        self.used |= {name for name in (*TEXT_FIELDS, *SMALL_FIELDS) if rows[name].any()}
        self.used |= {name for name in OPTIONAL_COLUMNS if getattr(chunk, name) is not None}
        columns = {name: rows[name] for name in _NUMBERS} | {"line": chunk.lines}
        columns |= {name: chunk.column(name) for name in OPTIONAL_COLUMNS}
        moments = pa.nulls(len(chunk), pa.float64()) if chunk.times is None else chunk.times
        texts = {name: _binary(chunk.batch.texts(name)) for name in TEXT_FIELDS}
        return pa.table(columns | texts | {"moment": moments})

    def chunk_of(self, rows: Any) -> Chunk:
        numbers = {
            name: rows[name].to_numpy(zero_copy_only=False, writable=True)
            for name in rows.schema.names
            if not pa.types.is_binary(rows[name].type)
        }
        texts = {name: arrays.as_texts(rows[name]) for name in self.used.intersection(TEXT_FIELDS)}
        optional: dict[str, Any] = {name: numbers.get(name) for name in OPTIONAL_COLUMNS}
        return Chunk(
            origin=self.origin,
            lines=numbers["line"],
            row_bytes=self.size_bytes / self.rows,
            batch=Batch.of_columns(len(rows), **texts, **{n: numbers.get(n) for n in _NUMBERS}),
            times=None if rows["moment"].null_count else numbers["moment"],
            has_probabilities=self.has_probabilities,
            is_ours=self.is_ours,
            **optional,
        )


class Spool:
    def __init__(self, folder: Path, database: Any) -> None:
        self._folder, self._database = folder, database

    def store(self, name: str, origin: Origin, chunks: Iterable[Chunk]) -> Table:
        from pyarrow.parquet import ParquetWriter

        table, path = Table(name, origin), str(self._folder / f"{name}.parquet")
        none = Chunk(
            origin=origin,
            lines=np.empty(0, np.int64),
            row_bytes=0,
            batch=Batch.of_columns(0),
            times=None,
        )
        schema = replace(table, used=set()).add(none).schema
        with ParquetWriter(path, schema, write_statistics=False) as writer:
            for chunk in chunks:
                writer.write_table(table.add(chunk))
        self._database.read_parquet(path, hive_partitioning=False).create_view(name)
        return table

    def run(self, statement: str, **parameters: Any) -> Any:
        """The first row of its result, if it has one."""
        return next(iter(self._database.execute(statement, parameters or None).fetchall()), None)

    def in_time_order(self, table: Table, *extra: str) -> Iterator[tuple[Chunk, list[Texts]]]:
        """Each chunk comes with its `extra` columns of text. Equal times keep the files' order."""
        names = ["line", "moment", "kind", *NUMBER_FIELDS, *sorted(table.used), *extra]
        columns = ", ".join(f'"{name}"' for name in names)
        query = f"SELECT {columns} FROM {table.name} ORDER BY moment NULLS FIRST, line"
        step = min(_CHUNK_ROWS, 1 + int(_CHUNK_BYTES * table.rows / (1 + table.size_bytes)))
        for rows in self._database.sql(query).to_arrow_reader(step):
            untimed = rows["moment"].null_count
            for part in filter(len, (rows[:untimed], rows[untimed:])):
                yield table.chunk_of(part), [arrays.as_texts(part[name]) for name in extra]


@contextmanager
def open_spool() -> Iterator[Spool]:
    import duckdb  # Most runs have no use for it.

    with tempfile.TemporaryDirectory(prefix="streambandit-") as folder:
        try:
            with duckdb.connect(config={**_SETTINGS, "temp_directory": folder}) as database:
                database.execute("SET enable_progress_bar = false")
                yield Spool(Path(folder), database)
        except (duckdb.IOException, duckdb.OutOfMemoryException, OSError) as error:
            cause = str(error).partition("\n")[0]
            raise StreambanditError(
                f"The log could not be sorted in {Path(folder).parent} ({cause}).",
                "Set TMPDIR to a folder with room for about twice its unpacked size.",
            ) from None


def _binary(texts: Texts) -> Any:
    edges = np.append(0, texts.lengths.cumsum())
    buffers = [None, pa.py_buffer(edges), pa.py_buffer(texts.joined())]
    return pa.Array.from_buffers(pa.large_binary(), len(texts.spans), buffers)
