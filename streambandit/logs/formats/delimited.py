"""CSV and TSV. Arrow splits a block that has one whole row on each line; Python splits the rest."""

import csv
from collections.abc import Iterator
from functools import cache
from itertools import chain, compress, count, repeat

import numpy as np
import pyarrow as pa
import pyarrow.compute
import pyarrow.csv

from streambandit.errors import InputError
from streambandit.limits import MAX_LINE_BYTES
from streambandit.logs.chunks import BadRow, Origin
from streambandit.logs.formats.header import ONE_BYTE, PADDING, Header, find_header, split_line
from streambandit.logs.options import ReadOptions
from streambandit.logs.text.blocks import Block, as_text
from streambandit.logs.values.cells import Cells

_MAX_ROW_LINES = 200
_SHORTEST_ROW_BYTES = 4
_BAD_QUOTES = 'a quote is stray or never closed. Write a quote inside a quoted cell as "".'


def read_delimited(
    first: Block, blocks: Iterator[Block], origin: Origin, options: ReadOptions
) -> Iterator[Cells]:
    """Find the header at once, and give the rows below it as they are asked for."""
    csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))
    header = find_header(first, origin, options)
    first = first.after(max((header.line or header.title_end) - first.first_line + 1, 0))
    return _read_rows(chain([first], blocks), header)


def _read_rows(blocks: Iterator[Block], header: Header) -> Iterator[Cells]:
    unfinished = None
    for block in blocks:
        if not unfinished and (cells := _split_quickly(block, header)):
            yield cells
            continue
        for piece in block.pieces():
            if unfinished:
                line_count = unfinished.line_count + piece.line_count
                piece = Block(unfinished.data + piece.data, unfinished.first_line, line_count)
            elif not piece.data.strip(header.blanks.encode("ascii", "ignore")):
                continue
            cells, unfinished = _split_quickly(piece, header), None
            if cells is None:
                cells, unfinished = _split_by_line(piece, header, more_to_come=True)
            yield cells
    if unfinished:
        yield _split_by_line(unfinished, header, more_to_come=False)[0]


