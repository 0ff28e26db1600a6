"""What goes into the engine and what comes out. Times are epoch seconds."""

from collections.abc import Collection
from typing import Any, Literal

import msgspec

from streambandit.errors import InputError, quoted
from streambandit.model.arguments import checked_name, checked_time
from streambandit.model.fields import (
    ARRIVAL,
    FIELDS,
    FIELDS_OF,
    FORGET,
    INTERACTION,
    OTHERS_IN_OUTCOME,
    REWARD,
)

RECORD_VERSION = 1
EXTRAS_VERSION = 2
EXTRAS = ("context", "position", "ranking")
"""Records have these fields, and this version, only where contexts or rankings are in use. So
those who use neither get the records that they always did."""
LATEST_VERSION = 3
"""That of the records with any of the next fields, and of a refusal for the API."""
LATEST_EXTRAS = ("fallback", "exclude", "control", *(field.name for field in OTHERS_IN_OUTCOME))
"""In JSON, only the records that need one of these have it, and they have the latest version."""

DropReason = Literal["late", "unmatched", "other-user", "other-arm"]


class Arrival(msgspec.Struct, tag="arrival", omit_defaults=True, gc=False):
    """A user needs an arm.

    Parameters
    ----------
    id
        Unique to this arrival. Its rewards carry the same.
    user
        None is an anonymous visitor.
    time
        With none, each arrival counts as one second.
    arms
        Those on offer. By default, all.
    shown
        The arm that another system chose, which the reward is then credited to.
    context, exclude, candidates
        As for `Bandit.choose`.
    arm_features
        Features by arm, as for `Bandit.set_arm_features`.
    count
        How many positions to fill. The decision then has a `ranking`.
    position
        Where the other system showed `shown`, from 1.
    baseline
        The arm, or the list for a ranking, that the present system would show. The control group
        gets it.
    """

    id: str
    user: str | None
    time: float | None = None
    arms: list[str] | None = None
    shown: str | None = None
    probability: float | None = None
    """The chance with which the other system chose `shown`."""
    context: dict[str, Any] | None = None
    exclude: list[str] | None = None
    arm_features: dict[str, dict[str, Any]] | None = None
    count: int | None = None
    position: int | None = None
    candidates: dict[str, dict[str, Any]] | None = None
    baseline: str | list[str] | None = None


class Awaited(Arrival, tag="arrival", kw_only=True):
    """@private An arrival through the API. Its decision is surely the one that is shown."""

    is_awaited: bool


class Reward(msgspec.Struct, tag="reward", omit_defaults=True, gc=False, kw_only=True):
    """What an arrival earned.

    Parameters
    ----------
    id
        The arrival's.
    user
        If given, it must be the arrival's.
    time
        A reward after the end of its arrival's window is late.
    reward
        In the log's own units.
    arm
        The arm that was really shown, if that may not be the one decided. On a ranking, the arm
        that was clicked: by default, the first.
    reward_id
        Of an arrival's rewards, those with one such id count once. With none, those do that have
        the same time and value.
    """

    id: str
    user: str | None = None
    time: float | None = None
    reward: float
    arm: str | None = None
    reward_id: str | None = None


class Forget(msgspec.Struct, tag="forget", omit_defaults=True, gc=False):
    """Remove a user and all their evidence."""

    user: str
    time: float | None = None


class Interaction(msgspec.Struct, tag="interaction", omit_defaults=True, gc=False):
    """A user bought or clicked an arm, whatever they were shown. It joins their history."""

    user: str
    arm: str
    time: float | None = None


class Ranked(msgspec.Struct, gc=False):
    """One position of a ranking: its arm, and that arm's probability of being there."""

    arm: str
    probability: float


class DecisionEvent(msgspec.Struct, tag="decision", gc=False):
    """Our answer to an arrival."""

    id: str
    user: str | None
    time: float | None
    arm: str
    probability: float
    cluster: int
    version: int = RECORD_VERSION
    ranking: list[Ranked] | msgspec.UnsetType | None = msgspec.UNSET
    """Set if the arrival had a `count`. `arm` and `probability` are then the first position's."""
    control: bool | msgspec.UnsetType = msgspec.UNSET
    """Whether the visit is in the control group. Set if there is one, and it has a baseline."""

    def ranked(self) -> list[Ranked]:
        """Each arm to show, whether or not this is a ranking."""
        return self.ranking or [Ranked(self.arm, self.probability)]


class Outcome(msgspec.Struct, tag="outcome", gc=False):
    """An arrival joined with its reward: one row of a table log, at the arrival's time."""

    id: str
    user: str | None
    time: float | None
    arm: str
    reward: float
    probability: float | None
    """The chance that `arm` was shown; None if another system chose and did not say."""
    arms: list[str] | None = None
    """Those that were on offer and not excluded. None is all."""
    version: int = RECORD_VERSION
    context: dict[str, Any] | None = None
    position: int | None = None
    """From 1. A ranking has an outcome for each, all with its id."""
    fallback: bool = False
    """Whether the API gave `arm` because no decision came in time."""
    exclude: list[str] | None = None
    """The arrival's, where the arms that it left were too many to list. `arms` is then None."""
    candidates: dict[str, dict[str, Any]] | None = None
    control: bool | None = None
    """As in the decision. None if the visit was in neither group."""


class DroppedReward(msgspec.Struct, tag="dropped", gc=False):
    """A reward that could not be used. The engine hands it back so that it is never just lost."""

    reason: DropReason
    event: Reward


Event = Arrival | Reward | Forget | Interaction
Output = DecisionEvent | Outcome | DroppedReward
STRUCTS: dict[int, type[Event]] = {
    ARRIVAL: Arrival,
    REWARD: Reward,
    FORGET: Forget,
    INTERACTION: Interaction,
}


def checked_event(event: Event) -> Event:
    """One that was made in Python, in Python's own types. `decoding` checks those in JSON."""
    if isinstance(event, Forget):
        return Forget(checked_name("user", event.user))
    if isinstance(event, Interaction):
        names = checked_name("user", event.user), checked_name("arm", event.arm)
        return Interaction(*names, None if event.time is None else checked_time(event.time))
    if not isinstance(event, Arrival | Reward):
        cure = "Give an Arrival, Reward, Interaction or Forget."
        raise InputError(f"{quoted(event)} is not an event.", cure)
    kind = REWARD if isinstance(event, Reward) else ARRIVAL
    fields: dict[str, Any] = {"user": None}
    for field in FIELDS_OF[kind]:
        if (value := getattr(event, name := field.name)) is not None or name in ("id", "reward"):
            fields[name] = field.check(value)
    return STRUCTS[kind](**fields)


def extra_fields(
    has_context: bool, has_rankings: bool, has_candidates: bool = False, has_control: bool = False
) -> tuple[str, ...]:
    """The optional fields that every decision or outcome has, under these options."""
    flags = ("context",) * has_context + ("positions",) * has_rankings
    flags += ("candidates",) * has_candidates
    names = (field.name for field in FIELDS if field.in_outcome and field.flag in flags)
    return (*names, *("ranking",) * has_rankings, *("control",) * has_control)


def in_version(fields: dict[str, Any], extras: Collection[str]) -> dict[str, Any]:
    """A record's fields, or their columns, as they are written with these of the optional ones."""
    absent = {*EXTRAS, *LATEST_EXTRAS}.difference(extras)
    kept = {name: value for name, value in fields.items() if name not in absent}
    if not kept.keys().isdisjoint(LATEST_EXTRAS):
        return kept | {"version": LATEST_VERSION}
    return kept | {"version": EXTRAS_VERSION} if kept.keys() & extras else kept
