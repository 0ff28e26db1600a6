"""Lines of JSON or CSV from columns, with no Python work for each row.

Each column is encoded whole, and a kernel then deals the cells out into lines. A column is a
list, an array, a range of numbers to write as text, or one value that every row has.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

import msgspec
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streambandit.learning.jit.compiled import kernel
from streambandit.logs.values import arrays
from streambandit.logs.values.formulas import protect

Bytes = NDArray[np.uint8]
Positions = NDArray[np.uint64]

_encoder = msgspec.json.Encoder()
_SLICE_ROWS = 8192
_VARYING = (list, range, np.ndarray)
# JSON escapes its line feeds. A CSV cell may hold one, but never this byte, which is not UTF-8.
_JSON_END, _CSV_END = b"\n", b"\xff"
_TO_CSV_END = bytes.maketrans(_JSON_END, _CSV_END)
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_HARMLESS = bytes(range(ord("0"), ord("z") + 1)).translate(None, b";=@") + b"-+./\n"


def in_slices(columns: Mapping[str, Any]) -> Iterator[dict[str, Any]]:
    """The columns a few rows at a time, so that their lines are made within the CPU's cache."""
    for start in range(0, _row_count(columns.values()), _SLICE_ROWS):
        yield {
            name: column[start : start + _SLICE_ROWS] if isinstance(column, _VARYING) else column
            for name, column in columns.items()
        }


def json_lines(columns: Mapping[str, Any]) -> memoryview:
    """An object a line, with the columns' names as keys."""
    glue, cells = [b"{"], []
    for name, column in columns.items():
        glue[-1] += _encoder.encode(name) + b":"
        if isinstance(column, _VARYING):
            quote = b'"' if isinstance(column, range) else b""
            glue[-1] += quote
            cells.append(_json_cells(column))
            glue.append(quote + b",")
        else:
            glue[-1] += _encoder.encode(column) + b","
    glue[-1] = glue[-1][:-1] + b"}\n"
    return _assemble(glue, cells, _row_count(columns.values()), _JSON_END)


def delimited_lines(columns: Sequence[Any], delimiter: str) -> memoryview:
    """A row a line. No name in it can run as a formula."""
    glue, cells = [b""], []
    for column in columns:
        if isinstance(column, _VARYING):
            cells.append(_csv_cells(column))
            glue.append(delimiter.encode())
        else:
            glue[-1] += _csv_cell(column) + delimiter.encode()
    glue[-1] = glue[-1][:-1] + b"\n"
    return _assemble(glue, cells, _row_count(columns), _CSV_END)


def _row_count(columns: Any) -> int:
    # The kernel checks no bounds, so columns of unequal length must fail here.
    (count,) = {len(column) for column in columns if isinstance(column, _VARYING)}
    return count


def _json_cells(column: Any) -> bytes:
    if not isinstance(column, np.ndarray):
        return _encoder.encode_lines(column)
    if column.dtype == np.float64 and len(set(column[:128].tolist())) < 64:
        # Formatting a float is slow, and chances and rewards repeat.
        buffer = pa.py_buffer(np.ascontiguousarray(column))
        floats = pa.Array.from_buffers(pa.float64(), len(column), [None, buffer])
        values, codes = arrays.distinct(floats)
        texts = list(map(msgspec.Raw, _encoder.encode_lines(values).split()))
        return _encoder.encode_lines(arrays.spread(texts, codes))
    return _encoder.encode_lines(column.tolist())


def _csv_cells(column: Any) -> bytes:
    if isinstance(column[0], str):
        with suppress(TypeError):  # An anonymous user is None.
            text = ("\n".join(column) + "\n").encode()
            if _is_plain(text, len(column)):
                return text.translate(_TO_CSV_END)
    elif not isinstance(column, list) or {list, str}.isdisjoint(map(type, column)):
        # With no text among the numbers, these letters can only be those of null.
        return _json_cells(column).translate(_TO_CSV_END, b"nul")
    values, codes = arrays.distinct(column)
    return _CSV_END.join(arrays.spread(list(map(_csv_cell, values)), codes)) + _CSV_END


def _is_plain(text: bytes, row_count: int) -> bool:
    """Whether no line of `text` needs quotes or protection."""
    codes = np.frombuffer(text, np.uint8)
    starts = codes[np.flatnonzero(codes == ord("\n")) + 1 - len(codes)]
    has_signs = bool(((starts == ord("-")) | (starts == ord("+"))).any())
    return len(starts) == row_count and not has_signs and not text.translate(None, _HARMLESS)


def _csv_cell(value: object) -> bytes:
    if value is None:
        return b""
    text = protect(value) if isinstance(value, str) else _encoder.encode(value).decode()
    return ('"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text).encode()


def _assemble(glue: list[bytes], cells: list[bytes], row_count: int, end: bytes) -> memoryview:
    """Each line is glue[0], a cell of cells[0], glue[1], and so on to the last glue."""
    starts = np.cumsum([0, *map(len, glue + cells)], dtype=np.uint64)
    size = sum(map(len, cells)) + row_count * (sum(map(len, glue)) - len(cells))
    lines = np.empty(size, np.uint8)
    source = np.frombuffer(b"".join(glue + cells), np.uint8)
    _deal(source, starts[: len(glue) + 1], starts[len(glue) : -1].copy(), end[0], row_count, lines)
    return lines.data


@kernel
def _deal(
    source: Bytes, glue_edges: Positions, cursors: Positions, end: int, row_count: int, lines: Bytes
) -> None:
    # Unsigned positions spare numba a test for a negative index at every byte.
    written, one = np.uint64(0), np.uint64(1)
    for _ in range(row_count):
        for column in range(len(cursors) + 1):
            for position in range(glue_edges[column], glue_edges[column + 1]):
                lines[written] = source[position]
                written += one
            if column < len(cursors):
                read = cursors[column]
                while source[read] != end:
                    lines[written] = source[read]
                    read += one
                    written += one
                cursors[column] = read + one
