"""What the API takes and gives. The OpenAPI document is made from these types."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeVar

import msgspec
from msgspec import UNSET, Meta, UnsetType
from starlette.types import Receive

from streambandit.errors import Code, InputError, suggestion
from streambandit.limits import MAX_BODY_BYTES, MAX_ID_CHARACTERS, MAX_LISTED_ARMS, MAX_POSITIONS
from streambandit.model.arguments import checked_name, checked_position
from streambandit.model.fields import ARRIVAL, FIELDS, FORGET, INTERACTION, REWARD
from streambandit.settings import ALL_KEYS
from streambandit.stream.decoding import check_size, read_context
from streambandit.stream.events import (
    EXTRAS_VERSION,
    LATEST_VERSION,
    RECORD_VERSION,
    Arrival,
    Awaited,
    DecisionEvent,
    Forget,
    Interaction,
    Ranked,
    Reward,
)

T = TypeVar("T")
JSON = "application/json"

_BY_NAME = {field.name: field for field in FIELDS}
_CURE = "The fields are in /openapi.json."
_FIELD_IN_MESSAGE = re.compile(r"at `\$\.(\w+)|field `(.*)`", re.DOTALL)


def _body(name: str, kind: int, needed: Sequence[str], summary: str) -> type[msgspec.Struct]:
    fields: list[Any] = []
    for field in (field for field in FIELDS if kind in field.http):
        hint = field.type if field.name in needed else field.type | None
        hint = Annotated[hint, Meta(description=field.http[kind])] if field.http[kind] else hint
        fields.append((field.name, hint, msgspec.NODEFAULT if field.name in needed else None))
    about = {"__doc__": summary}
    return msgspec.defstruct(
        name, fields, namespace=about, kw_only=True, forbid_unknown_fields=True, gc=False
    )


Choose = _body("Choose", ARRIVAL, (), "A visitor needs an arm, or a ranking.")
GiveReward = _body("GiveReward", REWARD, ("id", "reward"), "What a decision earned.")
ForgetUser = _body("ForgetUser", FORGET, ("user",), "Remove a user and all their evidence.")
NoteInteraction = _body(
    "NoteInteraction", INTERACTION, ("user", "arm"), "A user bought or clicked an arm."
)


class Answer(msgspec.Struct, tag="decision", gc=False):
    """A decision record. A fallback is what was given when the workers did not answer in time."""

    id: str
    user: str | None
    time: float | None
    arm: str
    probability: float
    cluster: int | None
    version: int
    fallback: bool
    ranking: list[Ranked] | UnsetType = UNSET
    control: bool | UnsetType = UNSET

    @classmethod
    def of(cls, decision: DecisionEvent, is_fallback: bool = False) -> Self:
        cluster = None if is_fallback else decision.cluster
        version = EXTRAS_VERSION if decision.ranking else RECORD_VERSION
        version = version if decision.control is UNSET else LATEST_VERSION
        choice = decision.arm, decision.probability, cluster, version, is_fallback
        extras = decision.ranking or UNSET, decision.control
        return cls(decision.id, decision.user, decision.time, *choice, *extras)


@dataclass(frozen=True)
class Reader:
    """From bodies to checked events. Whatever is wrong is an `InputError` that names its field."""

    context: Sequence[str] = (ALL_KEYS,)
    positions: int | None = None

    def arrival(self, body: bytes) -> Arrival:
        fields = {"user": None, "count": self.positions} | self._fields(body, Choose)
        return Awaited(**_with_new("id", fields), is_awaited=True)

    def reward(self, body: bytes) -> Reward:
        return Reward(**_with_new("reward_id", self._fields(body, GiveReward)))

    def forget(self, body: bytes) -> Forget:
        return Forget(**self._fields(body, ForgetUser))

    def interaction(self, body: bytes) -> Interaction:
        return Interaction(**self._fields(body, NoteInteraction))

    def _fields(self, body: bytes, kind: type[msgspec.Struct]) -> dict[str, Any]:
        given = msgspec.structs.asdict(decode_body(body, kind)).items()
        return {name: self._read(name, value) for name, value in given if value is not None}

    def _read(self, name: str, value: Any) -> Any:
        if (field := _BY_NAME[name]).form == "text":
            return _name(name, value)
        if name in ("arms", "exclude"):
            return _names(name, value)
        if name == "context":
            return checked_as(name, read_context, value, self.context) if value else None
        if field.form == "small":
            return checked_as(name, checked_position, name, value, self.positions or MAX_POSITIONS)
        return checked_as(name, field.check, value)


def check_is_json(headers: dict[bytes, bytes]) -> None:
    """A page may post forms and plain text to any origin, but must ask before it posts JSON."""
    if headers.get(b"content-type", b"").partition(b";")[0].strip().lower() != b"application/json":
        cure = f"Send Content-Type: {JSON}."
        raise InputError("The body must be JSON.", cure, code=Code.WRONG_MEDIA_TYPE)


async def body_of(
    receive: Receive, limit: int = MAX_BODY_BYTES, cure: str = "Offer fewer arms, or less context."
) -> bytes:
    pieces, size, has_more = [], 0, True
    while has_more and size <= limit:
        message = await receive()
        if message["type"] == "http.disconnect":
            raise InputError("The body was cut short.", "Send it again.", code=Code.NOT_JSON)
        pieces.append(message.get("body", b""))
        size, has_more = size + len(pieces[-1]), message.get("more_body", False)
    check_length(size, limit, cure)
    return b"".join(pieces)


def check_length(size: int, limit: int, cure: str) -> None:
    if size > limit:
        raise InputError(f"The body is over {limit:,} bytes.", cure, code=Code.TOO_LARGE)


def decode_body(body: bytes, kind: type[T]) -> T:
    try:
        check_size(body)
        return msgspec.json.decode(body, type=kind)
    except msgspec.ValidationError as error:
        match = _FIELD_IN_MESSAGE.search(str(error))
        field = match and (match[1] or match[2])[:MAX_ID_CHARACTERS]
        known = [each.name for each in msgspec.structs.fields(kind)]  # type: ignore[arg-type]
        cure = suggestion(field, known) if field and field not in known else _CURE
        raise InputError(f"{str(error)[:200]}.", cure, field=field) from None
    except (msgspec.DecodeError, UnicodeError, InputError) as error:
        cause = f"The body cannot be read ({getattr(error, 'cause', str(error)).rstrip('.')})."
        raise InputError(cause, "Send one JSON object, in UTF-8.", code=Code.NOT_JSON) from None


def checked_as(field: str, check: Callable[..., T], *arguments: Any) -> T:
    try:
        return check(*arguments)
    except InputError as error:
        raise InputError(error.cause, error.cure, field=field) from None


def _name(field: str, name: str | int) -> str:
    return name if isinstance(name, str) else checked_as(field, checked_name, field, name)


def _with_new(name: str, fields: dict[str, Any]) -> dict[str, Any]:
    """With a random id under this name, unless one is given."""
    return fields if name in fields else fields | {name: os.urandom(16).hex()}


def _names(field: str, names: list[str | int]) -> list[str] | None:
    if field == "arms" and not names:
        raise InputError("arms is empty.", "Name one, or leave it out to offer all.", field=field)
    if names and len(names) > MAX_LISTED_ARMS:
        cause, cure = f"{field} has {len(names):,} names.", f"Give at most {MAX_LISTED_ARMS:,}."
        raise InputError(cause, cure, code=Code.TOO_LARGE, field=field)
    return [_name(field, name) for name in names] if names else None
