"""A decision's latency through `api --bootstrap`, beside a direct producer and consumer's.

python -m benchmarks.api_latency [--client NAME]
"""

import argparse
import json
import random
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager, nullcontext
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from threading import Event

import numpy as np
from confluent_kafka import Producer
from kafka import KafkaProducer

from benchmarks.markdown import print_header, print_row
from broker.api import ApiProcess, Caller
from broker.launcher import Cluster
from broker.rig import PATIENCE_SECONDS, Rig, wait_for
from streambandit.kafka.clients import connect
from streambandit.kafka.connection import CLIENTS

CALLERS, PAUSE_SECONDS = 8, 0.02
ROUNDS, ROUND_SECONDS = 6, 4.0

Ask = Callable[[str], object]
"""Gets a decision for a user."""
Opener = Callable[[], AbstractContextManager[Ask]]


@contextmanager
def through_api(port: int) -> Iterator[Ask]:
    def ask(user: str) -> None:
        status, answer = caller.post("choose", user=user)
        if status != 200 or answer["fallback"]:
            raise RuntimeError(answer)

    with Caller(port) as caller:
        yield ask


@contextmanager
def directly(rig: Rig) -> Iterator[Ask]:
    """The library's own producer, sending at once, and one consumer for all callers."""
    address, waiting, stop = rig.connection.bootstrap, dict[str, Event](), Event()
    if rig.connection.client == "confluent":
        settings = {"bootstrap.servers": address, "partitioner": "murmur2_random", "linger.ms": 0}
        send = (producer := Producer(settings)).produce
    else:
        send = (producer := KafkaProducer(bootstrap_servers=address, linger_ms=0)).send

    def ask(user: str) -> None:
        arrival = {"type": "arrival", "id": (visit := uuid.uuid4().hex), "user": user}
        decided = waiting[visit] = Event()
        send(rig.topics.events, json.dumps(arrival).encode(), user.encode())
        if not decided.wait(PATIENCE_SECONDS):
            raise TimeoutError

    def read() -> None:
        while not stop.is_set():
            for records in reader.poll(0.05).values():
                for record in records:
                    waiting.pop(json.loads(record.value or b"")["id"], Event()).set()

    client = connect(rig.connection)
    with closing(client), closing(client.reader(rig.name)) as reader, ThreadPoolExecutor(1) as pool:
        for place, end in client.end_offsets(rig.places(rig.topics.decisions)).items():
            reader.add(place, end)
        pool.submit(read)
        try:
            yield ask
        finally:
            stop.set()
            producer.flush()


def latencies_ms(open_caller: Opener) -> list[float]:
    def call(seed: int) -> list[float]:
        luck, found, end = random.Random(seed), [], time.perf_counter() + ROUND_SECONDS
        with open_caller() as ask:
            while (started := time.perf_counter()) < end:
                ask(f"u{luck.randrange(10_000)}")
                found.append(1000 * (time.perf_counter() - started))
                time.sleep(luck.expovariate(1 / PAUSE_SECONDS))
        return found

    with ThreadPoolExecutor(CALLERS) as pool:
        return [each for found in pool.map(call, range(CALLERS)) for each in found]


def compare(rig: Rig, folder: Path) -> list[list[float]]:
    """The two take turns. Each has a round to warm up."""
    rig.start_worker("--arms", "a,b,c,d", "--partitions", 1).await_log("Serving partition")
    flags = [*rig.flags, "--arms", "a", "--deadline", "30s"]
    with ApiProcess(folder, *flags) as api, Caller(api.port) as probe, directly(rig) as ask:
        wait_for(lambda: probe.request("GET", "/readyz")[0] == 200, "the API")
        openers = [partial(nullcontext, ask), partial(through_api, api.port)]
        rounds = [[latencies_ms(each) for each in openers] for _ in range(1 + ROUNDS)][1:]
    return [np.concatenate(column).tolist() for column in zip(*rounds, strict=True)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--client", choices=CLIENTS, help="default: both")
    chosen = parser.parse_args().client
    with TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        print_header(["Client", "Latency (ms)", "Direct", "`api`", "Ratio"])
        for client in [chosen] if chosen else CLIENTS:
            with Rig(cluster.address, Path(folder), client) as rig:
                found = compare(rig, Path(folder))
            for name, percentile in [("Median", 50), ("99th percentile", 99)]:
                direct, ours = (np.percentile(each, percentile) for each in found)
                print_row([client, name, f"{direct:.0f}", f"{ours:.0f}", f"{ours / direct:.2f}"])


if __name__ == "__main__":
    main()
