"""A worker: it reads the events of its share of the partitions, and hands them to runners."""

import logging
import time
from collections.abc import Callable
from typing import NamedTuple

from streambandit.errors import StateError
from streambandit.kafka.changelog.payloads import Assembler
from streambandit.kafka.clients.interface import REQUEST_SECONDS, Place, Reader, Record
from streambandit.kafka.deployment import describe
from streambandit.kafka.errors import RECOVER, BrokerError, OutOfRangeError
from streambandit.kafka.retrying import retry
from streambandit.kafka.topics import deleted
from streambandit.kafka.worker.coordinator import Coordinator, EndOffsets, Inspection, Trouble
from streambandit.kafka.worker.runner import Runner
from streambandit.kafka.worker.task import Shared

POLL_SECONDS = 0.05
STALL_SECONDS = 1.0
RETRY_SECONDS = 2.0
"""Long enough for a fenced worker to learn that the partition is no longer its own."""
LAST_COMMIT_SECONDS = 2.0
SUMS_RECORDS_KEPT = 100
REOPEN_SECONDS = 20.0
"""A reader that gets nothing of a backlog for so long may hold stale leaders, and say nothing."""
RENEWAL_SECONDS = 3600.0
"""Between snapshots, where the broker deletes old records."""
_log = logging.getLogger("streambandit")


class Backlog(NamedTuple):
    """How far a partition has been read, and since when it has had more to read from there."""

    position: int
    unread: int
    since: float


