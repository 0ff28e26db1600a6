import os
import subprocess
import sys

import pytest

from streambandit import __version__
from streambandit.cli.main import COMMANDS


def test_version(cli):
    assert cli("--version") == (0, f"streambandit {__version__}\n", "")


@pytest.mark.parametrize("command", COMMANDS)
def test_each_commands_help_has_an_example(cli, command):
    assert f"streambandit {command} " in cli(command, "--help").out.partition("Example")[2]


@pytest.mark.parametrize("words", [[], ["replay"]])
def test_help_imports_nothing_heavy(words):
    command = [sys.executable, "-X", "importtime", "-m", "streambandit", *words, "--help"]
    lines = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    imported = {line.split("|")[-1].strip() for line in lines}
    assert "typer" in imported
    assert not imported & {"numpy", "numba", "pyarrow", "rich", "kafka", "jinja2", "pydantic"}


def test_shell_completion():
    request = {
        "_STREAMBANDIT_COMPLETE": "complete_bash",
        "COMP_WORDS": "streambandit replay --outc",
        "COMP_CWORD": "2",
    }
    command = [sys.executable, "-m", "streambandit"]
    assert subprocess.check_output(command, env=os.environ | request).split() == [b"--outcomes"]


def test_bad_usage_exits_with_2(cli):
    result = cli("replay", "log.csv", "--polcy", "uniform")
    assert (result.status, "--policy" in result.err) == (2, True)


def test_a_fault_of_ours_has_no_traceback(cli, monkeypatch):
    monkeypatch.delenv("STREAMBANDIT_DEBUG")
    monkeypatch.setattr("streambandit.cli.commands.inspect._load", lambda *_, **__: 1 / 0)
    result = cli("inspect", "s")
    assert result.status == 1
    assert result.err.startswith("Error: ZeroDivisionError")
