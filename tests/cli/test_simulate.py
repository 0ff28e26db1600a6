import csv
import json
import re
import shlex
import shutil
from collections import Counter
from pathlib import Path

import pytest

SAMPLES = Path(__file__).parents[2] / "replay_data"
SMALL = ("--users", 40, "--visits", 25, "--runs", 2)


def rows_of(path):
    with Path(path).open(newline="") as file:
        return list(csv.DictReader(file))


def test_the_usual_policies_are_compared(cli):
    results = cli("simulate", "wide", *SMALL, "--json").json["results"]
    assert results[0]["policy"] == "soft-kmeans-ucb"
    assert min(results, key=lambda each: each["regret"])["policy"] == "known-parameters"
    assert all(each["runs"] == 2 and each["regret_stderr"] > 0 for each in results)


def test_the_table_puts_the_best_policy_first(cli):
    policies = ("--policy", "fixed:arm-4", "--policy", "fixed:arm-2")
    lines = cli("simulate", "one-type", *SMALL, *policies).out.splitlines()
    assert lines[0] == "one-type: 2 runs of 1,000 simulated visits"
    assert lines[3].split() == ["fixed:arm-2", "0", "0", "0.4000", "-", "-"]
    assert lines[4].split()[:2] == ["fixed:arm-4", "150"]


@pytest.mark.slow
def test_a_half_life_helps_when_tastes_change(cli):
    Path("swap.toml").write_text("users = 50\ntypes = [[0.9, 0.1]]\n[change]\nat = 0.5")
    words = ("simulate", "swap.toml", "--policy", "thompson-pooled", "--runs", 2, "--json")
    stuck, decay_factor = (
        cli(*words, *more).json["results"][0] for more in [(), ("--half-life", 100)]
    )
    assert decay_factor["regret"] < stuck["regret"] / 2


@pytest.mark.parametrize("scenario", ["paper-mixed", "news", "slow-arm", "ratings"])
def test_the_two_logs_tell_the_same_story(cli, scenario):
    outputs = ("--write-log", "table.csv", "--write-events", "events.jsonl")
    assert cli("simulate", scenario, *SMALL, "--policy", "ucb-pooled", *outputs).status == 0
    window = ("--reward-window", 5000, "--policy", "uniform")
    assert cli("replay", "events.jsonl", *window, "--outcomes", "joined.csv").status == 0
    written, joined = (
        {row["id"]: (row["user"], row["arm"], row["reward"], row["probability"]) for row in rows}
        for rows in (rows_of("table.csv"), rows_of("joined.csv"))
    )
    assert len(written) == 1000 and written == joined


def test_logged_probabilities_are_true(cli):
    policy = ("--policy", "fixed:arm-0", "--explore", 0.4)
    cli("simulate", "paper", "--users", 100, "--runs", 1, *policy, "--write-log", "log.csv")
    counts = Counter((row["arm"], float(row["probability"])) for row in rows_of("log.csv"))
    assert len(counts) == 4
    for (_, probability), count in counts.items():
        assert count / 10_000 == pytest.approx(probability, abs=0.015)


@pytest.mark.slow
def test_the_sample_logs_come_from_the_commands_beside_them(cli):
    Path("replay_data").mkdir()
    shutil.copy(SAMPLES / "shop.toml", "replay_data")
    for command in re.findall("^streambandit (.*)", (SAMPLES / "README.md").read_text(), re.M):
        assert cli(*shlex.split(command)).status == 0
    # numpy does not promise the same draws for ever, so the shapes are compared and not the bytes.
    for name, mark in [("shop-table.csv", "\n"), ("shop-events.jsonl", "arrival")]:
        ours, shipped = Path("replay_data", name).read_text(), (SAMPLES / name).read_text()
        assert ours.count(mark) == shipped.count(mark)
    assert sum(path.stat().st_size for path in SAMPLES.iterdir()) < 2_000_000


@pytest.mark.slow
def test_a_plot_shows_names_as_text(cli):
    name = r"_$\frac$<b>"
    Path("odd.toml").write_text(
        f"users = 5\ntypes = [[0.5, 0.1]]\narms = [{json.dumps(name)}, 'b']"
    )
    assert cli("simulate", "odd.toml", "--policy", f"fixed:{name}", "--plot", "r.svg").status == 0
    assert r"fixed:_$\frac$&lt;b&gt;: 0" in Path("r.svg").read_text()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["papre"], "Did you mean 'paper'?"),
        (["paper", "--policy", "ucb-k"], "Did you mean 'ucb-kt'?"),
        (["paper", "--runs", "0"], "runs is 0"),
        (["paper", "--plot", "regret.txt"], ".png, .svg or .pdf"),
        (["paper", "--write-log", "-"], "Name a file"),
        (["paper", "--reward-range", "0:5"], "matrix"),
        (["absent.csv"], "Cannot read absent.csv"),
        (["users.csv", "--policy", "known-parameters"], "a matrix has none"),
        (["users.csv", "--write-log", "users.csv"], "also the input"),
    ],
)
def test_bad_usage_is_explained(cli, words, message):
    Path("users.csv").write_text("a,b\n0.1,0.9\n")
    result = cli("simulate", *words)
    assert result.status == 2 and message in result.err
