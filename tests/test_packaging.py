import json
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parent.parent


def test_the_wheel_works_outside_the_checkout(tmp_path):
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
    assert (tmp_path / "site/streambandit/py.typed").exists()

    # .ci/smoke compiles an installed package.
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site"), "NUMBA_DISABLE_JIT": "1"}

    def python(*words):
        command = [sys.executable, *words]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    def run(*words):
        return json.loads(python("-m", "streambandit", *words, "--policy", "uniform", "--json"))

    assert str(tmp_path) in python("-c", "import streambandit; print(streambandit.__file__)")
    run("simulate", "paper", "--users", "5", "--runs", "1", "--write-log", "log.csv")
    assert run("replay", "log.csv")["decisions"] == 500
    assert run("evaluate", "log.csv", "--report", "report.html")["rows"] == 500
    assert "<html" in (tmp_path / "report.html").read_text()
