"""The embedded API, as its callers meet it."""

import csv
import json
import re
import shlex
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from http.client import HTTPResponse
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from broker.api import HOST, Caller
from broker.rig import wait_for
from streambandit.evaluation import evaluate
from streambandit.limits import MAX_BODY_BYTES
from tests.test_docs import FENCE, ROOT


def outcomes_of(api, event_id, count):
    def find():
        with (api.folder / "outcomes.csv").open() as file:
            found = [row for row in csv.DictReader(file) if row["id"] == event_id]
        return len(found) == count and found

    return wait_for(find, "the outcomes")


@pytest.mark.slow
def test_a_retry_gets_the_same_decision_until_the_wall_clock_closes_its_window(api, caller):
    request = {"id": 17, "user": "u7", "count": 3, "exclude": ["sale"], "context": {"hour": 21}}
    status, decision = caller.post("choose", **request)
    assert (status, decision["id"], decision["fallback"]) == (200, "17", False)
    arms = [each["arm"] for each in decision["ranking"]]
    assert caller.post("reward", id="17", reward=True, arm=arms[1]) == (202, {})
    assert caller.post("choose", **request) == (200, decision)
    for field, other in [("arm", "sale"), ("user", "u8")]:
        status, problem = caller.post("reward", id="17", reward=1, **{field: other})
        assert (status, problem["field"]) == (409, field)
    assert caller.post("choose", id=17, user="u8")[0] == 409
    rows = outcomes_of(api, "17", 3)
    assert [(row["position"], row["arm"], row["reward"]) for row in rows] == [
        ("2", arms[1], "1.0"),
        ("1", arms[0], "0.0"),
        ("3", arms[2], "0.0"),
    ]
    status, problem = caller.post("choose", **request)
    assert status == 409 and "has closed" in problem["error"]
    assert evaluate(api.folder / "outcomes.csv", "uniform", context="all").positions >= 3


def test_the_server_makes_ids_and_a_visitor_may_be_anonymous(caller):
    first, second = (caller.post("choose")[1] for _ in range(2))
    assert first["id"] != second["id"] and first["user"] is None and "ranking" not in first


def test_a_forgotten_user_soon_leaves_the_state_and_its_journal(api, caller):
    def is_stored():
        return any(b"secret-user" in path.read_bytes() for path in api.folder.glob("shop.state*"))

    caller.post("choose", user="secret-user")
    assert is_stored()
    assert caller.post("forget", user="secret-user") == (202, {})
    wait_for(lambda: not is_stored(), "the snapshot")


@pytest.mark.parametrize(
    ("route", "body", "status", "field"),
    [
        ("choose", {"usr": "u"}, 422, "usr"),
        ("choose", {"user": ""}, 422, "user"),
        ("choose", {"user": 10**1100}, 422, "user"),
        ("choose", {"id": 1.5}, 422, "id"),
        ("choose", {"arms": []}, 422, "arms"),
        ("choose", {"arms": ["a", None]}, 422, "arms"),
        ("choose", {"arms": list(range(10_001))}, 413, "arms"),
        ("choose", {"arms": ["sale"], "exclude": ["sale"]}, 422, "exclude"),
        ("choose", {"count": 0}, 422, "count"),
        ("choose", {"context": {"k": [1, [2]]}}, 422, "context"),
        ("choose", {"context": {f"k{n}": n for n in range(200)}}, 422, "context"),
        ("choose", {"context": {"k": "x" * MAX_BODY_BYTES}}, 413, None),
        ("reward", {"id": "e"}, 422, "reward"),
        ("reward", {"id": "e", "reward": 2}, 422, "reward"),
        ("reward", b'{"id": "e", "reward": 1e999}', 422, "reward"),
        ("reward", b'{"id": "e", "reward": NaN}', 400, None),
        ("forget", {}, 422, "user"),
        ("forget", [], 422, None),
        ("forget", b"", 400, None),
        ("forget", b'{"user": "\xff"}', 400, None),
        ("forget", b'{"user": "\\ud800"}', 400, None),
        ("choose", b'{"context": {"k": ' + b"[" * 9999, 400, None),
        ("chose", {}, 404, None),
    ],
    ids=lambda value: str(value)[:20],
)
def test_bad_input_is_refused_by_its_field(caller, route, body, status, field):
    data = body if isinstance(body, bytes) else json.dumps(body).encode()
    found, problem = caller.request("POST", f"/v1/{route}", data)
    assert (found, problem["field"]) == (status, field) and problem["error"].endswith((".", "?"))


