"""One spell of leading: fence the last leader, then read, map, merge and commit in a loop."""

import logging
import math
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing
from dataclasses import dataclass, field

import msgspec

from streambandit.errors import StateError
from streambandit.kafka.clients.interface import Batch, Client, Place, Progress, Record
from streambandit.kafka.deployment import describe
from streambandit.kafka.errors import BrokerError, OutOfRangeError, RegistryError
from streambandit.kafka.front.records import BROADCAST
from streambandit.kafka.ingest.mapping import Mapper
from streambandit.kafka.ingest.merging import REJECTED, RELEASED_ROWS, UNKEYED, Lane, Rows, release
from streambandit.kafka.names import Names
from streambandit.kafka.topics import places_of
from streambandit.kafka.watchdog import Watched
from streambandit.kafka.worker.routing import key_hash
from streambandit.web.metrics import Metrics, Totals

POLL_SECONDS, ENDS_SECONDS, TOPICS_SECONDS = 0.05, 0.25, 2.0
RENEWAL_SECONDS = 600.0
"""Brokers forget offsets that are not committed again."""
STALLED_SECONDS, REGISTRY_SECONDS, WARNING_SECONDS = 20.0, 1.0, 60.0
_log = logging.getLogger("streambandit")


@dataclass
class Shared:
    """What outlives a session, and what the HTTP routes read."""

    client: Client
    names: Names
    mapper: Mapper
    starts_at_end: bool = False
    metrics: Metrics = field(default_factory=Metrics)
    filtered: Counter[str] = field(default_factory=Counter)
    skipped: int = 0
    lags: dict[Place, int] = field(default_factory=dict)
    trouble: str | None = None
    """Why it makes no progress, while it makes none."""
    looped_at: float = field(default_factory=time.monotonic)
    answered_at: float = field(default_factory=time.monotonic)

    def note_trouble(self, cause: str) -> None:
        if not self.trouble:
            _log.warning("%s Nothing is lost, and ingest tries until it can go on.", cause)
        self.trouble = cause

    def note_progress(self) -> None:
        if self.trouble:
            _log.info("ingest goes on.")
        self.trouble = None


