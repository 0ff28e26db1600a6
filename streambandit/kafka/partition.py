"""One partition's work: records in, transactions out. It does no I/O and reads no clock."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import msgspec

from streambandit.errors import InputError
from streambandit.kafka.clients.interface import Batch, Record
from streambandit.kafka.entries import pack
from streambandit.kafka.names import Topics
from streambandit.kafka.routing import Rejected, key_hash
from streambandit.kafka.state_log import Advance, StateLog, StateWrite
from streambandit.kafka.topics import MAX_EVENT_BYTES
from streambandit.limits import MAX_ID_CHARACTERS
from streambandit.logs.options import ReadOptions
from streambandit.stream.counts import Counts
from streambandit.stream.decoding import decode_event
from streambandit.stream.events import DecisionEvent, Event, Forget, Outcome, Output, Reward

MAX_IDLE_STEP_SECONDS = 2.0
"""A longer gap between two sightings of an empty partition was an outage, not idleness."""
MAX_CLOCK_SKEW_SECONDS = 60.0
MAX_UNWRITTEN_STEPS = 120
# Sums go out as often as each reader can afford to take in every partition's.
SUMS_PER_SECOND = 200
SUMS_BYTES_PER_SECOND = 4_000_000

_MAX_KEY_BYTES = 4 * MAX_ID_CHARACTERS
_encode = msgspec.json.Encoder().encode


@dataclass
class Results:
    """What one transaction carries, before it is encoded."""

    decisions: list[DecisionEvent] = field(default_factory=list)
    outcomes: list[Outcome] = field(default_factory=list)
    rejected: list[tuple[bytes | None, Rejected]] = field(default_factory=list)
    rerouted: list[tuple[int, bytes, Event]] = field(default_factory=list)
    arrival_times_ms: list[int] = field(default_factory=list)
    """The record time of each decision's arrival."""
    records: int = 0
    counts: Counts = field(default_factory=Counts)
    drift_alarms: int = 0


@dataclass(frozen=True)
class Transaction:
    batches: list[Batch]
    next_offset: int
    state: StateWrite
    results: Results


