"""From one partition's records to the records that `ingest` writes, a column at a time."""

import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import compress, repeat
from operator import attrgetter
from typing import Any, NamedTuple
from uuid import UUID

import msgspec
import numpy as np
import pyarrow as pa

from streambandit.errors import InputError, quoted
from streambandit.kafka.clients.interface import Place, Record
from streambandit.kafka.ingest.formats import FindSchema, objects_in
from streambandit.kafka.ingest.merging import EVENT, REJECTED, UNKEYED, Rows
from streambandit.kafka.ingest.shape import Shape
from streambandit.kafka.ingest.sources import RECORD_KEY, Source
from streambandit.kafka.worker.decoding import decode_values
from streambandit.kafka.worker.encoding import keys_of
from streambandit.kafka.worker.routing import Rejected
from streambandit.kafka.worker.timing import told_apart
from streambandit.learning.state import Floats, Ints
from streambandit.limits import MAX_POSITIONS
from streambandit.logs.columns import join_names
from streambandit.logs.nested import value_at
from streambandit.logs.options import ReadOptions
from streambandit.logs.values import arrays
from streambandit.model.clock import MAX_SKEW_SECONDS
from streambandit.settings import ALL_KEYS
from streambandit.stream.parsing import is_blank, read_name, read_time
from streambandit.stream.times import epoch_seconds, moments

_REWARD_DELAY_SECONDS = 1e-3
"""So that a reward is merged after an arrival of the same time."""
_NEEDED = {
    "arrival": ("id", "user"),
    "reward": ("id", "reward"),
    "forget": ("user",),
    "interaction": ("user", "arm"),
}
_encoder = msgspec.json.Encoder(decimal_format="number")


@dataclass(frozen=True, kw_only=True)
class Mapper:
    sources: Sequence[Source]
    find_schema: FindSchema | None = None
    anonymous: bool = False
    date_order: str | None = None
    time_format: str | None = None

    def __post_init__(self) -> None:
        ReadOptions(date_order=self.date_order, time_format=self.time_format)

    @property
    def topics(self) -> list[str]:
        return [*dict.fromkeys(source.topic for source in self.sources)]

    def rows(self, place: Place, records: Sequence[Record]) -> Rows:
        """In the order of their offsets. A record that no source takes has none."""
        try:
            return self._rows(place, records)
        except RecursionError:  # One record must not stop the rest for good.
            if len(records) == 1:
                return _rejection(
                    place, records[0], InputError("it nests too deeply.", "Flatten it.")
                )
            return Rows.join([self.rows(place, [record]) for record in records])

    def _rows(self, place: Place, records: Sequence[Record]) -> Rows:
        sources = [source for source in self.sources if source.topic == place[0]]
        shape = _shape_of(frozenset(path for source in sources for path in source.every_path()))
        whole, errors = _Records.of(records, shape, self.find_schema)
        parts, faults = [], list(errors.items())
        for source in sources:
            taken = whole
            for path, allowed in source.where.items():
                taken = taken.where(list(map(allowed.__contains__, taken.column(path))))
            if len(taken.positions):
                parts.append((run := _Run(self, source, taken)).events())
                faults += [(int(taken.positions[row]), error) for row, error in run.errors.items()]
        parts += (_rejection(place, records[position], error) for position, error in faults)
        return Rows.by_offset(parts)


class _Records(NamedTuple):
    """Some of one fetch's records, at these `positions` in it."""

    fetched: Sequence[Record]
    positions: Ints
    offsets: Ints
    written: Floats
    objects: list[Any]
    shape: Shape | None
    """If the objects are of one, and not dictionaries."""

    @classmethod
    def of(
        cls, records: Sequence[Record], shape: Shape | None, find_schema: FindSchema | None
    ) -> tuple["_Records", dict[int, InputError]]:
        """Those that can be read, and why the others cannot."""
        values: list[Any] = list(map(attrgetter("value"), records))
        offsets = np.fromiter(map(attrgetter("offset"), records), np.int64)
        written = np.fromiter(map(attrgetter("timestamp_ms"), records), np.float64) / 1000
        fields = records, np.arange(len(records)), offsets, written
        if shape:
            with suppress(msgspec.DecodeError, UnicodeError, TypeError, RecursionError):
                return cls(*fields, list(map(shape.decode, values)), shape), {}
        objects, errors = objects_in(values, find_schema)
        return cls(*fields, objects, None).where(
            [n not in errors for n in range(len(values))]
        ), errors

    def where(self, passes: list[bool]) -> "_Records":
        rows = np.flatnonzero(bytearray(passes))
        numbers = self.positions[rows], self.offsets[rows], self.written[rows]
        return _Records(self.fetched, *numbers, list(compress(self.objects, passes)), self.shape)

    def column(self, path: str) -> list[Any]:
        if path == RECORD_KEY:
            keys = (self.fetched[at].key or b"" for at in self.positions.tolist())
            texts = (key.decode(errors="surrogateescape") for key in keys)
            return [text if text.isprintable() else None for text in texts]
        if self.shape:
            return list(map(self.shape.getters[path], self.objects))
        return list(map(value_at, self.objects, repeat(path)))