def test_a_body_of_no_stated_length_has_the_same_limit(caller):
    assert caller.request("POST", "/v1/choose", iter([b" " * MAX_BODY_BYTES, b"{}"]))[0] == 413


def test_requests_beyond_those_that_may_wait_get_429(api):
    request = b"POST /v1/choose HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
    with ExitStack() as stack:
        sockets = [
            stack.enter_context(socket.create_connection((HOST, api.port))) for _ in range(60)
        ]
        for each in sockets:
            each.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
            received = b""
            while not received.endswith(b"ok\n"):
                received += each.recv(1000)
        api.send_signal(signal.SIGSTOP)  # So that they all come at once.
        try:
            for each in sockets:
                each.sendall(request + b"Content-Length: 2\r\n\r\n{}")
        finally:
            api.send_signal(signal.SIGCONT)
        statuses = [int(each.recv(1000).split()[1]) for each in sockets]
    assert set(statuses) == {200, 429} and statuses.count(200) >= 20


@pytest.mark.parametrize(
    ("headers", "status"),
    [
        ({"Origin": "https://shop.example"}, 403),
        ({"Origin": "null"}, 403),
        ({"Host": "shop.example", "Origin": "http://shop.example"}, 403),
        ({"Content_Type": "text/plain"}, 415),
        ({"Host": "localhost:1", "Origin": "http://localhost:1"}, 200),
        ({"Content_Type": "Application/JSON; charset=utf-8"}, 200),
    ],
)
def test_only_programs_may_post(caller, headers, status):
    assert caller.request("POST", "/v1/choose", b"{}", **headers)[0] == status


def metrics_of(caller):
    return {
        (sample.name.removeprefix("streambandit_"), *sample.labels.values()): sample.value
        for family in text_string_to_metric_families(caller.request("GET", "/metrics")[1])
        for sample in family.samples
    }


def test_a_page_on_another_origin_cannot_post(api, caller, open_page, tmp_path):
    (tmp_path / "page.html").write_text(
        f'<link rel="icon" href="data:,"><form method="post" enctype="text/plain" '
        f'action="{api.url}/v1/choose"><input name=\'{{"user": "\' value=\'"}}\'></form>'
    )
    before, page = metrics_of(caller), open_page(tmp_path / "page.html", expects_errors=True)
    send = """(url) => Promise.allSettled(["no-cors", "cors"].map((mode) => fetch(url, {
        method: "POST", mode, body: "{}", headers: {"Content-Type": "application/json"}})))"""
    page.evaluate(send, f"{api.url}/v1/choose")
    with page.expect_navigation() as posted:
        page.evaluate("document.forms[0].submit()")
    after = metrics_of(caller)
    assert posted.value.status == 403 and after["decisions_total",] == before["decisions_total",]


def test_the_page_shows_the_gain_at_phone_and_desktop_widths(api, caller, open_page):
    for visit in range(900):
        _, decision = caller.post("choose", user=visit % 30)
        caller.post("reward", id=decision["id"], reward=decision["arm"] == "<b>gifts</b>")
    wait_for(lambda: not metrics_of(caller)["pending", "0"], "the windows to close")
    for width in (360, 1280):
        page = open_page(api.url, viewport={"width": width, "height": 800})
        page.evaluate("window.stop()")  # Or it would refresh while we look.
        verdict = page.locator("#gain .verdict").inner_text()
        gain, low, high = map(float, re.findall(r"\+(0\.\d+)", verdict))
        assert verdict.startswith("Yes.") and 0.2 < low < gain < high < 0.7
        assert page.locator("#reward-over-time path.c0").bounding_box()["width"] > 0
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert page.locator("#clusters table").bounding_box()["width"] <= width
        assert "<b>gifts</b>" in page.inner_text("body") and not page.locator("b").count()
        page.close()
    assert metrics_of(caller)["requests_total", "/v1/reward", "202"] >= 900


