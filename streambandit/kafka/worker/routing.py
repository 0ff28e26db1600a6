"""Which partition an event belongs to, and what becomes of a record that cannot be used."""

from functools import lru_cache

import msgspec
from kafka.partitioner import murmur2

from streambandit.kafka.clients.interface import Place, Record
from streambandit.kafka.front.records import Response
from streambandit.limits import MAX_ID_CHARACTERS
from streambandit.stream.events import EXTRAS_VERSION, LATEST_VERSION, RECORD_VERSION, DroppedReward

QUOTED_BYTES = 64 * 1024
MAX_KEY_BYTES = 4 * MAX_ID_CHARACTERS
_WHY_DROPPED = {
    "late": "the reward came after its window had closed. Raise --reward-window.",
    "unmatched": "no arrival with this id and user came within the reward window.",
    "other-user": "the arrival with this id was another user's. Give each arrival its own id.",
    "other-arm": "the decision with this id does not hold this arm. Name the one that was clicked.",
}


@lru_cache(maxsize=1 << 17)
def key_hash(key: bytes) -> int:
    """The hash by which Java's client, and so most of Kafka's world, picks a partition."""
    return int(murmur2(key)) & 0x7FFFFFFF


def partition_of(user: str, partitions: int) -> int:
    """
    >>> [partition_of(user, 4) for user in ("a", "b", "c")]
    [0, 0, 2]
    """
    return key_hash(user.encode()) % partitions


class Rejected(msgspec.Struct, tag="rejected", kw_only=True):
    """One record of the rejected topic."""

    reason: str
    message: str
    topic: str
    partition: int
    offset: int | None = None
    """None for a reward, which may have waited long for its arrival."""
    value: str
    truncated: bool = False
    version: int = RECORD_VERSION
    api: Response | msgspec.UnsetType = msgspec.UNSET
    """For the API, if the record was its own."""

    @classmethod
    def of_record(
        cls,
        reason: str,
        message: str,
        place: Place,
        record: Record,
        response: Response | None = None,
    ) -> "Rejected":
        value = record.value or b""
        version = RECORD_VERSION
        if response:
            version = LATEST_VERSION if response.code else EXTRAS_VERSION
        return cls(
            reason=reason,
            message=message,
            topic=place[0],
            partition=place[1],
            offset=record.offset,
            value=value[:QUOTED_BYTES].decode(errors="backslashreplace"),
            truncated=len(value) > QUOTED_BYTES,
            version=version,
            api=response or msgspec.UNSET,
        )

    @classmethod
    def of_reward(cls, dropped: DroppedReward, place: Place) -> "Rejected":
        return cls(
            reason=dropped.reason,
            message=_WHY_DROPPED[dropped.reason],
            topic=place[0],
            partition=place[1],
            value=msgspec.json.encode(dropped.event).decode(),
        )
