"""Records' values as objects: JSON, Kafka Connect's envelope, and whatever a registry describes."""

import base64
from collections.abc import Callable, Sequence
from typing import Any

from streambandit.errors import InputError
from streambandit.kafka.worker.decoding import PREFIX_BYTES, explain, without_prefix
from streambandit.stream.decoding import decode_object

Decode = Callable[[bytes], dict[str, Any]]
"""It is given what follows the prefix."""
FindSchema = Callable[[int], Decode]

_ENVELOPE = {"schema", "payload"}
_DATES = ("org.apache.kafka.connect.data.Date", "io.debezium.time.Date")
_DECIMAL = "org.apache.kafka.connect.data.Decimal"


def objects_in(
    values: Sequence[Any], find_schema: FindSchema | None
) -> tuple[list[dict[str, Any]], dict[int, InputError]]:
    """One for each value. A bad value's is empty, and its error is under its position."""
    objects: list[dict[str, Any]] = []
    errors = {}
    for position, value in enumerate(values):
        try:
            objects.append(_object_in(value, find_schema))
        except InputError as error:
            objects.append({})
            errors[position] = error.with_traceback(None)
    return objects, errors


def _object_in(value: bytes | None, find_schema: FindSchema | None) -> dict[str, Any]:
    has_prefix = value is not None and len(value) >= PREFIX_BYTES and value[0] == 0
    if value and has_prefix and find_schema:
        return find_schema(int.from_bytes(value[1:PREFIX_BYTES]))(value[PREFIX_BYTES:])
    try:
        found = decode_object(without_prefix(value or b""))
    except InputError as error:
        cure = "Give --schema-registry URL." if has_prefix else None
        raise explain(value, error, cure) from None
    if found.keys() != _ENVELOPE:
        return found
    try:
        return dict(_typed(found["schema"], found["payload"]).items())
    except (AttributeError, LookupError, TypeError, ValueError, ArithmeticError):
        cause = "the payload of Kafka Connect's envelope is not an object that fits its schema."
        raise InputError(cause, "Send a struct.") from None


def _typed(schema: dict[str, Any] | None, value: Any) -> Any:
    """Connect writes a date as days, and a decimal as bytes."""
    if not schema or value is None:
        return value
    if schema.get("name") in _DATES:
        return value * 86_400.0
    if schema.get("name") == _DECIMAL and isinstance(value, str):
        unscaled = int.from_bytes(base64.b64decode(value), signed=True)
        return unscaled / 10.0 ** int(schema["parameters"]["scale"])
    fields = {each["field"]: each for each in schema.get("fields", ())}
    return {key: _typed(fields.get(key), each) for key, each in value.items()} if fields else value
