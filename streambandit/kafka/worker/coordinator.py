"""The thread for a worker's slow calls to the broker, none of which may hold up a decision."""

import gc
import logging
import math
import time
from contextlib import closing, suppress
from threading import Event, Thread
from typing import NamedTuple

from streambandit.kafka.clients.interface import Member, Place
from streambandit.kafka.errors import AccessError, BrokerError, PolicyError
from streambandit.kafka.topics import check_partition_count, deleted, places_of, wrong_settings
from streambandit.kafka.worker.task import Shared

ROUND_SECONDS = 0.5
INSPECTION_SECONDS = 5.0
MISSING_SECONDS = 3.0
"""A broker may not have heard of a new topic yet."""
COLLECT_SECONDS = 10.0
_log = logging.getLogger("streambandit")


class EndOffsets(NamedTuple):
    """Where the events topic ended, at or after the moment `at`."""

    at: float
    ends: dict[Place, int]


class Inspection(NamedTuple):
    """What others may have done to the topics."""

    at: float
    complaints: list[str]
    state_starts: dict[Place, int]


class Trouble(NamedTuple):
    since: float
    cause: str


class Coordinator:
    """Keeps our place in the group, watches the topics, and deletes obsolete records."""

    def __init__(self, shared: Shared) -> None:
        self.end_offsets: EndOffsets | None = None
        self.inspection = Inspection(-math.inf, [], {})
        self.trouble: Trouble | None = None
        """Why the cluster cannot be reached, while it cannot."""
        self.answered_at = time.monotonic()
        """When it last got all that it asks about the topics."""
        self.error: Exception | None = None
        self._shared = shared
        self._client = shared.deployment.client
        self._topics = shared.deployment.topics
        self._member: Member | None = None
        self._deleted: dict[Place, int] = {}
        self._missing_since: dict[str, float] = {}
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
                        self._watch()
                        self._member.poll(ROUND_SECONDS)
                    with suppress(BrokerError):
                        if self._are_topics_there():
                            self._delete_obsolete()
            except BrokerError as error:
                self._note_trouble(error)
                self._stopping.wait(ROUND_SECONDS)
            except Exception as error:
                self.error = error

    def _watch(self) -> None:
        try:
            if not self._are_topics_there():
                return
            asked_at = time.monotonic()
            places = places_of(self._topics.events, self._shared.partitions)
            self.end_offsets = EndOffsets(asked_at, self._client.end_offsets(places))
            if asked_at > self.inspection.at + INSPECTION_SECONDS:
                self._inspect()
            self.answered_at = time.monotonic()
            self._delete_obsolete()
        except BrokerError as error:
            self._note_trouble(error)
        else:
            if self.trouble:
                _log.info("Kafka answers again.")
            self.trouble = None

    def _are_topics_there(self) -> bool:
        topics, before = self._topics, self._shared.found
        found, now = self._client.find_topics(before), time.monotonic()
        self._missing_since = {
            topic: self._missing_since.get(topic, now) for topic in before if topic not in found
        }
        for topic in (topics.state, *before):  # The gravest first.
            is_new = topic in found and found[topic].id != before[topic].id
            if is_new or now > self._missing_since.get(topic, now) + MISSING_SECONDS:
                raise deleted(topic, topics)
        if events := found.get(topics.events):
            check_partition_count(topics, self._shared.partitions, events.partitions)
        return not self._missing_since

    def _inspect(self) -> None:
        """A wrong setting does not stop us: we may hold the only whole copy of the model."""
        shared, topics, accepts = self._shared, self._topics, self._shared.options.accept_retention
        complaints = wrong_settings(self._client, topics, shared.found, accepts)
        starts = self._client.first_offsets(places_of(topics.state, shared.partitions))
        for complaint in set(complaints) - set(self.inspection.complaints):
            _log.warning("%s Until then, keep the workers running: none can start.", complaint)
        if self.inspection.complaints and not complaints:
            _log.info("The topics' settings are right again.")
        self.inspection = Inspection(time.monotonic(), complaints, starts)

    def _delete_obsolete(self) -> None:
        for place, offset in self._shared.obsolete.copy().items():
            if offset > self._deleted.get(place, 0) and not self.inspection.complaints:
                try:
                    self._client.delete_before(place, offset)
                    self._deleted[place] = offset
                except (AccessError, PolicyError) as error:
                    self._inspect()  # A topic that is now compacted refuses too.
                    if not self.inspection.complaints:
                        raise type(error)(
                            f"Old records of {place[0]} cannot be deleted, so it would grow for "
                            f"ever and keep forgotten users. {error}"
                        ) from None

    def _note_trouble(self, error: BrokerError) -> None:
        now = time.monotonic()
        if not self.trouble:
            _log.warning("Kafka does not answer (%s). Trying until it does.", error)
        self.trouble = Trouble(self.trouble.since if self.trouble else now, str(error))
        # kafka-python leaves each refused socket to the collector, which runs rarely when idle.
        if now > self._collected_at + COLLECT_SECONDS:
            self._collected_at = now
            gc.collect()
