"""One partition's work: records in, transactions out. It does no I/O and reads no clock."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import compress
from operator import itemgetter

import msgspec
import numpy as np

from streambandit.errors import InputError
from streambandit.kafka.changelog.log import Advance, Changelog, ChangelogWrite
from streambandit.kafka.changelog.payloads import pack
from streambandit.kafka.clients import interface
from streambandit.kafka.clients.interface import Record
from streambandit.kafka.front.records import BROADCAST, response_to
from streambandit.kafka.names import Topics
from streambandit.kafka.worker.decoding import decode_events, too_large_to_list
from streambandit.kafka.worker.routing import Rejected, key_hash
from streambandit.learning.state import Flags, Ints
from streambandit.limits import MAX_ID_CHARACTERS
from streambandit.logs.options import ReadOptions
from streambandit.model.batch import ARRIVAL, FORGET, REWARD, Batch
from streambandit.model.clock import MAX_SKEW_SECONDS, correct_future_times
from streambandit.model.text.spans import NOT_UTF8, Texts
from streambandit.stream import results as engine_results
from streambandit.stream.columns import Events, events_of, with_decisions
from streambandit.stream.encoding import json_lines, result_columns
from streambandit.stream.events import DecisionEvent, Event, Outcome, extra_fields
from streambandit.stream.joining.rules import window_closed
from streambandit.web.api.bodies import Answer
from streambandit.web.metrics import Totals

MAX_IDLE_STEP_SECONDS = 2.0
"""A longer gap between two checks that find a partition empty was an outage, not idleness."""
MAX_UNWRITTEN_STEPS = 120
# Sums go out as often as each reader can afford to take in every partition's.
SUMS_PER_SECOND = 200
SUMS_BYTES_PER_SECOND = 4_000_000

_HOMELESS, _NOT_OURS = -1, -2
_MAX_KEY_BYTES = 4 * MAX_ID_CHARACTERS
_NO_USER = InputError(
    "the reward names no user, so its arrival cannot be found.", "Add the user.", field="user"
)
_RETRY = "the API asked again for a decision that has been made. Nothing is wrong."
_TOO_MANY_LEFT = InputError(
    "the arms that `exclude` leaves would not fit in the outcome's record.",
    "List those on offer in `arms`.",
    field="exclude",
)
_encode = msgspec.json.Encoder().encode


@dataclass
class Results:
    """What one transaction carries, before it is encoded."""

    decisions: list[Batch] = field(default_factory=list)
    outcomes: list[Batch] = field(default_factory=list)
    finished: list[Batch] = field(default_factory=list)
    rejected: list[tuple[bytes | None, Rejected]] = field(default_factory=list)
    retries: list[tuple[bytes | None, Rejected]] = field(default_factory=list)
    """The API's repeated arrivals, each with the decision that it has."""
    rerouted: list[tuple[int, bytes | None, Event]] = field(default_factory=list)
    arrival_times_ms: list[int] = field(default_factory=list)
    """The record time of each decision's arrival."""
    gaps: list[range] = field(default_factory=list)
    """Offsets that were deleted before we read them."""
    future_offsets: list[int] = field(default_factory=list)
    """Of the events whose times were corrected."""
    records: int = 0
    change: Totals = field(default_factory=Totals)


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
        self._number = number
        self._reading = reading
        self._max_skew_seconds = max_skew_seconds
        self._topics = topics
        self._partition_counts = partition_counts
        self._partitions = log.manifest.partitions
        self._results = Results()
        self._written = Totals.of(self._engine)
        self._last_caught_up: tuple[float, float | None] = (0.0, None)
        self._absorbed: dict[int, bytes] = {}
        self._sums_are_stale = self._partitions > 1
        self._sums_due = 0.0

    def handle(self, records: Sequence[Record], now: float, epoch_seconds: float) -> None:
        """Take the next records of the events topic."""
        self.log.next_offset = records[-1].offset + 1
        self._results.records += len(records)
        batch, sources, errors = decode_events(records, self._reading)
        times_ms = np.array([record.timestamp_ms for record in records])
        futures = sources[self._set_times(batch, times_ms[sources], epoch_seconds)]
        self._results.future_offsets += [records[source].offset for source in futures.tolist()]
        faults = [(source, "invalid", error) for source, error in errors]
        if self._partitions > 1:
            homes = self._route(batch, [records[source] for source in sources.tolist()])
            homeless = sources[homes == _HOMELESS].tolist()
            faults += [(source, "no-user", _NO_USER) for source in homeless]
            ours = homes == self._number
            batch, sources = batch.take(ours), sources[ours]
        if (too_large := too_large_to_list(batch, self._engine.bandit)).any():
            faults += [
                (source, "invalid", _TOO_MANY_LEFT) for source in sources[too_large].tolist()
            ]
            batch, sources = batch.take(~too_large), sources[~too_large]
        results = self._engine.process(batch)
        faults += [(int(sources[each.row]), "invalid", each) for each in results.refusals]
        for source, reason, error in sorted(faults, key=itemgetter(0)):
            self._reject(records[source], reason, error)
        self._collect(results)
        repeats = batch.rows["is_awaited"] > 0
        repeats[results.decisions.rows["row"]] = False
        repeats[[each.row for each in results.refusals]] = False
        for source in sources[repeats & (batch.rows["decided"] == 0)].tolist():
            self._answer_retry(records[source])
        self._results.arrival_times_ms += times_ms[sources[results.decisions.rows["row"]]].tolist()
        # Refused events too, since even they may move the clock.
        self.log.steps.append(Events.of(with_decisions(batch, results.decisions).compacted()))
        if (batch.rows["kind"] == FORGET).any():
            self.log.note_forget(now)
            key_hash.cache_clear()

    def _set_times(self, batch: Batch, record_times_ms: Ints, epoch_seconds: float) -> Flags:
        """No event happens after its record is written, or read. Says which claim to."""
        written = np.where(record_times_ms > 0, record_times_ms / 1000, epoch_seconds)
        times = batch.rows["time"]
        np.copyto(times, written, where=np.isnan(times))
        received, latest = np.minimum(written, epoch_seconds), self._event_time(epoch_seconds)
        return correct_future_times(times, received, latest, self._max_skew_seconds)

    def _route(self, batch: Batch, records: list[Record]) -> Ints:
        """Each row's partition, if it is known. Another partition's row is sent on to it."""
        keys: list[bytes | None] = list(_split(batch.texts("user")))
        for row in np.flatnonzero(batch.rows["user"] == 0).tolist():
            # An anonymous visit lives where its id does. A reward's key may be its user.
            keys[row] = records[row].key if batch.rows["kind"][row] == REWARD else None
            if not keys[row] and (self._reading.anonymous or batch.rows["kind"][row] == ARRIVAL):
                keys[row] = _split(batch.texts("id").take([row]))[0]
        hashes = np.array(
            [key_hash(key) if key and len(key) <= _MAX_KEY_BYTES else -1 for key in keys], np.int64
        )
        homes = np.where(hashes < 0, _HOMELESS, hashes % self._partitions)
        self._claim_broadcasts(batch, records, homes)
        strays = np.flatnonzero((homes != self._number) & (homes >= 0))
        for row, event in zip(strays.tolist(), events_of(batch.take(strays)), strict=True):
            self._results.rerouted.append((int(homes[row]), keys[row], event))
        return homes

    def _claim_broadcasts(self, batch: Batch, records: list[Record], homes: Ints) -> None:
        """Of the rewards that the API sent to all partitions, keep those whose ids are known."""
        userless = np.flatnonzero(batch.rows["user"] == 0).tolist()
        if rows := [row for row in userless if (records[row].value or b"").startswith(BROADCAST)]:
            ids = batch.texts("id").to_list()
            arriving = set(compress(ids, (batch.rows["kind"] == ARRIVAL) & (homes == self._number)))
            for row in rows:
                is_ours = ids[row] in arriving or self._engine.has_met(ids[row] or "")
                homes[row] = self._number if is_ours else _NOT_OURS

    def _answer_retry(self, record: Record) -> None:
        if response := response_to(record.value):
            found = self._engine.decision(response.id)
            response.decision, message = Answer.of(*found) if found else None, _RETRY
            if not found:
                error = window_closed()
                response.code, response.field, message = error.code, error.field, str(error)
            place = (self._topics.events, self._number)
            rejected = Rejected.of_record("repeat", message, place, record, response)
            self._results.retries.append((record.key, rejected))

    def _collect(self, results: engine_results.Results) -> None:
        self._results.decisions += filter(len, [results.decisions])
        self._results.outcomes += filter(len, [results.outcomes])
        self._results.finished += filter(len, [results.finished])
        for dropped in results.dropped_rewards():
            user = dropped.event.user
            rejected = Rejected.of_reward(dropped, (self._topics.events, self._number))
            self._results.rejected.append((user.encode() if user else None, rejected))

    def _reject(self, record: Record, reason: str, error: InputError) -> None:
        place, response = (self._topics.events, self._number), response_to(record.value)
        if response:
            response.code, response.field = error.code, error.field
        rejected = Rejected.of_record(reason, str(error), place, record, response)
        self._results.rejected.append((record.key and record.key[:_MAX_KEY_BYTES], rejected))

    def skip(self, gaps: Sequence[range], next_offset: int) -> None:
        """Move past offsets with no record to read: deleted ones, and transactions' markers."""
        self._results.gaps += gaps
        self.log.next_offset = max(self.log.next_offset, next_offset, *(gap.stop for gap in gaps))

    def renew_snapshot(self) -> None:
        """Write all that the internal topics must hold, since they may have lost it."""
        self.log.require_snapshot()
        self._sums_are_stale = self._partitions > 1

    def note_caught_up(self, now: float, epoch_seconds: float) -> None:
        """The broker held nothing unread at `now`. While that lasts, event time runs by itself."""
        then, clock_then = self._last_caught_up
        if clock_then is not None and clock_then == self._event_time(epoch_seconds):
            step = Advance(clock_then + min(now - then, MAX_IDLE_STEP_SECONDS))
            self._collect(self._engine.close_windows(step.time))
            self.log.steps.append(step)
        self._last_caught_up = (now, self._event_time(epoch_seconds))

    def _event_time(self, epoch_seconds: float) -> float | None:
        """The engine waits to confirm its first time, or one far ahead. Our clock can do that."""
        clock, unconfirmed = self._engine.bandit.times
        if unconfirmed is None:
            return clock
        is_present = abs(unconfirmed - epoch_seconds) < self._max_skew_seconds
        return (
            unconfirmed if is_present or (clock is None and unconfirmed < epoch_seconds) else clock
        )

    def absorb(self, outside_sums: Mapping[int, bytes]) -> None:
        for number, sums in outside_sums.items():
            if self._absorbed.get(number) is not sums:
                self._engine.bandit.absorb_sums(str(number), sums)
                self._absorbed[number] = sums

    def take_transaction(self, now: float) -> Transaction | None:
        """All that there is to write, or None. If it does not commit, discard this partition."""
        results = self._results
        has_news = bool(
            results.records
            or results.outcomes
            or results.finished
            or results.rejected
            or results.gaps
        )
        self._sums_are_stale |= has_news and self._partitions > 1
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
        sums = self._engine.bandit.export_sums()
        seconds_each = max(1 / SUMS_PER_SECOND, len(sums) / SUMS_BYTES_PER_SECOND)
        self._sums_due, self._sums_are_stale = now + self._partitions * seconds_each, False
        return pack("sums", self.log.next_offset, sums)

    def _encode(self, results: Results) -> list[interface.Batch]:
        topics = self._topics
        extras = extra_fields(bool(self._reading.context), bool(self._reading.positions))
        outputs: dict[str, Sequence[tuple[bytes | None, bytes]]] = {
            topics.decisions: _keyed(results.decisions, DecisionEvent, extras),
            topics.outcomes: _keyed(results.outcomes, Outcome, extras),
            topics.rejected: [
                (key, _encode(each)) for key, each in results.rejected + results.retries
            ],
        }
        rerouted = defaultdict(list)
        for home, key, event in results.rerouted:
            rerouted[home].append((key, _encode(event)))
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


def _keyed(
    batches: list[Batch], kind: type[msgspec.Struct], extras: tuple[str, ...]
) -> list[tuple[bytes, bytes]]:
    """Records of JSON, each keyed by its user, or else by its id."""
    records: list[tuple[bytes, bytes]] = []
    for batch in batches:
        users = batch.rows["user"]
        keys = _split(Texts(batch.text, np.where(users, users, batch.rows["id"])))
        # A window may have been opened by the API, or by a worker with other flags.
        slices = result_columns(batch, kind, extras=extras + engine_results.extras_in(batch, kind))
        lines = b"".join(json_lines(each, kind) for each in slices)
        records += zip(keys, lines.split(b"\n"), strict=False)
    return records


def _split(texts: Texts) -> list[bytes]:
    return texts.joined(NOT_UTF8).split(bytes([NOT_UTF8]))[:-1]
