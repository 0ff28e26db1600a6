"""Logins, wrong addresses, access rules and client settings, on both client libraries."""

import logging
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from dataclasses import replace

import pytest
from confluent_kafka.admin import (
    AclBinding,
    AclOperation,
    AclPermissionType,
    ResourcePatternType,
    ResourceType,
)
from kafka.cluster import ClusterMetadata
from kafka.protocol.metadata import MetadataRequest

from broker.launcher import HOST, free_ports
from broker.rig import wait_for
from streambandit.cli.kafka_options import Cluster
from streambandit.errors import InputError
from streambandit.kafka.clients import connect, interface
from streambandit.kafka.connection import CLIENTS, Connection
from streambandit.kafka.deployment import read_deployment
from streambandit.kafka.errors import AccessError, BrokerError, RefusedError
from streambandit.kafka.tokens import Tokens
from streambandit.stream.events import Forget
from tests.kafka.conftest import ThreadRig, settle
from tests.kafka.events import visits
from tests.test_docs import ROOT

TOKEN_SECONDS = 4


@pytest.fixture
def rig(local_cluster, tmp_path, client_name):
    with ThreadRig(local_cluster.address, tmp_path, client_name) as rig:
        yield rig


@pytest.fixture
def security(local_cluster):
    return local_cluster.security


@pytest.fixture
def login(local_cluster, security):
    return Connection(
        bootstrap=local_cluster.sasl_address,
        tls_ca=security.certificate,
        sasl_user="admin",
        sasl_password=security.password,
    )


def test_scram_over_tls_and_mutual_tls(rig, login, local_cluster, security, caplog):
    caplog.set_level(logging.DEBUG)
    login = replace(login, client=rig.connection.client)
    mutual = replace(
        login,
        bootstrap=local_cluster.mutual_address,
        sasl_user=None,
        tls_certificate=security.client_certificate,
        tls_key=security.client_key,
    )
    rig.create_topics(1)
    for turn, connection in enumerate([login, mutual]):
        rig.send(visits(5, first=5 * turn))
        with rig.serving(connection=connection):
            assert len(rig.read(rig.topics.outcomes, 5 * turn + 5)) == 5 * turn + 5
    assert login.sasl_password not in caplog.text + repr(login)
    with closing(connect(replace(login, sasl_mechanism="SCRAM-SHA-256"))) as client:
        assert client.find_topics([rig.topics.events]) == rig.client.find_topics(
            [rig.topics.events]
        )


def test_workers_outlive_their_tokens(local_cluster, security, tmp_path, caplog):
    """Both clients at once, one with a file and one with a command."""
    caplog.set_level(logging.DEBUG)
    path, issued = tmp_path / "token", []

    def renew():
        issued.append(security.token("admin", TOKEN_SECONDS))
        (tmp_path / "next").write_text(issued[-1] + "\n")
        (tmp_path / "next").replace(path)

    def serve(client, source):
        login = Cluster(local_cluster.sasl_address, client=client, tls_ca=security.certificate)
        with ThreadRig(local_cluster.address, tmp_path, client) as rig:
            rig.create_topics(1)
            with rig.serving(connection=replace(login, **source).connection()):
                for visit in range(2):
                    time.sleep(visit * (TOKEN_SECONDS + 0.5))
                    rig.send(visits(1, first=visit))
                    outcomes = rig.read(rig.topics.outcomes, visit + 1)
        return [each["id"] for each in outcomes]

    renew()
    sources = [{"sasl_token_file": path}, {"sasl_token_command": f"cat '{path}'"}]
    with ThreadPoolExecutor() as pool:
        runs = [pool.submit(serve, *pair) for pair in zip(CLIENTS, sources, strict=True)]
        wait_for(lambda: renew() or all(run.done() for run in runs), "the workers")
    assert [run.result() for run in runs] == [["e0", "e1"]] * 2
    assert not any(token.split(".")[1] in caplog.text for token in issued)


def test_a_token_that_cannot_be_renewed_is_kept_and_reported(security, caplog):
    fetched = [security.token("admin", 100), '{"access_token": "secret"}', "opaque"]
    tokens = Tokens(iter(fetched).__next__, "--sasl-token-file")
    assert tokens.get() == tokens.get() == fetched[0] and tokens.refresh_at < time.time() + 51
    for expected in (fetched[0], "opaque"):
        tokens.refresh_at = 0
        assert tokens.get() == expected
    assert "gave no token" in caplog.text and "secret" not in caplog.text
    with pytest.raises(InputError, match=r"expired \d+ s ago"):
        Tokens(lambda: security.token("admin", -60), "--sasl-token-file").get()


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        ("password", "check --sasl-user, the password"),
        ("token", "check the token"),
        ("authority", "certificate is not trusted"),
        ("no TLS", "expects --tls"),
        ("no certificate", "client certificate"),
        ("port", "Nothing listens there"),
    ],
)
def test_a_first_contact_that_fails_names_the_cause(
    login, local_cluster, monkeypatch, mistake, words
):
    def complaint(client):
        with pytest.raises(BrokerError, match=words) as caught:
            connect(replace(login, client=client, **change))
        return str(caught.value)

    change = {
        "password": {"sasl_password": "not-the-secret"},
        "token": {"sasl_user": None, "tokens": Tokens(lambda: "not-the-secret", "a test")},
        "authority": {"tls_ca": None, "tls": True},
        "no TLS": {"tls_ca": None, "sasl_user": None},
        "no certificate": {"bootstrap": local_cluster.mutual_address, "sasl_user": None},
        "port": {"bootstrap": f"{HOST}:{free_ports(1)[0]}"},
    }[mistake]
    monkeypatch.setattr(interface, "CONNECT_SECONDS", 3)
    threads = set(threading.enumerate())
    with ThreadPoolExecutor() as pool:
        assert "not-the-secret" not in "".join(pool.map(complaint, CLIENTS))
    started = set(threading.enumerate()) - threads
    assert not [each for each in started if "kafka" in each.name], "an outage must not pile them up"


