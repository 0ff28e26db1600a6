"""Many JSON records to one batch: plain ones by `scanning`, and any other by `decoding`."""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import msgspec
import numpy as np
import pyarrow as pa

from streambandit.errors import InputError
from streambandit.learning.state import Flags, Ints
from streambandit.limits import MAX_FEATURE_VALUES
from streambandit.model.batch import Batch, blank_rows
from streambandit.model.text.id_index import IdIndex
from streambandit.model.text.spans import Texts
from streambandit.settings import ALL_KEYS
from streambandit.stream.columns import batch_of
from streambandit.stream.events import Event
from streambandit.stream.scanning import Scanner
from streambandit.stream.times import epoch_seconds, moments


class Decoded(NamedTuple):
    batch: Batch
    sources: Ints
    """For each event, the position of its record."""
    errors: list[tuple[int, InputError]]


def decode_records(
    data: bytes,
    ends: Ints,
    decode_one: Callable[[bytes], Event | None],
    anonymous: bool = False,
    time_format: str | None = None,
    context: Sequence[str] = (),
    positions: int | None = None,
    *,
    may_be_plain: bool = True,
) -> Decoded:
    """`ends` are the positions of the line feeds that end the records.

    `decode_one` reads a record that is not plain, and gives None for one to pass over.
    """
    scanner, starts = Scanner(), np.append(0, ends[:-1] + 1)
    scanner.ends, scanner.rows, scanner.anonymous = ends, blank_rows(len(ends)), anonymous
    scanner.resize("record", len(ends))
    scanner.positions = positions or 0
    if context:
        scanner.reads_context, scanner.wanted_keys = True, _index_of(tuple(context))
        scanner.resize("key", MAX_FEATURE_VALUES)
    # A list or a map in MessagePack is never twice as long as in JSON.
    scanner.text.data = np.empty(len(data) * (3 if context or b"[" in data else 1), np.uint8)
    scanner.text.data[: len(data)], scanner.text.end = np.frombuffer(data, np.uint8), len(data)
    if may_be_plain and (data.isascii() or data.decode(errors="ignore").encode() == data):
        scanner.scan()
    is_plain, text = scanner.is_plain, scanner.text.data[: scanner.text.end]
    batch = Batch(scanner.rows, text if len(text) == len(scanner.text.data) else text.copy())

    def records(positions: Ints) -> list[bytes]:
        edges = map(slice, starts[positions].tolist(), ends[positions].tolist())
        return list(map(data.__getitem__, edges))

    try:
        list(map(msgspec.json.decode, records(np.flatnonzero(is_plain & scanner.has_others))))
    except msgspec.DecodeError:
        is_plain &= ~scanner.has_others
    _read_times(batch, Texts(text, scanner.written_times), is_plain, time_format)
    if is_plain.all():
        return Decoded(batch.ranked_by_default(positions), np.arange(len(ends)), [])
    sources, events, errors = np.flatnonzero(is_plain).tolist(), [], []
    others = np.flatnonzero(~is_plain)
    for position, record in zip(others.tolist(), records(others), strict=True):
        try:
            if event := decode_one(record):
                events.append(event)
                sources.append(position)
        except InputError as error:
            errors.append((position, error.with_traceback(None)))
    order = np.argsort(np.array(sources, np.int64))
    joined = Batch.join([batch.take(is_plain).compacted(), batch_of(events)]).ranked_by_default(
        positions
    )
    return Decoded(joined.take(order), np.array(sources, np.int64)[order], errors)


@cache
def _index_of(keys: tuple[str, ...]) -> IdIndex:
    index = IdIndex()
    index.unpack(msgspec.Raw(msgspec.msgpack.encode([] if ALL_KEYS in keys else set(keys))))
    return index


def _read_times(batch: Batch, written: Texts, is_plain: Flags, time_format: str | None) -> None:
    """Rows whose times cannot all be read at once are no longer plain."""
    times, is_written = batch.rows["time"], is_plain & (written.spans > 0)
    if (is_number := is_plain & ~np.isnan(times)).any():
        times[is_number] = seconds = epoch_seconds(times[is_number], time_format)
        is_plain[is_number] = seconds is not None
    if is_written.any():
        texts = written.take(is_written)
        offsets = np.append(0, texts.lengths.cumsum())
        buffers = [None, pa.py_buffer(offsets), pa.py_buffer(texts.joined())]
        column = pa.Array.from_buffers(pa.large_string(), len(texts.spans), buffers)
        times[is_written] = seconds = moments(column)
        is_plain[is_written] = seconds is not None
