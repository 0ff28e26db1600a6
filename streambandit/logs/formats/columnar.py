"""Table logs that are in columns already: Parquet, and pandas, polars and Arrow tables."""

from collections.abc import Callable, Iterable, Iterator
from itertools import chain
from typing import IO, Any

import numpy as np
import pyarrow as pa

from streambandit.errors import InputError
from streambandit.logs.columns import find_layout
from streambandit.logs.nested import lifted_columns
from streambandit.logs.options import ReadOptions
from streambandit.logs.values import arrays
from streambandit.logs.values.arrays import Column
from streambandit.logs.values.cells import Cells

_RUN_ROWS = 32_768


def is_frame(source: object) -> bool:
    return hasattr(source, "columns") and hasattr(source, "shape")


def read_frame(frame: Any, name: str, options: ReadOptions) -> tuple[int, Iterator[Cells]]:
    """How many rows a frame has, and their cells."""
    labels = list(frame.column_names if hasattr(frame, "column_names") else frame.columns)
    roots = {path.partition(".")[0] for path in options.dotted_paths}
    objects = {label: _slice(frame[label], 0) for label in labels if label in roots}
    table = _Table([str(label) for label in labels], objects, options, name)
    used = {str(label): frame[label] for label in labels if str(label) in table.needed}
    runs = (
        {label: _slice(series, start) for label, series in used.items()}
        for start in range(0, len(frame), _RUN_ROWS)
    )
    return len(frame), table.cells(runs)


def _slice(series: Any, start: int) -> Column:
    part = getattr(series, "iloc", series)[start : start + _RUN_ROWS]
    try:
        array = _to_arrow(part)
    except (pa.ArrowException, OverflowError, UnicodeError):
        return list(part)
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def _to_arrow(part: Any) -> Any:
    if hasattr(part, "iloc"):
        return pa.array(part)
    return part.to_arrow() if hasattr(part, "to_arrow") else part


def read_parquet(file: IO[bytes], name: str, options: ReadOptions) -> tuple[int, Iterator[Cells]]:
    """How many rows a Parquet file has, and their cells."""
    from pyarrow.parquet import ParquetFile

    try:
        schema = ParquetFile(file).schema_arrow
        # Text stays in dictionaries, or one long value in many rows could fill memory.
        text = [each.name for each in schema if arrays.is_text(each.type)]
        parquet = ParquetFile(file, read_dictionary=text, buffer_size=2**20, pre_buffer=False)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise _damaged(name, error) from None
    objects = {
        each.name: pa.nulls(0, each.type) for each in schema if pa.types.is_struct(each.type)
    }
    table = _Table(schema.names, objects, options, name)

    def runs() -> Iterator[dict[str, Column]]:
        try:
            for batch in parquet.iter_batches(_RUN_ROWS, columns=table.needed, use_threads=False):
                batch.validate(full=True)
                yield {label: batch[label] for label in table.needed}
        except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
            raise _damaged(name, error) from None

    return parquet.metadata.num_rows, table.cells(runs())


def _damaged(name: str, error: Exception) -> InputError:
    cause = str(error).partition("\n")[0][:200]
    return InputError(f"{name} is not a whole Parquet file ({cause}).", "Write or copy it again.")


class _Table:
    """Its header is the stored columns, the dotted paths into its `objects`, and the partition."""

    def __init__(
        self, stored: list[str], objects: dict[str, Column], options: ReadOptions, name: str
    ) -> None:
        paths = (path for path in options.dotted_paths if path not in stored)
        self._paths = [path for path in lifted_columns(objects, paths) if path not in objects]
        self._constants = options.partition_columns(header := [*stored, *self._paths])
        try:
            layout = find_layout(header, options)
        except InputError as error:
            raise error.at(name) from None
        header += self._constants
        self._layout = {field: [header[at] for at in each] for field, each in layout.items()}
        used = {*chain(*self._layout.values()), *(path.partition(".")[0] for path in self._paths)}
        self.needed = [label for label in stored if label in used] or stored[:1]

    def cells(self, runs: Iterable[dict[str, Column]]) -> Iterator[Cells]:
        first_row = 1
        for run in runs:
            row_count, size_bytes = (
                len(run[self.needed[0]]),
                sum(map(arrays.size_bytes, run.values())),
            )
            run = lifted_columns(run, self._paths)
            run |= {name: pa.repeat(cell, row_count) for name, cell in self._constants.items()}
            blank = [None] * row_count
            columns = {
                field: [run.get(name, blank) for name in names]
                for field, names in self._layout.items()
            }
            yield Cells(
                columns=columns,
                lines=np.arange(first_row, first_row + row_count),
                size_bytes=size_bytes,
                text_of=_describer(columns),
            )
            first_row += row_count


def _describer(columns: dict[str, list[Column]]) -> Callable[[int], str]:
    return lambda row: ", ".join(
        f"{field}={arrays.to_list(column[row : row + 1])[0]!r:.2000}"
        for field, parts in columns.items()
        for column in parts
    )
