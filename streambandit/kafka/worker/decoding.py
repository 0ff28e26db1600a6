"""Records of the events topic as a batch, with a message in Kafka's terms for each bad one."""

import re
from collections.abc import Sequence

import msgspec
import numpy as np

from streambandit.errors import Code, InputError
from streambandit.kafka.clients.interface import Record
from streambandit.kafka.front.records import decode_marked, is_marked
from streambandit.limits import MAX_RECORD_BYTES
from streambandit.logs.options import ReadOptions
from streambandit.stream.bulk_decoding import Decoded, decode_records
from streambandit.stream.decoding import decode_event
from streambandit.stream.events import Event
from streambandit.stream.parsing import marked_encoding

_SURELY_FITS_BYTES = MAX_RECORD_BYTES // 10

# A schema registry's serializers write a zero and the schema's id first.
PREFIX_BYTES = 5
_PREFIXED_JSON = re.compile(rb"\0.{4}\s*\{", re.DOTALL)
_BINARY = re.compile(rb"[\0-\x08\x0e-\x1f]")
_SEND_JSON = "Send JSON in UTF-8, with or without a schema registry's prefix."
_CURES = {
    # In the place of those that are meant for files.
    Code.AMBIGUOUS_DATE: "Write it in ISO 8601.",
    Code.AMBIGUOUS_NUMBER: "Write it as a JSON number.",
    Code.NOT_UTF8: _SEND_JSON,
    Code.NOT_JSON: "Write one whole JSON object a record.",
}


def decode_events(records: Sequence[Record], reading: ReadOptions) -> Decoded:
    return decode_values([record.value for record in records], reading)


def decode_values(given: Sequence[bytes | None], reading: ReadOptions) -> Decoded:
    flags = reading.anonymous, reading.time_format, reading.context, reading.positions

    def decode_one(value: bytes) -> Event:
        _check_size(value)
        if not is_marked(value):
            event = decode_event(value, *flags, reading.candidates, reading.control)
        else:
            event = decode_marked(value, reading.positions)
        if event is None:
            raise InputError(
                "a decision is not input.", "Send only arrivals, rewards, interactions and forgets."
            )
        if len(value) > _SURELY_FITS_BYTES:
            _check_size(msgspec.json.encode(event), " as JSON in UTF-8")
        return event

    values = [value or b"" for value in given]
    data = b"\n".join([*values, b""])
    if b"\0" in data:
        values = list(map(without_prefix, values))
        data = b"\n".join([*values, b""])
    lengths = np.fromiter(map(len, values), np.int64, len(values))
    decoded = decode_records(
        data,
        (lengths + 1).cumsum() - 1,
        decode_one,
        *flags,
        may_be_plain=bool(lengths.max() <= _SURELY_FITS_BYTES),
    )
    errors = [(at, explain(given[at], why)) for at, why in decoded.errors]
    return decoded._replace(errors=errors)


def without_prefix(value: bytes) -> bytes:
    return value[PREFIX_BYTES:] if _PREFIXED_JSON.match(value) else value


def _check_size(value: bytes, form: str = "") -> None:
    if len(value) > MAX_RECORD_BYTES:
        raise InputError(
            f"the record is over {MAX_RECORD_BYTES:,} bytes{form}.",
            "Drop unused fields, or offer fewer arms.",
            code=Code.TOO_LARGE,
        )


def explain(value: bytes | None, error: InputError, if_binary: str | None = None) -> InputError:
    """`if_binary` is the cure for Avro and Protobuf."""
    if value is None:
        cause = "the record is a tombstone: it has no value."
        return InputError(cause, "To remove a user, send a forget event.")
    if not value.strip():
        return InputError("the record is empty.", _SEND_JSON)
    is_text = marked_encoding(value) or _PREFIXED_JSON.match(value) or value.lstrip()[0] in b"{["
    if not is_text and len(value) <= MAX_RECORD_BYTES:
        if value[0] == 0 and len(value) >= PREFIX_BYTES:
            return InputError(
                "the record has a schema registry's prefix, for schema "
                f"{int.from_bytes(value[1:PREFIX_BYTES])}, and is Avro or Protobuf.",
                if_binary or f"{_SEND_JSON} Or convert it, with `streambandit ingest`.",
            )
        if _BINARY.search(value):
            return InputError("the record is binary, as Avro and Protobuf are.", _SEND_JSON)
    cure = _CURES.get(error.code, error.cure)
    return InputError(error.cause, cure, code=error.code, field=error.field)
