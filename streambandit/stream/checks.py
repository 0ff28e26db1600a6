"""Checks an event that was made in Python. `decoding` checks those that come as JSON."""

from numbers import Real
from typing import Any

import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.model.arguments import (
    checked_exclusion,
    checked_name,
    checked_position,
    checked_text,
    checked_time,
)
from streambandit.model.features.checks import checked_arm_features, checked_features
from streambandit.stream.events import Arrival, Event, Forget, Reward


def checked_event(event: Event) -> Event:
    """The event in Python's own types. Its reward and its arms are left to the engine's rules."""
    if isinstance(event, Forget):
        return Forget(checked_name("user", event.user))
    if not isinstance(event, Arrival | Reward):
        raise InputError(f"{quoted(event)} is not an event.", "Give an Arrival, Reward or Forget.")
    event_id, user = checked_text("id", event.id), _optional("user", event.user)
    time = None if event.time is None else checked_time(event.time)
    if isinstance(event, Reward):
        if not _is_number(event.reward):
            raise InputError(f"The reward {quoted(event.reward)} is not a number.", "Give one.")
        return Reward(
            id=event_id,
            user=user,
            time=time,
            reward=float(event.reward),
            arm=_optional("arm", event.arm),
            reward_id=_optional("reward_id", event.reward_id),
        )
    arms, probability = event.arms, event.probability
    if arms is not None and not (isinstance(arms, list | tuple) and arms):
        raise InputError(f"`arms` is {quoted(arms)}.", "List an arm, or leave it out to allow all.")
    if probability is not None and not (_is_number(probability) and 0.0 < probability <= 1.0):
        raise InputError(
            f"The probability {quoted(probability)} is outside (0, 1].",
            "Give the chance that the shown arm had.",
        )
    arms = arms and [checked_text("arm", arm) for arm in arms]
    return Arrival(
        event_id,
        user,
        time,
        arms,
        _optional("arm", event.shown),
        probability and float(probability),
        None if event.context is None else checked_features(event.context),
        checked_exclusion(event.exclude),
        checked_arm_features(event.arm_features),
        None if event.count is None else checked_position("count", event.count),
        None if event.position is None else checked_position("position", event.position),
    )


def _optional(kind: str, name: object) -> str | None:
    return None if name is None else checked_text(kind, name)


def _is_number(value: Any) -> bool:
    return type(value) is float or isinstance(value, Real | np.bool_)
