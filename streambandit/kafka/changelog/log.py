"""A partition's state on Kafka: a snapshot of its engine, then a journal of what followed.

Each transaction adds one numbered journal payload. A new snapshot rides on the next few
transactions, so that none is large; once it is whole, all that came before it can be deleted.
A list of the arms follows each snapshot's start and each change, for the API's fallbacks. The
first partition also writes an overview of them all, for the API's reports.
"""

import logging
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import msgspec

from streambandit.errors import InputError, StateError
from streambandit.kafka.changelog.payloads import Payload, pack
from streambandit.kafka.errors import LostStateError
from streambandit.kafka.names import Topics
from streambandit.model.fields import FORGET
from streambandit.settings import JoinRules, Settings
from streambandit.stream.changes import Change
from streambandit.stream.columns import Events, batch_of
from streambandit.stream.control.comparison import Tally
from streambandit.stream.control.report import Overview
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, DecisionEvent, Forget, Reward

SNAPSHOT_CHUNKS_PER_TRANSACTION = 2
# A snapshot is due when replaying the journal would cost a few times more than loading it.
MIN_STEPS_BETWEEN_SNAPSHOTS = 500_000
SNAPSHOT_BYTES_PER_STEP = 30
STEPS_PER_PAYLOAD = 150
# A forgotten user waits a second, and a second for each of these, for a snapshot without them.
FORGET_BYTES_PER_SECOND = 4_000_000
SECONDS_BETWEEN_ARM_LISTS, SECONDS_BETWEEN_OVERVIEWS = 1.0, 2.0
_log = logging.getLogger("streambandit")


class Advance(msgspec.Struct, tag="advance"):
    """The clock moved on while the partition was idle."""

    time: float


class ClockSet(msgspec.Struct, tag="clock"):
    """The wall clock leapt to this time, and none has passed."""

    time: float


class Resume(msgspec.Struct, tag="resume"):
    """Live events have come after a gap that would erase the model."""

    time: float


class Position(NamedTuple):
    """How far the changes topic has been read."""

    topic_id: str | None = None
    offset: int = 0


class Heard(msgspec.Struct, tag="heard"):
    """A record of the changes topic, and the position after it."""

    position: Position
    change: Change


class Published(msgspec.Struct):
    """What the fronts show, and check a change against."""

    overview: Overview
    position: Position = Position()
    vector_lengths: dict[str, int] = {}


class ArmList(msgspec.Struct):
    in_service: list[str]
    retired: frozenset[str]
    """By an operator. The engine's own list also has the arms that only fallbacks have shown."""


Step = Events | Advance | ClockSet | Resume | Change | Heard
_OldStep = Arrival | DecisionEvent | Reward | Forget
"""Version 1 has single events, with a decision just before the arrival that it answers."""


class Manifest(msgspec.Struct, frozen=True):
    """A deployment as it was at a snapshot, which it leads."""

    events_topic: str
    partitions: int
    settings: Settings
    rules: JoinRules
    events_topic_id: str | None = None
    """Version 1 has none, and takes that of the topic which its first new worker finds."""

    def check_events_topic(self, topics: Topics) -> None:
        if self.events_topic != topics.events:
            raise StateError(
                f"{topics.state} holds the state of {self.events_topic}, not of {topics.events}.",
                "Check --topics, or start a new --name.",
            )


class _Journal(msgspec.Struct):
    next_offset: int
    steps: Sequence[Step | _OldStep]


class _Snapshot(msgspec.Struct):
    next_offset: int
    engine: memoryview
    retired: frozenset[str] = frozenset()
    position: Position = Position()


class ChangelogWrite(NamedTuple):
    records: list[tuple[bytes, bytes]]
    snapshot_start: int | None
    """The position in `records` at which a new snapshot starts."""
    snapshot_ends: bool


