"""Simulated views in Avro and clicks in Protobuf, through `ingest` to a worker, with kills.

python -m benchmarks.ingest_faults [--kills 20] [--backlog 200000]

The backlog is ten windows deep, and live traffic follows it. Both schemas change on the way.
"""

import argparse
import json
import random
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event
from typing import Any

from confluent_kafka.schema_registry import SchemaRegistryClient
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.protobuf import ProtobufSerializer
from confluent_kafka.serialization import MessageField, SerializationContext
from google.protobuf.descriptor_pb2 import FieldDescriptorProto, FileDescriptorProto
from google.protobuf.descriptor_pool import DescriptorPool
from google.protobuf.message_factory import GetMessageClass

from benchmarks.markdown import print_header, print_row
from broker.launcher import Cluster
from broker.registry import Registry
from broker.rig import Rig, wait_for
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.connection import CLIENTS

WINDOW_SECONDS, USERS, CLICK_RATE, LIVE_BURST = 120, 5000, 0.3, 50
SOURCES = """
[[ingest.sources]]
topic = "{views}"
type = "arrival"
columns = {{ id = "request.id", user = "visitor.id", time = "ts" }}

[[ingest.sources]]
topic = "{clicks}"
type = "reward"
where = {{ action = "click" }}
columns = {{ id = "request_id", user = "visitor_id", time = "ts" }}
values = {{ reward = 1 }}
"""


def view_schema(version: int) -> str:
    def with_id(name: str) -> dict[str, Any]:
        fields = [{"name": "id", "type": ["null", "string"]}]
        return {"name": name, "type": {"type": "record", "name": name.title(), "fields": fields}}

    stamp = {"name": "ts", "type": {"type": "long", "logicalType": "timestamp-millis"}}
    added = [{"name": "page", "type": "string", "default": "/"}] * version
    fields = [*added, with_id("request"), with_id("visitor"), stamp]
    return json.dumps({"type": "record", "name": "View", "fields": fields})


def click_class(version: int) -> Any:
    file, kinds = FileDescriptorProto(name="click.proto", syntax="proto3"), FieldDescriptorProto
    names = ["request_id", "visitor_id", "action", "ts", *["page"] * version]
    message = file.message_type.add(name="Click")
    for number, name in enumerate(names, 1):
        kind = kinds.TYPE_INT64 if name == "ts" else kinds.TYPE_STRING
        message.field.add(name=name, number=number, type=kind, label=kinds.LABEL_OPTIONAL)
    (pool := DescriptorPool()).Add(file)
    return GetMessageClass(pool.FindMessageTypeByName("Click"))


class Company:
    """It writes with Confluent's serializers, and keys nothing by user."""

    def __init__(self, rig: Rig, registry: Any) -> None:
        self.topics = {name: f"{rig.name}-{name}" for name in ("views", "clicks")}
        self.events: Counter[tuple[str, str]] = Counter()
        self._registry, self._random, self._ids = registry, random.Random(0), count()
        for name, partitions in [("views", 3), ("clicks", 2)]:
            rig.client.create_topic(self.topics[name], partitions, None, {})
            rig.places(self.topics[name])

    def use_schemas(self, version: int) -> None:
        self._click = click_class(version)
        self._serializers = {
            "views": AvroSerializer(self._registry, view_schema(version)),
            "clicks": ProtobufSerializer(self._click, self._registry),
        }

    def encoded(self, topic: str, value: Any) -> bytes:
        context = SerializationContext(self.topics[topic], MessageField.VALUE)
        return self._serializers[topic](value, context)

    def view(self, request: str, user: str | None, seconds: float) -> bytes:
        ids = {"request": {"id": request}, "visitor": {"id": user}}
        return self.encoded("views", ids | {"ts": int(1000 * seconds), "page": "/shoes"})

    def traffic(self, visits: int, start: float, end: float) -> list[Batch]:
        views, clicks = [], []
        for number in range(visits):
            request, user = f"r{next(self._ids)}", f"u{self._random.randrange(USERS)}"
            seconds = start + (end - start) * number / visits
            views.append((request.encode(), self.view(request, user, seconds)))
            self.events["arrival", request] += 1
            action = "click" if self._random.random() < CLICK_RATE else "hover"
            stamp = int(1000 * min(seconds + self._random.uniform(0, WINDOW_SECONDS / 2), end))
            clicks.append(self._click(request_id=request, visitor_id=user, action=action, ts=stamp))
            self.events["reward", request] += action == "click"
        clicks.sort(key=lambda click: click.ts)
        keyed = [(click.request_id.encode(), self.encoded("clicks", click)) for click in clicks]
        return [Batch(self.topics["views"], None, views), Batch(self.topics["clicks"], None, keyed)]


