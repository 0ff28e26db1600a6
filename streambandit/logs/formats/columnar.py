"""Table logs that are in columns already: Parquet, and pandas, polars and Arrow tables."""

from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any

import numpy as np
import pyarrow as pa

from streambandit.errors import InputError
from streambandit.logs.columns import Layout, find_layout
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
    layout = _layout([str(label) for label in labels], options, name)
    used = {position: frame[labels[position]] for each in layout.values() for position in each}
    runs = (
        {position: _slice(series, start) for position, series in used.items()}
        for start in range(0, len(frame), _RUN_ROWS)
    )
    return len(frame), _cells(runs, layout)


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
    layout = _layout(schema.names, options, name)
    used = {position: schema.names[position] for each in layout.values() for position in each}

    def runs() -> Iterator[dict[int, Column]]:
        try:
            for batch in parquet.iter_batches(_RUN_ROWS, columns=used.values(), use_threads=False):
                batch.validate(full=True)
                yield {position: batch[label] for position, label in used.items()}
        except (pa.ArrowException, OSError, UnicodeError, KeyError) as error:
            raise _damaged(name, error) from None

    return parquet.metadata.num_rows, _cells(runs(), layout)


def _damaged(name: str, error: Exception) -> InputError:
    cause = str(error).partition("\n")[0][:200]
    return InputError(f"{name} is not a whole Parquet file ({cause}).", "Write or copy it again.")


def _layout(header: list[str], options: ReadOptions, name: str) -> Layout:
    try:
        return find_layout(header, options)
    except InputError as error:
        raise error.at(name) from None


def _cells(runs: Iterable[dict[int, Column]], layout: Layout) -> Iterator[Cells]:
    first_row = 1
    for run in runs:
        columns = {field: [run[position] for position in each] for field, each in layout.items()}
        row_count = len(columns["arm"][0])
        yield Cells(
            columns=columns,
            lines=np.arange(first_row, first_row + row_count),
            size_bytes=sum(map(arrays.size_bytes, run.values())),
            text_of=_describer(columns),
        )
        first_row += row_count


def _describer(columns: dict[str, list[Column]]) -> Callable[[int], str]:
    return lambda row: ", ".join(
        f"{field}={arrays.to_list(column[row : row + 1])[0]!r:.2000}"
        for field, parts in columns.items()
        for column in parts
    )
