"""Logins, wrong addresses, access rules and hung commits, on both client libraries."""

import logging
import re
import signal
import threading
from contextlib import closing
from dataclasses import replace

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    AdminClient,
    ResourcePatternType,
    ResourceType,
)

from broker.launcher import HOST, free_ports
from broker.rig import wait_for
from streambandit.errors import InputError
from streambandit.kafka.clients import connect, interface
from streambandit.kafka.connection import AccessError, BrokerError, Connection
from streambandit.kafka.worker.partition import Partition
from streambandit.stream.events import Forget
from tests.kafka.conftest import ThreadRig, get
from tests.kafka.events import visits


@pytest.fixture
def rig(local_broker, tmp_path, client_name):
    with ThreadRig(local_broker.address, tmp_path, client_name) as rig:
        yield rig


@pytest.fixture
def login(local_broker, client_name):
    return Connection(
        bootstrap=local_broker.secure_address,
        client=client_name,
        tls_ca=local_broker.certificate,
        sasl_user="admin",
        sasl_password=local_broker.password,
    )


def test_scram_over_tls(rig, login, caplog):
    caplog.set_level(logging.DEBUG)
    rig.create_topics(1)
    rig.send(visits(5))
    with rig.serving(connection=login):
        assert len(rig.read(rig.topics.outcomes, 5)) == 5
    assert login.sasl_password not in caplog.text + repr(login)
    with closing(connect(replace(login, sasl_mechanism="SCRAM-SHA-256"))) as client:
        assert client.partition_counts([rig.topics.events]) == {rig.topics.events: 1}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"sasl_password": "not-the-password"}, "check --sasl-user, the password"),
        ({"tls_ca": None, "tls": True}, "certificate is not trusted"),
        ({"tls_ca": None, "sasl_user": None}, "expects --tls"),
        ({"bootstrap": None}, "Nothing listens there"),
    ],
)
def test_a_first_contact_that_fails_names_the_cause(login, monkeypatch, change, words):
    monkeypatch.setattr(interface, "CONNECT_SECONDS", 3)
    if "bootstrap" in change:
        change = {"bootstrap": f"{HOST}:{free_ports(1)[0]}"}
    threads = set(threading.enumerate())
    with pytest.raises(BrokerError, match=words) as caught:
        connect(replace(login, **change))
    assert set(threading.enumerate()) <= threads, "an outage must not pile up threads"
    assert "not-the-password" not in str(caught.value)


def test_a_login_without_rights_is_told_what_it_needs_and_that_is_enough(rig, login):
    guest = replace(login, sasl_user="guest", sasl_mechanism="PLAIN")
    needs = rf"(?s)each with 4 partitions.*{rig.topics.state} cleanup.policy=delete.*Delete on"
    with pytest.raises(AccessError, match=needs):
        rig.start_and_stop(connection=guest)

    rig.create_topics(1)
    rights = [
        (ResourceType.TOPIC, rig.name, "READ WRITE DESCRIBE_CONFIGS"),
        (ResourceType.TOPIC, rig.topics.state, "DELETE"),
        (ResourceType.TOPIC, rig.topics.sums, "DELETE"),
        (ResourceType.GROUP, rig.name, "READ"),
        (ResourceType.TRANSACTIONAL_ID, f"{rig.topics.state}.", "WRITE"),
    ]
    whom = (ResourcePatternType.PREFIXED, "User:guest", "*")
    rules = [
        AclBinding(kind, name, *whom, AclOperation[operation], AclPermissionType.ALLOW)
        for kind, name, operations in rights
        for operation in operations.split()
    ]
    admin = AdminClient({"bootstrap.servers": rig.connection.bootstrap})
    for answer in admin.create_acls(rules).values():
        answer.result()
    rig.send([*visits(5), Forget("user-1")])
    with rig.serving(connection=guest):
        assert len(rig.read(rig.topics.outcomes, 5)) == 5
    assert rig.client.first_offset((rig.topics.state, 0)) > 0


def test_the_watchdog_catches_a_hung_commit(rig, local_broker, caplog, monkeypatch):
    def freeze_the_broker(partition, records, now, handle=Partition.handle):
        if partition.log.manifest.events_topic == rig.topics.events:  # Not the warm-up.
            monkeypatch.setattr(Partition, "handle", handle)
            local_broker.process.send_signal(signal.SIGSTOP)
        handle(partition, records, now)

    monkeypatch.setattr(Partition, "handle", freeze_the_broker)
    rig.create_topics(1)
    rig.send(visits(20))
    caplog.set_level("INFO", "streambandit")
    with rig.serving(commit_seconds=1, http="0"):
        try:
            wait_for(lambda: "did not confirm a write within 1 s" in caplog.text, "the watchdog")
            (url,) = re.findall(r"http://\S+", caplog.text)
            assert (get(f"{url}healthz")[0], get(f"{url}readyz")[0]) == (200, 503)
        finally:
            local_broker.process.send_signal(signal.SIGCONT)
        rig.send(visits(1, first=20))
        decisions = rig.read(rig.topics.decisions, 21)
    assert [each["id"] for each in decisions] == [f"e{visit}" for visit in range(21)]


def test_more_replicas_than_brokers_is_explained(rig):
    with pytest.raises(BrokerError, match=r"(?i)replication ?factor.*--replicas"):
        rig.start_and_stop(replicas=3)


def test_client_settings_reach_the_library(rig):
    connection = replace(rig.connection, settings={"client.id": "mine", "linger.ms": "1"})
    admin = AdminClient({"bootstrap.servers": connection.bootstrap})
    with rig.serving(connection=connection, partitions=1):
        (member,) = wait_for(
            lambda: admin.describe_consumer_groups([rig.name])[rig.name].result().members, "it"
        )
    assert member.client_id == "mine"


@pytest.mark.parametrize("settings", [{"lingre.ms": "1"}, {"retry.backoff.ms": "soon"}])
def test_a_bad_client_setting_is_named(rig, settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        connect(replace(rig.connection, settings=settings))
