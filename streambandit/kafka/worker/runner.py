"""The thread that owns one partition: fence the last owner, restore, then commit in a loop."""

import logging
import math
import time
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass, field
from threading import Condition, Lock, Thread

from streambandit.errors import StateError
from streambandit.kafka.changelog.log import ArmChange, Changelog
from streambandit.kafka.clients.interface import POLL_RECORDS, Place, Progress, Record, Writer
from streambandit.kafka.deployment import Deployment, describe
from streambandit.kafka.watchdog import Watched
from streambandit.kafka.worker.metrics import Metrics
from streambandit.kafka.worker.partition import Partition, Results, Transaction
from streambandit.logs.options import ReadOptions

INBOX_RECORDS = 8 * POLL_RECORDS
INBOX_BYTES = 16 * 1024 * 1024
WAKE_SECONDS = 0.1
SECONDS_BETWEEN_WARNINGS = 60.0
_CURES = {
    "differing_repeats": "Arrivals that share an id differ, and only the first was used. "
    "Give each its own id, and its own time if it may be sent again.",
    "differing_rewards": "Further rewards for an arrival were dropped. See --combine-rewards.",
    "clipped_rewards": "Sums of rewards were cut to the reward range. See --reward-range.",
}
_log = logging.getLogger("streambandit")


@dataclass
class Shared:
    """What a worker's threads have in common."""

    deployment: Deployment
    partition_counts: Mapping[str, int]
    arm_change: ArmChange
    commit_seconds: float
    reading: ReadOptions
    metrics: Metrics = field(default_factory=Metrics)
    sums: dict[int, bytes] = field(default_factory=dict)
    """The newest of each partition."""
    obsolete: dict[Place, int] = field(default_factory=dict)
    """Offsets before which nothing is needed any more."""
    warned_at: float = -math.inf


