"""An upgrade from release 0.1 under traffic, with old and new workers in one group for a while.

Give it a checkout of that release. --sample writes a deployment of that release for the tests.
"""

import argparse
import json
import time
from base64 import b64encode
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.kafka_chaos import FLAGS, Traffic, audit
from benchmarks.markdown import print_header, print_row
from broker.launcher import Cluster
from broker.rig import Rig, WorkerProcess, wait_for
from streambandit.kafka.connection import CLIENTS
from streambandit.kafka.deployment import Deployment
from streambandit.stream.events import Arrival, Reward

START = 1_700_000_000.0


def start_old_worker(rig: Rig, checkout: Path) -> WorkerProcess:
    return rig.start_process("streambandit", "serve", *rig.flags, *FLAGS, folder=checkout)


def run_together(rig: Rig, checkout: Path) -> dict[str, int]:
    rig.create_topics(4)
    with Traffic(rig, rate=400) as traffic:
        old = start_old_worker(rig, checkout)
        rig.records(rig.topics.outcomes, 1000)
        rig.workers.remove(old)  # It is meant to fail.
        try:
            rig.start_worker(*FLAGS)
            wait_for(lambda: old.poll() is not None, "the old worker to stop")
        finally:
            old.kill()
        time.sleep(3)
    is_silent = "Upgrade streambandit" not in old.log
    return {"Old workers that stopped without the reason": is_silent} | audit(rig, traffic.sent)


def write_sample(rig: Rig, checkout: Path, path: Path) -> None:
    """A snapshot from a drain, a journal cut off by kill -9, and open windows in both."""
    rig.create_topics(2)
    for run in (1, 2):
        for visit in range(20 * run - 20, 20 * run):
            event_id, user, at = f"e{visit}", f"user-{visit % 25}", START + visit
            reward = Reward(id=event_id, user=user, time=at, reward=visit % 2)
            rig.send([Arrival(event_id, user, at), *([reward] if visit % 4 else [])])
        worker = start_old_worker(rig, checkout)
        rig.records(rig.topics.outcomes, 15 * run)
        if run == 1:
            worker.drain()
    worker.kill()
    sample = {}
    for role, topic in vars(rig.topics).items():
        for place in rig.places(topic):
            records = Deployment(rig.client, rig.names).records(place, committed=True)
            pairs = [(each.key, each.value) for batch in records for each in batch]
            sample[f"{role} {place[1]}"] = [b64encode(b"%b %b" % pair).decode() for pair in pairs]
    path.write_text(json.dumps(sample, indent=1) + "\n")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--sample", type=Path, metavar="FILE")
    options = parser.parse_args()
    with TemporaryDirectory() as folder, Cluster(Path(folder)) as cluster:
        if options.sample:
            with Rig(cluster.address, Path(folder), name="released") as rig:
                return write_sample(rig, options.checkout, options.sample)
        faults = {}
        for client in CLIENTS:
            with Rig(cluster.address, Path(folder), client) as rig:
                faults[client] = run_together(rig, options.checkout)
    print_header(["Client", *faults[client]])
    for client, found in faults.items():
        print_row([client, *(f"{count:,}" for count in found.values())])
    raise SystemExit(any(any(found.values()) for found in faults.values()))


if __name__ == "__main__":
    main()
