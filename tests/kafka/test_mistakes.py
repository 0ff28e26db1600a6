"""Other people's mistakes with clocks and topics, against the real broker."""

import signal
import time
from contextlib import closing, contextmanager

import confluent_kafka
import pytest
from kafka import KafkaAdminClient

from broker.rig import wait_for
from streambandit.errors import StateError
from streambandit.kafka import watchdog
from streambandit.kafka.clients import connect
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.deployment import Deployment
from streambandit.kafka.errors import RefusedError
from streambandit.kafka.worker import coordinator, polling, status
from streambandit.kafka.worker.partition import Partition
from streambandit.stream.events import Arrival, Reward
from tests.kafka.conftest import ThreadRig, get
from tests.kafka.events import encoded, new_engine, visits

DAY = 86_400


@pytest.fixture
def local_rig(local_cluster, tmp_path, client_name):
    with ThreadRig(local_cluster.address, tmp_path, client_name) as rig:
        yield rig


@contextmanager
def open_transaction(rig, event):
    settings = {"bootstrap.servers": rig.connection.bootstrap, "transactional.id": rig.name}
    producer = confluent_kafka.Producer(settings | {"log_level": 0})
    producer.init_transactions()
    producer.begin_transaction()
    producer.produce(rig.topics.events, encoded(event))
    producer.flush()
    yield
    producer.commit_transaction()


def test_wrong_clocks_erase_no_model_and_close_no_window(rig, caplog):
    now = time.time()
    waiting = [Arrival(f"w{number}", f"u{number}", now - 900) for number in range(500)]
    ahead = [3000, 3000, 365 * DAY, 365 * DAY]
    wild = [Arrival(f"wild{n}", "wild", now + seconds) for n, seconds in enumerate(ahead)]
    clicks = [Reward(id=each.id, user=each.user, reward=1) for each in waiting]
    rig.create_topics(1)
    rig.send([*waiting, *wild, *clicks])
    with rig.serving(new_engine(half_life=7 * DAY, user_idle_seconds=30 * DAY), http=True):
        outcomes = rig.read(rig.topics.outcomes, 500)
        wait_for(lambda: rig.metrics()["future_times_total",] == 4, "the count")
    engine = rig.state()
    assert [each["reward"] for each in outcomes] == [1] * 500
    assert (engine.counts.decisions, engine.bandit.user_count) == (504, 501)
    assert engine.clock < time.time() + 60
    assert "dated in the future, from offset 500" in caplog.text


def test_topics_that_would_lose_or_refuse_records_are_refused_at_the_start(rig):
    mistakes = {
        rig.topics.events: ("cleanup.policy", "compact", "delete"),
        rig.topics.rejected: ("cleanup.policy", "compact,delete", "delete"),
        rig.topics.outcomes: ("max.message.bytes", "5000", "1000000"),
        rig.topics.state: ("retention.ms", "1000", "-1"),
        rig.topics.sums: ("retention.bytes", "1000", "-1"),
    }
    rig.client.create_topic(rig.topics.decisions, 1, None, {"cleanup.policy": "compact"})
    for topic, (name, value, _) in mistakes.items():
        rig.client.create_topic(topic, 1, None, {"retention.ms": "-1", name: value})
    with pytest.raises(StateError) as caught:
        rig.start_and_stop(accept_retention=True)
    assert sorted(str(caught.value).splitlines()) == sorted(
        f"The topic {topic} has {name}={value}, so it could lose or refuse records. "
        f"Set {name}={right}."
        for topic, (name, value, right) in mistakes.items()
    )


