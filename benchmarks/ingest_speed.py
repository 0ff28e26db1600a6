"""`ingest` of simulated JSON beside a bare transactional copy loop, on one partition.

python -m benchmarks.ingest_speed
"""

import json
import subprocess
import time
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.kafka_speed import RECORDS, TRIES, USERS, rate_of, start_copy_loop
from benchmarks.markdown import print_header, print_row
from broker.launcher import Cluster
from broker.rig import Rig
from streambandit.kafka.clients.interface import Batch
from streambandit.kafka.connection import CLIENTS

PLAIN = """
[[ingest.sources]]
topic = "{0}"
type = "arrival"
columns = {{ id = "request.id", user = "visitor.id", time = "ts" }}
"""
FILTERED = """
[[ingest.sources]]
topic = "{0}"
type = "arrival"
where = {{ action = "view" }}
columns = {{ id = "request.id", user = "visitor.id", time = "ts" }}
context = ["visitor.device"]

[[ingest.sources]]
topic = "{0}"
type = "reward"
where = {{ action = "click" }}
columns = {{ id = "request.id", user = "visitor.id", time = "ts" }}
values = {{ reward = 1 }}
"""


def fill(rig: Rig) -> None:
    """The copy loop reads NAME.events, so that stands for the company's topic."""
    rig.create_topics(1)
    start_ms = int(1000 * time.time()) - RECORDS
    records = (
        {
            "action": "click" if number % 10 == 9 else "view",
            "request": {"id": f"request-{number - (number % 10 == 9)}", "path": "/shoes"},
            "visitor": {"id": f"user-{number // 2 % USERS}", "device": "phone"},
            "ts": start_ms + number,
        }
        for number in range(RECORDS)
    )
    with rig.writer() as writer:
        keyed = [(each["visitor"]["id"].encode(), json.dumps(each).encode()) for each in records]
        writer.write([Batch(rig.topics.events, 0, keyed)])


def start_ingest(sources: str, rig: Rig) -> subprocess.Popen[bytes]:
    roles = f"events={rig.topics.decisions},decisions=unused"
    return rig.start_ingest(sources.format(rig.topics.events), "--topics", roles)


def main() -> None:
    starts = [start_copy_loop, partial(start_ingest, PLAIN), partial(start_ingest, FILTERED)]
    with TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        print_header(
            ["Client", "Copy loop", "One source", "Two sources, with filters and a context"]
        )
        for client in CLIENTS:
            rates = []
            for start in starts * TRIES:
                with Rig(cluster.address, Path(folder), client) as rig:
                    fill(rig)
                    group = rig.names.group if start is start_copy_loop else rig.names.ingest_group
                    rates.append(rate_of(rig, start, group))
            copy, *ours = (max(rates[number :: len(starts)]) for number in range(len(starts)))
            print_row([client, f"{copy:,.0f}", *(f"{r:,.0f} ({r / copy:.2f} ×)" for r in ours)])


if __name__ == "__main__":
    main()