class _Run:
    """The records that one source takes."""

    def __init__(self, mapper: Mapper, source: Source, records: _Records) -> None:
        self.errors: dict[int, InputError] = {}
        self._mapper, self._source, self._records = mapper, source, records
        self.column = records.column

    def events(self) -> Rows:
        source = self._source
        offsets, written = self._records.offsets, self._records.written
        fields = {name: self._field(name, path) for name, path in source.paths().items()}
        fields = {name: column for name, column in fields.items() if column}
        fields |= {name: [value] * len(offsets) for name, value in source.values.items()}
        if source.context:
            kind = _object_type(None, tuple(source.context))
            fields["context"] = list(map(kind, *map(self.column, source.context)))
        is_reward, times = source.type == "reward", self._times(fields.get("time"))
        for row in np.flatnonzero(times == 0).tolist():
            self.errors.setdefault(row, _missing("time", source.paths().get("time", "time")))
        np.copyto(
            times, told_apart(written, offsets) if is_reward else written, where=np.isnan(times)
        )
        fields["time"] = times.tolist()
        if source.type == "arrival" and "arm" in fields:
            fields["shown"] = fields.pop("arm")
        events = list(map(_object_type(source.type, tuple(fields)), *fields.values()))
        good, keys, values, has_user = self._checked(events)
        kinds = np.where(has_user | (not is_reward), EVENT, UNKEYED)
        order = _believed(times, written)[good] + is_reward * _REWARD_DELAY_SECONDS
        return Rows.of(offsets[good], order, kinds, keys, values)

    def _checked(self, events: list[Any]) -> tuple[Ints, list[bytes], list[bytes], Any]:
        """Those that a worker would take: their rows, keys and values, and which have a user."""
        values = _encoder.encode_lines(events).split(b"\n")[:-1]
        batch, good, errors = decode_values(values, _lenient(self._mapper.anonymous))
        for row, error in errors:
            self.errors.setdefault(row, error)
        if self.errors:
            is_good = ~np.isin(good, list(self.errors))
            batch, good = batch.take(is_good), good[is_good]
            values = [values[row] for row in good.tolist()]
        return good, keys_of(batch), values, batch.rows["user"] != 0

    def _field(self, name: str, path: str) -> list[Any]:
        """Empty if no record has it, and none needs it."""
        source = self._source
        first, *others = parts = list(map(self.column, path.split("+")))
        if name == "time" and name not in source.columns and not any(first):
            first = self.column("timestamp")
        elif others:
            first = self._each(partial(_joined, name), list(zip(*parts, strict=True)))
        is_named = name in source.columns and name in ("user", "time")
        is_needed = is_named or name in _NEEDED[source.type]
        if name == "user" and source.type in ("arrival", "reward") and self._mapper.anonymous:
            is_needed = False
        if not is_needed and first.count(None) == len(first):
            return []
        # Protobuf cannot tell empty text, an empty list or 0 from a missing field.
        if name in ("arms", "probability"):
            return [each or None for each in first]
        if is_needed and not all(first):
            for row, value in enumerate(first):
                if is_blank(value) or (name == "time" and value == 0):
                    self.errors.setdefault(row, _missing(name, path))
        if name in ("id", "user", "arm") and not {str, type(None)}.issuperset(map(type, first)):
            return self._each(partial(_name, name), first)
        return first

    def _times(self, column: list[Any] | None) -> Floats:
        """NaN where there is none."""
        mapper, times = self._mapper, None
        if not (column and any(column)):
            return np.full(len(self._records.offsets), np.nan)
        if all(column) and (numbers := arrays.as_floats(column)) is not None:
            times = epoch_seconds(numbers, mapper.time_format)
        elif all(column) and arrays.are_names(column):
            times = moments(pa.array(column, pa.string()))
        if times is not None:
            return times
        read = partial(read_time, date_order=mapper.date_order, time_format=mapper.time_format)
        return np.array(self._each(lambda each: read(each) if each else None, column), np.float64)

    def _each(self, read: Callable[[Any], Any], values: list[Any]) -> list[Any]:
        """None where it fails."""
        results = []
        for row, value in enumerate(values):
            try:
                results.append(read(value))
            except InputError as error:
                results.append(None)
                self.errors.setdefault(row, error.with_traceback(None))
        return results


def _rejection(place: Place, record: Record, error: InputError) -> Rows:
    value = msgspec.json.encode(Rejected.of_record("invalid", str(error), place, record))
    return Rows.of([record.offset], [-np.inf], [REJECTED], [None], [value])


def _believed(times: Floats, written: Floats) -> Floats:
    """One time from the future must not send the rest of its partition to the back of the merge."""
    written = np.minimum(written, time.time())  # A wrong clock dates the record too.
    is_future = times > written + MAX_SKEW_SECONDS
    return np.where(is_future, written if is_future.all() else -np.inf, times)


def _name(field: str, value: Any) -> str | None:
    return (
        None
        if is_blank(value)
        else read_name(field, str(value) if isinstance(value, UUID) else value)
    )


def _joined(field: str, parts: tuple[Any, ...]) -> str | None:
    if any(map(is_blank, parts)):
        return None
    if field == "time":
        return " ".join(map(str, parts))
    return join_names(*(_name(field, part) or "" for part in parts))


def _missing(field: str, path: str) -> InputError:
    cure = "Check the source's columns"
    cure += {"user": ", or give --anonymous.", "reward": ", or give values = { reward = 1 }."}.get(
        field, "."
    )
    return InputError(f"{field} is missing: the record has no {quoted(path)}.", cure)


@cache
def _shape_of(paths: frozenset[str]) -> Shape | None:
    with suppress(ValueError):
        return Shape(paths)
    return None


@cache
def _object_type(tag: str | None, keys: tuple[str, ...]) -> Any:
    """It is written as JSON with these keys, less those that are None."""
    names = {f"key{number}": key for number, key in enumerate(keys)}
    fields = [(name, Any, None) for name in names]
    return msgspec.defstruct("Object", fields, tag=tag, rename=names, omit_defaults=True, gc=False)


@cache
def _lenient(anonymous: bool) -> ReadOptions:
    """As a worker reads that has every flag."""
    return ReadOptions(
        anonymous=anonymous,
        time_format="epoch",
        context=[ALL_KEYS],
        positions=MAX_POSITIONS,
        candidates=True,
        control=True,
    )
