"""The containers that the joiner keeps its windows in."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import prefetch
from streambandit.learning.state import Bytes, ShortInts, State, array
from streambandit.model.text.id_index import ABSENT, IdIndex, grown


class IdQueue(State):
    """Ids in order of arrival. A subclass keeps its records in an array on the axis "queued"."""

    ids: IdIndex
    older: ShortInts = array("queued")
    newer: ShortInts = array("queued")
    oldest: int = ABSENT
    newest: int = ABSENT

    @kernel
    def find(self, event_id: Bytes) -> int:
        return self.ids.find(event_id) if self.ids.count else ABSENT

    @kernel
    def push(self, event_id: Bytes) -> int:
        """Add an id that is absent, and return its slot."""
        slot = self.ids.add(event_id)
        if slot >= len(self.older):
            self.grow()
        self.older[slot], self.newer[slot] = self.newest, ABSENT
        if self.newest == ABSENT:
            self.oldest = slot
        else:
            self.newer[self.newest] = slot
        self.newest = slot
        return slot

    @kernel
    def unlink(self, slot: int) -> None:
        older, newer = self.older[slot], self.newer[slot]
        if older == ABSENT:
            self.oldest = newer
            if newer != ABSENT:
                self.ids.prefetch(self.ids.text_of(newer))
        else:
            self.newer[older] = newer
        if newer == ABSENT:
            self.newest = older
        else:
            self.older[newer] = older
        self.ids.remove(slot)

    @callback
    def grow(self) -> None:
        self.resize("queued", len(self.ids.spans))


class TextPool(State):
    """Texts that many records may share, each kept while any holds its key. Empty text is key 0."""

    ids: IdIndex
    holders: ShortInts = array("held")

    @kernel
    def hold(self, text: Bytes) -> int:
        if not len(text):
            return 0
        slot = self.ids.find(text)
        if slot == ABSENT:
            slot = self.ids.add(text)
            if slot >= len(self.holders):
                self.grow()
        self.holders[slot] += 1
        return slot + 1

    @kernel
    def release(self, key: int) -> None:
        if key:
            self.holders[key - 1] -= 1
            if not self.holders[key - 1]:
                self.ids.remove(key - 1)

    @kernel
    def text_of(self, key: int) -> Bytes:
        """It holds until a text is added."""
        return self.ids.text_of(key - 1) if key else self.ids.texts.data[:0]

    @kernel
    def prefetch(self, key: int) -> None:
        prefetch(self.holders, key - 1)
        prefetch(self.ids.spans, key - 1)

    @callback
    def grow(self) -> None:
        self.resize("held", len(self.ids.spans))


_REWARD = np.dtype([("time", "<f8"), ("value", "<f8"), ("next", "<i4")])


class RewardLists(State):
    """Linked lists of rewards in one pool. A list is known by its first index, and 0 is empty."""

    entries: NDArray[Any] = array("reward", dtype=_REWARD)
    used: int = 1
    first_free: int
    newest: int

    @kernel
    def append(self, first: int, time: float, value: float) -> int:
        """Returns the list's first index."""
        index = self.newest = self.first_free or self.used
        if self.first_free:
            self.first_free = self.entries[index].next
        else:
            self.used += 1
            if self.used > len(self.entries):
                self.grow()
        entry = self.entries[index]
        entry.time, entry.value, entry.next = time, value, 0
        last = first
        while last and self.entries[last].next:
            last = self.entries[last].next
        if last:
            self.entries[last].next = index
        return first or index

    @kernel
    def pop(self, first: int) -> int:
        """Free a list's first entry, and return the rest."""
        rest, self.entries[first].next = self.entries[first].next, self.first_free
        self.first_free = first
        return int(rest)

    @kernel
    def length(self, index: int) -> int:
        length = 0
        while index:
            index, length = self.entries[index].next, length + 1
        return length

    @kernel
    def has(self, index: int, time: float, value: float) -> bool:
        while index and not self.is_at(index, time, value):
            index = self.entries[index].next
        return index != 0

    @kernel
    def is_at(self, index: int, time: float, value: float) -> bool:
        entry = self.entries[index]
        is_untimed = math.isnan(time) and math.isnan(entry.time)
        return bool(entry.value == value and (entry.time == time or is_untimed))

    @kernel
    def combined(self, index: int, is_sum: bool) -> float:
        """The sum or the maximum of a list that is not empty."""
        total: float = self.entries[index].value
        while self.entries[index].next:
            index = self.entries[index].next
            value = self.entries[index].value
            total = total + value if is_sum else max(total, value)
        return total

    @callback
    def grow(self) -> None:
        self.resize("reward", grown(self.used))
