import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from broker.launcher import Cluster

# The first example of a test may compile kernels, so no example has a deadline.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
# The tests already use every core.
os.environ["STREAMBANDIT_COMPILE_AHEAD"] = "0"

MARKING_FIXTURES = {"broker": {"address", "require_java"}, "browser": {"open_page"}}
"""A test gets each marker by using one of its fixtures, directly or through another."""


@pytest.fixture(scope="session")
def public_data():
    """The folder of other people's data, which is not part of this repository."""
    folder = os.environ.get("STREAMBANDIT_DATA")
    if not folder:
        pytest.skip("set STREAMBANDIT_DATA to the folder of public data sets")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def no_unmarked_broker(request, monkeypatch):
    def refuse(cluster):
        pytest.fail("A test that starts a broker must use the fixture require_java.")

    if not request.node.get_closest_marker("broker"):
        monkeypatch.setattr(Cluster, "__enter__", refuse)


def pytest_addoption(parser):
    parser.addoption(
        "--no-skips",
        action="store_true",
        help="fail a skip, but for lack of data",
    )


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The Kafka tests share one process, and so one broker. The API's share their servers."""
    for item in items:
        for marker, fixtures in MARKING_FIXTURES.items():
            if fixtures.intersection(getattr(item, "fixturenames", ())):
                item.add_marker(marker)
        if item.path.parent.name in ("kafka", "web"):
            item.add_marker(pytest.mark.xdist_group(item.path.parent.name))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    needs_data = "public_data" in getattr(item, "fixturenames", ())
    may_skip = needs_data and not os.environ.get("STREAMBANDIT_DATA")
    if report.skipped and item.config.getoption("--no-skips") and not may_skip:
        report.outcome, report.longrepr = "failed", f"No test may skip. {report.longrepr[-1]}"
    return report


def pytest_sessionfinish():
    """xdist interrupts a worker that takes five seconds to exit, as collecting numba's heap can."""
    gc.collect()
    gc.freeze()
