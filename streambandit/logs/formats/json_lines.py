"""JSON Lines: event logs, and telling them from the other logs in this form."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from streambandit.errors import InputError
from streambandit.logs.chunks import BadRow, Chunk, Origin
from streambandit.logs.formats.records import COMMENT_MARKS
from streambandit.logs.nested import value_at
from streambandit.logs.options import ReadOptions
from streambandit.logs.text.blocks import Block, as_text
from streambandit.logs.values.times import Timeline
from streambandit.stream.bulk_decoding import Decoded, decode_records
from streambandit.stream.decoding import EVENT_TYPES, decode_object, event_from_fields
from streambandit.stream.events import Event
from streambandit.stream.parsing import AmbiguousError


def sample_records(block: Block, limit: int = 100) -> list[dict[str, Any]]:
    """The objects on a block's first lines, with their keys in lower case."""
    records = []
    for _, line in islice(block.filled_lines(), limit):
        with contextlib.suppress(InputError):
            records.append({key.strip().lower(): item for key, item in decode_object(line).items()})
    return records


def holds_events(records: list[dict[str, Any]], options: ReadOptions) -> bool:
    """Whether these begin an event log. A table log has a reward and an arm in one record."""
    kinds = {str(record.get("type")).strip().lower() for record in records}
    if options.holds != "visits":  # Events of its own kind are its rows.
        own = {"history": "interaction", "rewards": "reward"}.get(options.holds)
        return not options.is_catalogue and bool(kinds & set(EVENT_TYPES) - {own})
    if kinds & set(EVENT_TYPES):
        return True
    if options.columns or not records or kinds & {"outcome", "decision"}:
        return False
    return not any("type" not in record or {"arm", "reward"} <= set(record) for record in records)


def read_events(
    blocks: Iterable[Block], origin: Origin, options: ReadOptions, refuse: Callable[[BadRow], None]
) -> Iterator[Chunk]:
    """The events of each block. Bad lines go to `refuse`, and decisions are passed over."""
    timeline = Timeline(origin.name, options)
    for block in (block for block in blocks if not block.data.isspace()):
        decoded = _decode(block, options, timeline)
        if any(isinstance(error, AmbiguousError) for _, error in decoded.errors):
            key = options.columns.get("time", "time").strip().lower()
            timeline.learn(record.get(key) for record in sample_records(block, block.line_count))
            decoded = _decode(block, options, timeline)
        lines = block.lines() if decoded.errors else []
        for position, error in decoded.errors:
            refuse(BadRow(block.first_line + position, error, as_text(lines[position].strip())))
        if len(batch := decoded.batch):
            yield Chunk(
                origin=origin,
                lines=block.first_line + decoded.sources,
                row_bytes=len(block.data) / len(batch),
                batch=batch,
                times=timeline.fill(batch.rows["time"].copy()),
            )


def _decode(block: Block, options: ReadOptions, timeline: Timeline) -> Decoded:
    anonymous, time_format = options.anonymous or options.has_no_users, timeline.time_format

    def decode_one(line: bytes) -> Event | None:
        if not (line := line.strip()) or line.startswith(COMMENT_MARKS):
            return None
        record = decode_object(line)
        renamed = {field: value_at(record, key) for field, key in options.columns.items()}
        if options.has_no_users and "forget" in str(record.get("type")).lower():
            del renamed["user"]  # A saved state may still hold the user.
        return event_from_fields(
            record | renamed,
            timeline.date_order,
            time_format,
            anonymous,
            options.context,
            options.positions,
            options.candidates,
            options.control,
        )

    ends = np.flatnonzero(np.frombuffer(block.data, np.uint8) == ord("\n"))
    # An empty line becomes the start of the next record, and so takes no row.
    filled = np.flatnonzero(np.diff(ends, prepend=-1) > 1)
    batch, sources, errors = decode_records(
        block.data,
        ends[filled],
        decode_one,
        anonymous,
        time_format,
        options.context,
        options.positions,
        may_be_plain=not options.columns,
    )
    return Decoded(batch, filled[sources], [(int(filled[at]), error) for at, error in errors])
