"""Whether a restart would help: a new connection can do what the process keeps failing at."""

import time
from collections.abc import Callable, Sequence
from contextlib import closing
from threading import Event, Thread
from typing import Self

from streambandit.errors import StreambanditError
from streambandit.kafka.clients import connect
from streambandit.kafka.connection import Connection
from streambandit.kafka.topics import await_topic
from streambandit.web import status

CHECK_SECONDS = 5.0


class Checkup:
    """Runs within a `with` block, and connects only while the process gets no answers."""

    def __init__(
        self, connection: Connection, topics: Sequence[str], answered_at: Callable[[], float]
    ) -> None:
        """`answered_at` says when the process last learned where the topics end."""
        self._connection, self._topics, self._answered_at = connection, topics, answered_at
        self._alone_since: float | None = None
        self._stopping = Event()

    def __enter__(self) -> Self:
        Thread(target=self._run, name="checkup", daemon=True).start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopping.set()

    def why_unhealthy(self) -> str | None:
        since = self._alone_since
        if since is None or (seconds := time.monotonic() - since) < status.STUCK_SECONDS:
            return None
        return f"For {seconds:.0f} s, Kafka has answered new connections but not ours. Restart it."

    def _run(self) -> None:
        while not self._stopping.wait(CHECK_SECONDS):
            is_failing = time.monotonic() > self._answered_at() + CHECK_SECONDS
            is_alone = is_failing and self._is_kafka_well()
            self._alone_since = (self._alone_since or time.monotonic()) if is_alone else None

    def _is_kafka_well(self) -> bool:
        try:
            with closing(connect(self._connection)) as client:
                for topic in self._topics:
                    await_topic(client, topic, 0)
        except StreambanditError:
            return False
        return True
