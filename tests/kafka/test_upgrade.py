"""Topics that the workers and API of each release wrote, in benchmarks/kafka_upgrade.py."""

import hashlib
import json
from base64 import b64decode

import msgspec
import pytest

from broker.rig import wait_for
from streambandit.kafka.changelog.payloads import FORMAT_VERSION, pack
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.names import Names
from streambandit.stream.events import Arrival, Reward
from tests.kafka.bench import SAMPLES, assemble
from tests.kafka.events import START, users_in_clusters


def versions_in(rig, topic):
    return {msgspec.msgpack.decode(record.value)["version"] for record in rig.records(topic)}


def lay_out(rig, release):
    """The state names its events topic, so that one is made anew for each test."""
    rig.names = Names.of(rig.name, {"events": "released.events"})
    rig.topics = topics = rig.names.topics
    if rig.client.find_topics([topics.events]):
        rig.delete(topics.events)
    rig.create_topics(2)
    sample = json.loads((SAMPLES / f"deployment-{release}.json").read_text())
    events_id = rig.client.find_topics([topics.events])[topics.events].id
    with rig.writer() as writer:
        for name, records in sample.items():
            role, number = name.split()
            pairs = [b64decode(each).split(b" ", 1) for each in records]
            pairs = [(k, with_topic_id(v, events_id) if k == b"manifest" else v) for k, v in pairs]
            writer.write([Batch(getattr(topics, role), int(number), pairs)])
    return topics


def with_topic_id(record, events_id):
    """A manifest holds the id that the broker gave its events topic, which no copy can have."""
    [payload] = assemble([(None, record)])
    manifest, chunk = msgspec.msgpack.decode(payload.body), msgspec.msgpack.decode(record)
    if "events_topic_id" not in manifest:
        return record
    body = msgspec.msgpack.encode(manifest | {"events_topic_id": events_id})
    [(_, record)] = pack("manifest", payload.serial, body)
    return msgspec.msgpack.encode(msgspec.msgpack.decode(record) | {"version": chunk["version"]})


def test_topics_of_0_1_are_taken_over_and_old_workers_then_shut_out(rig):
    topics = lay_out(rig, "0.1")
    assert versions_in(rig, topics.state) == {1}
    decided = {each["id"]: each for each in rig.read(topics.decisions)}
    waiting = decided.keys() - set(rig.ids(topics.outcomes))
    assert (len(decided), len(waiting)) == (40, 10)

    with rig.serving():
        # An old worker stops at the first record of a new version, and so never takes over again.
        wait_for(lambda: rig.first_offset(topics.state), "the new snapshot")
        late = [
            Reward(id=key, user=decided[key]["user"], time=START + 99, reward=1) for key in waiting
        ]
        rig.send([*late, Arrival("new", "user-0", START + 99)])
        outcomes = rig.read(topics.outcomes, 40)
        assert sorted(rig.ids(topics.decisions, 41)) == sorted([*decided, "new"])
    assert versions_in(rig, topics.state) == {FORMAT_VERSION}
    engine = rig.state()
    assert sorted((each["id"], each["arm"]) for each in outcomes) == sorted(
        (key, each["arm"]) for key, each in decided.items()
    )
    assert (engine.bandit.user_count, engine.counts.rewards, engine.unanswered) == (25, 40, 1)
    assert engine.counts.repeated_arrivals == 0


def test_topics_of_0_2_are_taken_over_with_every_window_context_and_unread_request(rig):
    topics = lay_out(rig, "0.2")
    assert versions_in(rig, topics.state) == versions_in(rig, topics.sums) == {2}
    decided, retries = rig.read(topics.decisions), rig.read(topics.rejected)
    shown = {
        (each["id"], ranked["arm"]): each
        for each in decided
        for ranked in each.get("ranking", [each])
    }
    answered = {(each["id"], each["arm"]) for each in rig.read(topics.outcomes)}
    waiting = [(arm, each) for (key, arm), each in shown.items() if (key, arm) not in answered]
    waiting = [(arm, each) for arm, each in waiting if each["id"] != "fallback-1"]
    assert (len(decided), len(answered), len(waiting), len(retries)) == (41, 29, 20, 2)

    with rig.serving():
        with rig.writer() as writer:
            again = [(each["api"]["decision"]["user"], each["value"]) for each in retries]
            records = [(user.encode(), value.encode()) for user, value in again]
            writer.write([Batch(topics.events, None, records)])
        assert [each["api"] for each in rig.read(topics.rejected, 4)[2:]] == [
            each["api"] for each in retries
        ]
        rig.send(
            Reward(id=each["id"], user=each["user"], time=each["time"], reward=1, arm=arm)
            for arm, each in waiting
        )
        outcomes = rig.read(topics.outcomes, 50)
    assert versions_in(rig, topics.state) == {FORMAT_VERSION}
    assert sorted(rig.ids(topics.decisions)) == sorted([*(d["id"] for d in decided), "fallback-2"])
    visits = [each for each in outcomes if each["id"].startswith("e")]
    assert sorted((each["id"], each["arm"]) for each in visits) == sorted(
        pair for pair in shown if pair[0].startswith("e")
    )
    assert all(each["context"]["hour"] == int(each["id"][1:]) % 24 for each in visits)
    [unread] = [each for each in outcomes if each["id"] == "fallback-2"]
    assert (unread["arm"], unread["probability"], unread["reward"]) == ("a", 1 / 3, 1)
    engine = rig.state()
    assert (engine.counts.decisions, engine.counts.rewards, engine.unanswered) == (42, 50, 0)
    assert engine.bandit.user_count == users_in_clusters(engine) == 25
    assert engine.bandit.has_seen_context


@pytest.mark.parametrize(
    ("name", "digest"),
    [
        ("api-v2.jsonl", "f94e94dfe37d6606"),
        ("deployment-0.1.json", "fcd100d16796161a"),
        ("deployment-0.2.json", "efad82e2aead6d66"),
        ("topics-v2.json", "747985effbeab931"),
    ],
)
def test_released_samples_are_never_rewritten(name, digest):
    assert hashlib.sha256((SAMPLES / name).read_bytes()).hexdigest()[:16] == digest
