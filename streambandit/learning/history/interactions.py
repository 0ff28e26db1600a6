"""Who has bought or clicked what."""

from typing import NamedTuple

import numpy as np

from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, Ints

_HALVINGS = 3.0
"""From the latest pair's weight to the oldest's."""


class Pairs(NamedTuple):
    """Users and arms are slots. A time that is not known is NaN."""

    users: Ints
    arms: Ints
    counts: Floats
    times: Floats

    def take(self, rows: Ints) -> "Pairs":
        return Pairs._make(column[rows] for column in self)

    def joined(self, other: "Pairs") -> "Pairs":
        return Pairs._make(map(np.concatenate, zip(self, other, strict=True)))

    def distinct(self, combine_counts: np.ufunc) -> "Pairs":
        """Each pair once, at its latest time, in order of user and arm."""
        if not len(self.users):
            return self
        keys = self.users << 32 | self.arms
        order = keys.argsort()
        starts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        return Pairs(
            self.users[order[starts]],
            self.arms[order[starts]],
            combine_counts.reduceat(self.counts[order], starts),
            np.fmax.reduceat(self.times[order], starts),
        )

    def weights(self) -> Floats:
        """Up to 1, for the latest. They go by rank, so a wild time or its unit changes nothing."""
        known = np.sort(self.times[~np.isnan(self.times)])
        later = len(known) - known.searchsorted(self.times, "right")
        return np.exp2(-_HALVINGS * later / max(len(known), 1))


class Interactions(SparseCounts):
    """An entry's `pulls` is its count, `successes` its latest time, and `counted_pulls` its weight.

    A user's latest come first.
    """

    section = "history"

    @kernel
    def note(self, user: int, arm: int, time: float) -> None:
        entry = self.entry(user, arm)
        entry.pulls, entry.successes, entry.counted_pulls = entry.pulls + 1.0, time, 1.0
        if self.is_full():
            self.make_room(1)

    def pairs(self) -> Pairs:
        users, indices = self.entries_of(np.arange(len(self.first)))
        entries = self.entries[indices]
        return Pairs(users, entries["arm"].astype(np.int64), entries["pulls"], entries["successes"])

    def replace(self, pairs: Pairs) -> None:
        """Hold these distinct pairs, and no others."""
        weights = pairs.weights()
        order = np.lexsort([-weights, pairs.users])
        pairs, count = pairs.take(order), len(order)
        self.empty()
        self.make_room(count)
        entries, is_first = self.entries[1 : count + 1], np.diff(pairs.users, prepend=-1) > 0
        entries["arm"], entries["pulls"], entries["successes"] = pairs[1:]
        entries["counted_pulls"] = weights[order]
        entries["next"] = np.where(np.roll(is_first, -1), 0, np.arange(count) + 2)
        self.first[:], self.used = 0, count + 1
        self.first[pairs.users[is_first]] = 1 + np.flatnonzero(is_first)
