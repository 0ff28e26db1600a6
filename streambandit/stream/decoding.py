"""One JSON record to an event, however it is spelled; or else an error that says what is wrong."""

import re
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate
from typing import Any

import msgspec
import numpy as np

from streambandit.errors import Code, InputError, quoted, suggestion
from streambandit.limits import MAX_LINE_BYTES, MAX_LISTED_ARMS, MAX_NESTING, MAX_POSITIONS
from streambandit.model.features.checks import Features, checked_features
from streambandit.model.fields import ARRIVAL, FIELDS_OF, REWARD
from streambandit.settings import ALL_KEYS
from streambandit.stream.events import LATEST_VERSION, STRUCTS, Event, Forget, Interaction
from streambandit.stream.parsing import (
    is_blank,
    marked_encoding,
    read_name,
    read_number,
    read_probability,
    read_time,
    read_user,
)

EVENT_TYPES = ("arrival", "reward", "forget", "interaction")

_decode_any = msgspec.json.Decoder().decode
_ALL_BUT_BRACKETS = re.compile(rb'"(?:[^"\\]|\\.)*+"?|[^][{}"]+', re.DOTALL)


def decode_event(
    data: bytes,
    anonymous: bool = False,
    time_format: str | None = None,
    context: Sequence[str] = (),
    positions: int | None = None,
    candidates: bool = False,
    control: bool = False,
) -> Event | None:
    """The event in one JSON object, or an InputError. None for a decision, which is not input.

    `anonymous` allows an arrival with no user. `time_format` is that of `read_time`.
    `context` names the keys of an arrival's context to read, as `--context` does. With
    `positions`, its `count` and `position` are read, up to that. With `candidates`, those are,
    and with `control`, its `baseline`.

    >>> decode_event(b'{"type": "forget", "user": 7, "time": "2025-12-20T00:00:00Z"}')
    Forget(user='7', time=1766188800.0)
    """
    flags = anonymous, context, positions, candidates, control
    return event_from_fields(decode_object(data), None, time_format, *flags)


def check_size(data: bytes) -> None:
    """Refuse JSON that is too long or nests too deeply, before anything parses it."""
    if len(data) > MAX_LINE_BYTES:
        raise InputError(
            f"the record is over the limit of {MAX_LINE_BYTES:,} bytes.", "Drop its unused fields."
        )
    if data.count(b"{") + data.count(b"[") > MAX_NESTING:
        steps = (1 if bracket in b"[{" else -1 for bracket in _ALL_BUT_BRACKETS.sub(b"", data))
        if any(depth > MAX_NESTING for depth in accumulate(steps)):
            raise InputError(f"the JSON nests more than {MAX_NESTING} deep.", "Flatten it.")


def decode_object(data: bytes) -> dict[str, Any]:
    """One JSON object, within the limits."""
    check_size(data)
    try:
        if encoding := marked_encoding(data):
            data = data.decode(encoding).encode()
            check_size(data)
        fields = _decode_any(data)
    except (UnicodeError, msgspec.DecodeError) as error:
        raise _explain(data, error) from None
    if not isinstance(fields, dict):
        raise _explain(data, None)
    return fields


def _explain(data: bytes, error: Exception | None) -> InputError:
    if data.decode(errors="ignore").encode() != data:
        cure = "Save it as UTF-8, or name a file's code page with --encoding."
        return InputError("the text is not UTF-8.", cure, code=Code.NOT_UTF8)
    if data.lstrip().startswith(b"["):
        cause = "a JSON list is not a JSON object."
        cure = "Write one object a line, as `jq -c '.[]'` does."
    elif error is None:
        cause, cure = f"{quoted(data.decode())} is not a JSON object.", "Write one object a line."
    elif re.search(rb":\s*-?(NaN|Infinity)\b", data):
        return InputError("NaN and Infinity are not JSON.", "Give a finite number.")
    else:
        cause = f"broken JSON ({str(error).removeprefix('JSON is malformed: ')})."
        cure = "Write one whole JSON object a line."
    return InputError(cause, cure, code=Code.NOT_JSON)


