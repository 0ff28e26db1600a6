"""What the API and the workers tell each other, beyond ordinary events and decisions.

The API's events begin with the key `sb_api`. Workers read their context, count and user whatever
their own flags say, and answer on the rejected topic where the decisions topic will not.
"""

import re
from typing import Any

import msgspec

from streambandit.errors import InputError
from streambandit.limits import MAX_POSITIONS
from streambandit.model.arguments import checked_text
from streambandit.settings import ALL_KEYS
from streambandit.stream.decoding import decode_object, event_from_fields
from streambandit.stream.events import Arrival, Awaited, Event, Ranked
from streambandit.web.api.bodies import Answer

PREFIX = b'{"sb_api":'
_HOPS = re.compile(re.escape(PREFIX) + rb"(\d{1,4}),")


class Fallback(Awaited, tag="arrival", kw_only=True):
    """An arrival again, with the answer that the API gave when no decision came in time."""

    decided: str | list[Ranked]


class Response(msgspec.Struct):
    """A worker's, to the arrival with this id and time. It has a decision if that was a retry."""

    id: str
    time: float | None = None
    decision: Answer | None = None


def marked(event: Event, hops: int = 0) -> bytes:
    """`hops` counts the partitions that a reward with no user has searched for its window."""
    return b"%b%d,%b" % (PREFIX, hops, msgspec.json.encode(event)[1:])


def hops_in(value: bytes | None) -> int | None:
    """None for a record that is not the API's."""
    return int(match[1]) if (match := _HOPS.match(value or b"")) else None


def response_to(value: bytes | None) -> Response | None:
    """With no decision yet. None if no one waits for it."""
    try:
        return None if hops_in(value) is None else msgspec.json.decode(value or b"", type=Response)
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None


def decode_marked(value: bytes, positions: int | None) -> Event | None:
    fields = decode_object(value)
    event = event_from_fields(fields, None, "epoch", True, [ALL_KEYS], positions or MAX_POSITIONS)
    if not isinstance(event, Arrival):
        return event
    known: dict[str, Any] = msgspec.structs.asdict(event) | {"is_awaited": True}
    if "decided" in fields:
        return Fallback(**known, decided=_checked(fields["decided"], event))
    return Awaited(**known)


def _checked(decided: Any, arrival: Arrival) -> str | list[Ranked]:
    """Kernels trust its shape."""
    try:
        ranking = msgspec.convert(
            decided if arrival.count else [{"arm": decided, "probability": arrival.probability}],
            list[Ranked],
        )
    except msgspec.ValidationError:
        ranking = []
    arms = {checked_text("arm", each.arm) for each in ranking if 0 < each.probability <= 1}
    if arrival.shown or not 0 < len(arms) == len(ranking) <= (arrival.count or 1):
        raise InputError("decided is not a fallback. Leave sb_api to `streambandit api`.")
    return ranking if arrival.count else ranking[0].arm
