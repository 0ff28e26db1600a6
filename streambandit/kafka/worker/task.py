"""One owner's hold on a partition, in the order that makes it exactly once. It has no threads."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import msgspec

from streambandit.kafka.changelog.feed import ChangeFeed
from streambandit.kafka.clients.interface import Place, Progress, Topic, Writer
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.topics import deleted
from streambandit.kafka.watchdog import COMMIT_SECONDS, transaction_seconds
from streambandit.kafka.worker.metrics import WorkerMetrics
from streambandit.kafka.worker.partition import Partition, Transaction
from streambandit.logs.options import ReadOptions
from streambandit.model.clock import MAX_SKEW_SECONDS
from streambandit.stream.changes import Change
from streambandit.wall_clock import WallClock


@dataclass(frozen=True, kw_only=True)
class WorkerOptions:
    """The flags of `serve` that are not part of the state."""

    arm_change: Change = field(default_factory=Change)
    """It is made on each partition that the worker takes."""
    flags: Change = field(default_factory=Change)
    """It goes to all partitions, through the changes topic."""
    reading: ReadOptions = field(default_factory=ReadOptions)
    commit_seconds: float = COMMIT_SECONDS
    max_skew_seconds: float = MAX_SKEW_SECONDS
    accept_retention: bool = False


@dataclass
class Shared:
    """What a worker's threads have in common."""

    deployment: Deployment
    found: Mapping[str, Topic]
    """The topics, as they were when the worker started."""
    options: WorkerOptions
    feed: ChangeFeed | None = None
    metrics: WorkerMetrics = field(default_factory=WorkerMetrics)
    clock: WallClock = field(default_factory=WallClock)
    sums: dict[int, bytes] = field(default_factory=dict)
    """The newest of each partition."""
    obsolete: dict[Place, int] = field(default_factory=dict)
    """Offsets before which nothing is needed any more."""
    transaction_seconds: dict[int, float] = field(default_factory=dict)
    """By partition, the time-out that its last failed commit would have needed."""
    warned_at: dict[str, float] = field(default_factory=dict)

    @property
    def partitions(self) -> int:
        return self.found[self.deployment.topics.events].partitions


class Task:
    """After any error its memory may be ahead of Kafka, so it is good only for closing."""

    partition: Partition
    _writer: Writer

    def __init__(self, number: int, shared: Shared) -> None:
        self.number = number
        self.snapshot_offset = 0
        """Where the last whole snapshot starts in the state topic."""
        self.snapshot_at = -math.inf
        self._shared = shared
        self._topics = shared.deployment.topics
        self._unfinished_snapshot_offset = 0
        self._opened = ExitStack()

    def open(self) -> None:
        # In this order, the last owner cannot add to the state once we have read it.
        self.fence()
        self.restore()

    def fence(self) -> None:
        shared, names = self._shared, self._shared.deployment.names
        usual = transaction_seconds([], shared.options.commit_seconds)
        seconds = shared.transaction_seconds.get(self.number, usual)
        writer = shared.deployment.client.writer(names.transactional_id(self.number), seconds)
        self._writer = self._opened.enter_context(closing(writer))

    def restore(self) -> None:
        shared, topics, options = self._shared, self._topics, self._shared.options
        stored = shared.deployment.stored(self.number)
        log, topic_id = stored.restore(self.outside_sums()), shared.found[topics.events].id
        if topic_id and log.manifest.events_topic_id is None:
            log.manifest = msgspec.structs.replace(log.manifest, events_topic_id=topic_id)
            log.require_snapshot()
        elif topic_id not in (None, log.manifest.events_topic_id):
            raise deleted(topics.events, topics)
        log.change_arms(options.arm_change)
        self._note_snapshot(stored.manifest.offset)
        counts = {name: topic.partitions for name, topic in shared.found.items()}
        self.partition = Partition(
            self.number, log, topics, counts, options.reading, options.max_skew_seconds
        )
        self.hear_changes()

    def hear_changes(self) -> None:
        if feed := self._shared.feed:
            self.partition.hear(feed.after(self.partition.log.position))

    def outside_sums(self) -> dict[int, bytes]:
        sums = self._shared.sums.copy()
        sums.pop(self.number, None)
        return sums

    def commit(self, transaction: Transaction) -> None:
        """Write all or nothing. A newer owner's fence makes it fail, and it may hang."""
        shared, state = self._shared, transaction.state
        place = (self._topics.events, self.number)
        progress = Progress(shared.deployment.names.group, {place: transaction.next_offset})
        first_offsets = self._writer.commit(transaction.batches, progress)
        # Only now may it be counted, and what a whole snapshot has replaced be deleted.
        shared.metrics.note_commit(transaction.results, shared.clock.now())
        if state.snapshot_start is not None:
            start = first_offsets[self._topics.state] + state.snapshot_start
            self._unfinished_snapshot_offset = start
        if state.snapshot_ends:
            self._note_snapshot(self._unfinished_snapshot_offset)
            self.snapshot_at = time.monotonic()

    def is_stuck(self) -> bool:
        return self._writer.is_stuck()

    def _note_snapshot(self, offset: int) -> None:
        self.snapshot_offset = self._shared.obsolete[self._topics.state, self.number] = offset

    def close(self) -> None:
        self._opened.close()
