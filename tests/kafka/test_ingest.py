"""`ingest` on a real broker and a real schema registry."""

import base64
import io
import json
import ssl
import time
from contextlib import closing, contextmanager
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import fastavro
import pytest
from confluent_kafka.schema_registry import Schema, SchemaReference, SchemaRegistryClient

from benchmarks import ingest_faults
from broker.launcher import HOST, free_ports
from broker.registry import Registry
from broker.rig import wait_for
from streambandit.errors import InputError
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.errors import RegistryError
from streambandit.kafka.ingest import registry as our
from streambandit.kafka.worker.routing import partition_of
from tests.kafka.conftest import get, metrics_in

SOURCES = """
[[ingest.sources]]
topic = "{0}-views"
type = "arrival"
[[ingest.sources]]
topic = "{0}-clicks"
type = "reward"
where = {{ action = "click" }}
values = {{ reward = 1 }}
"""
VIEW = {
    "type": "record",
    "name": "View",
    "fields": [{"name": n, "type": "string"} for n in ("id", "user")],
}
QUICK = ["--client-setting", "session.timeout.ms=2000"]


@pytest.fixture(scope="module")
def registry(require_java, tmp_path_factory):
    with Registry(tmp_path_factory.mktemp("registry")) as registry:
        yield registry


@pytest.fixture
def register(registry):
    """Gives the schema's id."""
    with SchemaRegistryClient({"url": registry.url}) as client:

        def register(subject, schema, kind="AVRO", **references):
            listed = [SchemaReference(name, of, 1) for of, name in references.items()]
            text = schema if isinstance(schema, str) else json.dumps(schema)
            return client.register_schema(subject, Schema(text, kind, listed))

        yield register


def avro(schema, value):
    fastavro.schemaless_writer(stream := io.BytesIO(), schema, value)
    return stream.getvalue()


def create_sources(rig):
    for name in ("views", "clicks"):
        rig.client.create_topic(f"{rig.name}-{name}", 2, None, {})
        rig.places(f"{rig.name}-{name}")
    return SOURCES.format(rig.name)


def send(rig, topic, *values):
    encoded = (each if isinstance(each, bytes) else json.dumps(each).encode() for each in values)
    with rig.writer() as writer:
        writer.write([Batch(f"{rig.name}-{topic}", 0, [(None, each) for each in encoded])])


def test_a_backlog_a_change_of_schema_and_kills_lose_nothing(address, registry, tmp_path):
    found = ingest_faults.run(address, registry.url, tmp_path, kills=3, backlog=20_000)
    assert [found[key] for key in ("Lost", "Repeated", "Clicks not joined")] == [0, 0, 0]
    assert found["Rejected"] == ["the record has schema 16777215", "user is missing"]


def test_it_feeds_workers_that_start_later_and_a_standby_takes_over(rig):
    sources, (port,) = create_sources(rig), free_ports(1)
    send(rig, "views", *({"id": f"r{n}", "user": f"u{n}"} for n in range(8)), b"junk")
    first = rig.start_ingest(sources, "--http", port, "--partitions", 2, *QUICK)
    assert len(rig.read(rig.topics.events, 8)) == 8  # The idle topic held nothing up.
    wait_for(lambda: metrics_in(get(f"http://{HOST}:{port}/metrics")[1])["events_total",] == 8, "8")
    metrics = metrics_in(get(f"http://{HOST}:{port}/metrics")[1])
    assert [metrics[key] for key in [("leading",), ("ready",), ("rejected_total", "invalid")]] == [
        1
    ] * 3
    assert get(f"http://{HOST}:{port}/healthz")[0] == 200
    assert "Leading" in get(f"http://{HOST}:{port}/")[1]
    with closing(rig.client.reader(rig.name)) as reader:
        reader.add(place := (rig.topics.events, 1))
        keys = [
            record.key.decode() for record in wait_for(lambda: reader.poll(1).get(place), "one")
        ]
    assert {partition_of(key, 2) for key in keys} == {1}
    second = rig.start_ingest(sources, *QUICK)
    wait_for(lambda: "Standing by" in first.log + second.log, "a standby")
    first.drain()
    # These name no user, so no key says where their arrivals are. A transaction ends the topic.
    clicks = [{"id": f"r{n}", "action": "click" if n else "hover"} for n in range(8)]
    with closing(rig.client.writer(f"{rig.name}-shop")) as writer:
        writer.commit(
            [Batch(f"{rig.name}-clicks", 1, [(None, json.dumps(c).encode()) for c in clicks])]
        )
    with rig.serving():
        assert sorted(rig.ids(rig.topics.outcomes, 7)) == [f"r{n}" for n in range(1, 8)]
    send(rig, "views", {"id": "last", "user": "u"})
    assert rig.ids(rig.topics.events, 8 + 2 * 7 + 1).count("last") == 1
    assert [each["value"] for each in rig.read(rig.topics.rejected)] == ["junk"]


