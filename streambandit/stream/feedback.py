"""Tells the learner what happens in a window, from its opening to its reward or its silence."""

import math
from collections import Counter
from collections.abc import Iterable
from functools import cached_property
from typing import Any

from streambandit.learning.batch import RETIRED
from streambandit.learning.jit.compiled import direct_call
from streambandit.learning.policy import ANONYMOUS
from streambandit.model.directory import Directory
from streambandit.stream.joiner import Window


class Feedback:
    """A user may be evicted, and an arm retired, while a window is open: so it takes names."""

    def __init__(self, directory: Directory) -> None:
        self._directory = directory

    def decide_and_expect(self, user: str | None) -> tuple[str, float, int]:
        directory = self._directory
        arm, probability, cluster, needs_upkeep = self._decide_and_expect(directory.user_slot(user))
        name = directory.arms.name_of(arm)
        if needs_upkeep:
            directory.upkeep()
        return name, probability, cluster

    def expect(self, user: str | None, arm: str) -> None:
        directory = self._directory
        slot = directory.shown_slot(arm)
        if slot == RETIRED:
            directory.unslotted_pending[arm] += 1
        elif self._expect(directory.user_slot(user), slot):
            directory.upkeep()

    def hold(self, window: Window, reward: float) -> None:
        arm = self._directory.arms.slots.get(window.shown)
        if arm is not None:
            self._preview(self._slot_if_known(window), arm, _previewed(window), reward)
        window.held_reward = reward

    def settle(self, window: Window, reward: float = math.nan) -> bool:
        """Stop waiting, and learn from `reward` if there is one. False if the arm is retired."""
        directory, previewed = self._directory, _previewed(window)
        window.held_reward = None
        arm = directory.arms.slots.get(window.shown)
        if arm is None:
            directory.unslotted_pending -= Counter([window.shown])
            return False
        user = (
            self._slot_if_known(window) if math.isnan(reward) else directory.user_slot(window.user)
        )
        if self._settle(user, arm, previewed, reward):
            directory.upkeep()
        return True

    def recount(self, windows: Iterable[Window]) -> None:
        """Set each arm's open decisions from the windows."""
        directory = self._directory
        pending = Counter(window.shown for window in windows if window.is_pending)
        for arm, slot in directory.arms.slots.items():
            directory.policy.pending[slot] = pending.pop(arm, 0)
        directory.unslotted_pending = pending

    def _slot_if_known(self, window: Window) -> int:
        return self._directory.users.slots.get(window.user or "", ANONYMOUS)

    # Each is compiled when first needed, and a table log needs none.

    @cached_property
    def _decide_and_expect(self) -> Any:
        return direct_call(self._directory.policy.decide_and_expect, 0)

    @cached_property
    def _expect(self) -> Any:
        return direct_call(self._directory.policy.expect, 0, 0)

    @cached_property
    def _preview(self) -> Any:
        return direct_call(self._directory.policy.preview, 0, 0, 0.0, 0.0)

    @cached_property
    def _settle(self) -> Any:
        return direct_call(self._directory.policy.settle, 0, 0, 0.0, 0.0)


def _previewed(window: Window) -> float:
    return math.nan if window.held_reward is None else window.held_reward
