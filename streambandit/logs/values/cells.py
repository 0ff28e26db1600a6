"""From the cells of any table format to a checked `Batch`.

A clean column is converted whole. Any other is read one distinct value at a time.
"""

import heapq
import math
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from itertools import chain
from typing import Any

import msgspec
import numpy as np

from streambandit.errors import InputError
from streambandit.learning.state import Floats, Ints
from streambandit.limits import MAX_POSITIONS
from streambandit.logs.chunks import BadRow, Chunk, Origin
from streambandit.logs.columns import CONTEXT, join_names, plain
from streambandit.logs.options import ReadOptions
from streambandit.logs.values import arrays
from streambandit.logs.values.arrays import Column
from streambandit.logs.values.features import decimal_of, packed_row, typed_cell, warn_if_mixed
from streambandit.logs.values.sets import as_printed, warn_if_sets
from streambandit.logs.values.times import Timeline
from streambandit.model.batch import Batch, texts_of
from streambandit.model.features.checks import checked_arm_features
from streambandit.model.fields import OTHERS_IN_OUTCOME, Field
from streambandit.model.text.spans import Texts
from streambandit.stream import parsing
from streambandit.stream.columns import add_others, others_in
from streambandit.stream.control.assignment import TREATMENT
from streambandit.stream.decoding import (
    check_version,
    decode_object,
    read_arms,
    read_exclusion,
    read_position,
)
from streambandit.stream.formulas import unprotect
from streambandit.stream.parsing import AmbiguousError, is_blank, read_name
from streambandit.stream.times import epoch_seconds

_MOST_ARMS_BYTES = 16 * 1024 * 1024
_ANY_REWARD = (-sys.float_info.max, sys.float_info.max)


@dataclass(kw_only=True)
class Cells:
    """A run of rows as a format's reader found them."""

    columns: dict[str, list[Column]]
    """Each field's column, or the columns to join for it."""
    lines: Ints
    size_bytes: int
    text_of: Callable[[int], str | None]
    """A row as it was written; None for one that is just layout, such as a repeated header."""
    bad_rows: list[BadRow] = field(default_factory=list)
    """Rows that could not even be split into cells."""
    is_untyped: bool = False
    """Whether every cell is text, whatever it stands for."""
    protected: bool = False
    """Whether names went through `formulas.protect`."""
    sample_weights: Floats | None = None


