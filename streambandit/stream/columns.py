"""From events as objects to events in columns, and back."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from typing import Any

import msgspec
import numpy as np
from msgspec.structs import asdict

from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Ints, State, array
from streambandit.model.batch import (
    EVENT,
    NUMBER_FIELDS,
    SMALL_FIELDS,
    TEXT_FIELDS,
    Batch,
    blank_rows,
    texts_of,
    unpacked,
)
from streambandit.model.fields import (
    ARRIVAL,
    FIELDS,
    FIELDS_OF,
    FORGET,
    INTERACTION,
    OTHERS,
    REWARD,
    VISIT,
    Field,
)
from streambandit.model.text.id_index import ABSENT, IdIndex
from streambandit.model.text.packing import NIL, cell_at, read_item
from streambandit.model.text.spans import LENGTH_BITS, moved, text_at
from streambandit.stream.events import STRUCTS, Event

_COLUMNS = {field.name: field.column for field in FIELDS if field.form} | {
    "type": "kind",
    "decided": "decided",
    "is_awaited": "is_awaited",
}
_KIND, _NUMBER, _SMALL, _SPAN = range(4)
_ROW_BYTES = EVENT.itemsize
_A, _R, _F = b"arf"


class Events(msgspec.Struct, tag="events"):
    """A batch, with the arms that were decided. Columns are little-endian, and may be missing."""

    columns: dict[str, bytes]
    text: bytes

    @classmethod
    def of(cls, batch: Batch) -> "Events":
        names, zeros = ("kind", *NUMBER_FIELDS, *TEXT_FIELDS, *SMALL_FIELDS), bytes(8 * len(batch))
        columns = {name: batch.rows[name].tobytes() for name in names}
        for name in TEXT_FIELDS + SMALL_FIELDS:
            if zeros.startswith(columns[name]):
                del columns[name]
        return cls(columns, batch.text.tobytes())

    def batch(self) -> Batch:
        columns = {name: np.frombuffer(data, EVENT[name]) for name, data in self.columns.items()}
        return Batch(blank_rows(len(columns["kind"])), bytes_of(self.text)).with_columns(**columns)


def with_decisions(batch: Batch, decisions: Batch) -> Batch:
    """The batch as a journal keeps it, so that a replay gives the same answers whatever changes."""
    rows, answers = decisions.rows["row"], batch.rows["decided"].copy()
    spans = np.where(decisions.rows["arms"], decisions.rows["arms"], decisions.rows["arm"])
    answers[rows] = moved(spans, len(batch.text))
    is_ours = batch.rows["arm"][rows] == 0
    batch.rows["probability"][rows[is_ours]] = decisions.rows["probability"][is_ours]
    batch.rows["decided"] = answers
    return Batch(batch.rows, np.concatenate([batch.text, decisions.text]))


def batch_of(events: Sequence[Any]) -> Batch:
    """Of checked events: each an `Event`, or its fields in a dict."""
    batch = Batch(blank_rows(len(events)), bytes_of(msgspec.msgpack.encode(events)))
    if _unpacker().fill(batch.text, batch.rows.view(np.uint8)):
        maps = (each if isinstance(each, dict) else asdict(each) for each in events)
        add_others(batch, list(map(others_in, maps)))
    return batch


def add_others(batch: Batch, others: list[dict[str, Any] | None]) -> Batch:
    """In place. A row that has candidates and no `arms` offers the candidates."""
    if any(offers := [list((each or {}).get("candidates", ())) or None for each in others]):
        given = batch.rows["arms"].copy()
        batch.with_columns(arms=texts_of(offers))
        np.copyto(batch.rows["arms"], given, where=given != 0)
    return batch.with_columns(others=texts_of(others))


def others_in(fields: Mapping[str, Any]) -> dict[str, Any] | None:
    """Those that have no column, and are given."""
    names = (field.name for field in OTHERS)
    return {name: fields[name] for name in names if fields.get(name) is not None} or None


def values_of(batch: Batch, field: Field) -> list[Any]:
    """A field's value in each row, or None."""
    if field.form is None:
        return [each and each.get(field.name) for each in unpacked(batch.texts("others"))]
    if field.form in ("text", "packed"):
        texts = batch.texts(field.column)
        return texts.to_list() if field.form == "text" else unpacked(texts)
    numbers = batch.rows[field.column].tolist()
    if field.form == "small":
        return [each or None for each in numbers]
    return [None if math.isnan(each) else each for each in numbers]


def events_of(batch: Batch, id_prefix: str = "") -> Iterator[Event]:
    """The reverse. A visit becomes an arrival and its reward, with an id of its own if need be."""
    columns = {field.name: values_of(batch, field) for field in FIELDS}
    for row, kind in enumerate(batch.rows["kind"].tolist()):
        columns["id"][row] = event_id = columns["id"][row] or f"{id_prefix}{row}"
        if kind == VISIT:
            columns["id"][row] = id_at(event_id, columns["position"][row])
            columns["arm"][row] = None
        for each in (ARRIVAL, REWARD) if kind == VISIT else (kind,):
            yield STRUCTS[each](**{f.name: columns[f.name][row] for f in FIELDS_OF[each]})


def id_at(event_id: str, position: int | None) -> str:
    """Another system's ranking is an arrival for each position, and each needs an id."""
    return f"{event_id}#{position}" if position and position > 1 else event_id


class _Unpacker(State):
    """Copies the values of MessagePack maps to the columns that their keys name."""

    keys: IdIndex
    offsets: Ints = array("key")
    """Of each key's column within a row, in bytes."""
    forms: Ints = array("key")

    @kernel
    def fill(self, data: Bytes, rows: Bytes) -> bool:
        """`rows` are the bytes of a row for each map. Says whether any key has no column."""
        at, has_others = read_item(data, 0).end, False
        for start in range(0, len(rows), _ROW_BYTES):
            fields = read_item(data, at)
            at = fields.end
            for _ in range(int(fields.number) // 2):
                name = read_item(data, at)
                key, number = self.keys.find(text_at(data, name.span)), read_item(data, name.end)
                bits, at = cell_at(data, name.end)
                has_others |= key == ABSENT
                if key == ABSENT or number.kind == NIL:
                    continue
                form = self.forms[key]
                if form == _KIND:
                    letter = data[bits >> LENGTH_BITS]
                    bits = ARRIVAL if letter == _A else REWARD if letter == _R else INTERACTION
                    bits = FORGET if letter == _F else bits
                elif form == _NUMBER:
                    bits = int(np.float64(number.number).view(np.int64))
                elif form == _SMALL:
                    bits = int(number.number)
                for byte in range(2 if form == _SMALL else 8):
                    rows[start + self.offsets[key] + byte] = bits >> 8 * byte & 0xFF
        return has_others


@cache
def _unpacker() -> _Unpacker:
    forms = dict.fromkeys(NUMBER_FIELDS, _NUMBER) | dict.fromkeys(SMALL_FIELDS, _SMALL)
    unpacker, columns, places = _Unpacker(), _COLUMNS.values(), dict(EVENT.fields or {})
    unpacker.keys.unpack(msgspec.Raw(msgspec.msgpack.encode(list(_COLUMNS))))
    unpacker.offsets = np.array([places[column][1] for column in columns])
    unpacker.forms = np.array([{**forms, "kind": _KIND}.get(column, _SPAN) for column in columns])
    return unpacker
