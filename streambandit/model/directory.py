"""Who and what a bandit knows: admits users and arms to its policy, and sees them off."""

import math
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.learning.batch import RETIRED
from streambandit.learning.policy import ANONYMOUS, Policy
from streambandit.learning.state import Ints
from streambandit.limits import MAX_ARMS, MAX_RETIRED_ARMS
from streambandit.model.arguments import as_list, checked_name
from streambandit.model.roster import Roster
from streambandit.model.sharing import Sharing
from streambandit.settings import Settings

_SWEEPS_PER_IDLE_TIME = 8
_EVICTED_SHARE = 1 / 32
"""Finding the longest unseen costs a pass over all users, so many are evicted at once."""


class Directory:
    def __init__(self, policy: Policy, settings: Settings) -> None:
        self.policy = policy
        self.settings = settings
        self.users = Roster()
        self.arms = Roster()
        self.sharing = Sharing(policy, self.arms, settings)
        self.pinned_arms: set[str] = set()
        """Arms that were given at the start, and are never idle."""
        self.retired_arms: OrderedDict[str, None] = OrderedDict()
        """Those retired by name, oldest first. Being shown does not bring one back."""
        self.unslotted_pending: Counter[str] = Counter()
        """The open decisions on arms that are not in service."""
        self.departures = 0
        """Goes up whenever slots that were handed out lose their meaning."""
        idle_times = filter(None, [settings.user_idle_seconds, settings.arm_idle_seconds])
        self._sweep_seconds = min(idle_times, default=math.inf) / _SWEEPS_PER_IDLE_TIME
        policy.next_sweep = self._sweep_seconds

    def user_slot(self, user: str | int | None) -> int:
        """The user's slot, admitting them if they are new."""
        if user is None:
            return ANONYMOUS
        if not isinstance(user, str):
            user = checked_name("user", user)
        slot = self.users.slots.get(user)
        if slot is None:
            user = checked_name("user", user)
            limit = self.settings.user_limit
            if limit is not None and len(self.users) >= limit:
                self._evict_longest_unseen(
                    len(self.users) - limit + math.ceil(limit * _EVICTED_SHARE)
                )
            slot = self.enrol(user)
        return slot

    def enrol(self, user: str) -> int:
        """Give a new user a slot, whatever the limit."""
        policy, slot = self.policy, self.users.add(user)
        policy.user_count = len(self.users.names)
        policy.make_room_for_users()
        policy.user_seen_at[slot] = policy.clock.elapsed
        return slot

    def arm_slots(self, arms: Iterable[Any]) -> Ints:
        """The arms' slots, adding those that are new or retired. An error adds none."""
        names = self.checked_arms(arms)
        if new_arms := self.unknown_arms(names):
            self._add_arms(new_arms)
        return np.fromiter(map(self.arms.slots.__getitem__, names), np.int64, len(names))

    def shown_slot(self, arm: str) -> int:
        """The slot of an arm that was shown, adding it if it is new; or else RETIRED."""
        return RETIRED if arm in self.retired_arms else int(self.arm_slots([arm])[0])

    def checked_arms(self, arms: Iterable[Any]) -> list[str]:
        known = self.arms.slots
        return [
            arm if type(arm) is str and arm in known else checked_name("arm", arm)
            for arm in as_list("arms", arms)
        ]

    def checked_offer(self, arms: Iterable[Any]) -> list[str]:
        if names := self.checked_arms(arms):
            return names
        raise InputError("The list of arms is empty. Name one, or leave it out to allow all.")

    def unknown_arms(self, arms: Iterable[str]) -> list[str]:
        """Those of these checked names that would be added, if they are within the limit."""
        known = self.arms.slots
        new_arms = list({arm: None for arm in arms if arm not in known})
        if len(known) + len(new_arms) > MAX_ARMS:
            raise InputError(
                f"The arm {quoted(new_arms[MAX_ARMS - len(known)])} would pass the limit of "
                f"{MAX_ARMS:,} arms. Check which column holds the arm, or retire old arms with "
                "--arm-idle."
            )
        return new_arms

    def offer(self, arms: Iterable[Any] | None) -> None:
        """Limit the policy's choice to `arms`, until its menu offers all again."""
        if arms is None:
            self.require_arms()
            self.policy.menu.limited_count = 0
        else:
            self.policy.offer(self.offered_slots(self.checked_offer(arms)))

    def offered_slots(self, arms: list[str]) -> Ints:
        return np.array(sorted(set(self.arm_slots(arms).tolist())))

    def require_arms(self) -> None:
        if not self.arms.slots:
            raise InputError(
                "There are no arms to choose from. Give them at the start (--arms a,b,c), "
                "or name them in each arrival's `arms`."
            )

    def drop_users(self, slots: Ints, *, keep_evidence: bool) -> None:
        if len(slots):
            self.policy.drop_users(slots, keep_evidence)
            self.policy.clear("user", slots)
            self.users.remove(slots.tolist())
            self.departures += 1

    def retire(self, arms: Iterable[Any]) -> None:
        """Take arms out of service until they are added or offered again."""
        names = self.checked_arms(arms)
        self.retired_arms.update(dict.fromkeys(names))
        while len(self.retired_arms) > MAX_RETIRED_ARMS:
            self.retired_arms.popitem(last=False)
        self._remove_arms(names)

    def _remove_arms(self, arms: Iterable[str]) -> None:
        names = {arm for arm in arms if arm in self.arms.slots}
        if not names:
            return
        slots = np.array(sorted(self.arms.slots[arm] for arm in names), np.int64)
        for slot in slots[self.policy.pending[slots] > 0].tolist():
            self.unslotted_pending[self.arms.name_of(slot)] = int(self.policy.pending[slot])
        is_retired = np.zeros(len(self.policy.pending), np.bool_)
        is_retired[slots] = True
        self.policy.retire(is_retired)
        self.policy.clear("arm", slots)
        self.arms.remove(slots.tolist())
        self.pinned_arms -= names
        self.sharing.drop_retired_arms()
        self.policy.menu.put_in_service(self.arms.in_order())
        self.policy.refresh()
        self.departures += 1

    def is_sweep_due(self) -> bool:
        return self.policy.clock.elapsed >= self.policy.next_sweep

    def upkeep(self) -> None:
        """To be called whenever the policy needs upkeep."""
        self.policy.upkeep()
        if self.is_sweep_due():
            self._sweep()

    def _sweep(self) -> None:
        """Evict idle users and retire idle arms."""
        policy, settings = self.policy, self.settings
        now = policy.clock.elapsed
        policy.next_sweep = now + self._sweep_seconds
        if settings.user_idle_seconds:
            slots = self.all_user_slots()
            is_idle = now - policy.user_seen_at[slots] > settings.user_idle_seconds
            self.drop_users(slots[is_idle], keep_evidence=True)
        idle_arms = [
            arm
            for arm, slot in self.arms.slots.items()
            if now - policy.arm_seen_at[slot] > (settings.arm_idle_seconds or math.inf)
            and arm not in self.pinned_arms
            and not policy.pending[slot]  # Its open windows still have something to teach.
        ]
        if len(idle_arms) < len(self.arms):  # Otherwise it is the traffic that has paused.
            self._remove_arms(idle_arms)

    def slots_where(self, is_wanted: Callable[[str], bool]) -> Ints:
        wanted = (slot for name, slot in self.users.slots.items() if is_wanted(name))
        return np.sort(np.fromiter(wanted, np.int64))

    def all_user_slots(self) -> Ints:
        return np.sort(np.fromiter(self.users.slots.values(), np.int64, len(self.users)))

    def _evict_longest_unseen(self, count: int) -> None:
        slots = self.all_user_slots()
        order = np.argsort(self.policy.user_seen_at[slots], kind="stable")
        self.drop_users(slots[order[:count]], keep_evidence=True)

    def _add_arms(self, arms: list[str]) -> None:
        policy = self.policy
        slots = [self.arms.add(arm) for arm in arms]
        if len(self.arms.names) > len(policy.pending):
            policy.resize("arm", max(len(self.arms.names), len(policy.pending) * 9 // 8))
        policy.menu.put_in_service(self.arms.in_order())
        for arm, slot in zip(arms, slots, strict=True):
            policy.arm_seen_at[slot] = policy.clock.elapsed
            policy.pending[slot] = self.unslotted_pending.pop(arm, 0)
            policy.name_arm(slot, arm)
            if arm in self.retired_arms:
                del self.retired_arms[arm]
                self.departures += 1
