"""The windows in which arrivals wait for their rewards, and the rewards that wait for arrivals.

Deadlines are on the bandit's clock, which never goes back, so each queue is in their order.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Floats, ShortInts, array
from streambandit.model.text.id_index import ABSENT
from streambandit.model.text.packing import Reader, pack_flag, pack_float, pack_list, pack_text
from streambandit.model.text.spans import TextBuffer
from streambandit.stream.joining.containers import IdQueue, RewardLists, TextPool

WINDOW = np.dtype(
    [
        ("deadline", "<f8"),
        ("time", "<f8"),
        ("probability", "<f8"),
        ("held_reward", "<f8"),  # From 0 to 1, for the clusters to learn at the close; or NaN.
        ("user", "<i4"),  # This and the next four are keys in the pool of texts.
        ("arms", "<i4"),
        ("context", "<i4"),
        ("decided", "<i4"),
        ("shown", "<i4"),
        ("rewards", "<i4"),
        ("is_shown_by_us", "?"),
        ("is_answered", "?"),
    ]
)


class Windows(IdQueue):
    """A window stays after its reward has come, so that a repeat counts once."""

    records: NDArray[Any] = array("queued", dtype=WINDOW)
    texts: TextPool
    rewards: RewardLists

    @kernel
    def open(self, event_id: Bytes, user: Bytes, arms: Bytes, decided: Bytes, shown: Bytes) -> int:
        """Returns its slot. `shown` is empty if it is our arm. The caller fills in the rest."""
        slot = self.push(event_id)
        window = self.records[slot]
        window.user, window.arms = self.texts.hold(user), self.texts.hold(arms)
        window.decided = self.texts.hold(decided)
        window.shown = self.texts.hold(shown if len(shown) else decided)
        window.is_shown_by_us, window.is_answered = not len(shown), False
        window.held_reward, window.rewards = np.nan, 0
        return slot

    @kernel
    def remove(self, slot: int) -> None:
        window = self.records[slot]
        for key in (window.user, window.arms, window.context, window.decided, window.shown):
            self.texts.release(key)
        while window.rewards:
            window.rewards = self.rewards.pop(window.rewards)
        window.user, window.is_answered, window.held_reward = 0, True, np.nan
        self.unlink(slot)

    def in_use(self) -> NDArray[Any]:
        return self.records[self.ids.slots()]

    @kernel
    def pack(self, buffer: TextBuffer) -> None:
        pack_list(buffer, self.ids.count)
        slot = self.oldest
        while slot != ABSENT:
            window = self.records[slot]
            pack_list(buffer, 13)
            pack_text(buffer, self.texts.text_of(window.user))
            pack_text(buffer, self.ids.text_of(slot))
            pack_float(buffer, window.deadline)
            pack_float(buffer, window.time)
            self._pack_whole(buffer, window.arms)
            pack_text(buffer, self.texts.text_of(window.decided))
            pack_text(buffer, self.texts.text_of(window.shown))
            pack_flag(buffer, window.is_shown_by_us)
            pack_float(buffer, window.probability)
            pack_flag(buffer, window.is_answered)
            pack_float(buffer, window.held_reward)
            pack_list(buffer, 2 * self.rewards.length(window.rewards))
            index = window.rewards
            while index:
                pack_float(buffer, self.rewards.entries[index].time)
                pack_float(buffer, self.rewards.entries[index].value)
                index = self.rewards.entries[index].next
            self._pack_whole(buffer, window.context)
            slot = self.newer[slot]

    @kernel
    def _pack_whole(self, buffer: TextBuffer, key: int) -> None:
        """A list or a map, which is held packed."""
        if not buffer.add(self.texts.text_of(key)):
            pack_float(buffer, np.nan)

    @kernel
    def unpack(self, reader: Reader) -> None:
        for _ in range(int(reader.number())):
            reader.number()
            user, event_id = reader.text(), reader.text()
            deadline, time = reader.number(), reader.number()
            slot = self.open(event_id, user, reader.text(), reader.text(), reader.text())
            window = self.records[slot]
            window.deadline, window.time = deadline, time
            window.is_shown_by_us, window.probability = reader.number() > 0, reader.number()
            window.is_answered, window.held_reward = reader.number() > 0, reader.number()
            for _ in range(int(reader.number()) // 2):
                time, value = reader.number(), reader.number()
                window.rewards = self.rewards.append(window.rewards, time, value, 0, 0)
            window.context = self.texts.hold(reader.text())


class EarlyRewards(IdQueue):
    """Rewards that have overtaken their arrival. Those with one id share a deadline."""

    deadlines: Floats = array("queued")
    lists: ShortInts = array("queued")
    texts: TextPool
    rewards: RewardLists

    @kernel
    def add(
        self, event_id: Bytes, deadline: float, user: Bytes, time: float, value: float, arm: Bytes
    ) -> None:
        slot = self.find(event_id)
        if slot == ABSENT:
            slot = self.push(event_id)
            self.deadlines[slot], self.lists[slot] = deadline, 0
        keys = self.texts.hold(user), self.texts.hold(arm)
        self.lists[slot] = self.rewards.append(self.lists[slot], time, value, keys[0], keys[1])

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
                if entries[index].user == key:
                    entries[previous].next, removed = self._drop(index), removed + 1
                else:
                    previous = index
            if entries[self.lists[slot]].user == key:
                self.pop(slot)
                removed += 1
            slot = following
        return removed

    @kernel
    def _drop(self, index: int) -> int:
        self.texts.release(self.rewards.entries[index].user)
        self.texts.release(self.rewards.entries[index].arm)
        return self.rewards.pop(index)

    @kernel
    def pack(self, buffer: TextBuffer) -> None:
        count = 0
        for index in self.lists:
            count += self.rewards.length(index)
        pack_list(buffer, count)
        slot = self.oldest
        while slot != ABSENT:
            index = self.lists[slot]
            while index:
                reward = self.rewards.entries[index]
                pack_list(buffer, 6)
                pack_text(buffer, self.texts.text_of(reward.user))
                pack_text(buffer, self.ids.text_of(slot))
                for number in (self.deadlines[slot], reward.time, reward.value):
                    pack_float(buffer, number)
                pack_text(buffer, self.texts.text_of(reward.arm))
                index = reward.next
            slot = self.newer[slot]

    @kernel
    def unpack(self, reader: Reader) -> None:
        for _ in range(int(reader.number())):
            reader.number()
            user, event_id, deadline = reader.text(), reader.text(), reader.number()
            self.add(event_id, deadline, user, reader.number(), reader.number(), reader.text())