class Runner:
    """Any error ends it. Its memory may then be ahead of Kafka, so a new one restores afresh."""

    def __init__(self, number: int, shared: Shared) -> None:
        self.number = number
        self.place = (shared.deployment.topics.events, number)
        self.next_offset: int | None = None
        """The next to deliver; None until the state is restored."""
        self.error: Exception | None = None
        self.partition: Partition | None = None
        self.engine_lock = Lock()
        self._shared = shared
        self._state_place = (shared.deployment.topics.state, number)
        self._snapshot_offset = 0
        self._changed = Condition()
        self._inbox: list[Record] = []
        self._inbox_bytes = 0
        self._caught_up_at: float | None = None
        self._draining = self._abandoned = False
        self.thread = Thread(target=self._run, name=f"partition-{number}", daemon=True)
        self.thread.start()

    @property
    def waiting(self) -> int:
        return len(self._inbox)

    def has_room(self) -> bool:
        return len(self._inbox) < INBOX_RECORDS and self._inbox_bytes < INBOX_BYTES

    def deliver(self, records: list[Record], wait_seconds: float) -> bool:
        """False if there was no room: read these records again later."""
        size = sum([len(record.value or b"") for record in records])
        with self._changed:
            if not self._changed.wait_for(self.has_room, wait_seconds):
                return False
            self._inbox += records
            self._inbox_bytes += size
            self.next_offset = records[-1].offset + 1
            self._changed.notify_all()
        return True

    def note_caught_up(self, at: float) -> None:
        """All that the broker held at this moment has been delivered."""
        with self._changed:
            self._caught_up_at = at
            self._changed.notify_all()

    def drain(self) -> None:
        """Commit what was delivered, leave a snapshot, and end."""
        with self._changed:
            self._draining = True
            self._changed.notify_all()

    def abandon(self) -> None:
        """End without another commit."""
        self._abandoned = True

    def _run(self) -> None:
        deployment, started = self._shared.deployment, time.monotonic()
        try:
            transactional_id = deployment.names.transactional_id(self.number)
            with closing(deployment.client.writer(transactional_id)) as writer:
                log = self._restore()
                self.partition = Partition(
                    self.number,
                    log,
                    deployment.topics,
                    self._shared.partition_counts,
                    self._shared.reading,
                )
                if self._abandoned:
                    return
                self._announce(log, time.monotonic() - started)
                self.next_offset = log.next_offset
                self._work(self.partition, writer)
        except Exception as error:
            self.error = error

    def _restore(self) -> Changelog:
        client = self._shared.deployment.client
        stored = self._shared.deployment.stored(self.number)
        log = stored.restore(self._outside_sums())
        log.change_arms(self._shared.arm_change)
        self._shared.obsolete[self._state_place] = stored.manifest.offset
        if client.end_offsets([self.place])[self.place] < log.next_offset:
            raise StateError(
                f"{describe(self.place)} ends before offset {log.next_offset}, which the state has "
                "reached. If the topic was made anew, export the state and start a new --name."
            )
        if log.next_offset and (lost := client.first_offset(self.place) - log.next_offset) > 0:
            _log.warning(
                "%s: retention deleted up to %d unread records.", describe(self.place), lost
            )
        return log

    def _announce(self, log: Changelog, seconds: float) -> None:
        self._shared.metrics.note_restore(seconds)
        _log.info(
            "Serving partition %d from offset %d: %d users restored in %.3f s.",
            *(self.number, log.next_offset, log.engine.bandit.user_count, seconds),
        )

    def _outside_sums(self) -> dict[int, bytes]:
        sums = self._shared.sums.copy()
        sums.pop(self.number, None)
        return sums

    def _work(self, partition: Partition, writer: Writer) -> None:
        transaction, is_drained = None, False
        while True:
            with self._changed:
                if transaction is None and not (self._inbox or self._draining):
                    self._changed.wait(WAKE_SECONDS)
                draining = self._draining
            # 1. Decide and learn. The engine is now ahead of what Kafka holds.
            self._empty_inbox(partition)
            # 2. Gather the results, the changelog's records and the input offset.
            with self.engine_lock:
                if draining and not is_drained:
                    is_drained = True
                    partition.log.request_snapshot()
                transaction = partition.take_transaction(time.monotonic())
            if self._abandoned or (is_drained and transaction is None):
                return
            if transaction:
                # 3. Write them in one transaction. A newer owner's fence makes it fail.
                commit = self._start_commit(transaction, writer)
                # 4. Do step 1 for the next one, so that the engine is not idle meanwhile.
                self._empty_inbox(partition)
                # 5. Once it has committed, count it, and mark what a whole snapshot has replaced.
                self._note_commit(transaction, commit.result())

    def _empty_inbox(self, partition: Partition) -> None:
        with self._changed:
            records, caught_up_at = self._inbox, self._caught_up_at
            self._inbox, self._inbox_bytes, self._caught_up_at = [], 0, None
            self._changed.notify_all()
        with self.engine_lock:
            partition.absorb(self._outside_sums())
            if records:
                partition.handle(records, time.monotonic())
            if caught_up_at is not None:
                partition.note_caught_up(caught_up_at, time.time())

    def _start_commit(self, transaction: Transaction, writer: Writer) -> Watched[dict[str, int]]:
        shared, batches = self._shared, transaction.batches
        progress = Progress(shared.deployment.names.group, self.place, transaction.next_offset)
        return Watched(lambda: writer.commit(batches, progress), batches, shared.commit_seconds)

    def _note_commit(self, transaction: Transaction, first_offsets: dict[str, int]) -> None:
        shared, state = self._shared, transaction.state
        shared.metrics.note_commit(transaction.results, time.time())
        self._warn_of(transaction.results)
        if state.snapshot_start is not None:
            self._snapshot_offset = first_offsets[self._state_place[0]] + state.snapshot_start
        if state.snapshot_ends:
            shared.obsolete[self._state_place] = self._snapshot_offset

    def _warn_of(self, results: Results) -> None:
        shared, now, counts = self._shared, time.monotonic(), results.counts
        troubles = [cure for name, cure in _CURES.items() if getattr(counts, name)]
        for _, rejected in results.rejected[:1]:
            topic = shared.deployment.topics.rejected
            troubles.append(f"Records are going to {topic}. One of them: {rejected.message}")
        if troubles and now > shared.warned_at + SECONDS_BETWEEN_WARNINGS:
            shared.warned_at = now
            _log.warning("%s", " ".join(troubles))
