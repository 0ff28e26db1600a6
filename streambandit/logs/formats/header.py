"""The top of a CSV or TSV file: its separator, and its header or the lack of one."""

import csv
import io
import logging
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice, product
from statistics import mode

from streambandit.errors import InputError
from streambandit.logs.chunks import Origin
from streambandit.logs.columns import NO_USERS, Layout, find_layout, key_column, listed, plain
from streambandit.logs.options import FIELDS, ReadOptions
from streambandit.logs.text.blocks import Block, as_text
from streambandit.stream.parsing import AmbiguousError, read_number, read_time

PADDING = " \t\xa0"
ONE_BYTE = "\x1f"
"""Stands in for `::`, since Arrow and Python split on a single character."""

_DELIMITERS = (",", "\t", ";", "|", "::")
_MAX_TITLE_LINES = 50
TOTAL = re.compile(r"(grand |sub)?totals?:?", re.IGNORECASE)

Rows = dict[int, list[str]]
"""The cells of a file's first lines, by line number."""


@dataclass(frozen=True)
class Header:
    delimiter: str
    names: list[str]
    layout: Layout
    line: int | None
    """None if the file has no header. The names are then positions, from 1."""
    title_end: int = 0
    """The last line above the rows of such a file."""
    constants: tuple[str, ...] = ()
    """The cells that the file's path adds to every row."""
    is_lenient: bool = False
    """If so, a line that is only layout is no bad row, and would pass for data."""

    @property
    def telling(self) -> int:
        """The column that best tells a row from a header or an empty line."""
        fields = (field for field in ("reward", "arm", "id", "user") if field in self.layout)
        return next((at for each in fields if (at := self.layout[each][0]) < len(self.names)), 0)

    def may_have_filler(self, data: bytes) -> bool:
        starts = "|".join(["#", TOTAL.pattern, re.escape(self.names[0])]).encode()
        return re.search(rb"\n[^\w\n#]*(?:%b)" % starts, b"\n" + data, re.IGNORECASE) is not None

    @property
    def blanks(self) -> str:
        """The characters of an empty row."""
        return f"{self.delimiter}{PADDING}\r\n\x1a"

    def is_filler(self, text: str) -> bool:
        """Whether a line is an empty row, a comment, the header again, or a total of no arm."""
        if not text.strip(self.blanks + '"'):
            return True
        if TOTAL.match(text.lstrip(self.blanks + '"')):
            cells = split_line(text, self.delimiter) or [text]
            [at, *_] = self.layout.get("arm", [len(self.names)])
            has_arm = len(cells) >= len(self.names) > at and cells[at]
            if not has_arm and TOTAL.fullmatch(next(filter(None, cells))):
                return True
        if text.startswith("#"):
            return text.startswith("# ") or self.delimiter not in text
        if self.line is None or plain(text.partition(self.delimiter)[0]) != plain(self.names[0]):
            return False
        return plain(text) == plain("".join(self.names))


def split_line(line: str, delimiter: str) -> list[str] | None:
    """A line's cells, or None if its quotes do not close."""
    line = line.rstrip("\r\n")
    if '"' not in line:
        return [cell.strip(PADDING) for cell in line.split(delimiter)]
    if len(delimiter) > 1:
        cells = split_line(line.replace(delimiter, ONE_BYTE), ONE_BYTE)
        return cells and [cell.replace(ONE_BYTE, delimiter) for cell in cells]
    for attempt in (line, re.sub(rf'" +(?=[{delimiter}]|$)', '"', line)):
        with suppress(csv.Error):
            reader = csv.reader([attempt], delimiter=delimiter, skipinitialspace=True, strict=True)
            return [cell.strip(PADDING) for cell in next(reader)]
    return None


def find_header(block: Block, origin: Origin, options: ReadOptions) -> Header:
    """The first line that names the columns, whatever title stands above it."""
    header = _find_names(block, origin, options)
    constants = tuple(options.partition_columns(header.names).values())
    return replace(header, constants=constants, is_lenient=options.holds != "visits")


