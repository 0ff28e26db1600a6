"""What the API takes and gives. The OpenAPI document is made from these types."""

import os
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Annotated, Any, Self, TypeVar

import msgspec
from msgspec import UNSET, Meta, UnsetType

from streambandit.errors import Code, InputError, suggestion
from streambandit.limits import MAX_ID_CHARACTERS, MAX_LISTED_ARMS, MAX_POSITIONS
from streambandit.model.arguments import checked_name, checked_position
from streambandit.settings import ALL_KEYS
from streambandit.stream.decoding import check_size, read_context
from streambandit.stream.events import (
    EXTRAS_VERSION,
    RECORD_VERSION,
    Arrival,
    Awaited,
    DecisionEvent,
    Forget,
    Ranked,
    Reward,
)

Name = Annotated[str, Meta(min_length=1, max_length=MAX_ID_CHARACTERS)] | int
T = TypeVar("T")

_CURE = "The fields are in /openapi.json."
_FIELD_IN_MESSAGE = re.compile(r"at `\$\.(\w+)|field `(.*)`", re.DOTALL)


class Choose(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """A visitor needs an arm, or a ranking."""

    user: Annotated[Name | None, Meta(description="Leave it out for an anonymous visitor.")] = None
    id: Annotated[Name | None, Meta(description="The same id gets the same decision.")] = None
    arms: Annotated[list[Name] | None, Meta(description="On offer. By default, all.")] = None
    exclude: Annotated[list[Name] | None, Meta(description="Arms not to show.")] = None
    context: Annotated[
        dict[str, Any] | None, Meta(description="Text and booleans are categories.")
    ] = None
    count: Annotated[int, Meta(ge=1, le=MAX_POSITIONS, description="Positions to fill.")] | None = (
        None
    )


class GiveReward(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """What a decision earned."""

    id: Annotated[Name, Meta(description="The decision's.")]
    reward: float | bool
    user: Name | None = None
    arm: Annotated[Name | None, Meta(description="On a ranking, the arm that was clicked.")] = None
    reward_id: Annotated[Name | None, Meta(description="Sent again, it counts once.")] = None


class ForgetUser(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    """Remove a user and all their evidence."""

    user: Name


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

    @classmethod
    def of(cls, decision: DecisionEvent, is_fallback: bool = False) -> Self:
        cluster = None if is_fallback else decision.cluster
        version = EXTRAS_VERSION if decision.ranking else RECORD_VERSION
        choice = decision.arm, decision.probability, cluster, version, is_fallback
        return cls(decision.id, decision.user, decision.time, *choice, decision.ranking or UNSET)


@dataclass(frozen=True)
class Reader:
    """From bodies to checked events. Whatever is wrong is an `InputError` that names its field."""

    context: Sequence[str] = (ALL_KEYS,)
    positions: int | None = None

    def arrival(self, body: bytes) -> Arrival:
        given = _decode(body, Choose)
        event_id, user = _given_or_new("id", given.id), _optional_name("user", given.user)
        arrival = Awaited(event_id, user, count=self.positions, is_awaited=True)
        if given.arms == []:
            raise InputError(
                "arms is empty.", "Name one, or leave it out to offer all.", field="arms"
            )
        arrival.arms, arrival.exclude = _names("arms", given.arms), _names("exclude", given.exclude)
        if given.context:
            arrival.context = _checked("context", read_context, given.context, self.context)
        if given.count is not None:
            most = self.positions or MAX_POSITIONS
            arrival.count = _checked("count", checked_position, "count", given.count, most)
        return arrival

    def reward(self, body: bytes) -> Reward:
        given = _decode(body, GiveReward)
        user, arm = _optional_name("user", given.user), _optional_name("arm", given.arm)
        event_id, own_id = _name("id", given.id), _given_or_new("reward_id", given.reward_id)
        return Reward(id=event_id, user=user, reward=float(given.reward), arm=arm, reward_id=own_id)

    def forget(self, body: bytes) -> Forget:
        return Forget(_name("user", _decode(body, ForgetUser).user))


def _decode(body: bytes, kind: type[T]) -> T:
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


def _checked(field: str, check: Callable[..., T], *arguments: Any) -> T:
    try:
        return check(*arguments)
    except InputError as error:
        raise InputError(error.cause, error.cure, field=field) from None


def _name(field: str, name: str | int) -> str:
    return name if isinstance(name, str) else _checked(field, checked_name, field, name)


def _given_or_new(field: str, name: str | int | None) -> str:
    return os.urandom(16).hex() if name is None else _name(field, name)


def _optional_name(field: str, name: str | int | None) -> str | None:
    return None if name is None else _name(field, name)


def _names(field: str, names: list[str | int] | None) -> list[str] | None:
    if names and len(names) > MAX_LISTED_ARMS:
        cause, cure = f"{field} has {len(names):,} names.", f"Give at most {MAX_LISTED_ARMS:,}."
        raise InputError(cause, cure, code=Code.TOO_LARGE, field=field)
    return [_name(field, name) for name in names] if names else None
