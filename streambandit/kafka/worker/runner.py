"""The thread that owns one partition: fence the last owner, restore, then commit in a loop."""

import logging
import math
import time
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, field
from threading import Condition, Lock, Thread

from streambandit.kafka.clients.interface import POLL_RECORDS, Record
from streambandit.kafka.deployment import describe
from streambandit.kafka.errors import BrokerError
from streambandit.kafka.watchdog import Watched, transaction_seconds
from streambandit.kafka.worker.partition import Partition, Results, Transaction
from streambandit.kafka.worker.task import Shared, Task

INBOX_RECORDS = 8 * POLL_RECORDS
INBOX_BYTES = 16 * 1024 * 1024
WAKE_SECONDS = 0.1
SECONDS_BETWEEN_WARNINGS = 60.0
_CURES = {
    "differing_repeats": "Arrivals that share an id differ, and only the first was used. "
    "Give each its own id, and its own time if it may be sent again.",
    "differing_rewards": "Further rewards for an arrival were dropped. To count them, see "
    "--combine-rewards. A retry must then repeat its time, or through the API its reward_id.",
    "clipped_rewards": "Sums of rewards were cut to the reward range. See --reward-range.",
}
_log = logging.getLogger("streambandit")


@dataclass
class _Inbox:
    records: list[Record] = field(default_factory=list)
    size_bytes: int = 0
    gaps: list[range] = field(default_factory=list)
    caught_up_at: float | None = None
    next_offset: int = 0
    needs_snapshot: bool = False


