"""The API under a limit on open files, and with nothing left to compile."""

import resource
import subprocess
import sys
from contextlib import ExitStack

import pytest

from broker.api import ApiProcess, Caller
from broker.rig import wait_for
from streambandit import Bandit
from tests.test_docs import ROOT

pytestmark = pytest.mark.slow


def test_more_connections_than_files_are_all_answered_and_leave_room_for_a_snapshot(tmp_path):
    state, limits = tmp_path / "state", resource.getrlimit(resource.RLIMIT_NOFILE)
    with ExitStack() as stack:
        resource.setrlimit(resource.RLIMIT_NOFILE, (200, limits[1]))
        try:
            api = stack.enter_context(ApiProcess(tmp_path, "--arms", "a", "--state", state))
        finally:
            resource.setrlimit(resource.RLIMIT_NOFILE, limits)
        callers = [stack.enter_context(Caller(api.port)) for _ in range(250)]
        for _ in range(2):
            assert {each.post("choose", user=n)[0] for n, each in enumerate(callers)} == {200}
        assert callers[0].request("GET", "/metrics")[0] == 200
        callers[-1].post("forget", user=0)
        wait_for(lambda: Bandit.load(state).user_count == 249, "the snapshot")
    assert "closed after one answer" in api.log and "Cannot write" not in api.log


def test_no_kernel_is_compiled_or_loaded_while_it_serves(tmp_path):
    command = [sys.executable, "-m", "tests.web.serve_everything", tmp_path]
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
