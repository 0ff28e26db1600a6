"""The rewards that wait for their arrivals, in the order of their deadlines."""

import math
from typing import Any

from numpy.typing import NDArray

from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import is_same
from streambandit.learning.state import Bytes, ShortInts, array
from streambandit.limits import MAX_POSITIONS
from streambandit.model.text.id_index import ABSENT
from streambandit.model.text.packing import Reader, pack_float, pack_list, pack_text
from streambandit.model.text.spans import TextBuffer
from streambandit.stream.joining.containers import DeadlineQueue, Given, RewardLists, TextPool


class EarlyRewards(DeadlineQueue):
    """Rewards that have overtaken their arrival. Those with one id share a deadline."""

    lists: ShortInts = array("queued")
    texts: TextPool
    rewards: RewardLists
    names: NDArray[Any] = array("named reward", dtype=[("user", "<i4"), ("arm", "<i4")])
    """Their keys in `texts`, for each entry of `rewards`."""

    @kernel
    def add(self, event_id: Bytes, deadline: float, user: Bytes, given: Given, arm: Bytes) -> int:
        """Returns the id's slot."""
        slot = self.find(event_id)
        if slot == ABSENT:
            slot = self.schedule(event_id, deadline)
            self.lists[slot] = 0
        self.lists[slot] = self.rewards.append(self.lists[slot], given)
        if self.rewards.newest >= len(self.names):
            self.grow_names()
        names = self.names[self.rewards.newest]
        names.user, names.arm = self.texts.hold(user), self.texts.hold(arm)
        return slot

    @callback
    def grow_names(self) -> None:
        self.resize("named reward", len(self.rewards.entries))

    @kernel
    def compare(self, slot: int, given: Given, arm: Bytes) -> tuple[bool, bool]:
        """Whether a reward follows another for its position, and whether it equals one. Those that
        name different arms may be for the positions of a ranking."""
        index, is_equal = self.lists[slot], False
        follows = self.rewards.length(index) >= MAX_POSITIONS
        while index:
            if is_same(arm, self.texts.text_of(self.names[index].arm)):
                follows, is_equal = True, is_equal or self.rewards.is_at(index, given)
            index = self.rewards.entries[index].next
        return follows, is_equal

    @kernel
    def pop(self, slot: int) -> bool:
        """Drop the id's first reward, and the id with its last. Says whether more are left."""
        self.lists[slot] = self._drop(self.lists[slot])
        if not self.lists[slot]:
            self.unlink(slot)
        return bool(self.lists[slot])

    @kernel
    def remove_user(self, user: Bytes) -> int:
        """Returns how many rewards they had here."""
        key, removed = self.texts.ids.find(user) + 1, 0
        slot = self.oldest if key else ABSENT
        while slot != ABSENT:
            following, entries = self.newer[slot], self.rewards.entries
            previous = self.lists[slot]
            while entries[previous].next:
                index = entries[previous].next
                if self.names[index].user == key:
                    entries[previous].next, removed = self._drop(index), removed + 1
                else:
                    previous = index
            if self.names[self.lists[slot]].user == key:
                self.pop(slot)
                removed += 1
            slot = following
        return removed

    @kernel
    def _drop(self, index: int) -> int:
        self.texts.release(self.names[index].user)
        self.texts.release(self.names[index].arm)
        return self.rewards.pop(index)

    @kernel
    def pack(self, buffer: TextBuffer, slot: int) -> int:
        index = self.lists[slot]
        while index:
            reward = self.rewards.entries[index]
            pack_list(buffer, 7)
            pack_text(buffer, self.texts.text_of(self.names[index].user))
            pack_text(buffer, self.ids.text_of(slot))
            for number in (self.deadlines[slot], reward.time, reward.value, reward.key):
                pack_float(buffer, number)
            pack_text(buffer, self.texts.text_of(self.names[index].arm))
            index = reward.next
        return self.rewards.length(self.lists[slot])

    @kernel
    def unpack(self, reader: Reader) -> None:
        for _ in range(int(reader.number())):
            reader.number()
            user, event_id, deadline = reader.text(), reader.text(), reader.number()
            given = Given(reader.number(), reader.number(), reader.number())
            slot = self.add(event_id, math.inf, user, given, reader.text())  # In the saved order.
            self.deadlines[slot] = deadline
