"""The windows in which arrivals wait for their rewards."""

import math
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import is_same, view
from streambandit.learning.state import Bytes, Ints, array
from streambandit.model.text.id_index import ABSENT
from streambandit.model.text.packing import (
    Reader,
    pack_flag,
    pack_float,
    pack_list,
    pack_short,
    pack_text,
    pack_whole,
)
from streambandit.model.text.spans import NOT_UTF8, TextBuffer, str_of
from streambandit.stream.control.assignment import CONTROL
from streambandit.stream.control.comparison import group_in
from streambandit.stream.events import EXTRAS_VERSION, LATEST_VERSION, DecisionEvent, Ranked
from streambandit.stream.joining.containers import DeadlineQueue, Given, RewardLists, TextPool

WINDOW = np.dtype(
    [
        ("time", "<f8"),
        ("probability", "<f8"),
        ("held_reward", "<f8"),  # From 0 to 1, for the clusters to learn at the close; or NaN.
        ("user", "<i4"),  # This and the next six are keys in the pool of texts.
        ("arms", "<i4"),  # With `exclude`, all that were in service; or 0 if they were too many.
        ("exclude", "<i4"),  # Only where the arrival had no `arms`.
        ("context", "<i4"),
        ("others", "<i4"),
        ("decided", "<i4"),
        ("shown", "<i4"),
        ("rewards", "<i4"),
        ("left", "<i4"),  # How many arms `exclude` left.
        ("cluster", "<i2"),
        ("cohort", "<u2"),  # See `Comparison`.
        ("rules", "u1"),  # See `window_rules`.
        ("position", "u1"),  # 0 outside a ranking.
        ("is_shown_by_us", "?"),
        ("is_answered", "?"),
        ("has_probability", "?"),  # Whether `probability` is that of `shown`.
        ("is_awaited", "?"),
        ("is_fallback", "?"),
        ("is_finished", "?"),  # Whether its reward counts in the rates that are shown.
    ]
)
SAVED_FIELDS = 21
"""In a saved window. One with `others` or `exclude` has four more, of which the last is the place
of its arms in `packed_lists`, from 1."""


