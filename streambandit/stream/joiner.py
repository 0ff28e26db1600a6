"""The windows in which arrivals wait for their rewards."""

import math
from collections import OrderedDict
from collections.abc import Callable, Iterator

import msgspec

from streambandit.model.storage.state_file import Sections
from streambandit.stream.closed_ids import Closed, ClosedIds, checksum
from streambandit.stream.events import Outcome, Reward


class Window(msgspec.Struct, array_like=True, gc=False):
    """An arrival's window. It stays after its reward has come, so that a repeat counts once."""

    user: str | None
    id: str
    deadline: float
    time: float | None
    arms: list[str] | None
    decided: str
    shown: str
    is_shown_by_us: bool
    probability: float | None
    is_answered: bool = False
    held_reward: float | None = None
    """A reward, from 0 to 1, that the clusters will learn when the window closes."""
    earlier_id: str | None = None
    """The same user's window before this one."""
    rewards: tuple[tuple[float | None, float], ...] = ()
    """The time and value of each reward that was joined."""

    @property
    def is_pending(self) -> bool:
        """Whether the clusters have yet to learn from it."""
        return not self.is_answered or self.held_reward is not None

    def as_closed(self) -> Closed:
        return Closed(self.is_answered, checksum(self.user, self.time))

    def outcome(self, reward: float) -> Outcome:
        return Outcome(
            self.id, self.user, self.time, self.shown, reward, self.probability, self.arms
        )


class EarlyReward(msgspec.Struct, array_like=True, gc=False):
    """A reward that has overtaken its arrival."""

    user: str | None
    id: str
    deadline: float
    time: float | None
    reward: float
    arm: str | None

    def as_event(self) -> Reward:
        return Reward(id=self.id, user=self.user, time=self.time, reward=self.reward, arm=self.arm)


class Joiner:
    """Deadlines are on the learner's clock, which never goes back, so each queue is in order."""

    def __init__(self) -> None:
        self.windows: OrderedDict[str, Window] = OrderedDict()
        self.early: OrderedDict[str, list[EarlyReward]] = OrderedDict()
        """Those with one id share a deadline."""
        self.closed = ClosedIds()
        self.next_deadline = math.inf
        """No deadline is before this."""
        self._latest_ids: dict[str, str] = {}

    def open(self, window: Window) -> None:
        if window.user is not None:
            window.earlier_id = self._latest_ids.get(window.user)
            self._latest_ids[window.user] = window.id
        self.windows[window.id] = window
        if window.deadline < self.next_deadline:
            self.next_deadline = window.deadline

    def keep_early(self, reward: EarlyReward) -> None:
        self.early.setdefault(reward.id, []).append(reward)
        self.next_deadline = min(self.next_deadline, reward.deadline)

    def close_oldest(self) -> Window:
        _, window = self.windows.popitem(last=False)
        if window.user is not None and self._latest_ids[window.user] == window.id:
            del self._latest_ids[window.user]
        self.closed.add(window.id, window.as_closed())
        return window

    def first_with(self, event_id: str) -> Closed | None:
        """What is known of the arrival or row that has had this id, if one has."""
        window = self.windows.get(event_id)
        return window.as_closed() if window else self.closed.by_id.get(event_id)

    def early_rewards(self) -> list[EarlyReward]:
        return [reward for rewards in self.early.values() for reward in rewards]

    def remove_early_rewards_of(self, user: str) -> int:
        """Returns how many there were."""
        theirs = [reward for reward in self.early_rewards() if reward.user == user]
        for reward in theirs:
            self.early[reward.id].remove(reward)
            if not self.early[reward.id]:
                del self.early[reward.id]
        return len(theirs)

    def remove_windows_of(self, user: str) -> Iterator[Window]:
        event_id = self._latest_ids.pop(user, "")
        while event_id in self.windows and self.windows[event_id].user == user:
            window = self.windows.pop(event_id)
            # So that an event still on its way does not bring the user back.
            self.closed.add(event_id, Closed(window.is_answered))
            event_id = window.earlier_id or ""
            yield window

    def add_from(self, other: "Joiner", shift: float, is_wanted: Callable[[str], bool]) -> None:
        """Take some of another joiner's users, whose clock is `shift` seconds behind ours."""
        windows = list(self.windows.values()) + [
            msgspec.structs.replace(window, deadline=window.deadline + shift)
            for window in other.windows.values()
            if is_wanted(window.user or window.id)
        ]
        early = self.early_rewards() + [
            msgspec.structs.replace(reward, deadline=reward.deadline + shift)
            for reward in other.early_rewards()
            if is_wanted(reward.user or reward.id)
        ]
        self._fill(windows, early)
        for event_id, closed in other.closed.by_id.items():
            self.closed.add(event_id, closed)

    def to_sections(self) -> Sections:
        return {
            "by-user:windows": msgspec.msgpack.encode(list(self.windows.values())),
            "by-user:early-rewards": msgspec.msgpack.encode(self.early_rewards()),
            "closed-ids": msgspec.msgpack.encode(list(self.closed.by_id.items())),
        }

    def restore(self, sections: Sections) -> None:
        self._fill(
            msgspec.msgpack.decode(sections["by-user:windows"], type=list[Window]),
            msgspec.msgpack.decode(sections["by-user:early-rewards"], type=list[EarlyReward]),
        )
        # Version 1 kept only whether each was answered.
        closed = msgspec.msgpack.decode(
            sections["closed-ids"], type=list[tuple[str, Closed | bool]]
        )
        for event_id, each in closed:
            self.closed.add(event_id, Closed(each) if isinstance(each, bool) else each)

    def _fill(self, windows: list[Window], early: list[EarlyReward]) -> None:
        self.windows.clear()
        self._latest_ids.clear()
        # Partitions may each have used an id; one joiner can hold it only once.
        distinct = {window.id: window for window in windows}.values()
        for window in sorted(distinct, key=lambda window: window.deadline):
            self.open(window)
        self.early.clear()
        for reward in sorted(early, key=lambda reward: reward.deadline):
            self.keep_early(reward)
