"""The outcomes of a running service: their unfinished reward window, and the API's fallbacks."""

import random
from pathlib import Path

import msgspec
import pandas as pd
import pytest

from streambandit import Bandit, Engine
from streambandit.evaluation import evaluate
from streambandit.settings import JoinRules
from streambandit.stream.events import Arrival, Outcome, Reward
from tests.logs.helpers import as_json_lines, json_lines_in

START, WINDOW = 1_700_000_000, 300
UNIFORM = ["--policy", "uniform", "--json"]


def served(visits, *, reward=lambda luck, _: luck.random() < 0.5 or None, count=None, **rules):
    """A simulated service's outcomes so far, and those that the end of its windows will add."""
    engine = Engine(
        Bandit(list("abc"), "uniform"), JoinRules(reward_window_seconds=WINDOW - 0.5, **rules)
    )
    luck, outputs = random.Random(1), []
    for visit in range(visits):
        outputs += engine.handle(Arrival(f"e{visit}", f"u{visit}", START + visit, count=count))
        if (value := reward(luck, visit)) is not None:
            outputs += engine.handle(Reward(id=f"e{visit}", reward=float(value)))
    return [
        [msgspec.to_builtins(each) for each in part if isinstance(each, Outcome)]
        for part in (outputs, engine.finish())
    ]


def finished(visits, **options):
    return [row for part in served(visits, **options) for row in part]


def saved(rows, name="outcomes.jsonl"):
    if name.endswith(".csv"):
        pd.DataFrame(rows).drop(columns=["type", "context"]).to_csv(name, index=False)
    else:
        Path(name).write_text(as_json_lines(rows))
    return name


def settled(rows, silence=0):
    last = max(row["time"] for row in rows if row["reward"] == silence)
    return [row["reward"] for row in rows if row["time"] <= last]


def mean(values):
    return pytest.approx(sum(values) / len(values))


@pytest.mark.slow
@pytest.mark.parametrize("name", ["outcomes.jsonl", "outcomes.csv"])
@pytest.mark.parametrize(
    ("options", "flags", "silence"),
    [
        ({}, [], 0),
        ({"count": 2}, ["--positions", "2"], 0),
        ({"reward_range": (0, 90)}, ["--reward-range=0:90"], 0),
        ({"reward_range": (1, 90)}, ["--reward-range=1:90"], 1),
    ],
    ids=["clicks", "rankings", "revenue", "a range without 0"],
)
def test_an_unfinished_window_is_left_out(cli, name, options, flags, silence):
    if "reward_range" in options:
        options = options | {"reward": lambda luck, _: luck.choice([None, luck.uniform(5, 90)])}
    rows, _ = served(900, **options)
    kept = settled(rows, silence)
    for command, key in [("replay", "mean_reward"), ("evaluate", "logged_value")]:
        run = cli(command, saved(rows, name), *UNIFORM, *flags)
        assert run.json[key] == mean(kept)
        assert run.json["unfinished_rows"] == len(rows) - len(kept) > 100
        assert f"window were left out: {len(rows) - len(kept)}," in run.err


def test_a_frame_of_outcomes_loses_its_unfinished_window_too():
    rows, _ = served(900)
    assert evaluate(pd.DataFrame(rows), "uniform").logged_value == mean(settled(rows))


def test_the_first_window_holds_only_clicks(cli):
    log = saved(rows := served(200)[0])
    assert cli("replay", log, *UNIFORM).json["decisions"] == 0
    refusal = cli("evaluate", log, *UNIFORM)
    assert refusal.status == 2 and f"left out: {len(rows)}," in refusal.err
    assert cli("replay", log, *UNIFORM, "--missing-reward", "ignore").json["decisions"] == len(rows)


def test_orders_with_no_silence_yet_get_a_warning(cli):
    rows, _ = served(200, reward=lambda luck, _: luck.choice([None, luck.random()]))
    run = cli("replay", saved(rows), *UNIFORM)
    assert run.json["decisions"] == len(rows) and "yet to close its first" in run.err