def test_a_topic_that_refuses_a_record_stops_the_worker_and_loses_nothing(rig):
    rig.create_topics(1)
    rig.send(visits(1))
    with rig.stopping(RefusedError, rf"(?s){rig.topics.rejected}.*cleanup\.policy=delete"):
        rig.read(rig.topics.outcomes, 1)
        rig.alter(rig.topics.rejected, "cleanup.policy", "compact")
        rig.write([b"junk with no key", *visits(1, first=1)])
    rig.alter(rig.topics.rejected, "cleanup.policy", "delete")
    with rig.serving():
        assert rig.ids(rig.topics.outcomes, 2) == ["e0", "e1"]
    assert len(rig.read(rig.topics.rejected)) == 1


def test_a_deleted_decisions_topic_stops_the_worker_and_a_restart_goes_on(rig):
    rig.create_topics(1)
    rig.send(visits(1))
    with rig.stopping(StateError, f"{rig.topics.decisions} was deleted.*Start", commit_seconds=3):
        rig.read(rig.topics.outcomes, 1)
        rig.delete(rig.topics.decisions)
        rig.send(visits(1, first=1))
    with rig.serving():
        assert rig.ids(rig.topics.decisions, 1) == ["e1"]


def test_every_gap_is_logged_and_counted_once(rig, caplog, monkeypatch):
    monkeypatch.setattr(status, "STALLED_SECONDS", 0.5)
    events = rig.topics.events
    rig.create_topics(1)
    rig.send(visits(1, first=100))
    rig.trim(events)  # Before the deployment's time, and so no gap.
    rig.start_and_stop()
    rig.send(visits(5))
    rig.trim(events, keep=4)
    with rig.serving(http=True):
        assert rig.ids(rig.topics.outcomes, 2) == ["e3", "e4"]
        with open_transaction(rig, Arrival("held back", "u")):
            assert rig.await_readiness("nothing comes from offset 12")[0] == 503
            assert rig.metrics()["stalled_seconds", "0", "reading"] > 0.5
            rig.send(visits(3, first=5))
            rig.trim(events, keep=2)
        assert rig.ids(rig.topics.outcomes, 3) == ["e3", "e4", "e7"]
        wait_for(lambda: rig.metrics()["skipped_offsets_total",] == 11, "the count")
        wait_for(lambda: rig.metrics()["lag", "0"] == 0 and rig.await_readiness("ok"), "the end")
        time.sleep(3 * coordinator.ROUND_SECONDS)
    rig.trim(events)  # All is read, and the last offset is the transaction's marker.
    rig.send(visits(1, first=8))
    with rig.serving():
        assert rig.ids(rig.topics.outcomes, 4)[-1] == "e8"
    gaps = [each.split(": ")[1][:16] for each in caplog.messages if "were deleted" in each]
    assert gaps == ["offsets 2 to 7 w", "offsets 12 to 16"]


def test_a_gap_at_offset_0_is_one_too(quick_rig, caplog):
    rig = quick_rig
    rig.start_and_stop(partitions=1)
    rig.send(visits(2))
    rig.trim(rig.topics.events)
    with rig.serving() as running:
        wait_for(lambda: "offsets 0 to 3 were deleted" in caplog.text, "the warning")
    assert running.result().shared.metrics.skipped == 4


def test_settings_are_rechecked_and_a_running_worker_saves_its_model(rig, caplog):
    state, stored = rig.topics.state, Deployment(rig.client, rig.names).stored
    rig.create_topics(1)
    rig.send(visits(20))
    with rig.serving(http=True):
        rig.read(rig.topics.outcomes, 20)
        for name, wrong, right in [
            ("retention.ms", "600000", "-1"),
            ("cleanup.policy", "compact", "delete"),
        ]:
            rig.alter(state, name, wrong)
            assert rig.await_readiness(f"Set {name}={right}")[0] == 503
            assert rig.metrics()["misconfigured_topics",] == 1 and f"={wrong}" in caplog.text
            before = stored(0, committed=True).manifest.offset
            rig.alter(state, name, right)
            wait_for(lambda at=before: rig.first_offset(state) > at, "a new snapshot")
        before = rig.client.end_offsets([(state, 0)])[state, 0]
        rig.trim(state)
        wait_for(lambda: rig.client.end_offsets([(state, 0)], True)[state, 0] > before, "another")
    assert "has lost its snapshot" in caplog.text and "Delete" not in caplog.text
    assert rig.state().counts.rewards == 20


