"""The routes that report and change, on a running API."""

import csv
import gzip
import json
import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks import live_changes
from broker.api import ApiProcess, Caller
from broker.rig import wait_for
from streambandit import Bandit, Engine, InputError
from streambandit.web.embedded.vetting import vet
from tests.cli.conftest import cli  # noqa: F401
from tests.control.damage import whole_states
from tests.kafka.conftest import metrics_in

ROOT = Path(__file__).parents[2]
CHANGING = [
    ("PUT", "/v1/arms/x", b"{}"),
    ("DELETE", "/v1/arms/x", None),
    ("PATCH", "/v1/settings", b'{"explore": 0.5}'),
    ("POST", "/v1/change", b"{}"),
    ("GET", "/v1/model", None),
    ("PUT", "/v1/model", b"no state"),
]
READING = [("GET", f"/v1/{name}", None) for name in ("report", "arms", "settings")]
CALLERS, ADMINS = ({"Authorization": f"Bearer {each}"} for each in ("callers", "admins"))


@pytest.fixture(scope="module")
def api(tmp_path_factory):
    folder = tmp_path_factory.mktemp("changed")
    flags = ["--arms", "new,old", "--policy", "fixed:new", "--explore", 0, "--closed-arms"]
    files = ["--state", folder / "state", "--outcomes", folder / "outcomes.csv"]
    with ApiProcess(folder, *flags, *files, "--max-model-bytes", 2_000_000) as process:
        process.folder = folder
        yield process
        process.drain()
        assert "Traceback" not in process.log and "get 503" not in process.log


@pytest.fixture
def caller(api):
    with Caller(api.port) as caller:
        yield caller


def patch(caller, **settings):
    return caller.request("PATCH", "/v1/settings", json.dumps(settings))


def test_arms_are_added_described_and_blocked(api, caller, cli):  # noqa: F811
    status, problem = caller.post("choose", arms=["a/é"])
    assert (status, problem["field"]) == (422, "arms")
    assert caller.request("PUT", "/v1/arms/a%2F%C3%A9", b'{"features": {"v": [1.0]}}')[0] == 200
    assert caller.post("choose", id="retried", arms=["a/é", "old"], exclude=["old"])[0] == 200
    assert caller.request("PUT", "/v1/arms/z", b'{"features": {"v": [1.0, 2.0]}}')[0] == 422
    assert caller.request("DELETE", "/v1/arms/a%2F%C3%A9") == (200, {"warnings": []})
    assert caller.post("choose", id="retried", arms=["a/é", "old"])[1]["arm"] == "old"
    assert "Did you mean 'old'" in cli("change", "--url", api.url, "--block", "oldd").err
    assert caller.request("GET", "/v1/arms")[1] == {
        "arms": ["new", "old"],
        "blocked": ["a/é", "oldd"],
    }
    refused = cli("change", "--url", api.url, "--add", "z", "--set", "seed=1")
    assert refused.status == 2 and "z" not in caller.request("GET", "/v1/arms")[1]["arms"]


def test_settings_change_together_or_not_at_all(caller):
    before = caller.request("GET", "/v1/settings")[1]
    for wrong in ({"explore": 7}, {"explore": "x"}, {"policy": "uniform"}, {"window": 3}):
        status, problem = patch(caller, half_life=60, **wrong)
        assert (status, problem["field"]) == (422, next(iter(wrong)))
    assert caller.request("GET", "/v1/settings")[1] == before
    assert patch(caller, **before | {"half_life": 60}) == (200, before | {"half_life": 60})
    assert patch(caller, half_life=None) == (200, before)


