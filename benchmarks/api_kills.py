"""Kills the embedded API under load, and audits what it acknowledged.

python -m benchmarks.api_kills [--kills 50]

Every other kill is aimed at a snapshot, and so is a SIGTERM at the end.
"""

import argparse
import json
import random
import time
from collections import Counter, deque
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from http.client import HTTPException
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import msgspec

from benchmarks.markdown import print_header, print_row
from broker.api import ApiProcess, Caller
from broker.rig import PATIENCE_SECONDS, wait_for
from streambandit import Bandit, Engine

CALLERS = 8
EARLIER_USERS = 200_000
"""So that a snapshot lasts long enough for requests to be committed during it."""


class Visitors:
    """They choose, click and are forgotten. What was not acknowledged, they send again."""

    def __init__(self) -> None:
        self.rankings: dict[str, list[str]] = {}
        self.rewards: dict[tuple[str, str], float] = {}
        self.unacknowledged: dict[str, dict[str, Any]] = {}
        self.changed_answers = 0
        self._numbers, self._latest = count(), deque[dict[str, Any]](maxlen=2 * CALLERS)

    def visit_until_cut_off(self, port: int, seed: int) -> None:
        luck = random.Random(seed)
        with suppress(OSError, HTTPException), Caller(port) as caller:
            while True:
                self.visit(caller, luck)

    def visit(self, caller: Caller, luck: random.Random) -> None:
        visit = {"id": f"e{next(self._numbers)}", "user": f"u{luck.randrange(500)}"}
        visit |= {"count": luck.randint(1, 3), "context": {"hour": luck.randrange(24)}}
        self._latest.append(visit)
        for arm in self.send(caller, "choose", visit):
            if luck.random() < 0.7:
                self.send(
                    caller, "reward", {"id": visit["id"], "arm": arm, "reward": luck.random()}
                )
        if luck.random() < 0.01:  # It brings a snapshot forward, so that kills hit those too.
            caller.post("forget", user="nobody")

    def send(self, caller: Caller, route: str, fields: dict[str, Any]) -> list[str]:
        self.unacknowledged[fields["id"]] = fields | {"route": route}
        status, answer = caller.post(route, **fields)
        if status not in (200, 202):
            raise RuntimeError(f"{status}: {answer}")
        del self.unacknowledged[fields["id"]]
        if route == "reward":
            self.rewards[fields["id"], fields["arm"]] = fields["reward"]
            return []
        arms = [each["arm"] for each in answer["ranking"]]
        self.changed_answers += self.rankings.setdefault(fields["id"], arms) != arms
        return arms

    def retry(self, port: int) -> None:
        with Caller(port) as caller:
            for fields in list(self.unacknowledged.values()):
                self.send(caller, fields.pop("route"), fields)
            for fields in list(self._latest):
                self.send(caller, "choose", fields)


def audit(visitors: Visitors, state: Path, outcomes: Path) -> dict[str, int]:
    """Ways in which the files differ from what was acknowledged. All must be 0."""
    engine = Engine.load(state)
    counts = engine.counts
    rows = [json.loads(line) for line in outcomes.read_text().splitlines()]
    rows += msgspec.to_builtins(engine.finish())
    found = Counter((row["id"], row["position"], row["arm"], row["reward"]) for row in rows)
    expected = Counter(
        (event_id, position, arm, visitors.rewards.get((event_id, arm), 0.0))
        for event_id, arms in visitors.rankings.items()
        for position, arm in enumerate(arms, 1)
    )
    learned = engine.payoff[0, 0]
    return {
        "Outcomes lost": (expected - found).total(),
        "Outcomes repeated or wrong": (found - expected).total(),
        "Decisions miscounted": counts.decisions - len(visitors.rankings),
        "Rewards miscounted": counts.rewards - len(visitors.rewards),
        "Positions mislearned": round(learned) - expected.total(),
        "Retries answered differently": visitors.changed_answers,
    }


def is_being_written(state: Path) -> bool:
    return any(state.parent.glob(f".{state.name}.*.part"))


def await_snapshot(port: int, state: Path) -> None:
    with Caller(port) as caller:
        caller.post("forget", user="nobody")  # It brings one forward.
    written_at, deadline = state.stat().st_mtime_ns, time.monotonic() + PATIENCE_SECONDS
    while not is_being_written(state) and state.stat().st_mtime_ns == written_at:
        if time.monotonic() > deadline:
            raise TimeoutError("No snapshot followed a forget.")
        time.sleep(0.001)


def run(
    folder: Path, kills: int, longest_seconds: float = 1.5
) -> tuple[Visitors, dict[str, int], int]:
    """The last is how many kills came while the state file was being written."""
    state, outcomes, visitors = folder / "model.state", folder / "outcomes.jsonl", Visitors()
    flags, luck, hits = ["--state", state, "--outcomes", outcomes], random.Random(0), 0
    bandit, users = Bandit(list("abcde"), explore=0.05), range(EARLIER_USERS)
    bandit.learn_many(users, ["abcde"[n % 5] for n in users], [n % 2 for n in users])
    bandit.save(state)
    for turn in range(kills + 1):
        with ThreadPoolExecutor(CALLERS) as pool, ApiProcess(folder, *flags) as api:
            visitors.retry(api.port)
            seeds, before = range(turn * CALLERS, (turn + 1) * CALLERS), len(visitors.rewards)
            callers = [pool.submit(visitors.visit_until_cut_off, api.port, n) for n in seeds]
            wait_for(lambda before=before: len(visitors.rewards) > before, "a reward")
            if turn == kills:
                await_snapshot(api.port, state)
                api.drain()
            elif turn % 2:
                await_snapshot(api.port, state)
                time.sleep(luck.uniform(0, 0.1))
            else:
                time.sleep(luck.uniform(0, longest_seconds))
        hits += is_being_written(state)
        for each in callers:
            each.result()
    with ApiProcess(folder, *flags) as api:
        visitors.retry(api.port)
        api.drain()
    return visitors, audit(visitors, state, outcomes), hits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kills", type=int, default=50)
    kills = parser.parse_args().kills
    with TemporaryDirectory() as folder:
        visitors, faults, hits = run(Path(folder), kills)
    print_header(["kill -9", "During a snapshot", "Decisions", "Rewards", *faults])
    figures = (kills, hits, len(visitors.rankings), len(visitors.rewards), *faults.values())
    print_row([f"{n:,}" for n in figures])


if __name__ == "__main__":
    main()
