import math
from collections import Counter

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.stream.events import (
    Arrival,
    DecisionEvent,
    DroppedReward,
    Forget,
    Outcome,
    Reward,
)
from tests.visits import ARMS, assert_sums_equal_recount, logged_visits


def new_engine(policy="soft-kmeans-ucb", arms=ARMS, **rules):
    return Engine(Bandit(arms, policy), JoinRules(**{"reward_window_seconds": 10} | rules))


def feed(engine, *events):
    return [output for event in events for output in engine.handle(event)]


def only(kind, outputs):
    return [output for output in outputs if isinstance(output, kind)]


def learned(engine):
    clusters = engine.bandit.summary().clusters
    return round(sum(sum(cluster.pulls) for cluster in clusters), 3)


def test_a_reward_joins_its_arrival_and_repeats_count_once():
    engine = new_engine()
    arrival, reward = Arrival("e", "u", 100.0), Reward(id="e", time=103.0, reward=1.0)
    decision, outcome = feed(engine, arrival, arrival, reward, reward)
    assert outcome == Outcome("e", "u", 100.0, decision.arm, 1.0, 0.25)
    assert engine.advance(200.0) == feed(engine, arrival, reward) == []
    counts = engine.counts
    assert (counts.decisions, counts.rewards, counts.rewards_for_ours) == (1, 1, 1)
    assert (counts.repeated_arrivals, counts.repeated_rewards, learned(engine)) == (2, 2, 1)


def test_a_reward_may_overtake_its_arrival():
    engine = new_engine()
    outputs = feed(engine, Reward(id="e", time=103.0, reward=1.0), Arrival("e", "u", 100.0))
    assert [type(output) for output in outputs] == [DecisionEvent, Outcome]


def test_late_unmatched_and_misaddressed_rewards_are_handed_back():
    engine = new_engine()
    outputs = feed(
        engine,
        Arrival("a", "u", 100.0),
        Arrival("b", "u", 100.0),
        Arrival("edge", "u", 100.1),
        Reward(id="a", user="other", time=101.0, reward=1.0),
        Reward(id="nobody", time=105.0, reward=1.0),
        Reward(id="edge", time=110.1, reward=1.0),
        Reward(id="b", time=111.0, reward=1.0),
    )
    dropped = only(DroppedReward, outputs + engine.finish())
    assert [(each.event.id, each.reason) for each in dropped] == [
        ("a", "other-user"),
        ("b", "late"),
        ("nobody", "unmatched"),
    ]
    counts = engine.counts
    assert (counts.rewards, counts.late_rewards, counts.unmatched_rewards) == (1, 1, 2)


@pytest.mark.parametrize(
    ("rules", "rewards", "successes"),
    [
        ({}, [0.0], [0.0]),
        ({"reward_range": (-1, 1)}, [0.0], [0.5]),
        ({"reward_range": (1, 5)}, [1.0], [0.0]),
        ({"missing_reward": "ignore"}, [], []),
    ],
)
def test_what_silence_means(rules, rewards, successes):
    engine = new_engine(**rules)
    feed(engine, Arrival("e", "u", 100.0))
    assert (engine.advance(110.0), engine.pending) == ([], 1)
    assert [outcome.reward for outcome in engine.advance(110.5)] == rewards
    assert list(engine.bandit.describe_user("u").successes.values()) == successes
    assert (engine.pending, engine.counts.missing_rewards) == (0, 1)


def test_without_times_the_window_is_counted_in_arrivals():
    engine = new_engine()
    assert not only(Outcome, feed(engine, *(Arrival(str(n), "u") for n in range(11))))
    assert [each.id for each in only(Outcome, feed(engine, Arrival("11", "u")))] == ["0"]


def test_in_shadow_mode_the_shown_arm_gets_the_reward_or_its_absence():
    engine = new_engine("fixed:a")
    outputs = feed(
        engine,
        Arrival("1", "u", shown="b", probability=0.5),
        Arrival("2", "u"),
        Reward(id="2", reward=1.0, arm="elsewhere"),
    )
    outcomes = only(Outcome, outputs + engine.finish())
    assert [(each.arm, each.reward, each.probability) for each in outcomes] == [
        ("elsewhere", 1.0, None),
        ("b", 0.0, 0.5),
    ]
    assert engine.bandit.describe_user("u").pulls == {"b": 1, "elsewhere": 1}
    assert (engine.counts.rewards_for_ours, engine.pending) == (0, 0)


