"""What the engine refuses. It checks first and acts after, so a refusal changes nothing."""

import math
from numbers import Real
from typing import TypeVar

import msgspec
import numpy as np

from streambandit.errors import InputError, RowError, quoted
from streambandit.model.arguments import checked_text
from streambandit.model.directory import Directory
from streambandit.settings import JoinRules
from streambandit.stream.events import Arrival, Reward
from streambandit.stream.tables import Table

Checked = TypeVar("Checked", Arrival, Reward)
_PLAIN = (float, type(None))


def check_arrival(arrival: Arrival, directory: Directory) -> None:
    checked_text("id", arrival.id)
    if arrival.user is not None:
        checked_text("user", arrival.user)
    check_time(arrival.time)
    if arrival.arms is not None or arrival.shown is not None:
        _check_arms(arrival.arms, arrival.shown, directory)
    if arrival.probability is not None and not 0.0 < arrival.probability <= 1.0:
        raise InputError(
            f"The probability {quoted(arrival.probability)} is outside (0, 1]. "
            "Give the chance that the shown arm had."
        )


def check_reward(reward: Reward, rules: JoinRules, directory: Directory) -> None:
    checked_text("id", reward.id)
    check_time(reward.time)
    if reward.user is not None:
        checked_text("user", reward.user)
    if reward.arm is not None:
        _check_arms(None, reward.arm, directory)
    low, high = rules.reward_range
    if not (isinstance(reward.reward, Real | np.bool_) and low <= float(reward.reward) <= high):
        raise InputError(_out_of_range(reward.reward, rules))


def check_table(table: Table, rules: JoinRules) -> None:
    """Users and arms are left to `BatchRun`."""
    low, high = rules.reward_range
    is_bad = ~((table.rewards >= low) & (table.rewards <= high))
    if is_bad.any():
        row = int(np.argmax(is_bad))
        raise RowError(row, _out_of_range(float(table.rewards[row]), rules))
    if table.times is not None and not np.isfinite(table.times).all():
        row = int(np.argmin(np.isfinite(table.times)))
        raise RowError(row, _not_a_time(float(table.times[row])))


def with_plain_floats(event: Checked, time: object, number: object) -> Checked:
    """numpy's numbers could not be saved."""
    if type(time) in _PLAIN and type(number) in _PLAIN:
        return event
    fields = msgspec.structs.asdict(event).items()
    numbers = {name: float(value) for name, value in fields if isinstance(value, Real | np.bool_)}
    return msgspec.structs.replace(event, **numbers)


def check_time(time: float | None) -> None:
    if time is not None and not (isinstance(time, Real) and math.isfinite(time)):
        raise InputError(_not_a_time(time))


def _check_arms(offered: list[str] | None, shown: str | None, directory: Directory) -> None:
    if offered is not None and not (isinstance(offered, list | tuple) and offered):
        raise InputError(f"`arms` is {quoted(offered)}. List an arm, or leave it out to allow all.")
    names = [*(offered or ()), *(() if shown is None else (shown,))]
    known = directory.arms.slots
    directory.unknown_arms(
        checked_text("arm", a) for a in names if type(a) is not str or a not in known
    )


def _not_a_time(time: float) -> str:
    return f"The time {quoted(time)} is not a finite number. Give epoch seconds."


def _out_of_range(reward: float, rules: JoinRules) -> str:
    low, high = rules.reward_range
    return (
        f"The reward {quoted(reward)} is not within {low:g} to {high:g}. "
        "If it is right, give the true range with --reward-range=LOW:HIGH."
    )
