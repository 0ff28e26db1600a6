"""`replay` of a simulated event log, against only decoding it: `python -m benchmarks.event_log`.

Both are whole processes, held to one core. Each figure is the best of some tries, taken in turn.
"""

import argparse
import os
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

from benchmarks.markdown import print_header, print_row
from benchmarks.speed import COMMAND, best_seconds, command_seconds

DECODE_ONLY = """
import sys, msgspec
def main(decode=msgspec.json.Decoder().decode):
    for line in open(sys.argv[1], "rb"):
        decode(line)
main()
"""
START_MS = 1_767_225_600_000
TRAFFIC = [(2_000, 1), (25_000, 100)]
"""Users, and visits a second. Each visit keeps a window open for an hour."""
SPELLINGS = {
    "Seconds": lambda ms: (ms / 1000).tolist(),
    "Milliseconds": lambda ms: ms.tolist(),
    "ISO 8601": lambda ms: [f'"{time}Z"' for time in ms.astype("datetime64[ms]").astype(str)],
}


def write_log(path: Path, events: int, spelling: str, users: int, per_second: int) -> None:
    """Users are of two types. A reward comes within a minute."""
    random, visits = np.random.default_rng(0), events // 2
    who, shown = random.integers(users, size=visits), random.integers(4, size=visits)
    rewards = (random.random(visits) < np.where(shown == who % 2, 0.6, 0.5)).astype(int).tolist()
    arrived = START_MS + 1000 * np.arange(visits) // per_second
    times = np.concatenate([arrived, arrived + random.integers(1, 60_000, size=visits)])
    order, who, shown = times.argsort(kind="stable"), who.tolist(), shown.tolist()
    with path.open("w") as file:
        for event, time in zip(order.tolist(), SPELLINGS[spelling](times[order]), strict=True):
            visit = event % visits
            kind, last = (
                ("arrival", f'"shown":"arm-{shown[visit]}"')
                if event < visits
                else ("reward", f'"reward":{rewards[visit]}')
            )
            fields = f'"id":"e{visit}","user":"u{who[visit]}","time":{time},{last}'
            file.write(f'{{"type":"{kind}",{fields}}}\n')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--events", type=int, default=5_000_000)
    parser.add_argument("--tries", type=int, default=3)
    options = parser.parse_args()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
    print_header(["Users", "Open windows", *SPELLINGS])
    with tempfile.TemporaryDirectory() as folder:
        log, timed = Path(folder, "events.jsonl"), partial(command_seconds, per=options.events)
        replay = [*COMMAND, "replay", log, "--out", Path(folder, "decisions.jsonl")]
        jobs = {
            "decode": partial(timed, sys.executable, "-c", DECODE_ONLY, log),
            "replay": partial(timed, *replay),
        }
        for users, per_second in TRAFFIC:
            cells = [f"{users:,}", f"{3600 * per_second:,}"]
            for spelling in SPELLINGS:
                write_log(log, options.events, spelling, users, per_second)
                decoding, replaying = best_seconds(dict(jobs), options.tries).values()
                cells.append(f"{replaying / decoding:.1f} × ({1e6 * replaying:.1f} µs)")
            print_row(cells)


if __name__ == "__main__":
    main()