def _split_quickly(block: Block, header: Header) -> Cells | None:
    data, delimiter = block.data, header.delimiter
    if not data or len(data) < _SHORTEST_ROW_BYTES * block.line_count:
        return None
    is_of_arms = not header.layout.keys() & {"user", "id"}
    if header.is_lenient and (is_of_arms or header.may_have_filler(data)):
        return None
    if len(delimiter) > 1:
        if b'"' in data or ONE_BYTE.encode() in data:
            return None
        data, delimiter = data.replace(delimiter.encode(), ONE_BYTE.encode()), ONE_BYTE
    if b'"' in data and not _quotes_are_regular(data, delimiter):
        return None
    positions = {header.telling, *chain.from_iterable(header.layout.values())}
    used = sorted(str(position) for position in positions if position < len(header.names))
    try:
        table = pyarrow.csv.read_csv(
            pa.py_buffer(data),
            pyarrow.csv.ReadOptions(
                column_names=[str(position) for position in range(len(header.names))],
                block_size=len(data) + 1,
                use_threads=False,
            ),
            pyarrow.csv.ParseOptions(delimiter=delimiter, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(used, pa.string()),
                include_columns=used,
                check_utf8=not data.isascii(),
            ),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != block.line_count or table.column(0).num_chunks != 1:
        return None
    found = {int(name): table[name].chunk(0) for name in used}
    if b" " in data or not data.isascii() or (header.delimiter != "\t" and b"\t" in data):
        found = {key: pyarrow.compute.utf8_trim(column, PADDING) for key, column in found.items()}
    # An empty row costs as much here as a bad one, while reading by line just steps over it.
    sizes = np.from_dlpack(pyarrow.compute.binary_length(found[header.telling]))
    if np.count_nonzero(sizes) < 0.9 * len(sizes):
        return None
    for position, cell in enumerate(header.constants, len(header.names)):
        found[position] = pa.repeat(cell, len(table))
    lines = cache(block.lines)

    def text_of(row: int) -> str | None:
        text = as_text(lines()[row]).rstrip("\r")
        return None if header.is_filler(text) else text

    return Cells(
        columns={field: [found[key] for key in keys] for field, keys in header.layout.items()},
        lines=np.arange(block.first_line, block.first_line + block.line_count),
        size_bytes=len(data),
        is_untyped=True,
        text_of=text_of,
        protected="version" in header.layout and b"'" in data,
    )


def _quotes_are_regular(data: bytes, delimiter: str) -> bool:
    """Whether every quote opens or closes a cell, or is doubled. Arrow would not complain."""
    codes = np.frombuffer(data, np.uint8)
    quotes = np.flatnonzero(codes == ord('"'))
    neighbours = np.concatenate([codes[quotes[::2] - 1], codes[quotes[1::2] + 1]])
    allowed = list(f'{delimiter}"\r\n'.encode())
    return len(quotes) % 2 == 0 and bool(np.isin(neighbours, allowed).all())


def _split_by_line(
    block: Block, header: Header, *, more_to_come: bool
) -> tuple[Cells, Block | None]:
    """The block's rows, and its last lines if they stop inside a quoted cell."""
    lines = as_text(block.data).split("\n")[:-1]
    rows, numbers, texts, bad_rows = [], [], [], []
    end, width, unfinished = 0, len(header.names), None
    for start in compress(count(), map(str.strip, lines, repeat(header.blanks))):
        if start < end:
            continue
        row, line_count = _split_row(lines, start, header.delimiter)
        if line_count == 0 and more_to_come and sum(map(len, lines[start:])) < MAX_LINE_BYTES:
            unfinished = block.after(start)
            break
        end = start + max(line_count, 1)
        number, text = block.first_line + start, "\n".join(lines[start:end])
        if header.is_lenient and header.is_filler(text):
            continue
        if row is not None and _fits(row, header.names):
            rows.append([*row[:width], *[""] * (width - len(row)), *header.constants])
            numbers.append(number)
            texts.append(text.rstrip("\r\n"))
        elif not header.is_filler(text):
            reason = _BAD_QUOTES if row is None else _explain_width(len(row), header)
            bad_rows.append(BadRow(number, InputError(reason), text.rstrip("\r\n")))
    cells = Cells(
        columns={
            field: [[row[position] for row in rows] for position in positions]
            for field, positions in header.layout.items()
        },
        lines=np.array(numbers, np.int64),
        size_bytes=len(block.data),
        is_untyped=True,
        text_of=lambda row: None if header.is_filler(texts[row]) else texts[row],
        bad_rows=bad_rows,
        protected="version" in header.layout,
    )
    return cells, unfinished


def _split_row(lines: list[str], start: int, delimiter: str) -> tuple[list[str] | None, int]:
    """The row that begins on a line, and how many lines it takes: 0 if they run out."""
    row = split_line(lines[start], delimiter)
    if row is not None or len(delimiter) > 1:
        return row, 1
    ahead = [line + "\n" for line in lines[start : start + _MAX_ROW_LINES]]
    reader = csv.reader(ahead, delimiter=delimiter, skipinitialspace=True, strict=True)
    try:
        return [cell.strip(PADDING) for cell in next(reader)], reader.line_num
    except csv.Error as error:
        return None, 0 if "end of data" in str(error) and len(ahead) < _MAX_ROW_LINES else 1


def _fits(row: list[str], names: list[str]) -> bool:
    """Whether a row has the header's cells, apart from empty ones at the end of either."""
    return not any(row[len(names) :]) and not any(names[len(row) :])


def _explain_width(found: int, header: Header) -> str:
    expected, model = len(header.names), "the header has" if header.line else "most rows have"
    cure = "Quote any cell that holds the separator." if found > expected else "Complete the row."
    return f"{model} {expected} cells, but this row has {found}. {cure}"
