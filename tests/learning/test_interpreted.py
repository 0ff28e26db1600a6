"""With NUMBA_DISABLE_JIT=1, kernels run as Python and decide as compiled code does."""

import contextlib
import csv
import io
import json
import math
import os
import subprocess
import sys
from pathlib import Path

import pytest

from streambandit.cli.main import run
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.registry import INFORMED_POLICIES
from streambandit.learning.state import ShortFloats, State, array
from streambandit.settings import DEFAULT_POLICY
from tests.visits import ARMS, CLUSTERING_POLICIES, EVERY_POLICY

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
SCENARIO = f"""
users = 20
visits = 25
arms = {ARMS}
types = [[0.9, 0.1, 0.2, 0.1], [0.1, 0.8, 0.1, 0.3]]
"""
POLICIES = [*EVERY_POLICY, *INFORMED_POLICIES]
TENTH = 0.1


class Edges(State):
    zero: float
    count: int
    short: ShortFloats = array(1, fill=0.3)

    @kernel
    def reach(self, zero):
        return (
            (1.0 / self.zero, -1 / zero, 1 / self.count, math.log(zero), math.exp(zero + 1e4)),
            (self.short[0] * 0.1, self.short[0] * TENTH, math.isnan(math.sqrt(zero - 1.0))),
            (self.count + 2**62) * 2,
        )


def edges():
    return repr(Edges().reach(0.0))


def printed_by(*words):
    with contextlib.redirect_stdout(io.StringIO()) as output:
        assert run([*map(str, words), "--json"]) == 0
    return json.loads(output.getvalue())


def decisions(policy, folder):
    """The arm, probability and cluster of each decision, and the estimates, as one flat list."""
    out = Path(folder, "out.csv")

    def written_by(*words, count=500):
        printed_by(*words, out, "--policy", policy)
        rows = list(csv.DictReader(out.read_text().splitlines()))
        assert len(rows) == count
        return [
            x for row in rows for x in (row["arm"], float(row["probability"]), row.get("cluster"))
        ]

    found = written_by("simulate", f"{folder}/world.toml", "--runs=1", "--workers=1", "--write-log")
    if policy in INFORMED_POLICIES:
        return found
    found += written_by(
        "replay", f"{folder}/log.csv", "--half-life=200", "--user-limit=15", "--out"
    )
    if policy not in CLUSTERING_POLICIES:  # The rest is slow, and its code is shared.
        return found
    found += written_by("replay", f"{folder}/log.jsonl", "--reward-window=20", "--out")
    if policy == DEFAULT_POLICY:
        ranked = ["replay", f"{folder}/log.jsonl", "--positions=3", "--out"]
        found += written_by(*ranked)
        ranked = ["simulate", f"{folder}/world.toml", "--runs=1", "--users=4", "--positions=3"]
        found += written_by(*ranked, "--explore=0.2", "--write-log", count=300)
    estimators = ["--estimator=dr", "--estimator=dr-ns", "--estimator=replay"]
    return found + leaves(
        printed_by("evaluate", f"{folder}/log.csv", "--policy", policy, *estimators)
    )


def leaves(value):
    if isinstance(value, dict | list):
        parts = value.values() if isinstance(value, dict) else value
        return [leaf for part in parts for leaf in leaves(part)]
    return [value]


def as_python(call):
    code = f"from tests.learning.test_interpreted import *; print(json.dumps({call}))"
    done = subprocess.run(
        [sys.executable, "-W", "error::RuntimeWarning", "-c", code],
        cwd=ROOT,
        env=os.environ | {"NUMBA_DISABLE_JIT": "1", "STREAMBANDIT_DEBUG": "1"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert "Compiling" not in done.stderr
    return json.loads(done.stdout)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")
    (folder / "world.toml").write_text(SCENARIO)
    logs = ["--write-log", folder / "log.csv", "--write-events", folder / "log.jsonl"]
    printed_by("simulate", folder / "world.toml", "--runs=1", "--policy=uniform", *logs)
    return str(folder)


@pytest.fixture(scope="module")
def interpreted(folder):
    return as_python(f"{{policy: decisions(policy, {folder!r}) for policy in POLICIES}}")


@pytest.mark.xdist_group("interpreted")
@pytest.mark.parametrize("policy", POLICIES)
def test_every_command_decides_as_compiled_code_does(policy, folder, interpreted):
    assert interpreted[policy] == [
        pytest.approx(each, rel=1e-9) if isinstance(each, float) else each
        for each in decisions(policy, folder)
    ]


def test_arithmetic_is_that_of_compiled_code():
    assert as_python("edges()") == edges()
