"""What the API and the workers tell each other, beyond ordinary events and decisions.

The API's events begin with the key `sb_api`. Workers read all their fields whatever
their own flags say, and answer on the rejected topic where the decisions topic will not.
"""

from typing import Any

import msgspec

from streambandit.errors import Code, InputError
from streambandit.limits import MAX_POSITIONS
from streambandit.model.arguments import checked_text
from streambandit.settings import ALL_KEYS
from streambandit.stream.decoding import decode_object, event_from_fields
from streambandit.stream.events import Arrival, Awaited, Event, Ranked, Reward
from streambandit.web.api.bodies import Answer

_PREFIX = b'{"sb_api":'
KEYED, BY_ID, BY_USER, BROADCAST = (
    b'%b"%b",' % (_PREFIX, mark) for mark in (b"one", b"id", b"user", b"all")
)
"""An event is KEYED by its user, or else by its id. A reward that its user's partition does not
know may be an anonymous visit's, so it goes on BY_ID, and if that is in vain, back BY_USER to wait.

A reward with no user is a BROADCAST to all partitions, since any may hold its window. Forwarding
it would put it behind their backlogs, where it would be late."""


class Fallback(Awaited, tag="arrival", kw_only=True):
    """An arrival again, with the answer that the API gave when no decision came in time."""

    decided: str | list[Ranked]


class Response(msgspec.Struct):
    """A worker's, to the arrival with this id and time. It has a decision if that was a retry."""

    id: str
    time: float | None = None
    decision: Answer | None = None
    code: str | msgspec.UnsetType = msgspec.UNSET
    field: str | msgspec.UnsetType | None = msgspec.UNSET

    def refusal(self, message: str) -> InputError:
        """The worker's error. A code that this release does not know stands for a wrong field."""
        code = next((each for each in Code if each == self.code), None)
        return InputError(message, code=code, field=self.field or None)


def marked(event: Event, is_broadcast: bool = False) -> bytes:
    return (BROADCAST if is_broadcast else KEYED) + msgspec.json.encode(event)[1:]


def remarked(value: bytes, mark: bytes | None) -> bytes:
    return mark + value.partition(b",")[2] if mark else value


def is_marked(value: bytes | None) -> bool:
    return (value or b"").startswith(_PREFIX)


def response_to(value: bytes | None) -> Response | None:
    """With no decision yet. None if no one waits for it."""
    try:
        return msgspec.json.decode(value or b"", type=Response) if is_marked(value) else None
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return None


def decode_marked(value: bytes, positions: int | None) -> Event | None:
    fields = decode_object(value)
    flags = [ALL_KEYS], positions or MAX_POSITIONS
    event = event_from_fields(fields, None, "epoch", True, *flags, candidates=True, control=True)
    if isinstance(event, Reward) and "reward_id" in fields:
        event.reward_id = checked_text("reward_id", fields["reward_id"])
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
        raise InputError("decided is not a fallback.", "Leave sb_api to `streambandit api`.")
    return ranking if arrival.count else ranking[0].arm
