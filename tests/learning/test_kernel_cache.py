"""Each run here is a new process, on a cache of the test's own."""

import fcntl
import inspect
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from streambandit.simulation.world import reward_of

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
SHOW_NOTES = "import logging; logging.basicConfig(level=logging.INFO)\n"
TINY = (
    "from streambandit.learning.evidence.decay import decay_factor; "
    "print(decay_factor(16.0), decay_factor(32))"
)
SOURCES = {
    "numbers_of_mine.py": """
import numpy as np
IMPORTED = 1
LOOKED_UP = 10
TABLE = np.array([100])
UNUSED = 7
""",
    "helpers.py": """
import numbers_of_mine
from numba.extending import register_jitable
from numbers_of_mine import IMPORTED, TABLE
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import State

@register_jitable
def jitable():
    return 1000

@kernel
def total(default=10000):
    return IMPORTED + numbers_of_mine.LOOKED_UP + TABLE[0] + jitable() + default

class Part(State):
    first: int = 0
    second: int = 100000
""",
    "mine.py": """
from helpers import Part, total
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.setup import Setup

class Mine(Policy):
    part: Part

    @kernel
    def weigh(self, user):
        return total() + self.part.second + 1000000

    @kernel
    def catch_up(self, user):
        pass

def cluster():
    policy = Mine(Setup(None, 0.0, 0, None, None))
    policy.resize("user", 1)
    return policy.run_weigh(0)
""",
}
MINE = "import mine; print(mine.cluster())"


@pytest.fixture
def python(tmp_path):
    def run(code, **variables):
        environment = {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
        done = subprocess.run(
            [sys.executable, "-B", "-c", SHOW_NOTES + code],
            cwd=tmp_path,
            env=os.environ | environment | variables,
            capture_output=True,
            text=True,
            timeout=300,
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), done.stderr

    for name, source in SOURCES.items():
        (tmp_path / name).write_text(source)
    return run


def edit(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def cached_files(folder):
    return [path for path in (folder / "cache").rglob("*") if path.is_file()]


def test_the_cache_follows_all_that_feeds_a_users_policy(python, tmp_path):
    assert python(MINE)[0] == "1111111"
    edit(tmp_path / "numbers_of_mine.py", "UNUSED = 7", "UNUSED = 8")
    assert python(MINE) == ("1111111", "")
    fields = "    first: int = 0\n", "    second: int = 100000\n"
    for name, old, new, expected in [
        ("numbers_of_mine.py", "IMPORTED = 1", "IMPORTED = 2", "1111112"),
        ("numbers_of_mine.py", "LOOKED_UP = 10", "LOOKED_UP = 20", "1111122"),
        ("numbers_of_mine.py", "[100]", "[200]", "1111222"),
        ("helpers.py", "return 1000", "return 2000", "1112222"),
        ("helpers.py", "default=10000", "default=20000", "1122222"),
        ("helpers.py", "".join(fields), "".join(fields[::-1]), "1122222"),
        ("mine.py", "+ 1000000", "+ 2000000", "2122222"),
    ]:
        edit(tmp_path / name, old, new)
        assert python(MINE)[0] == expected, new


def test_cached_code_of_a_class_that_moved_is_not_called_damaged(python, tmp_path):
    python(MINE)
    (tmp_path / "helpers.py").rename(tmp_path / "moved.py")
    edit(tmp_path / "mine.py", "helpers", "moved")
    result, notes = python(MINE)
    assert result == "1111111"
    assert "could not be loaded" not in notes


def test_the_cache_follows_our_kernels_and_no_other_code(python, tmp_path):
    shutil.copytree(
        ROOT / "streambandit", tmp_path / "streambandit", ignore=shutil.ignore_patterns("__py*")
    )
    simulate = """
from streambandit.settings import Settings
from streambandit.simulation.catalogue import SCENARIOS
from streambandit.simulation.runner import play
from streambandit.simulation.world import draw_world
model = play(draw_world(SCENARIOS["paper"], 0), Settings(policy="uniform")).bandit.policy
print(model.sums.successes.sum())
"""
    assert float(python(simulate)[0]) > 0
    for source in (tmp_path / "streambandit").rglob("*.py"):
        if source.name not in ("binding.py", "callees.py", "calls.py", "pipeline.py", "raw.py"):
            source.write_text(source.read_text() + "\nUNUSED = 1\n")
    assert python(simulate)[1] == ""
    world = tmp_path / Path(inspect.getfile(reward_of)).relative_to(ROOT)
    edit(world, "(luck < rate) * 1.0", "(luck < rate) * 0.0")
    assert float(python(simulate)[0]) == 0


def test_a_constant_that_is_changed_in_one_run_does_not_reach_the_next(python):
    first = "import helpers; helpers.total(0); helpers.IMPORTED = 5; print(helpers.total(0.0))"
    result, warnings = python(first)
    assert (result, "constant changed" in warnings) == ("1115.0", True)
    assert python("import helpers; print(helpers.total(0.0))")[0] == "1111.0"


def test_a_lock_on_the_cache_holds_nobody_up(python, tmp_path):
    python(TINY)
    folder = os.open(cached_files(tmp_path)[0].parent, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        assert python(TINY) == ("0.5 0.25", "")
    finally:
        os.close(folder)


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[:-99], lambda data: data[:900] + bytes(99) + data[999:]],
    ids=["emptied", "cut", "overwritten"],
)
def test_damaged_files_get_one_warning_and_are_replaced(python, tmp_path, damage):
    python(TINY)
    for path in cached_files(tmp_path):
        path.write_bytes(damage(path.read_bytes()))
    result, warnings = python(TINY)
    assert (result, warnings.count("is damaged")) == ("0.5 0.25", 1)
    assert python(TINY) == ("0.5 0.25", "")


@pytest.mark.parametrize(
    ("fault", "cure"),
    [
        ("import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (99, 99))", "NUMBA_CACHE_DIR"),
        ("import tempfile; tempfile.TemporaryFile = lambda dir: open(dir)", "NUMBA_CACHE_DIR"),
        ("import numba; del numba.core.compiler.CompileResult._reduce", "pip install"),
        ("import numba; numba.core.compiler.CompileResult._reduce = None", "pip install"),
    ],
    ids=["no room", "no folder", "internals gone", "internals changed"],
)
def test_losing_the_cache_gets_one_warning_with_the_cure(python, tmp_path, fault, cure):
    result, warnings = python(f"{fault}; {TINY}")
    assert (result, warnings.count("not cached"), cure in warnings) == ("0.5 0.25", 1, True)
    assert not [path for path in cached_files(tmp_path) if path.suffix != ".nbi"]


def test_checking_bounds_does_not_load_unchecked_code(python):
    python(TINY)
    assert "Compiling" in python(TINY, NUMBA_BOUNDSCHECK="1")[1]
    assert python(TINY)[1] == ""


def test_python_can_call_a_cached_kernel_that_was_first_loaded_for_another(python, tmp_path):
    (tmp_path / "views.py").write_text("""
import numpy as np
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats

@kernel
def rest(values) -> Floats:
    return values[1:]

@kernel
def second(values):
    return rest(values)[0]

values = np.arange(3.0)
""")
    assert python("from views import *; print(rest(values))")[0] == "[1. 2.]"
    assert python("from views import *; print(second(values), rest(values))")[0] == "1.0 [1. 2.]"
