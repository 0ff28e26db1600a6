"""A worker: it reads the events of its share of the partitions, and hands them to runners."""

import logging
import time
from collections.abc import Callable

from streambandit.kafka.changelog.payloads import Assembler
from streambandit.kafka.clients.interface import REQUEST_SECONDS, Place, Reader, Record
from streambandit.kafka.connection import BrokerError
from streambandit.kafka.deployment import describe
from streambandit.kafka.retrying import retry
from streambandit.kafka.worker.coordinator import Coordinator, EndOffsets
from streambandit.kafka.worker.runner import Runner, Shared

POLL_SECONDS = 0.05
STALL_SECONDS = 1.0
RETRY_SECONDS = 2.0
"""Long enough for a fenced worker to learn that the partition is no longer its own."""
SUMS_RECORDS_KEPT = 100
_log = logging.getLogger("streambandit")


class Worker:
    def __init__(self, shared: Shared) -> None:
        self.shared = shared
        self.runners: dict[int, Runner] = {}
        self.lags: dict[int, int] = {}
        self.looped_at = time.monotonic()
        self.coordinator: Coordinator | None = None
        self._topics = shared.deployment.topics
        self._reader: Reader | None = None
        self._reading: set[Place] = set()
        self._sums_assemblers: dict[Place, Assembler] = {}
        self._retry_at: dict[int, float] = {}
        self._end_offsets: EndOffsets | None = None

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
                try:
                    self._read(coordinator.end_offsets)
                except BrokerError as error:
                    if not coordinator.trouble:
                        _log.warning("Reading failed (%s). Trying again.", error)
                    self._close_reader()
                    time.sleep(STALL_SECONDS)
        finally:
            self._drain()
            coordinator.stop(REQUEST_SECONDS)
            self._close_reader()

    def _load_sums(self) -> None:
        """Know the other partitions' sums before restoring any."""
        partitions = self.shared.partition_counts[self._topics.events]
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
                self._retry_at[number] = now + RETRY_SECONDS
                self._drop(runner)
            elif runner.error:
                raise runner.error
        for number in share or ():
            is_ours = number < self.shared.partition_counts[self._topics.events]
            if is_ours and number not in self.runners and now >= self._retry_at.get(number, 0):
                self.runners[number] = Runner(number, self.shared)

    def _drop(self, runner: Runner) -> None:
        runner.abandon()
        self._stop_reading(runner.place)
        del self.runners[runner.number]
        self.lags.pop(runner.number, None)

    def _read(self, end_offsets: EndOffsets | None) -> None:
        reader = self._reader or self._open_reader()
        for runner in self.runners.values():
            offset = runner.next_offset
            if offset is not None and runner.place not in self._reading and runner.has_room():
                reader.add(runner.place, offset)
                self._reading.add(runner.place)
        for place, records in reader.poll(POLL_SECONDS).items():
            if place not in self._reading:
                self._note_sums(place, records)
            elif not self.runners[place[1]].deliver(records, STALL_SECONDS):
                self._stop_reading(place)
        if end_offsets and end_offsets is not self._end_offsets:
            self._end_offsets = end_offsets
            self._measure_lags(reader, end_offsets)

    def _note_sums(self, place: Place, records: list[Record]) -> None:
        for payload in self._sums_assemblers[place].feed(records):
            self.shared.sums[place[1]] = payload.body
            is_far_on = payload.offset > self.shared.obsolete.get(place, 0) + SUMS_RECORDS_KEPT
            if is_far_on and place[1] in self.runners:
                self.shared.obsolete[place] = payload.offset

    def _measure_lags(self, reader: Reader, end_offsets: EndOffsets) -> None:
        for number, runner in self.runners.items():
            if runner.next_offset is None:
                continue
            position = reader.position(runner.place) if runner.place in self._reading else None
            unread = max(0, end_offsets.ends[runner.place] - (position or runner.next_offset))
            self.lags[number] = unread + runner.waiting
            if not unread:
                runner.note_caught_up(end_offsets.at)

    def _open_reader(self) -> Reader:
        deployment = self.shared.deployment
        self._reader = deployment.client.reader(deployment.names.group)
        for place in self._sums_assemblers:
            self._reader.add(place)
        return self._reader

    def _stop_reading(self, place: Place) -> None:
        if self._reader and place in self._reading:
            self._reader.remove(place)
            self._reading.remove(place)

    def _close_reader(self) -> None:
        if self._reader:
            self._reader.close()
        self._reader = None
        self._reading.clear()

    def _drain(self) -> None:
        restored = [each for each in self.runners.values() if each.next_offset is not None]
        for runner in self.runners.values():
            if runner in restored:
                runner.drain()
            else:
                runner.abandon()
        for runner in restored:
            runner.thread.join()
            if isinstance(runner.error, BrokerError):
                _log.warning(
                    "Partition %d did not drain (%s). Its next owner goes on from the last commit.",
                    *(runner.number, runner.error),
                )
