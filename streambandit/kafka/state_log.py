"""A partition's state on Kafka: a snapshot of its engine, then a journal of what followed.

Each transaction adds one numbered journal entry. A new snapshot rides on the next few
transactions, so that none is large; once it is whole, all that came before it can be deleted.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import msgspec

from streambandit.bandit import Bandit
from streambandit.errors import InputError, StateError
from streambandit.kafka.entries import Entry, pack
from streambandit.settings import JoinRules, Settings
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, DecisionEvent, Forget, Reward

SNAPSHOT_CHUNKS_PER_TRANSACTION = 2
# A snapshot is due when replaying the journal would cost a few times more than loading it.
MIN_STEPS_BETWEEN_SNAPSHOTS = 100_000
SNAPSHOT_BYTES_PER_STEP = 100
STEPS_PER_ENTRY = 30
# A forgotten user waits a second, and a second for each of these, for a snapshot without them.
FORGET_BYTES_PER_SECOND = 4_000_000


class Advance(msgspec.Struct, tag="advance"):
    """The clock moved on while the partition was idle."""

    time: float


class ArmChange(msgspec.Struct, tag="arms", frozen=True):
    """What a worker's --arms and --retire ask for."""

    added: tuple[str, ...] = ()
    retired: tuple[str, ...] = ()

    def apply(self, bandit: Bandit) -> None:
        bandit.add_arms(self.added)
        bandit.retire(*self.retired)


Step = Arrival | DecisionEvent | Reward | Forget | Advance | ArmChange
"""A decision stands just before the arrival that it answers."""


class Manifest(msgspec.Struct, frozen=True):
    """What a deployment was made with. It leads every snapshot, and so every state partition."""

    events_topic: str
    partitions: int
    settings: Settings
    rules: JoinRules


class _Journal(msgspec.Struct):
    next_offset: int
    steps: list[Step]


class _Snapshot(msgspec.Struct):
    next_offset: int
    engine: memoryview


class StateWrite(NamedTuple):
    records: list[tuple[bytes, bytes]]
    snapshot_start: int | None
    """The position in `records` at which a new snapshot starts."""
    snapshot_ends: bool


class StateLog:
    """An engine, and what has yet to be written about it."""

    def __init__(self, manifest: Manifest, engine: Engine) -> None:
        self.manifest = manifest
        self.engine = engine
        self.next_offset = 0
        """Of the events topic. It is kept here so that it can never disagree with the engine."""
        self.steps: list[Step] = []
        """What the engine was given since the last write."""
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
        if change.added or change.retired:
            change.apply(self.engine.bandit)
            self.steps.append(change)

    def note_forget(self, now: float) -> None:
        wait_seconds = 1 + self._snapshot_bytes / FORGET_BYTES_PER_SECOND
        self._snapshot_due = min(self._snapshot_due, now + wait_seconds)

    def hasten_snapshot(self) -> None:
        if self._journal_cost or self._has_changed:
            self._snapshot_due = -math.inf

    def wants_write(self, now: float) -> bool:
        return self.is_mid_snapshot or now >= self._snapshot_due

    def take_write(self, now: float) -> StateWrite:
        """The state's share of the next transaction."""
        records = self._take_journal() if self._has_changed else []
        limit = max(MIN_STEPS_BETWEEN_SNAPSHOTS, self._snapshot_bytes / SNAPSHOT_BYTES_PER_STEP)
        start = None
        if not self.is_mid_snapshot and (now >= self._snapshot_due or self._journal_cost > limit):
            start = len(records)
            self._unsent_snapshot = self.take_snapshot()
        riders = self._unsent_snapshot[:SNAPSHOT_CHUNKS_PER_TRANSACTION]
        del self._unsent_snapshot[: len(riders)]
        return StateWrite(records + riders, start, bool(riders) and not self.is_mid_snapshot)

    def _take_journal(self) -> list[tuple[bytes, bytes]]:
        body = msgspec.msgpack.encode(_Journal(self.next_offset, self.steps))
        self._serial += 1
        self._journal_cost += STEPS_PER_ENTRY + len(self.steps)
        self.steps, self._written_offset = [], self.next_offset
        return pack("journal", self._serial, body)

    def take_snapshot(self) -> list[tuple[bytes, bytes]]:
        engine = memoryview(self.engine.to_bytes())
        body = msgspec.msgpack.encode(_Snapshot(self.next_offset, engine))
        self._snapshot_bytes, self._journal_cost, self._snapshot_due = len(body), 0, math.inf
        manifest = pack("manifest", self._serial, msgspec.msgpack.encode(self.manifest))
        return manifest + pack("snapshot", self._serial, body)

    @classmethod
    def from_snapshot(cls, manifest: Manifest, entry: Entry) -> "StateLog":
        snapshot = msgspec.msgpack.decode(entry.body, type=_Snapshot)
        log = cls(manifest, Engine.from_bytes(bytes(snapshot.engine)))
        log.next_offset = log._written_offset = snapshot.next_offset
        log._serial = entry.serial
        log._snapshot_bytes = len(entry.body)
        return log

    def replay(self, entry: Entry) -> None:
        journal = msgspec.msgpack.decode(entry.body, type=_Journal)
        handle, decided = self.engine.handle, None
        for step in journal.steps:
            if isinstance(step, DecisionEvent):
                decided = step
            elif isinstance(step, Advance):
                self.engine.advance(step.time)
            elif isinstance(step, ArmChange):
                step.apply(self.engine.bandit)
            elif decided is not None:
                handle(step, decided)
                decided = None
            else:
                try:
                    handle(step)
                except InputError:
                    continue  # As it was refused the first time.
                if isinstance(step, Forget):
                    self._snapshot_due = -math.inf
        self.next_offset = self._written_offset = journal.next_offset
        self._serial = entry.serial
        self._journal_cost += STEPS_PER_ENTRY + len(journal.steps)


class Stored(NamedTuple):
    """The entries of a state partition that still matter."""

    manifest: Entry
    snapshot: Entry
    journal: list[Entry]

    @classmethod
    def gather(cls, entries: Iterable[Entry], source: str) -> "Stored":
        manifest, whole, journal = None, None, []
        for entry in entries:
            if entry.kind == "manifest":
                manifest = entry
            elif entry.kind == "journal":
                journal.append(entry)
            elif entry.kind == "snapshot" and manifest:
                whole = (manifest, entry)
                journal = [each for each in journal if each.serial > entry.serial]
        if not whole or any(
            each.serial != serial for serial, each in enumerate(journal, whole[1].serial + 1)
        ):
            raise lost_records(source)
        return cls(*whole, journal)

    def restore(self, outside_sums: dict[int, bytes]) -> StateLog:
        """Sums are not journaled: the newest stand in for those that were current at the time."""
        log = StateLog.from_snapshot(read_manifest(self.manifest), self.snapshot)
        for number, sums in outside_sums.items():
            log.engine.bandit.absorb_sums(str(number), sums)
        for entry in self.journal:
            log.replay(entry)
        return log


def read_manifest(entry: Entry) -> Manifest:
    return msgspec.msgpack.decode(entry.body, type=Manifest)


def lost_records(source: str) -> StateError:
    return StateError(
        f"{source} has lost records, so its state cannot be restored. "
        "Start a new --name, with --state if you have an exported one."
    )