def allow(rig, kind, names, operations, pattern=ResourcePatternType.LITERAL):
    whom = (pattern, "User:guest", "*")
    rules = [
        AclBinding(kind, name, *whom, AclOperation[operation], AclPermissionType.ALLOW)
        for name in names
        for operation in operations.split()
    ]
    settle(rig.admin.create_acls(rules))


def test_a_login_without_rights_is_told_what_it_needs_and_that_is_enough(rig, login):
    guest = replace(login, client=rig.connection.client, sasl_user="guest", sasl_mechanism="PLAIN")
    needs = rf"(?s)each with 4 partitions.*{rig.topics.state} cleanup.policy=delete.*Delete on"
    with pytest.raises(AccessError, match=needs):
        rig.start_and_stop(connection=guest)

    rig.create_topics(2)
    topics = vars(rig.topics).values()
    allow(rig, ResourceType.TOPIC, topics, "READ WRITE")
    with pytest.raises(AccessError, match="DescribeConfigs"):
        rig.start_and_stop(connection=guest)
    allow(rig, ResourceType.TOPIC, topics, "DESCRIBE_CONFIGS")
    allow(rig, ResourceType.TOPIC, rig.topics.internal, "DELETE")
    allow(rig, ResourceType.GROUP, [rig.name], "READ")
    ids = [f"{rig.topics.state}."]
    allow(rig, ResourceType.TRANSACTIONAL_ID, ids, "WRITE", ResourcePatternType.PREFIXED)
    rig.write([*visits(9), Forget("user-1")])  # Some have to be forwarded.
    with rig.serving(connection=guest):
        assert len(rig.read(rig.topics.outcomes, 9)) == 9
    assert rig.first_offset(rig.topics.state) > 0
    assert read_deployment(guest, rig.names).counts.rewards == 9


def test_ingest_needs_only_the_rights_that_it_names(rig, login, monkeypatch):
    monkeypatch.setenv("STREAMBANDIT_SASL_PASSWORD", login.sasl_password)
    guest = ["--bootstrap", login.bootstrap, "--tls-ca", login.tls_ca]
    guest += ["--sasl-user", "guest", "--sasl-mechanism", "PLAIN"]
    rig.create_topics(2)
    rig.client.create_topic(source := f"{rig.name}-views", 1, None, {})
    with rig.writer() as writer:
        rig.places(source)
        writer.write([interface.Batch(source, 0, [(None, b"junk"), (None, b'{"id":1,"user":2}')])])
    sources = f'[[ingest.sources]]\ntopic = "{source}"\ntype = "arrival"'
    assert rig.start_ingest(sources, *guest).wait(120) == 1
    assert f"The login needs Read on {source}, Write on" in rig.workers.pop().log
    allow(rig, ResourceType.TOPIC, [source], "READ")
    allow(rig, ResourceType.TOPIC, [rig.topics.events, rig.topics.rejected], "WRITE")
    allow(rig, ResourceType.GROUP, [rig.names.ingest_group], "READ")
    allow(rig, ResourceType.TRANSACTIONAL_ID, [rig.names.ingest_group], "WRITE")
    ingest = rig.start_ingest(sources, *guest)
    assert (rig.ids(rig.topics.events, 1), len(rig.read(rig.topics.rejected))) == (["1"], 1)
    ingest.drain()


