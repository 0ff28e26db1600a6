"""Uses an idle core during a first run: a second process compiles what this one will need next.

The two share only the cache, and this one never waits for the other. So if the other is slow or
fails, this one compiles the kernels itself.
"""

import atexit
import contextlib
import os
import subprocess
import sys
import threading
from pathlib import Path

from streambandit.errors import StreambanditError
from streambandit.learning.jit.cache import require_folder
from streambandit.learning.jit.memory_limit import limits_in_force
from streambandit.learning.jit.progress import PROGRESS

SWITCH = "STREAMBANDIT_COMPILE_AHEAD"
started: list["subprocess.Popen[bytes]"] = []


def compile_ahead(program: str) -> None:
    """Run `program` beside us, at most once, and only if we have had to compile something."""
    if started or not PROGRESS.waits or os.environ.get(SWITCH) == "0" or limits_in_force():
        return
    from joblib import cpu_count

    # In a frozen or embedded program, `sys.executable` is that program.
    if cpu_count() < 2 or not Path(sys.executable or "").name.startswith("python"):
        return
    variables = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    with contextlib.suppress(OSError, StreambanditError):
        require_folder()
        process = subprocess.Popen(
            [sys.executable, "-P", "-c", program],
            env=os.environ | variables,
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
        )
        started.append(process)
        threading.Thread(target=process.wait, daemon=True).start()
        atexit.register(process.kill)
