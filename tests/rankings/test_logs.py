"""Rankings in `replay`, `simulate` and `evaluate`."""

import csv
import json
import random
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from benchmarks.evaluation_coverage import read_one_log, skewed
from streambandit import Bandit, InputError
from streambandit.evaluation import evaluate
from streambandit.settings import Settings
from streambandit.simulation.catalogue import named_scenario
from streambandit.simulation.world import draw_world
from streambandit.stream.bulk_decoding import decode_records
from streambandit.stream.columns import events_of
from streambandit.stream.decoding import decode_event
from tests.cli.conftest import cli  # noqa: F401

SAMPLES = Path(__file__).parent.parent / "samples" / "v2"
EVENTS = [
    {"type": "arrival", "id": "e1", "user": "u", "count": 2},
    {"type": "arrival", "id": "e2", "user": "u", "exclude": ["a"]},
    {"type": "reward", "id": "e2", "reward": 1, "arm": "c", "count": "theirs"},
]


def lines(name):
    return [json.loads(line) for line in Path(name).read_text().splitlines()]


def write_lines(name, records):
    Path(name).write_text("".join(json.dumps(each) + "\n" for each in records))


def test_count_is_read_only_with_the_flag_which_is_its_default_and_its_limit(cli):  # noqa: F811
    write_lines("e.jsonl", EVENTS)
    run = ["replay", "e.jsonl", "--arms", "a,b,c,d", "--out", "d.jsonl", "--outcomes", "o.jsonl"]
    assert cli(*run).status == 0
    assert all("ranking" not in each and each["version"] == 1 for each in lines("d.jsonl"))
    assert cli(*run, "--positions", 3).status == 0
    assert [len(each["ranking"]) for each in lines("d.jsonl")] == [2, 3]
    found = [(each["id"], each["position"], each["version"]) for each in lines("o.jsonl")]
    assert found == [("e1", 1, 2), ("e1", 2, 2), ("e2", 1, 2), ("e2", 2, 2), ("e2", 3, 2)]
    assert [each["arm"] for each in lines("o.jsonl") if each["reward"]] == ["c"]
    refused = cli(*run, "--positions", 1)
    assert refused.status == 2 and "line 1: count is 2" in refused.err
    assert "raise --positions" in refused.err


@pytest.mark.parametrize("key", ["count", "position", "Count"])
@pytest.mark.parametrize("value", ["2", "2.0", '"2"', "null", "0", "4", "1.5", "[]", "-1", '"x"'])
def test_the_scanner_reads_counts_as_python_does(key, value):
    line = f'{{"type": "arrival", "id": "e", "user": "u", "{key}": {value}}}'.encode()

    def decode(record):
        return decode_event(record, positions=3)

    found = decode_records(line + b"\n", np.array([len(line)]), decode, positions=3)
    try:
        expected = decode(line)
    except InputError:
        assert len(found.errors) == 1
    else:
        assert list(events_of(found.batch)) == [replace(expected, count=expected.count or 3)]


def test_simulated_logs_of_both_kinds_teach_the_same_chances(cli):  # noqa: F811
    flags = ["--positions", "1,0.5", "--users", 100, "--runs", 1, "--policy", "uniform"]
    files = ["--write-log", "t.csv", "--write-events", "e.jsonl"]
    [result] = cli("simulate", "paper-mixed", *flags, *files, "--json").json["results"]
    assert result["position_bias"] == pytest.approx([1, 0.5], abs=0.05)
    assert cli("replay", "t.csv", "--state", "table", "--json").json["rewards"] == 20_000
    assert cli("replay", "e.jsonl", "--state", "events", "--positions", 2).status == 0
    for state in ("table", "events"):
        assert Bandit.load(state).position_bias == pytest.approx([1, 0.5], abs=0.05)
    assert "How often positions are seen" in cli("inspect", "table").out
    assert "Give their number" in cli("replay", "t.csv", "--outcomes", "o.csv").err
    assert (
        cli("replay", "t.csv", "--positions", 2, "--out", "d.csv", "--arms", "arm-0,arm-1").status
        == 0
    )
    with Path("d.csv").open() as file:
        assert len(json.loads(next(csv.DictReader(file))["ranking"])) == 2