def run(address: str, url: str, folder: Path, kills: int, backlog: int) -> dict[str, Any]:
    luck, stop = random.Random(1), Event()
    with (
        Rig(address, folder, "confluent") as rig,
        SchemaRegistryClient({"url": url}) as registry,
        rig.writer() as writer,
        ThreadPoolExecutor(1) as pool,
    ):
        company, now = Company(rig, registry), time.time()
        for version in (0, 1):
            company.use_schemas(version)
            span = (now - (10 - 5 * half) * WINDOW_SECONDS for half in (version, version + 1))
            writer.write(company.traffic(backlog // 2, *span))
        bad = [company.view("no-user", None, now), b"\0\0\xff\xff\xff" + b"unknown"]
        writer.write([Batch(company.topics["views"], 0, [(None, value) for value in bad])])

        def send_live() -> None:
            while not stop.wait(0.2):
                writer.write(company.traffic(LIVE_BURST, time.time() - 0.2, time.time()))

        def start_ingest(number: int) -> Any:
            flags = ["--schema-registry", url, "--client", CLIENTS[number % 2]]
            flags += ["--client-setting", "session.timeout.ms=2000"]
            return rig.start_ingest(SOURCES.format(**company.topics), *flags)

        live = pool.submit(send_live)
        try:
            rig.start_worker("--arms", "a,b", "--reward-window", WINDOW_SECONDS).await_log(
                "Serving"
            )
            standby, behind = start_ingest(0), 0
            for number in range(1, kills + 1):
                (leader := standby).await_log("Ingesting")
                places = rig.places(rig.topics.events)
                before = rig.client.end_offsets(places)
                wait_for(lambda: rig.client.end_offsets(places) != before, "a write")  # noqa: B023
                time.sleep(luck.uniform(0, 0.3))
                leader.kill()
                standby = start_ingest(number)
                behind += sum(rig.client.end_offsets(places, committed=True).values()) < backlog
        finally:
            stop.set()
        live.result()
        wanted, clicks = +company.events, sum(n for k, n in company.events.items() if "reward" in k)
        found = Counter((e["type"], e["id"]) for e in rig.read(rig.topics.events, wanted.total()))
        standby.drain()

        def settled() -> Any:
            counts = rig.state().counts
            dropped = counts.late_rewards + counts.unmatched_rewards
            return counts.rewards + dropped >= clicks and counts

        counts, rejected = wait_for(settled, "every click"), rig.read(rig.topics.rejected)
    return {
        "Events": wanted.total(),
        "Kills within the backlog": behind,
        "Lost": (wanted - found).total(),
        "Repeated": (found - wanted).total(),
        "Clicks not joined": clicks - counts.rewards,
        "Rejected": sorted(each["message"].partition(":")[0][:30] for each in rejected),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=20)
    parser.add_argument("--backlog", type=int, default=200_000)
    options = parser.parse_args()
    with (
        TemporaryDirectory() as name,
        Cluster(folder := Path(name)) as cluster,
        Registry(folder) as registry,
    ):
        found = run(cluster.address, registry.url, folder, options.kills, options.backlog)
    print_header(list(found))
    print_row(list(map(str, found.values())))


if __name__ == "__main__":
    main()
