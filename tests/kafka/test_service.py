"""Whole workers against the real broker, on both client libraries."""

import json
import subprocess
import sys
import time
from contextlib import closing

import confluent_kafka
import msgspec
import pytest
from confluent_kafka.admin import NewPartitions

from broker import java
from broker.rig import PATIENCE_SECONDS, wait_for
from streambandit.errors import StateError
from streambandit.kafka.changelog import log as state_log
from streambandit.kafka.changelog import payloads
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.retrying import retry
from streambandit.kafka.worker.routing import partition_of
from streambandit.stream.changes import Change
from streambandit.stream.events import Arrival, DecisionEvent, Forget, Reward
from tests.kafka.conftest import settle
from tests.kafka.events import START, new_engine, users_in_clusters, visits
from tests.test_docs import ROOT


def test_restarts_change_no_decision(rig, monkeypatch):
    monkeypatch.setattr(payloads, "CHUNK_BYTES", 2000)
    monkeypatch.setattr(state_log, "MIN_STEPS_BETWEEN_SNAPSHOTS", 1000)
    events, reference = visits(900), new_engine()
    outputs = [output for event in events for output in reference.handle(event)]
    rig.create_topics(1)
    for run in range(3):
        rig.send(events[600 * run : 600 * (run + 1)])
        with rig.serving():
            decisions = rig.read(rig.topics.decisions, 300 * (run + 1))
    expected = [each for each in outputs if isinstance(each, DecisionEvent)]
    assert decisions == msgspec.to_builtins(expected)
    assert len(rig.read(rig.topics.outcomes)) == 900
    stored = Deployment(rig.client, rig.names).stored(0)
    assert stored.journal == [], "a drain leaves a snapshot"
    assert rig.first_offset(rig.topics.state) == stored.manifest.offset


def test_the_group_offsets_follow_the_commits(rig):
    rig.create_topics(1)
    rig.send(visits(10))
    with rig.serving():
        rig.read(rig.topics.outcomes, 10)
    settings = {"bootstrap.servers": rig.connection.bootstrap, "group.id": rig.names.group}
    with closing(confluent_kafka.Consumer(settings)) as consumer:
        (found,) = consumer.committed([confluent_kafka.TopicPartition(rig.topics.events, 0)], 30)
    assert found.offset == 20


def test_two_workers_that_start_together_share_the_work_and_one_model(rig):
    def has_learned_all():
        stored = Deployment(rig.client, rig.names).stored
        engines = [stored(number, committed=True).restore({}).engine for number in range(4)]
        return all(users_in_clusters(engine) == 40 for engine in engines)

    with rig.serving(partitions=4) as first, rig.serving(partitions=4) as second:

        def is_shared():
            rig.check_workers()
            group = rig.admin.describe_consumer_groups([rig.name])[rig.name].result()
            return [len(each.assignment.topic_partitions) for each in group.members] == [2, 2]

        wait_for(is_shared, "two members")
        time.sleep(1)
        rig.send(visits(sent := 400))
        rig.read(rig.topics.outcomes, sent)
        # A forget brings a snapshot, and only snapshots hold the sums absorbed.
        forgets = [Forget(f"nobody-{number}") for number in range(20)]
        wait_for(lambda: (rig.send(forgets), time.sleep(1.5), has_learned_all())[-1], "the sums")
    shares = [each.result().shared.metrics.counts.decisions for each in (first, second)]
    assert sum(shares) == sent and min(shares) > 0
    merged = rig.state()
    assert (merged.counts.rewards, users_in_clusters(merged)) == (sent, 40)


