"""Decisions whose rewards are not yet learned. The driver writes them, and policies read them."""

import math

from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Flags, Floats, State, array

ANONYMOUS = -1
"""The last row of every array of users belongs to no one, and is blank between visits."""


class Pending(State):
    by_arm: Floats = array("arm")
    by_user: SparseCounts
    """`pulls` counts them all, and `counted_pulls` and `counted_successes` those whose reward has
    come early. An evicted user's are dropped from here, but not from `by_arm`."""
    shown: SparseCounts
    """With `show_once`, an entry for each arm that a user has been given."""

    @kernel
    def add(self, user: int, arm: int) -> None:
        self.by_arm[arm] += 1.0
        if user != ANONYMOUS:
            self.by_user.entry(user, arm).pulls += 1.0
            if self.by_user.is_full():
                self.by_user.make_room(1)

    @kernel
    def note_shown(self, user: int, arm: int) -> None:
        if user != ANONYMOUS:
            self.shown.entry(user, arm)
            if self.shown.is_full():
                self.shown.make_room(1)

    @kernel
    def note_all_shown(self, counts: SparseCounts) -> None:
        for user in range(len(counts.first) - 1):
            for entry in counts.of(user):
                self.note_shown(user, entry.arm)

    @kernel
    def preview(self, user: int, arm: int, previewed: float, reward: float) -> None:
        """Let a reward bear on this user's choices, but on no one else's.

        It takes the place of `previewed`, which is NaN the first time.
        """
        index = self.by_user.find(user, arm)
        if index:
            entry, is_first = self.by_user.entries[index], math.isnan(previewed)
            if is_first or entry.counted_pulls > 0.0:
                entry.counted_pulls += is_first
                change = reward if is_first else reward - previewed
                entry.counted_successes = max(entry.counted_successes + change, 0.0)

    @kernel
    def remove(self, user: int, arm: int, previewed: float) -> None:
        """`previewed` is the reward last given to `preview`, or NaN."""
        self.by_arm[arm] -= 1.0
        index = self.by_user.find(user, arm)
        if not index:
            return
        entry = self.by_user.entries[index]
        entry.pulls -= 1.0
        if not math.isnan(previewed) and entry.counted_pulls > 0.0:
            entry.counted_pulls -= 1.0
            entry.counted_successes = max(entry.counted_successes - previewed, 0.0)
        if entry.pulls <= 0.0:
            self.by_user.remove(user, index)

    @kernel
    def remove_arms(self, is_retired: Flags) -> None:
        for user in range(len(self.by_user.first)):
            self.by_user.remove_arms(user, is_retired)
            self.shown.remove_arms(user, is_retired)

    def empty(self) -> None:
        self.by_user.first[:] = self.by_arm[:] = 0
        self.by_user.empty()
