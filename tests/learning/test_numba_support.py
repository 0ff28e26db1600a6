import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from streambandit.learning.jit.numba_support import SUPPORTED


@pytest.mark.slow
@pytest.mark.parametrize("part", ["cpython.builtins.do_minmax", "core.cgutils.if_unlikely"])
def test_a_missing_part_of_numba_is_named_on_import_with_the_cure(part):
    code = f"""
import numba.cpython.builtins
del numba.{part}
try:
    from streambandit import Bandit
except ImportError as error:
    print(error)
"""
    message = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert f"has no numba.{part}" in message
    assert f"pip install '{SUPPORTED}'" in message


def test_the_cure_names_the_versions_that_the_package_allows():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert SUPPORTED in project["dependencies"]