class Changelog:
    """An engine, and what has yet to be written about it."""

    def __init__(self, manifest: Manifest, engine: Engine) -> None:
        self.manifest = manifest
        self.engine = engine
        self.next_offset = 0
        """Of the events topic. It is kept here so that it can never disagree with the engine."""
        self.steps: list[Step] = []
        """What the engine was given since the last write."""
        self.position = Position()
        self.tallies: dict[int, Tally | None] = {}
        """The other partitions'."""
        self.has_overviews, self.is_overview_stale, self._next_overview = False, True, -math.inf
        self._retired = frozenset[str]()
        self._listed: ArmList | None = self._arm_list()
        self._next_listing = -math.inf
        self._written_offset = 0
        self._serial = 0
        self._journal_cost = 0
        self._snapshot_bytes = 0
        self._unsent_snapshot: list[tuple[bytes, bytes]] = []
        self._snapshot_due = math.inf

    @property
    def is_mid_snapshot(self) -> bool:
        return bool(self._unsent_snapshot)

    @property
    def _has_changed(self) -> bool:
        return bool(self.steps) or self.next_offset != self._written_offset

    def change_arms(self, change: Change) -> None:
        """By this worker's flags, or for the new arms of another partition."""
        if change != Change():
            self._apply(change)
            self.steps.append(change)

    def hear(self, changes: Iterable[Heard]) -> None:
        for heard in changes:
            if refusal := self._apply_heard(heard):
                _log.warning("A change was not made: %s", refusal)
            self.steps.append(heard)
            self._next_overview = -math.inf

    def _apply_heard(self, heard: Heard) -> InputError | None:
        self.position = heard.position
        try:
            self._apply(heard.change)
        except InputError as error:
            return error
        return None

    def _apply(self, change: Change) -> None:
        self.engine.change(change)
        self._retired = self._retired.union(change.retired).difference(change.added)
        self.is_overview_stale = True

    def overview(self) -> Overview:
        return self.engine.overview(self.tallies.values())

    def sums(self) -> bytes:
        """The bandit's, with our share of the comparison beside them."""
        sums, tally = self.engine.bandit.export_sums(), self.engine.tally
        fields = msgspec.msgpack.decode(sums, type=dict[str, msgspec.Raw]) if tally else {}
        return msgspec.msgpack.encode(fields | {"tally": tally}) if tally else sums

    def _arm_list(self) -> ArmList:
        arms = self.engine.bandit.arms
        return ArmList(arms, self._retired and self._retired.difference(arms))

    def _has_arms_to_list(self, now: float) -> bool:
        return now >= self._next_listing and self._listed != self._arm_list()

    def _has_overview_due(self, now: float) -> bool:
        return self.has_overviews and self.is_overview_stale and now >= self._next_overview

    def take_lists(self) -> list[tuple[bytes, bytes]]:
        """What follows the start of a snapshot, for the fronts."""
        return self._take_arm_list() + (self._take_overview() if self.has_overviews else [])

    def _take_arm_list(self) -> list[tuple[bytes, bytes]]:
        self._listed = self._arm_list()
        return pack("arms", self._serial, msgspec.msgpack.encode(self._listed))

    def _take_overview(self) -> list[tuple[bytes, bytes]]:
        self.is_overview_stale, lengths = False, self.engine.bandit.driver.offers.lengths
        published = Published(self.overview(), self.position, lengths)
        return pack("overview", self._serial, msgspec.msgpack.encode(published))

    def note_forget(self, now: float) -> None:
        wait_seconds = 1 + self._snapshot_bytes / FORGET_BYTES_PER_SECOND
        self._snapshot_due = min(self._snapshot_due, now + wait_seconds)

    def request_snapshot(self) -> None:
        """Unless the last one is up to date."""
        if self._journal_cost or self._has_changed:
            self.require_snapshot()

    def require_snapshot(self) -> None:
        self._snapshot_due = -math.inf

    def wants_write(self, now: float) -> bool:
        has_lists = self._has_arms_to_list(now) or self._has_overview_due(now)
        return self.is_mid_snapshot or now >= self._snapshot_due or has_lists

    def take_write(self, now: float) -> ChangelogWrite:
        """The state's share of the next transaction."""
        records = self._take_journal() if self._has_changed else []
        limit = max(MIN_STEPS_BETWEEN_SNAPSHOTS, self._snapshot_bytes / SNAPSHOT_BYTES_PER_STEP)
        start = None
        if not self.is_mid_snapshot and (now >= self._snapshot_due or self._journal_cost > limit):
            start = len(records)
            self._unsent_snapshot = self.take_snapshot()
        chunks = self._unsent_snapshot[:SNAPSHOT_CHUNKS_PER_TRANSACTION]
        del self._unsent_snapshot[: len(chunks)]
        records += chunks
        if start is not None or self._has_arms_to_list(now):
            records += self._take_arm_list()
            self._next_listing = now + SECONDS_BETWEEN_ARM_LISTS
        if (start is not None and self.has_overviews) or self._has_overview_due(now):
            records += self._take_overview()
            self._next_overview = now + SECONDS_BETWEEN_OVERVIEWS
        return ChangelogWrite(records, start, bool(chunks) and not self.is_mid_snapshot)

    def _take_journal(self) -> list[tuple[bytes, bytes]]:
        body = msgspec.msgpack.encode(_Journal(self.next_offset, self.steps))
        self._serial += 1
        self._journal_cost += _cost(self.steps)
        self.steps, self._written_offset = [], self.next_offset
        return pack("journal", self._serial, body)

    def take_snapshot(self) -> list[tuple[bytes, bytes]]:
        engine = memoryview(self.engine.to_bytes())
        body = msgspec.msgpack.encode(
            _Snapshot(self.next_offset, engine, self._retired, self.position)
        )
        self._snapshot_bytes, self._journal_cost, self._snapshot_due = len(body), 0, math.inf
        settings, rules = self.engine.bandit.settings, self.engine.rules
        self.manifest = msgspec.structs.replace(self.manifest, settings=settings, rules=rules)
        manifest = pack("manifest", self._serial, msgspec.msgpack.encode(self.manifest))
        return manifest + pack("snapshot", self._serial, body)

    @classmethod
    def from_snapshot(cls, manifest: Manifest, payload: Payload) -> "Changelog":
        snapshot = msgspec.msgpack.decode(payload.body, type=_Snapshot)
        log = cls(manifest, Engine.from_bytes(bytes(snapshot.engine)))
        log.next_offset = log._written_offset = snapshot.next_offset
        log._serial, log._retired, log.position = (
            payload.serial,
            snapshot.retired,
            snapshot.position,
        )
        log._listed = log._arm_list()
        log._snapshot_bytes = len(payload.body)
        return log

    def replay(self, payload: Payload) -> None:
        journal = msgspec.msgpack.decode(payload.body, type=_Journal)
        for step in (steps := list(_in_batches(journal.steps))):
            if isinstance(step, Advance):
                self.engine.close_windows(step.time)
            elif isinstance(step, Change):
                self._apply(step)
            elif isinstance(step, Heard):
                self._apply_heard(step)
            elif isinstance(step, ClockSet):
                self.engine.skip_to(step.time)
            elif isinstance(step, Resume):
                self.engine.resume_at(step.time)
            else:
                self.engine.process(batch := step.batch())  # It refuses what it did the first time.
                if (batch.rows["kind"] == FORGET).any():
                    self.require_snapshot()
        self.next_offset = self._written_offset = journal.next_offset
        self._serial, self._listed = payload.serial, None  # The last list may not have been due.
        self._journal_cost += _cost(steps)


