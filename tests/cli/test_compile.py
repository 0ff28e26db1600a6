"""`streambandit compile`, and what a first run shows. Each has a cache of its own."""

import os
import pty
import subprocess
import sys
from contextlib import suppress

import pytest

from streambandit.learning.jit.ahead import SWITCH
from streambandit.learning.jit.progress import NOTICE
from tests.test_docs import ROOT, examples

TABLE, EVENTS = ROOT / "replay_data/shop-table.csv", ROOT / "replay_data/shop-events.jsonl"
LIMITS = "--half-life 1h --user-limit 150 --user-idle 1h --arm-idle 1d --show-once"
COMMANDS = [
    f"replay {TABLE} --out decisions.jsonl --state shop.state",
    f"replay {TABLE} --context all --outcomes joined.csv {LIMITS}",
    f"replay {EVENTS} --context all --positions 2 --reward-window 2m --outcomes ranked.jsonl",
    "inspect shop.state --user u7 --report shop.html",
    f"evaluate {TABLE} --context all --estimator replay --estimator dr --report report.html",
    f"evaluate {TABLE} --state shop.state",
    "evaluate ranked.jsonl --positions 2",
    "simulate paper --users 300 --runs 1",
    f"simulate {ROOT}/replay_data/shop.toml --runs 1 --positions 2 --policy soft-kmeans-ucb",
]
[README_EXAMPLE] = (each for each in examples(ROOT / "README.md") if isinstance(each, str))


@pytest.fixture
def python(tmp_path):
    def run(*words, stderr=subprocess.PIPE, **variables):
        ours = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
        return subprocess.run(
            [sys.executable, *words],
            cwd=tmp_path,
            env=os.environ | ours | variables,
            stdout=subprocess.PIPE,
            stderr=stderr,
            text=True,
            check=True,
        )

    return run


def cached(folder):
    return {path.name for path in (folder / "cache").rglob("*.nbc")}


@pytest.mark.slow
def test_after_it_nothing_more_is_compiled(python, tmp_path):
    done = python("-m", "streambandit", "compile", STREAMBANDIT_REJECTS="mine.jsonl")
    assert (str(tmp_path / "cache") in done.stdout, done.stderr) == (True, "")
    assert [path.name for path in tmp_path.iterdir()] == ["cache"]
    before = cached(tmp_path)
    for command in COMMANDS:
        assert NOTICE not in python("-m", "streambandit", *command.split()).stderr, (
            command,
            cached(tmp_path) - before,
        )
    python("-c", README_EXAMPLE)
    python("-m", "tests.web.serve_everything", tmp_path)
    python("-m", "tests.kafka.after_warm_up")
    assert cached(tmp_path) == before


@pytest.mark.slow
def test_it_takes_other_policies(cli):
    result = cli("compile", "--policy", "ucb-pooled", "--policy", "ucb-on-types", "--workers", 1)
    assert (result.status, "The compiled code is in" in result.out) == (0, True), result.err


def test_it_refuses_an_unknown_policy(cli):
    result = cli("compile", "--policy", "ucb-poled")
    assert (result.status, "ucb-pooled" in result.err) == (2, True)


FIRST_USE = """
from streambandit.cli import printing
from streambandit.learning.evidence.decay import decay_factor
with printing.warnings_shown(), printing.compiling_shown(), printing.progress("Working", 1):
    decay_factor(1.0), decay_factor(1)
"""


@pytest.mark.slow
def test_a_command_says_once_that_it_compiles_and_the_library_says_nothing(python):
    assert python("-c", FIRST_USE).stderr == NOTICE + "\n"
    assert python("-c", FIRST_USE).stderr == ""
    library = "from streambandit.learning.evidence.decay import decay_factor; decay_factor(True)"
    assert python("-c", library).stderr == ""


@pytest.mark.slow
def test_a_terminal_shows_a_count_of_kernels(python):
    ours, theirs = pty.openpty()
    python("-c", FIRST_USE, stderr=theirs, TERM="xterm", COLUMNS="120")
    os.close(theirs)
    shown = b""
    with suppress(OSError), os.fdopen(ours, "rb", buffering=0) as terminal:
        while more := terminal.read(4096):
            shown += more
    assert b"Compiling kernel 1" in shown and NOTICE.encode() not in shown


@pytest.mark.slow
def test_a_first_choice_has_learning_compiled_beside_it(python):
    program = """
import joblib
from streambandit import Bandit
from streambandit.learning.jit import ahead, progress
joblib.cpu_count = lambda: 2
bandit = Bandit(["a", "b"], "ucb-pooled")
bandit.choose("u", context={"hour": 1})
[process] = ahead.started
status, waits = process.wait(), progress.PROGRESS.waits
bandit.learn("u", "a", 1.0, context={"hour": 1})
print(status, progress.PROGRESS.waits - waits)
"""
    assert python("-c", program, **{SWITCH: "1"}).stdout == "0 0\n"
