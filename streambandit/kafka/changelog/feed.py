"""The changes topic. It has one partition, so all make the same changes in the same order."""

import logging
import time
from bisect import bisect_left
from collections.abc import Callable
from contextlib import closing
from operator import itemgetter
from threading import Event

import msgspec
from msgspec.structs import replace

from streambandit.errors import Code, InputError, StreambanditError
from streambandit.kafka.changelog.log import Heard, Position
from streambandit.kafka.clients.interface import REQUEST_SECONDS, Batch, Record
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.errors import BrokerError, RefusedError
from streambandit.kafka.watchdog import Watched
from streambandit.limits import MAX_RECORD_BYTES
from streambandit.model.arguments import checked_name
from streambandit.model.features.checks import checked_arm_features
from streambandit.stream.changes import Change

VERSION = 1
LOOKUP_SECONDS = 1.0
"""Between looks for a topic that is missing, or may have been made anew."""
_log = logging.getLogger("streambandit")


class _Record(msgspec.Struct):
    version: int
    change: msgspec.Raw


class ChangeFeed:
    """One thread reads, and any may ask. A deployment runs without the topic, but cannot change."""

    def __init__(self, deployment: Deployment) -> None:
        self._deployment, self._client = deployment, deployment.client
        self.topic = deployment.names.changes
        self.is_there, self.has_caught_up = False, Event()
        self._read: tuple[str | None, list[tuple[int, Change]]] = None, []
        """The topic's id, and each change with its offset."""
        self._next_offset = 0

    def after(self, position: Position) -> list[Heard]:
        topic_id, changes = self._read
        start = position.offset if position.topic_id == topic_id else 0
        later = changes[bisect_left(changes, start, key=itemgetter(0)) :]
        return [Heard(Position(topic_id, offset + 1), change) for offset, change in later]

    def has(self, change: Change) -> bool:
        """Whether it has been read. Flags count at any time, until other flags follow."""
        heard = [each for _, each in self._read[1] if each.is_flags == change.is_flags]
        if change.is_flags:
            heard, change = (
                [replace(each, time=None) for each in heard[-1:]],
                replace(change, time=None),
            )
        return _encoded(change) in map(_encoded, heard[-100:])

    def send(self, change: Change) -> None:
        """It returns once Kafka has it."""
        if len(value := _encoded(change)) > MAX_RECORD_BYTES:
            cause = f"The change has over {MAX_RECORD_BYTES:,} bytes."
            raise InputError(cause, "Make it in parts.", code=Code.TOO_LARGE)
        batches, cure = [Batch(self.topic, 0, [(None, value)])], self._cure()
        try:
            if not self.is_there:
                raise RefusedError(f"There is no topic {self.topic} that this login may read.")
            with closing(self._client.writer()) as writer:
                Watched(lambda: writer.write(batches), batches, REQUEST_SECONDS).result()
        except RefusedError as error:
            raise RefusedError(f"The change was not made. {error}", cure) from None
        except BrokerError as error:
            cause = f"The change may not be stored ({error})."
            raise StreambanditError(cause, "Make it again.", code=Code.UNAVAILABLE) from None

    def _cure(self) -> str:
        return (
            f"A change needs Read and Write on {self.topic}, which has one partition and "
            "cleanup.policy=delete. Workers need Read on it, and create it if they may."
        )

    def catch_up(self) -> None:
        try:
            if self._look_up():
                for records in self._deployment.records((self.topic, 0), True, self._next_offset):
                    self._take(records)
        except RefusedError:
            self.is_there = False
        self.has_caught_up.set()

    def run(self, is_done: Callable[[], bool]) -> None:
        while not is_done():
            try:
                if not self.has_caught_up.is_set():
                    self.catch_up()
                if self._look_up():
                    self._follow(is_done)
                    continue
            except RefusedError:
                self.is_there = False
            except BrokerError:  # The other threads report an outage.
                pass
            time.sleep(LOOKUP_SECONDS)

    def _look_up(self) -> bool:
        found = self._client.find_topics([self.topic]).get(self.topic)
        if found and found.id != self._read[0]:
            self._read, self._next_offset = (found.id, []), 0
        self.is_there = found is not None
        return self.is_there

    def _follow(self, is_done: Callable[[], bool]) -> None:
        """Until the topic is another, or the reader has missed what the topic holds."""
        place, topic_id, end = (self.topic, 0), self._read[0], 0
        self._next_offset = max(self._next_offset, self._client.first_offsets([place])[place])
        with closing(self._client.reader(self._deployment.names.group)) as reader:
            reader.add(place, self._next_offset)
            while self._look_up() and self._read[0] == topic_id and self._next_offset >= end:
                end, until = self._client.end_offsets([place], True)[place], time.monotonic() + 5.0
                while time.monotonic() < until:
                    if is_done():
                        return
                    self._take(reader.poll(0.1).get(place, []))

    def _take(self, records: list[Record]) -> None:
        for record in records:
            try:
                self._read[1].append((record.offset, _decoded(record.value or b"")))
            except (ValueError, RecursionError) as error:
                _log.warning(f"{self.topic}, offset {record.offset}, is passed over: {error}")
            self._next_offset = record.offset + 1


def _encoded(change: Change) -> bytes:
    return msgspec.json.encode(_Record(VERSION, msgspec.Raw(msgspec.json.encode(change))))


def _decoded(value: bytes) -> Change:
    """Kernels trust names and features, and anyone with the right may have written these."""
    record = msgspec.json.decode(value, type=_Record)
    if record.version > VERSION:
        raise InputError(f"it has version {record.version}.", "Upgrade streambandit.")
    change = msgspec.json.decode(record.change, type=Change)
    for arm in (*change.added, *change.retired, *change.blocked):
        checked_name("arm", arm)
    return replace(change, features=checked_arm_features(change.features) or {})