@pytest.mark.parametrize("position", [0, 1, 3])
def test_one_wild_time_closes_no_window(position):
    engine = new_engine()
    events = [Arrival(str(n), "u", 100.0 + n) for n in range(5)]
    events[position:position] = [Arrival("wild", "w", 4e9), Reward(id="wild", time=4e9, reward=1)]
    assert [each.id for each in only(Outcome, feed(engine, *events))] == ["wild"]
    assert (engine.clock, engine.counts.time_jumps) == (104.0, 1)


def test_a_real_gap_is_believed_and_the_event_after_it_gets_its_whole_window():
    engine = new_engine()
    feed(engine, Arrival("1", "u", 100.0), Arrival("2", "u", 101.0), Arrival("3", "u", 5000.0))
    assert [each.id for each in only(Outcome, feed(engine, Arrival("4", "u", 5001.0)))] == [
        "1",
        "2",
    ]
    assert only(Outcome, feed(engine, Reward(id="3", time=5009.0, reward=1.0)))
    assert engine.counts.time_jumps == 0


@pytest.mark.parametrize("policy", ["soft-kmeans-ucb", "kmeans-ucb:threshold=1", "ucb-pooled"])
def test_a_burst_does_not_all_go_to_one_untried_arm(policy):
    engine = new_engine(policy, arms=["good", "poor"])
    random = np.random.default_rng(0)
    is_good = random.random(20_000) < 0.7
    rewards = random.random(20_000) < np.where(is_good, 0.2, 0.05)
    users = [f"old{n % 100}" for n in range(20_000)]
    engine.bandit.learn_many(users, np.where(is_good, "good", "poor"), rewards)
    engine.bandit.add_arms(["untried"])
    burst = feed(engine, *(Arrival(str(n), f"u{n}", 100.0) for n in range(5000)))
    arms = Counter(decision.arm for decision in burst)
    assert 1 <= arms["untried"] < 2500


def test_an_early_click_guides_its_user_at_once_and_the_clusters_when_its_window_closes():
    engine = new_engine(reward_window_seconds=7 * 86400)
    users, arms, rewards = logged_visits(8000, users=200, types=4)
    engine.bandit.learn_many([f"old-{user}" for user in users], arms, rewards)
    before = learned(engine)
    feed(engine, *(Arrival(str(n), f"u{n}", 0.0, shown=ARMS[n % 4]) for n in range(40)))
    feed(engine, *(Reward(id=str(n), time=60.0, reward=1.0) for n in range(4)))
    assert [engine.bandit.choose(f"u{n}").arm for n in range(4)] == ARMS
    assert learned(engine) == before
    engine.advance(7 * 86400 + 1)
    assert engine.bandit.describe_user("u2").successes == {"c": 1}
    assert engine.pending == 0


def test_rewards_are_learned_at_once_where_every_arrival_is_answered():
    engine = new_engine("ucb-pooled")
    feed(engine, *(Arrival(str(n), "u", 0.0) for n in range(50)))
    feed(engine, *(Reward(id=str(n), time=1.0, reward=n % 2) for n in range(50)))
    assert learned(engine) == 50


def test_forgetting_takes_open_windows_too(tmp_path):
    engine = new_engine()
    events = [Arrival("1", "private"), Arrival("2", "other"), Arrival("3", "private")]
    feed(engine, *events, Reward(id="0", user="private", reward=1.0))
    engine.save(tmp_path / "state")
    feed(engine, Forget("private"))
    bare = Bandit.load(tmp_path / "state")
    bare.forget("private")
    bare.save(tmp_path / "state")
    for each in (engine, Engine.load(tmp_path / "state")):
        assert b"private" not in each.to_bytes()
        assert each.pending == 1
        assert [outcome.user for outcome in each.finish()] == ["other"]


