"""What the routes that change a model take and give."""

from typing import Annotated, Any

import msgspec
from msgspec import UNSET, Meta, UnsetType

from streambandit.model.arguments import checked_name
from streambandit.model.features.checks import checked_arm_features
from streambandit.model.fields import Name
from streambandit.settings import JoinRules, Settings
from streambandit.stream.changes import Change
from streambandit.web.api.bodies import checked_as, decode_body

_TYPES = {f.name: f.type for kind in (Settings, JoinRules) for f in msgspec.structs.fields(kind)}
# A list, since many tools cannot read the schema of a tuple.
_TYPES["reward_range"] = Annotated[list[float], Meta(min_length=2, max_length=2)]

AllSettings = msgspec.defstruct(
    "AllSettings", list(_TYPES.items()), namespace={"__doc__": "Durations are seconds."}
)
NewSettings: Any = msgspec.defstruct(
    "NewSettings",
    [(name, kind | UnsetType, UNSET) for name, kind in _TYPES.items()],
    namespace={"__doc__": "Those to change. null turns a half-life, a limit or an idle time off."},
    forbid_unknown_fields=True,
)


class AddArm(msgspec.Struct, forbid_unknown_fields=True):
    """An arm to put in service, even if it is blocked."""

    features: Annotated[dict[str, Any] | None, Meta(description="In place of any it had.")] = None


class MakeChange(msgspec.Struct, forbid_unknown_fields=True, omit_defaults=True):
    """Several changes, which are made together or not at all."""

    add: list[Name] = []
    block: list[Name] = []
    features: Annotated[dict[str, dict[str, Any]], Meta(description="By arm.")] = {}
    settings: NewSettings = msgspec.field(default_factory=NewSettings)


class Arms(msgspec.Struct):
    """Those that can be chosen, and those that cannot until they are added again."""

    arms: list[str]
    blocked: list[str]


class Done(msgspec.Struct):
    """The change is stored."""

    warnings: list[str]


def change_in(body: bytes) -> Change:
    return _checked(decode_body(body, MakeChange))


def change_of_settings(body: bytes) -> Change:
    return _checked(MakeChange(settings=decode_body(body, NewSettings)))


def change_of_arm(arm: str, body: bytes | None) -> Change:
    """With no body at all, it is blocked."""
    arm = checked_as("arm", checked_name, "arm", arm)
    if body is None:
        return _checked(MakeChange(block=[arm]))
    features = decode_body(body or b"{}", AddArm).features
    return _checked(MakeChange([arm], features={} if features is None else {arm: features}))


def _checked(body: MakeChange) -> Change:
    added, blocked = (
        tuple(checked_as(field, checked_name, "arm", arm) for arm in getattr(body, field))
        for field in ("add", "block")
    )
    features = checked_as("features", checked_arm_features, body.features) or {}
    given = msgspec.structs.asdict(body.settings).items()
    settings = {name: value for name, value in given if value is not UNSET}
    return Change(added, features=features, blocked=blocked, settings=settings, is_by_hand=True)
