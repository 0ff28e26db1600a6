"""What we need of a client library. Its failures come out as those of `kafka/errors.py`."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

import msgspec

CONNECT_SECONDS = 5.0
REQUEST_SECONDS = 10.0
TRANSACTION_SECONDS = 60.0
"""A dead worker's open transaction hides all later records of its partitions for this long."""
LONGEST_TRANSACTION_SECONDS = 900.0
"""The most that brokers allow by default."""
POLL_RECORDS = 5000
SESSION_SECONDS = 10.0
HEARTBEAT_SECONDS = 0.5
BEGINNING = -2
"""Stands for the oldest offset that a partition still has."""

Place = tuple[str, int]
"""A topic and one of its partitions."""


class Topic(NamedTuple):
    partitions: int
    id: str | None
    """A topic that is made anew gets another. None if the broker keeps no ids."""


class Record(msgspec.Struct, gc=False):
    key: bytes | None
    value: bytes | None
    offset: int
    timestamp_ms: int


class Batch(NamedTuple):
    """Keys and values to write. With no partition, each goes where Java's client would put it."""

    topic: str
    partition: int | None
    records: Sequence[tuple[bytes | None, bytes]]


class Progress(NamedTuple):
    """The next offsets that a consumer group will read."""

    group: str
    offsets: Mapping[Place, int]


class Reader(Protocol):
    """Reads committed records from the places that it is told to. For one thread."""

    def add(self, place: Place, offset: int = BEGINNING) -> None: ...

    def remove(self, place: Place) -> None: ...

    def poll(self, seconds: float) -> dict[Place, list[Record]]:
        """Whatever has come, as soon as anything has. It never skips a gap: OutOfRangeError."""

    def position(self, place: Place) -> int | None:
        """The next offset to read, past any transaction markers; None if not yet known."""

    def close(self) -> None: ...


class Writer(Protocol):
    """A producer. After an error it is good only for closing, but for `write`'s TooLargeError."""

    def write(self, batches: Sequence[Batch]) -> None:
        """Without a transactional id: return once the cluster holds every record."""

    def commit(self, batches: Sequence[Batch], progress: Progress | None = None) -> dict[str, int]:
        """Write all or nothing, and give the first offset written to each topic. It may hang."""

    def is_stuck(self) -> bool:
        """For another thread: whether a commit has hung in a way that waiting will not mend."""

    def close(self) -> None:
        """Drop whatever is unsent. Another thread may call this to abandon a commit."""


class Member(Protocol):
    """A place in a consumer group. It reads no records: it only learns its share."""

    share: frozenset[int] | None
    """The partitions that are ours, or None while the group is dealing them out again."""

    def poll(self, seconds: float) -> None: ...

    def close(self) -> None: ...


class Client(Protocol):
    """A connection to a cluster, for any thread."""

    def reader(self, group: str) -> Reader:
        """It does not join `group`, but librdkafka wants one named."""

    def writer(
        self, transactional_id: str | None = None, timeout_seconds: float = TRANSACTION_SECONDS
    ) -> Writer:
        """Fences every earlier writer with this id, and settles its last transaction."""

    def member(self, group: str, topic: str) -> Member: ...

    def find_topics(self, topics: Collection[str]) -> dict[str, Topic]:
        """Topics that do not exist are left out."""

    def create_topic(
        self, topic: str, partitions: int, replicas: int | None, settings: Mapping[str, str]
    ) -> None:
        """Does nothing if it exists."""

    def topic_settings(self, topics: Collection[str]) -> dict[str, dict[str, str]]: ...

    def first_offsets(self, places: Collection[Place]) -> dict[Place, int]: ...

    def end_offsets(self, places: Collection[Place], committed: bool = False) -> dict[Place, int]:
        """Where each ends; with `committed`, where its first open transaction starts."""

    def group_offsets(self, group: str) -> dict[Place, int]:
        """Those that the group has committed."""

    def stable_offsets(self, group: str, places: Collection[Place]) -> dict[Place, int]:
        """The same for these places, once no transaction that holds them is unsettled."""

    def delete_before(self, place: Place, offset: int) -> None: ...

    def close(self) -> None: ...
