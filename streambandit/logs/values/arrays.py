"""Whole-column conversions. Each gives None where a column needs reading cell by cell.

Arrays leave Arrow by DLPack, because its `to_numpy` imports pandas wherever that is installed.
"""

from contextlib import suppress
from typing import Annotated, Any

import msgspec
import numpy as np
import pyarrow as pa
import pyarrow.compute
from numpy.typing import NDArray

from streambandit.learning.state import Floats
from streambandit.limits import MAX_ID_CHARACTERS
from streambandit.model.batch import texts_of
from streambandit.model.text.spans import Texts, packed_spans
from streambandit.stream.times import cast_column, moments

Column = Any
"""An Arrow array, or a list of Python values."""

_Names = list[Annotated[str, msgspec.Meta(min_length=1, max_length=MAX_ID_CHARACTERS)]]


def distinct(column: Column) -> tuple[list[Any], NDArray[Any] | None]:
    """A column's values without repeats, and which each row has; or else every row's value."""
    if isinstance(column, list):
        if set(map(type, column)) != {str}:
            return column, None
        codes = {value: code for code, value in enumerate(dict.fromkeys(column))}
        return list(codes), np.fromiter(map(codes.__getitem__, column), np.intp, len(column))
    if pa.types.is_dictionary(column.type):
        # The dictionary may be a whole file's, of which these rows use little.
        used = column.indices.dictionary_encode(null_encoding="encode")
        return to_list(column.dictionary.take(used.dictionary)), np.from_dlpack(used.indices)
    try:
        encoded = column.dictionary_encode(null_encoding="encode")
    except pa.ArrowNotImplementedError:
        return to_list(column), None
    if encoded.null_count:
        return to_list(column), None
    return to_list(encoded.dictionary), np.from_dlpack(encoded.indices)


def spread(values: list[Any], codes: NDArray[Any] | None) -> list[Any]:
    """Undo `distinct`. Equal rows share one object, which makes looking them up quick."""
    if codes is None:
        return values
    spread_out: list[Any] = np.fromiter(values, object, len(values))[codes].tolist()
    return spread_out


def to_list(column: Column) -> list[Any]:
    """Every row's value."""
    if isinstance(column, list):
        return column
    if pa.types.is_dictionary(column.type):
        return spread(*distinct(column))
    try:
        return list(column.to_pylist())
    except (ValueError, OverflowError, LookupError):
        # Python has no such date or zone, so the reader will refuse these.
        return [f"a {column.type} that is out of range".encode()] * len(column)


def taken(column: Column, rows: NDArray[np.intp]) -> list[Any]:
    """These rows' values."""
    if not isinstance(column, list):
        buffers = [None, pa.py_buffer(rows.astype("<i8"))]
        with suppress(pa.ArrowNotImplementedError):
            return to_list(column.take(pa.Array.from_buffers(pa.int64(), len(rows), buffers)))
    return list(map(to_list(column).__getitem__, rows.tolist()))


def size_bytes(column: Column) -> int:
    """Roughly what the column's rows take in memory."""
    if isinstance(column, list):
        return 16 * len(column)
    return int(min(column.nbytes, MAX_ID_CHARACTERS * len(column)))


def with_digits(column: Column) -> Column:
    """Whole numbers as the text that they stand for."""
    is_whole = not isinstance(column, list) and pa.types.is_integer(column.type)
    return column.cast(pa.string()) if is_whole else column


def are_names(column: Column) -> bool:
    """Whether every cell is sure to be text within the limit."""
    if isinstance(column, list):
        try:
            "".join(msgspec.convert(column, _Names)).encode()
        except (msgspec.ValidationError, UnicodeError):
            return False
        return True
    if column.null_count:
        return False
    if pa.types.is_dictionary(column.type):
        return are_names(column.dictionary)
    if not is_text(column.type):
        return False
    sizes = np.from_dlpack(pyarrow.compute.binary_length(column))
    return bool(0 < sizes.min() <= sizes.max() <= MAX_ID_CHARACTERS)


def as_texts(column: Column) -> Texts:
    """A column that `are_names`, or one of bytes."""
    if isinstance(column, list):
        return texts_of(column)
    if pa.types.is_dictionary(column.type):
        names, codes = distinct(column)
        return texts_of(names).take(codes)
    _, offsets, data = column.buffers()
    edges = np.frombuffer(offsets, np.int64 if column.type == pa.large_string() else np.int32)
    edges = edges[column.offset :][: len(column) + 1].astype(np.int64)
    spans = packed_spans(np.diff(edges))
    return Texts(np.frombuffer(data or b"", np.uint8)[edges[0] : edges[-1]], spans)


def is_text(kind: Any) -> bool:
    return kind in (pa.string(), pa.large_string())


def as_floats(column: Column) -> Floats | None:
    """Numbers that are spelled plainly, with none missing."""
    if isinstance(column, list):
        try:
            return np.array(msgspec.convert(column, list[float]), np.float64)
        except (msgspec.ValidationError, UnicodeError, SystemError):  # The last, on a huge integer.
            return None
    return cast_column(column, pa.float64())


def as_moments(column: Column) -> Floats | None:
    """Epoch seconds, from timestamps or from ISO 8601 text."""
    if isinstance(column, list) or not (pa.types.is_timestamp(column.type) or is_text(column.type)):
        return None
    return moments(column)
