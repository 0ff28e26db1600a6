"""The users that a bandit holds: admitting, evicting and forgetting them."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streambandit.learning.evidence.pending import ANONYMOUS
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import prefetch
from streambandit.learning.policy import Policy
from streambandit.learning.state import Bytes, Floats, Ints, State, array, linked, scratch
from streambandit.model.clock import Clock
from streambandit.model.text.id_index import ABSENT, IdIndex
from streambandit.model.text.spans import text_at

_CACHED_USERS = 4096
"""Fewer users than this stay in the CPU's cache by themselves."""
_EVICTED_SHARE = 1 / 32
"""Finding the longest unseen costs a pass over all users, so many are evicted at once."""


class UserStore(State):
    policy: Policy = linked()
    clock: Clock = linked()
    ids: IdIndex = linked()
    seen_at: Floats = array("user")
    limit: int = scratch()
    upcoming: Ints = array(8, scratch=True)
    """For the next rows of a batch, the entry of their user's counts to load next."""

    def __init__(self, policy: Policy, clock: Clock) -> None:
        super().__init__(policy=policy, clock=clock, ids=IdIndex())
        self.make_room()

    def keep_within(self, limit: int | None) -> None:
        self.limit = limit or 2**31 - 1
        if self.ids.count > self.limit:
            self.evict_longest_unseen()

    @kernel
    def admit(self, name: Bytes) -> int:
        """The user's slot, which they are given if they are new."""
        if not len(name):
            return ANONYMOUS
        slot = self.ids.find(name)
        if slot != ABSENT:
            return slot
        if self.ids.count >= self.limit:
            self.evict_longest_unseen()
        return self.enrol(name)

    @kernel
    def find(self, name: Bytes) -> int:
        """The user's slot. A stranger looks like an anonymous visitor."""
        slot = self.ids.find(name)
        return ANONYMOUS if slot == ABSENT else slot

    @kernel
    def enrol(self, name: Bytes) -> int:
        """Give a new user a slot, whatever the limit."""
        slot = self.ids.add(name)
        self.policy.user_count = self.ids.end
        if self.ids.end >= len(self.seen_at):
            self.make_room()
        self.touch(slot)
        return slot

    @kernel
    def prefetch(self, rows: NDArray[Any], now: int, text: Bytes) -> None:
        """Take each of the next six rows one step along the chain from a name to its counts."""
        if self.ids.count < _CACHED_USERS:
            return
        counts, upcoming = self.policy.users, self.upcoming
        self.ids.prefetch(text_at(text, rows[now + 6].user))
        user = upcoming[(now + 5) & 7] = self.ids.likely_slot(text_at(text, rows[now + 5].user))
        self.policy.run_prefetch(user)
        # At the start of a batch these are stale, and so are kept within their arrays.
        user = min(max(upcoming[(now + 4) & 7], 0), self.ids.end - 1)
        prefetch(self.ids.text_of(user), 0)
        upcoming[(now + 4) & 7] = counts.first[user]
        prefetch(counts.entries, counts.first[user])
        for row in range(now + 1, now + 4):
            entry = min(max(upcoming[row & 7], 0), counts.used - 1)
            upcoming[row & 7] = counts.entries[entry].next
            prefetch(counts.entries, upcoming[row & 7])

    @kernel
    def touch(self, user: int) -> None:
        if user != ANONYMOUS:
            self.seen_at[user] = self.clock.elapsed

    @callback
    def make_room(self) -> None:
        """A row for each slot, and one for ANONYMOUS."""
        if self.ids.end >= len(self.seen_at):
            self.set_rows(self.ids.end * 9 // 8 + 256)

    def set_rows(self, rows: int) -> None:
        for part in (self, self.policy, self.policy.pending):
            part.resize("user", rows)

    @callback
    def evict_longest_unseen(self) -> None:
        slots = self.ids.slots()
        count = len(slots) - self.limit + math.ceil(self.limit * _EVICTED_SHARE)
        self.evict(slots[np.argsort(self.seen_at[slots], kind="stable")[:count]])

    def evict_idle(self, idle_seconds: float) -> None:
        slots = self.ids.slots()
        self.evict(slots[self.clock.elapsed - self.seen_at[slots] > idle_seconds])

    def evict(self, slots: Ints) -> None:
        """Their evidence stays in the clusters."""
        if len(slots):
            self.policy.pending.by_user.remove_users(slots)
            self.policy.pending.shown.remove_users(slots)
            self.policy.users.remove_users(slots)
            self.policy.history.remove_users(slots)
            self.ids.remove_all(slots)
            for part in (self, self.policy):
                part.clear("user", slots)

    def forget(self, slots: Ints) -> None:
        """Their evidence leaves the clusters too."""
        self.policy.count_users(slots, -1.0)
        self.evict(slots)
