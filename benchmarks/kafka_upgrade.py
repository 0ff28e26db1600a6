"""An upgrade from a release under traffic, with old and new workers in one group for a while.

Give it a checkout of that release. --sample has its workers and API write a deployment for the
tests.
"""

import argparse
import json
import time
from base64 import b64encode
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.kafka_chaos import FLAGS, Traffic, audit
from benchmarks.markdown import print_header, print_row
from broker.api import ApiProcess, Caller
from broker.launcher import Cluster
from broker.rig import Rig, WorkerProcess, wait_for
from streambandit.kafka.connection import CLIENTS
from streambandit.kafka.deployment import Deployment
from streambandit.stream.events import Arrival, Reward


def start_old_worker(rig: Rig, checkout: Path, *flags: str) -> WorkerProcess:
    return rig.start_process("streambandit", "serve", *rig.flags, *FLAGS, *flags, folder=checkout)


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


def play_sample(rig: Rig, checkout: Path, folder: Path) -> None:
    """A snapshot from a drain, and a journal cut off by kill -9, with open windows in both.

    Each run ends with a fallback and its reward. Those of the last are left unread.
    """
    rig.create_topics(2)
    with ExitStack() as stack:

        def caller_with(deadline: str) -> Caller:
            api = ApiProcess(folder, *rig.flags, "--deadline", deadline, checkout=checkout)
            caller = stack.enter_context(Caller(stack.enter_context(api).port))
            wait_for(lambda: caller.request("GET", "/readyz")[0] == 200, "the API", 600)
            return caller

        for run in (1, 2):
            worker = start_old_worker(rig, checkout, "--context", "all")
            patient, hasty = caller_with("10m"), caller_with("10ms")
            for visit in range(20 * run - 20, 20 * run):
                event_id, user = f"e{visit}", f"user-{visit % 25}"
                context = {"device": ("phone", "desk")[visit % 2], "hour": visit % 24}
                if visit % 5:
                    reward = Reward(id=event_id, user=user, reward=visit % 2)
                    arrival = Arrival(event_id, user, context=context)
                    rig.send([arrival, *([reward] if visit % 4 else [])])
                else:
                    for _ in range(1 if visit % 20 else 2):  # The second is a retry.
                        patient.post("choose", id=event_id, user=user, context=context, count=2)
                    if visit % 2:
                        patient.post("reward", id=event_id, reward=1)
            rig.records(rig.topics.outcomes, 15 * run - 1)
            time.sleep(1)  # For the last sums.
            worker.drain() if run == 1 else worker.kill()
            hasty.post("choose", id=f"fallback-{run}", user="user-1")
            hasty.post("reward", id=f"fallback-{run}", user="user-1", reward=1)


def write_sample(rig: Rig, path: Path) -> None:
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
                play_sample(rig, options.checkout, Path(folder))
                return write_sample(rig, options.sample)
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
