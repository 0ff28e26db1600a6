"""Three brokers, of which a leader, the transaction coordinator and the group coordinator die.

A worker on each client library serves its own deployment through the same kills. Each broker leads
a partition of every topic, so both lose the same. A pause is the longest time for which a
`read_committed` consumer got no decision from some partition.
"""

import argparse
import json
import time
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack, closing
from pathlib import Path
from tempfile import TemporaryDirectory

from confluent_kafka import ElectionType
from confluent_kafka.admin import AdminClient
from kafka import KafkaAdminClient

from benchmarks.kafka_chaos import Traffic, audit
from benchmarks.markdown import print_header, print_row
from broker.launcher import Cluster
from broker.rig import PATIENCE_SECONDS, Rig, wait_for
from streambandit.kafka.connection import CLIENTS

SIZE = 3
ROLES = ("leader", "transaction coordinator", "group coordinator")
RATE = 200
SETTLE_SECONDS = 15
"""Longer than a session, so that a pause for a lost group membership would count."""


def broker_in(role: str, rig: Rig) -> int:
    """The leader is one that coordinates nothing. All of a cluster's workers share coordinators."""
    with closing(KafkaAdminClient(bootstrap_servers=rig.connection.addresses)) as admin:
        described = admin.describe_topics(["__transaction_state", "__consumer_offsets"])
    leaders = {topic["name"]: topic["partitions"][0]["leader_id"] for topic in described}
    if role == "leader":
        return min(set(range(SIZE)) - set(leaders.values()))
    return leaders["__consumer_offsets" if role == "group coordinator" else "__transaction_state"]


def await_balance(cluster: Cluster) -> None:
    """Until every broker is in sync, and leads again what it led at first."""
    admin = AdminClient({"bootstrap.servers": cluster.address, "log_level": 0})

    def is_balanced() -> bool:
        admin.elect_leaders(ElectionType.PREFERRED, None).exception()
        topics = admin.list_topics(timeout=30).topics.values()
        partitions = [each for topic in topics for each in topic.partitions.values()]
        return all(
            len(each.isrs) == SIZE and each.leader == each.replicas[0] for each in partitions
        )

    wait_for(is_balanced, "the cluster to heal")


def longest_pause(rig: Rig, killed: Future[float]) -> float:
    """It ends when every partition has decided an arrival that was sent well after the kill."""
    ends = rig.client.end_offsets(rig.places(rig.topics.decisions))
    seen_at, waiting, longest = dict.fromkeys(ends, time.time()), set(ends), 0.0
    with closing(rig.client.reader(rig.name)) as reader:
        for place, end in ends.items():
            reader.add(place, end)
        while waiting:
            rig.check_workers()
            if time.time() > min(seen_at.values()) + PATIENCE_SECONDS:
                raise TimeoutError(f"{rig.connection.client} did not recover.")
            for place, records in reader.poll(0.05).items():
                longest, seen_at[place] = max(longest, time.time() - seen_at[place]), time.time()
                sent_at = json.loads(records[-1].value or b"")["time"]
                if killed.done() and sent_at > killed.result() + SETTLE_SECONDS:
                    waiting.discard(place)
    return longest


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=2)
    options = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(TemporaryDirectory()))
        cluster = stack.enter_context(Cluster(folder, SIZE))
        rigs = [stack.enter_context(Rig(cluster.address, folder, client)) for client in CLIENTS]
        pool = stack.enter_context(ThreadPoolExecutor())
        for rig in rigs:
            rig.create_topics(SIZE)
            rig.start_worker("--arms", "a,b,c").await_log("Serving", SIZE)
        print_header(["Killed", *(f"Pause of {client} (s)" for client in CLIENTS), "Ratio"])
        rows = []
        with ExitStack() as sending:
            traffic = [sending.enter_context(Traffic(rig, RATE)) for rig in rigs]
            for role in ROLES * options.rounds:
                await_balance(cluster)
                broker, killed = cluster.brokers[broker_in(role, rigs[0])], Future[float]()
                pauses = [pool.submit(longest_pause, rig, killed) for rig in rigs]
                time.sleep(3)
                broker.kill()
                killed.set_result(time.time())
                rows.append([pause.result() for pause in pauses])
                _print(f"The {role}", *rows[-1])
                broker.start()
                broker.await_port()
        _print("Longest", *map(max, zip(*rows, strict=True)))
        faults = [audit(rig, each.sent) for rig, each in zip(rigs, traffic, strict=True)]
        restores = [rig.workers[0].log.count("It will be restored") for rig in rigs]
    print_header(["Client", "Events", "Restores", *faults[0]])
    for client, each, count, found in zip(CLIENTS, traffic, restores, faults, strict=True):
        print_row([client, *(f"{n:,}" for n in (2 * len(each.sent), count, *found.values()))])
    raise SystemExit(any(any(found.values()) for found in faults))


def _print(label: str, default: float, confluent: float) -> None:
    print_row([label, f"{default:.1f}", f"{confluent:.1f}", f"{default / confluent:.2f}"])


if __name__ == "__main__":
    main()
