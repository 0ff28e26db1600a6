"""Creating a deployment's topics, and checking those that exist."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import astuple

from streambandit.errors import StateError
from streambandit.kafka.clients.interface import Client, Place, Topic
from streambandit.kafka.errors import (
    RECOVER,
    AccessError,
    BrokerError,
    LostStateError,
    PolicyError,
    RefusedError,
)
from streambandit.kafka.names import Names, Topics
from streambandit.kafka.retrying import START_SECONDS, retry

DEFAULT_PARTITIONS = 4
MAX_RECORD_BYTES = 1_000_000
MIN_RETENTION_MS = 86_400_000
"""For the internal topics, where the broker will not keep them for ever."""

# Compaction keeps one record for each key, and refuses those that have none.
_UNCOMPACTED = {"cleanup.policy": "delete"}
# Workers delete what a newer snapshot has replaced. The broker must delete nothing by itself.
_KEEP_ALL = _UNCOMPACTED | {"retention.bytes": "-1", "retention.ms": "-1"}
# Deleted records leave the disk a segment at a time.
_SHORT_SEGMENTS = {"segment.ms": "3600000", "segment.bytes": str(64 * 1024 * 1024)}
_log = logging.getLogger("streambandit")


def prepare_topics(
    client: Client,
    names: Names,
    partitions: int | None = None,
    replicas: int | None = None,
    accept_retention: bool = False,
) -> dict[str, Topic]:
    """Create the topics that are missing, and check them all."""
    topics = names.topics
    found: dict[str, Topic] = {}
    wanted = partitions or DEFAULT_PARTITIONS
    try:
        found = retry(lambda: client.find_topics(astuple(topics)))
        counts = [found[topic].partitions for topic in topics.internal if topic in found]
        wanted = partitions or next(iter(counts), wanted)
        # The events topic goes first, so that of two new workers both take its count.
        for topic in astuple(topics):
            if topic not in found:
                settings = _KEEP_ALL | _SHORT_SEGMENTS if topic in topics.internal else _UNCOMPACTED
                found[topic] = _create(client, topic, wanted, replicas, dict(settings))
            wanted = found[topics.events].partitions
        complaints = retry(lambda: wrong_settings(client, topics, found, accept_retention))
    except AccessError as error:
        raise AccessError(f"{error}{_what_to_create(topics, found, wanted)}") from None
    except BrokerError as error:
        raise BrokerError(
            f"The topics could not be prepared ({error}).",
            "Check that this machine can reach the brokers' advertised.listeners.",
        ) from None
    for topic in topics.internal:
        check_partition_count(topics, found[topic].partitions, wanted)
    if partitions not in (None, wanted):
        raise StateError(
            f"{topics.events} has {wanted} partitions, but --partitions is {partitions}.",
            "Leave --partitions out, or start a new --name.",
        )
    if complaints:
        raise StateError("\n".join(complaints))
    return found


def create_missing(
    client: Client, topics: list[str], partitions: int | None, replicas: int | None
) -> None:
    """Some of the public topics, as `prepare_topics` would."""
    found = retry(lambda: client.find_topics(topics))
    for topic in (topic for topic in topics if topic not in found):
        _create(client, topic, partitions or DEFAULT_PARTITIONS, replicas, dict(_UNCOMPACTED))


def prepare_changes(client: Client, names: Names, replicas: int | None) -> None:
    """If this login may."""
    with suppress(RefusedError):
        if not retry(lambda: client.find_topics([names.changes])):
            _create(client, names.changes, 1, replicas, dict(_KEEP_ALL))


def _create(
    client: Client, topic: str, partitions: int, replicas: int | None, settings: dict[str, str]
) -> Topic:
    """Hosted brokers refuse some settings. Those that we can best do without are last."""
    try:
        retry(lambda: client.create_topic(topic, partitions, replicas, settings))
    except PolicyError:
        if not settings:
            raise
        _log.info("The broker refused %s. Trying without %s.", topic, settings.popitem()[0])
        return _create(client, topic, partitions, replicas, settings)
    await_topic(client, topic)
    return retry(lambda: _find(client, topic))


def _find(client: Client, topic: str) -> Topic:
    if found := client.find_topics([topic]).get(topic):
        return found
    raise BrokerError(
        f"There is no topic {topic}.", "Check --name, and that `streambandit serve` has run."
    )


def places_of(topic: str, partitions: int) -> list[Place]:
    return [(topic, number) for number in range(partitions)]


def await_topic(
    client: Client, topic: str, seconds: float = START_SECONDS, committed: bool = False
) -> dict[Place, int]:
    """Where each partition of a topic ends, once it exists and all have leaders."""
    return retry(
        lambda: client.end_offsets(places_of(topic, _find(client, topic).partitions), committed),
        seconds,
    )


def check_partition_count(topics: Topics, of_state: int, of_events: int) -> None:
    if of_state != of_events:
        raise StateError(
            f"The partition count differs: {topics.events} has {of_events}, but the state is "
            f"split in {of_state}. A user's events would no longer meet that user's state.",
            "Stop the APIs, producers and workers, and save the model with `streambandit inspect "
            "--bootstrap ... --export FILE`. Start a new --name with `serve --state FILE "
            "--partitions N`, and send it the unread events with `produce --unread-of OLD-NAME`.",
        )


def deleted(topic: str, topics: Topics) -> StateError:
    """The error for a topic that is gone, whether or not another has taken its name."""
    if topic == topics.state:
        return LostStateError(f"The topic {topic} was deleted, and the model with it.")
    if topic == topics.events:
        return StateError(
            f"The topic {topic} was deleted or made anew, so the offsets in the state mean nothing "
            f"now. {RECOVER} `streambandit recover`, which keeps the model and has the new topic "
            "read from its start."
        )
    return StateError(
        f"The topic {topic} was deleted while this worker wrote to it.",
        "Start the worker again: it creates the topic if it may, and goes on from its last commit.",
    )


def wrong_settings(
    client: Client, topics: Topics, found: Mapping[str, Topic], accept_retention: bool
) -> list[str]:
    """A complaint about each topic that could lose or refuse records."""
    complaints = []
    for topic, settings in client.topic_settings(astuple(topics)).items():
        needed = _KEEP_ALL if topic in topics.internal else _UNCOMPACTED
        wrong = {
            name: each for name, each in needed.items() if (settings.get(name) or each) != each
        }
        if topic == topics.decisions:  # An application may want only each user's latest.
            wrong.clear()
        is_capped = "retention.ms" in wrong and int(settings["retention.ms"]) >= MIN_RETENTION_MS
        if is_capped and accept_retention:
            del wrong["retention.ms"]
        # With one partition, no event is ever forwarded.
        is_written = topic != topics.events or found[topic].partitions > 1
        if is_written and 0 < int(settings.get("max.message.bytes") or 0) < MAX_RECORD_BYTES:
            wrong["max.message.bytes"] = str(MAX_RECORD_BYTES)
        if wrong:
            has = _listed({name: settings[name] for name in wrong})
            otherwise = ", or give --accept-retention if the broker caps it"
            complaints.append(
                f"The topic {topic} has {has}, so it could lose or refuse records. "
                f"Set {_listed(wrong)}{otherwise * (is_capped and not accept_retention)}."
            )
    return complaints


def _what_to_create(topics: Topics, found: Mapping[str, Topic], partitions: int) -> str:
    missing = [
        f"\n  {topic} {_listed(_KEEP_ALL if topic in topics.internal else _UNCOMPACTED)}"
        for topic in astuple(topics)
        if topic not in found
    ]
    heading = f"\nIf they do not exist, have these created, each with {partitions} partitions:"
    return "".join([heading, *missing]) if missing else ""


def _listed(settings: Mapping[str, str]) -> str:
    return ",".join(f"{name}={value}" for name, value in settings.items())