class Session:
    """Any error ends it, and the next starts from what was committed."""

    def __init__(self, shared: Shared, stack: ExitStack, goes_on: Callable[[], bool]) -> None:
        self._shared, self._client, self._goes_on = shared, shared.client, goes_on
        self._group, self._topics = shared.names.ingest_group, shared.names.topics
        self._writer = stack.enter_context(closing(self._client.writer(self._group)))
        self._reader = stack.enter_context(closing(self._client.reader(self._group)))
        self._lanes: dict[Place, Lane] = {}
        self._reading: set[Place] = set()
        self._committed: dict[Place, int] = {}
        self._commit: tuple[Watched[object], Rows] | None = None
        self._partitions = 1
        self._done_at = dict.fromkeys(["topics", "ends", "commit", "warning"], -math.inf)
        self._moved_at = time.monotonic()

    def run(self) -> None:
        while self._goes_on():
            self._shared.looped_at = time.monotonic()
            if self._is_due("topics", TOPICS_SECONDS):
                self._find_partitions()
            has_read = self._read()
            if self._is_due("ends", ENDS_SECONDS):
                self._find_ends()
            is_committing = self._commit and not self._commit[0].has_ended
            held = sum(len(lane.rows) for lane in self._lanes.values())
            if has_read and is_committing and held < RELEASED_ROWS:
                continue
            if self._finish_commit() or not any(each.is_behind for each in self._lanes.values()):
                self._shared.note_progress()
            self._start_commit()
        self._finish_commit()

    def _is_due(self, task: str, seconds: float) -> bool:
        if is_due := time.monotonic() > self._done_at[task] + seconds:
            self._done_at[task] = time.monotonic()
        return is_due

    def _find_partitions(self) -> None:
        client, wanted = self._client, [*self._shared.mapper.topics, self._topics.events]
        found = client.find_topics(wanted)
        for topic in set(wanted) - set(found):
            raise BrokerError(f"there is no topic {topic}")
        self._partitions = found.pop(self._topics.events).partitions
        places = (
            place for name, each in found.items() for place in places_of(name, each.partitions)
        )
        if not (new := [place for place in places if place not in self._lanes]):
            return
        offsets, firsts = client.stable_offsets(self._group, new), client.first_offsets(new)
        ends, last = client.end_offsets(new, committed=True), client.end_offsets(new)
        # A partition that is added later has nothing old to pass over.
        known = {topic for topic, _ in (*self._lanes, *offsets)}
        for place in new:
            is_at_end = self._shared.starts_at_end and place[0] not in known
            offset = offsets.get(place, (ends if is_at_end else firsts)[place])
            self._lanes[place] = Lane(self._within(place, offset, firsts, last), ends[place])
        _log.info("Ingesting %s.", ", ".join(dict.fromkeys(topic for topic, _ in new)))

    def _within(
        self, place: Place, offset: int, firsts: dict[Place, int], ends: dict[Place, int]
    ) -> int:
        if offset > ends[place]:
            raise StateError(
                f"{describe(place)} ends before offset {offset}, which ingest has reached: it has "
                "lost records, or was made anew.",
                f"Stop every ingest, and reset that topic's offsets in the group {self._group} "
                "with kafka-consumer-groups.sh.",
            )
        if offset < firsts[place]:
            self._shared.skipped += firsts[place] - offset
            _log.warning(
                f"{describe(place)}: offsets {offset} to {firsts[place] - 1} were deleted before "
                "they were read. Raise the topic's retention."
            )
        return max(offset, firsts[place])

    def _read(self) -> bool:
        """Says whether anything came."""
        for place, lane in self._lanes.items():
            fullness = lane.fullness(len(self._lanes))
            if place in self._reading and fullness > 1:
                self._reader.remove(place)
                self._reading.remove(place)
            elif place not in self._reading and fullness < 0.5:
                self._reader.add(place, lane.position)
                self._reading.add(place)
        try:
            fetched = self._reader.poll(0.0 if self._commit else POLL_SECONDS)
        except OutOfRangeError:
            raise BrokerError("records were deleted before they were read") from None
        for place, records in fetched.items():
            rows = self._mapped(place, records)
            self._lanes[place].add(rows, records[-1].offset + 1)
            self._shared.filtered[place[0]] += len(records) - rows.sources
            self._moved_at = time.monotonic()
        return bool(fetched)

    def _mapped(self, place: Place, records: list[Record]) -> Rows:
        while True:
            try:
                return self._shared.mapper.rows(place, records)
            except RegistryError as error:
                self._shared.note_trouble(str(error))
                self._finish_commit()
                time.sleep(REGISTRY_SECONDS)
                if not self._goes_on():
                    raise
                self._find_ends()
                self._shared.looped_at = self._moved_at = time.monotonic()

    def _find_ends(self) -> None:
        shared, lanes = self._shared, self._lanes
        for place, end in self._client.end_offsets(lanes, committed=True).items():
            lanes[place].end = end
        shared.answered_at = time.monotonic()
        shared.lags = {place: max(lane.end - lane.resume_at, 0) for place, lane in lanes.items()}

    def _pass_markers(self) -> None:
        """A partition may end in offsets that hold no record for us."""
        behind = [place for place in self._reading if self._lanes[place].is_behind]
        for place in behind:
            lane = self._lanes[place]
            lane.position = max(lane.position, self._reader.position(place) or 0)
        if not behind:
            self._moved_at = time.monotonic()
        elif time.monotonic() > self._moved_at + STALLED_SECONDS:
            raise BrokerError(f"nothing comes from {describe(behind[0])}")

    def _start_commit(self) -> None:
        """It runs while the next records are mapped."""
        self._pass_markers()
        rows = release(self._lanes.values())
        offsets = {place: lane.resume_at for place, lane in self._lanes.items()}
        seconds = RENEWAL_SECONDS if offsets == self._committed else 1.0
        if self._is_due("commit", 0.0 if len(rows) else seconds) or len(rows):
            batches, self._committed = self._batches(rows), offsets
            progress = Progress(self._group, offsets)
            self._commit = Watched(lambda: self._writer.commit(batches, progress), batches), rows

    def _batches(self, rows: Rows) -> list[Batch]:
        topics, is_rejected = self._topics, rows.kinds == REJECTED
        batches = [Batch(topics.rejected, None, rows[is_rejected].records())]
        rows = rows[~is_rejected] if is_rejected.any() else rows
        if self._partitions == 1 or not (rows.kinds == UNKEYED).any():
            return [*batches, Batch(topics.events, None, rows.records())]
        by_partition: list[list[tuple[bytes | None, bytes]]] = [[] for _ in range(self._partitions)]
        for (key, value), kind in zip(rows.records(), rows.kinds.tolist(), strict=True):
            if kind == UNKEYED:  # Any partition may hold its arrival.
                for records in by_partition:
                    records.append((key, BROADCAST + value[1:]))
            else:
                by_partition[key_hash(key or b"") % self._partitions].append((key, value))
        return batches + [Batch(topics.events, *each) for each in enumerate(by_partition)]

    def _finish_commit(self) -> bool:
        """Says whether there was one."""
        if not self._commit:
            return False
        (commit, rows), self._commit = self._commit, None
        commit.result(self._writer.is_stuck)
        rejected = rows.values[rows.kinds == REJECTED]
        reasons = ["invalid"] * len(rejected)
        self._shared.metrics.note(len(rows) - len(rejected), Totals(), rejected=reasons)
        if reasons and self._is_due("warning", WARNING_SECONDS):
            message = msgspec.json.decode(rejected[0])["message"]
            _log.warning("Records are going to %s. One of them: %s", self._topics.rejected, message)
        return True