def read_tables(
    runs: Iterable[Cells], origin: Origin, options: ReadOptions, refuse: Callable[[BadRow], None]
) -> Iterator[Chunk]:
    """The good rows of each run. The others go to `refuse`, in the order of their lines."""
    timeline, decimal = Timeline(origin.name, options), options.decimal
    warned: set[str] = set()
    for cells in runs:
        reader = _ColumnReader(cells, timeline, decimal, options)
        batch = reader.batch(options.reward_range)
        fallbacks, partitions = reader.mark("fallback"), reader.mark("partition")
        groups, decimal = reader.mark("control", -1), reader.decimal
        for bad_row in heapq.merge(cells.bad_rows, reader.bad_rows(), key=lambda row: row.line):
            refuse(bad_row)
        good = np.delete(np.arange(len(batch)), list(reader.errors))
        if not len(good):
            continue
        for name, (values, codes) in reader.features.items():
            if name not in warned:
                used = good if codes is None else np.unique(codes[good])
                values = [values[code] for code in used.tolist()] if reader.errors else values
                if warn_if_mixed(origin.name, name, values) or warn_if_sets(
                    origin.name, name, values
                ):
                    warned.add(name)
        batch = batch.take(good) if reader.errors else batch
        times = timeline.fill(batch.rows["time"].copy())
        arms_bytes = int(batch.texts("arms").lengths.sum())
        chunk = Chunk(
            origin=origin,
            lines=cells.lines[good],
            row_bytes=max(cells.size_bytes / len(cells.lines), arms_bytes / len(good)),
            batch=batch.with_columns(time=times),
            times=times,
            sample_weights=None if cells.sample_weights is None else cells.sample_weights[good],
            has_probabilities="probability" in cells.columns,
            is_ours="version" in cells.columns,
            fallbacks=None if fallbacks is None else fallbacks[good] > 0,
            groups=None if groups is None else TREATMENT + groups[good].clip(max=1).astype(int),
            partitions=None if partitions is None else partitions[good].astype(np.int64),
        )
        # Parquet can hold one long list of arms for many rows, and each result has its own copy.
        parts = np.array_split(
            np.arange(len(good)), min(1 + arms_bytes // _MOST_ARMS_BYTES, len(good))
        )
        yield from map(chunk.take, parts) if len(parts) > 1 else [chunk]


class _ColumnReader:
    def __init__(
        self, cells: Cells, timeline: Timeline, decimal: str | None, options: ReadOptions
    ) -> None:
        self._cells = cells
        self._options, self._anonymous = options, options.anonymous
        self._timeline = timeline
        self.decimal = decimal
        self.errors: dict[int, InputError] = {}
        """The first fault of each bad row."""
        self.features: dict[str, tuple[list[Any], Any]] = {}
        """The distinct values in each column of the context whose kind no option gives."""

    def batch(self, reward_range: tuple[float, float] | None) -> Batch:
        columns = self._cells.columns
        if not len(self._cells.lines):
            return Batch.of_columns(0)
        if "version" in columns:
            self._read("version", *arrays.distinct(columns["version"][0]), check_version)
            self._timeline.time_format = "epoch"  # The file is one that we wrote.
        batch = Batch.of_columns(
            len(self._cells.lines),
            user=self._names("user") if "user" in columns else None,
            arm=self._names("arm") if "arm" in columns else None,
            reward=self._rewards(reward_range or _ANY_REWARD) if "reward" in columns else None,
            id=self._names("id") if "id" in columns else None,
            time=self._times() if "time" in columns else None,
            probability=self._probabilities() if "probability" in columns else None,
            **(self._offers() if "arms" in columns else {}),
            context=self._contexts() if self._options.context else None,
            arm_features=self._arm_features() if "arm_features" in columns else None,
            position=self._positions() if "position" in columns else None,
        ).ranked_by_default(self._options.positions)
        if self._options.holds in ("impressions", "rewards"):
            self._check_joinable(batch.rows, reward_range or _ANY_REWARD)
        return add_others(batch, others) if (others := self._others()) else batch

    def _check_joinable(self, rows: Any, reward_range: tuple[float, float]) -> None:
        """Such files come in any order, so the row before says nothing of a blank time."""
        columns, (low, high) = self._cells.columns, reward_range
        faults = [(np.isnan(rows["time"]) & ("time" in columns), "time is missing.", "Fill it in.")]
        if self._options.holds == "rewards":
            has_arm = (rows["arm"] != 0) | (self._options.columns.get("arm") == "none")
            is_lost = (rows["id"] == 0) & ~(has_arm & (rows["user"] != 0) & ("time" in columns))
            cure = "Give its impression's id, or else a user, an arm and a time."
            faults.append((is_lost, "the reward says nothing of its impression.", cure))
        if self._options.holds == "rewards" and "reward" not in columns:
            rows["reward"] = 1.0
            cause = f"the row has no reward, and 1 is outside {low:g} to {high:g}."
            cure = "Say where it is, with --reward-columns reward=COLUMN."
            faults.append((np.full(len(rows), not low <= 1 <= high), cause, cure))
        for is_bad, cause, cure in faults:
            for row in np.flatnonzero(is_bad).tolist():
                self.errors.setdefault(row, InputError(cause, cure))

    def mark(self, name: str, blank: int = 0) -> Floats | None:
        """A column that only our own outcomes have."""
        if name not in self._cells.columns:
            return None
        values, codes = arrays.distinct(self._cells.columns[name][0])
        read = _optional(partial(parsing.read_number, name))
        marks: Floats = self._floats(name, values, codes, read).clip(0, 2**31)
        return np.nan_to_num(marks, nan=blank)

    def bad_rows(self) -> Iterator[BadRow]:
        for row in sorted(self.errors):
            if (text := self._cells.text_of(row)) is not None:
                yield BadRow(int(self._cells.lines[row]), self.errors[row], text)

    def _names(self, name: str) -> Texts:
        parts = [self._plain_names(name, column) for column in self._cells.columns[name]]
        if len(parts) == 1:
            return parts[0]
        join = cache(lambda *names: None if None in names else join_names(*names))
        values, codes = arrays.distinct(list(map(join, *(part.to_list() for part in parts))))
        return self._texts(name, values, codes, partial(self._read_name, name))

    def _plain_names(self, name: str, column: Column) -> Texts:
        may_be_blank = name == "user" and self._anonymous
        column = arrays.with_digits(column)
        if not (self._cells.protected or may_be_blank) and arrays.are_names(column):
            return arrays.as_texts(column)
        values, codes = arrays.distinct(column)
        if self._cells.protected:
            values = list(map(unprotect, values))
        return self._texts(name, values, codes, partial(self._read_name, name))

    def _read_name(self, name: str, value: object) -> str | None:
        if self._options.holds == "rewards" and is_blank(value):
            return None
        if name != "user" or self._options.is_catalogue:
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
                    f"reward is {reward:g}, outside {low:g} to {high:g}.",
                    "Give the log's lowest and highest rewards with --reward-range=LOW:HIGH.",
                )
            return reward

        return self._numbers("reward", column, read)

    def _probabilities(self) -> Floats:
        (column,) = self._cells.columns["probability"]
        probabilities = self._plain_floats(column)
        if probabilities is not None and ((probabilities > 0) & (probabilities <= 1)).all():
            return probabilities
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
        times = (
            arrays.as_moments(column)
            if numbers is None
            else epoch_seconds(numbers, timeline.time_format)
        )
        if times is not None:
            return times
        values, codes = arrays.distinct(column)
        timeline.learn(values)
        return self._floats("time", values, codes, _optional(timeline.read))

    def _offers(self) -> dict[str, Texts]:
        """Our own outcomes may have `exclude` and no `arms`. CSV has it in the cell of `arms`."""
        columns, found = self._cells.columns, {}
        values, codes = arrays.distinct(columns["arms"][0])
        if "exclude" in columns:
            cells = arrays.distinct(columns["exclude"][0])
            found["exclude"] = self._texts("exclude", *cells, read_exclusion)
        elif "version" in columns and any(map(_is_exclusion, values)):
            found["exclude"] = self._texts("arms", values, codes, _exclusion_in)
            values = [None if _is_exclusion(each) else each for each in values]
        return found | {"arms": self._texts("arms", values, codes, read_arms)}

    def _positions(self) -> Floats:
        """A blank cell is a row outside any ranking."""
        most = self._options.positions or MAX_POSITIONS
        read = _optional(lambda value: read_position("position", value, most) or 0)
        values, codes = arrays.distinct(self._cells.columns["position"][0])
        return np.nan_to_num(self._floats("position", values, codes, read))

    def _others(self) -> list[dict[str, Any] | None]:
        found = {}
        for each in OTHERS_IN_OUTCOME:
            for column in self._cells.columns.get(each.name, ()):
                values, codes = arrays.distinct(column)
                read = self._read(each.name, values, codes, partial(self._read_other, each))
                found[each.name] = arrays.spread(read, codes)
        rows = (dict(zip(found, row, strict=True)) for row in zip(*found.values(), strict=True))
        return list(map(others_in, rows))

    def _read_other(self, field: Field, cell: Any) -> Any:
        if is_blank(cell):
            return None
        if self._cells.is_untyped and cell.startswith(("[", "{")):
            with suppress(InputError):
                cell = decode_object(b'{"cell": %b}' % cell.encode(errors="replace"))["cell"]
        elif self._cells.is_untyped:
            with suppress(msgspec.ValidationError):
                cell = unprotect(cell) if self._cells.protected else cell
                cell = msgspec.convert(cell, field.type, strict=False)
        return field.check(cell)

    def _arm_features(self) -> Texts:
        (column,) = self._cells.columns["arm_features"]
        return self._texts("arm_features", column, None, checked_arm_features)

    def _contexts(self) -> Texts:
        options = self._options
        found = {
            name.removeprefix(CONTEXT): arrays.distinct(column)
            for name, (column, *_) in self._cells.columns.items()
            if name.startswith(CONTEXT)
        }
        labels, sets = (set(map(plain, each)) for each in (options.categories, options.sets))
        unnamed = [name for name in found if plain(name) not in labels | sets]
        texts = chain.from_iterable(found[name][0] for name in unnamed)
        decimal = decimal_of(texts, self.decimal) if self._cells.is_untyped else None
        for name, (values, codes) in found.items():
            if self._cells.is_untyped:
                read = partial(typed_cell, name, decimal, name not in unnamed)
                found[name] = self._read(name, values, codes, read), codes
            elif name in unnamed and str in map(type, values):
                found[name] = list(map(as_printed, values)), codes
        self.features = {name: found[name] for name in unnamed}
        columns = [arrays.spread(*each) for each in found.values()]
        rows = list(zip(*columns, strict=True)) or [()] * len(self._cells.lines)
        return self._texts("context", rows, None, partial(packed_row, list(found), options))

    def _plain_floats(self, column: Column) -> Floats | None:
        return None if self.decimal == "comma" else arrays.as_floats(column)

    def _numbers(self, name: str, column: Column, read: Callable[[object], float]) -> Floats:
        values, codes = arrays.distinct(column)
        if self.decimal is None and any(map(parsing.has_decimal_comma, values)):
            self.decimal = "comma"
        return self._floats(name, values, codes, read)

    def _floats(
        self, name: str, values: list[Any], codes: Any, read: Callable[[Any], Any]
    ) -> Floats:
        numbers = np.array(self._read(name, values, codes, read), np.float64)
        return numbers if codes is None else np.asarray(numbers[codes])

    def _texts(self, name: str, values: list[Any], codes: Any, read: Callable[[Any], Any]) -> Texts:
        texts = texts_of(self._read(name, values, codes, read))
        return texts if codes is None else texts.take(codes)

    def _read(
        self, name: str, values: list[Any], codes: Any, read: Callable[[Any], Any]
    ) -> list[Any]:
        """Read each distinct value. One that fails gives None, and its rows are noted."""
        results, errors = [], {}
        for code, value in enumerate(values):
            try:
                results.append(read(value))
            except InputError as error:
                results.append(None)
                errors[code] = _with_way_out(name, error, self._options.columns_flag)
        if errors:
            for row, code in enumerate(range(len(values)) if codes is None else codes.tolist()):
                if code in errors:
                    self.errors.setdefault(row, errors[code])
        return results


def _is_exclusion(cell: object) -> bool:
    return isinstance(cell, str) and cell.startswith('{"exclude":')


def _exclusion_in(cell: Any) -> list[str] | None:
    if not _is_exclusion(cell):
        return None
    return read_exclusion(decode_object(cell.encode(errors="replace"))["exclude"])


def _with_way_out(name: str, error: InputError, flag: str) -> InputError:
    """An optional column may have been picked up only because of its name."""
    if name in ("id", "time", "arms", "position") and not isinstance(error, AmbiguousError):
        return InputError(
            error.cause,
            f"{error.cure} To do without the column, give {flag} {name}=none.".lstrip(),
            code=error.code,
            field=name,
        )
    return error.with_traceback(None)


def _part_of_time(part: object) -> str:
    if isinstance(part, float) and part.is_integer():  # One blank turns a frame's column to floats.
        part = int(part)
    return "" if is_blank(part) or not part else str(part)


def _optional(read: Callable[[object], float]) -> Callable[[object], float]:
    def read_if_given(value: object) -> float:
        is_null = isinstance(value, str) and value.lower() in parsing.NULLS
        return math.nan if is_null or is_blank(value) else read(value)

    return read_if_given
