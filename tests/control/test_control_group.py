"""The control group, and the lift over it. All traffic is simulated."""

import csv
import json
from pathlib import Path

import numpy as np
import pytest

from benchmarks.lift_trials import trial
from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.evaluation import evaluate
from streambandit.stream.columns import batch_of
from streambandit.stream.events import Arrival, DecisionEvent, Reward
from streambandit.stream.sharding import merge_engines, split_engine
from tests.cli.conftest import cli  # noqa: F401

SCORES = {"a": {"score": 1}, "b": {"score": 3}, "c": {"score": 2}}


def engine_with(control, baseline="old", policy="fixed:new", **rules):
    bandit = Bandit(["new", "old", *SCORES], policy)
    return Engine(bandit, JoinRules(control=control, baseline=baseline, **rules))


def serve(engine, rates, visits=6000, users=2000, first=0, count=None):
    random = np.random.default_rng(first)
    arrivals = [Arrival(str(n), f"u{n % users}", count=count) for n in range(first, first + visits)]
    decisions = engine.process(batch_of(arrivals)).by_row(DecisionEvent)
    rewards = [
        Reward(id=each.id, reward=1.0, arm=shown.arm if count else None)
        for _, each in decisions
        for shown in each.ranked()
        if random.random() < rates.get(shown.arm, 0.0)
    ]
    engine.process(batch_of(rewards))
    return engine


def held_out(share, units):
    results = engine_with(share).process(batch_of([Arrival(*each) for each in units])).records()
    return {each.user or each.id for each in results if each.control}


def test_the_share_is_by_user_or_else_by_id_and_raising_it_moves_nobody_out():
    users = [(f"e{n}", f"u{n}") for n in range(3000)]
    few, more = held_out(0.1, users), held_out(0.3, users)
    assert few < more and (len(few), len(more)) == pytest.approx((300, 900), abs=70)
    assert held_out(0.1, [(f"other{key}", user) for key, user in users]) == few
    assert held_out(0.1, [(user, None) for _, user in users]) == few
    assert sorted(held_out(0.1, users[:40])) == ["u1", "u20", "u34", "u37", "u7"], (
        "the same in every process and release"
    )


@pytest.mark.parametrize(
    ("fields", "blocked", "arms"),
    [
        ({}, [], ["old"]),
        ({"baseline": "c", "candidates": SCORES}, [], ["c"]),
        ({"candidates": SCORES}, [], ["b"]),
        ({"candidates": SCORES, "count": 2}, [], ["b", "c"]),
        ({"candidates": SCORES, "arms": ["a", "c"], "exclude": ["c"]}, [], ["a"]),
        ({"baseline": ["c", "a", "b"], "count": 2}, ["a"], ["c", "b"]),
        ({"baseline": ["c", "a"]}, [], ["c"]),
        ({"baseline": "c"}, ["c"], ["old"]),
        ({"baseline": 7}, [], ["7"]),
    ],
)
def test_the_control_group_gets_the_first_baseline_that_is_allowed(fields, blocked, arms):
    engine = engine_with(1)
    engine.bandit.block(*blocked)
    [decision] = engine.handle(Arrival("e", "u", **fields))
    assert [(each.arm, each.probability) for each in decision.ranked()] == [(a, 1) for a in arms]
    assert (decision.control, decision.version) == (True, 3)
    outcomes = Engine.from_bytes(engine.to_bytes()).finish()
    assert [(each.arm, each.control) for each in outcomes] == [(arm, True) for arm in arms]


def test_a_visit_with_no_baseline_is_in_neither_group():
    engine = engine_with(0.5)
    for number in range(40):
        [decision] = engine.handle(Arrival(str(number), str(number), arms=["new", "a"]))
        assert decision.arm == "new" and not decision.control
    assert {each.control for each in engine.finish()} == {None}
    report = engine.report()
    assert (report.uncompared_visits, report.groups.treatment.visits) == (40, 0)
    assert "no baseline" in report.warnings[0]


def test_the_learner_learns_from_the_control_group():
    engine = engine_with(1, policy="soft-kmeans-ucb")
    for number in range(300):
        engine.handle(Arrival(str(number), None, baseline="abc"[number % 3]))
        engine.handle(Reward(id=str(number), reward=number % 3 == 2))
    assert engine.report().lift is None and engine.report().groups.control.visits == 300
    assert engine.bandit.predict(None)["c"] > 0.9


@pytest.mark.parametrize("sign", [1, -1])
def test_the_lift_counts_only_finished_windows(sign):
    engine = serve(
        engine_with(0.5, reward_window_seconds=1e6), {"new": 0.3 + sign / 10, "old": 0.3}
    )
    assert engine.report().lift is None and not engine.report().groups.control.visits
    engine.finish()
    lift, groups = engine.report().lift, engine.report().groups
    assert lift.low < sign / 10 < lift.high and lift.low * lift.high > 0
    assert lift.value == pytest.approx(groups.treatment.mean - groups.control.mean)
    assert groups.treatment.visits + groups.control.visits == 6000 and engine.report().fits_share


