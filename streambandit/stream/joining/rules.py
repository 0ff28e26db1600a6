"""`JoinRules` as kernels read them, and the refusals that they call for."""

import math

import numpy as np

from streambandit.errors import Code, InputError, quoted
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, State
from streambandit.limits import MAX_REWARDS_PER_DECISION
from streambandit.model.text.spans import hash_of, str_of
from streambandit.settings import JoinRules, scaled, window_rules

ROUNDING_SECONDS = 1e-5
"""Lets a reward at the very end of its window count, however the times were rounded."""
_scaled = kernel(scaled)


class Rules(State):
    window_seconds: float
    low: float
    high: float
    pending_limit: int
    for_windows: int
    """The bits of `window_rules`, which each window keeps from when it opened."""
    combines: bool
    changed_until: float = -math.inf
    """Windows that end by then were opened under another length, or before the clock was set."""

    def follow(self, rules: JoinRules) -> None:
        self.window_seconds, self.pending_limit = rules.reward_window_seconds, rules.pending_limit
        self.low, self.high = rules.reward_range
        self.for_windows, self.combines = window_rules(rules), rules.combine_rewards != "first"

    @kernel
    def deadline(self, opened: float) -> float:
        return opened + self.window_seconds + ROUNDING_SECONDS

    @kernel
    def is_late(self, time: float, arrived: float, deadline: float) -> bool:
        """Whether a reward is dated after its window, though that is still open."""
        return time > self.deadline(arrived) and deadline > self.changed_until  # False for NaN.

    @kernel
    def key_of(self, reward_id: Bytes, value: float) -> float:
        """52 bits of a reward's id. Where only the first counts, any equal reward is a retry."""
        if not len(reward_id):
            return 0.0
        text, seed = reward_id, 1
        if not self.combines:
            text, seed = reward_id[:0], int(np.float64(value + 0.0).view(np.int64))
        return 1.0 + (hash_of(text, seed) << 21 | hash_of(text, seed + 1) >> 10)

    @kernel
    def clipped(self, reward: float) -> float:
        return min(max(reward, self.low), self.high)

    @kernel
    def scaled(self, reward: float) -> float:
        return _scaled(reward, (self.low, self.high))

    @kernel
    def check_reward(self, reward: float) -> None:
        if not self.low <= reward <= self.high:
            self.refuse_reward(reward)

    @callback
    def refuse_reward(self, reward: float) -> None:
        raise InputError(
            f"The reward {quoted(reward)} is not within {self.low:g} to {self.high:g}.",
            "If it is right, give the true range with --reward-range=LOW:HIGH.",
            field="reward",
        )

    @callback
    def refuse_further_reward(self, event_id: Bytes) -> None:
        raise InputError(
            f"The id {quoted(str_of(event_id))} has {MAX_REWARDS_PER_DECISION:,} rewards, which "
            "is the limit.",
            "Add them up before sending them.",
            code=Code.TOO_MANY_REWARDS,
            field="id",
        )

    @callback
    def refuse_reused_id(self, event_id: Bytes) -> None:
        raise InputError(
            f"The id {quoted(str_of(event_id))} was already used by another user's arrival.",
            "Give every arrival an id of its own.",
            code=Code.ID_IN_USE,
            field="id",
        )

    @callback
    def refuse_further_window(self) -> None:
        raise InputError(
            f"{self.pending_limit:,} decisions are waiting for rewards, which is the limit.",
            "Shorten --reward-window, or raise --pending-limit.",
            code=Code.TOO_MANY_WINDOWS,
        )


def window_closed() -> InputError:
    """For a caller who asks again for a decision that is no longer kept."""
    cause = "The id was used by a decision whose window has closed."
    return InputError(cause, "Give a new id.", code=Code.WINDOW_CLOSED, field="id")