class Windows(DeadlineQueue):
    """A window stays after its reward has come, so that a repeat counts once.

    Our ranking has a window for each position. They stand together in the queue, open and close
    together, and only the first is found by the id.
    """

    records: NDArray[Any] = array("queued", dtype=WINDOW)
    texts: TextPool
    rewards: RewardLists
    key: TextBuffer
    list_numbers: Ints = array("list")
    """While packing: by its key, each shared list's place in `packed_lists`."""
    last_finished: int = ABSENT
    """Where to go on looking for the oldest window that is not finished."""

    @kernel
    def open(
        self,
        event_id: Bytes,
        deadline: float,
        user: Bytes,
        decided: Bytes,
        shown: Bytes,
        position: int,
    ) -> int:
        """Returns its slot. `shown` is empty if it is our arm. The caller fills in the rest."""
        if position > 1 and not len(shown):
            event_id = self.key.numbered(event_id, NOT_UTF8, position)
        slot = self.schedule(event_id, deadline)
        window = self.records[slot]
        window.user, window.decided = self.texts.hold(user), self.texts.hold(decided)
        window.shown = self.texts.hold(shown if len(shown) else decided)
        window.is_shown_by_us, window.position = not len(shown), position
        window.is_answered, window.is_finished, window.has_probability = False, False, True
        window.held_reward, window.rewards = np.nan, 0
        return slot

    @kernel
    def is_ranked(self, slot: int) -> bool:
        return bool(self.records[slot].position and self.records[slot].is_shown_by_us)

    @kernel
    def is_lower(self, slot: int) -> bool:
        """Whether it is in our ranking, and not the first."""
        return slot != ABSENT and self.records[slot].position > 1 and self.is_ranked(slot)

    @kernel
    def next_position(self, slot: int) -> int:
        """The slot of the window below this one in its ranking, or ABSENT."""
        is_last = not (self.records[slot].position and self.is_lower(self.newer[slot]))
        return ABSENT if is_last else int(self.newer[slot])

    @kernel
    def position_of(self, slot: int, arm: Bytes) -> int:
        """The slot that a reward is for, given the first. ABSENT if the ranking lacks its arm."""
        if len(arm) and self.is_ranked(slot):
            while slot != ABSENT and not is_same(arm, self.texts.text_of(self.records[slot].shown)):
                slot = self.next_position(slot)
        return slot

    @kernel
    def count_positions(self, slot: int) -> tuple[int, int]:
        """From this one down: how many there are, and how many of them are answered."""
        count = answered = 0
        while slot != ABSENT:
            count, answered = count + 1, answered + self.records[slot].is_answered
            slot = self.next_position(slot)
        return count, answered

    @kernel
    def id_of(self, slot: int) -> Bytes:
        key = self.ids.text_of(slot)
        return view(key, 0, len(key) - 2 * self.is_lower(slot))

    @kernel
    def remove(self, slot: int) -> None:
        window = self.records[slot]
        for key in (window.user, window.arms, window.context, window.decided, window.shown):
            self.texts.release(key)
        self.texts.release(window.others)
        self.texts.release(window.exclude)
        while window.rewards:
            window.rewards = self.rewards.pop(window.rewards)
        window.exclude = 0
        window.user, window.is_answered, window.held_reward = 0, True, np.nan
        if slot == self.last_finished:
            self.last_finished = self.older[slot]
        self.unlink(slot)

    def decision(self, event_id: str) -> tuple[DecisionEvent, bool] | None:
        """The one whose window is open, and whether it is a fallback."""
        slot = self.ids.slot_of(event_id)
        if slot is None or math.isnan((first := self.records[slot])["probability"]):
            return None
        ranking, is_ranked = [], self.is_ranked(slot)
        while slot != ABSENT:
            window, slot = self.records[slot], self.next_position(slot)
            ranking.append(Ranked(self._text(window["decided"]), float(window["probability"])))
        time, user = float(first["time"]), self._text(first["user"]) or None
        head = ranking[0].arm, ranking[0].probability, int(first["cluster"])
        decision = DecisionEvent(event_id, user, None if math.isnan(time) else time, *head)
        if is_ranked:
            decision.version, decision.ranking = EXTRAS_VERSION, ranking
        if group := group_in(int(first["cohort"])):
            decision.version, decision.control = LATEST_VERSION, group == CONTROL
        return decision, bool(first["is_fallback"])

    def _text(self, key: int) -> str:
        return str_of(self.texts.text_of(int(key)))

    def in_use(self) -> NDArray[Any]:
        return self.records[self.ids.slots()]

    def _sharing(self) -> Ints:
        """The slots of the windows that share a list of the arms in service."""
        slots = self.ids.slots()
        return slots[(self.records["exclude"][slots] > 0) & (self.records["arms"][slots] > 0)]

    def _shared_lists(self) -> list[tuple[bytes, int]]:
        """Each with its key, in an order that the keys do not decide."""
        keys = np.unique(self.records["arms"][self._sharing()]).tolist()
        return sorted((self.texts.text_of(key).tobytes(), key) for key in keys)

    def packed_lists(self) -> bytes:
        """The lists that windows share, so that each is saved once."""
        return msgspec.msgpack.encode([msgspec.Raw(each) for each, _ in self._shared_lists()])

    def packed(self) -> memoryview:
        keys = [key for _, key in self._shared_lists()]
        self.list_numbers = np.zeros(max(keys, default=0) + 1, np.int64)
        self.list_numbers[keys] = np.arange(len(keys)) + 1
        return super().packed()

    @kernel
    def pack(self, buffer: TextBuffer, slot: int) -> int:
        window = self.records[slot]
        pack_list(buffer, SAVED_FIELDS + 4 if window.others or window.exclude else SAVED_FIELDS)
        pack_text(buffer, self.texts.text_of(window.user))
        pack_text(buffer, self.id_of(slot))
        pack_float(buffer, self.deadlines[slot])
        pack_float(buffer, window.time)
        self._pack_whole(buffer, 0 if window.exclude else window.arms)
        pack_text(buffer, self.texts.text_of(window.decided))
        pack_text(buffer, self.texts.text_of(window.shown))
        pack_flag(buffer, window.is_shown_by_us)
        pack_float(buffer, window.probability)
        pack_flag(buffer, window.is_answered)
        pack_float(buffer, window.held_reward)
        pack_list(buffer, 3 * self.rewards.length(window.rewards))
        index = window.rewards
        while index:
            for number in self.rewards.at(index):
                pack_float(buffer, number)
            index = self.rewards.entries[index].next
        self._pack_whole(buffer, window.context)
        pack_short(buffer, window.position)
        pack_short(buffer, window.cluster)
        pack_flag(buffer, window.has_probability)
        pack_flag(buffer, window.is_awaited)
        pack_flag(buffer, window.is_fallback)
        pack_flag(buffer, window.is_finished)
        pack_short(buffer, window.rules)
        pack_short(buffer, window.cohort)
        if window.others or window.exclude:
            self._pack_whole(buffer, window.others)
            self._pack_whole(buffer, window.exclude)
            pack_whole(buffer, window.left)
            pack_whole(buffer, self.list_numbers[window.arms] if window.exclude else 0)
        return 1

    @kernel
    def _pack_whole(self, buffer: TextBuffer, key: int) -> None:
        """A list or a map, which is held packed."""
        if not buffer.add(self.texts.text_of(key)):
            pack_float(buffer, np.nan)

    @kernel
    def unpack(self, reader: Reader) -> None:
        for _ in range(int(reader.number())):
            length = reader.number()
            user, event_id = reader.text(), reader.text()
            deadline, time = reader.number(), reader.number()
            arms, decided, shown = reader.text(), reader.text(), reader.text()
            shown = shown[:0] if reader.number() > 0 else shown
            probability, is_answered, held = reader.number(), reader.number() > 0, reader.number()
            rewards = 0
            for _ in range(int(reader.number()) // 3):
                given = Given(reader.number(), reader.number(), reader.number())
                rewards = self.rewards.append(rewards, given)
            context, position = reader.text(), int(reader.number())
            slot = self.open(event_id, math.inf, user, decided, shown, position)  # In this order.
            window = self.records[slot]
            self.deadlines[slot], window.time, window.probability = deadline, time, probability
            window.is_answered, window.held_reward, window.rewards = is_answered, held, rewards
            window.arms, window.context = self.texts.hold(arms), self.texts.hold(context)
            window.cluster = int(reader.number())
            window.has_probability, window.is_awaited = reader.number() > 0, reader.number() > 0
            window.is_fallback, window.is_finished = reader.number() > 0, reader.number() > 0
            window.rules, window.cohort = int(reader.number()), int(reader.number())
            window.others = window.exclude = window.left = 0
            if length > SAVED_FIELDS:
                window.others = self.texts.hold(reader.text())
                window.exclude, window.left = self.texts.hold(reader.text()), int(reader.number())
                window.arms += int(reader.number())  # Until `unpack_lists` makes it a key.

    def unpack_lists(self, packed: bytes | memoryview) -> None:
        """Call it after `unpack`."""
        lists, slots = msgspec.msgpack.decode(packed, type=list[msgspec.Raw]), self._sharing()
        numbers, places, counts = np.unique(
            self.records["arms"][slots], return_inverse=True, return_counts=True
        )
        keys = [self.texts.hold(bytes_of(bytes(lists[each - 1]))) for each in numbers.tolist()]
        for key, count in zip(keys, counts.tolist(), strict=True):
            self.texts.holders[key - 1] += count - 1
        self.records["arms"][slots] = np.array(keys, np.int32)[places]
