"""`serve` beside a bare transactional copy loop on the same client, on one partition."""

import argparse
import json
import random
import re
import subprocess
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from confluent_kafka import Consumer, TopicPartition

from benchmarks.markdown import print_header, print_row
from broker.launcher import Cluster
from broker.rig import Rig, wait_for
from streambandit.kafka.connection import CLIENTS
from streambandit.stream.events import Arrival, Event, Reward

USERS = 100_000
RECORDS = 300_000
TRIES = 3
RATE = 1000
WARM_UP_SECONDS = 3
LATENCY_SECONDS = 12

Start = Callable[[Rig], subprocess.Popen[bytes]]


def start_serve(rig: Rig) -> subprocess.Popen[bytes]:
    return rig.start_worker("--arms", "a,b,c,d", "--client-setting", "session.timeout.ms=3000")


def start_copy_loop(rig: Rig) -> subprocess.Popen[bytes]:
    arguments = [rig.connection.client, rig.connection.bootstrap, rig.name]
    return rig.start_process("benchmarks.kafka_copy_loop", *arguments)


def visits(first: int, count: int) -> Iterator[Event]:
    luck = random.Random(first)
    for visit in range(first, first + count):
        event_id, user = f"event-{visit}", f"user-{visit % USERS}"
        yield Arrival(event_id, user, time.time())
        yield Reward(id=event_id, user=user, time=time.time(), reward=luck.randrange(2))


def throughput(rig: Rig, start: Start) -> float:
    rig.create_topics(1)
    rig.send(visits(0, RECORDS // 2))
    return rate_of(rig, start, rig.names.group)


def rate_of(rig: Rig, start: Start, group: str) -> float:
    """Records a second through a backlog, from the first commit to the last."""
    settings = {"bootstrap.servers": rig.connection.bootstrap, "group.id": group}
    with closing(Consumer(settings | {"isolation.level": "read_uncommitted"})) as consumer:

        def committed() -> int:
            rig.check_workers()
            return max(0, consumer.committed([TopicPartition(rig.topics.events, 0)])[0].offset)

        process = start(rig)
        first, started = wait_for(committed, "the first commit"), time.perf_counter()
        wait_for(lambda: committed() == RECORDS, "the last commit")
        seconds = time.perf_counter() - started
    process.kill()
    return (RECORDS - first) / seconds


def restore_seconds(rig: Rig) -> float:
    """After the kill -9 that ended `throughput`: from assignment to serving."""
    start_serve(rig)
    rig.workers[-1].await_log("restored in")
    (seconds,) = re.findall(rf"{USERS} users restored in ([\d.]+) s", rig.workers[-1].log)
    return float(seconds)


def latencies_ms(rig: Rig, start: Start) -> list[float]:
    """From sending an arrival until a read_committed consumer has its decision, or its copy."""
    rig.create_topics(1)
    start(rig)
    rig.send(visits(0, 1))
    rig.records(rig.topics.decisions, 1)
    place, latencies = (rig.topics.decisions, 0), list[float]()
    count = (WARM_UP_SECONDS + LATENCY_SECONDS) * RATE // 2
    with closing(rig.client.reader(rig.name)) as reader, ThreadPoolExecutor(1) as pool:
        reader.add(place)
        pool.submit(rig.send, visits(1, count), RATE)
        while len(latencies) <= count:
            rig.check_workers()
            records, now = reader.poll(0.1).get(place, []), time.time()
            events = [json.loads(record.value or b"") for record in records]
            latencies += [1000 * (now - e["time"]) for e in events if e["type"] != "reward"]
    return latencies[WARM_UP_SECONDS * RATE // 2 :]


def compare(new_rig: Callable[[], Rig]) -> list[tuple[str, float, float]]:
    """Each measure, for the copy loop and for `serve`."""
    medians, tails, rates = [], [], []
    for start in (start_copy_loop, start_serve):
        with new_rig() as rig:
            median, tail = np.percentile(latencies_ms(rig, start), [50, 99])
        medians.append(median)
        tails.append(tail)
    for turn, start in enumerate([start_copy_loop, start_serve] * TRIES, 1):
        with new_rig() as rig:
            rates.append(throughput(rig, start))
            restore = restore_seconds(rig) if turn == 2 * TRIES else 0.0
    rates = [max(rates[::2]), max(rates[1::2])]
    copying = f"Copying {RECORDS:,} records, and restoring {USERS:,} users (ms)"
    return [
        ("Records a second, flat out", rates[0], rates[1]),
        (f"Median latency at {RATE:,} events a second (ms)", medians[0], medians[1]),
        ("99th percentile (ms)", tails[0], tails[1]),
        (copying, 1000 * RECORDS / rates[0], 1000 * restore),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--client", choices=CLIENTS, help="default: both")
    chosen = parser.parse_args().client
    with TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        print_header(["Client", "Measure", "Copy loop", "`serve`", "Ratio"])
        for client in [chosen] if chosen else CLIENTS:
            rows = compare(lambda client=client: Rig(cluster.address, Path(folder), client))
            for measure, copy, ours in rows:
                print_row([client, measure, f"{copy:,.0f}", f"{ours:,.0f}", f"{ours / copy:.2f}"])


if __name__ == "__main__":
    main()
