"""Arrivals that exclude some of all the arms in service."""

import csv
import json

import pytest

from streambandit import Bandit, Engine, JoinRules
from streambandit.evaluation import evaluate
from streambandit.limits import MAX_LISTED_ARMS
from streambandit.logs.reading import open_log
from streambandit.logs.replaying import Replay
from streambandit.logs.writing import open_writer
from streambandit.stream.columns import batch_of
from streambandit.stream.events import Arrival, Outcome
from streambandit.stream.sharding import merge_engines, split_engine

MANY = [f"a{number}" for number in range(MAX_LISTED_ARMS + 1)]


def engine_of(arms):
    return Engine(Bandit(arms, "uniform"), JoinRules(reward_window_seconds=1e6))


def test_an_outcome_lists_the_arms_that_were_left_at_its_decision():
    engine = engine_of(list("abc"))
    engine.handle(Arrival("1", "u", 1.0, exclude=["b", "b", "unknown"]))
    engine.bandit.add_arms(["d"])
    engine.handle(Arrival("2", "v", 2.0, exclude=["a"]))
    engine.bandit.retire("c")
    engine.handle(Arrival("3", "u", 3.0, exclude=["d"]))
    saved = engine.to_bytes()
    restored = Engine.from_bytes(saved)
    assert restored.to_bytes() == saved
    parts = [Engine.from_bytes(each.to_bytes()) for each in split_engine(engine, 2, "uv".index)]
    for each in (restored, merge_engines(parts), engine):
        found = [(one.arms, one.exclude, one.version) for one in each.finish()]
        assert found == [(list(left), None, 1) for left in ("ac", "bcd", "ab")]


def test_a_saved_window_takes_nothing_for_each_arm():
    engine, sizes = engine_of(MANY[:2000]), []
    for first in (0, 100):
        engine.process(batch_of([Arrival(f"{first + n}", "u", exclude=["a1"]) for n in range(100)]))
        sizes.append(len(engine.to_bytes()))
    assert sizes[1] - sizes[0] < 100 * 200


@pytest.mark.parametrize("name", ["outcomes.jsonl", "outcomes.csv"])
def test_an_outcome_of_too_many_arms_has_exclude_and_is_read_back(name, tmp_path):
    engine, path, again = engine_of(MANY), tmp_path / name, tmp_path / f"again-{name}"
    engine.process(batch_of([Arrival("1", "u", 1.0, exclude=["a0"]), Arrival("2", "u", 2.0)]))
    results = Engine.from_bytes(engine.to_bytes()).close_windows(None)
    first, second = results.records()
    assert (first.arms, first.exclude, first.version) == (None, ["a0"], 3)
    assert (second.exclude, second.version) == (None, 1)
    with open_writer(path, Outcome) as writer:
        writer.write_columns(results.outcomes)
    with open_writer(again, Outcome) as writer:
        writer.write([first, second])
    assert again.read_text() == path.read_text()
    lines = path.read_text().splitlines()
    rows = list(csv.DictReader(lines) if name.endswith("csv") else map(json.loads, lines))
    assert [int(row["version"]) for row in rows] == [3, 1] and "exclude" not in rows[1]
    # The only arm that this engine knows is excluded.
    with open_log(path) as log, open_writer(again, Outcome) as writer:
        Replay(log, engine_of(["a0"]), None, writer).run(lambda _: None, keep_windows_open=False)
    assert again.read_text() == path.read_text()


def test_evaluate_offers_only_the_arms_that_were_left():
    rows = [
        {"id": n, "user": "u", "time": n, "arm": "abc"[n % 3], "reward": n % 2, "probability": 0.5}
        | {"arms": None, "version": 3, "exclude": ["bca"[n % 3]]}
        for n in range(300)
    ]
    [result] = evaluate(rows, ["uniform"]).results
    assert result.mean_weight == pytest.approx(1.0)


def test_the_gain_counts_the_arms_that_were_left():
    payoffs = []
    for arms in (MANY[:3], MANY):
        engine = engine_of(arms)
        engine.process(batch_of([Arrival(f"{n}", "u", exclude=arms[2:]) for n in range(5)]))
        engine.finish()
        payoffs.append(engine.payoff)
    listed = engine_of(MANY[:3])
    listed.process(batch_of([Arrival(f"{n}", "u", arms=MANY[:2]) for n in range(5)]))
    listed.finish()
    assert listed.payoff.any() and all((each == listed.payoff).all() for each in payoffs)