def _find_names(block: Block, origin: Origin, options: ReadOptions) -> Header:
    numbered = enumerate(io.BytesIO(block.data), block.first_line)
    lines = dict(islice((each for each in numbered if each[1].strip()), _MAX_TITLE_LINES))
    if options.is_catalogue:
        return _of_catalogue(lines, origin, options)
    if options.no_header:
        return _by_position(lines, origin, options)
    failures = []
    for number, line in lines.items():
        for delimiter in _DELIMITERS:
            names = split_line(as_text(line), delimiter) or []
            try:
                header = Header(delimiter, names, find_layout(names, options), number)
            except InputError as error:
                failures.append((len(names), number, delimiter, error))
                continue
            if _is_number(names[header.telling]):
                _check_is_header(number, names, _split(lines, delimiter), origin, options)
            return header
    _, number, delimiter, failure = max(failures, key=lambda each: (each[0], -each[1]))
    rows = _split(lines, delimiter)
    if rows and _looks_like_data(rows[min(rows)], rows):
        number = min(rows)
        failure = InputError("there is no header.", _positions_advice(rows[number], options))
    raise failure.at(origin.place(number))


def _of_catalogue(lines: dict[int, bytes], origin: Origin, options: ReadOptions) -> Header:
    """Its columns may have any names, so the header is known by the shape of the table."""
    splits = {delimiter: _split(lines, delimiter) for delimiter in _DELIMITERS}
    for number, (delimiter, rows) in product(lines, splits.items()):
        # A cell of the table may say "arm" too, but it has a row as long above it.
        is_top = len(rows.get(number - 1, ())) != len(row := rows.get(number, []))
        with suppress(InputError):
            if is_top and key_column(row, options):
                return _catalogue_header(row, number, delimiter, origin, options)
    delimiter = max(_DELIMITERS, key=lambda each: _regularity(splits[each]))
    if not (rows := splits[delimiter]):
        raise InputError(
            "the header has one name, or repeats one.", "Put a comma or a tab before each feature."
        ).at(origin.place(min(lines)))
    # A title may have several cells too, but not one above every column.
    width = mode(len(row) for row in reversed(rows.values()))
    filled = {number: sum(map(bool, row[1:width])) for number, row in rows.items()}
    number = max(filled, key=filled.__getitem__)
    if not _is_an_arms_row(rows[number], rows):
        return _catalogue_header(rows[number], number, delimiter, origin, options)
    key = options.holds
    logging.getLogger("streambandit").warning(
        f"{origin.name} seems to have no header, so its columns are named 1, 2 and so on, and the "
        f"first holds the {key}s. If line {number} is the header, call the {key}s' column {key}."
    )
    names = [str(position + 1) for position in range(width)]
    start = min(at for at, row in rows.items() if len(row) == width)
    header = Header(delimiter, names, find_layout(names, replace(options, columns={})), None)
    return replace(header, title_end=start - 1)


def _catalogue_header(
    names: list[str], number: int, delimiter: str, origin: Origin, options: ReadOptions
) -> Header:
    try:
        return Header(delimiter, names, find_layout(names, options), number)
    except InputError as error:
        raise error.at(origin.place(number)) from None


def _regularity(rows: Rows) -> tuple[int, int]:
    """How many rows have the usual width, and how few have another separator in the first cell."""
    width = mode([*map(len, rows.values())] or [0])
    usual = [number for number, row in rows.items() if len(row) == width]
    unsplit = sum(other in rows[at][0] for at in usual for other in _DELIMITERS)
    return len(usual), -unsplit


def _is_an_arms_row(cells: list[str], rows: Rows) -> bool:
    """Whether a catalogue's first row is like the others, and so is no header."""
    others = [row for row in rows.values() if row != cells]
    shapes = {re.sub(r"\d+", "0", row[0]) for row in others}
    numbers = [cell for cell in cells if _is_number(cell)]
    if all(map(str.isdecimal, numbers)) and numbers:  # Columns may be numbered, or be years.
        start = int(numbers[0])
        is_run = numbers == [str(start + step) for step in range(len(numbers))]
        if is_run and (start == 0 or len(numbers) > 1) and (start == 0 or cells[0] != numbers[0]):
            return False
    return (
        (re.search(r"\d", cells[0]) is not None and re.sub(r"\d+", "0", cells[0]) in shapes)
        or any(a and a == b for row in others for a, b in zip(cells, row, strict=False))
        or _looks_like_data(cells, rows)
    )