def test_the_metrics_pass_promtool(caller):
    if not shutil.which("promtool"):
        pytest.skip("put promtool on PATH")
    text = caller.request("GET", "/metrics")[1]
    subprocess.run(["promtool", "check", "metrics"], input=text.encode(), check=True)


def examples_in(page, language):
    blocks = FENCE.findall(Path(ROOT, page).read_text())
    return [block for each, block in blocks if each == language and "127.0.0.1:8080" in block]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("page", "language", "program"),
    [
        ("README.md", "sh", "curl"),
        ("docs/api.md", "python", sys.executable),
        ("docs/api.md", "js", "node"),
        ("docs/api.md", "java", "java"),
        ("docs/api.md", "go", "go"),
        ("tests/compatibility/v0_2/examples/README.txt", "sh", "curl"),
        ("tests/compatibility/v0_2/examples/api.txt", "python", sys.executable),
        ("tests/compatibility/v0_2/examples/api.txt", "js", "node"),
    ],
)
def test_the_docs_callers_choose_and_reward(
    api, caller, page, language, program, monkeypatch, tmp_path
):
    if not shutil.which(program):
        pytest.skip(f"put {program} on PATH")
    monkeypatch.setenv("no_proxy", HOST)
    [example], before = examples_in(page, language), metrics_of(caller)
    code = example.replace("8080", str(api.port)).replace("visit-1", page)
    (source := tmp_path / f"Main.{language}").write_text(code)
    commands = {
        "java": [[program, source]],
        "go": [[program, "run", source]],
        "sh": [shlex.split(line) for line in code.splitlines() if line.startswith("curl")],
        "python": [[program, "-c", code]],
        "js": [[program, "--input-type=module", "--eval", code]],
    }
    for command in commands[language]:
        subprocess.run(command, check=True, capture_output=True)
    after = metrics_of(caller)
    assert [after[name,] - before[name,] for name in ("decisions_total", "rewards_total")] == [1, 1]


@pytest.mark.parametrize("is_chunked", [False, True])
@pytest.mark.parametrize("piece_bytes", [7, 1000])
def test_a_request_that_asks_for_an_upgrade_keeps_its_body(api, is_chunked, piece_bytes):
    body = b'{"user": "asks for h2c"}'
    request = (
        b"POST /v1/choose HTTP/1.1\r\nHost: localhost\r\nContent-Type: application/json\r\n"
        b"Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAEAAEAA\r\n"
    ) + (
        b"Transfer-Encoding: chunked\r\n\r\n%x\r\n%b\r\n0\r\n\r\n" % (len(body), body)
        if is_chunked
        else b"Content-Length: %d\r\n\r\n%b" % (len(body), body)
    )
    with socket.create_connection((HOST, api.port)) as connection:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        for _ in range(2):
            for start in range(0, len(request), piece_bytes):
                connection.sendall(request[start : start + piece_bytes])
            with HTTPResponse(connection) as reply:
                reply.begin()
                assert (reply.status, json.load(reply).get("user")) == (200, "asks for h2c")


def test_a_caller_that_hangs_up_does_no_harm(api, caller):
    with Caller(api.port) as other:
        other._connection.request(
            "POST", "/v1/choose", b"{", {"Content-Length": "9", "Content-Type": "application/json"}
        )
    assert caller.post("choose")[0] == 200


def test_a_slip_adds_no_arm_and_a_retry_is_no_fault(caller):
    for _ in range(2):
        caller.post("choose", id="slip")
    assert caller.post("reward", id="slip", reward=1, arm="tpyo")[0] == 409
    assert caller.post("choose", arms=["tpyo"], exclude=["tpyo"])[0] == 422
    assert len(caller.post("choose", count=9)[1]["ranking"]) == 4
    assert metrics_of(caller)["differing_repeats_total",] == 0