@pytest.mark.parametrize(
    ("share", "best", "words"),
    [(0.5, "new", "earns more"), (0.4, "old", "earns less"), (0.3, None, "Not yet known")],
)
def test_the_page_leads_with_the_lift(api, caller, open_page, cli, share, best, words):  # noqa: F811
    patch(caller, control=share, baseline="old", reward_window_seconds=0.5)
    for visit in range(400):
        decision = caller.post("choose", user=visit % 200)[1]
        assert decision["control"] == (decision["arm"] == "old")
        caller.post(
            "reward", id=decision["id"], reward=visit % 7 < 2 + 4 * (decision["arm"] == best)
        )
    report = wait_for(lambda: finished_report(caller), "the windows to close")
    for width in (360, 1280):
        page = open_page(api.url, viewport={"width": width, "height": 800})
        page.evaluate("window.stop()")  # Or it would refresh while we look.
        verdict = page.locator(".verdict")
        assert words in verdict.inner_text() and verdict.bounding_box()["y"] < 200
        assert f"{report['lift']['low']:+.2f}" in verdict.inner_text()
        assert page.locator("#lift path").count() == 2
        assert f"to {share}." in page.locator("#changes p").first.inner_text()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        page.close()
    metrics = metrics_in(caller.request("GET", "/metrics")[1])
    assert {bound: metrics["lift", bound] for bound in report["lift"]} == report["lift"]
    Path("copy").write_bytes(caller.request("GET", "/v1/model")[1])
    assert cli("inspect", "copy", "--json").json["report"] == report
    with (api.folder / "outcomes.csv").open() as file:
        assert {row["control"] for row in csv.DictReader(file)} >= {"true", "false"}


def finished_report(caller):
    report = caller.request("GET", "/v1/report")[1]
    return sum(each["visits"] for each in report["groups"].values()) >= 400 and report


@pytest.mark.slow
def test_each_new_route_is_guarded(tmp_path, api, monkeypatch):
    def statuses(process, routes, **headers):
        found = []
        for route in routes:
            with Caller(process.port) as caller:
                found.append(caller.request(*route, **headers)[0])
        return found

    every = CHANGING + READING
    assert set(statuses(api, every, Host="rebound.example")) == {403}
    assert set(statuses(api, every, Origin="http://other.example")) == {403}
    monkeypatch.setenv("STREAMBANDIT_API_TOKEN", "callers")
    with ApiProcess(tmp_path, "--arms", "a", "--state", tmp_path / "s") as no_admin:
        assert set(statuses(no_admin, CHANGING, **CALLERS)) == {403}
        assert set(statuses(no_admin, CHANGING, Authorization="Bearer ")) == {401}
    monkeypatch.setenv("STREAMBANDIT_ADMIN_TOKEN", "admins")
    with ApiProcess(tmp_path, "--state", tmp_path / "s") as guarded:
        assert set(statuses(guarded, every)) == {401}
        assert statuses(guarded, every, **CALLERS) == [403] * 6 + [200] * 3
        assert set(statuses(guarded, every, **ADMINS, Origin="http://other.example")) == {403}
        assert set(statuses(guarded, CHANGING, Authorization="Basic dTphZG1pbnM=")) == {401}
        assert statuses(guarded, every, **ADMINS) == [200] * 5 + [422] + [200] * 3


@pytest.mark.slow
def test_another_model_takes_over_the_windows_and_outlives_a_kill(tmp_path):
    other, flags = Bandit(["a", "b", "c"], "ucb-pooled"), ["--state", tmp_path / "s"]
    other.learn_many(range(3000), ["abc"[n % 3] for n in range(3000)], [0, 0.5, 1] * 1000)
    with (
        ApiProcess(tmp_path, *flags, "--arms", "a,b", "--explore", 0) as api,
        Caller(api.port) as caller,
    ):
        caller.post("choose", id="open", user="u", arms=["a"])
        backup = caller.request("GET", "/v1/model")[1]
        caller.request("DELETE", "/v1/arms/c")
        for bad in (backup[:-1], Bandit(["a"], reward_range=(0, 5)).to_bytes(), *crashing(backup)):
            assert caller.request("PUT", "/v1/model", bad)[0] == 422
        assert caller.request("PUT", "/v1/model", other.to_bytes())[0] == 200
        assert caller.post("choose", id="after", user="v")[1]["arm"] == "b"
    with ApiProcess(tmp_path, *flags) as api, Caller(api.port) as caller:
        assert caller.request("GET", "/v1/settings")[1]["policy"] == "ucb-pooled"
        assert caller.request("PUT", "/v1/model", backup)[0] == 200
        assert [caller.post("reward", id=key, reward=1)[0] for key in ("open", "after")] == [
            202
        ] * 2
        api.drain()
    engine = Engine.load(tmp_path / "s")
    assert (engine.counts.rewards, engine.bandit.blocked) == (2, ["c"])
    assert engine.finish() == [] and engine.bandit.describe_user("v").successes == {"b": 1}


def crashing(data):
    """A user's counts begin at a wild index."""
    engine = Engine.from_bytes(data)
    engine.bandit.policy.users.first[0] = 2**30
    return [engine.to_bytes()]


