"""Writes the API's events to their topic, in order, and tries until Kafka has them."""

import asyncio
import logging
import math
import time
from bisect import bisect
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from itertools import accumulate, repeat
from queue import Empty, SimpleQueue
from threading import Event as Signal

from streambandit.errors import Code, InputError
from streambandit.kafka.clients.interface import Batch, Client, Writer
from streambandit.kafka.errors import BrokerError, TooLargeError
from streambandit.kafka.front.records import BROADCAST, marked
from streambandit.kafka.watchdog import Watched
from streambandit.limits import MAX_GROUP
from streambandit.stream.events import Arrival, Event, Reward
from streambandit.web.api.backing import Reply, Waiting, send_replies

MAX_UNSENT_BYTES = 64 * 1024 * 1024
RETRY_SECONDS = 0.5
WRITE_SECONDS = 10.0
REFUSAL_SECONDS = 10.0
_FRAME_BYTES = 20
Keyed = tuple[bytes, bytes]
_log = logging.getLogger("streambandit")


class Outbox:
    """A write that failed may have happened. That does no harm: workers drop a repeated event."""

    def __init__(self, client: Client, topic: str) -> None:
        self.trouble: str | None = None
        self.has_topic, self.partitions = Signal(), 1
        self._client, self._topic = client, topic
        self._queue = SimpleQueue[Waiting[Keyed]]()
        self._writing: list[Waiting[Keyed]] = []
        self._bytes_put = self._bytes_written = 0
        self._most_bytes = math.inf
        """In one write. The login need not be allowed to ask the topic's limit, so we find it."""
        self._refusal = math.inf, 0.0

    def __len__(self) -> int:
        return self._queue.qsize() + len(self._writing)

    @property
    def is_full(self) -> bool:
        return self._bytes_put - self._bytes_written > MAX_UNSENT_BYTES

    def put(self, event: Event) -> "asyncio.Future[Reply]":
        """It is done once Kafka has the event, or with an error if that is too large."""
        is_broadcast = isinstance(event, Reward) and not event.user and self.partitions > 1
        key = event.user or event.id if isinstance(event, Arrival | Reward) else event.user
        value = marked(event, is_broadcast)
        self._bytes_put += len(value)
        written = asyncio.get_running_loop().create_future()
        self._queue.put(Waiting((key.encode(), value), written, time.monotonic()))
        return written

    def run(self, is_done: Callable[[], bool]) -> None:
        while not is_done():
            try:
                if self.has_topic.wait(RETRY_SECONDS):  # Or the broker might make it, wrongly.
                    self._write(is_done)
            except BrokerError as error:
                if not self.trouble:
                    _log.warning("Kafka does not take events: %s. Trying again.", error)
                self.trouble = f"Kafka does not take events: {error}"
                time.sleep(RETRY_SECONDS)

    def _write(self, is_done: Callable[[], bool]) -> None:
        with closing(self._client.writer()) as writer:
            while not is_done():
                with suppress(Empty):
                    while len(self._writing) < MAX_GROUP:
                        self._writing.append(self._queue.get(not self._writing, timeout=0.1))
                if self._writing:
                    self._write_next(writer)

    def _write_next(self, writer: Writer) -> None:
        records = [each.item for each in self._writing]
        ends = list(accumulate(len(key) + len(value) + _FRAME_BYTES for key, value in records))
        count, reply = max(1, bisect(ends, self._most_bytes)), None
        if not self._is_taken(writer, records[:count], ends[count - 1]):
            if count > 1:
                self._most_bytes = ends[count - 1] / 2
                return
            reply = InputError(
                f"The event has {ends[0]:,} bytes, which is more than {self._topic} takes.",
                "Offer fewer arms or less context, or raise the topic's max.message.bytes.",
                code=Code.TOO_LARGE,
            )
        self._bytes_written += sum(len(value) for _, value in records[:count])
        send_replies(self._writing[:count], repeat(reply))
        self._writing, self.trouble = self._writing[count:], None

    def _is_taken(self, writer: Writer, records: list[Keyed], size_bytes: int) -> bool:
        """False if they are too large. A refusal holds up other requests, so it is remembered."""
        refused_bytes, refused_at = self._refusal
        if size_bytes >= refused_bytes and time.monotonic() < refused_at + REFUSAL_SECONDS:
            return False
        batches = self._batches(records)
        try:
            Watched(partial(writer.write, batches), batches, WRITE_SECONDS).result()
        except TooLargeError:
            if len(records) == 1:
                self._refusal = size_bytes, time.monotonic()
            return False
        return True

    def _batches(self, records: list[Keyed]) -> list[Batch]:
        keyed = [each for each in records if not each[1].startswith(BROADCAST)]
        to_all = [each for each in records if each[1].startswith(BROADCAST)]
        copies = [Batch(self._topic, number, to_all) for number in range(self.partitions)]
        return [Batch(self._topic, None, keyed), *(copies if to_all else ())]