class Worker:
    def __init__(self, shared: Shared) -> None:
        self.shared = shared
        self.runners: dict[int, Runner] = {}
        self.backlogs: dict[int, Backlog] = {}
        self.failures: dict[int, Trouble] = {}
        """Of the partitions that have made no progress since they last failed."""
        self.looped_at = time.monotonic()
        self.coordinator: Coordinator | None = None
        self._topics = shared.deployment.topics
        self._reader: Reader | None = None
        self._reader_opened_at = 0.0
        self._reading: dict[Place, bool] = {}
        """Whether each has given a record yet. Before that, librdkafka's position may be stale."""
        self._sums_assemblers: dict[Place, Assembler] = {}
        self._retry_at: dict[int, float] = {}
        self._end_offsets: EndOffsets | None = None
        self._inspection: Inspection | None = None

    @property
    def answered_at(self) -> float:
        return self.coordinator.answered_at if self.coordinator else self.looped_at

    def run(self, should_stop: Callable[[], bool]) -> None:
        """Serve until asked to stop, or until an error that trying again cannot mend."""
        retry(self._load_sums)
        coordinator = self.coordinator = Coordinator(self.shared)
        try:
            while not should_stop():
                if coordinator.error:
                    raise coordinator.error
                self.looped_at = time.monotonic()
                self._take_share(coordinator.share)
                self._renew_snapshots(coordinator.inspection)
                try:
                    self._measure_backlogs(coordinator.end_offsets)
                    self._read()
                except BrokerError as error:
                    if not coordinator.trouble:
                        _log.warning("Reading failed (%s). Trying again.", error)
                    self._close_reader()
                    time.sleep(STALL_SECONDS)
            self._drain()
        finally:
            self._abandon()
            coordinator.stop(REQUEST_SECONDS)
            self._close_reader()

    def _load_sums(self) -> None:
        """Know the other partitions' sums before restoring any."""
        partitions = self.shared.partitions
        for number in range(partitions if partitions > 1 else 0):
            place = (self._topics.sums, number)
            self._sums_assemblers[place] = Assembler(describe(place))
            for payload in self.shared.deployment.payloads(place, committed=True):
                self.shared.sums[number] = payload.body

    def _take_share(self, share: frozenset[int] | None) -> None:
        """While the group rebalances we carry on: a new owner fences us when it is ready."""
        now = time.monotonic()
        for number, runner in list(self.runners.items()):
            if share is not None and number not in share:
                _log.info("Partition %d is no longer ours.", number)
                self._drop(runner)
            elif isinstance(runner.error, BrokerError):
                _log.warning(
                    "Partition %d stopped (%s). It will be restored.", number, runner.error
                )
                self.shared.metrics.note_failure()
                since = self.failures[number].since if number in self.failures else now
                self.failures[number] = Trouble(since, str(runner.error))
                self._retry_at[number] = now + RETRY_SECONDS
                self._drop(runner)
            elif runner.error:
                raise runner.error
            elif runner.has_progressed:
                self.failures.pop(number, None)
        for number in share or ():
            is_ours = number < self.shared.partitions
            if is_ours and number not in self.runners and now >= self._retry_at.get(number, 0):
                self.runners[number] = Runner(number, self.shared)
        if share is not None:
            self.failures = {key: each for key, each in self.failures.items() if key in share}

    def _drop(self, runner: Runner) -> None:
        runner.abandon()
        self._stop_reading(runner.place)
        del self.runners[runner.number]
        self.backlogs.pop(runner.number, None)

    def _renew_snapshots(self, inspection: Inspection) -> None:
        """Wherever the broker has deleted what a restore needs, or may have, or soon will."""
        last, self._inspection = self._inspection, inspection
        if inspection is last:
            return
        is_mended = bool(last and last.complaints and not inspection.complaints)
        for runner in self._restored():
            place, task = (self._topics.state, runner.number), runner.task
            if is_cut := inspection.state_starts.get(place, 0) > task.snapshot_offset:
                _log.warning("%s has lost its snapshot. Writing another.", describe(place))
            is_old = time.monotonic() > task.snapshot_at + RENEWAL_SECONDS
            if is_cut or is_mended or (is_old and self.shared.options.accept_retention):
                runner.renew_snapshot()

    def _read(self) -> None:
        reader = self._reader or self._open_reader()
        for runner in self.runners.values():
            offset = runner.next_offset
            if offset is not None and runner.place not in self._reading and runner.has_room():
                reader.add(runner.place, offset)
                self._reading[runner.place] = False
        try:
            fetched = reader.poll(POLL_SECONDS)
        except OutOfRangeError:
            self._close_reader()
            return self._skip_gaps()
        for place, records in fetched.items():
            if place not in self._reading:
                self._note_sums(place, records)
            elif self.runners[place[1]].deliver(records, STALL_SECONDS):
                self._reading[place] = True
            else:
                self._stop_reading(place)
        return None

    def _skip_gaps(self) -> None:
        """Deleted events are gone, so stopping would only add an outage to the loss."""
        client, events = self.shared.deployment.client, self._topics.events
        runners = {runner.place: runner for runner in self._restored()}
        if not runners:
            return
        firsts, ends = client.first_offsets(runners), client.end_offsets(runners)
        before = self.shared.found[events]
        if client.find_topics([events]).get(events, before).id != before.id:
            raise deleted(events, self._topics)
        for place, runner in runners.items():
            offset = runner.next_offset or 0
            if offset < firsts[place]:
                runner.skip(range(offset, firsts[place]))
            elif offset > ends[place]:
                raise StateError(
                    f"{describe(place)} ends before offset {offset}, which the state has reached: "
                    f"it has lost its last records, or was made anew. {RECOVER} `streambandit "
                    "recover`, with --resume-at start for a new topic, or else --resume-at end."
                )

    def _note_sums(self, place: Place, records: list[Record]) -> None:
        for payload in self._sums_assemblers[place].feed(records):
            self.shared.sums[place[1]] = payload.body
            is_far_on = payload.offset > self.shared.obsolete.get(place, 0) + SUMS_RECORDS_KEPT
            if is_far_on and place[1] in self.runners:
                self.shared.obsolete[place] = payload.offset

    def _measure_backlogs(self, end_offsets: EndOffsets | None) -> None:
        if end_offsets is None or end_offsets is self._end_offsets:
            return
        self._end_offsets, reader = end_offsets, self._reader
        for runner in self._restored():
            place, offset = runner.place, runner.next_offset or 0
            position = reader.position(place) if reader and place in self._reading else None
            position = max(offset, position or 0)
            unread = max(0, end_offsets.ends[place] - position)
            last = self.backlogs.get(runner.number)
            since = last.since if last and last.unread and last.position == position else None
            self.backlogs[runner.number] = Backlog(position, unread, since or end_offsets.at)
            if not unread:
                is_sure = self._reading.get(place)
                runner.note_caught_up(end_offsets.at, position if is_sure else offset)
            elif since and end_offsets.at > max(since, self._reader_opened_at) + REOPEN_SECONDS:
                self._close_reader()

    def _restored(self) -> list[Runner]:
        return [runner for runner in self.runners.values() if runner.next_offset is not None]

    def _open_reader(self) -> Reader:
        deployment = self.shared.deployment
        self._reader = deployment.client.reader(deployment.names.group)
        self._reader_opened_at = time.monotonic()
        for place in self._sums_assemblers:
            self._reader.add(place)
        return self._reader

    def _stop_reading(self, place: Place) -> None:
        if self._reader and place in self._reading:
            self._reader.remove(place)
            del self._reading[place]

    def _close_reader(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None
        self._reading.clear()

    def _drain(self) -> None:
        restored = self._restored()
        for runner in restored:
            runner.drain()
        for runner in restored:
            runner.thread.join()
        for runner in restored:
            if isinstance(runner.error, BrokerError):
                _log.warning(
                    "Partition %d did not drain (%s). Its next owner goes on from the last commit.",
                    *(runner.number, runner.error),
                )
            elif runner.error:
                raise runner.error

    def _abandon(self) -> None:
        """A commit under way gets a moment, since an open transaction holds readers up."""
        for runner in self.runners.values():
            runner.abandon()
        deadline = time.monotonic() + LAST_COMMIT_SECONDS
        for runner in self.runners.values():
            runner.thread.join(max(0, deadline - time.monotonic()))
