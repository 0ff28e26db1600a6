import re
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces these limits"),
]
LOG = Path(__file__).parent.parent / "replay_data" / "shop-table.csv"
REPLAY = ["-m", "streambandit", "replay", LOG, "--policy", "uniform"]


def under(limit, words):
    command = ["sh", "-c", f'ulimit {limit} && exec "$@"', "sh", sys.executable, *words]
    return subprocess.run(command, capture_output=True, text=True, timeout=300)


@pytest.mark.parametrize("limit", ["-v 200000", "-v 600000", "-d 150000"])
def test_a_tight_limit_is_an_error_whose_cure_works(limit):
    refused = under(limit, REPLAY)
    [line] = refused.stderr.splitlines()
    assert (refused.returncode, f"(ulimit {limit})" in line) == (1, True)
    raised = re.search(r"Raise it, to (\d+)", line)[1]
    assert under(f"{limit[:2]} {raised}", REPLAY).returncode == 0


def test_the_library_refuses_a_tight_limit_too():
    code = "import os; os.environ['OPENBLAS_NUM_THREADS'] = '1'; from streambandit import Bandit"
    assert "StreambanditError: The memory limit" in under("-v 450000", ["-c", code]).stderr


def test_a_failure_under_a_limit_points_at_the_limit():
    code = """
from streambandit.cli import main
from streambandit.cli.commands import inspect
inspect._load = lambda *_: exec("raise SystemError")
main.run(["inspect", "any.state"])
"""
    assert "(ulimit -v 90000000) may be the cause" in under("-v 90000000", ["-c", code]).stderr
