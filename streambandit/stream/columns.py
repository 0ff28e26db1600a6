"""From events as objects to events in columns, and back."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes
from streambandit.model.batch import (
    ARRIVAL,
    EVENT,
    FORGET,
    NUMBER_FIELDS,
    REWARD,
    SMALL_FIELDS,
    TEXT_FIELDS,
    VISIT,
    Batch,
    blank_rows,
    unpacked,
)
from streambandit.model.text.packing import cell_at, read_item
from streambandit.model.text.spans import LENGTH_BITS, LENGTH_MASK, moved
from streambandit.stream.events import Arrival, Event, Forget, Reward

_KEYS = (
    b"type time reward probability id user arm shown arms decided context exclude arm_features "
    b"count position is_awaited reward_id"
)
# A key is known by its first two letters and its length.
(
    _TYPE,
    _TIME,
    _REWARD,
    _PROBABILITY,
    _ID,
    _USER,
    _ARM,
    _SHOWN,
    _ARMS,
    _DECIDED,
    _CONTEXT,
    _EXCLUDE,
    _FEATURES,
    _COUNT,
    _POSITION,
    _IS_AWAITED,
    _REWARD_ID,
) = (int.from_bytes(key[:2]) << 8 | len(key) for key in _KEYS.split())
_A, _R = b"ar"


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
    """Of checked events: an `Arrival`, a `Reward` or a `Forget` each, or its fields in a dict."""
    batch = Batch(blank_rows(len(events)), bytes_of(msgspec.msgpack.encode(events)))
    _unpack(batch.text, batch.rows)
    return batch


def events_of(batch: Batch, id_prefix: str = "") -> Iterator[Event]:
    """The reverse. A visit becomes an arrival and its reward, with an id of its own if need be."""
    texts: list[list[Any]] = [batch.texts(name).to_list() for name in ("id", "user", "arm")]
    numbers: list[list[Any]] = [
        [None if math.isnan(each) else each for each in batch.rows[name].tolist()]
        for name in NUMBER_FIELDS
    ]
    packed = (
        unpacked(batch.texts(name)) for name in ("arms", "context", "exclude", "arm_features")
    )
    places = (
        [each or None for each in batch.rows[name].tolist()] for name in ("count", "position")
    )
    reward_ids = batch.texts("reward_id").to_list()
    rows = zip(batch.rows["kind"].tolist(), *texts, *numbers, *packed, *places, strict=True)
    for row, (kind, event_id, user, arm, time, reward, probability, arms, *rest) in enumerate(rows):
        event_id = event_id or f"{id_prefix}{row}"
        event_id = id_at(event_id, rest[-1]) if kind == VISIT else event_id
        if kind == FORGET:
            yield Forget(user, time)
        if kind in (ARRIVAL, VISIT):
            yield Arrival(event_id, user, time, arms, arm, probability, *rest)
        if kind in (REWARD, VISIT):
            yield Reward(
                id=event_id,
                user=user,
                time=time,
                reward=reward,
                arm=None if kind == VISIT else arm,
                reward_id=reward_ids[row],
            )


def id_at(event_id: str, position: int | None) -> str:
    """Another system's ranking is an arrival for each position, and each needs an id."""
    return f"{event_id}#{position}" if position and position > 1 else event_id


@kernel
def _unpack(data: Bytes, rows: NDArray[Any]) -> None:
    at = read_item(data, 0).end
    for number in range(len(rows)):
        row, fields = rows[number], read_item(data, at)
        at = fields.end
        for _ in range(int(fields.number) // 2):
            name = read_item(data, at)
            start, value = name.span >> LENGTH_BITS, read_item(data, name.end)
            key = (
                np.int64(data[start]) << 16
                | np.int64(data[start + 1]) << 8
                | name.span & LENGTH_MASK
            )
            span, at = cell_at(data, name.end)
            if key == _TYPE:
                letter = data[span >> LENGTH_BITS]
                row.kind = ARRIVAL if letter == _A else REWARD if letter == _R else FORGET
            elif key == _TIME:
                row.time = value.number
            elif key == _REWARD:
                row.reward = value.number
            elif key == _PROBABILITY:
                row.probability = value.number
            elif key == _ARMS:
                row.arms = span
            elif key == _CONTEXT:
                row.context = span
            elif key == _EXCLUDE:
                row.exclude = span
            elif key == _FEATURES:
                row.arm_features = span
            elif key == _ID:
                row.id = span
            elif key == _USER:
                row.user = span
            elif key in (_ARM, _SHOWN):
                row.arm = span
            elif key == _REWARD_ID:
                row.reward_id = span
            elif key == _DECIDED:
                row.decided = span
            elif key == _COUNT and value.number > 0:
                row.count = int(value.number)
            elif key == _POSITION and value.number > 0:
                row.position = int(value.number)
            elif key == _IS_AWAITED:
                row.is_awaited = int(value.number)
