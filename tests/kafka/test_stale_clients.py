"""A client library that keeps wrong leaders after an outage. That is rare, so it is injected."""

import time

import pytest
from confluent_kafka import KafkaError, KafkaException
from kafka.errors import LeaderNotAvailableError

from broker.rig import wait_for
from streambandit.kafka import checkup
from streambandit.kafka.clients import confluent, kafka_python, renewal
from streambandit.kafka.errors import BrokerError
from streambandit.kafka.worker import polling
from streambandit.web import status
from tests.kafka.conftest import get
from tests.kafka.events import visits


@pytest.fixture
def admins(monkeypatch):
    """All that have been made. One that is marked stale finds topics, but no leaders."""
    made = []

    def going_stale(kind, method, error):
        def start(self, *arguments, **settings):
            kind.__init__(self, *arguments, **settings)
            made.append(self)

        def offsets(self, *arguments, **settings):
            if self.is_stale:
                raise error()
            return getattr(kind, method)(self, *arguments, **settings)

        return type(kind.__name__, (kind,), {"__init__": start, method: offsets, "is_stale": False})

    def no_leaders():
        return KafkaException(KafkaError(KafkaError._NOENT, "No leaders found"))

    for module, name, method, error in [
        (confluent, "AdminClient", "list_offsets", no_leaders),
        (kafka_python, "KafkaAdminClient", "list_partition_offsets", LeaderNotAvailableError),
    ]:
        monkeypatch.setattr(module, name, going_stale(getattr(module, name), method, error))
    return made


def test_a_worker_replaces_a_stale_admin_client(rig, admins, caplog):
    caplog.set_level("INFO", "streambandit")
    with rig.serving(partitions=1, http=True):
        rig.await_readiness("ok")
        for admin in admins:
            admin.is_stale = True
        wait_for(lambda: "Kafka does not answer" in caplog.text, "the failure")
        wait_for(lambda: "Kafka answers again" in caplog.text, "a new client")
        assert rig.await_readiness("ok")[0] == 200


def test_health_fails_only_while_a_restart_would_help(rig, admins, monkeypatch):
    monkeypatch.setattr(renewal, "MAX_FAILURES", 10**9)
    monkeypatch.setattr(checkup, "CHECK_SECONDS", 0.3)
    with rig.serving(partitions=1, http=True):
        rig.await_readiness("ok")
        monkeypatch.setattr(status, "STUCK_SECONDS", 0.5)
        for admin in admins:
            admin.is_stale = True
        wait_for(lambda: "answered new connections" in get(f"{rig.url}healthz")[1], "ill health")
        type(admins[0]).is_stale = True  # Now new ones fail too, as in an outage.
        wait_for(lambda: get(f"{rig.url}healthz")[0] == 200, "health")
        assert get(f"{rig.url}readyz")[0] == 503


def test_a_worker_replaces_a_reader_that_gets_nothing_and_says_nothing(rig, monkeypatch):
    monkeypatch.setattr(polling, "REOPEN_SECONDS", 0.5, raising=False)
    rig.create_topics(1)
    rig.send(visits(1))
    readers, open_reader = [], polling.Worker._open_reader
    monkeypatch.setattr(
        polling.Worker,
        "_open_reader",
        lambda self: readers.append(open_reader(self)) or readers[-1],
    )
    with rig.serving():
        rig.read(rig.topics.outcomes, 1)
        polled = []
        readers[-1].poll = lambda seconds: polled.append(time.sleep(seconds)) or {}
        wait_for(lambda: polled, "the reader to go quiet")
        rig.send(visits(1, first=1))
        assert rig.ids(rig.topics.outcomes, 2) == ["e0", "e1"]


def test_an_old_admin_client_is_closed_once_its_last_call_ends():
    closed = []
    admin = renewal.RenewedAdmin(iter(["old", "new"]).__next__, closed.append)
    with admin.use() as slow:
        for _ in range(renewal.MAX_FAILURES):
            with pytest.raises(BrokerError), admin.use():
                raise BrokerError("No leaders found")
        with admin.use() as quick:
            assert (slow, quick, closed) == ("old", "new", [])
    assert closed == ["old"]