def event_from_fields(
    record: Mapping[str, Any],
    date_order: str | None = None,
    time_format: str | None = None,
    anonymous: bool = False,
    context: Sequence[str] = (),
    positions: int | None = None,
    candidates: bool = False,
    control: bool = False,
) -> Event | None:
    """The event that a mapping holds, whatever the case of its keys. None for a decision."""
    fields = {str(key).strip().lower(): value for key, value in record.items()} | dict(record)
    kind = str(fields.get("type") or "").strip().lower()
    if kind == "decision":
        check_version(fields.get("version"))
        return None
    if kind not in EVENT_TYPES:
        found = quoted(fields["type"]) if kind else "missing"
        raise InputError(f"type is {found}.", suggestion(kind[:20], EVENT_TYPES))
    written_time, user = fields.get("time"), fields.get("user")
    time = None if is_blank(written_time) else read_time(written_time, date_order, time_format)
    if kind == "forget":
        return Forget(read_name("user", user), time)
    if kind == "interaction":
        return Interaction(read_name("user", user), read_name("arm", fields.get("arm")), time)
    read: dict[str, Any] = {"id": read_name("id", fields.get("id")), "time": time}
    if kind == "reward":
        read["user"] = read_user(user, True) if anonymous else _optional_name("user", user)
        read["reward"] = read_number("reward", fields.get("reward"))
    else:
        read["user"] = read_user(user, anonymous)
    code = REWARD if kind == "reward" else ARRIVAL
    flags = {
        "context": context,
        "positions": positions,
        "candidates": candidates,
        "control": control,
    }
    for field in FIELDS_OF[code]:
        value = fields.get(name := field.name)
        if value is None or name in read or (field.flag and not flags.get(field.flag)):
            continue
        if name == "context":
            read[name] = read_context(value, context)
        elif field.form == "small":
            read[name] = read_position(name, value, positions)
        elif field.form == "text":
            read[name] = _optional_name(name, value)
        else:
            read[name] = _LENIENT.get(name, field.check)(value)
    return STRUCTS[code](**read)


def read_position(name: str, value: object, positions: int | None) -> int | None:
    """A ranking's length or a place in it, if rankings are read."""
    if not positions or is_blank(value):
        return None
    number = read_number(name, value)
    if number in range(1, positions + 1):
        return int(number)
    is_above = positions < number <= MAX_POSITIONS
    raise InputError(
        f"{name} is {quoted(value)}.",
        f"Give a whole number from 1 to {positions}{', or raise --positions' * is_above}.",
        field=name,
    )


def read_context(value: object, wanted: Sequence[str]) -> Features | None:
    """The wanted keys of a context, checked. The others may hold anything."""
    if isinstance(value, Mapping) and ALL_KEYS not in wanted:
        value = selected(value, wanted)
    return checked_features(value)


def selected(features: Mapping[str, Any], wanted: Sequence[str], path: str = "") -> dict[str, Any]:
    """A name selects the keys that it begins or ends, at a dot.

    >>> selected({"geo": {"city": "Lyon", "zone": 3}, "a.b": 1, "c": 2}, ["city", "a"])
    {'geo.city': 'Lyon', 'a.b': 1}
    """
    kept: dict[str, Any] = {}
    for name, value in features.items():
        key = f"{path}{name}"
        if any(
            key == each or key.startswith(f"{each}.") or key.endswith(f".{each}") for each in wanted
        ):
            kept[key] = value
        elif isinstance(value, Mapping):
            kept |= selected(value, wanted, f"{key}.")
    return kept


def read_exclusion(value: object) -> list[str] | None:
    """What could not be arms is passed over, as another system's field of this name always was."""
    if isinstance(value, np.ndarray):
        value = value.tolist()
    if isinstance(value, str):
        value = [value] if value else []
    if not isinstance(value, list) or any(isinstance(each, dict | list) for each in value):
        return None
    return [read_name("an arm in exclude", arm) for arm in value] or None


def read_arms(value: object) -> list[str] | None:
    """The arms allowed: a list of names, or such a list as JSON text. None allows all."""
    if isinstance(value, np.ndarray):  # As pandas holds a list that came from Parquet.
        value = value.tolist()
    if is_blank(value):
        return None
    if isinstance(value, str) and value.lstrip().startswith("["):
        value = decode_object(b'{"arms": %b}' % value.encode(errors="replace")).get("arms")
    if not isinstance(value, list | tuple) or not value:
        raise InputError(
            f"arms is {quoted(value)}.", 'Give a list like ["a", "b"], or leave it out.'
        )
    if len(value) > MAX_LISTED_ARMS:
        raise InputError(f"arms has {len(value):,} names.", f"Offer at most {MAX_LISTED_ARMS:,}.")
    return [read_name("an arm in arms", arm) for arm in value]


def check_version(version: object) -> None:
    """Refuse a decision or outcome that a later streambandit wrote."""
    if not is_blank(version) and read_number("version", version) > LATEST_VERSION:
        raise InputError(
            f"the record has version {quoted(version)}, and this streambandit reads up to "
            f"{LATEST_VERSION}.",
            "Upgrade streambandit.",
        )


def _optional_name(field: str, value: object) -> str | None:
    return None if value in (None, "") else read_name(field, value)


_LENIENT: dict[str, Callable[[Any], Any]] = {
    # The fields that logs spell in more ways than their checks allow.
    "arms": read_arms,
    "exclude": read_exclusion,
    "probability": lambda value: None if is_blank(value) else read_probability(value),
}