def test_each_partition_has_its_own_unfinished_window(cli):
    ahead, behind = served(1500)[0], served(600)[0]
    rows = [row | {"partition": 0} for row in ahead]
    rows += [row | {"id": f"other-{row['id']}", "partition": 1} for row in behind]
    run = cli("replay", saved(rows), *UNIFORM, "--context", "all")
    assert run.json["mean_reward"] == mean(settled(ahead) + settled(behind))
    assert "has no context" in run.err


@pytest.mark.slow
@pytest.mark.parametrize(
    "rows",
    [
        lambda: finished(900),
        lambda: finished(900, reward=lambda luck, at: at > 800 or luck.random() < 0.3 or None),
        lambda: served(900, reward=lambda luck, _: luck.random() < 0.9)[0],
        lambda: served(900, reward=lambda luck, at: at > 800 or luck.random() < 0.3)[0],
        lambda: served(
            900, reward=lambda luck, _: luck.choice([None, luck.random()]), missing_reward="ignore"
        )[0],
        lambda: [
            {key: row[key] for key in ("user", "time", "arm", "reward", "probability")}
            for row in served(900)[0]
        ],
    ],
    ids=["finished", "finished on a run", "zeros sent", "zeros, then a run", "ignored", "not ours"],
)
def test_other_logs_lose_nothing(cli, rows):
    log = saved(rows := rows())
    assert cli("replay", log, *UNIFORM).json["decisions"] == len(rows)
    assert cli("evaluate", log, *UNIFORM).json["rows"] == len(rows)


def test_a_second_replay_learns_the_window_once(cli):
    (early, _), whole = served(900), finished(1500)
    flags = ["--state", "state", "--policy", "ucb-pooled", "--json"]
    assert cli("replay", saved(early), *flags).json["decisions"] == len(settled(early))
    cli("replay", saved(whole), *flags)
    [cluster] = Bandit.load("state").summary().clusters
    assert sum(cluster.pulls) == 1500
    learned = sum(n * rate for n, rate in zip(cluster.pulls, cluster.means, strict=True))
    assert learned == pytest.approx(sum(row["reward"] for row in whole))


def with_fallbacks(arms):
    rows = finished(600)
    fallback = {"reward": 1.0, "probability": 1.0, "fallback": True, "version": 3}
    firsts = [{"id": f"f{n}", "arm": arm, "time": START - 1} for n, arm in enumerate(arms)]
    return [rows[0] | fallback | each for each in firsts] + rows


@pytest.mark.parametrize("name", ["outcomes.jsonl", "outcomes.csv"])
def test_evaluate_leaves_fallbacks_out(cli, name):
    rows = with_fallbacks(["house-ad", "a"])
    run = cli("evaluate", saved(rows, name), *UNIFORM, "--report", "page.html")
    assert (run.json["rows"], run.json["arms"], run.json["fallback_rows"]) == (600, 3, 2)
    assert run.json["results"][0]["effective_rows"] == pytest.approx(600)
    for text in (run.err, Path("page.html").read_text()):
        assert "with a fallback were left out: 2." in text


def test_replay_learns_from_fallbacks_but_puts_no_arm_in_service(cli):
    flags = ["--policy", "ucb-pooled", "--state", "state", "--outcomes", "again.jsonl"]
    run = cli("replay", saved(with_fallbacks(["house-ad", "a"])), *flags, "--context", "all")
    summary = Bandit.load("state").summary()
    assert (sorted(summary.arms), sum(summary.clusters[0].pulls)) == (list("abc"), 601)
    assert "has no context" in run.err
    again = json_lines_in(Path("again.jsonl"))
    assert [(row.get("fallback"), row["version"]) for row in again[1:3]] == [(True, 3), (None, 2)]
    assert cli("evaluate", "again.jsonl", *UNIFORM).json["fallback_rows"] == 2
    cli("replay", "again.jsonl", "--outcomes", "again.csv")
    assert pd.read_csv("again.csv")["probability"].isna().tolist() == [True] * 2 + [False] * 600
