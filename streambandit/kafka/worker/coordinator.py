"""The thread for a worker's slow calls to the broker, none of which may hold up a decision."""

import gc
import logging
import time
from contextlib import closing, suppress
from threading import Event, Thread
from typing import NamedTuple

from streambandit.kafka.clients.interface import Member, Place
from streambandit.kafka.connection import AccessError, BrokerError
from streambandit.kafka.topics import check_partition_count
from streambandit.kafka.worker.runner import Shared

ROUND_SECONDS = 0.5
COLLECT_SECONDS = 10.0
_log = logging.getLogger("streambandit")


class EndOffsets(NamedTuple):
    """Where the events topic ended, at or after the moment `at`."""

    at: float
    ends: dict[Place, int]


class Coordinator:
    """Keeps our place in the group, watches the events topic, and deletes obsolete records."""

    def __init__(self, shared: Shared) -> None:
        self.end_offsets: EndOffsets | None = None
        self.trouble: str | None = None
        """Why the cluster cannot be reached, while it cannot."""
        self.error: Exception | None = None
        self._shared = shared
        self._client = shared.deployment.client
        self._topics = shared.deployment.topics
        self._member: Member | None = None
        self._deleted: dict[Place, int] = {}
        self._collected_at = time.monotonic()
        self._stopping = Event()
        self._thread = Thread(target=self._run, name="coordinator", daemon=True)
        self._thread.start()

    @property
    def share(self) -> frozenset[int] | None:
        member = self._member
        return member.share if member else None

    def stop(self, wait_seconds: float) -> None:
        """Leave the group, so that others need not wait for our session to time out."""
        self._stopping.set()
        self._thread.join(wait_seconds)

    def _run(self) -> None:
        group = self._shared.deployment.names.group
        while not (self._stopping.is_set() or self.error):
            try:
                with closing(self._client.member(group, self._topics.events)) as self._member:
                    while not self._stopping.is_set():
                        self._member.poll(ROUND_SECONDS)
                        self._check_topics()
                    with suppress(BrokerError):
                        self._delete_obsolete()
            except BrokerError as error:
                self._note_trouble(error)
                self._stopping.wait(ROUND_SECONDS)
            except Exception as error:
                self.error = error

    def _check_topics(self) -> None:
        events = self._topics.events
        partitions = self._shared.partition_counts[events]
        try:
            found = self._client.partition_counts([events]).get(events, partitions)
            check_partition_count(self._topics, partitions, found)
            asked_at = time.monotonic()
            ends = self._client.end_offsets([(events, number) for number in range(partitions)])
            self.end_offsets = EndOffsets(asked_at, ends)
            self._delete_obsolete()
        except BrokerError as error:
            self._note_trouble(error)
        else:
            if self.trouble:
                _log.info("Kafka answers again.")
            self.trouble = None

    def _delete_obsolete(self) -> None:
        for place, offset in self._shared.obsolete.copy().items():
            if offset > self._deleted.get(place, 0):
                try:
                    self._client.delete_before(place, offset)
                except AccessError as error:
                    raise AccessError(
                        f"Old records of {place[0]} cannot be deleted, so it would grow for ever "
                        f"and keep forgotten users. Allow this login Delete on it. ({error})"
                    ) from error
                self._deleted[place] = offset

    def _note_trouble(self, error: BrokerError) -> None:
        if not self.trouble:
            _log.warning("Kafka does not answer (%s). Trying until it does.", error)
        self.trouble = str(error)
        # kafka-python leaves each refused socket to the collector, which runs rarely when idle.
        if time.monotonic() > self._collected_at + COLLECT_SECONDS:
            self._collected_at = time.monotonic()
            gc.collect()