def test_it_can_start_at_the_end_and_reports_deleted_records(quick_rig):
    rig, sources = quick_rig, create_sources(quick_rig)
    send(rig, "views", {"id": "old", "user": "u"})
    (first := rig.start_ingest(sources, "--start-at", "end")).await_log("Ingesting")
    send(rig, "views", {"id": "new", "user": "u"})
    assert rig.ids(rig.topics.events, 1) == ["new"]
    first.drain()
    send(rig, "views", {"id": "deleted", "user": "u"}, {"id": "kept", "user": "u"})
    rig.trim(f"{rig.name}-views", keep=1)
    rig.start_ingest(sources, "--start-at", "end").await_log("offsets 2 to 2 were deleted")
    assert rig.ids(rig.topics.events, 2) == ["new", "kept"]


def test_a_dry_run_prints_and_writes_nothing(quick_rig, cli, tmp_path):
    rig, flags = quick_rig, [*quick_rig.flags, "--config", "ingest.toml", "--dry-run"]
    (tmp_path / "ingest.toml").write_text(SOURCES.format(rig.name))
    assert f"There is no topic {rig.name}-views" in cli("ingest", *flags).err
    create_sources(rig)
    send(rig, "views", *({"id": n, "user": "u\x1b"} for n in range(30)))
    send(rig, "clicks", {"action": "hover"}, {"action": "click"}, {"action": "click", "id": 1})
    run = cli("ingest", *flags)
    kinds = [json.loads(line)["type"] for line in run.out.splitlines()]
    assert (kinds, "\x1b" in run.out) == (["arrival"] * 10 + ["rejected", "reward"], False)
    assert "of the first 3 records, 1 would be filtered out and 1 rejected" in run.err
    with rig.writer() as writer:  # At offsets that the other partition has too.
        writer.write(
            [Batch(f"{rig.name}-clicks", 1, [(None, b'{"action": "click", "id": 2}')] * 2)]
        )
    assert "of the first 5 records, 1 would be filtered out" in cli("ingest", *flags).err
    assert not rig.client.find_topics([rig.topics.events])
    assert "[[ingest.sources]]" in cli("ingest", *rig.flags).err


