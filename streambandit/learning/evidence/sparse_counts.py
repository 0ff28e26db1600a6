"""Each user's pulls and successes, stored only for the arms that they saw."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
from numpy.typing import NDArray

from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Flags, Floats, Ints, ShortInts, State, array

_FAINTEST_PULLS = 1e-100
_SPARE_ENTRIES = 8
"""So that a call which Ctrl-C ends before its maintenance leaves room for the next."""


class Entry(Protocol):
    """One user's evidence on one arm. The `counted` fields are the policy's to use."""

    arm: int
    next: int
    pulls: float
    successes: float
    counted_pulls: float
    counted_successes: float


ENTRY = np.dtype(
    [
        ("arm", "<i4"),
        ("next", "<i4"),
        ("pulls", "<f8"),
        ("successes", "<f8"),
        ("counted_pulls", "<f4"),
        ("counted_successes", "<f4"),
    ],
    align=True,
)


@kernel
def mean_of(entry: Entry) -> float:
    return entry.successes / entry.pulls if entry.pulls > 0.0 else 0.0


class SparseCounts(State):
    """A linked list of entries for each user, in one pool. Entry 0 ends a list and stays blank."""

    first: ShortInts = array("user")
    entries: NDArray[Any] = array("entry", dtype=ENTRY)
    used: int = 1
    first_free: int

    def __init__(self) -> None:
        super().__init__()
        self.empty()

    def empty(self) -> None:
        """Give back the pool's memory. No user may have an entry."""
        self.used, self.first_free = 1, 0
        self.resize("entry", 0)
        self.make_room(1)

    @callback
    def make_room(self, extra: int) -> None:
        if self.used + extra + _SPARE_ENTRIES > len(self.entries):
            self.resize("entry", (self.used + extra) * 9 // 8 + 256)

    @kernel
    def is_full(self) -> bool:
        return self.used + _SPARE_ENTRIES >= len(self.entries)

    def indices_of(self, user: int) -> list[int]:
        """Where the user's entries are."""
        indices, index = [], int(self.first[user])
        while index:
            indices.append(index)
            index = int(self.entries[index]["next"])
        return indices

    def entries_of(self, users: Ints) -> tuple[Ints, Ints]:
        """For each of their entries, its user's place in `users`, and where it is."""
        walk = np.stack([np.arange(len(users)), self.first[users]])
        steps = [walk[:, :0]]
        while (walk := walk[:, walk[1] > 0]).size:
            steps.append(walk)
            walk = np.stack([walk[0], self.entries["next"][walk[1]]])
        owners, indices = np.concatenate(steps, axis=1)
        return owners, indices

    @kernel
    def of(self, user: int) -> Iterator[Entry]:
        """The user's entries."""
        index = self.first[user]
        while index:
            yield self.entries[index]
            index = self.entries[index].next

    @kernel
    def find(self, user: int, arm: int) -> int:
        """The index of this user's entry for this arm, or 0."""
        index: int = self.first[user]
        while index and self.entries[index].arm != arm:
            index = self.entries[index].next
        return index

    @kernel
    def entry(self, user: int, arm: int) -> Entry:
        """This user's entry for this arm, added if need be. The pool must not be full."""
        index = self.find(user, arm)
        if not index:
            index = self._take_free()
            self.entries[index].arm = arm
            self.entries[index].next = self.first[user]
            self.first[user] = index
        found: Entry = self.entries[index]
        return found

    @kernel
    def add(self, user: int, arm: int, reward: float) -> Entry:
        """Count one pull and its reward."""
        entry = self.entry(user, arm)
        entry.pulls += 1.0
        entry.successes += reward
        return entry

    @kernel
    def remove(self, user: int, index: int) -> None:
        """Free one of the user's entries."""
        following = self.entries[index].next
        if self.first[user] == index:
            self.first[user] = following
        else:
            for entry in self.of(user):
                if entry.next == index:
                    entry.next = following
                    break
        self.entries[index] = self.entries[0]
        self.entries[index].next = self.first_free
        self.first_free = index

    @kernel
    def remove_user(self, user: int) -> None:
        while self.first[user]:
            self.remove(user, self.first[user])

    @kernel
    def remove_users(self, users: Ints) -> None:
        for user in users:
            self.remove_user(user)

    @kernel
    def remove_arms(self, user: int, is_retired: Flags) -> None:
        index = self.first[user]
        while index:
            following = self.entries[index].next
            if is_retired[self.entries[index].arm]:
                self.remove(user, index)
            index = following

    @kernel
    def decay(self, user: int, factor: float) -> None:
        for entry in self.of(user):
            # Never to zero: a user's mean reward must outlast any absence.
            kept = min(max(factor, _FAINTEST_PULLS / entry.pulls), 1.0)
            entry.pulls *= kept
            entry.successes *= kept
            entry.counted_pulls *= factor
            entry.counted_successes *= factor

    @kernel
    def write_means(self, users: Ints, means: Floats) -> None:
        for row in range(len(users)):
            for entry in self.of(users[row]):
                means[row, entry.arm] = mean_of(entry)

    @kernel
    def count_entries(self, users: Ints) -> int:
        count = 0
        for user in users:
            for _ in self.of(user):
                count += 1
        return count

    @kernel
    def copy_users(self, users: Ints, source: "SparseCounts", theirs: Ints, arms: Ints) -> None:
        """Give `users` the entries of `theirs` in `source`, whose arm a is our `arms[a]`."""
        for row in range(len(users)):
            last = 0
            for entry in source.of(theirs[row]):
                index = self._take_free()
                self.entries[index] = entry
                self.entries[index].arm = arms[entry.arm]
                if last:
                    self.entries[last].next = index
                else:
                    self.first[users[row]] = index
                last = index

    @kernel
    def _take_free(self) -> int:
        index = self.first_free
        if index:
            self.first_free = self.entries[index].next
            return index
        self.used += 1
        return self.used - 1