def test_bad_records_are_rejected_by_name_and_stop_nothing(rig, caplog):
    rig.create_topics(2)
    prefix, good = b"\0\0\0\0\x2a", b'{"type": "arrival", "id": "%b", "user": "u"}'
    arms = [f"{number:03}" + "\u6f22" * 1000 for number in range(410)]
    wide = {"type": "arrival", "id": "wide", "user": "u", "arms": arms}
    bad = {
        b"": "empty",
        None: "tombstone",
        b"\xff\xfe\x00": "UTF-8",
        b'{"type": "arival", "id": "1", "user": "u"}': "Did you mean 'arrival'",
        b'{"type": "reward", "id": "1", "user": "u", "reward": 7}': "--reward-range",
        b'{"type": "reward", "id": "1", "reward": 1}': "names no user",
        b'{"type": "decision"}': "not input",
        prefix + b"\x0earrival\x04e1\x02u": "for schema 42, and is Avro or Protobuf",
        b"\n\x07arrival\x12\x02e1\x1a\x01u": "binary, as Avro and Protobuf are",
        json.dumps(wide, ensure_ascii=False).encode("utf-16"): "900,000 bytes as JSON in UTF-8",
        b"\x01" * 950_000: "over 900,000 bytes",
    }
    rig.write([*bad, good % b"plain", prefix + good % b"prefixed"], partition_of("u", 2))
    with rig.serving():
        decisions = rig.read(rig.topics.decisions, 2)
    assert [each["id"] for each in decisions] == ["plain", "prefixed"]
    assert decisions[0]["time"] == pytest.approx(time.time(), abs=600)
    rejected = rig.read(rig.topics.rejected)
    assert [each["offset"] for each in rejected] == list(range(len(bad)))
    for record, words in zip(rejected, bad.values(), strict=True):
        assert words in record["message"]
    assert rejected[5]["reason"] == "no-user" and rejected[-1]["truncated"]
    assert caplog.text.count(f"Records are going to {rig.topics.rejected}") == 1


def test_events_may_be_compressed_with_any_codec(rig):
    rig.create_topics(1)
    codecs = ["gzip", "snappy", "lz4", "zstd"]
    for codec in codecs:
        settings = {"bootstrap.servers": rig.connection.bootstrap, "compression.type": codec}
        producer = confluent_kafka.Producer(settings)
        producer.produce(rig.topics.events, msgspec.json.encode(Arrival(codec, "u" * 500)))
        assert producer.flush(PATIENCE_SECONDS) == 0
    with rig.serving():
        assert [each["id"] for each in rig.read(rig.topics.decisions, 4)] == codecs


def test_a_java_producer_and_librdkafkas_own_partitioner_are_joined(require_java, rig):
    rig.create_topics(4)
    events = visits(200)
    lines = [b"%s\t%s\n" % (each.user.encode(), msgspec.json.encode(each)) for each in events[::2]]
    is_old = java.KAFKA_VERSION < "4"
    console = java.java(
        "kafka.tools.ConsoleProducer" if is_old else "org.apache.kafka.tools.ConsoleProducer",
        *("--bootstrap-server", rig.connection.bootstrap, "--topic", rig.topics.events),
        *("--property" if is_old else "--reader-property", "parse.key=true"),
    )
    subprocess.run(console, input=b"".join(lines), check=True, timeout=PATIENCE_SECONDS)
    producer = confluent_kafka.Producer({"bootstrap.servers": rig.connection.bootstrap})
    for number, reward in enumerate(events[1::2]):
        key = reward.user if number % 10 else None
        producer.produce(rig.topics.events, msgspec.json.encode(reward), key)
    assert producer.flush(PATIENCE_SECONDS) == 0
    with rig.serving() as running:
        outcomes = rig.read(rig.topics.outcomes, 200)
    found = {(each["id"], each["user"], each["reward"]) for each in outcomes}
    assert len(outcomes) == 200
    assert found == {(each.id, each.user, each.reward) for each in events[1::2]}
    assert 50 < running.result().shared.metrics.rerouted < 200, "only librdkafka's go astray"
    assert rig.read(rig.topics.rejected) == []