class Runner:
    """Any error ends it, and a new one restores afresh."""

    def __init__(self, number: int, shared: Shared) -> None:
        self.number = number
        self.place = (shared.deployment.topics.events, number)
        self.task = Task(number, shared)
        self.partition: Partition | None = None
        self.next_offset: int | None = None
        """The next to deliver; None until the state is restored."""
        self.error: Exception | None = None
        self.started_at = time.monotonic()
        self.committing_since: float | None = None
        self.has_progressed = False
        """Whether it has committed, or found that there is nothing to commit."""
        self.engine_lock = Lock()
        self._shared = shared
        self._changed = Condition()
        self._inbox = _Inbox()
        self._draining = self._abandoned = False
        self._leaps = shared.clock.leaps
        self.thread = Thread(target=self._run, name=f"partition-{number}", daemon=True)
        self.thread.start()

    @property
    def waiting(self) -> int:
        return len(self._inbox.records)

    def has_room(self) -> bool:
        return self.waiting < INBOX_RECORDS and self._inbox.size_bytes < INBOX_BYTES

    def deliver(self, records: list[Record], wait_seconds: float) -> bool:
        """False if there was no room: read these records again later."""
        size = sum([len(record.value or b"") for record in records])
        with self._changed:
            if not self._changed.wait_for(self.has_room, wait_seconds):
                return False
            self._inbox.records += records
            self._inbox.size_bytes += size
            self.next_offset = records[-1].offset + 1
            self._changed.notify_all()
        return True

    def skip(self, gap: range) -> None:
        """The next offsets were deleted before we read them."""
        with self._changed:
            self._inbox.gaps.append(gap)
            self.next_offset = gap.stop

    def note_caught_up(self, at: float, next_offset: int) -> None:
        """All that the broker held at this moment has been delivered."""
        with self._changed:
            self._inbox.caught_up_at = at
            self._inbox.next_offset = self.next_offset = next_offset
            self._changed.notify_all()

    def renew_snapshot(self) -> None:
        with self._changed:
            self._inbox.needs_snapshot = True

    def drain(self) -> None:
        """Commit what was delivered, leave a snapshot, and end."""
        with self._changed:
            self._draining = True
            self._changed.notify_all()

    def abandon(self) -> None:
        """End without another commit."""
        self._abandoned = True

    def _run(self) -> None:
        try:
            with closing(self.task) as task:
                task.open()
                if not self._abandoned:
                    self._announce(task.partition)
                    self._work(task.partition)
        except Exception as error:
            self.error = error

    def _announce(self, partition: Partition) -> None:
        log, seconds = partition.log, time.monotonic() - self.started_at
        self._shared.metrics.note_restore(seconds)
        _log.info(
            "Serving partition %d from offset %d: %d users restored in %.3f s.",
            *(self.number, log.next_offset, log.engine.bandit.user_count, seconds),
        )
        if log.engine.bandit.has_seen_context and not self._shared.options.reading.context:
            _log.warning("The state learned with contexts, and gets none. Give --context.")
        if self.number == 0:
            for warning in log.engine.configuration.overruled(self._shared.options.flags):
                _log.warning(warning)
        self.partition, self.next_offset = partition, log.next_offset

    def _work(self, partition: Partition) -> None:
        transaction, is_drained = None, False
        while True:
            with self._changed:
                if transaction is None and not (self.waiting or self._draining):
                    self._changed.wait(WAKE_SECONDS)
                draining = self._draining
            # 1. Decide and learn. The engine is now ahead of what Kafka holds.
            is_caught_up = self._empty_inbox(partition)
            # 2. Gather the results, the changelog's records and the input offset.
            with self.engine_lock:
                if draining and not is_drained:
                    is_drained = True
                    partition.log.request_snapshot()
                transaction = partition.take_transaction(time.monotonic())
            if self._abandoned or (is_drained and transaction is None):
                return
            if transaction:
                self._commit(partition, transaction)
            self.has_progressed |= is_caught_up or bool(transaction)

    def _commit(self, partition: Partition, transaction: Transaction) -> None:
        shared, batches = self._shared, transaction.batches
        seconds, self.committing_since = shared.options.commit_seconds, time.monotonic()
        # 3. Write them in one transaction.
        commit = Watched(lambda: self.task.commit(transaction), batches, seconds)
        # 4. Do step 1 for the next one, so that the engine is not idle meanwhile.
        self._empty_inbox(partition)
        try:
            commit.result(self.task.is_stuck)
        except BrokerError:
            # A jump in time may close millions of windows at once, and will do so again.
            shared.transaction_seconds[self.number] = transaction_seconds(batches, seconds)
            raise
        self.committing_since = None
        shared.transaction_seconds.pop(self.number, None)
        self._warn_of(transaction.results)

    def _empty_inbox(self, partition: Partition) -> bool:
        """Says whether the broker had no more."""
        with self._changed:
            inbox, self._inbox = self._inbox, _Inbox()
            self._changed.notify_all()
        clock = self._shared.clock
        with self.engine_lock:
            epoch_seconds = clock.now()
            if self._leaps != clock.leaps:
                self._leaps = clock.leaps
                partition.note_leap()
            partition.absorb(self.task.outside_sums(), epoch_seconds)
            self.task.hear_changes()
            if inbox.records:
                partition.handle(inbox.records, time.monotonic(), epoch_seconds)
            partition.skip(inbox.gaps, inbox.next_offset)
            if inbox.caught_up_at is not None:
                partition.note_caught_up(inbox.caught_up_at, epoch_seconds)
            if inbox.needs_snapshot:
                partition.renew_snapshot()
        return inbox.caught_up_at is not None

    def _warn_of(self, results: Results) -> None:
        for gap in results.gaps:
            _log.warning(
                f"{describe(self.place)}: offsets {gap.start} to {gap.stop - 1} were deleted "
                f"before they were read, so up to {len(gap):,} events are skipped. Raise the "
                "topic's retention.ms and retention.bytes. If a log has those events, send them "
                "with `streambandit produce LOG`."
            )
        warned_at, now = self._shared.warned_at, time.monotonic()
        for kind, warning in self._troubles(results):
            if now > warned_at.get(kind, -math.inf) + SECONDS_BETWEEN_WARNINGS:
                warned_at[kind] = now
                _log.warning("%s", warning)

    def _troubles(self, results: Results) -> Iterator[tuple[str, str]]:
        yield from (
            (name, cure) for name, cure in _CURES.items() if getattr(results.change.counts, name)
        )
        for rejected in results.faults[:1]:
            topic = self._shared.deployment.topics.rejected
            yield "rejected", f"Records are going to {topic}. One of them: {rejected.message}"
        if results.time_warning:
            yield "time", results.time_warning
        if offsets := results.future_offsets:
            warning = (
                f"{describe(self.place)}: events are dated in the future, from offset {offsets[0]} "
                "on, and were given the latest believable time. Check the producers' clocks and "
                "time zones, and this machine's. See --max-clock-skew."
            )
            yield "future", warning
