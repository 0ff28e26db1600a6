"""A partition's state on Kafka: a snapshot of its engine, then a journal of what followed.

Each transaction adds one numbered journal payload. A new snapshot rides on the next few
transactions, so that none is large; once it is whole, all that came before it can be deleted.
A list of the arms follows each snapshot's start and each change, for the API's fallbacks.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import msgspec

from streambandit.errors import StateError
from streambandit.kafka.changelog.payloads import Payload, pack
from streambandit.kafka.errors import LostStateError
from streambandit.kafka.names import Topics
from streambandit.model.fields import FORGET
from streambandit.settings import JoinRules, Settings
from streambandit.stream.columns import Events, batch_of
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, DecisionEvent, Forget, Reward

SNAPSHOT_CHUNKS_PER_TRANSACTION = 2
# A snapshot is due when replaying the journal would cost a few times more than loading it.
MIN_STEPS_BETWEEN_SNAPSHOTS = 500_000
SNAPSHOT_BYTES_PER_STEP = 30
STEPS_PER_PAYLOAD = 150
# A forgotten user waits a second, and a second for each of these, for a snapshot without them.
FORGET_BYTES_PER_SECOND = 4_000_000
SECONDS_BETWEEN_ARM_LISTS = 1.0


class Advance(msgspec.Struct, tag="advance"):
    """The clock moved on while the partition was idle."""

    time: float


class ClockSet(msgspec.Struct, tag="clock"):
    """The wall clock leapt to this time, and none has passed."""

    time: float


class Resume(msgspec.Struct, tag="resume"):
    """Live events have come after a gap that would erase the model."""

    time: float


class ArmChange(msgspec.Struct, tag="arms", frozen=True):
    """What a worker's flags say of arms and labels, or the new arms of another partition."""

    added: tuple[str, ...] = ()
    retired: tuple[str, ...] = ()
    features: dict[str, dict[str, Any]] = {}
    labels: tuple[str, ...] = ()
    may_idle: bool = False


class ArmList(msgspec.Struct):
    in_service: list[str]
    retired: frozenset[str]
    """By an operator. The engine's own list also has the arms that only fallbacks have shown."""


Step = Events | Advance | ClockSet | Resume | ArmChange
_OldStep = Arrival | DecisionEvent | Reward | Forget
"""Version 1 has single events, with a decision just before the arrival that it answers."""


class Manifest(msgspec.Struct, frozen=True):
    """What a deployment was made with. It leads every snapshot, and so every state partition."""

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

    def change_arms(self, change: ArmChange) -> None:
        if change != ArmChange():
            self._apply_to_arms(change)
            self.steps.append(change)

    def _apply_to_arms(self, change: ArmChange) -> None:
        bandit = self.engine.bandit
        bandit.describe_arms(change.features)
        bandit.add_labels(change.labels)
        bandit.add_arms(change.added, may_idle=change.may_idle)
        bandit.retire(*change.retired)
        self._retired = self._retired.union(change.retired).difference(change.added)

    def _arm_list(self) -> ArmList:
        arms = self.engine.bandit.arms
        return ArmList(arms, self._retired and self._retired.difference(arms))

    def _has_arms_to_list(self, now: float) -> bool:
        return now >= self._next_listing and self._listed != self._arm_list()

    def take_arm_list(self) -> list[tuple[bytes, bytes]]:
        self._listed = self._arm_list()
        return pack("arms", self._serial, msgspec.msgpack.encode(self._listed))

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
        return self.is_mid_snapshot or now >= self._snapshot_due or self._has_arms_to_list(now)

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
            records += self.take_arm_list()
            self._next_listing = now + SECONDS_BETWEEN_ARM_LISTS
        return ChangelogWrite(records, start, bool(chunks) and not self.is_mid_snapshot)

    def _take_journal(self) -> list[tuple[bytes, bytes]]:
        body = msgspec.msgpack.encode(_Journal(self.next_offset, self.steps))
        self._serial += 1
        self._journal_cost += _cost(self.steps)
        self.steps, self._written_offset = [], self.next_offset
        return pack("journal", self._serial, body)

    def take_snapshot(self) -> list[tuple[bytes, bytes]]:
        engine = memoryview(self.engine.to_bytes())
        body = msgspec.msgpack.encode(_Snapshot(self.next_offset, engine, self._retired))
        self._snapshot_bytes, self._journal_cost, self._snapshot_due = len(body), 0, math.inf
        manifest = pack("manifest", self._serial, msgspec.msgpack.encode(self.manifest))
        return manifest + pack("snapshot", self._serial, body)

    @classmethod
    def from_snapshot(cls, manifest: Manifest, payload: Payload) -> "Changelog":
        snapshot = msgspec.msgpack.decode(payload.body, type=_Snapshot)
        log = cls(manifest, Engine.from_bytes(bytes(snapshot.engine)))
        log.next_offset = log._written_offset = snapshot.next_offset
        log._serial, log._retired = payload.serial, snapshot.retired
        log._listed = log._arm_list()
        log._snapshot_bytes = len(payload.body)
        return log

    def replay(self, payload: Payload) -> None:
        journal = msgspec.msgpack.decode(payload.body, type=_Journal)
        for step in (steps := list(_in_batches(journal.steps))):
            if isinstance(step, Advance):
                self.engine.close_windows(step.time)
            elif isinstance(step, ArmChange):
                self._apply_to_arms(step)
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
