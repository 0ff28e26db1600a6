"""Open windows, while their users and arms come and go, and with several rewards."""

import numpy as np
import pytest

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.limits import MAX_ARMS
from streambandit.stream.events import Arrival, Outcome, Reward
from tests.stream.test_engine import feed, learned, new_engine, only
from tests.visits import ARMS, table


@pytest.mark.parametrize("limit", [{"user_limit": 2}, {"user_idle_seconds": 1}])
def test_eviction_loses_no_open_decision(limit):
    engine = Engine(
        Bandit(["given"], arm_idle_seconds=20, **limit), JoinRules(reward_window_seconds=100)
    )
    feed(engine, *(Arrival(str(n), f"u{n}", float(n), [f"story{n}"]) for n in range(10)))
    engine.advance(60.0)
    assert (engine.pending, engine.bandit.user_count <= 2) == (10, True)
    feed(engine, Reward(id="0", time=61.0, reward=1.0))
    engine.advance(100.5)
    summary = engine.bandit.summary()
    assert summary.clusters[0].means[summary.arms.index("story0")] == 1
    assert engine.pending == 9


def test_a_user_forgotten_through_the_bandit_leaves_the_engine_too():
    engine = Engine(Bandit(ARMS, user_limit=1))
    feed(engine, Arrival("1", "private"), Arrival("2", "other"))
    feed(engine, Reward(id="0", reward=1.0), Reward(id="3", user="private", reward=1.0))
    assert engine.bandit.forget("private")
    assert b"private" not in engine.to_bytes()
    assert (engine.pending, engine.counts.forgotten_users) == (1, 1)
    assert [outcome.user for outcome in only(Outcome, engine.finish())] == ["other"]


@pytest.mark.parametrize("saver", [lambda engine: engine, lambda engine: engine.bandit])
def test_a_new_engine_waits_for_no_decision_of_an_old_one(saver, tmp_path):
    engine = new_engine()
    feed(engine, Arrival("1", "u"))
    saver(engine).save(tmp_path / "state")
    assert Engine(Bandit.load(tmp_path / "state")).pending == 0


def test_an_anonymous_arrival_is_joined_and_learned_from():
    engine = new_engine()
    feed(engine, Arrival("1", None, 0.0), Arrival("2", None, 0.0))
    engine = Engine.from_bytes(engine.to_bytes())
    assert engine.pending == 2
    outputs = feed(engine, Reward(id="1", user="since logged in", reward=1.0)) + engine.finish()
    assert [(each.user, each.reward) for each in outputs] == [(None, 1), (None, 0)]
    assert (learned(engine), engine.bandit.user_count, engine.pending) == (2, 0, 0)


@pytest.mark.parametrize("arrives_at", [0, 1, 3])
@pytest.mark.parametrize(("rule", "earned"), [("first", 0.1), ("sum", 0.8), ("max", 0.7)])
def test_several_rewards_combine_and_a_repeat_counts_once(rule, earned, arrives_at):
    engine = new_engine(combine_rewards=rule)
    click, purchase = Reward(id="e", time=1.0, reward=0.1), Reward(id="e", time=2.0, reward=0.7)
    events, outputs = [click, purchase, click], []
    events.insert(arrives_at, Arrival("e", "u", 0.0, shown="a"))
    for event in events:
        outputs += engine.handle(event)
        engine = Engine.from_bytes(engine.to_bytes())
    [outcome] = only(Outcome, outputs + engine.finish())
    counts, expected = engine.counts, pytest.approx(earned)
    assert (outcome.reward, counts.reward_total) == (expected, expected)
    assert engine.bandit.describe_user("u").successes == {"a": expected}
    assert (counts.rewards, counts.differing_rewards) == (1, rule == "first")
    assert counts.repeated_rewards + counts.combined_rewards == 2


def test_a_sum_is_cut_to_the_range_and_ends_with_its_window():
    engine = new_engine(combine_rewards="sum")
    feed(engine, Arrival("e", "u", 0.0), *(Reward(id="e", time=t, reward=0.6) for t in (1, 2)))
    outcome, late = engine.advance(11.0) + feed(engine, Reward(id="e", time=11.0, reward=0.5))
    assert (outcome.reward, late.reason, engine.counts.clipped_rewards) == (1, "late", 1)


@pytest.mark.parametrize("arrivals", [[], [Arrival("e", "u", 5.0)]], ids=["early", "open"])
def test_one_decision_takes_a_limited_number_of_rewards_and_a_refusal_closes_nothing(arrivals):
    engine = new_engine(combine_rewards="max")
    feed(engine, Arrival("old", "u", 0.0), Arrival("next", "u", 5.0), *arrivals)
    feed(engine, *(Reward(id="e", reward=n / 1000) for n in [*range(1000), 0]))
    with pytest.raises(InputError, match="1,000 rewards, which is the limit"):
        engine.handle(Reward(id="e", time=12.0, reward=1.0))
    assert Engine.from_bytes(engine.to_bytes()).finish()[0].id == "old"


def test_an_early_reward_whose_arm_has_no_room_left_is_handed_back():
    engine, early = new_engine("uniform", range(MAX_ARMS - 1)), Reward(id="e", reward=1.0, arm="x")
    feed(engine, early, Arrival("other", "u", arms=["y"]))
    decision, dropped = engine.handle(Arrival("e", "u"))
    assert (decision.id, dropped.event, engine.pending) == ("e", early, 2)


@pytest.mark.parametrize("rows", [10, 6000])
def test_an_id_used_again_is_told_from_a_true_repeat(rows):
    def day(start, reward):
        ids, times = list(map(str, range(rows))), start + np.arange(rows, dtype=float)
        return table(["u"] * rows, ["a"] * rows, np.full(rows, reward), ids, times)

    engine = new_engine()
    engine.process(day(0, 0.0))
    engine = Engine.from_bytes(engine.to_bytes())
    engine.process(day(0, 0.0))
    feed(engine, Arrival("1", "u", 1.0))
    assert (engine.counts.repeated_arrivals, engine.counts.differing_repeats) == (rows + 1, 0)
    engine.process(day(0, 1.0))
    engine.process(day(86_400, 0.0))
    feed(engine, Arrival("1", "another", 1.0))
    assert engine.counts.differing_repeats == pytest.approx(2 * rows + 1, abs=rows // 1000)
