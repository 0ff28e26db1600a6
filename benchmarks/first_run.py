"""The README's Python example with an empty cache: `python -m benchmarks.first_run OTHER`.

OTHER is a checkout of another version. The two run in turn, and each figure is the best of three.
"""

import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from benchmarks.markdown import print_header, print_row

ROOT = Path(__file__).parent.parent
TRIES = 3


def first_run(checkout: Path, example: str) -> tuple[float, float]:
    """Seconds on the wall, and of CPU."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTHONPATH": str(checkout), "NUMBA_CACHE_DIR": folder}
        command = [sys.executable, "-c", example]
        start, cpu = time.perf_counter(), cpu_seconds()
        subprocess.run(command, cwd=folder, env=environment, check=True, capture_output=True)
        return time.perf_counter() - start, cpu_seconds() - cpu


def cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def main() -> None:
    if len(sys.argv) != 2 or not Path(sys.argv[1], "streambandit").is_dir():
        sys.exit(__doc__)
    example = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[0]
    checkouts = [ROOT.resolve(), Path(sys.argv[1]).resolve()]
    rounds = [[first_run(each, example) for each in checkouts] for _ in range(TRIES)]
    print_header(["First run", "This version, s", "The other, s", "Ratio", "Ratio in each try"])
    for place, name in enumerate(["On the wall", "CPU"]):
        pairs = [(ours[place], other[place]) for ours, other in rounds]
        ours, other = map(min, zip(*pairs, strict=True))
        tries = ", ".join(f"{first / second:.2f}" for first, second in pairs)
        print_row([name, f"{ours:.1f}", f"{other:.1f}", f"{ours / other:.2f} ×", tries])


if __name__ == "__main__":
    main()
