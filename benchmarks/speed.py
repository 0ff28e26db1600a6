"""Speed on `paper` as a ratio to the River loop, and start-up time: `python -m benchmarks.speed`.

Everything is held to one core. Each figure is the best of five tries, taken in turn.
"""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from msgspec.structs import replace

from benchmarks.markdown import print_header, print_row
from benchmarks.peer_learners import Gittins, Ours, RiverLoop
from benchmarks.peers import serve, warm_up
from streambandit import Bandit
from streambandit.simulation.catalogue import named_scenario
from streambandit.simulation.world import World, draw_world

TRIES = 5
REPLAY_ROWS = 5_000_000
COMMAND = [sys.executable, "-m", "streambandit"]


def one_at_a_time(world: World, build: Callable[[int, int], object]) -> float:
    return serve(world, build)[1]


def in_batches(world: World, rows: int = 1000) -> float:
    bandit = Bandit(world.arms)
    names = np.array(world.user_names, object)[world.visitors].tolist()
    numbers = {name: arm for arm, name in enumerate(world.arms)}
    start = time.process_time()
    for first in range(0, len(world), rows):
        batch = slice(first, first + rows)
        arms = bandit.choose_many(names[batch]).arms
        rates = world.rates[world.visitors[batch], np.fromiter(map(numbers.get, arms), int)]
        bandit.learn_many(names[batch], arms, world.luck[batch] < rates)
    return (time.process_time() - start) / len(world)


def write_log(path: Path) -> None:
    world = draw_world(replace(named_scenario("paper"), users=REPLAY_ROWS // 100), seed=0)
    shown = np.random.default_rng(0).integers(len(world.arms), size=len(world))
    columns = (world.visitors.tolist(), shown.tolist(), world.rewards(shown).astype(int).tolist())
    with path.open("w") as file:
        file.write("user,arm,reward\n")
        for user, arm, reward in zip(*columns, strict=True):
            file.write(f"{world.user_names[user]},{world.arms[arm]},{reward}\n")


def command_seconds(*command: object, per: int = 1) -> float:
    """Time on the wall, from the start of the process to its end."""
    start = time.perf_counter()
    subprocess.run(list(map(str, command)), check=True, capture_output=True)
    return (time.perf_counter() - start) / per


def best_seconds(jobs: dict[str, Callable[[], float]], tries: int) -> dict[str, float]:
    rounds = [{name: job() for name, job in jobs.items()} for _ in range(tries)]
    return {name: min(each[name] for each in rounds) for name in jobs}


def report_events(folder: Path) -> None:
    world = draw_world(named_scenario("paper"), seed=0)
    write_log(folder / "log.csv")
    single = partial(one_at_a_time, world)
    replay = [*COMMAND, "replay", folder / "log.csv", "--out", folder / "decisions.jsonl"]
    rows = {
        "River loop": (partial(single, RiverLoop), ""),
        "gittins, user id": (partial(single, Gittins), ""),
        "Default, one at a time": (partial(single, partial(Ours, policy="soft-kmeans-ucb")), "5 ×"),
        "`kmeans-ucb`, one at a time": (
            partial(single, partial(Ours, policy="kmeans-ucb")),
            "6 ×, and ahead of gittins",
        ),
        "Default, batches of 1,000": (partial(in_batches, world), "10 ×"),
        "`replay` of a 5-million-row CSV file, decisions written": (
            partial(command_seconds, *replay, per=REPLAY_ROWS),
            "5 ×",
        ),
    }
    seconds = best_seconds({name: job for name, (job, _) in rows.items()}, TRIES)
    print_header(["Decision and learning", "µs", "Against the River loop", "Target"])
    for name, (_, target) in rows.items():
        ratio = seconds["River loop"] / seconds[name]
        print_row([name, f"{seconds[name] * 1e6:.2f}", f"{ratio:.1f} ×", target])


def choose_among(bandit: Bandit, offers: list[list[str] | None]) -> float:
    start = time.process_time()
    for user, arms in enumerate(offers):
        bandit.choose(f"u{user}", arms)
    return (time.process_time() - start) / len(offers)


def report_listed_arms() -> None:
    """Each visit has a list of its own, in no order."""
    random, arms = np.random.default_rng(0), np.array([f"arm-{n}" for n in range(1000)], object)
    bandit, (users, shown) = Bandit(arms), random.integers([[2000], [1000]], size=(2, 200_000))
    rewards = random.random(len(users)) < np.where(shown % 8 == users % 8, 0.5, 0.2)
    bandit.mute_drift_warnings()
    bandit.learn_many([f"u{user}" for user in users], arms[shown], rewards)
    offers = {
        "All 1,000": [None] * 2000,
        "500 listed": [random.permutation(arms)[:500].tolist() for _ in range(2000)],
    }
    jobs = {name: partial(choose_among, bandit, each) for name, each in offers.items()}
    seconds = best_seconds(dict(jobs), TRIES)
    print_header(["`choose` among", "µs", "Ratio (target: at most 2)"])
    for name, taken in seconds.items():
        print_row([name, f"{taken * 1e6:.1f}", f"{taken / seconds['All 1,000']:.2f} ×"])


def report_start_up() -> None:
    commands = {
        '`python -c "import numpy"`': [sys.executable, "-c", "import numpy"],
        "`streambandit --help`": [*COMMAND, "--help"],
        "`streambandit replay --help`": [*COMMAND, "replay", "--help"],
    }
    jobs = {name: partial(command_seconds, *command) for name, command in commands.items()}
    seconds = best_seconds(dict(jobs), tries=10)
    print_header(["Start-up", "ms", "Ratio (target: at most 2)"])
    for name, taken in seconds.items():
        print_row([name, f"{taken * 1e3:.0f}", f"{taken / next(iter(seconds.values())):.2f} ×"])


def main() -> None:
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    warm_up()
    with tempfile.TemporaryDirectory() as folder:
        report_events(Path(folder))
    report_listed_arms()
    report_start_up()


if __name__ == "__main__":
    main()