def test_an_idle_partition_closes_its_windows(rig):
    rig.create_topics(1)
    # A transaction leaves a marker after the last event, which must not look like a backlog.
    events = [Arrival("silent", "u"), Reward(id="stray", user="u", reward=1)]
    with closing(rig.client.writer(rig.name)) as writer:
        records = [(b"u", msgspec.json.encode(each)) for each in events]
        writer.commit([Batch(rig.topics.events, 0, records)])
    with rig.serving(new_engine(window=1)):
        (outcome,) = rig.read(rig.topics.outcomes, 1)
        (rejected,) = rig.read(rig.topics.rejected, 1)
    assert (outcome["id"], outcome["reward"]) == ("silent", 0)
    assert rejected["reason"] == "unmatched" and json.loads(rejected["value"])["id"] == "stray"


def test_a_reward_that_waits_in_a_backlog_is_not_late(rig):
    rig.create_topics(1)
    reward = Reward(id="e", user="u", time=START + 0.2, reward=1)
    with closing(rig.client.writer(rig.name)) as writer:
        # An open transaction holds the reward back, for several windows.
        rig.send([Arrival("first", "u", START), Arrival("e", "u", START)])
        producer = writer._producer
        producer.begin_transaction()
        producer.produce(rig.topics.events, msgspec.json.encode(reward))
        producer.flush()
        with rig.serving(new_engine(window=0.5)):
            rig.read(rig.topics.decisions, 2)
            time.sleep(2.5)
            producer.commit_transaction()
            outcomes = rig.read(rig.topics.outcomes, 2)
    assert {each["id"]: each["reward"] for each in outcomes} == {"e": 1, "first": 0}


def test_a_forgotten_user_leaves_the_state_topic(rig):
    def state_topic():
        read, place = Deployment(rig.client, rig.names).payloads, (rig.topics.state, 0)
        return retry(lambda: b"".join(payload.body for payload in read(place, committed=True)))

    rig.create_topics(1)
    rig.send([*visits(50, users=3), Arrival("open", "user-1", START + 1)])
    with rig.serving():
        rig.read(rig.topics.decisions, 51)
        assert b"user-1" in state_topic()
        rig.send([Forget("user-1")])
        wait_for(lambda: b"user-1" not in (kept := state_topic()) and b"user-2" in kept, "it")
    assert rig.state().bandit.user_count == 2


def test_a_fenced_partition_is_restored_and_repeats_nothing(rig):
    rig.create_topics(1)
    rig.send(visits(20))
    with rig.serving() as running:
        rig.read(rig.topics.outcomes, 20)
        with closing(rig.client.writer(rig.names.transactional_id(0))):
            rig.send(visits(20, first=20))
            decisions = rig.read(rig.topics.decisions, 40)
            rig.read(rig.topics.outcomes, 40)
    assert [each["id"] for each in decisions] == [f"e{visit}" for visit in range(40)]
    assert running.result().shared.metrics.failures == 1
    assert rig.state().counts.rewards == 40


def test_added_partitions_stop_the_worker_with_the_cure(rig):
    rig.create_topics(1)
    rig.send(visits(5))
    with rig.stopping(StateError, r"has 2, but the state is split in 1.*--export"):
        rig.read(rig.topics.outcomes, 5)
        settle(rig.admin.create_partitions([NewPartitions(rig.topics.events, 2)]))
    with pytest.raises(StateError, match="partition count differs"):
        rig.start_and_stop()
    assert rig.state().counts.rewards == 5


def test_arms_can_be_added_and_retired_on_a_restart(quick_rig, caplog):
    rig = quick_rig
    rig.start_and_stop(partitions=1)
    rig.send(visits(30))
    with rig.serving(arm_change=Change(added=("d",), retired=("a", "b", "gone"))):
        assert {each["arm"] for each in rig.read(rig.topics.decisions, 30)} == {"c", "d"}
    assert sorted(rig.state().bandit.arms) == ["c", "d"]
    assert sum("'gone'" in each for each in caplog.messages) == 1


@pytest.mark.slow
def test_nothing_compiles_while_a_worker_serves():
    """In a process of its own, where no other test has loaded a kernel."""
    done = subprocess.run(
        [sys.executable, "-m", "tests.kafka.after_warm_up"],
        capture_output=True,
        text=True,
        cwd=ROOT,
    )
    assert (done.returncode, done.stdout) == (0, "[]\n"), done.stderr
