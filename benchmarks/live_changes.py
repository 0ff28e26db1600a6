"""Changes under simulated load, with a `kill -9` after each: embedded, and on Kafka.

python -m benchmarks.live_changes [embedded] [kafka]

Callers send again what was not acknowledged. Each restart has the first flags again.
"""

import argparse
import json
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPException
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from benchmarks.markdown import print_header, print_row
from broker.api import ApiProcess, Caller
from broker.launcher import Cluster
from broker.rig import Rig, wait_for
from streambandit import Engine

FLAGS = ["--arms", "a,b,c", "--explore", 0.6, "--reward-window", 3000, "--control", 0.2]
FLAGS += ["--baseline", "a"]
CHANGES = [
    ("DELETE", "/v1/arms/b", None),
    ("PUT", "/v1/arms/new", {"features": {"price": 3}}),
    ("PATCH", "/v1/settings", {"explore": 0.8}),
    ("PATCH", "/v1/settings", {"half_life": 600}),
    ("PATCH", "/v1/settings", {"reward_window_seconds": 2000}),
]
CALLERS, VISITS_BETWEEN, DELAY_SECONDS = 4, 100, 2.0


class Load:
    """`fronts` are replaced in place when they are killed."""

    def __init__(self, fronts: list[ApiProcess]) -> None:
        self.fronts, self.is_over, self.failures = fronts, False, 0
        self.answers: dict[str, tuple[float, dict]] = {}
        """By id, with the time at which the request that got it was sent."""
        self.rewarded: set[str] = set()

    def call(self, number: int, method: str, path: str, body: Any) -> tuple[float, Any]:
        while True:
            with suppress(OSError, HTTPException), Caller(self._port(number)) as caller:
                sent = time.time()
                status, answer = caller.request(method, path, body and json.dumps(body))
                self.failures += status >= 300
                return sent, answer if status < 300 else None
            time.sleep(0.02)

    def _port(self, number: int) -> int:
        return self.fronts[number % len(self.fronts)].port

    def visit(self, caller: int) -> None:
        for number in count():
            if self.is_over:
                return
            visit = {"id": f"{caller}-{number}", "user": f"u{(7 * number + caller) % 200}"}
            offer = {"arms": ["a", "b", "c"]} if number % 2 else {}  # A stale list.
            sent, answer = self.call(caller, "POST", "/v1/choose", visit | offer)
            if answer:
                self.answers[visit["id"]] = sent, answer
                if number % 3 == 0 and self.call(
                    caller, "POST", "/v1/reward", visit | {"reward": 1}
                ):
                    self.rewarded.add(visit["id"])

    def wait(self) -> None:
        def decided() -> int:
            return sum(not each["fallback"] for _, each in list(self.answers.values()))

        wanted = decided() + VISITS_BETWEEN
        wait_for(lambda: decided() >= wanted, "more decisions")

    def run(self, kill: Callable[[int], None]) -> float:
        """Returns the time at which the block was acknowledged."""
        times = []
        with ThreadPoolExecutor(CALLERS) as pool:
            callers = [pool.submit(self.visit, number) for number in range(CALLERS)]
            try:
                self.wait()
                for number, change in enumerate(CHANGES):
                    self.call(number, *change)
                    times.append(time.time())
                    if not number:
                        self.wait()
                    kill(number)
                    self.wait()
            finally:
                self.is_over = True
            for each in callers:
                each.result()
        return times[0]

    def audit(
        self, engines: list[Engine], outcomes: list[dict], blocked_at: float
    ) -> dict[str, int]:
        """Each count should be 0. There is an engine for each partition."""
        answers, seen = self.answers, Counter(each["id"] for each in outcomes)
        wanted = {"explore": 0.8, "half_life": 600, "reward_window_seconds": 2000}
        return {
            "Requests that failed": self.failures,
            "Windows lost": sum(not any(e.is_open(key) for e in engines) for key in answers),
            "Rewards lost": len(self.rewarded - seen.keys()),
            "Rewards counted twice": seen.total() - len(seen),
            "Rewards for another arm": sum(
                o["arm"] != answers[o["id"]][1]["arm"] for o in outcomes
            ),
            "Partitions that lack a change": sum(
                not wanted.items() <= engine.configuration.values().items()
                or sorted(engine.bandit.arms) != ["a", "c", "new"]
                for engine in engines
            ),
            "The blocked arm served": sum(
                sent > blocked_at and each["arm"] == "b" for sent, each in answers.values()
            ),
        }


@contextmanager
def fronts_of(folder: Path, flags: list, number: int) -> Iterator[tuple[Load, Callable]]:
    """With a function that kills one, and starts another in its place."""
    with ExitStack() as stack:

        def start() -> ApiProcess:
            api = stack.enter_context(ApiProcess(folder, *flags))
            with Caller(api.port) as caller:
                wait_for(lambda: caller.request("GET", "/readyz")[0] == 200, "the API")
            return api

        def restart(place: int) -> None:
            load.fronts[place].__exit__()
            load.fronts[place] = start()

        load = Load([start() for _ in range(number)])
        yield load, restart
        for each in load.fronts:
            each.drain()


def embedded(folder: Path) -> tuple[dict[str, int], dict[str, str]]:
    """The faults, and other figures."""
    files = ["--state", folder / "state", "--outcomes", folder / "outcomes.jsonl"]
    with fronts_of(folder, [*FLAGS, *files], 1) as (load, restart):
        blocked_at = load.run(lambda _: restart(0))
    outcomes = list(map(json.loads, (folder / "outcomes.jsonl").read_text().splitlines()))
    faults = load.audit([Engine.load(folder / "state")], outcomes, blocked_at)
    return faults, {"Visits": f"{len(load.answers):,}"}


def kafka(rig: Rig, folder: Path) -> tuple[dict[str, int], dict[str, str]]:
    """Four partitions, two workers and two fronts. A worker and a front are killed in turn."""

    def kill(number: int) -> None:
        if number % 2:
            return restart(number // 2 % 2)
        workers.pop(0).kill()
        workers.append(rig.start_worker(*flags))
        return workers[-1].await_log("Serving partition")

    flags = [*FLAGS, "--partitions", 4, "--client-setting", "session.timeout.ms=3000"]
    workers = [rig.start_worker(*flags) for _ in range(2)]
    wait_for(lambda: all(len(each.partitions) == 2 for each in workers), "an even share")
    with fronts_of(folder, rig.flags, 2) as (load, restart):
        blocked_at = load.run(kill)
    outcomes = rig.read(rig.topics.outcomes, len(load.rewarded))
    decisions = rig.read(rig.topics.decisions, len(load.answers))
    for worker in workers:
        worker.drain()
    last = max(each["time"] for each in decisions if each["arm"] == "b")
    faults = load.audit(rig.engines(), outcomes, blocked_at + DELAY_SECONDS)
    faults["The blocked arm decided"] = int(last > blocked_at + DELAY_SECONDS)
    figures = {"The blocked arm's last decision, after the block": f"{last - blocked_at:+.2f} s"}
    return faults, figures | {"Visits": f"{len(load.answers):,}"}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["embedded", "kafka"])
    for part in parser.parse_args().parts:
        with TemporaryDirectory() as name, ExitStack() as stack:
            if part == "kafka":
                address = stack.enter_context(Cluster(Path(name))).address
                found = kafka(
                    stack.enter_context(Rig(address, Path(name), "confluent")), Path(name)
                )
            else:
                found = embedded(Path(name))
        print_header([part.capitalize(), ""])
        for label, figure in (found[0] | found[1]).items():
            print_row([label, str(figure)])


if __name__ == "__main__":
    main()
