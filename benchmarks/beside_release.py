"""This checkout's time as a ratio to another's, on simulated traffic that both can serve.

python -m benchmarks.beside_release CHECKOUT [library] [logs] [api] [serve] [--tries 5]

The two take turns, and each figure is the best of the tries. `api` needs wrk, and `serve` Java.
"""

import argparse
import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest.mock import patch

from benchmarks import api_speed, event_log, kafka_speed, speed
from benchmarks.markdown import print_header, print_row
from broker.api import ApiProcess
from broker.launcher import Cluster
from broker.rig import Rig

Job = Callable[[], float]
"""Returns the seconds for each event."""
Cases = Iterator[tuple[str, list[Job]]]

# For each line of its input it serves fresh traffic, and prints the seconds for each visit.
LIBRARY = """
import logging, sys, time
import numpy as np, river.drift
from streambandit import Bandit

logging.disable(logging.WARNING)
for line in sys.stdin:
    arms, batch, has_context = map(int, line.split())
    random, visits, bandit = np.random.default_rng(0), 60_000, Bandit(range(arms))
    users, luck = random.integers(2000, size=visits), random.random(visits).tolist()
    names, rates = [f"u{n}" for n in users], random.uniform(0.2, 0.6, (2, arms))[users % 2].tolist()
    contexts = [{"via": "ab"[n % 2], "hour": n % 23} for n in range(visits)]
    contexts = contexts if has_context else [None] * visits
    started = time.process_time()
    if batch:
        for first in range(0, visits, batch):
            part = slice(first, first + batch)
            chosen = bandit.choose_many(names[part]).arms
            rewards = [u < rate[int(arm)] for u, rate, arm in zip(luck[part], rates[part], chosen)]
            bandit.learn_many(names[part], chosen, rewards)
    else:
        for user, rate, context, u in zip(names, rates, contexts, luck):
            arm = bandit.choose(user, None, context).arm
            bandit.learn(user, arm, float(u < rate[int(arm)]), context)
    print((time.process_time() - started) / visits, flush=True)
"""
LIBRARY_CASES = {
    "Single calls, 4 arms": "4 0 0",
    "Single calls, 20 arms": "20 0 0",
    "Single calls, 20 arms and a context": "20 0 1",
    "Batches of 1,000, 4 arms": "4 1000 0",
    "Batches of 1,000, 20 arms": "20 1000 0",
    "Batches of 1,000, 200 arms": "200 1000 0",
}


@contextmanager
def code_of(checkout: Path) -> Iterator[None]:
    """The processes that start meanwhile run it."""
    with chdir(checkout), patch.dict(os.environ, PYTHONPATH=str(checkout)):
        yield


def run_in(checkout: Path, job: Job) -> float:
    with code_of(checkout):
        return job()


def library(checkouts: list[Path], folder: Path) -> Cases:
    def serve(process: "subprocess.Popen[str]", case: str) -> float:
        print(case, file=process.stdin, flush=True)
        return float(process.stdout.readline())

    with ExitStack() as stack:
        processes, pipes = [], {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        for checkout in checkouts:
            with code_of(checkout):
                process = subprocess.Popen([sys.executable, "-c", LIBRARY], **pipes)
            processes.append(stack.enter_context(process))
        for name, case in LIBRARY_CASES.items():
            yield name, [partial(serve, process, case) for process in processes]


def logs(checkouts: list[Path], folder: Path) -> Cases:
    speed.write_log(folder / "log.csv")
    event_log.write_log(folder / "log.jsonl", 2_000_000, "Seconds", *event_log.TRAFFIC[-1])
    for name, log, rows in [
        ("`replay` of a table", "log.csv", speed.REPLAY_ROWS),
        ("`replay` of events", "log.jsonl", 2_000_000),
    ]:
        replay = [*speed.COMMAND, "replay", folder / log, "--out", folder / "decisions.jsonl"]
        job = partial(speed.command_seconds, *replay, per=rows)
        yield name, [partial(run_in, checkout, job) for checkout in checkouts]


def api(checkouts: list[Path], folder: Path) -> Cases:
    with ExitStack() as stack:
        servers = []
        for number, checkout in enumerate(checkouts):
            with code_of(checkout):
                flags = ["--arms", api_speed.ARMS, "--state", folder / f"{number}.state"]
                servers.append(stack.enter_context(ApiProcess(folder, *flags)))
        yield "`api`", [lambda at=each: 1 / api_speed.load(at, folder, "", 4) for each in servers]


def serve(checkouts: list[Path], folder: Path) -> Cases:
    def job() -> float:
        with Rig(cluster.address, folder, "confluent") as rig:
            return 1 / kafka_speed.throughput(rig, kafka_speed.start_serve)

    with Cluster(folder) as cluster:
        yield "`serve` on confluent-kafka", [partial(run_in, each, job) for each in checkouts]


def main() -> None:
    parts = {each.__name__: each for each in (library, logs, api, serve)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--tries", type=int, default=5)
    options = parser.parse_args()
    checkouts = [options.checkout.resolve(), Path(__file__).resolve().parent.parent]
    print_header(["µs an event", "The other checkout", "This one", "Ratio"])
    for part in options.parts:
        with TemporaryDirectory() as folder:
            for name, jobs in parts[part](checkouts, Path(folder)):
                theirs, ours = speed.best_seconds(
                    dict(zip("ab", jobs, strict=True)), options.tries
                ).values()
                print_row(
                    [name, f"{theirs * 1e6:.2f}", f"{ours * 1e6:.2f}", f"{ours / theirs:.2f}"]
                )


if __name__ == "__main__":
    main()
