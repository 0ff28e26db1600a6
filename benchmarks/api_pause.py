"""A caller's longest wait while the embedded API takes snapshots, beside an earlier release's.

python -m benchmarks.api_pause CHECKOUT [--users 300000] [--snapshots 5]

The traffic is simulated. Both start from one state, which the code in CHECKOUT writes.
"""

import argparse
import random
import shutil
import subprocess
import sys
import time
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

from benchmarks.markdown import print_header, print_row
from broker.api import ApiProcess, Caller

# Each user has a closed window with its reward, and an open one.
WRITE_STATE = """
import random, sys, time
from streambandit import Bandit, Engine, JoinRules
from streambandit.stream.events import Arrival, Reward

users, luck, now = int(sys.argv[2]), random.Random(0), time.time()
rules = JoinRules(reward_window_seconds=3600, pending_limit=users + 1_000_000)
engine = Engine(Bandit([f"arm-{n}" for n in range(20)]), rules)
for n in range(users):
    engine.handle(Arrival(f"closed-{n}", f"user-{n}", time=now - 3700))
    engine.handle(Reward(id=f"closed-{n}", reward=float(luck.random() < 0.3), time=now - 3700))
engine.advance(now)
for n in range(users):
    engine.handle(Arrival(f"{luck.getrandbits(128):032x}", f"user-{n}", time=now))
engine.save(sys.argv[1])
"""
_AFTERMATH_SECONDS = 1.0
"""The journal is emptied after the state file has been replaced."""


def longest_waits(port: int, state: Path, users: int, snapshots: int) -> list[float]:
    """In seconds, for each snapshot: the longest since the one before."""
    luck, waits = random.Random(0), []
    with Caller(port) as caller:
        for _ in range(snapshots):
            written_at, longest, end = state.stat().st_mtime_ns, 0.0, None
            route = "forget"  # It brings the snapshot forward.
            while end is None or time.monotonic() < end:
                user = "nobody" if route == "forget" else f"user-{luck.randrange(users)}"
                started = time.monotonic()
                status, answer = caller.post(route, user=user)
                longest, route = max(longest, time.monotonic() - started), "choose"
                if status not in (200, 202):
                    raise RuntimeError(f"{status}: {answer}")
                if end is None and state.stat().st_mtime_ns != written_at:
                    end = time.monotonic() + _AFTERMATH_SECONDS
            waits.append(longest)
    return waits


def measure(first: Path, checkout: Path, users: int, snapshots: int) -> list[float]:
    with TemporaryDirectory() as place:
        folder = Path(place)
        state = Path(shutil.copy(first, folder / "state"))
        flags = ["--state", state, "--outcomes", folder / "outcomes.jsonl"]
        with ApiProcess(folder, *flags, checkout=checkout) as api:
            time.sleep(3)  # It is still importing what it will need later.
            return longest_waits(api.port, state, users, snapshots)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("--users", type=int, default=300_000)
    parser.add_argument("--snapshots", type=int, default=5)
    options = parser.parse_args()
    with TemporaryDirectory() as place:
        state = Path(place) / "state"
        command = [sys.executable, "-c", WRITE_STATE, str(state), str(options.users)]
        subprocess.run(command, cwd=options.checkout, check=True)
        print(f"{options.users:,} users and open windows: {state.stat().st_size / 1e6:.0f} MB\n")
        earlier, ours = (
            measure(state, checkout, options.users, options.snapshots)
            for checkout in (options.checkout, Path(__file__).parents[1])
        )
    print_header(["Longest wait (ms)", "Earlier release", "This code", "Ratio"])
    for name, pick in [("Of all snapshots", max), ("Median snapshot", median)]:
        before, now = pick(earlier), pick(ours)
        print_row([name, f"{1000 * before:.0f}", f"{1000 * now:.0f}", f"{now / before:.2f}"])


if __name__ == "__main__":
    main()
