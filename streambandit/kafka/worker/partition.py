"""One partition's work: records in, transactions out. It does no I/O and reads no clock."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from operator import itemgetter

import msgspec
import numpy as np

from streambandit.errors import InputError
from streambandit.kafka.changelog.log import Changelog, ChangelogWrite, Heard
from streambandit.kafka.changelog.payloads import pack
from streambandit.kafka.clients import interface
from streambandit.kafka.clients.interface import Record
from streambandit.kafka.front.records import response_to
from streambandit.kafka.names import Topics
from streambandit.kafka.worker.decoding import decode_events
from streambandit.kafka.worker.encoding import keyed_records
from streambandit.kafka.worker.peers import Peers
from streambandit.kafka.worker.router import HOMELESS, Routed, Router
from streambandit.kafka.worker.routing import MAX_KEY_BYTES, Rejected, key_hash
from streambandit.kafka.worker.timing import EventTime, told_apart
from streambandit.learning.state import Ints
from streambandit.logs.options import ReadOptions
from streambandit.model.batch import Batch
from streambandit.model.clock import MAX_SKEW_SECONDS
from streambandit.model.fields import FORGET, REWARD
from streambandit.stream import results as engine_results
from streambandit.stream.columns import Events, with_decisions
from streambandit.stream.events import DecisionEvent, DroppedReward, Outcome, extra_fields
from streambandit.stream.joining.rules import window_closed
from streambandit.web.api.bodies import Answer
from streambandit.web.metrics import Totals

MAX_UNWRITTEN_STEPS = 120
# Sums go out as often as each reader can afford to take in every partition's.
SUMS_PER_SECOND = 200
SUMS_BYTES_PER_SECOND = 4_000_000

_NO_USER = InputError(
    "the reward names no user, so its arrival cannot be found.", "Add the user.", field="user"
)
_RETRY = "the API asked again for a decision that has been made. Nothing is wrong."
_Keyed = tuple[bytes | None, Rejected]
_encode = msgspec.json.Encoder().encode


@dataclass
class Results:
    """What one transaction carries, before it is encoded."""

    decisions: list[Batch] = field(default_factory=list)
    outcomes: list[Batch] = field(default_factory=list)
    finished: list[Batch] = field(default_factory=list)
    rejected: list[_Keyed] = field(default_factory=list)
    """In the order of the events, with the API's retries among them."""
    routed: Routed = field(default_factory=Routed)
    arrival_times_ms: list[int] = field(default_factory=list)
    """The record time of each decision's arrival."""
    gaps: list[range] = field(default_factory=list)
    """Offsets that were deleted before we read them."""
    future_offsets: list[int] = field(default_factory=list)
    """Of the events whose times were corrected."""
    time_warning: str | None = None
    records: int = 0
    changes: int = 0
    change: Totals = field(default_factory=Totals)

    @property
    def faults(self) -> list[Rejected]:
        return [each for _, each in self.rejected if each.reason != "repeat"]


@dataclass(frozen=True)
class Transaction:
    batches: list[interface.Batch]
    next_offset: int
    state: ChangelogWrite
    results: Results


