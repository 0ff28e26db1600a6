"""A deployment as the cluster holds it: starting one, and reading its state."""

import logging
import time
from collections.abc import Callable, Iterator
from contextlib import closing

from streambandit.errors import InputError, StateError
from streambandit.kafka.changelog.log import (
    Changelog,
    Manifest,
    Stored,
    lost_records,
    read_manifest,
)
from streambandit.kafka.changelog.payloads import Assembler, Payload, pack
from streambandit.kafka.clients import connect
from streambandit.kafka.clients.interface import REQUEST_SECONDS, Batch, Client, Place
from streambandit.kafka.connection import BrokerError, Connection
from streambandit.kafka.names import Names
from streambandit.kafka.retrying import retry
from streambandit.kafka.watchdog import Watched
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

    def start(self, partitions: int, make_engine: Callable[[], Engine]) -> Manifest:
        """Write every partition's first snapshot and sums, unless another worker does so first."""
        engine = make_engine()
        manifest = Manifest(self.topics.events, partitions, engine.bandit.settings, engine.rules)
        parts = split_engine(engine, partitions, lambda user: partition_of(user, partitions))
        batches = [
            Batch(self.topics.state, number, Changelog(manifest, part).take_snapshot())
            for number, part in enumerate(parts)
        ]
        for number, part in enumerate(parts if partitions > 1 else []):
            sums = pack("sums", 0, part.bandit.export_sums())
            batches.append(Batch(self.topics.sums, number, sums))
        found = retry(lambda: self._start_once(batches))
        if found is None:
            _log.info("Started the deployment %s. Partitions: %d.", self.names.group, partitions)
        return found or manifest

    def _start_once(self, batches: list[Batch]) -> Manifest | None:
        with closing(self.client.writer(self.names.transactional_id("start"))) as writer:
            # Others are fenced now, so the answer stays true until we commit.
            if found := self.find_manifest(committed=False):
                return found
            if self.client.first_offset((self.topics.state, 0)):
                raise lost_records(self.topics.state)
            Watched(lambda: writer.commit(batches), batches).result()
        return None

    def stored(self, number: int, committed: bool = False) -> Stored:
        place = (self.topics.state, number)
        return Stored.gather(self.payloads(place, committed), describe(place))

    def payloads(self, place: Place, committed: bool) -> Iterator[Payload]:
        """All that a partition holds now. Unless `committed`, wait for open transactions."""
        start = self.client.first_offset(place)
        end = self.client.end_offsets([place], committed)[place]
        if start >= end:
            return
        assembler, position = Assembler(describe(place)), start
        with closing(self.client.reader(self.names.group)) as reader:
            reader.add(place, start)
            moved_at = time.monotonic()
            while position < end:
                yield from assembler.feed(reader.poll(0.02).get(place, ()))
                if (reached := reader.position(place) or start) > position:
                    position, moved_at = reached, time.monotonic()
                elif time.monotonic() > moved_at + 2 * REQUEST_SECONDS:
                    raise BrokerError(f"Reading {describe(place)} stalled at offset {position}.")


def describe(place: Place) -> str:
    return f"{place[0]}, partition {place[1]}"


def read_deployment(connection: Connection, names: Names) -> Engine:
    """All partitions' committed state as one engine. The workers are not disturbed."""
    with closing(connect(connection)) as client:
        deployment = Deployment(client, names)
        exists = client.partition_counts([names.topics.state])
        manifest = deployment.find_manifest() if exists else None
        if manifest is None:
            raise InputError(
                f"{connection.bootstrap} has no state in {names.topics.state}. "
                "Check --name, and that `streambandit serve` has run."
            )
        numbers = range(manifest.partitions)
        return merge_engines([_read_live(deployment, number) for number in numbers])


def _read_live(deployment: Deployment, number: int) -> Engine:
    for _ in range(1, ATTEMPTS):
        try:
            return deployment.stored(number, committed=True).restore({}).engine
        except StateError:
            continue  # Its worker may have deleted an old snapshot while we read it.
    return deployment.stored(number, committed=True).restore({}).engine
