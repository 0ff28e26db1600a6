import pytest

from broker.api import ApiProcess, Caller


@pytest.fixture(scope="session")
def api(tmp_path_factory):
    """One embedded API, for the tests that leave it as they found it but for more traffic."""
    folder = tmp_path_factory.mktemp("api")
    flags = ["--arms", "sale,new-in,<b>gifts</b>,brands", "--explore", 0.3, "--reward-window", 5]
    files = ["--state", folder / "shop.state", "--outcomes", folder / "outcomes.csv"]
    with ApiProcess(folder, *flags, *files, "--max-waiting", 20) as process:
        process.folder = folder
        yield process
        process.drain()
        assert "Traceback" not in process.log and "get 503" not in process.log


@pytest.fixture
def caller(api):
    with Caller(api.port) as caller:
        yield caller
