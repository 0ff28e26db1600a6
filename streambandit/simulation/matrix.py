"""A users × arms matrix file, as chances of reward.

A header may name the arms, and a first column may name the users. Every other cell is a number.
"""

import csv
import functools
import re
from collections.abc import Iterator
from itertools import chain, dropwhile, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streambandit.errors import InputError, quoted
from streambandit.logs.chunks import BadRow
from streambandit.logs.text.blocks import as_text, read_blocks
from streambandit.logs.text.source import open_source
from streambandit.settings import scaled
from streambandit.simulation.scenario import MAX_CELLS, Matrix, check_arm_names
from streambandit.stream.parsing import read_number

_SAMPLE_LINES = 50
_NAMES_USERS = re.compile(r"(user|person|customer|visitor|name|id|uid|)[ _-]?(id|name)?", re.I)


class _Row(NamedTuple):
    line: int
    cells: list[str]


def read_matrix(matrix: Matrix, users: int | None) -> tuple[list[str], NDArray[np.float64]]:
    """The arms' names, and each user's chance on each arm."""
    path = Path(matrix.file)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a plain file, and every run reads it.", "Save it as one.")
    return _read(matrix, users, path.exists() and path.stat().st_mtime_ns)


@functools.lru_cache(maxsize=1)
def _read(matrix: Matrix, users: int | None, _stamp: int) -> tuple[list[str], NDArray[np.float64]]:
    with open_source(matrix.file) as source:

        def refuse(bad: BadRow) -> None:
            raise bad.error.at(f"{matrix.file}, line {bad.line}")

        lines = (
            (number, as_text(line))
            for block in read_blocks(source, None, refuse)
            for number, line in enumerate(block.lines(), block.first_line)
        )
        try:
            arms, rates = _read_rows(_split(lines), matrix, users)
        except InputError as error:
            raise error if matrix.file in str(error) else error.at(matrix.file) from None
    return arms, rates


def _split(lines: Iterator[tuple[int, str]]) -> Iterator[_Row]:
    """The rows that hold anything, without their empty last cells."""
    filled = (each for each in lines if each[1].strip() and not each[1].startswith("# "))
    sample = list(islice(filled, _SAMPLE_LINES))
    in_most = (d for d in "\t;|" if 2 * sum(d in text for _, text in sample) > len(sample))
    delimiter = next(in_most, ",")
    for number, text in chain(sample, filled):
        try:
            cells = next(csv.reader([text], delimiter=delimiter, skipinitialspace=True))
        except csv.Error as error:
            raise InputError(f"line {number}: {error}.", "Save the file as CSV.") from None
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield _Row(number, cells)


def _read_rows(
    rows: Iterator[_Row], matrix: Matrix, users: int | None
) -> tuple[list[str], NDArray[np.float64]]:
    sample = list(islice(rows, _SAMPLE_LINES))
    width = max((len(row.cells) for row in sample if any(map(_is_number, row.cells))), default=0)
    sample = list(dropwhile(lambda row: _is_title(row.cells, width), sample))
    header = sample.pop(0).cells if sample and _is_header(sample[0].cells) else None
    if not (sample and width):
        raise InputError("There are no rows of numbers.", "Give a row a user, and a column an arm.")
    skipped = int(_names_users(header, sample[0].cells))
    names = header[skipped:] if header else [f"arm-{arm}" for arm in range(width - skipped)]
    if not names:
        raise InputError("There is only a column of users.", "Add a column for each arm.")
    arms = names[: matrix.columns]
    if re.search("[\ud800-\udfff]", "".join(arms)):
        raise InputError("The header is not UTF-8 text.", "Save the file as UTF-8.")
    check_arm_names(arms)
    body = (row for row in chain(sample, rows) if row.cells != header)
    rates = []
    for row in islice(body, users):
        try:
            rates.append(_rates(row.cells[skipped:], names, matrix))
        except InputError as error:
            raise error.at(f"{matrix.file}, line {row.line}") from None
        if len(rates) * len(arms) > MAX_CELLS:
            raise InputError(f"There are over {MAX_CELLS:,} cells.", "Take fewer, with --users.")
    for noun, wanted, found in [
        ("users", users, len(rates)),
        ("arms", matrix.columns, len(arms)),
    ]:
        if wanted is not None and found < wanted:
            raise InputError(f"There are {found:,} {noun}, not {wanted:,}.", "Ask for fewer.")
    return arms, np.array(rates)


def _rates(cells: list[str], names: list[str], matrix: Matrix) -> NDArray[np.float64]:
    if len(cells) != len(names):
        raise InputError(
            f"the row has {len(cells)} values for {len(names)} arms.", "Give one each."
        )
    low, high = matrix.range
    values = []
    for name, cell in zip(names[: matrix.columns], cells, strict=False):
        values.append(read_number(f"the value for {quoted(name)}", cell))
        if not low <= values[-1] <= high:
            raise InputError(
                f"the value for {quoted(name)} is {quoted(cell)}, outside {low:g}:{high:g}.",
                "Give the range with --reward-range; or, if this column holds ids, name it 'user'.",
            )
    return scaled(np.array(values), matrix.range)


def _is_title(cells: list[str], width: int) -> bool:
    return len(cells) < width and not (_is_number(cells[-1]) and len(cells) > 1)


def _is_header(cells: list[str]) -> bool:
    """Whether a row names arms: in words, or by counting as a data frame's columns do."""
    if not any(map(_is_number, cells)) or _NAMES_USERS.fullmatch(cells[0]):
        return True
    counts = [[str(arm + first) for arm in range(len(cells))] for first in (0, 1)]
    return len(cells) > 2 and cells in counts


def _names_users(header: list[str] | None, first_row: list[str]) -> bool:
    return bool(header and _NAMES_USERS.fullmatch(header[0])) or not _is_number(first_row[0])


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+−]?[\d.,]*\d[\d.,]*(e[-+]?\d+)?\s?%?", cell, re.I))