def test_events_still_on_their_way_do_not_bring_a_forgotten_user_back():
    engine, arrival = new_engine(), Arrival("1", "private")
    feed(engine, arrival, Forget("private"))
    outputs = feed(engine, arrival, Reward(id="1", user="private", reward=1.0))
    assert [output.reason for output in outputs] == ["late"]
    assert b"private" not in engine.to_bytes()


def test_an_idle_arm_stays_until_its_windows_have_taught_the_clusters():
    engine = Engine(Bandit(["given"], arm_idle_seconds=10), JoinRules(reward_window_seconds=100))
    feed(engine, Arrival("1", "u", 0.0, ["story"]), Arrival("2", "u", 1.0, ["story"]))
    engine.advance(50.0)
    engine.advance(102.0)
    assert engine.bandit.describe_user("u").pulls == {"story": 2}
    engine.advance(120.0)
    assert engine.bandit.arms == ["given"]


@pytest.mark.parametrize(("named", "probability"), [("aaaa", 1.0), ("baba", None)])
def test_an_outcome_has_our_probability_only_if_rewards_echo_our_arms(named, probability):
    engine = new_engine("fixed:a")
    for n, arm in enumerate(named):
        *_, outcome = feed(engine, Arrival(str(n), "u"), Reward(id=str(n), reward=1.0, arm=arm))
    assert (outcome.arm, outcome.probability) == ("a", probability)


def test_the_pending_limit_refuses_only_while_the_oldest_window_is_unanswered():
    engine = new_engine(pending_limit=2)
    feed(engine, Arrival("1", "u", 0.0), Arrival("2", "u", 0.0))
    with pytest.raises(InputError, match="--pending-limit"):
        engine.handle(Arrival("3", "u", 1.0))
    feed(engine, Reward(id="1", reward=1.0), Arrival("3", "u", 1.0), Arrival("4", "u", 10.5))
    assert engine.counts.decisions == 4


@pytest.mark.parametrize(
    "event",
    [
        Arrival("1", "another user"),
        Arrival("2", "u", math.nan),
        Arrival("2", "u", arms=[]),
        Arrival("2", "u", arms=["new", ""]),
        Arrival("2", "u", shown="new", probability=0.0),
        Reward(id="1", reward=math.nan),
        Reward(id="1", reward=2.0, arm="new"),
        {"type": "arrival"},
    ],
)
def test_a_refused_event_changes_nothing(event):
    engine = new_engine()
    feed(engine, Arrival("1", "u"))
    before = engine.to_bytes()
    with pytest.raises(InputError):
        engine.handle(event)
    assert engine.to_bytes() == before


ids, users = st.integers(0, 40), st.integers(0, 5)
some_arms = st.none() | st.lists(st.sampled_from([*ARMS, "e"]), min_size=1, max_size=3)
times = st.none() | st.floats(0, 60) | st.just(1e9)
any_event = st.one_of(
    st.builds(lambda n, *rest: Arrival(str(n), f"u{n % 6}", *rest), ids, times, some_arms),
    st.builds(
        Reward,
        id=ids.map(str),
        time=times,
        reward=st.sampled_from([0.0, 0.5, 1.0]),
        arm=st.none() | st.sampled_from(ARMS),
    ),
    st.builds(Forget, users.map("u{}".format)),
)


@pytest.mark.slow
@given(st.lists(any_event, min_size=20, max_size=80), st.sets(st.integers(0, 80)))
def test_a_reload_at_any_point_changes_no_output(events, reloads):
    steady, reloaded = (
        Engine(Bandit(ARMS, explore=0.3, half_life=30), JoinRules(reward_window_seconds=10))
        for _ in range(2)
    )
    for position, event in enumerate(events):
        if position in reloads:
            reloaded = Engine.from_bytes(reloaded.to_bytes())
        assert reloaded.handle(event) == steady.handle(event)
    assert reloaded.finish() == steady.finish()
    assert (reloaded.counts, steady.pending) == (steady.counts, 0)
    assert_sums_equal_recount(steady.bandit)
    counts = steady.counts
    accounted = counts.rewards + counts.repeated_rewards + counts.late_rewards
    assert accounted + counts.unmatched_rewards == len(only(Reward, events))
