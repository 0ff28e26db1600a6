"""What release 0.2 stored opens whole, and goes on. tests/kafka reads its Kafka records."""

import csv
import gzip
import hashlib
import json
import re

import pytest

from broker.api import ApiProcess, Caller
from streambandit import Bandit, Engine
from streambandit.stream.events import Arrival
from tests.cli.conftest import cli  # noqa: F401
from tests.compatibility.released import RELEASED_0_2
from tests.compatibility.test_stored import TESTS, assert_holds, assert_knows
from tests.logs.helpers import json_lines_in
from tests.visits import ARMS, RELEASED_POLICIES, assert_sums_equal_recount, serve

STORED = RELEASED_0_2 / "stored"
EXPECTED = json.loads((STORED / "expected.json").read_text())
POLICIES = [*RELEASED_POLICIES, "linucb"]


def unzipped(name):
    return gzip.decompress((STORED / f"{name}.gz").read_bytes())


def without_traits(summary):
    """Traits are findings, drawn afresh from the counts. Release 0.2 also found them in noise."""
    clusters = [{key: each[key] for key in each if key != "traits"} for each in summary["clusters"]]
    return {key: summary[key] for key in summary if key != "arm_traits"} | {"clusters": clusters}


def assert_knows_and_predicts(bandit, expected):
    assert_knows(bandit, expected | {"summary": without_traits(expected["summary"])})
    assert_holds(bandit.position_bias, expected["position_bias"])
    for user, context, rewards in expected["predictions"]:
        assert_holds(bandit.predict(user, None, context), rewards)


@pytest.mark.parametrize("policy", POLICIES)
def test_a_bandit_opens_whole_and_goes_on(policy):
    name = policy.partition(":")[0]
    bandit = Bandit.from_bytes(Bandit.from_bytes(unzipped(f"{name}.state")).to_bytes())
    assert_knows_and_predicts(bandit, EXPECTED[name])
    serve(bandit, 300)
    assert_sums_equal_recount(bandit)


@pytest.mark.parametrize("policy", POLICIES)
def test_sums_are_absorbed_whole(policy):
    name, bandit = policy.partition(":")[0], Bandit(ARMS, policy)
    bandit.absorb_sums("old", unzipped(f"{name}.sums"))
    assert_holds(bandit.summary().clusters, without_traits(EXPECTED[name]["summary"])["clusters"])


@pytest.mark.parametrize("resaved_by", [Engine, Bandit])
def test_an_engine_opens_with_its_features_rankings_and_windows(resaved_by):
    data, expected = resaved_by.from_bytes(unzipped("engine.state")).to_bytes(), EXPECTED["engine"]
    engine = Engine.from_bytes(data)
    assert_knows_and_predicts(engine.bandit, expected)
    assert_holds(engine.counts, expected["counts"])
    assert engine.handle(Arrival("e0", "u0", 1000.0)) == []
    assert_holds(engine.finish(), expected["last_outputs"])
    assert engine.pending == 0


@pytest.mark.parametrize("ending", ["csv", "jsonl"])
def test_outcomes_with_contexts_and_rankings_are_read(ending, cli, tmp_path):  # noqa: F811
    log = STORED / f"outcomes.{ending}"
    flags = ["--context", "all", "--positions", 2, "--outcomes", "again.jsonl", "--json"]
    summary = cli("replay", log, *flags).json
    assert (summary["rewards"], summary["mean_reward"]) == (24, pytest.approx(4 / 24))
    again, first = (
        sorted(json_lines_in(path), key=lambda row: (row["id"], row["position"]))
        for path in (tmp_path / "again.jsonl", STORED / "outcomes.jsonl")
    )
    assert_holds(again, first)


def test_a_killed_api_goes_on_with_every_request_route_and_metric(tmp_path):
    for path in RELEASED_0_2.glob("killed-api/*.gz"):
        (tmp_path / path.stem).write_bytes(gzip.decompress(path.read_bytes()))
    answers = json.loads((RELEASED_0_2 / "killed-api" / "answers.json").read_text())
    released = json.loads((RELEASED_0_2 / "routes.json").read_text())
    files = ["--state", tmp_path / "state", "--outcomes", tmp_path / "outcomes.csv"]
    with ApiProcess(tmp_path, *files) as api, Caller(api.port) as caller:
        document, metrics = (
            caller.request("GET", path)[1] for path in ("/openapi.json", "/metrics")
        )
        api.drain()
    assert set(released["metrics"]) <= set(re.findall(r"# TYPE (\w+ \w+)", metrics))
    for path, methods in released["openapi"]["paths"].items():
        for method, operation in methods.items():
            assert (
                operation["responses"].keys() <= document["paths"][path][method]["responses"].keys()
            )
    for name, schema in released["openapi"]["components"]["schemas"].items():
        now = document["components"]["schemas"][name]
        assert schema["properties"].keys() <= now["properties"].keys()
        assert name not in ("Choose", "GiveReward") or now["required"] == schema["required"]

    # The windows are still open, or the wall clock has closed them.
    outcomes = csv.DictReader((tmp_path / "outcomes.csv").read_text().splitlines())
    found = [
        (row["id"], int(row["position"]), row["arm"], float(row["reward"])) for row in outcomes
    ]
    for each in Engine.load(tmp_path / "state").finish():
        found.append((each.id, each.position or 1, each.arm, each.reward))
    assert sorted(found) == sorted(
        (answer["id"], position, shown["arm"], float(visit % 2 and position == 1))
        for visit, answer in enumerate(answers)
        for position, shown in enumerate(answer.get("ranking", [answer]), 1)
    )


def test_released_samples_are_never_rewritten():
    files = [*RELEASED_0_2.glob("*.json"), *RELEASED_0_2.glob("[eks]*/*")]
    files += [*TESTS.glob("samples/v2/*"), *TESTS.glob("web/samples/v1/*")]
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files)))
    assert digest.hexdigest()[:16] == "284a57bc5097c751"