def test_a_hung_commit_is_abandoned_and_shown(local_rig, local_cluster, caplog, monkeypatch):
    def freeze_the_broker(partition, *arguments, handle=Partition.handle):
        monkeypatch.setattr(Partition, "handle", handle)
        broker.send_signal(signal.SIGSTOP)
        handle(partition, *arguments)

    rig, broker = local_rig, local_cluster.brokers[0].process
    monkeypatch.setattr(Partition, "handle", freeze_the_broker)
    rig.create_topics(1)
    rig.send(visits(20))
    with rig.serving(commit_seconds=1, http=True):
        try:
            assert rig.await_readiness("did not confirm a write within")[0] == 503
            assert get(f"{rig.url}healthz")[0] == 200
            assert rig.metrics()["stalled_seconds", "0", "failing"] > 0
        finally:
            broker.send_signal(signal.SIGCONT)
        rig.send(visits(1, first=20))
        assert rig.ids(rig.topics.decisions, 21) == [f"e{visit}" for visit in range(21)]
        rig.await_readiness("ok")


def test_a_transaction_times_out_in_a_minute_unless_it_is_too_large_for_that(rig, monkeypatch):
    def timeout_seconds():
        with closing(KafkaAdminClient(bootstrap_servers=rig.connection.bootstrap)) as admin:
            (found,) = admin.describe_transactions([rig.names.transactional_id(0)]).values()
        return found.transaction_timeout_ms / 1000

    monkeypatch.setattr(watchdog, "_RECORDS_PER_SECOND", 0.1)
    rig.create_topics(1)
    rig.send(visits(1))
    with rig.serving():
        rig.read(rig.topics.outcomes, 1)
        assert timeout_seconds() == 60
        rig.client.writer(rig.names.transactional_id(0)).close()  # So that the next commit fails.
        rig.send(visits(5, first=1))
        rig.read(rig.topics.outcomes, 6)
        assert timeout_seconds() > 60


def test_the_broker_ends_a_dead_workers_transaction(local_rig):
    rig, place = local_rig, (local_rig.topics.events, 0)
    rig.client.create_topic(place[0], 1, None, {})
    rig.places(place[0])
    with closing(connect(rig.connection)) as client, closing(client.writer(rig.name, 1)) as writer:
        writer._producer.begin_transaction()
        writer.write([Batch(*place, [(None, encoded(Arrival("forwarded", "u")))])])
        rig.send([Arrival("the application's", "u")])
        assert rig.ids(place[0], 1) == ["the application's"]


def test_topics_are_created_without_what_the_broker_refuses(local_cluster, tmp_path, client_name):
    with ThreadRig(local_cluster.address, tmp_path, client_name, "fixed-segments-{}") as rig:
        rig.start_and_stop(partitions=1)
        settings = rig.client.topic_settings([rig.topics.state])[rig.topics.state]
    assert settings["retention.ms"] == "-1" and settings["segment.ms"] != "3600000"


def test_capped_retention_needs_consent_and_then_snapshots_outrun_it(
    local_cluster, tmp_path, monkeypatch
):
    monkeypatch.setattr(polling, "RENEWAL_SECONDS", 0.1)
    with ThreadRig(local_cluster.address, tmp_path, "confluent", "capped-{}") as rig:
        with pytest.raises(StateError, match="or give --accept-retention"):
            rig.start_and_stop(partitions=1)
        with rig.serving(accept_retention=True):
            first = wait_for(lambda: rig.first_offset(rig.topics.state), "a snapshot")
            wait_for(lambda: rig.first_offset(rig.topics.state) > first, "another")
