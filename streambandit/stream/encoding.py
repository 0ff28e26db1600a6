"""Lines of JSON or CSV from columns, with no Python work for each row.

Each column is encoded whole, and a kernel then deals the cells out into lines. A column is
`Texts`, a list, an array, a range of numbers to write as text, or one value that every row has.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Flags
from streambandit.model.batch import NUMBER_FIELDS, TEXT_FIELDS, Batch, texts_of, unpacked
from streambandit.model.fields import OTHERS_IN_OUTCOME
from streambandit.model.text.spans import Texts
from streambandit.stream.columns import values_of
from streambandit.stream.control.assignment import CONTROL, NO_GROUP
from streambandit.stream.events import DecisionEvent, in_version
from streambandit.stream.formulas import protect

Positions = NDArray[np.uint64]

_encoder = msgspec.json.Encoder()
_fields_of = cache(msgspec.structs.fields)
_OTHERS = {field.name: field for field in OTHERS_IN_OUTCOME}
_SLICE_ROWS = 8192
_VARYING = (Texts, list, range, np.ndarray)
# JSON escapes its line feeds. A CSV cell may hold one, but never this byte, which is not UTF-8.
_JSON_END, _CSV_END = b"\n", b"\xff"
_TO_CSV_END = bytes.maketrans(_JSON_END, _CSV_END)
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')
_NEVER_ESCAPED = bytes(range(0x20, 0x100)).translate(None, b'"\\')
_HARMLESS = bytes(range(ord("0"), ord("z") + 1)).translate(None, b";=@") + b"-+./\n"


def result_columns(
    results: Batch, kind: type[msgspec.Struct], first_number: int = 1, extras: Collection[str] = ()
) -> Iterator[dict[str, Any]]:
    """The fields of decisions or of outcomes. Rows that have no ids are numbered.

    They come a few rows at a time, so that their lines are made within the CPU's cache.
    """
    for start in range(0, len(results), _SLICE_ROWS):
        part = results.take(slice(start, start + _SLICE_ROWS))
        columns = {field.name: _column(part, field, extras) for field in _fields_of(kind)}
        if "fallback" in columns and "fallback" not in extras and columns["fallback"].any():
            # Unmarked, it would pass for one of the policy's own choices.
            columns["probability"] = np.where(columns["fallback"], np.nan, part.rows["probability"])
        first = first_number + start
        columns["id"] = columns["id"] or range(first, first + len(part))
        yield in_version(columns, extras)


def extras_by_row(results: Batch, kind: type[msgspec.Struct]) -> dict[str, Flags]:
    """For each optional field, the decisions or outcomes that cannot be written without it."""
    rows = results.rows
    if kind is DecisionEvent:
        return {"ranking": rows["arms"] != 0, "control": _marks_in(results, "group") > 0}
    needed = {name: rows[name] != 0 for name in ("context", "position", "exclude")}
    needed |= {
        "fallback": _marks_in(results, "code") > 0,
        "control": _marks_in(results, "group") > 0,
    }
    for name, field in _OTHERS.items() if _OTHERS and rows["others"].any() else ():
        needed[name] = np.array([each is not None for each in values_of(results, field)])
    return needed


def _marks_in(results: Batch, name: str) -> NDArray[Any]:
    """Simulated visits are written as outcomes too, and have none."""
    has_marks = name in (results.rows.dtype.names or ())
    return results.rows[name] if has_marks else np.zeros(len(results), np.int8)


def _column(results: Batch, field: msgspec.structs.FieldInfo, extras: Collection[str]) -> Any:
    if field.name in _OTHERS:
        return values_of(results, _OTHERS[field.name]) if field.name in extras else None
    if field.name in NUMBER_FIELDS:
        values = results.rows[field.name]
        return None if np.isnan(values).all() else values
    if field.name == "position":
        return np.maximum(results.rows["position"], 1)
    if field.name == "fallback":
        return _marks_in(results, "code") > 0
    if field.name == "control":
        groups = _marks_in(results, "group").tolist() if "control" in extras else ()
        return [None if each == NO_GROUP else each == CONTROL for each in groups]
    if field.name == "ranking":
        return unpacked(results.texts("arms"))
    if field.name not in TEXT_FIELDS:
        return results.rows["code"] if field.name == "cluster" else field.default
    texts = results.texts(field.name)
    if not texts.spans.any():
        return None
    return unpacked(texts) if field.name in ("arms", "context", "exclude") else texts


def json_lines(columns: Mapping[str, Any], kind: type[msgspec.Struct]) -> memoryview:
    """An object a line, with the columns' names as keys."""
    glue, cells = [b"{"], []
    for name, column in {"type": kind.__struct_config__.tag, **columns}.items():
        glue[-1] += _encoder.encode(name) + b":"
        if isinstance(column, _VARYING):
            quote, encoded = _json_cells(column)
            glue[-1] += quote
            cells.append(encoded)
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
    (count,) = {len(getattr(each, "spans", each)) for each in columns if isinstance(each, _VARYING)}
    return count


def _json_cells(column: Any) -> tuple[bytes, bytes]:
    """The quote that each cell still needs, and the cells with a line feed after each."""
    if isinstance(column, Texts):
        joined = column.joined(_JSON_END[0])
        if column.spans.all() and len(joined.translate(None, _NEVER_ESCAPED)) == len(column.spans):
            return b'"', joined
        column = column.to_list()
    elif isinstance(column, np.ndarray):
        if column.dtype == np.float64 and len(column) > 128 and len(np.unique(column[:128])) < 64:
            # Formatting a float is slow, and probabilities and rewards repeat.
            bits, places = np.unique(column.view(np.int64), return_inverse=True)
            texts = texts_of(_encoder.encode_lines(bits.view(np.float64).tolist()).decode().split())
            return b"", texts.take(places).joined(_JSON_END[0])
        column = column.tolist()
    return b'"' if isinstance(column, range) else b"", _encoder.encode_lines(column)


def _csv_cells(column: Any) -> bytes:
    if isinstance(column, range | np.ndarray):
        # With no text among the numbers, these letters can only be those of null.
        return _json_cells(column)[1].translate(_TO_CSV_END, b"nul")
    if isinstance(column, Texts):
        if _is_plain(text := column.joined(_JSON_END[0]), len(column.spans)):
            return text.translate(_TO_CSV_END)
        column = column.to_list()
    cell = cache(_csv_cell)
    cells = (cell(each) if isinstance(each, str) else _csv_cell(each) for each in column)
    return _CSV_END.join(cells) + _CSV_END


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
