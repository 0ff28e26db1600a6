"""Each position of a ranking has its own reward or silence."""

import random
from collections import Counter

import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.stream.columns import batch_of
from streambandit.stream.events import Arrival, DecisionEvent, Forget, Outcome, Reward
from streambandit.stream.sharding import merge_engines, split_engine
from tests.stream.test_against_reference import disorderly_events
from tests.visits import ARMS


def ranked_engine(**rules):
    engine = Engine(Bandit(ARMS), JoinRules(reward_window_seconds=60, **rules))
    [decision] = engine.handle(Arrival("e", "u", 0.0, context={"k": 1}, count=3))
    return engine, [each.arm for each in decision.ranking], decision


def rows(outputs):
    return [(each.id, each.position, each.arm, each.reward) for each in outputs]


def test_a_click_goes_to_its_position_and_the_others_close_in_silence():
    engine, (first, second, third), decision = ranked_engine()
    assert (decision.arm, decision.probability, decision.version) == (first, 0.25, 2)
    assert rows(engine.handle(Reward(id="e", reward=1, arm=second))) == [("e", 2, second, 1.0)]
    assert engine.handle(Reward(id="e", reward=1, arm=second)) == []
    assert engine.pending == 3, "a click waits for the silences beside it"
    silent = Engine.from_bytes(engine.to_bytes()).advance(100.0)
    assert rows(silent) == [("e", 1, first, 0.0), ("e", 3, third, 0.0)]
    assert all((each.probability, each.context) == (0.25, {"k": 1}) for each in silent)


def test_a_reward_with_no_arm_is_the_firsts_and_one_with_another_arm_is_handed_back():
    engine, arms, _ = ranked_engine()
    [dropped] = engine.handle(Reward(id="e", reward=1, arm="elsewhere"))
    assert dropped.reason == "other-arm" and "elsewhere" not in engine.bandit.arms
    assert rows(engine.handle(Reward(id="e", reward=1))) == [("e", 1, arms[0], 1.0)]
    engine.advance(100.0)
    assert [each.reason for each in engine.handle(Reward(id="e", reward=1, arm=arms[1]))] == [
        "late"
    ]


@pytest.mark.parametrize(("rule", "earned"), [("first", 0.25), ("sum", 0.75)])
def test_clicks_on_several_arms_may_all_come_before_their_arrival(rule, earned):
    engine = Engine(Bandit(["a", "b"]), JoinRules(combine_rewards=rule))
    clicks = [("a", 0.25), ("b", 0.25), ("b", 0.5), ("a", 0.25)]
    assert not any(engine.handle(Reward(id="e", reward=each, arm=arm)) for arm, each in clicks)
    _, *outcomes = engine.handle(Arrival("e", "u", count=2)) + engine.finish()
    assert {each.arm: each.reward for each in outcomes} == {"a": 0.25, "b": earned}


def test_the_limit_counts_positions_and_closes_only_whole_rankings():
    engine, arms, _ = ranked_engine(pending_limit=4)
    engine.handle(Reward(id="e", reward=1))
    with pytest.raises(InputError, match="which is the limit"):
        engine.handle(Arrival("f", "u", count=2))
    for arm in arms[1:]:
        engine.handle(Reward(id="e", reward=1, arm=arm))
    engine.handle(Arrival("f", "u", count=2))
    assert not engine.is_open("e") and len(engine.finish()) == 2


def test_forgetting_splitting_and_merging_keep_rankings_whole():
    engine, _, decision = ranked_engine()
    for user in "vw":
        engine.handle(Arrival(f"e-{user}", user, 0.0, count=2))
    engine.handle(Forget("v"))
    merged = merge_engines(split_engine(engine, 2, lambda user: user == "w"))
    assert merged.decision("e") == (decision, False) and merged.pending == 5
    assert sorted(rows(merged.finish())) == sorted(rows(engine.finish()))


@pytest.mark.slow
@given(
    seed=st.integers(0, 10**6),
    rules=st.builds(
        JoinRules,
        reward_window_seconds=st.just(10.0),
        combine_rewards=st.sampled_from(["first", "sum"]),
        pending_limit=st.sampled_from([7, 1000]),
    ),
    show_once=st.booleans(),
    size=st.integers(15, 90),
)
def test_in_any_disorder_each_position_has_one_outcome(seed, rules, show_once, size):
    events, luck = disorderly_events(seed, 120, seed % 2, 0.7), random.Random(seed)
    events = [each for each in events if not isinstance(each, Forget)]
    for event in events:
        if isinstance(event, Arrival):
            event.count, event.shown = luck.choice([1, 2, 3]), None
        else:
            event.arm = luck.choice([None, *ARMS])
    whole, parts = (Engine(Bandit(ARMS, explore=0.1, show_once=show_once), rules) for _ in range(2))
    expected, found = whole.process(batch_of(events)).records() + whole.finish(), []
    for start in range(0, len(events), size):
        found += parts.process(batch_of(events[start : start + size])).records()
        parts = Engine.from_bytes(parts.to_bytes())
    assert found + parts.finish() == expected
    shown = Counter(
        (decision.id, position, each.arm, each.probability)
        for decision in expected
        if isinstance(decision, DecisionEvent)
        for position, each in enumerate(decision.ranking, 1)
    )
    outcomes = [each for each in expected if isinstance(each, Outcome)]
    assert Counter((o.id, o.position, o.arm, o.probability) for o in outcomes) == shown
    counts = whole.counts
    fates = counts.rewards + counts.combined_rewards + counts.repeated_rewards
    fates += counts.late_rewards + counts.unmatched_rewards
    assert fates == sum(isinstance(each, Reward) and each.reward <= 1 for each in events)
    assert whole.pending == 0 and whole.bandit.summary() == parts.bandit.summary()
