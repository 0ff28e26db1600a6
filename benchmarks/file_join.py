"""Time and peak memory of `replay --rewards`, on simulated files that are in no order.

python -m benchmarks.file_join [--rows 10000000]

One impression in ten has a click. The policy is `uniform`, so that the join is most of the work.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import compute, csv

from benchmarks.markdown import print_header, print_row

USERS, ARMS, DAYS, CHUNK_ROWS, START_TIME = 100_000, 20, 30, 100_000, 1_700_000_000
JOINS = {
    "By id": [],
    "By user and arm": ["--reward-columns", "id=none"],
    "By id, summed, with users' features": ["--combine-rewards=sum", "--user-features=users.csv"],
}


def write_files(folder: Path, rows: int) -> None:
    random = np.random.default_rng(0)
    users = {"user": np.arange(USERS), "age": random.integers(18, 80, USERS)}
    csv.write_csv(pa.table(users), folder / "users.csv")
    with (folder / "views.csv").open("wb") as views, (folder / "clicks.csv").open("wb") as clicks:
        for start in range(0, rows, CHUNK_ROWS):
            ids = pa.array(random.integers(2**62, 2**63, CHUNK_ROWS)).cast(pa.string())
            columns = {
                "id": compute.binary_join_element_wise("request-", ids, ""),
                "user": random.integers(USERS, size=CHUNK_ROWS),
                "arm": random.integers(ARMS, size=CHUNK_ROWS),
                "time": START_TIME + random.integers(DAYS * 86_400, size=CHUNK_ROWS),
            }
            options = csv.WriteOptions(include_header=not start)
            csv.write_csv(pa.table(columns), views, options)
            columns["time"] += random.exponential(900, CHUNK_ROWS).astype(int)
            clicked = random.permutation(CHUNK_ROWS)[: CHUNK_ROWS // 10]
            csv.write_csv(pa.table(columns).take(clicked), clicks, options)


def measure(folder: Path, flags: list[str]) -> tuple[float, float, int]:
    """Seconds, peak resident megabytes, and the rewards that matched."""
    command = [sys.executable, "-m", "streambandit", "replay", "views.csv", "--rewards=clicks.csv"]
    command += ["--policy=uniform", "--json", *flags]
    with tempfile.TemporaryFile() as output:
        started = time.perf_counter()
        run = subprocess.Popen(command, stdout=output, stderr=subprocess.DEVNULL, cwd=folder)
        _, status, usage = os.wait4(run.pid, 0)
        seconds = time.perf_counter() - started
        if status:
            raise SystemExit("replay failed")
        output.seek(0)
        matched = json.load(output)["matched_rewards"]
    return seconds, usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024) / 1e6, matched


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    most = parser.parse_args().rows
    print_header(["Join", "Impressions", "Matched", "Peak memory, MB", "Seconds", "Ratio"])
    with tempfile.TemporaryDirectory() as small, tempfile.TemporaryDirectory() as large:
        sizes = {most // 10: Path(small), most: Path(large)}
        for rows, folder in sizes.items():
            write_files(folder, rows)
        for name, flags in JOINS.items():
            measure(Path(small), flags)  # Compiles, if that is still to do.
            runs = {rows: measure(folder, flags) for rows, folder in sizes.items()}
            for rows, (seconds, megabytes, matched) in runs.items():
                sized = f"{rows:,}", f"{matched:,}", f"{megabytes:,.0f}", f"{seconds:.1f}"
                print_row([name, *sized, f"{seconds / runs[most // 10][0]:.1f} ×"])


if __name__ == "__main__":
    main()
