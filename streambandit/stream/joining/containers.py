"""The containers that the joiner keeps its windows in."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import prefetch
from streambandit.learning.state import Bytes, Floats, ShortInts, State, array
from streambandit.model.text.id_index import ABSENT, IdIndex, grown
from streambandit.model.text.packing import SLICE_BYTES, packed_in_slices
from streambandit.model.text.spans import TextBuffer


class IdQueue(State):
    """Ids in order of arrival. A subclass keeps its records in an array on the axis "queued"."""

    ids: IdIndex
    older: ShortInts = array("queued")
    newer: ShortInts = array("queued")
    oldest: int = ABSENT
    newest: int = ABSENT
    last_added: int = ABSENT
    """Or if that has gone, the one before it."""

    @kernel
    def find(self, event_id: Bytes) -> int:
        return self.ids.find(event_id) if self.ids.count else ABSENT

    @kernel
    def insert(self, event_id: Bytes, older: int) -> int:
        """Add an id that is absent, behind `older` or else at the front, and return its slot."""
        slot = self.ids.add(event_id)
        if slot >= len(self.older):
            self.grow()
        if older == ABSENT:
            newer, self.oldest = self.oldest, slot
        else:
            newer, self.newer[older] = self.newer[older], slot
        if newer == ABSENT:
            self.newest = slot
        else:
            self.older[newer] = slot
        self.older[slot], self.newer[slot], self.last_added = older, newer, slot
        return slot

    @kernel
    def after(self, slot: int) -> int:
        """The next in the queue. After ABSENT comes the first."""
        return self.oldest if slot == ABSENT else int(self.newer[slot])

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
        if slot == self.last_added:
            self.last_added = older
        self.ids.remove(slot)

    @callback
    def grow(self) -> None:
        self.resize("queued", len(self.ids.spans))

    def packed(self) -> memoryview:
        """Its records, oldest first, as a MessagePack list."""
        return packed_in_slices(self._pack_slice, self.oldest)

    @kernel
    def _pack_slice(self, buffer: TextBuffer, slot: int) -> tuple[int, int]:
        count = 0
        while slot != ABSENT and buffer.end < SLICE_BYTES:
            count += self.pack(buffer, slot)
            slot = self.newer[slot]
        return count, slot

    def pack(self, buffer: TextBuffer, slot: int) -> int:
        """A subclass's kernel, which packs this slot's records and returns how many they are."""
        raise NotImplementedError


class DeadlineQueue(IdQueue):
    """Ids in the order of their deadlines, which are on the bandit's clock.

    That is the order of arrival, but for a while after the reward window has been shortened.
    """

    deadlines: Floats = array("queued")

    @kernel
    def schedule(self, event_id: Bytes, deadline: float) -> int:
        """Add an id that is absent, behind all that are due no later, and return its slot."""
        older = self.newest
        if older != ABSENT and self.deadlines[older] > deadline:
            older = self.last_added  # Nearly always the place, so the search is short.
            if older != ABSENT and self.deadlines[older] > deadline:
                older = ABSENT
            while self.deadlines[self.after(older)] <= deadline:
                older = self.after(older)
        slot = self.insert(event_id, older)
        self.deadlines[slot] = deadline
        return slot

    @kernel
    def is_due(self, now: float) -> bool:
        """Whether the oldest's deadline has passed."""
        return self.oldest != ABSENT and bool(self.deadlines[self.oldest] < now)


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


class Given(NamedTuple):
    """One reward event."""

    time: float
    value: float
    key: float
    """Equal keys are one reward. With 0, it is known by its time and value."""


_REWARD = np.dtype([*((name, "<f8") for name in Given._fields), ("next", "<i4")])


class RewardLists(State):
    """Linked lists of rewards in one pool. A list is known by its first index, and 0 is empty."""

    entries: NDArray[Any] = array("reward", dtype=_REWARD)
    used: int = 1
    first_free: int
    newest: int

    @kernel
    def append(self, first: int, given: Given) -> int:
        """Returns the list's first index."""
        index = self.newest = self.first_free or self.used
        if self.first_free:
            self.first_free = self.entries[index].next
        else:
            self.used += 1
            if self.used > len(self.entries):
                self.grow()
        entry = self.entries[index]
        (entry.time, entry.value, entry.key), entry.next = given, 0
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
    def at(self, index: int) -> Given:
        return Given(self.entries[index].time, self.entries[index].value, self.entries[index].key)

    @kernel
    def has(self, index: int, given: Given) -> bool:
        while index and not self.is_at(index, given):
            index = self.entries[index].next
        return index != 0

    @kernel
    def is_at(self, index: int, given: Given) -> bool:
        entry = self.entries[index]
        if entry.key and given.key:
            return bool(entry.key == given.key)
        is_untimed = math.isnan(given.time) and math.isnan(entry.time)
        return bool(entry.value == given.value and (entry.time == given.time or is_untimed))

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