@pytest.mark.parametrize("positions", ["0", "5", "0.5,1", "a", "1,,1"])
def test_bad_simulated_positions_are_explained(cli, positions):  # noqa: F811
    result = cli("simulate", "paper", "--positions", positions)
    assert result.status == 2 and "position" in result.err and "Give" in result.err


def test_late_clicks_on_rankings_are_simulated(cli):  # noqa: F811
    flags = ["--positions", 2, "--users", 200, "--runs", 1, "--json"]
    results = cli("simulate", "slow-arm", *flags, "--policy", "soft-kmeans-ucb").json["results"]
    assert results[0]["position_bias"][1] == pytest.approx(0.6, abs=0.15)


def test_the_logging_policy_has_a_weight_of_one_however_its_rows_are_ordered(cli):  # noqa: F811
    flags = ["--policy", "soft-kmeans-ucb", "--explore", 0.2, "--show-once"]
    run = ["simulate", "wide-ranked", "--users", 40, "--visits", 10, "--runs", 1]
    assert cli(*run, *flags, "--write-log", "log.jsonl").status == 0
    rows = lines("log.jsonl")
    for row in rows:  # Ten visits share a time, and their clicks are logged first.
        row["time"] //= 10
    write_lines(
        "log.jsonl",
        sorted(
            rows,
            key=lambda row: (
                row["time"],
                row["position"] > 1,
                -row["reward"] * (row["position"] > 1),
            ),
        ),
    )
    arms = ",".join(f"arm-{arm}" for arm in range(20))
    found = cli("evaluate", "log.jsonl", *flags, "--arms", arms, "--json").json
    assert (found["rows"], found["positions"]) == (1200, 3)
    assert found["results"][0]["largest_weight"] == pytest.approx(1)
    assert found["results"][0]["visits_per_user"] == 10
    assert "assumes that a position's reward depends on its arm" in found["verdict"]


def test_a_rankings_rows_count_as_one_unit_of_the_variance():
    luck, rows = random.Random(0), []
    for visit in range(2000):
        reward, arms = luck.randrange(2), luck.sample("abc", 3)
        rows += [
            {"id": visit, "arm": arm, "position": place, "reward": reward, "probability": 1 / 3}
            for place, arm in enumerate(arms, 1)
        ]
    found = evaluate(rows, "uniform", positions=3, columns={"user": "none"})
    assert found.logged_high - found.logged_low == pytest.approx(4 * 0.5 / 2000**0.5, rel=0.05)


@pytest.mark.slow
def test_intervals_cover_the_truth_for_rankings():
    scenario, covered = replace(named_scenario("wide-ranked"), users=40), []
    for seed in range(20):
        readings = read_one_log(draw_world(scenario, seed), skewed, Settings(seed=seed))
        covered += [each.low <= each.truth <= each.high for each in readings]
    assert np.mean(covered) >= 0.9


def test_open_bandits_positions_are_read_only_with_the_flag(cli, public_data):  # noqa: F811
    run = ["evaluate", public_data / "open-bandit/bts-all.csv.gz", "--policy", "uniform", "--json"]
    plain, ranked = cli(*run).json, cli(*run, "--positions", 3).json
    assert (plain["positions"], ranked["positions"], ranked["rows"]) == (0, 3, 10_000)
    assert ranked["results"][0]["value"] == pytest.approx(0.00233371, abs=1e-8)
    assert "position is" in cli(*run, "--positions", 2).err


def test_a_table_with_no_positions_gets_a_warning(cli):  # noqa: F811
    Path("t.csv").write_text("user,arm,reward,slot\nu,a,1,2\n")
    assert "--columns position=NAME" in cli("replay", "t.csv", "--positions", 2).err
    assert "--positions N" in cli("replay", "t.csv", "--columns", "position=slot").err
    cli("replay", "t.csv", "--positions", 2, "--columns", "position=slot", "--state", "s")
    assert len(Bandit.load("s").position_bias) == 2


def test_the_samples_of_rankings_are_read(cli):  # noqa: F811
    assert cli("replay", SAMPLES / "ranked-outcomes.csv", "--json").json["rewards"] == 5
    for line in (SAMPLES / "ranked-decisions.jsonl").read_bytes().splitlines():
        assert decode_event(line) is None and b'"version":2' in line