def _split(lines: dict[int, bytes], delimiter: str) -> Rows:
    """The lines that have at least two cells filled in, but for comments."""
    rows = {number: split_line(as_text(line), delimiter) or [] for number, line in lines.items()}
    return {
        number: row
        for number, row in rows.items()
        if sum(map(bool, row)) > 1 and not row[0].startswith("# ")
    }


def _check_is_header(
    number: int, names: list[str], rows: Rows, origin: Origin, options: ReadOptions
) -> None:
    """`--columns` may have named the values of a row, which would lose it and those above it."""
    if number not in rows or not _looks_like_data(names, rows):
        return
    filled = list(filter(None, names))
    # pandas numbers its columns when they have no names.
    if number == min(rows) and filled == list(map(str, range(len(filled)))):
        logging.getLogger("streambandit").warning(
            f"{origin.place(number)} is taken for a header. If it is data, give --no-header."
        )
        return
    raise InputError(
        "--columns names the values of this row, and there is no header. (If this is the header, "
        f"give the {'reward' if options.holds == 'visits' else 'arm'} a name that is not a "
        "number.) "
        f"{_positions_advice(rows[min(rows)], options)}"
    ).at(origin.place(number))


def _looks_like_data(cells: list[str], rows: Rows) -> bool:
    """Whether a line has a number, and nothing that is plainly the name of a column."""
    for position, cell in enumerate(cells):
        others = [row[position] for row in rows.values() if row != cells and position < len(row)]
        heads_numbers = bool(others) and all(map(_is_number, others))
        if plain(cell) in FIELDS or (cell and heads_numbers and not _is_number(cell)):
            return False
    return any(map(_is_number, cells))


def _is_number(cell: str) -> bool:
    try:
        read_number("", cell)
    except InputError as error:
        return isinstance(error, AmbiguousError)
    return not (len(cell) == 1 and cell.isalpha())  # `y` is likelier a column's name than a yes.


def _is_time(cell: str) -> bool:
    try:
        return read_time(cell, "dmy") > 1e8
    except InputError:
        return False


def _positions_advice(cells: list[str], options: ReadOptions) -> str:
    fields = ["user", "arm", "reward"] if len(cells) > 2 else ["arm", "reward"]
    fields = fields if options.holds == "visits" else ["user", "arm"]
    columns = [f"{field}={position}" for position, field in enumerate(fields, 1)]
    columns += [f"time={n}" for n, cell in enumerate(cells[3:30], 4) if _is_time(cell)][:1]
    to_type = ",".join(columns if "user" in fields else ["user=none", *columns])
    return (
        f"The first row holds {listed(cells)}. Give each field's position, from 1, "
        f"for example: --no-header {options.columns_flag} {to_type}"
    )


def _by_position(lines: dict[int, bytes], origin: Origin, options: ReadOptions) -> Header:
    """With no names to find, the separator is the one that makes the rewards numbers."""
    columns = options.columns
    splits = {delimiter: _split(lines, delimiter) for delimiter in _DELIMITERS}

    def fit(delimiter: str) -> tuple[bool, int, int]:
        rows = list(splits[delimiter].values())
        cells = [(str(place), cell) for row in rows for place, cell in enumerate(row, 1)]
        rewards = sum(_is_number(cell) for place, cell in cells if place == columns.get("reward"))
        # Commas also stand in numbers, so a split that leaves another separator behind is worse.
        unsplit = sum(other in row[0] for row in rows for other in _DELIMITERS[1:])
        return rewards > len(rows) / 2, -unsplit, len(cells)

    delimiter = max(filter(splits.get, _DELIMITERS), key=fit, default=",")
    rows, place = splits[delimiter], origin.place(min(splits[delimiter] or lines))
    if not rows:
        raise InputError("the row has one cell.", "Put commas or tabs between cells.").at(place)
    names = [str(position + 1) for position in range(mode(map(len, rows.values())))]
    try:
        return Header(delimiter, names, find_layout(names, options), None)
    except InputError:
        needs = f"each of user, arm and reward, as does --context. {NO_USERS}"
        raise InputError(
            f"--no-header needs {options.columns_flag} with a position from 1 to {len(names)} for "
            f"{needs if options.holds == 'visits' else 'the user and the arm. '}"
            f"{_positions_advice(rows[min(rows)], options)}"
        ).at(place) from None
