"""What a user can set. Importing this module is cheap, so the command line can."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, Literal, TypeVar

import msgspec
from msgspec.structs import asdict, force_setattr

from streambandit.errors import InputError, quoted, suggestion
from streambandit.limits import MAX_CLUSTERS, MAX_ID_CHARACTERS, MAX_PENDING, MAX_POSITIONS

DEFAULT_POLICY = "soft-kmeans-ucb"
UNIT_RANGE = (0.0, 1.0)
ALL_KEYS = "all"
"""As in `--context all`."""
IGNORES_SILENCE, COMBINES, SUMS = 1, 2, 4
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
    closed_arms: bool = False

    def __post_init__(self) -> None:
        for name in ("show_once", "closed_arms"):
            if not isinstance(value := getattr(self, name), bool):
                raise InputError(f"{name} is {quoted(value)}.", "Give True or False.")
        if not isinstance(self.policy, str):
            raise InputError(f"policy is {quoted(self.policy)}.", "Give a name, such as 'uniform'.")
        _check_whole("seed", self.seed, 0, 2**63 - 1)
        _check_share("explore", self.explore)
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
    """How an `Engine` matches rewards to arrivals, and what it compares the bandit with.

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
    control
        The share of users who get what the present system would show, from 0 to 1.
    baseline
        The arm that they get, or the list for a ranking, where an arrival has neither a `baseline`
        nor candidates with scores.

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
    control: float = 0.0
    baseline: str | tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        _check_share("control", self.control)
        force_setattr(self, "baseline", _checked_baseline(self.baseline))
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


def window_rules(rules: JoinRules) -> int:
    """Those that a window keeps, whatever is changed while it is open, as bits."""
    combining = {"first": 0, "max": COMBINES, "sum": COMBINES | SUMS}[rules.combine_rewards]
    return combining | IGNORES_SILENCE * (rules.missing_reward == "ignore")


def values_of(settings: Settings, rules: JoinRules | None) -> dict[str, Any]:
    """Every setting by name. An engine's reward range is that of its rules."""
    return asdict(settings) | (asdict(rules) if rules else {})


def changed(
    settings: Settings, rules: JoinRules | None, values: Mapping[str, Any]
) -> tuple[Settings, JoinRules]:
    """The two with these values. One that is wrong, or cannot be changed, is an `InputError`."""
    now, both = values_of(settings, rules), [settings, rules or JoinRules()]
    for name, value in values.items():
        if name not in now:
            is_rule = name in JoinRules.__struct_fields__
            cure = "Give it to `Engine.configure`." if is_rule else suggestion(name, now)
            raise InputError(f"There is no setting {quoted(name)} here.", cure, field=name)
        place = int(rules is not None and name in JoinRules.__struct_fields__)
        try:
            both[place] = type(both[place])(**asdict(both[place]) | {name: value})
        except InputError as error:
            raise InputError(error.cause, error.cure, field=name) from None
        if getattr(both[place], name) != now[name] and (reason := _why_fixed(name, settings)):
            raise InputError(
                f"{name} is {quoted(now[name])}, and cannot become {quoted(value)}: {reason}.",
                "Leave it out, or start a new state.",
                field=name,
            )
    return both[0], both[1]  # type: ignore[return-value]


def _why_fixed(name: str, settings: Settings) -> str | None:
    policy, _, options = settings.policy.replace(" ", "").partition(":")
    if name in ("policy", "seed"):
        return "the state was made with it"
    if name == "reward_range":
        return "all that was learned is on its scale"
    if policy != "fixed" and f",{name}=" in f",{options}".replace("-", "_"):
        return "it is an option of the policy"
    if name == "clusters" and policy != DEFAULT_POLICY:
        return "only the default policy can split and merge its clusters"
    return None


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


def _checked_baseline(given: Any) -> str | tuple[str, ...] | None:
    listed = given if isinstance(given, list | tuple) else [] if given is None else [given]
    arms = tuple(dict.fromkeys(str(arm) for arm in listed if type(arm) in (str, int)))
    is_text = all(
        0 < len(arm) <= MAX_ID_CHARACTERS and arm.encode(errors="replace").decode() == arm
        for arm in arms
    )
    if not (is_text and len(arms) == len(listed) <= MAX_POSITIONS):
        cure = f"Give an arm, or for rankings a list of up to {MAX_POSITIONS} different ones."
        raise InputError(f"baseline is {quoted(given)}.", cure)
    return arms[0] if len(arms) == 1 else arms or None


def _check_share(name: str, share: float) -> None:
    if not (_is_number(share) and 0 <= share <= 1):
        raise InputError(f"{name} is {quoted(share)}.", "Give a share from 0 to 1.")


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
