"""Writes the API's events to their topic, in order, and tries until Kafka has them."""

import asyncio
import logging
import time
from collections.abc import Callable
from contextlib import closing, suppress
from functools import partial
from itertools import repeat
from queue import Empty, SimpleQueue
from threading import Event as Signal

from streambandit.kafka.clients.interface import Batch, Client
from streambandit.kafka.errors import BrokerError
from streambandit.kafka.front.records import BROADCAST, marked
from streambandit.kafka.watchdog import Watched
from streambandit.limits import MAX_GROUP
from streambandit.stream.events import Event, Forget, Reward
from streambandit.web.api.backing import Reply, Waiting, send_replies

MAX_UNSENT_BYTES = 64 * 1024 * 1024
RETRY_SECONDS = 0.5
WRITE_SECONDS = 10.0
Keyed = tuple[bytes | None, bytes]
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

    def __len__(self) -> int:
        return self._queue.qsize() + len(self._writing)

    @property
    def is_full(self) -> bool:
        return self._bytes_put - self._bytes_written > MAX_UNSENT_BYTES

    def put(self, event: Event) -> "asyncio.Future[Reply]":
        """It is done once Kafka has the event."""
        is_broadcast = isinstance(event, Reward) and not event.user and self.partitions > 1
        key = event.user if isinstance(event, Forget) else event.user or event.id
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
                if records := [each.item for each in self._writing]:
                    batches = self._batches(records)
                    Watched(partial(writer.write, batches), batches, WRITE_SECONDS).result()
                    self._bytes_written += sum(len(value) for _, value in records)
                    send_replies(self._writing, repeat(None))
                    self._writing, self.trouble = [], None

    def _batches(self, records: list[Keyed]) -> list[Batch]:
        keyed = [each for each in records if not each[1].startswith(BROADCAST)]
        to_all = [each for each in records if each[1].startswith(BROADCAST)]
        copies = [Batch(self._topic, number, to_all) for number in range(self.partitions)]
        return [Batch(self._topic, None, keyed), *(copies if to_all else ())]