class Partition:
    def __init__(
        self,
        number: int,
        log: Changelog,
        topics: Topics,
        partition_counts: Mapping[str, int],
        reading: ReadOptions,
        max_skew_seconds: float = MAX_SKEW_SECONDS,
    ) -> None:
        self.log = log
        self._engine = log.engine
        self._engine.list_finished()
        self._engine.log_new_arms()
        log.has_overviews = number == 0
        self._number = number
        self._reading = reading
        self._topics = topics
        self._partition_counts = partition_counts
        self._partitions, self._place = log.manifest.partitions, (topics.events, number)
        self._results = Results()
        self._written = Totals.of(self._engine)
        self._router = Router(number, self._partitions, self._engine, reading.anonymous)
        self._time, self._peers = EventTime(log, max_skew_seconds), Peers(log)
        self._sums_are_stale = self._partitions > 1
        self._sums_due = 0.0

    def handle(self, records: Sequence[Record], now: float, epoch_seconds: float) -> None:
        """Take the next records of the events topic."""
        self.log.next_offset = records[-1].offset + 1
        self._results.records += len(records)
        if self._reading.control != (has_control := self._engine.rules.control > 0):
            self._reading = replace(self._reading, control=has_control)
        batch, sources, errors = decode_events(records, self._reading)
        times_ms = np.array([record.timestamp_ms for record in records])
        written = np.where(times_ms > 0, times_ms / 1000, epoch_seconds)
        undated = np.isnan(batch.rows["time"]) & (batch.rows["kind"] == REWARD)
        offsets = np.array([records[at].offset for at in sources[undated].tolist()], np.int64)
        batch.rows["time"][undated] = told_apart(written[sources[undated]], offsets)
        is_future = self._time.correct(batch.rows["time"], written[sources], epoch_seconds)
        self._results.future_offsets += [records[at].offset for at in sources[is_future].tolist()]
        rejected = [(at, self._reject(records[at], "invalid", error)) for at, error in errors]
        if self._partitions > 1:
            of_rows = [records[source] for source in sources.tolist()]
            homes = self._router.route(batch, of_rows, self._results.routed)
            for at in sources[homes == HOMELESS].tolist():
                rejected.append((at, self._reject(records[at], "no-user", _NO_USER)))
            ours = homes == self._number
            batch, sources, is_future = batch.take(ours), sources[ours], is_future[ours]
        times = np.where(is_future, np.nan, batch.rows["time"])
        for rows in self._time.stretches(times, written[sources], epoch_seconds):
            rejected += self._process(batch.take(rows), sources[rows], records, times_ms)
        self._results.rejected += [each for _, each in sorted(rejected, key=itemgetter(0))]
        if (batch.rows["kind"] == FORGET).any():
            self.log.note_forget(now)
            key_hash.cache_clear()

    def _process(
        self, batch: Batch, sources: Ints, records: Sequence[Record], times_ms: Ints
    ) -> list[tuple[int, _Keyed]]:
        """`sources` are the rows' places in `records`. Returns the rejections, by those places."""
        results = self._engine.process(batch)
        self._results.arrival_times_ms += times_ms[sources[results.decisions.rows["row"]]].tolist()
        errors = [(int(sources[each.row]), each) for each in results.refusals]
        repeats = (batch.rows["is_awaited"] > 0) & (batch.rows["decided"] == 0)
        repeats[results.decisions.rows["row"]] = False
        repeats[[each.row for each in results.refusals]] = False
        # Refused events too, since even they may move the clock.
        self.log.steps.append(Events.of(with_decisions(batch, results.decisions).compacted()))
        return [
            *((int(sources[row]), each) for row, each in self._collect(results)),
            *((at, self._reject(records[at], "invalid", error)) for at, error in errors),
            *((at, each) for at in sources[repeats].tolist() if (each := self._retry(records[at]))),
        ]

    def _retry(self, record: Record) -> _Keyed | None:
        """The answer to an arrival that the API has sent again."""
        if not (response := response_to(record.value)):
            return None
        if not (found := self._engine.decision(response.id)):
            return self._reject(record, "repeat", window_closed())
        response.decision = Answer.of(*found)
        return record.key, Rejected.of_record("repeat", _RETRY, self._place, record, response)

    def _collect(self, results: engine_results.Results) -> list[tuple[int, _Keyed]]:
        """Returns the dropped rewards, each by the row that brought that about."""
        self._results.decisions += filter(len, [results.decisions])
        self._results.outcomes += filter(len, [results.outcomes])
        self._results.finished += filter(len, [results.finished])
        return [
            (row, ((each.event.user or "").encode() or None, Rejected.of_reward(each, self._place)))
            for row, each in results.by_row(DroppedReward)
        ]

    def _reject(self, record: Record, reason: str, error: InputError) -> _Keyed:
        if response := response_to(record.value):
            response.code, response.field = error.code, error.field
        rejected = Rejected.of_record(reason, str(error), self._place, record, response)
        return record.key and record.key[:MAX_KEY_BYTES], rejected

    def skip(self, gaps: Sequence[range], next_offset: int) -> None:
        """Move past offsets with no record to read: deleted ones, and transactions' markers."""
        self._results.gaps += gaps
        self.log.next_offset = max(self.log.next_offset, next_offset, *(gap.stop for gap in gaps))

    def renew_snapshot(self) -> None:
        """Write all that the internal topics must hold, since they may have lost it."""
        self.log.require_snapshot()
        self._sums_are_stale = self._partitions > 1

    def note_caught_up(self, now: float, epoch_seconds: float) -> None:
        """The broker held nothing unread at `now`."""
        if closed := self._time.run_on(now, epoch_seconds):
            self._results.rejected += [each for _, each in self._collect(closed)]

    def note_leap(self) -> None:
        """The wall clock has been set, and `epoch_seconds` follows it from now on."""
        self._time.has_leapt = True

    def hear(self, changes: Sequence[Heard]) -> None:
        """Make those of the changes topic that it has yet to."""
        self.log.hear(changes)
        self._results.changes += len(changes)

    def absorb(self, outside_sums: Mapping[int, bytes], epoch_seconds: float) -> None:
        for time in self._peers.absorb(outside_sums):
            self._time.note_other_partition(time, epoch_seconds)

    def take_transaction(self, now: float) -> Transaction | None:
        """All that there is to write, or None. If it does not commit, discard this partition."""
        results = self._results
        results.time_warning, self._time.warning = self._time.warning, None
        has_news = bool(
            results.records
            or results.changes
            or results.outcomes
            or results.finished
            or results.rejected
            or results.gaps
            or results.time_warning
        )
        self._sums_are_stale |= has_news and self._partitions > 1
        self.log.is_overview_stale |= has_news
        sums = self._take_sums(now) if self._sums_are_stale and now >= self._sums_due else []
        has_steps = len(self.log.steps) >= MAX_UNWRITTEN_STEPS
        if not (has_news or sums or has_steps or self.log.wants_write(now)):
            return None
        self._results = Results()
        totals = Totals.of(self._engine)
        results.change, self._written = totals - self._written, totals
        state = self.log.take_write(now)
        batches = [
            *self._encode(results),
            interface.Batch(self._topics.state, self._number, state.records),
            interface.Batch(self._topics.sums, self._number, sums),
        ]
        return Transaction(batches, self.log.next_offset, state, results)

    def _take_sums(self, now: float) -> list[tuple[bytes, bytes]]:
        sums = self.log.sums()
        seconds_each = max(1 / SUMS_PER_SECOND, len(sums) / SUMS_BYTES_PER_SECOND)
        self._sums_due, self._sums_are_stale = now + self._partitions * seconds_each, False
        return pack("sums", self.log.next_offset, sums)

    def _encode(self, results: Results) -> list[interface.Batch]:
        topics = self._topics
        extras = extra_fields(bool(self._reading.context), bool(self._reading.positions))
        outputs: dict[str, Sequence[tuple[bytes | None, bytes]]] = {
            topics.decisions: keyed_records(results.decisions, DecisionEvent, extras),
            topics.outcomes: keyed_records(results.outcomes, Outcome, extras),
            topics.rejected: [(key, _encode(each)) for key, each in results.rejected],
        }
        rerouted = defaultdict(list)
        for home, key, value in results.routed.forwarded:
            rerouted[home].append((key, value))
        return [
            *(
                interface.Batch(topic, self._partition_in(topic), each)
                for topic, each in outputs.items()
            ),
            *(interface.Batch(topics.events, home, records) for home, records in rerouted.items()),
        ]

    def _partition_in(self, topic: str) -> int | None:
        """With equal counts, our users' keys hash to our own number: no need to hash again."""
        return self._number if self._partition_counts[topic] == self._partitions else None
