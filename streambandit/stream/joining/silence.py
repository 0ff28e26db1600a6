"""Tells click-only feedback from feedback that answers every arrival."""

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import State

_ENOUGH_WINDOWS = 100
_ENOUGH_REWARDS = 30
_MEMORY_WINDOWS = 10_000
_COMMON_SHARE = 0.1


class SilenceRate(State):
    """Where silence means 0, clicks come early and non-clicks only when their windows close.

    Learning each as it comes would flatter new arms and quick ones, so the joiner then holds
    clicks until their windows close too. Where silence is rare, holding would only cost time.
    """

    closed: float
    silent: float
    has_seen_zero: bool

    @kernel
    def count_closing(self, is_answered: bool) -> None:
        self.closed += 1.0
        self.silent += not is_answered
        if self.closed >= _MEMORY_WINDOWS:
            self.closed /= 2.0
            self.silent /= 2.0

    @kernel
    def is_high(self, decisions: int, rewards: int) -> bool:
        if self.closed >= _ENOUGH_WINDOWS:
            return self.silent > _COMMON_SHARE * self.closed
        return not self.has_seen_zero and decisions - rewards > _COMMON_SHARE * decisions

    @kernel
    def is_answering_all(self, decisions: int, rewards: int) -> bool:
        """Whether failures are reported too. One click, or a few, do not show that."""
        return self.has_seen_zero or (
            rewards >= _ENOUGH_REWARDS and not self.is_high(decisions, rewards)
        )
