"""JSON Lines: event logs, and telling them from the other logs in this form."""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from itertools import islice
from typing import Any

import numpy as np

from streambandit.errors import InputError
from streambandit.logs.chunks import BadRow, EventChunk, Origin
from streambandit.logs.formats.records import parse_lines
from streambandit.logs.options import ReadOptions
from streambandit.logs.text.blocks import Block
from streambandit.logs.values.times import Timeline
from streambandit.stream.decoding import EVENT_TYPES, decode_event, decode_object, event_from_fields
from streambandit.stream.events import Event
from streambandit.stream.parsing import AmbiguousError


def sample_records(block: Block, limit: int = 100) -> list[dict[str, Any]]:
    """The objects on a block's first lines, with their keys in lower case."""
    records = []
    for _, line in islice(block.filled_lines(), limit):
        with contextlib.suppress(InputError):
            records.append({key.strip().lower(): item for key, item in decode_object(line).items()})
    return records


def holds_events(records: list[dict[str, Any]], columns: Mapping[str, str]) -> bool:
    """Whether these begin an event log. A table log has a reward and an arm in one record."""
    kinds = {str(record.get("type")).strip().lower() for record in records}
    if kinds & set(EVENT_TYPES):
        return True
    if columns or not records or kinds & {"outcome", "decision"}:
        return False
    return not any("type" not in record or {"arm", "reward"} <= set(record) for record in records)


def read_events(
    blocks: Iterable[Block], origin: Origin, options: ReadOptions, refuse: Callable[[BadRow], None]
) -> Iterator[EventChunk]:
    """The events of each block. Bad lines go to `refuse`, and decisions are passed over."""
    timeline = Timeline(origin.name, options)
    for block in blocks:
        run = parse_lines(block, _decoder(options, timeline))
        if any(map(_is_ambiguous, run.bad_rows)):
            key = options.columns.get("time", "time").strip().lower()
            timeline.learn(record.get(key) for record in sample_records(block, block.line_count))
            run = parse_lines(block, _decoder(options, timeline))
        for bad_row in run.bad_rows:
            refuse(bad_row)
        if run.rows:
            yield EventChunk(
                origin=origin,
                lines=np.array(run.lines),
                row_bytes=run.size_bytes / len(run.rows),
                events=run.rows,
                times=timeline.fill(np.array([event.time for event in run.rows], np.float64)),
            )


def _is_ambiguous(bad_row: BadRow) -> bool:
    return isinstance(bad_row.error, AmbiguousError)


def _decoder(options: ReadOptions, timeline: Timeline) -> Callable[[bytes], Event | None]:
    anonymous, time_format = options.anonymous or options.has_no_users, timeline.time_format
    if not options.columns and timeline.date_order is None:
        return lambda line: decode_event(line, anonymous, time_format)

    def decode_renamed(line: bytes) -> Event | None:
        record = decode_object(line)
        renamed = {field: record.get(key) for field, key in options.columns.items()}
        if options.has_no_users and "forget" in str(record.get("type")).lower():
            del renamed["user"]  # A saved state may still hold the user.
        return event_from_fields(record | renamed, timeline.date_order, time_format, anonymous)

    return decode_renamed