class Partition:
    def __init__(
        self,
        number: int,
        log: StateLog,
        topics: Topics,
        partition_counts: Mapping[str, int],
        reading: ReadOptions,
    ) -> None:
        self.log = log
        self._engine = log.engine
        self._number = number
        self._reading = reading
        self._topics = topics
        self._partition_counts = partition_counts
        self._partitions = log.manifest.partitions
        self._results = Results()
        self._written_counts = msgspec.structs.replace(self._engine.counts)
        self._written_alarms = self._engine.bandit.drift_alarms
        self._last_sighting: tuple[float, float | None] = (0.0, None)
        self._absorbed: dict[int, bytes] = {}
        self._sums_are_stale = self._partitions > 1
        self._sums_due = 0.0

    def handle(self, records: Sequence[Record], now: float) -> None:
        """Take the next records of the events topic."""
        for record in records:
            try:
                self._handle(record, now)
            except InputError as error:
                self._reject(record, "invalid", str(error))
        self.log.next_offset = records[-1].offset + 1
        self._results.records += len(records)

    def _handle(self, record: Record, now: float) -> None:
        value = record.value or b""
        if len(value) > MAX_EVENT_BYTES:
            raise InputError(f"the record is over {MAX_EVENT_BYTES:,} bytes. Drop unused fields.")
        event = decode_event(value, self._reading.anonymous, self._reading.time_format)
        if event is None:
            raise InputError(f"a decision is not input. Read them from {self._topics.decisions}.")
        if event.time is None:
            event.time = record.timestamp_ms / 1000
        if self._partitions > 1 and not self._belongs_here(event, record):
            return
        # Journaled first, since even a refused event may move the clock.
        steps = self.log.steps
        steps.append(event)
        for output in self._engine.handle(event):
            if type(output) is DecisionEvent:
                steps.insert(-1, output)
                self._results.decisions.append(output)
                self._results.arrival_times_ms.append(record.timestamp_ms)
            else:
                self._collect(output)
        if type(event) is Forget:
            self.log.note_forget(now)
            key_hash.cache_clear()

    def _belongs_here(self, event: Event, record: Record) -> bool:
        """If not, the event is sent on to its user's partition, or else rejected."""
        key = record.key if event.user is None else event.user.encode()
        if self._reading.anonymous and not isinstance(event, Forget) and event.user is None:
            # An anonymous visit lives where its id does. A reward's key may be its user.
            key = key if key and isinstance(event, Reward) else event.id.encode()
        if not key or len(key) > _MAX_KEY_BYTES:
            message = "the reward names no user, so its arrival cannot be found. Add the user."
            self._reject(record, "no-user", message)
            return False
        home = key_hash(key) % self._partitions
        if home != self._number:
            self._results.rerouted.append((home, key, event))
        return home == self._number

    def _collect(self, output: Output) -> None:
        if isinstance(output, Outcome):
            self._results.outcomes.append(output)
        elif not isinstance(output, DecisionEvent):
            user = output.event.user
            rejected = Rejected.of_reward(output, (self._topics.events, self._number))
            self._results.rejected.append((user.encode() if user else None, rejected))

    def _reject(self, record: Record, reason: str, message: str) -> None:
        rejected = Rejected.of_record(reason, message, (self._topics.events, self._number), record)
        self._results.rejected.append((record.key and record.key[:_MAX_KEY_BYTES], rejected))

    def note_caught_up(self, now: float, epoch_seconds: float) -> None:
        """The broker held nothing unread at `now`. While that lasts, event time runs by itself."""
        then, clock_then = self._last_sighting
        if clock_then is not None and clock_then == self._event_time(epoch_seconds):
            step = Advance(clock_then + min(now - then, MAX_IDLE_STEP_SECONDS))
            for output in self._engine.advance(step.time):
                self._collect(output)
            self.log.steps.append(step)
        self._last_sighting = (now, self._event_time(epoch_seconds))

    def _event_time(self, epoch_seconds: float) -> float | None:
        """The engine doubts a lone time far ahead, and its first. Our clock can vouch for one."""
        clock, doubted = self._engine.clock, self._engine.bandit.model.clock.doubted
        is_present = abs(doubted - epoch_seconds) < MAX_CLOCK_SKEW_SECONDS
        return doubted if is_present or (clock is None and doubted < epoch_seconds) else clock

    def absorb(self, outside_sums: Mapping[int, bytes]) -> None:
        for number, sums in outside_sums.items():
            if self._absorbed.get(number) is not sums:
                self._engine.bandit.absorb_sums(str(number), sums)
                self._absorbed[number] = sums

    def take_transaction(self, now: float) -> Transaction | None:
        """All that there is to write, or None. If it does not commit, discard this partition."""
        results = self._results
        has_news = bool(results.records or results.outcomes or results.rejected)
        self._sums_are_stale |= has_news and self._partitions > 1
        sums = self._take_sums(now) if self._sums_are_stale and now >= self._sums_due else []
        has_steps = len(self.log.steps) >= MAX_UNWRITTEN_STEPS
        if not (has_news or sums or has_steps or self.log.wants_write(now)):
            return None
        self._results = Results()
        results.counts = self._engine.counts - self._written_counts
        results.drift_alarms = self._engine.bandit.drift_alarms - self._written_alarms
        self._written_counts += results.counts
        self._written_alarms += results.drift_alarms
        state = self.log.take_write(now)
        batches = [
            *self._encode(results),
            Batch(self._topics.state, self._number, state.records),
            Batch(self._topics.sums, self._number, sums),
        ]
        return Transaction(batches, self.log.next_offset, state, results)

    def _take_sums(self, now: float) -> list[tuple[bytes, bytes]]:
        sums = self._engine.bandit.export_sums()
        seconds_each = max(1 / SUMS_PER_SECOND, len(sums) / SUMS_BYTES_PER_SECOND)
        self._sums_due, self._sums_are_stale = now + self._partitions * seconds_each, False
        return pack("sums", self.log.next_offset, sums)

    def _encode(self, results: Results) -> list[Batch]:
        topics = self._topics
        outputs: dict[str, Sequence[tuple[bytes | None, bytes]]] = {
            topics.decisions: [(_key_of(each), _encode(each)) for each in results.decisions],
            topics.outcomes: [(_key_of(each), _encode(each)) for each in results.outcomes],
            topics.rejected: [(key, _encode(each)) for key, each in results.rejected],
        }
        rerouted = defaultdict(list)
        for home, key, event in results.rerouted:
            rerouted[home].append((key, _encode(event)))
        return [
            *(Batch(topic, self._partition_in(topic), each) for topic, each in outputs.items()),
            *(Batch(topics.events, home, records) for home, records in rerouted.items()),
        ]

    def _partition_in(self, topic: str) -> int | None:
        """With equal counts, our users' keys hash to our own number: no need to hash again."""
        return self._number if self._partition_counts[topic] == self._partitions else None


def _key_of(record: DecisionEvent | Outcome) -> bytes:
    return (record.user or record.id).encode()
