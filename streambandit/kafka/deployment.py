"""A deployment as the cluster holds it: starting one, and reading its state."""

import logging
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import closing, contextmanager, suppress

from streambandit.errors import InputError
from streambandit.kafka import rights
from streambandit.kafka.changelog.log import (
    Changelog,
    Manifest,
    Stored,
    lost_records,
    read_manifest,
)
from streambandit.kafka.changelog.payloads import Assembler, Payload, pack
from streambandit.kafka.clients import connect
from streambandit.kafka.clients.interface import (
    REQUEST_SECONDS,
    Batch,
    Client,
    Place,
    Record,
    Topic,
)
from streambandit.kafka.connection import Connection
from streambandit.kafka.errors import AccessError, BrokerError, LostStateError, OutOfRangeError
from streambandit.kafka.names import Names
from streambandit.kafka.retrying import retry
from streambandit.kafka.topics import places_of
from streambandit.kafka.watchdog import Watched, transaction_seconds
from streambandit.kafka.worker.routing import partition_of
from streambandit.stream.engine import Engine
from streambandit.stream.sharding import merge_engines, split_engine

ATTEMPTS = 5
_log = logging.getLogger("streambandit")


class Deployment:
    def __init__(self, client: Client, names: Names) -> None:
        self.client = client
        self.names = names
        self.topics = names.topics

    def find_manifest(self, committed: bool = True) -> Manifest | None:
        """What the deployment was made with; None if it has not been started."""
        payloads = self.payloads((self.topics.state, 0), committed)
        manifest = next((payload for payload in payloads if payload.kind == "manifest"), None)
        return manifest and read_manifest(manifest)

    def start(self, found: Mapping[str, Topic], make_engine: Callable[[], Engine]) -> Manifest:
        """Write every partition's first snapshot and sums, unless another worker does so first."""
        # In this order, a history with no manifest cannot be that of a worker who just started.
        history = retry(lambda: self._find_history(found))
        if history and not retry(lambda: self.find_manifest(committed=False)):
            raise LostStateError(
                f"{self.topics.state} holds no state, yet {history}. "
                "A fresh start would decide the same arrivals again."
            )
        events = found[self.topics.events]
        places = places_of(self.topics.events, events.partitions)
        firsts = retry(lambda: self.client.first_offsets(places))
        logs, batches = self.split(make_engine(), events), []
        for place, log in zip(places, logs, strict=True):
            log.next_offset = firsts[place]
            batches += self.snapshot_batches(place[1], log)
        manifest = retry(lambda: self._start_once(batches))
        if manifest is None:
            _log.info("Started the deployment %s. Partitions: %d.", self.names.group, len(places))
        return manifest or logs[0].manifest

    def _find_history(self, found: Mapping[str, Topic]) -> str | None:
        """A sign that workers have run here. Topics given by --topics may be others' too."""
        topics, group = self.topics, self.names.group
        for topic in (topics.decisions, topics.outcomes):  # `ingest` may have rejected records.
            places = places_of(topic, found[topic].partitions)
            if self.names.owns(topic) and any(self.client.end_offsets(places).values()):
                return f"{topic} has been written to"
        offsets = self.client.group_offsets(group)
        if any(topic == topics.events and offset > 0 for (topic, _), offset in offsets.items()):
            return f"the group {group} has read {topics.events} (if for other work, give --group)"
        return None

    def _start_once(self, batches: list[Batch]) -> Manifest | None:
        start_id, place = self.names.transactional_id("start"), (self.topics.state, 0)
        with closing(self.client.writer(start_id, transaction_seconds(batches))) as writer:
            # Others are fenced now, so the answer stays true until we commit.
            if found := self.find_manifest(committed=False):
                return found
            if self.client.first_offsets([place])[place]:
                raise lost_records(self.topics.state)
            Watched(lambda: writer.commit(batches), batches).result()
        return None

    def split(self, engine: Engine, events: Topic) -> list[Changelog]:
        """A model as the state of each partition."""
        count, settings = events.partitions, engine.bandit.settings
        manifest = Manifest(self.topics.events, count, settings, engine.rules, events.id)
        parts = split_engine(engine, count, lambda user: partition_of(user, count))
        return [Changelog(manifest, part) for part in parts]

    def snapshot_batches(self, number: int, log: Changelog) -> list[Batch]:
        """All that the internal topics need to hold for a partition."""
        log.has_overviews = number == 0
        batches = [Batch(self.topics.state, number, log.take_snapshot() + log.take_lists())]
        if log.manifest.partitions > 1:
            sums = pack("sums", log.next_offset, log.sums())
            batches.append(Batch(self.topics.sums, number, sums))
        return batches

    def committed_logs(self, count: int | None = None) -> list[Changelog]:
        """The state of every partition, or of the first few. The workers are not disturbed."""
        exists = self.client.find_topics([self.topics.state])
        manifest = retry(self.find_manifest) if exists else None
        if manifest is None:
            raise InputError(
                f"The cluster has no state in {self.topics.state}.",
                "Check --name, and that `streambandit serve` has run.",
            )
        return [self.committed_log(number) for number in range(count or manifest.partitions)]

    def committed_log(self, number: int) -> Changelog:
        for _ in range(1, ATTEMPTS):
            # Its worker may delete an old snapshot while we read it.
            with suppress(LostStateError, OutOfRangeError):
                return self.stored(number, committed=True).restore({})
        return self.stored(number, committed=True).restore({})

    def stored(self, number: int, committed: bool = False) -> Stored:
        place = (self.topics.state, number)
        return Stored.gather(self.payloads(place, committed), describe(place))

    def payloads(self, place: Place, committed: bool) -> Iterator[Payload]:
        assembler = Assembler(describe(place))
        for records in self.records(place, committed):
            yield from assembler.feed(records)

    def records(self, place: Place, committed: bool, offset: int = 0) -> Iterator[list[Record]]:
        """All that a partition holds now. Unless `committed`, wait for open transactions."""
        position = max(offset, self.client.first_offsets([place])[place])
        end = self.client.end_offsets([place], committed)[place]
        if position >= end:
            return
        with closing(self.client.reader(self.names.group)) as reader:
            reader.add(place, position)
            moved_at = time.monotonic()
            while position < end:
                yield from reader.poll(0.02).values()
                if (reached := reader.position(place) or 0) > position:
                    position, moved_at = reached, time.monotonic()
                elif time.monotonic() > moved_at + 2 * REQUEST_SECONDS:
                    raise BrokerError(
                        f"Reading {describe(place)} stalled at offset {position}.",
                        "If this recurs, the broker has left a transaction hanging: see "
                        "docs/kafka.md.",
                    )


def describe(place: Place) -> str:
    return f"{place[0]}, partition {place[1]}"


@contextmanager
def open_deployment(
    connection: Connection, names: Names, needs: Callable[[Names], str]
) -> Iterator[Deployment]:
    """`needs` is from `rights.py`."""
    try:
        with closing(connect(connection)) as client:
            yield Deployment(client, names)
    except AccessError as error:
        raise AccessError(f"{error}\nThe login needs {needs(names)}") from None


def read_deployment(connection: Connection, names: Names) -> Engine:
    """All partitions' committed state as one engine."""
    with open_deployment(connection, names, rights.to_inspect) as deployment:
        return merge_engines([log.engine for log in deployment.committed_logs()])