def _cost(steps: Iterable[Step]) -> int:
    sizes = (len(each.columns["kind"]) // 8 if isinstance(each, Events) else 1 for each in steps)
    return STEPS_PER_PAYLOAD + sum(sizes)


def _in_batches(steps: Iterable[Step | _OldStep]) -> Iterator[Step]:
    events, decided = list[object](), dict[str, object]()
    for step in steps:
        if isinstance(step, DecisionEvent):
            decided = {"decided": step.arm, "probability": step.probability}
        elif isinstance(step, Step):
            yield from [Events.of(batch_of(events)), step] if events else [step]
            events = []
        else:
            fields = msgspec.to_builtins(step)
            if "shown" in fields:  # Its probability is the other system's.
                decided.pop("probability", None)
            events.append(fields | decided)
            decided = {}
    if events:
        yield Events.of(batch_of(events))


class Stored(NamedTuple):
    """The payloads of a state partition that still matter."""

    manifest: Payload
    snapshot: Payload
    journal: list[Payload]

    @classmethod
    def gather(cls, payloads: Iterable[Payload], source: str) -> "Stored":
        manifest, whole, journal = None, None, []
        for payload in payloads:
            if payload.kind == "manifest":
                manifest = payload
            elif payload.kind == "journal":
                journal.append(payload)
            elif payload.kind == "snapshot" and manifest:
                whole = (manifest, payload)
                journal = [each for each in journal if each.offset > payload.offset]
        if not whole or any(
            each.serial != serial for serial, each in enumerate(journal, whole[1].serial + 1)
        ):
            raise lost_records(source)
        return cls(*whole, journal)

    def restore(self, outside_sums: dict[int, bytes]) -> Changelog:
        """Sums are not journaled: the newest stand in for those that were current at the time."""
        log = Changelog.from_snapshot(read_manifest(self.manifest), self.snapshot)
        for number, sums in outside_sums.items():
            log.engine.bandit.absorb_sums(str(number), sums)
        for payload in self.journal:
            log.replay(payload)
        return log


def read_manifest(payload: Payload) -> Manifest:
    return msgspec.msgpack.decode(payload.body, type=Manifest)


def lost_records(source: str) -> LostStateError:
    return LostStateError(f"{source} has lost records, so its state cannot be restored.")
