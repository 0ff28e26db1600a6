"""A sample of the columns that no option reads, for checks on what the logger chose by."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any

import numpy as np

from streambandit.errors import InputError
from streambandit.learning.state import Floats, Ints
from streambandit.logs.columns import OTHER
from streambandit.logs.values import arrays
from streambandit.logs.values.cells import Cells
from streambandit.logs.values.features import typed_cell
from streambandit.model.arguments import is_null

_MOST_ROWS, _MOST_CELLS = 2**16, 2**21

Columns = dict[str, dict[int, Any]]
"""By name, the value in each row that has one."""


def ranks_of(lines: Ints) -> Floats:
    """A hash from 0 to 1. The rows below any rank are a sample from all over the log."""
    bits = lines.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.asarray(bits / 2.0**64)


class OtherColumns:
    """No cell of theirs can make a row bad."""

    def __init__(self) -> None:
        self.share = 1.0
        """The rank below which rows are kept."""
        self._rows: dict[int, tuple[list[str], tuple[Any, ...]]] = {}
        self._is_untyped = False

    def add(self, cells: Cells) -> None:
        found = {name: each[0] for name, each in cells.columns.items() if name.startswith(OTHER)}
        most = min(_MOST_ROWS, _MOST_CELLS // max(len(found), 1))
        ranks = ranks_of(cells.lines)
        while len(self._rows) + np.count_nonzero(ranks < self.share) > most:
            self.share *= 0.75
            lines = np.fromiter(self._rows, np.int64)
            self._rows = {n: self._rows[n] for n in lines[ranks_of(lines) < self.share].tolist()}
        rows, names = np.flatnonzero(ranks < self.share), [n.removeprefix(OTHER) for n in found]
        columns = [arrays.taken(column, rows) for column in found.values()]
        for line, *values in zip(cells.lines[rows].tolist(), *columns, strict=True):
            self._rows[line] = names, tuple(values)
        self._is_untyped = cells.is_untyped

    def at(self, lines: Ints) -> Columns:
        """Of these sampled lines, which are numbered from 0. An object's keys are columns too."""
        columns: Columns = defaultdict(dict)
        typed = cache(_typed)
        for row, line in enumerate(lines.tolist()):
            for name, cell in zip(*self._rows.get(line, ((), ())), strict=True):
                value = typed(cell) if self._is_untyped else cell
                if isinstance(value, Mapping):
                    for key, item in _flattened(value, "" if name == "context" else f"{name}."):
                        columns[key][row] = item
                elif not is_null(value):
                    columns[name][row] = value
        return columns


def _typed(text: str) -> Any:
    try:
        return typed_cell("", None, False, text)
    except InputError:
        return text


def _flattened(cell: Mapping[Any, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in cell.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        elif not is_null(value):
            yield f"{prefix}{key}", value