def test_an_upload_has_a_limit(caller):
    status, problem = caller.request("PUT", "/v1/model", b"", Content_Length="2000001")
    assert status == 413 and "--max-model-bytes" in problem["error"]


@pytest.mark.slow
def test_every_stored_sample_passes_the_checks():
    paths = [*ROOT.glob("tests/samples/**/*.state*"), *ROOT.glob("tests/compat*/*/stored/*.state*")]
    for path in paths:
        data = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        vet(data, Engine.from_bytes(data).rules.reward_range)
    assert len(paths) > 50


@pytest.mark.slow
def test_a_damaged_state_is_refused_or_served():
    """A crash while one is vetted is a refusal, since the API vets in another process."""
    lines, end = [], 120
    while len(lines) < end:
        command = [sys.executable, "-m", "tests.control.damage", str(len(lines)), str(end)]
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=900)
        lines += done.stdout.splitlines()
        assert done.stdout and not lines[-1].endswith("vetted "), (lines[-1:], done.stderr)
    assert sum("refused" in line for line in lines) > 30 < sum("served" in line for line in lines)


def test_a_wild_index_that_no_rehearsal_reads_is_refused():
    engine = Engine.from_bytes(whole_states()[0])
    engine.bandit.policy.joint.neighbours.by_walk[8, 0] = 10**6
    with pytest.raises(InputError, match="by_walk is out of range"):
        vet(engine.to_bytes(), (0.0, 1.0))


@pytest.mark.slow
def test_several_models_have_their_own_state_and_one_may_fail(tmp_path, cli):  # noqa: F811
    (tmp_path / "broken.state").write_text("not a state")
    tables = {
        "home": "arms = ['a']\nexplore = 0.5",
        "cart": "arms = ['x', 'y']\npositions = 2",
        "broken": "",
    }
    config = "explore = 0.25\n" + "".join(
        f"[models.{name}]\nstate = '{tmp_path / name}.state'\n{keys}\n"
        for name, keys in tables.items()
    )
    (tmp_path / "api.toml").write_text(config)
    with ApiProcess(tmp_path, "--config", tmp_path / "api.toml") as api, Caller(api.port) as caller:
        home, cart, broken = (
            caller.request("POST", f"/models/{n}/v1/choose", b"{}") for n in tables
        )
        assert (home[1]["arm"], len(cart[1]["ranking"]), broken[0]) == ("a", 2, 503)
        assert cli("change", "--url", f"{api.url}/models/cart", "--block", "x").status == 0
        explores = [
            caller.request("GET", f"/models/{n}/v1/settings")[1]["explore"]
            for n in ("home", "cart")
        ]
        metrics = metrics_in(caller.request("GET", "/metrics")[1])
        assert explores == [0.5, 0.25] and [metrics["ready", name] for name in tables] == [1, 1, 0]
        assert (metrics["decisions_total", "home"], metrics["blocked_arms", "cart"]) == (1, 1)
        assert "Blocked &#39;x&#39;" in caller.request("GET", "/models/cart/")[1]
        assert "not a streambandit state" in caller.request("GET", "/")[1]
        assert [
            caller.request("GET", path)[0] for path in ("/readyz", "/models/broken/readyz")
        ] == [200, 503]
        api.drain()
    assert Bandit.load(tmp_path / "cart.state").arms == ["y"]
    assert (tmp_path / "broken.state").read_text() == "not a state"


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[models.a]\narms = ['x']", "[models.a]: There is no state"),
        ("[models.a]\nstate = 's'\n[models.b]\nstate = 's'", "also another output"),
        ("[models.a]\nstate = 's'\nlisten = 1", "for the whole service"),
        ("[models.a]\nstate = 's'\nexplore = 'x'", "[models.a]: --explore is wrong"),
        ("[models.'a/b']\nstate = 's'", "cannot name a model"),
        ("models = 3", "table of tables"),
    ],
)
def test_a_mistake_in_a_models_table_is_explained(cli, text, words):  # noqa: F811
    Path("api.toml").write_text(text)
    result = cli("api", "--listen", 0, "--config", "api.toml")
    assert result.status == 2 and words in result.err and not Path("s").exists()


@pytest.mark.slow
def test_changes_under_load_and_kills_lose_nothing(tmp_path):
    faults, _ = live_changes.embedded(tmp_path)
    assert faults == dict.fromkeys(faults, 0)
