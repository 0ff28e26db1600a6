"""A change of arms or settings, as it is journalled, and what it leaves."""

from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any

import msgspec
from msgspec.structs import replace

from streambandit.bandit import Bandit
from streambandit.errors import InputError, quoted
from streambandit.limits import MAX_ARMS
from streambandit.model.arguments import checked_blocks
from streambandit.model.arms import did_you_mean
from streambandit.settings import JoinRules, Settings, changed, values_of

_RECENT_CHANGES, _NAMED_ARMS = 20, 5


class Change(msgspec.Struct, tag="arms", frozen=True, omit_defaults=True):
    """It is made whole or not at all. Its names and features have been checked."""

    added: tuple[str, ...] = ()
    retired: tuple[str, ...] = ()
    features: dict[str, dict[str, Any]] = {}
    labels: tuple[str, ...] = ()
    may_idle: bool = False
    blocked: tuple[str, ...] = ()
    settings: dict[str, Any] = {}
    is_by_hand: bool = False
    """Only then does adding an arm lift its block, and are arms listed among the changes."""
    is_flags: bool = False
    """If so, what earlier flags have said already does not undo the changes made since."""
    time: float | None = None


class Entry(msgspec.Struct, frozen=True):
    """A change, for people to read."""

    time: float | None
    text: str


class Configuration(msgspec.Struct, frozen=True):
    """All that changes have left, but for the arms in service and their features."""

    settings: Settings
    rules: JoinRules
    blocked: frozenset[str] = frozenset()
    flags: Change = Change()
    """The latest that flags have said of each setting, and of each arm blocked or retired."""
    recent: tuple[Entry, ...] = ()
    """The latest comes first."""

    def values(self) -> dict[str, Any]:
        return values_of(self.settings, self.rules)

    def after(self, change: Change) -> "Configuration":
        """One that cannot be made is an `InputError`."""
        if both := set(change.added) & {*change.retired, *change.blocked * change.is_by_hand}:
            cause = f"{quoted(min(both))} is to be both added and taken out."
            raise InputError(cause, "Keep one.", field="block")
        values, blocks, flags = change.settings, set(change.blocked), self.flags
        lifted = set(change.added * change.is_by_hand)
        if change.is_flags:
            values = {k: v for k, v in values.items() if flags.settings.get(k) != _as_stored(v)}
            lifted = set(change.added).intersection(flags.blocked) - blocks
            flags = Change(
                retired=tuple(sorted({*flags.retired, *change.retired}.difference(change.added))),
                blocked=tuple(sorted(blocks.union(flags.blocked) - lifted)),
                settings=flags.settings | _as_stored(change.settings),
            )
            blocks.difference_update(self.flags.blocked)
        blocked = frozenset(checked_blocks(blocks | self.blocked - lifted))
        after = Configuration(*changed(self.settings, self.rules, values), blocked, flags)
        text = " ".join(self._sentences(change, after))
        recent = (Entry(change.time, text),) * bool(text) + self.recent
        return replace(after, recent=recent[:_RECENT_CHANGES])

    def _sentences(self, change: Change, after: "Configuration") -> Iterator[str]:
        before = self.values()
        for name, value in after.values().items():
            if value != before[name]:
                yield f"Changed {name} from {shown(before[name])} to {shown(value)}."
        lifted = self.blocked - after.blocked
        for verb, arms in [
            ("Blocked", after.blocked - self.blocked),
            ("Unblocked", lifted),
            ("Added", set(change.added * change.is_by_hand) - lifted),
            ("Described", change.features if change.is_by_hand else ()),
        ]:
            if arms:
                yield f"{verb} {_listed(arms)}."

    def overruled(self, flags: Change) -> Iterator[str]:
        """A warning for each of a start's flags that a later change has overruled."""
        cure = "`streambandit change` can set it back."
        for name, value in self.values().items():
            if name in flags.settings and _as_stored(value) != _as_stored(flags.settings[name]):
                yield f"{name} stays {shown(value)}: it was changed since its flag was. {cure}"
        if arms := set(flags.added).intersection(self.blocked).difference(flags.blocked):
            yield f"--arms does not lift the block on {_listed(arms)}. `change --add` does."
        if arms := set(flags.blocked) - self.blocked:
            yield f"--block is not applied to {_listed(arms)}, added since it was first set. {cure}"


def doubts(change: Change, known: Collection[str]) -> Iterator[str]:
    """About the arms that it names and that are not `known`. One may be misspelt."""
    baseline = change.settings.get("baseline") or ()
    for role, arms in [("blocked", change.blocked), ("the baseline", baseline)]:
        listed = [arms] if isinstance(arms, str | int) else arms
        unknown = [arm for arm in map(str, listed) if arm not in known and arm not in change.added]
        if unknown and known:
            yield (
                f"No arm in service is called {_listed(unknown)}. It is {role} all the same. "
                + (did_you_mean(unknown[0], known) or "Check the spelling.")
            )


def take_over(new: Bandit, old: Bandit) -> None:
    """Give a bandit all that was decided for the one whose place it takes, and that one's time.

    It keeps what it has learned, its policy and its seed, and any setting that cannot change."""
    for name, value in msgspec.structs.asdict(old.settings).items():
        with suppress(InputError):
            new.configure(**{name: value})
    theirs, ours = old.driver.arms, new.driver.arms
    with suppress(InputError):  # Its vectors have other lengths.
        new.describe_arms({k: v for k, v in theirs.features.items() if k not in ours.features})
    ours.retire([name for name in theirs.retired if name not in theirs.slots])
    room = MAX_ARMS - len(ours.slots)
    missing = sorted(theirs.pinned.difference(ours.slots))[:room]
    ours.add(missing if ours.slots else list(theirs.slots), pinned=bool(ours.slots))
    ours.pinned |= theirs.pinned.intersection(ours.slots)
    ours.set_blocked(set(theirs.blocked))
    ours.added_by_requests, ours.logs_requests = theirs.added_by_requests, theirs.logs_requests
    new.sharing.sources.clear()
    new.add_labels(old.driver.contexts.saved().labels)
    new.driver.drift.alarms = old.drift_alarms
    new.driver.contexts.left_out = old.driver.contexts.left_out
    clock, running = new.driver.clock, old.driver.clock
    clock.watermark, clock.unconfirmed = running.watermark, running.unconfirmed


def shown(value: object) -> str:
    """
    >>> shown(None), shown(3600.0), shown(True), shown(("a", "b"))
    ('none', '3600', 'true', 'a, b')
    """
    if isinstance(value, tuple):
        return ", ".join(map(shown, value))
    if value is None or isinstance(value, bool):
        return str(value).lower()
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def _listed(arms: Collection[str]) -> str:
    more = f" and {len(arms) - _NAMED_ARMS:,} more" * (len(arms) > _NAMED_ARMS)
    return ", ".join(map(quoted, sorted(arms)[:_NAMED_ARMS])) + more


def _as_stored(value: Any) -> Any:
    """Tuples come back from a file as lists."""
    return msgspec.json.decode(msgspec.json.encode(value))
