"""How time and memory grow with arms, clusters and users: `python -m benchmarks.scaling`.

Each case runs in a fresh process, as batches of table rows. Its simulated users have eight
types, each with a favourite arm, and are shown arms at random.
"""

import argparse
import itertools
import multiprocessing
import os
import resource
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.markdown import print_header, print_row
from streambandit import Bandit, Engine
from streambandit.model.batch import Batch, texts_of
from streambandit.stream.columns import batch_of
from streambandit.stream.events import Arrival, Reward

CHUNK_ROWS = 50_000
TYPES = 8


def tables(visitors: Iterator[NDArray[np.int64]], arms: int) -> Iterator[Batch]:
    random = np.random.default_rng(0)
    names = np.array([f"arm-{arm}" for arm in range(arms)], object)
    for users in visitors:
        shown = random.integers(arms, size=len(users))
        rewards = random.random(len(users)) < np.where(shown == users % TYPES, 0.5, 0.2)
        visitors_named = texts_of([f"user-{user}" for user in users.tolist()])
        yield Batch.of_columns(
            len(users), user=visitors_named, arm=texts_of(names[shown].tolist()), reward=rewards
        )


def in_rounds(users: int, visits: int) -> Iterator[NDArray[np.int64]]:
    random = np.random.default_rng(1)
    for _ in range(visits):
        yield from np.array_split(random.permutation(users), -(-users // CHUNK_ROWS))


def peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def run(users: int, visits: int, arms: int, **settings: Any) -> tuple[float, float, float]:
    """Microseconds an event, the process's peak in MB, and the bytes that each user added."""
    warm = Engine(Bandit(**settings))
    for table in tables(in_rounds(500, 10), arms):
        warm.process(table)
    engine, seconds, before = Engine(Bandit(**settings)), 0.0, peak_megabytes()
    for table in tables(in_rounds(users, visits), arms):
        start = time.process_time()
        engine.process(table)
        seconds += time.process_time() - start
    peak = peak_megabytes()
    return 1e6 * seconds / (users * visits), peak, (peak - before) * 2**20 / users


def churn(events: int, limit: int) -> list[tuple[int, float]]:
    """The peak so far at each quarter of a stream in which users stay for about 5 visits."""
    random, engine, peaks = np.random.default_rng(2), Engine(Bandit(user_limit=limit)), []
    starts = range(0, events, CHUNK_ROWS)
    visitors = (start // 5 + random.integers(limit // 2, size=CHUNK_ROWS) for start in starts)
    for table in tables(visitors, arms=20):
        engine.process(table)
        if engine.counts.decisions % (events // 4) == 0:
            peaks.append((engine.counts.decisions, peak_megabytes()))
    return peaks


def afresh(job: Callable[..., Any], *arguments: Any, **settings: Any) -> Any:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
        return process.submit(job, *arguments, **settings).result()


def report_times(heading: str, cases: dict[int, dict[str, Any]]) -> None:
    print_header([heading, *(f"{size:,}" for size in cases)])
    for policy in ("soft-kmeans-ucb", "kmeans-ucb"):
        times = [afresh(run, 10_000, 30, policy=policy, **case)[0] for case in cases.values()]
        print_row([f"`{policy}`", *(f"{each:.1f} µs ({each / times[0]:.1f} ×)" for each in times)])


def arms() -> None:
    report_times("Arms", {count: {"arms": count} for count in (4, 20, 100, 1000)})


def clusters() -> None:
    report_times(
        "`--clusters`", {count: {"arms": 20, "clusters": count} for count in (1, 2, 4, 8, 16)}
    )


def users() -> None:
    print_header(["Users (10 visits each, 1,000 arms)", "An event", "Peak memory", "Bytes a user"])
    results = {count: afresh(run, count, 10, 1000) for count in (100_000, 1_000_000)}
    for count, (microseconds, peak, per_user) in results.items():
        ratio = microseconds / results[100_000][0]
        time_cell = f"{microseconds:.1f} µs ({ratio:.2f} ×)"
        print_row([f"{count:,}", time_cell, f"{peak:,.0f} MB", f"{per_user:,.0f}"])


def limit() -> None:
    peaks = afresh(churn, 20_000_000, 100_000)
    print_header(["Events, with a limit of 100,000 users", *(f"{count:,}" for count, _ in peaks)])
    print_row(["Peak memory", *(f"{peak:,.0f} MB" for _, peak in peaks)])


def replay_peak(users: int, visits: int, arms: int) -> float:
    """The peak in MB of `replay` on a CSV log with ids and times, decisions written."""
    with tempfile.TemporaryDirectory() as folder:
        log, number = Path(folder, "log.csv"), itertools.count()
        with log.open("w") as file:
            file.write("id,time,user,arm,reward\n")
            for table in tables(in_rounds(users, visits), arms):
                names = (table.texts(field).to_list() for field in ("user", "arm"))
                rows = zip(*names, table.rows["reward"].tolist(), number, strict=False)
                file.writelines(
                    f"e{n},{1767225600 + n // 100},{u},{a},{r:g}\n" for u, a, r, n in rows
                )
        command = [sys.executable, "-m", "streambandit", "replay", "--out", os.devnull]
        subprocess.run([*command, log], check=True, capture_output=True)
    return resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 1024


def replay() -> None:
    afresh(replay_peak, 5000, 2, 1000)  # So that compiling is not in the peak.
    print_header(["`replay`: users (10 visits each, 1,000 arms)", "Peak memory (target: 1 GB)"])
    print_row(["1,000,000", f"{afresh(replay_peak, 1_000_000, 10, 1000):,.0f} MB"])


def resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize()


def window_bytes(count: int, is_answered: bool) -> float:
    """What so many open windows add to the process, each, beside an id of 8 bytes."""
    engine, before = Engine(Bandit(["a", "b"])), 0
    for start in range(0, count + 10_000, 10_000):
        events = [Arrival(f"{n:08}", f"u{n % 1000}", 0.0) for n in range(start, start + 10_000)]
        events += [Reward(id=each.id, reward=1.0) for each in events if is_answered]
        engine.process(batch_of(events))
        before = before or resident_bytes()
    return (resident_bytes() - before) / count - 8


def windows() -> None:
    counts = (750_000, 1_000_000, 1_500_000)
    print_header(["Bytes a window (target: 150)", *(f"{count:,} open" for count in counts)])
    for name, is_answered in [("Waiting", False), ("With its reward", True)]:
        print_row([name, *(f"{afresh(window_bytes, count, is_answered):.0f}" for count in counts)])


def candidates_bytes(count: int) -> tuple[float, float]:
    """What each open window with 50 scored candidates adds to the process, and to the state."""
    engine, random, before = Engine(Bandit()), np.random.default_rng(0), 0
    for number in range(-1000, count):
        scores = enumerate(random.random(50).tolist())
        offer = {f"sku-{arm:04}": {"score": score} for arm, score in scores}
        engine.handle(Arrival(f"{number:08}", f"u{number % 1000}", 0.0, candidates=offer))
        if number == -1:
            saved, before = len(engine.to_bytes()), resident_bytes()
    return (resident_bytes() - before) / count, (len(engine.to_bytes()) - saved) / count


def vector_bytes(arms: int, length: int) -> tuple[float, float]:
    """The same for each number of the arms' vectors."""
    bandit, random = Bandit(range(arms)), np.random.default_rng(0)
    bandit.set_arm_features(0, {"taste": random.random(length)})
    saved, before, numbers = len(bandit.to_bytes()), resident_bytes(), (arms - 1) * length
    for arm in range(1, arms):
        bandit.set_arm_features(arm, {"taste": random.random(length)})
    return (resident_bytes() - before) / numbers, (len(bandit.to_bytes()) - saved) / numbers


def offers() -> None:
    print_header(["Bytes", "In memory", "In a state file"])
    for name, sizes in [
        ("A window with 50 candidates", afresh(candidates_bytes, 50_000)),
        ("A number of an arm's vector", afresh(vector_bytes, 10_000, 512)),
    ]:
        print_row([name, *(f"{each:,.0f}" for each in sizes)])


def main() -> None:
    parts = {
        part.__name__: part for part in (arms, clusters, users, limit, replay, windows, offers)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    for name in parser.parse_args().parts:
        parts[name]()


if __name__ == "__main__":
    main()