def test_the_api_needs_only_the_rights_that_it_and_the_docs_name(rig, login, cli, monkeypatch):
    monkeypatch.setenv("STREAMBANDIT_SASL_PASSWORD", login.sasl_password)
    guest = ["--bootstrap", login.bootstrap, "--tls-ca", login.tls_ca]
    guest += ["--sasl-user", "guest", "--sasl-mechanism", "PLAIN"]
    topics, docs = rig.topics, " ".join((ROOT / "docs/api.md").read_text().split())
    assert "Write on the events topic, and Read on the decisions, rejected and state topics" in docs
    with rig.serving(partitions=2):
        refused = cli("api", "--listen", 0, *rig.flags, *guest)
        allow(rig, ResourceType.TOPIC, [topics.events], "WRITE")
        allow(rig, ResourceType.TOPIC, [topics.decisions, topics.rejected, topics.state], "READ")
        with rig.api(*guest, "--deadline", 60) as caller:
            assert caller.post("choose", id="e", user="u")[1]["fallback"] is False
            assert caller.post("reward", id="e", reward=1)[0] == 202
        assert rig.ids(topics.outcomes, 1) == ["e"]
    assert refused.status == 1 and refused.err.strip().endswith(
        f"The login needs Write on {topics.events}, and Read on {topics.decisions}, "
        f"{topics.rejected} and {topics.state}"
    )
    export = cli("inspect", *rig.flags, *guest, "--export", "state", "--json")
    assert export.json["counts"]["rewards"] == 1


def test_the_right_to_send_events_is_not_the_right_to_change(rig, login, cli, monkeypatch):
    monkeypatch.setenv("STREAMBANDIT_SASL_PASSWORD", login.sasl_password)
    guest = [*rig.flags, "--bootstrap", login.bootstrap, "--tls-ca", login.tls_ca]
    guest += ["--sasl-user", "guest", "--sasl-mechanism", "PLAIN", "--block", "a"]
    with rig.serving(partitions=1):
        rig.write([b'{"type": "arms", "blocked": ["a"], "is_by_hand": true}'])
        assert rig.read(rig.topics.rejected, 1)[0]["reason"] == "invalid"
        allow(rig, ResourceType.TOPIC, [rig.topics.events], "WRITE")
        allow(rig, ResourceType.TOPIC, [rig.topics.state, rig.names.changes], "READ")
        refused = cli("change", *guest)
        assert refused.status == 1 and f"Write on {rig.names.changes}" in refused.err
        assert not rig.state().bandit.blocked
        allow(rig, ResourceType.TOPIC, [rig.names.changes], "WRITE")
        wait_for(lambda: cli("change", *guest).status == 0, "the right")
        wait_for(lambda: rig.state().bandit.blocked == ["a"], "the block")


def test_kafka_python_does_not_join_before_it_knows_the_topic(quick_rig, monkeypatch):
    def miss_the_topic(cluster):
        return MetadataRequest(topics=MetadataRequest.NO_TOPICS)

    rig = quick_rig
    rig.create_topics(2)
    with closing(connect(replace(rig.connection, client="kafka-python"))) as client:
        monkeypatch.setattr(ClusterMetadata, "metadata_request", miss_the_topic)
        with closing(client.member(rig.name, rig.topics.events)) as member:
            for _ in range(5):
                member.poll(0.1)
            assert member.share is None
            monkeypatch.undo()
            wait_for(lambda: member.poll(0.1) or member.share == {0, 1}, "its share")


def test_more_replicas_than_brokers_is_explained(rig):
    with pytest.raises(RefusedError, match=r"(?i)replication ?factor.*--replicas"):
        rig.start_and_stop(replicas=3)


def test_client_settings_reach_the_library_and_a_static_member_works(rig):
    settings = {"client.id": "mine", "linger.ms": "1", "group.instance.id": "one"}
    settings["partition.assignment.strategy"] = "roundrobin"
    connection = replace(rig.connection, settings=settings)
    rig.create_topics(1)
    rig.send(visits(5))
    with rig.stopping(RefusedError, r"same group\.instance\.id", connection=connection) as running:
        rig.read(rig.topics.outcomes, 5)
        (group,) = settle(rig.admin.describe_consumer_groups([rig.name]))
        with (
            closing(connect(connection)) as client,
            closing(client.member(rig.name, rig.topics.events)) as twin,
        ):
            wait_for(lambda: twin.poll(0.1) or running.done(), "the first to be fenced")
    assert [(each.client_id, each.group_instance_id) for each in group.members] == [("mine", "one")]
    assert group.partition_assignor == "roundrobin"


def test_the_groups_times_go_only_to_its_member(rig):
    rig.create_topics(1)
    rig.send(visits(1))
    with rig.serving(
        connection=replace(rig.connection, settings={"max.poll.interval.ms": "10000"})
    ):
        assert rig.ids(rig.topics.outcomes, 1) == ["e0"]


@pytest.mark.parametrize(
    ("setting", "value", "words"),
    [
        ("transaction.timeout.ms", "700000", "Raise the broker's transaction.max.timeout.ms"),
        ("session.timeout.ms", "900", "group.min.session.timeout.ms"),
    ],
)
def test_a_setting_that_the_broker_refuses_is_explained(rig, setting, value, words):
    connection = replace(rig.connection, settings={setting: value})
    with rig.stopping(RefusedError, words, connection=connection, partitions=1):
        pass


@pytest.mark.parametrize("settings", [{"lingre.ms": "1"}, {"retry.backoff.ms": "soon"}])
def test_a_bad_client_setting_is_named(rig, settings):
    with pytest.raises(InputError, match=next(iter(settings))):
        connect(replace(rig.connection, settings=settings))
