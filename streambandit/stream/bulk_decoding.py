"""Many JSON records to one batch, with no Python work for each.

msgspec decodes and checks events that are plainly written. A stretch that has any other goes one
by one through `decoding`, which accepts other spellings and explains what it cannot accept.
"""

import re
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import reduce
from operator import or_
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
import pyarrow as pa
from msgspec import Meta

from streambandit.errors import InputError
from streambandit.learning.state import Ints
from streambandit.limits import MAX_ARMS, MAX_ID_CHARACTERS, MAX_NESTING
from streambandit.model.batch import ARRIVAL, Batch
from streambandit.model.text.spans import Texts
from streambandit.stream.columns import batch_of, unpack_events
from streambandit.stream.decoding import check_size
from streambandit.stream.events import Event
from streambandit.stream.times import epoch_seconds, moments

_STRETCH_RECORDS = 64
_Text = Annotated[str, Meta(min_length=1, max_length=MAX_ID_CHARACTERS)]
_Name = _Text | int
_Time = float | _Text | None


class _Arrival(msgspec.Struct, tag="arrival", omit_defaults=True, gc=False):
    id: _Name
    user: _Name | None = None
    time: _Time = None
    arms: Annotated[list[_Text], Meta(min_length=1, max_length=MAX_ARMS)] | None = None
    shown: _Name | None = None
    probability: Annotated[float, Meta(gt=0, le=1)] | None = None


class _Reward(msgspec.Struct, tag="reward", omit_defaults=True, gc=False):
    id: _Name
    reward: float
    user: _Name | None = None
    time: _Time = None
    arm: _Name | None = None


class _Forget(msgspec.Struct, tag="forget", omit_defaults=True, gc=False):
    user: _Name
    time: _Time = None


_KINDS = (_Arrival, _Reward, _Forget)
_STRICT_KINDS = [
    msgspec.defstruct(
        kind.__name__, [], bases=(kind,), tag=kind.__struct_config__.tag, forbid_unknown_fields=True
    )
    for kind in _KINDS
]
_decode, _decode_strictly = (
    msgspec.json.Decoder(reduce(or_, kinds)).decode for kinds in (_KINDS, _STRICT_KINDS)
)
_OTHER_SPELLING = re.compile(rb'"[TASUP](?i:ime|rms?|hown|ser|robability)"')


class Decoded(NamedTuple):
    batch: Batch
    sources: Ints
    """For each event, the position of its record."""
    errors: list[tuple[int, InputError]]


def decode_records(
    records: Sequence[bytes],
    decode_one: Callable[[bytes], Event | None],
    anonymous: bool = False,
    time_format: str | None = None,
    *,
    may_be_plain: bool = True,
) -> Decoded:
    """`decode_one` reads a record that is not plain, and gives None for one to pass over."""
    if may_be_plain and (batch := _decode_plain(records, anonymous, time_format)):
        return Decoded(batch, np.arange(len(records)), [])
    batches, sources, errors = [], list[int](), []
    step = _STRETCH_RECORDS if may_be_plain else len(records) or 1
    for start in range(0, len(records) or 1, step):
        stretch, events = records[start : start + step], []
        if len(records) > step and (batch := _decode_plain(stretch, anonymous, time_format)):
            batches.append(batch)
            sources += range(start, start + len(stretch))
            continue
        for position, record in enumerate(stretch, start):
            try:
                if event := decode_one(record):
                    events.append(event)
                    sources.append(position)
            except InputError as error:
                errors.append((position, error.with_traceback(None)))
        batches.append(batch_of(events))
    return Decoded(Batch.join(batches), np.array(sources, np.int64), errors)


def _decode_plain(
    records: Sequence[bytes], anonymous: bool, time_format: str | None
) -> Batch | None:
    """None unless `decoding` would give the same events."""
    try:
        events = _decode_known_fields(records)
    except (msgspec.DecodeError, UnicodeDecodeError, RecursionError, InputError):
        return None
    with suppress(OverflowError):  # A whole number of over 64 bits.
        batch, written_times, numbered = unpack_events(events)
        if numbered:
            batch, written_times, _ = unpack_events(list(map(_with_text_names, events)))
        if anonymous:
            is_plain = not any(map(str.isspace, filter(None, batch.texts("user").to_list())))
        else:
            is_plain = not ((batch.rows["kind"] == ARRIVAL) & (batch.rows["user"] == 0)).any()
        if is_plain and _read_times(batch, written_times, time_format):
            return batch
    return None


def _decode_known_fields(records: Sequence[bytes]) -> list[Any]:
    check_size(max(records, key=len, default=b""))
    with suppress(msgspec.ValidationError):
        return list(map(_decode_strictly, records))
    # Unknown fields are ignored, but they may be ours in other capitals, or nest too deeply.
    events = list(map(_decode, records))
    for record in records:
        if len(record) > 2 * MAX_NESTING:
            check_size(record)
    if _OTHER_SPELLING.search(b"".join(records)):
        raise InputError
    return events


def _with_text_names(event: Any) -> Any:
    for field in ("id", "user", "shown", "arm"):
        if type(name := getattr(event, field, None)) is int:
            setattr(event, field, str(name))
    return event


def _read_times(batch: Batch, written: Texts, time_format: str | None) -> bool:
    times = batch.rows["time"]
    if (is_written := written.spans > 0).any():
        texts = written.take(is_written)
        offsets = np.append(0, texts.lengths.cumsum())
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(texts.joined())]
        seconds = moments(pa.Array.from_buffers(pa.large_string(), len(texts.spans), buffers))
        if seconds is None:
            return False
        times[is_written] = seconds
    if (is_number := ~(is_written | np.isnan(times))).any():
        if (seconds := epoch_seconds(times[is_number], time_format)) is None:
            return False
        times[is_number] = seconds
    return True
