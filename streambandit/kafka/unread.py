"""The events that a deployment's state does not yet hold, so that an export leaves none behind."""

import heapq
from collections.abc import Iterator, Sequence
from contextlib import closing
from functools import partial
from itertools import chain, islice
from operator import attrgetter

import msgspec

from streambandit.errors import InputError
from streambandit.kafka.changelog.log import Changelog
from streambandit.kafka.clients.interface import Batch, Record
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.front.records import BROADCAST
from streambandit.kafka.names import Names
from streambandit.kafka.sending import MAX_BURST
from streambandit.kafka.topics import await_topic, places_of
from streambandit.kafka.watchdog import Watched
from streambandit.kafka.worker.decoding import without_prefix
from streambandit.kafka.worker.timing import told_apart


def unread_records(deployment: Deployment, logs: Sequence[Changelog]) -> Iterator[Record]:
    """In the order of writing, with those of any partitions that were added since."""
    manifest = logs[0].manifest
    topic = deployment.client.find_topics([manifest.events_topic]).get(manifest.events_topic)
    if topic is None:
        return
    is_same = manifest.events_topic_id in (None, topic.id)
    offsets = {number: log.next_offset for number, log in enumerate(logs) if is_same}
    parts = [
        chain.from_iterable(deployment.records(place, False, offsets.get(place[1], 0)))
        for place in places_of(manifest.events_topic, topic.partitions)
    ]
    broadcasts = set[bytes]()
    for record in heapq.merge(*parts, key=attrgetter("timestamp_ms")):
        if record.value not in broadcasts:
            yield record
        if record.value and record.value.startswith(BROADCAST):
            broadcasts.add(record.value)


def send_unread(name: str, new: Deployment) -> int:
    """From the deployment with this name, or this state topic. Returns how many there were."""
    usual = Names.of(name).topics.state
    state = usual if new.client.find_topics([usual]) else name
    old = Deployment(new.client, Names.of(name, {"state": state}))
    logs = old.committed_logs()
    if logs[0].manifest.events_topic == new.topics.events:
        raise InputError(
            f"The events of {name} are already in {new.topics.events}.",
            "Give the new deployment's --name.",
        )
    records, sent = unread_records(old, logs), 0
    places = await_topic(new.client, new.topics.events)
    with closing(new.client.writer()) as writer:
        while burst := [(each.key, _dated(each)) for each in islice(records, MAX_BURST)]:
            batches = [
                Batch(new.topics.events, number, [(key, value)])
                for key, value in burst
                for number in (range(len(places)) if value.startswith(BROADCAST) else [None])
            ]
            Watched(partial(writer.write, batches), batches).result()
            sent += len(burst)
    return sent


def _dated(record: Record) -> bytes:
    """An event with no time takes its record's, which the copy will not have."""
    value = record.value or b""
    try:
        fields = msgspec.json.decode(without_prefix(value), type=dict[str, msgspec.Raw])
    except (msgspec.DecodeError, UnicodeError, RecursionError):
        return value
    if bytes(fields.get("time", b"null")) != b"null" or record.timestamp_ms <= 0:
        return value
    time = float(told_apart(record.timestamp_ms / 1000, record.offset))
    return msgspec.json.encode(fields | {"time": time})
