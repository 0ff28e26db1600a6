"""From one partition's records to the records that `ingest` writes, a column at a time."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, partial
from itertools import repeat
from operator import attrgetter
from typing import Any
from uuid import UUID

import msgspec
import numpy as np
import pyarrow as pa

from streambandit.errors import InputError, quoted
from streambandit.kafka.clients.interface import Place, Record
from streambandit.kafka.ingest.formats import FindSchema, objects_in
from streambandit.kafka.ingest.merging import EVENT, REJECTED, UNKEYED, Rows
from streambandit.kafka.ingest.sources import RECORD_KEY, Source
from streambandit.kafka.worker.decoding import decode_values
from streambandit.kafka.worker.encoding import split_texts
from streambandit.kafka.worker.routing import Rejected
from streambandit.kafka.worker.timing import told_apart
from streambandit.learning.state import Floats, Ints
from streambandit.limits import MAX_POSITIONS
from streambandit.logs.columns import join_names
from streambandit.logs.nested import value_at
from streambandit.logs.options import ReadOptions
from streambandit.logs.values import arrays
from streambandit.model.clock import MAX_SKEW_SECONDS
from streambandit.model.text.spans import Texts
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
        objects, errors = objects_in([record.value for record in records], self.find_schema)
        parts, faults = [], list(errors.items())
        for source in (source for source in self.sources if source.topic == place[0]):
            run = _Run(self, source, records, objects)
            run.keep(np.delete(np.arange(len(records)), list(errors)))
            for path, allowed in source.where.items():
                run.keep(np.flatnonzero(list(map(allowed.__contains__, run.column(path)))))
            parts += [run.events()] if run.records else []
            faults += [(int(run.positions[row]), error) for row, error in run.errors.items()]
        parts += (_rejection(place, records[position], error) for position, error in faults)
        return Rows.by_offset(parts)


class _Run:
    """The records that one source takes."""

    def __init__(
        self, mapper: Mapper, source: Source, records: Sequence[Record], objects: list[Any]
    ) -> None:
        self.records, self.positions = records, np.arange(len(records))
        self.errors: dict[int, InputError] = {}
        self._mapper, self._source, self._objects = mapper, source, objects

    def keep(self, rows: Ints) -> None:
        if len(rows) < len(self.records):
            kept, self.positions = rows.tolist(), self.positions[rows]
            self.records, self._objects = (
                [x[n] for n in kept] for x in (self.records, self._objects)
            )

    def column(self, path: str) -> list[Any]:
        if path == RECORD_KEY:
            keys = ((record.key or b"").decode(errors="surrogateescape") for record in self.records)
            return [key if key.isprintable() else None for key in keys]
        with suppress(TypeError):  # A step is missing, or is not an object.
            found = self._objects
            for key in path.split("."):
                found = list(map(dict.get, found, repeat(key)))
            if "." not in path or all(found):
                return found
        return list(map(value_at, self._objects, repeat(path)))

    def events(self) -> Rows:
        source = self._source
        offsets = np.fromiter(map(attrgetter("offset"), self.records), np.int64)
        written = np.fromiter(map(attrgetter("timestamp_ms"), self.records), np.float64) / 1000
        fields = {name: self._field(name, path) for name, path in source.paths().items()}
        fields |= {name: [value] * len(offsets) for name, value in source.values.items()}
        if source.context:
            rows = zip(*map(self.column, source.context), strict=True)
            fields["context"] = list(map(dict, map(zip, repeat(source.context), rows)))
        is_reward, times = source.type == "reward", self._times(fields.get("time"))
        np.copyto(
            times, told_apart(written, offsets) if is_reward else written, where=np.isnan(times)
        )
        fields["time"] = times.tolist()
        if source.type == "arrival" and "arm" in fields:
            fields["shown"] = fields.pop("arm")
        events = list(map(_event_type(source.type, tuple(fields)), *fields.values()))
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
        users = batch.rows["user"]
        keys = split_texts(Texts(batch.text, np.where(users, users, batch.rows["id"])))
        return good, keys, values, users != 0

    def _field(self, name: str, path: str) -> list[Any]:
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
        # Protobuf leaves out empty text and a time of 0, as it does a missing field.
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
            return np.full(len(self.records), np.nan)
        if all(column) and (numbers := arrays.as_floats(column)) is not None:
            times = epoch_seconds(numbers, mapper.time_format)
        elif all(column) and arrays.are_names(column):
            times = moments(pa.array(column, pa.string()))
        if times is not None:
            return times
        read = partial(read_time, date_order=mapper.date_order, time_format=mapper.time_format)
        return np.array(self._each(lambda time: read(time) if time else None, column), np.float64)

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
def _event_type(kind: str, fields: tuple[str, ...]) -> Any:
    return msgspec.defstruct(
        "Event", [(name, Any, None) for name in fields], tag=kind, omit_defaults=True, gc=False
    )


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
