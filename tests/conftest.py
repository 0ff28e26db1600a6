import gc
import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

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


@pytest.fixture(scope="session")
def public_data():
    """The folder of other people's data, which is not part of this repository."""
    folder = os.environ.get("STREAMBANDIT_DATA")
    if not folder:
        pytest.skip("set STREAMBANDIT_DATA to the folder of public data sets")
    return Path(folder).resolve()


def pytest_addoption(parser):
    parser.addoption("--no-skips", action="store_true", help="count a skipped test as a failure")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """The Kafka tests share one process, and so one broker. The API's share their servers."""
    for item in items:
        if item.path.parent.name in ("kafka", "web"):
            item.add_marker(pytest.mark.xdist_group(item.path.parent.name))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    report = yield
    if report.skipped and item.config.getoption("--no-skips"):
        report.outcome, report.longrepr = "failed", f"No test may skip. {report.longrepr[-1]}"
    return report


def pytest_sessionfinish():
    """xdist interrupts a worker that takes five seconds to exit, as collecting numba's heap can."""
    gc.collect()
    gc.freeze()
