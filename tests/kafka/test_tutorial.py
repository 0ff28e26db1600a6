"""The tutorial's commands run in a shell, and print what it says."""

import os
import re
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from broker.launcher import free_ports
from broker.rig import wait_for
from tests.test_docs import FENCE, ROOT

FIGURE = re.compile(r"(?<![\w.-])(\d[\d,]*\d|\d)(\.\d+)?(?![\w.:])")
RATE_TOLERANCE, COUNT_TOLERANCE = 0.025, 0.02
"""Windows close by the clock, and numpy does not promise the same draws for ever."""


def says(output, wanted):
    """Whether it has the line, where … stands for anything, and figures may differ a little."""
    pattern, figures = "", []
    for part in " ".join(wanted.split()).split("…"):
        figures += ["".join(each) for each in FIGURE.findall(part)]
        pattern += r"(\d[\d,]*(?<!,)(?:\.\d+)?)".join(
            map(re.escape, FIGURE.sub("\0", part).split("\0"))
        )
        pattern += ".*?"
    return any(
        all(map(is_near, found.groups(), figures))
        for found in re.finditer(pattern, " ".join(output.split()))
    )


def is_near(found, wanted):
    tolerance = {"abs": RATE_TOLERANCE} if "." in wanted else {"rel": COUNT_TOLERANCE}
    found, wanted = (float(each.replace(",", "")) for each in (found, wanted))
    return found == pytest.approx(wanted, **tolerance)


def test_a_figure_that_is_off_is_noticed():
    assert says("Played 20,000 visits: mean 0.351, regret 9", "Played 20,000 … mean 0.35, …")
    assert not says("Played 20,000 visits: mean 0.31, regret 9", "Played 20,000 … mean 0.35, …")
    assert not says("Played 19,000 visits", "Played 20,000 …")


def test_the_tutorial(address, tmp_path):
    page = (ROOT / "docs/tutorial.md").read_text().replace("8080", str(free_ports(1)[0]))
    page = page.replace("localhost:9092", address).replace("--name shop", f"--name {os.getpid()}")
    steps = "".join(block for language, block in FENCE.findall(page) if language == "console")
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    shell = {"cwd": tmp_path, "env": os.environ | {"PATH": path, "no_proxy": "*"}}
    with ExitStack() as stack:
        jobs = []
        for number, step in enumerate(steps.split("$ ")[1:]):
            command, *wanted = step.splitlines()
            if command == "kill %1":
                jobs[0].terminate()
                assert jobs[0].wait(120) == 0
                continue
            with (log := tmp_path / f"{number}.log").open("w") as file:
                words = ["bash", "-c", f"exec {command.removesuffix('&')}"]
                job = subprocess.Popen(words, stdout=file, stderr=file, **shell)
            stack.enter_context(job)
            stack.callback(job.kill)
            if command.endswith("&"):
                jobs.append(job)
                wait_for(lambda: job.poll() or says(log.read_text(), wanted[0]), command)  # noqa: B023
            else:
                assert job.wait(600) == 0, log.read_text()
            for line in wanted:
                assert says(log.read_text(), line), (command, line, log.read_text())