def test_a_ranking_is_one_visit_with_the_sum_of_its_rewards():
    engine = engine_with(0.5, ["a", "b"], reward_window_seconds=1e6)
    serve(engine, {"a": 1, "b": 1, "c": 1, "new": 0, "old": 1}, 900, count=2).finish()
    groups = engine.report().groups
    assert (groups.treatment.mean, groups.control.mean) == (1, 2)
    assert groups.treatment.visits + groups.control.visits == 900


def test_a_new_share_or_baseline_starts_afresh_and_older_windows_do_not_count():
    engine = serve(engine_with(0.5), {"new": 0.5}, 2000)
    engine.finish()
    engine.configure(explore=0.1, control=0.5)
    assert engine.report().lift
    for change in ({"control": 0.6}, {"baseline": "a"}):
        serve(engine, {}, 50, first=10_000 * len(str(change))).configure(**change)
        assert {each.control for each in engine.finish()} == {True, False}
        assert engine.report().groups.control.visits == 0


def test_partitions_add_up_to_the_same_report():
    whole = serve(engine_with(0.3, reward_window_seconds=1e6), {"new": 0.4, "old": 0.3})
    parts = split_engine(whole, 3, lambda user: int(user[1:]) % 3)
    for engine in (whole, *parts):
        engine.finish()
    seen = parts[1].overview(part.tally for part in (parts[0], parts[2])).report()
    for report in (merge_engines(parts).report(), seen):
        assert (report.lift, report.groups) == (whole.report().lift, whole.report().groups)


@pytest.mark.parametrize(("users", "words"), [(range(900), "why one group"), ([0], "a robot")])
def test_it_says_when_the_sizes_do_not_fit_the_share(users, words):
    engine, out = engine_with(0.5), held_out(0.5, [(str(n), f"u{n}") for n in range(900)])
    kept = [user for n in users if (user := f"u{n}") not in out or n % 3 == 0]
    engine.process(batch_of([Arrival(str(n), kept[n % len(kept)]) for n in range(1200)]))
    engine.finish()
    assert not engine.report().fits_share and words in engine.report().warnings[0]


@pytest.mark.slow
def test_the_interval_holds_for_one_who_always_looks_and_finds_a_large_lift():
    none, large = ([trial(lift, 0.5, 20_000, 50_000, s) for s in range(15)] for lift in (0.0, 1.0))
    assert sum(missed for missed, _, _ in none + large) <= 1
    assert all(np.isfinite(needed) for _, _, needed in large)


@pytest.mark.parametrize("wrong", [{"control": 1.5}, {"control": True}, {"baseline": ["a", "a"]}])
def test_a_wrong_share_or_baseline_is_refused(wrong):
    with pytest.raises(InputError, match=next(iter(wrong))):
        JoinRules(**wrong)


@pytest.mark.parametrize("name", ["out.csv", "out.jsonl"])
def test_replay_marks_the_groups_and_evaluate_leaves_the_control_out(cli, name):  # noqa: F811
    lines = [
        json.dumps(event)
        for n in range(1500)
        for event in (
            {"type": "arrival", "id": n, "user": n % 500, "time": n, "baseline": "old"},
            {"type": "reward", "id": n, "time": n, "reward": n % 2},
        )
    ]
    Path("e.jsonl").write_text("\n".join(lines))
    flags = ["e.jsonl", "--arms", "new,old", "--policy", "uniform", "--outcomes", name]
    assert "control" not in cli("replay", *flags, "--out", "-").out + Path(name).read_text()
    groups = cli("replay", *flags, "--control", 0.3, "--state", "s", "--json").json["groups"]
    assert groups == cli("inspect", "s", "--json").json["report"]["groups"]
    assert "Not yet known" in cli("inspect", "s").out
    with Path(name).open() as file:
        rows = list(csv.DictReader(file) if name.endswith("csv") else map(json.loads, file))
    controls = [row for row in rows if row["control"] in (True, "true")]
    assert len(controls) == groups["control"]["visits"] and {r["arm"] for r in controls} == {"old"}
    found = evaluate(name, "fixed:new", context="all")
    assert (found.control_rows, found.rows) == (len(controls), 1500 - len(controls))
    assert found.results[0].mean_weight == pytest.approx(1, abs=0.1)
    again = cli("replay", name, "--outcomes", "-").out.splitlines()
    assert sum(json.loads(line)["control"] for line in again) == len(controls)
