"""From the cells of any table format to a checked `Table`.

A clean column is converted whole. Any other is read one distinct value at a time.
"""

import heapq
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache, partial
from typing import Any

import numpy as np

from streambandit.errors import InputError
from streambandit.logs.chunks import BadRow, Floats, Numbers, Origin, TableChunk
from streambandit.logs.columns import join_names
from streambandit.logs.options import ReadOptions
from streambandit.logs.values import arrays
from streambandit.logs.values.arrays import Column
from streambandit.logs.values.formulas import unprotect
from streambandit.logs.values.times import Timeline
from streambandit.stream import parsing
from streambandit.stream.decoding import check_version, read_arms
from streambandit.stream.parsing import AmbiguousError, is_blank, read_name
from streambandit.stream.tables import Table

_NULLS = ("null", "none", "na", "n/a", "\\n", "nan", "nat", "<na>")


@dataclass(kw_only=True)
class Cells:
    """A run of rows as a format's reader found them."""

    columns: dict[str, list[Column]]
    """Each field's column, or the columns to join for it."""
    lines: Numbers
    size_bytes: int
    text_of: Callable[[int], str | None]
    """A row as it was written; None for one that is just layout, such as a repeated header."""
    bad_rows: list[BadRow] = field(default_factory=list)
    """Rows that could not even be split into cells."""
    protected: bool = False
    """Whether names went through `formulas.protect`."""
    sample_weights: Floats | None = None


def read_tables(
    runs: Iterable[Cells], origin: Origin, options: ReadOptions, refuse: Callable[[BadRow], None]
) -> Iterator[TableChunk]:
    """The good rows of each run. The others go to `refuse`, in the order of their lines."""
    timeline, decimal = Timeline(origin.name, options), options.decimal
    for cells in runs:
        reader = _ColumnReader(cells, timeline, decimal, options.anonymous)
        table = reader.table(options.reward_range)
        decimal = reader.decimal
        for bad_row in heapq.merge(cells.bad_rows, reader.bad_rows(), key=lambda row: row.line):
            refuse(bad_row)
        lines = cells.lines
        if reader.errors:
            good = np.delete(np.arange(len(table)), list(reader.errors))
            table, lines = table.take(good), lines[good]
        if len(table):
            times = np.full(len(table), np.nan) if table.times is None else table.times
            yield TableChunk(
                origin=origin,
                lines=lines,
                row_bytes=cells.size_bytes / len(cells.lines),
                table=replace(table, times=timeline.fill(times)),
            )


