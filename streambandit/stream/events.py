"""What goes into the engine and what comes out. Times are epoch seconds."""

from typing import Any, Literal

import msgspec

RECORD_VERSION = 1
CONTEXT_VERSION = 2
"""Outcomes have this version, and a `context`, only where contexts are read. So those who do not
use contexts get the records that they always did."""

DropReason = Literal["late", "unmatched", "other-user"]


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
    context, exclude
        As for `Bandit.choose`.
    arm_features
        Features by arm, as for `Bandit.set_arm_features`.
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
        The arm that was really shown, if that may not be the one decided.
    """

    id: str
    user: str | None = None
    time: float | None = None
    reward: float
    arm: str | None = None


class Forget(msgspec.Struct, tag="forget", omit_defaults=True, gc=False):
    """Remove a user and all their evidence."""

    user: str
    time: float | None = None


class DecisionEvent(msgspec.Struct, tag="decision", gc=False):
    """Our answer to an arrival."""

    id: str
    user: str | None
    time: float | None
    arm: str
    probability: float
    cluster: int
    version: int = RECORD_VERSION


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


class DroppedReward(msgspec.Struct, tag="dropped", gc=False):
    """A reward that could not be used. The engine hands it back so that it is never just lost."""

    reason: DropReason
    event: Reward


def in_version(fields: dict[str, Any], with_context: bool) -> dict[str, Any]:
    """A record's fields, or their columns, as they are written."""
    if with_context and "context" in fields:
        return fields | {"version": CONTEXT_VERSION}
    return {name: value for name, value in fields.items() if name != "context"}


Event = Arrival | Reward | Forget
Output = DecisionEvent | Outcome | DroppedReward
