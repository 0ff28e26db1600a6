"""The arms that a bandit holds: adding, offering, blocking and retiring them."""

import logging
from collections import Counter, OrderedDict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import islice

import msgspec
import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.learning.jit.calls import bytes_of, callback, virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import prefetch
from streambandit.learning.policy import Policy
from streambandit.learning.state import (
    Bytes,
    Dispatching,
    Flags,
    Floats,
    Ints,
    State,
    array,
    linked,
    scratch,
)
from streambandit.limits import MAX_ARMS, MAX_DESCRIBED_ARMS, MAX_RETIRED_ARMS
from streambandit.model.clock import Clock
from streambandit.model.features.checks import Features
from streambandit.model.features.offers import OfferStore
from streambandit.model.features.profiles import Profiles
from streambandit.model.features.reading import hashed
from streambandit.model.text.id_index import ABSENT, IdIndex
from streambandit.model.text.packing import LIST, pack_list, pack_text, read_item
from streambandit.model.text.spans import TextBuffer, str_of, text_at

_CACHED_ARMS = 4096
"""Fewer names than this stay in the CPU's cache by themselves."""
_SCANNED_PER_OFFERED = 16
"""Up to so many arms in service for each on offer, a pass over all is faster than a sort."""
_COUNTED_ARMS = 256
_LOGGED_ARMS = 100
"""Of the arms that requests add. After so many, a line is logged whenever their count doubles."""
_log = logging.getLogger("streambandit")


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence, or nothing. It looks among the first few, since requests wait for it."""
    nearest = get_close_matches(name[:100], list(islice(known, 1000)), n=1)
    return f"Did you mean {quoted(nearest[0])}?" if nearest else ""


def _names_in(packed: Bytes) -> list[str]:
    return msgspec.msgpack.decode(bytes(packed)) if len(packed) else []


class ArmStore(Dispatching):
    """Arms change seldom, so Python changes them, and kernels only look them up."""

    policy: Policy = linked()
    clock: Clock = linked()
    ids: IdIndex = linked()
    listing: TextBuffer = linked()
    seen_at: Floats = array("arm")
    marks: Ints = array("arm", scratch=True)
    mark: int = scratch()
    """The arms whose cell holds this are marked. Raising it clears all marks at once."""
    ordered: Ints = array(_COUNTED_ARMS, scratch=True)
    changes: int = scratch(1)
    is_blocked: Flags = array("arm", scratch=True)
    blocked_slots: int = scratch()
    has_blocks: bool = scratch()
    is_closed: bool = scratch()
    """Whether to refuse a request that names a new arm."""

    def __init__(
        self, policy: Policy, clock: Clock, profiles: Profiles, offers: OfferStore
    ) -> None:
        super().__init__(policy=policy, clock=clock, ids=IdIndex(), listing=TextBuffer())
        self._profiles, self._offers = profiles, offers
        offers.slot_of = lambda name: self.slots.get(name, ABSENT)
        self.names: list[str | None] = []
        """By slot. It is only ever changed in place, so a hot path may keep hold of it."""
        self.slots: dict[str, int] = {}
        self.pinned: set[str] = set()
        """Those that were added by name, and are never idle."""
        self.retired: OrderedDict[str, None] = OrderedDict()
        """Those retired by name, oldest first. Being shown does not bring one back."""
        self.blocked: set[str] = set()
        """They keep their slots and their evidence, but every offer is made without them."""
        self.added_by_requests, self.logs_requests = 0, False
        self.retired_pending: Counter[str] = Counter()
        """The pending decisions on arms that are out of service."""
        self.features: OrderedDict[str, Features] = OrderedDict()
        """Of arms in service or not, with the latest described last."""
        self._last_described = b""
        self.on_removal: Callable[[], None] = lambda: None

    @kernel
    def offer(self, packed: Bytes) -> None:
        """Set the policy's menu to a list in MessagePack, or to all. New arms are added."""
        if not self.offer_known(packed):
            self.add_packed(packed)
            self.offer_known(packed)
        self.touch_offered()

    @kernel
    def offer_known(self, packed: Bytes) -> bool:
        """The same, unless the list is empty or has anything but arms in service."""
        menu, count = self.policy.menu, 0
        menu.limited_count = 0
        if not len(packed):
            return True
        header, self.mark = read_item(packed, 0), self.mark + 1
        listed = int(header.number) if header.kind == LIST else 0
        if self.ids.count > _CACHED_ARMS:
            self._prefetch(packed)
        item = header
        for _ in range(listed):
            item = read_item(packed, item.end)
            arm = self.ids.find(text_at(packed, item.span))
            if arm == ABSENT:
                return False
            if self.marks[arm] != self.mark:
                self.marks[arm], menu.limited[count], count = self.mark, arm, count + 1
        menu.limited_count = count
        self._sort_offered()
        return count > 0

    @virtual
    @kernel
    def _prefetch(self, packed: Bytes) -> None:
        """From names to buckets, to slots, to texts. The misses of each step overlap."""
        found, item = self.policy.menu.limited, read_item(packed, 0)
        count = min(int(item.number) if item.kind == LIST else 0, len(found))
        for place in range(count):
            item = read_item(packed, item.end)
            found[place] = item.span
            self.ids.prefetch(text_at(packed, item.span))
        for place in range(count):
            found[place] = max(self.ids.likely_slot(text_at(packed, found[place])), 0)
        for arm in found[:count]:
            prefetch(self.ids.text_of(arm), 0)
            prefetch(self.marks, arm)
            for values in (self.seen_at, self.policy.menu.scores, self.policy.menu.probabilities):
                prefetch(values, arm)

    @kernel
    def _sort_offered(self) -> None:
        """By slot, so that the order of a request's list changes no decision."""
        arms, count = self.policy.menu.limited, self.policy.menu.limited_count
        if self.ids.end <= _SCANNED_PER_OFFERED * count:
            place = arm = 0
            while place < count:  # With no branch on the mark, which would often be mispredicted.
                arms[place] = arm
                place, arm = place + (self.marks[arm] == self.mark), arm + 1
        else:
            self._sort_few()

    @virtual
    @kernel
    def _sort_few(self) -> None:
        """Of many in service. Counting the smaller ones has no branch to mispredict."""
        menu = self.policy.menu
        arms, count = menu.limited[: menu.limited_count], menu.limited_count
        if count <= _COUNTED_ARMS:
            for arm in arms:
                smaller = 0
                for place in range(count):
                    smaller += arms[place] < arm
                self.ordered[smaller] = arm
            for place in range(count):
                arms[place] = self.ordered[place]
        gap = count if count > _COUNTED_ARMS else 1
        while gap > 1:  # Shell sort.
            gap = gap // 4 | 1
            for end in range(gap, count):
                arm, place = arms[end], end
                while place >= gap and arms[place - gap] > arm:
                    arms[place], place = arms[place - gap], place - gap
                arms[place] = arm

    @kernel
    def restricts(self, exclude: Bytes) -> bool:
        """Whether an offer needs `exclude`."""
        return len(exclude) > 0 or self.has_blocks

    @kernel
    def exclude(self, packed: Bytes) -> None:
        """Take a list of arms off the menu, and the blocked ones."""
        at, self.mark = read_item(packed, 0).end if len(packed) else 0, self.mark + 1
        while at < len(packed):
            item = read_item(packed, at)
            arm, at = self.ids.find(text_at(packed, item.span)), item.end
            if arm != ABSENT:
                self.marks[arm] = self.mark
        if not self._drop_marked():
            self.refuse_exclusion()

    @kernel
    def exclude_shown(self, user: int) -> None:
        """Take the arms that the user has had off the menu, unless that would leave none."""
        self.mark += 1
        for entry in self.policy.pending.shown.of(user):
            self.marks[entry.arm] = self.mark
        for entry in self.policy.history.of(user):
            self.marks[entry.arm] = self.mark
        self._drop_marked()

    @kernel
    def exclude_slots(self, arms: Ints) -> bool:
        """The same for these arms. Says whether any is left."""
        self.mark += 1
        for arm in arms:
            self.marks[arm] = self.mark
        return self._drop_marked()

    @kernel
    def _drop_marked(self) -> bool:
        """Take the marked and the blocked arms off the menu, unless they are all of it."""
        menu, count, is_blocked = self.policy.menu, 0, self.is_blocked
        kept, first, marks, mark = menu.limited, menu.limited[0], self.marks, self.mark
        for arm in menu.offered():
            kept[np.uint64(count)] = arm
            count += (marks[np.uint64(arm)] != mark) & ~is_blocked[np.uint64(arm)]
        if count:
            menu.limited_count = count
        else:
            kept[0] = first
        return count > 0

    @kernel
    def listed(self) -> Bytes:
        """The menu as a list in MessagePack. It holds until the next call."""
        self.listing.end = 0
        pack_list(self.listing, len(self.policy.menu.offered()))
        for arm in self.policy.menu.offered():
            pack_text(self.listing, self.ids.text_of(arm))
        return self.listing.data[: self.listing.end]

    @kernel
    def touch_offered(self) -> None:
        """An arm that is offered by name is not idle."""
        menu = self.policy.menu
        for arm in menu.limited[: menu.limited_count]:
            self.seen_at[arm] = self.clock.elapsed

    @kernel
    def admit_shown(self, name: Bytes) -> int:
        """The slot of an arm that was shown, which is added if it is new. ABSENT if retired."""
        slot = self.ids.find(name)
        if slot == ABSENT and not self.is_retired(name):
            self.add_one(name)
            return self.ids.find(name)
        return slot

    @kernel
    def check_room(self, packed: Bytes, shown: Bytes) -> None:
        """Refuse an event whose new arms cannot be added."""
        offered = int(read_item(packed, 0).number) if len(packed) else 0
        if (self.is_closed or self.ids.count + offered + 1 > MAX_ARMS) and (offered or len(shown)):
            is_known = self.offer_known(packed) and (not len(shown) or self.ids.find(shown) >= 0)
            if not is_known:
                self.check_packed(packed, shown)

    @kernel
    def require_any(self, packed: Bytes, shown: Bytes) -> None:
        """Refuse a decision with no arm to choose. The one shown will do, if there is no other."""
        if not (self.ids.count or len(packed)):
            if len(shown):
                self.admit_shown(shown)
            self.refuse_if_none()

    @callback
    def keep_out(self, name: Bytes) -> None:
        self.retire([str_of(name)])

    @callback
    def check_any_left(self, offered: Bytes, exclude: Bytes) -> None:
        """For a list with new arms, before they are added."""
        if not set(_names_in(offered)).difference(_names_in(exclude), self.blocked):
            self.refuse_exclusion()

    @callback
    def check_shown_will_do(self, shown: Bytes, exclude: Bytes) -> None:
        """With no arm in service and none on offer."""
        if not len(shown) or str_of(shown) in self.retired:
            self.refuse_if_none()
        if str_of(shown) in self.blocked or str_of(shown) in _names_in(exclude):
            self.refuse_exclusion()

    @callback
    def add_packed(self, packed: Bytes) -> None:
        self.admit(_names_in(packed))

    @callback
    def add_one(self, name: Bytes) -> None:
        self.admit([str_of(name)])

    @callback
    def is_retired(self, name: Bytes) -> int:
        return self.is_closed or str_of(name) in self.retired

    @callback
    def check_packed(self, packed: Bytes, shown: Bytes) -> None:
        is_named = len(shown) and str_of(shown) not in self.retired
        self.requested(_names_in(packed) + [str_of(shown)] * bool(is_named))

    @callback
    def refuse_if_none(self) -> None:
        if not self.slots:
            raise InputError(
                "There are no arms to choose from.",
                "Give them at the start (--arms a,b,c), or name them in each arrival's `arms`.",
                field="arms",
            )

    @callback
    def refuse_exclusion(self) -> None:
        if self.blocked:
            cause, cure = "Every arm on offer is blocked or excluded.", "Offer another, or add one."
            raise InputError(cause, cure, field="arms")
        cause, cure = "`exclude` leaves no arm to choose.", "Offer another, or exclude fewer."
        raise InputError(cause, cure, field="exclude")

    @callback
    def describe_packed(self, packed: Bytes) -> None:
        if bytes(packed) != self._last_described:  # Most arrivals repeat the last one's.
            self.describe(msgspec.msgpack.decode(bytes(packed)))
            self._last_described = bytes(packed)

    @callback
    def count_retired_pending(self, name: Bytes, change: int) -> None:
        self.retired_pending[str_of(name)] += change
        if self.retired_pending[str_of(name)] <= 0:
            del self.retired_pending[str_of(name)]

    def unknown(self, names: Iterable[str]) -> list[str]:
        """Those of these checked names that would be added, if they are within the limit."""
        new = list({name: None for name in names if name not in self.slots})
        if len(self.slots) + len(new) > MAX_ARMS:
            raise InputError(
                f"The arm {quoted(new[MAX_ARMS - len(self.slots)])} would pass the limit of "
                f"{MAX_ARMS:,} arms.",
                "Check which column holds the arm, or retire old arms with --arm-idle.",
                field="arms",
            )
        return new

    def requested(self, names: Iterable[str]) -> list[str]:
        """`unknown`, for those that a request names."""
        new = self.unknown(names)
        if self.is_closed and (strangers := [name for name in new if name not in self.blocked]):
            raise InputError(
                f"There is no arm {quoted(strangers[0])}, and no request may add one.",
                did_you_mean(strangers[0], self.slots) or "Add it, or turn closed arms off.",
                field="arms",
            )
        return new

    def admit(self, names: Iterable[str]) -> None:
        """`add`, for those that a request names. One may be a slip, so a service logs them."""
        self.add(new := self.requested(names))
        for name in (name for name in new if name not in self.blocked):
            count = self.added_by_requests = self.added_by_requests + 1
            if self.logs_requests and (count <= _LOGGED_ARMS or count.bit_count() == 1):
                _log.info(
                    f"A request put the new arm {quoted(name)} in service ({count:,} so far). If "
                    "that is a slip, block it. --closed-arms refuses such requests."
                )

    def set_blocked(self, names: set[str]) -> None:
        self.blocked, self.has_blocks, self.is_blocked[:] = names, bool(names), False
        self.is_blocked[[self.slots[name] for name in names if name in self.slots]] = True
        self.blocked_slots = int(self.is_blocked.sum())
        self.changes += 1

    def available(self) -> list[str]:
        """Those in service that are not blocked."""
        return [name for name in self.names if name and name not in self.blocked]

    def add(self, names: Collection[str], pinned: bool = False) -> None:
        """Put in service those that are new or retired. An error adds none."""
        slots = {name: self.ids.add(bytes_of(name.encode())) for name in self.unknown(names)}
        self.pinned.update(names if pinned else ())
        if not slots:
            return
        if self.ids.end > len(self.seen_at):
            rows = max(self.ids.end, len(self.seen_at) * 9 // 8)
            for part in self.parts_by_arm():
                part.resize("arm", rows)
        self.names += [None] * (self.ids.end - len(self.names))
        self.slots |= slots
        self.changes += 1
        self._list_slots()
        for name, slot in slots.items():
            self.names[slot] = name
            self.seen_at[slot] = self.clock.elapsed
            self.policy.pending.by_arm[slot] = self.retired_pending.pop(name, 0)
            self.retired.pop(name, None)
        if not self.blocked.isdisjoint(slots):
            self.set_blocked(self.blocked)
        self.policy.offers.start(np.array(list(slots.values())))
        self.policy.name_arms({slot: name for name, slot in slots.items()})
        for name, slot in slots.items():
            if name in self.features:
                self._describe_slot(slot, self.features[name])

    @contextmanager
    def lending(self, names: list[str]) -> Iterator[None]:
        """Have these unknown arms in service for a while. Nothing may be learned meanwhile."""
        end, pending = self.ids.end, self.retired_pending.copy()
        retired, self.retired = self.retired, OrderedDict()
        self.add(names)
        try:
            yield
        finally:
            slots = np.array([self.slots.pop(name) for name in names])
            for slot in slots:
                self.names[slot] = None
            self.retired, self.retired_pending, self.names[end:] = retired, pending, []
            self._free(slots)
            self.ids.shorten(end)
            self.policy.menu.put_in_service(self.ids.slots())

    def _free(self, slots: Ints) -> None:
        self.blocked_slots -= int(self.is_blocked[slots].sum())
        for part in self.parts_by_arm():
            part.clear("arm", slots)
        for slot in slots.tolist() if self._offers.has_vectors else ():
            self._offers.describe_arm(slot, {})
        self.ids.remove_all(slots)

    def _describe_slot(self, slot: int, features: Features) -> None:
        self.policy.describe_arm(slot, hashed(features))
        self._offers.describe_arm(slot, features)

    def describe(self, by_arm: Mapping[str, Features]) -> None:
        """Give arms these checked features in place of any they had. It puts none in service."""
        self._last_described = b""
        self._offers.note_lengths(by_arm.values())
        for name, features in by_arm.items():
            if features != self.features.get(name, {}):
                self.features[name] = features
                self.features.move_to_end(name)
                if name in self.slots:
                    self._describe_slot(self.slots[name], features)
        while len(self.features) > MAX_DESCRIBED_ARMS:
            name, features = self.features.popitem(last=False)
            if name in self.slots:
                self.features[name] = features

    def retire(self, names: list[str]) -> None:
        """Take arms out of service until they are added or offered again."""
        self.retired.update(dict.fromkeys(names))
        while len(self.retired) > MAX_RETIRED_ARMS:
            self.retired.popitem(last=False)
        self._remove(names)

    def warn_of_unknown(self, retiring: list[str]) -> None:
        """A misspelt name would leave the arm that was meant in service."""
        unknown = [name for name in retiring if name not in self.slots and name not in self.retired]
        if unknown:
            _log.warning(
                f"No arm in service is called {quoted(unknown[0])}"
                + (f", nor by {len(unknown) - 1:,} more of the names" if unknown[1:] else "")
                + ", so nothing was taken out for it. "
                + (did_you_mean(unknown[0], self.slots) or "Check the spelling.")
            )

    def retire_idle(self, idle_seconds: float) -> None:
        idle = [
            name
            for name, slot in self.slots.items()
            if self.clock.elapsed - self.seen_at[slot] > idle_seconds
            and name not in self.pinned
            and not self.policy.pending.by_arm[slot]  # Its open windows have more to teach.
        ]
        if len(idle) < len(self.slots):  # Otherwise it is the traffic that has paused.
            self._remove(idle)

    def list_names(self) -> None:
        """To be called when `ids` has changed."""
        self.names[:] = self.ids.names()
        self.slots = {name: slot for slot, name in enumerate(self.names) if name is not None}
        self.policy.menu.put_in_service(self.ids.slots())

    def _list_slots(self) -> None:
        """After arms were added. Mostly they are the last."""
        menu, count = self.policy.menu, self.ids.count
        listed = menu.in_service_count
        if count == self.ids.end and (not listed or menu.in_service[listed - 1] == listed - 1):
            menu.in_service[listed:count], menu.in_service_count = range(listed, count), count
        else:
            menu.put_in_service(self.ids.slots())

    def parts_by_arm(self) -> tuple[State, ...]:
        return self, self.policy, self.policy.pending, self._profiles

    def _remove(self, names: list[str]) -> None:
        removed = {name: self.slots[name] for name in names if name in self.slots}
        if not removed:
            return
        slots, pending = np.array(sorted(removed.values())), self.policy.pending
        self.retired_pending += Counter(
            {name: int(pending.by_arm[a]) for name, a in removed.items()}
        )
        is_retired = np.zeros(len(self.seen_at), np.bool_)
        is_retired[slots] = True
        self.policy.retire(is_retired)
        pending.remove_arms(is_retired)
        self._free(slots)
        self.pinned -= removed.keys()
        self.list_names()
        self.on_removal()
        self.policy.refresh()