class _ColumnReader:
    def __init__(
        self, cells: Cells, timeline: Timeline, decimal: str | None, anonymous: bool
    ) -> None:
        self._cells = cells
        self._anonymous = anonymous
        self._timeline = timeline
        self.decimal = decimal
        self.errors: dict[int, InputError] = {}
        """The first fault of each bad row."""

    def table(self, reward_range: tuple[float, float] | None) -> Table:
        columns = self._cells.columns
        if not len(self._cells.lines):
            return Table([], [], np.empty(0))
        if "version" in columns:
            self._read("version", *arrays.distinct(columns["version"][0]), check_version)
            self._timeline.time_format = "epoch"  # The file is one that we wrote.
        return Table(
            users=self._names("user") if "user" in columns else [None] * len(self._cells.lines),
            arms=self._names("arm"),
            rewards=self._rewards(reward_range or (-sys.float_info.max, sys.float_info.max)),
            ids=self._names("id") if "id" in columns else None,
            times=self._times() if "time" in columns else None,
            probabilities=self._probabilities() if "probability" in columns else None,
            offered=self._offered() if "arms" in columns else None,
            sample_weights=self._cells.sample_weights,
        )

    def bad_rows(self) -> Iterator[BadRow]:
        for row in sorted(self.errors):
            if (text := self._cells.text_of(row)) is not None:
                yield BadRow(int(self._cells.lines[row]), self.errors[row], text)

    def _names(self, name: str) -> list[Any]:
        parts = [self._plain_names(name, column) for column in self._cells.columns[name]]
        if len(parts) == 1:
            return parts[0]
        join = cache(lambda *names: None if None in names else join_names(*names))
        values, codes = arrays.distinct(list(map(join, *parts)))
        return self._read(name, values, codes, partial(self._read_name, name), "")

    def _plain_names(self, name: str, column: Column) -> list[Any]:
        may_be_blank = name == "user" and self._anonymous
        if not (self._cells.protected or may_be_blank) and arrays.are_names(column):
            return arrays.to_list(column) if name == "id" else arrays.as_coded_names(column)
        values, codes = arrays.distinct(column)
        if self._cells.protected:
            values = list(map(unprotect, values))
        return self._read(name, values, codes, partial(self._read_name, name), "")

    def _read_name(self, name: str, value: object) -> str | None:
        if name != "user":
            return read_name(name, value)
        is_our_null = "version" in self._cells.columns and parsing.is_missing(value)
        return parsing.read_user(value, self._anonymous or is_our_null)

    def _rewards(self, reward_range: tuple[float, float]) -> Floats:
        (column,), (low, high) = self._cells.columns["reward"], reward_range
        rewards = self._plain_floats(column)
        if rewards is not None and low <= rewards.min() <= rewards.max() <= high:
            return rewards

        def read(value: object) -> float:
            reward = parsing.read_number("reward", value, self.decimal)
            if not low <= reward <= high:
                raise InputError(
                    f"reward is {reward:g}, outside {low:g} to {high:g}. "
                    "Give the log's lowest and highest rewards with --reward-range=LOW:HIGH."
                )
            return reward

        return self._numbers("reward", column, read)

    def _probabilities(self) -> Floats:
        (column,) = self._cells.columns["probability"]
        chances = self._plain_floats(column)
        if chances is not None and ((chances > 0) & (chances <= 1)).all():
            return chances
        read = _optional(lambda value: parsing.read_probability(value, self.decimal))
        return self._numbers("probability", column, read)

    def _times(self) -> Floats:
        column, *others = self._cells.columns["time"]
        if others:
            parts = [arrays.to_list(part) for part in (column, *others)]
            rows = zip(*parts, strict=True)
            column = [" ".join(map(_part_of_time, row)) for row in rows]
        numbers = arrays.as_floats(column)
        timeline = self._timeline
        times = arrays.as_moments(column) if numbers is None else timeline.epoch_seconds(numbers)
        if times is not None:
            return times
        values, codes = arrays.distinct(column)
        timeline.learn(values)
        return np.array(self._read("time", values, codes, _optional(timeline.read), math.nan))

    def _offered(self) -> list[list[str] | None] | None:
        shared: dict[tuple[str, ...], list[str]] = {}

        def read(value: object) -> list[str] | None:
            arms = read_arms(value)
            return arms and shared.setdefault(tuple(arms), arms)

        values, codes = arrays.distinct(self._cells.columns["arms"][0])
        return None if all(map(is_blank, values)) else self._read("arms", values, codes, read)

    def _plain_floats(self, column: Column) -> Floats | None:
        return None if self.decimal == "comma" else arrays.as_floats(column)

    def _numbers(self, name: str, column: Column, read: Callable[[object], float]) -> Floats:
        values, codes = arrays.distinct(column)
        if self.decimal is None and any(map(parsing.has_decimal_comma, values)):
            self.decimal = "comma"
        return np.array(self._read(name, values, codes, read, math.nan))

    def _read(
        self, name: str, values: list[Any], codes: Any, read: Callable[[Any], Any], bad: Any = None
    ) -> list[Any]:
        """Read each distinct value, and note the rows of those that fail."""
        results, errors = [], {}
        for code, value in enumerate(values):
            try:
                results.append(read(value))
            except InputError as error:
                results.append(bad)
                errors[code] = _with_way_out(name, error)
        if errors:
            for row, code in enumerate(range(len(values)) if codes is None else codes.tolist()):
                if code in errors:
                    self.errors.setdefault(row, errors[code])
        return arrays.spread(results, codes)


def _with_way_out(name: str, error: InputError) -> InputError:
    """An optional column may have been picked up only because of its name."""
    if name in ("id", "time", "arms") and not isinstance(error, AmbiguousError):
        return InputError(f"{error} To do without the column, give --columns {name}=none.")
    return error.with_traceback(None)


def _part_of_time(part: object) -> str:
    if isinstance(part, float) and part.is_integer():  # One blank turns a frame's column to floats.
        part = int(part)
    return "" if is_blank(part) or not part else str(part)


def _optional(read: Callable[[object], float]) -> Callable[[object], float]:
    def read_if_given(value: object) -> float:
        is_null = isinstance(value, str) and value.lower() in _NULLS
        return math.nan if is_null or is_blank(value) else read(value)

    return read_if_given
