"""What a user can set. Importing this module is cheap, so the command line can."""

import math
from numbers import Real
from typing import Any, Literal, TypeVar

import msgspec
from msgspec.structs import force_setattr

from streambandit.errors import InputError, quoted
from streambandit.limits import MAX_CLUSTERS, MAX_PENDING

DEFAULT_POLICY = "soft-kmeans-ucb"
UNIT_RANGE = (0.0, 1.0)
ALL_KEYS = "all"
"""As in `--context all`."""
Amount = TypeVar("Amount", bound=Any)


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    """How a `Bandit` learns. Each field is a keyword argument of `Bandit`."""

    policy: str = DEFAULT_POLICY
    clusters: int | None = None
    explore: float = 0.0
    seed: int = 0
    half_life: float | None = None
    user_limit: int | None = None
    user_idle_seconds: float | None = None
    arm_idle_seconds: float | None = None
    reward_range: tuple[float, float] = UNIT_RANGE
    show_once: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.show_once, bool):
            raise InputError(f"show_once is {quoted(self.show_once)}.", "Give True or False.")
        if not isinstance(self.policy, str):
            raise InputError(f"policy is {quoted(self.policy)}.", "Give a name, such as 'uniform'.")
        _check_whole("seed", self.seed, 0, 2**63 - 1)
        if not (_is_number(self.explore) and 0 <= self.explore <= 1):
            raise InputError(f"explore is {quoted(self.explore)}.", "Give a share from 0 to 1.")
        if self.clusters is not None:
            _check_whole("clusters", self.clusters, 1, MAX_CLUSTERS)
        if self.user_limit is not None:
            _check_whole("user limit", self.user_limit, 1, 2**31 - 1)
        for name, seconds in [
            ("half-life", self.half_life),
            ("user idle time", self.user_idle_seconds),
            ("arm idle time", self.arm_idle_seconds),
        ]:
            if seconds is not None:
                _check_duration(name, seconds)
        force_setattr(self, "reward_range", _checked_range(self.reward_range))


class JoinRules(msgspec.Struct, frozen=True, kw_only=True):
    """How an `Engine` matches rewards to arrivals.

    Parameters
    ----------
    reward_window_seconds
        How long an arrival waits for its reward.
    missing_reward
        What a window that closes in silence teaches: a reward of "0", or nothing.
    reward_range
        The lowest and highest reward. By default, the bandit's.
    pending_limit
        The most open windows. An arrival beyond it is refused.
    combine_rewards
        Of several rewards for one decision, whether to use the first, their sum or the highest.

    Examples
    --------
    >>> JoinRules(reward_window_seconds=600, combine_rewards="sum").missing_reward
    '0'
    """

    reward_window_seconds: float = 3600.0
    missing_reward: Literal["0", "ignore"] = "0"
    reward_range: tuple[float, float] = UNIT_RANGE
    pending_limit: int = MAX_PENDING
    combine_rewards: Literal["first", "sum", "max"] = "first"

    def __post_init__(self) -> None:
        _check_duration("reward window", self.reward_window_seconds)
        _check_whole("pending limit", self.pending_limit, 1, 2**31 - 1)
        if self.missing_reward not in ("0", "ignore"):
            raise InputError(
                f"missing reward is {quoted(self.missing_reward)}.",
                "Give the text '0' or 'ignore'.",
            )
        if self.combine_rewards not in ("first", "sum", "max"):
            raise InputError(
                f"combine rewards is {quoted(self.combine_rewards)}.",
                "Give 'first', 'sum' or 'max'.",
            )
        force_setattr(self, "reward_range", _checked_range(self.reward_range))


def scaled(reward: Amount, reward_range: tuple[float, float]) -> Amount:
    """A reward, or an array of them, on the learner's scale from 0 to 1."""
    return (reward - reward_range[0]) / (reward_range[1] - reward_range[0])  # type: ignore[no-any-return]


def unscaled(share: Amount, reward_range: tuple[float, float]) -> Amount:
    """The reverse of `scaled`."""
    return reward_range[0] + share * (reward_range[1] - reward_range[0])  # type: ignore[no-any-return]


def _checked_range(ends: Any) -> tuple[float, float]:
    try:
        low, high = ends
    except (TypeError, ValueError):
        raise InputError(
            f"reward range is {quoted(ends)}.", "Give two ends, as (0, 500)."
        ) from None
    if not (
        isinstance(low, Real) and isinstance(high, Real) and 0 < float(high) - float(low) < math.inf
    ):
        raise InputError(
            f"reward range is {quoted(low)}:{quoted(high)}.",
            "Give the lowest reward, then a higher one.",
        )
    return float(low), float(high)


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def _check_whole(name: str, value: object, low: int, high: int) -> None:
    if not (isinstance(value, int) and _is_number(value) and low <= value <= high):
        raise InputError(
            f"{name} is {quoted(value)}.", f"Give a whole number from {low} to {high:,}."
        )


def _check_duration(name: str, seconds: float) -> None:
    if not (_is_number(seconds) and 0 < seconds < math.inf):
        raise InputError(f"{name} is {quoted(seconds)}.", "Give a number of seconds above 0.")