@contextmanager
def guarded(registry, security, port):
    """The registry behind mutual TLS and a login, as a company's gateway has it."""
    login = base64.b64encode(f"shop:{security.password}".encode()).decode()

    class Gateway(BaseHTTPRequestHandler):
        def do_GET(self):
            status, body = 401, b"{}"
            if self.headers["Authorization"] == f"Basic {login}":
                with closing(HTTPConnection(registry.address)) as inner:
                    inner.request("GET", self.path)
                    status, body = (reply := inner.getresponse()).status, reply.read()
            self.send_response(status)
            self.send_header("Content-Length", str(len(body)))
            self.end_headers()
            self.wfile.write(body)

        def log_message(self, *_):
            pass

    context = ssl.create_default_context(
        ssl.Purpose.CLIENT_AUTH, cafile=security.client_certificate
    )
    context.load_cert_chain(security.client_certificate, security.client_key)
    context.verify_mode = ssl.CERT_REQUIRED
    with ThreadingHTTPServer((HOST, port), Gateway) as server:
        server.socket = context.wrap_socket(server.socket, server_side=True)
        Thread(target=server.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            server.shutdown()


def test_a_registry_that_is_down_pauses_it_and_a_wrong_login_stops_it(
    quick_rig, registry, register, local_cluster, monkeypatch
):
    rig, security, (port, http) = quick_rig, local_cluster.security, free_ports(2)
    sources, prefix = create_sources(rig), b"\0" + register("view", VIEW).to_bytes(4)
    send(rig, "views", prefix + avro(VIEW, {"id": "r", "user": "u"}))
    send(rig, "clicks", {"id": "r", "user": "u", "action": "click"})
    flags = ["--schema-registry", f"https://{HOST}:{port}/apis/ccompat/v6", "--http", http]
    flags += ["--schema-registry-user=shop", "--schema-registry-key", security.client_key]
    flags += [f"--schema-registry-{n}={security.client_certificate}" for n in ("ca", "certificate")]
    monkeypatch.setenv("STREAMBANDIT_SCHEMA_REGISTRY_PASSWORD", "wrong-password")
    with guarded(registry, security, port):
        refused = rig.start_ingest(sources, *flags)
        assert (refused.wait(120), "answered 401" in refused.log) == (1, True)
    rig.workers.remove(refused)
    monkeypatch.setenv("STREAMBANDIT_SCHEMA_REGISTRY_PASSWORD", security.password)
    (waiting := rig.start_ingest(sources, *flags)).await_log("does not answer")
    time.sleep(2)
    assert [get(f"http://{HOST}:{http}/{route}")[0] for route in ("readyz", "healthz")] == [
        503,
        200,
    ]
    assert rig.read(rig.topics.events) == []
    with guarded(registry, security, port):
        assert [each["type"] for each in rig.read(rig.topics.events, 2)] == ["arrival", "reward"]
    waiting.await_log("goes on")
    assert (rig.read(rig.topics.rejected), security.password in waiting.log) == ([], False)


def test_schemas_may_refer_to_others_and_protobuf_may_be_source_text(registry, register):
    register("inner", VIEW)
    outer = {"type": "record", "name": "Outer", "fields": [{"name": "view", "type": "View"}]}
    register("geo", 'syntax = "proto3"; message Geo { string city = 1; }', "PROTOBUF")
    text = """syntax = "proto3"; package shop; import "lib/geo.proto";
        import "google/protobuf/timestamp.proto"; import "google/protobuf/wrappers.proto";
        message Other { enum Kind { TAP = 0; } message First {}
          message Click { int64 n = 1; Geo geo = 2; google.protobuf.Timestamp at = 3; Kind kind = 4;
            map<string, double> scores = 5; google.protobuf.StringValue note = 6;
            Geo absent = 7; }}"""
    fields = b"\x08\x07" + b"\x12\x03\x0a\x01L" + b"\x1a\x02\x08\x3c" + b"\x32\x03\x0a\x01x"
    with closing(our.Registry(registry.url, {})) as ours:
        read = ours.decoder(register("outer", outer, inner="View"))
        assert read(b"\2r\2u") == {"view": {"id": "r", "user": "u"}}
        either = ours.decoder(register("either", ["View", "Outer"], inner="View", outer="Outer"))
        assert either(b"\2\2r\2u") == {"view": either(b"\0\2r\2u")}
        for damaged in (b"\2r", b"\2r\2u\0"):
            with pytest.raises(InputError, match="fits its schema"):
                read(damaged)
        click = ours.decoder(register("c", text, "PROTOBUF", geo="lib/geo.proto"))(
            b"\4\0\2" + fields
        )
    assert click.pop("at").timestamp() == 60
    assert click == {"n": 7, "geo": {"city": "L"}, "kind": "TAP", "scores": {}, "note": "x"}


def test_a_wrong_path_is_no_reason_to_reject_a_record(registry):
    url = f"http://name:secret@{registry.address}/elsewhere"
    with (
        closing(our.Registry(url, {})) as ours,
        pytest.raises(RegistryError, match="404") as caught,
    ):
        ours.decoder(1)
    assert "secret" not in str(caught.value)
    with pytest.raises(InputError, match="%2F") as caught:
        our.Registry(url.replace("secret", "a/secret"), {})
    assert "secret" not in str(caught.value)


def test_a_full_disk_is_no_reason_to_reject_a_record(registry, register, monkeypatch):
    number = register("plain", 'syntax = "proto3"; message Plain { string id = 1; }', "PROTOBUF")
    with closing(our.Registry(registry.url, {})) as ours:
        with monkeypatch.context() as patch, pytest.raises(RegistryError, match="TMPDIR"):
            patch.setattr("tempfile.tempdir", "no-such-folder")
            ours.decoder(number)
        assert ours.decoder(number)(b"\0\x0a\1r") == {"id": "r"}


def test_produce_joins_a_file_of_rewards(quick_rig, cli, tmp_path):
    quick_rig.create_topics(1)
    (tmp_path / "views.csv").write_text("id,user,arm\na,u,x\nb,u,y\n")
    (tmp_path / "clicks.csv").write_text("id\nb\n")
    run = cli("produce", "views.csv", "--rewards", "clicks.csv", *quick_rig.flags, "--json")
    rewards = [
        (e["id"], e["reward"]) for e in quick_rig.read(quick_rig.topics.events) if "reward" in e
    ]
    assert (rewards, run.json["matched_rewards"]) == ([("a", 0), ("b", 1)], 1)
