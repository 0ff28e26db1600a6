"""The API with a token, and against its own OpenAPI document."""

import base64
import subprocess
import sys
from pathlib import Path

import pytest

from broker.api import ApiProcess, Caller
from streambandit import InputError
from streambandit.web.access import Access
from streambandit.web.server import Server
from tests.cli.conftest import cli  # noqa: F401

TOKEN = "a-token-for-tests"
CHECKS = (
    "not_a_server_error,status_code_conformance,content_type_conformance,"
    "response_schema_conformance,negative_data_rejection"
)


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("guarded")
    (folder / "token").write_text(TOKEN + "\n")
    (folder / "admin").write_text(f"admin-{TOKEN}")
    flags = ["--arms", "a,b,c", "--positions", 5, "--token-file", folder / "token"]
    flags += ["--admin-token-file", folder / "admin"]
    with ApiProcess(folder, *flags, "--state", folder / "state") as process:
        yield process
        process.drain()
        assert "Traceback" not in process.log and "get 503" not in process.log


def test_every_route_but_health_needs_the_token(guarded):
    password = "Basic " + base64.b64encode(f"anyone:{TOKEN}".encode()).decode()
    with Caller(guarded.port) as caller:

        def statuses(authorization):
            headers = {"Authorization": authorization, "Host": "behind-a-proxy.example"}
            paths = ("/", "/metrics", "/openapi.json", "/healthz", "/readyz")
            posted = caller.request("POST", "/v1/choose", b"{}", **headers)[0]
            return [posted, *(caller.request("GET", path, **headers)[0] for path in paths)]

        for wrong in ("", "Bearer", f"Bearer {TOKEN}x", f"Bearer {TOKEN[:-1]}", TOKEN, "Basic é"):
            assert statuses(wrong) == [401, 401, 401, 401, 200, 200]
        assert statuses(f"bearer {TOKEN}") == [200] * 6
        assert statuses(password) == [401] + [200] * 5


def test_positions_is_the_default_count_and_its_limit(guarded):
    with Caller(guarded.port) as caller:
        ask = {"Authorization": f"Bearer {TOKEN}"}
        arms = b'{"arms": ["a", "b", "c", "d", "e", "f"]}'
        assert len(caller.request("POST", "/v1/choose", arms, **ask)[1]["ranking"]) == 5
        assert caller.request("POST", "/v1/choose", b'{"count": 6}', **ask)[1]["field"] == "count"


@pytest.mark.slow
def test_schemathesis_finds_no_fault(guarded, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    command = [Path(sys.executable).with_name("schemathesis"), "run", f"{guarded.url}/openapi.json"]
    command += ["--header", f"Authorization: Bearer admin-{TOKEN}", "--checks", CHECKS]
    command += ["--seed", "1", "--max-examples", "25", "--phases", "examples,coverage,fuzzing"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0 and "passed" in done.stdout, done.stdout


def test_another_address_than_loopback_needs_a_token():
    with Server("0", "--listen") as server:
        assert server.is_loopback and server.url.startswith("http://127.0.0.1:")
        server.is_loopback = False
        with pytest.raises(InputError, match="needs a token"):
            Access(server, None)
        for token in ("", "two words", "é"):
            with pytest.raises(InputError, match="visible ASCII"):
                Access(server, token)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "Give --state FILE"),
        (["--state", "s", "--bootstrap", "127.0.0.1:1"], "or else --bootstrap"),
        (["--bootstrap", "127.0.0.1:1", "--outcomes", "o.csv"], "the workers hold the model"),
        (["--state", "s", "--outcomes", "s"], "is also another output"),
        (["--state", "s", "--outcomes", "o.csv.gz"], "cannot append"),
        (["--state", "s", "--outcomes", "theirs.csv"], "holds other rows"),
        (["--state", "theirs.csv"], "not a streambandit state"),
        (["--state", "none/s"], "folder that exists"),
        (["--state", "s", "--token-file", "none"], "Check --token-file"),
        (["--state", "s", "--deadline", "0"], "--deadline is 0"),
        (["--state", "s", "--positions", "0"], "--positions is 0"),
        (["--state", "s", "--listen", "http://x"], "Give HOST:PORT"),
    ],
)
def test_bad_flags_are_explained_and_leave_no_file(cli, flags, words):  # noqa: F811
    Path("theirs.csv").write_text("user,arm\n")
    result = cli("api", "--listen", 0, *flags)
    assert result.status == 2 and words in result.err
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [
        ("theirs.csv", "user,arm\n")
    ]
