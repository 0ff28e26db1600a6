"""Peak memory of `streambandit evaluate` on a long simulated log.

python -m benchmarks.evaluation_memory [--rows 10000000]
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyarrow import csv

ARMS, TYPES = 10, 5
CHUNK_ROWS = 100_000
START_TIME = 1_700_000_000


def write_log(path: Path, rows: int, users: int) -> None:
    """A uniform log of the population of `clicks`, written in pieces to keep this process small."""
    random = np.random.default_rng(0)
    with path.open("wb") as file:
        for start in range(0, rows, CHUNK_ROWS):
            numbers = np.arange(start, min(start + CHUNK_ROWS, rows))
            visitors, shown = random.integers([[users], [ARMS]], size=(2, len(numbers)))
            rates = np.where(shown == visitors % TYPES, 0.10, 0.02)
            columns = {
                "id": numbers,
                "time": START_TIME + numbers // 10,
                "user": visitors,
                "arm": shown,
                "reward": random.binomial(1, rates),
                "probability": np.full(len(numbers), 1 / ARMS),
            }
            csv.write_csv(pa.table(columns), file, csv.WriteOptions(include_header=not start))


def measure(path: Path) -> tuple[int, float, float]:
    """The rows evaluated, the peak resident megabytes and the CPU seconds."""
    command = [sys.executable, "-m", "streambandit", "evaluate", str(path), "--json"]
    with tempfile.TemporaryFile() as output:
        _, status, usage = os.wait4(subprocess.Popen(command, stdout=output).pid, 0)
        if status:
            raise SystemExit("evaluate failed")
        output.seek(0)
        rows = json.load(output)["rows"]
    peak_bytes = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return rows, peak_bytes / 1e6, usage.ru_utime + usage.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    most = parser.parse_args().rows
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.csv")
        write_log(path, 5000, 50)
        measure(path)  # Compiles, if that is still to do.
        print("| Rows | Users | Peak memory, MB | CPU seconds |\n|--:|--:|--:|--:|")
        for rows, users in [(most // 10, most // 100), (most, most // 100), (most, most // 10)]:
            write_log(path, rows, users)
            evaluated, megabytes, seconds = measure(path)
            print(f"| {evaluated:,} | {users:,} | {megabytes:,.0f} | {seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
