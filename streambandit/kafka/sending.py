"""Sending events to a deployment, as an application would."""

import secrets
import time
from collections import OrderedDict
from collections.abc import Iterable, Sequence
from itertools import islice

import msgspec

from streambandit.kafka.clients.interface import Batch, Writer
from streambandit.kafka.watchdog import Watched
from streambandit.stream.events import Arrival, Event, Reward

MAX_BURST = 5000
REMEMBERED_ARRIVALS = 1_000_000


class Pace:
    """Lets so many things through a second; with no rate, as many as are asked for."""

    def __init__(self, rate: float | None) -> None:
        self._rate = rate
        self._due = time.monotonic()

    def take(self, most: int) -> int:
        """How many may go now. After a hold-up, no more than a second's worth is made up."""
        if self._rate is None:
            return most
        now = time.monotonic()
        self._due = max(self._due, now - 1)
        count = 0 if now < self._due else min(most, 1 + int((now - self._due) * self._rate))
        self._due += count / self._rate
        return count

    @property
    def wait_seconds(self) -> float:
        return max(0.0, self._due - time.monotonic())


class Sender:
    """Writes events keyed by user. A reward that names no user gets its arrival's key."""

    def __init__(self, writer: Writer, topic: str) -> None:
        self.sent = 0
        self._writer = writer
        self._topic = topic
        self._users: OrderedDict[str, str] = OrderedDict()

    def send(self, events: Sequence[Event]) -> None:
        if events:
            records = [(self._key(event), msgspec.json.encode(event)) for event in events]
            batches = [Batch(self._topic, None, records)]
            Watched(lambda: self._writer.write(batches), batches).result()
            self.sent += len(events)

    def send_at(self, pace: Pace, events: Iterable[Event]) -> None:
        unsent = iter(events)
        for first in unsent:
            while not (count := pace.take(MAX_BURST)):
                time.sleep(pace.wait_seconds)
            self.send([first, *islice(unsent, count - 1)])

    def _key(self, event: Event) -> bytes | None:
        user = event.user
        if isinstance(event, Arrival):
            user = self._users[event.id] = event.user or event.id
            if len(self._users) > REMEMBERED_ARRIVALS:
                self._users.popitem(last=False)
        elif isinstance(event, Reward):
            remembered = self._users.pop(event.id, None)
            user = user or remembered
        return user.encode() if user else None


def fresh_id_prefix() -> str:
    """For events that have no ids, so that a second run is not taken for repeats of the first."""
    return secrets.token_hex(4) + "-"
