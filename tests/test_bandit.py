import logging
import math
from collections import Counter

import numpy as np
import pytest

from streambandit import Bandit, InputError
from streambandit.limits import MAX_ARMS
from tests.visits import ARMS, CLUSTERING_POLICIES, logged_visits, serve


def total_pulls(bandit):
    return sum(sum(cluster.pulls) for cluster in bandit.summary().clusters)


def test_ties_break_at_random_from_the_seed():
    def first_choices(seed):
        return Bandit(ARMS, seed=seed).choose_many([f"u{n}" for n in range(400)])

    assert first_choices(1).arms == first_choices(1).arms != first_choices(2).arms
    assert set(first_choices(1).probabilities) == {0.25}
    assert min(Counter(first_choices(1).arms).values()) > 70


@pytest.mark.parametrize("policy", CLUSTERING_POLICIES)
def test_a_new_arm_is_tried_promptly_in_every_cluster(policy):
    bandit = Bandit(ARMS, policy)
    serve(bandit, 6000, users=60)
    bandit.add_arms(["new"])
    decisions = serve(bandit, 300, users=60, seed=1)
    clusters = {decision.cluster for decision in decisions}
    assert len(clusters) >= 3
    assert {decision.cluster for decision in decisions if decision.arm == "new"} == clusters


@pytest.mark.parametrize("reward", [math.inf, -0.1, 1.5, "1", [1]])
def test_a_bad_reward_is_refused_and_changes_nothing(reward):
    bandit = Bandit(ARMS)
    with pytest.raises(InputError, match="from 0 to 1"):
        bandit.learn("u", "new", reward)
    assert (bandit.user_count, bandit.arms) == (0, ARMS)


@pytest.mark.parametrize("reward", [True, 1, np.float32(1), np.int64(1), np.True_])
def test_any_kind_of_number_is_a_reward(reward):
    bandit = Bandit(ARMS)
    bandit.learn(np.str_("u"), "a", reward)
    assert bandit.describe_user("u").successes == {"a": 1.0}


@pytest.mark.parametrize("name", [7.5, True, math.nan, "", "x" * 2000, "\ud800", ["a"], b"a"])
def test_a_bad_name_is_refused_and_changes_nothing(name):
    bandit = Bandit(ARMS)
    for call in [
        lambda: bandit.choose(name),
        lambda: bandit.choose(name, ["new"]),
        lambda: bandit.choose("u", ["new", name]),
        lambda: bandit.learn(name, "new", 1),
        lambda: bandit.learn("u", name, 1),
        lambda: bandit.learn_many(["u", name], ["new", "a"], [1, 1]),
        lambda: bandit.choose_many(["u", name]),
    ]:
        with pytest.raises(InputError):
            call()
    assert (bandit.user_count, bandit.arms) == (0, ARMS)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": "soft-kmeans"}, "Did you mean 'soft-kmeans-ucb'"),
        ({"policy": "kmeans-ucb:treshold=3"}, "Did you mean 'threshold'"),
        ({"policy": "kmeans-ucb:threshold=many"}, "threshold='many'"),
        ({"policy": "uniform:fast"}, "KEY=VALUE"),
        ({"policy": "uniform:explore=2"}, "from 0 to 1"),
        ({"policy": "fixed"}, "fixed:ARM"),
        ({"policy": "ucb-on-types"}, "only in `simulate`"),
        ({"arms": "abc"}, "Give a list"),
        ({"clusters": 0}, "whole number"),
        ({"half_life": -1}, "above 0"),
    ],
)
def test_bad_settings_name_their_cure(arguments, message):
    with pytest.raises(InputError, match=message):
        Bandit(**{"arms": ARMS} | arguments)


def test_a_whole_number_names_the_user_with_those_digits():
    bandit = Bandit(ARMS)
    bandit.learn(7, bandit.choose(np.int64(7)).arm, 1)
    bandit.learn_many(np.array([7, 8]), ["a", "a"], [1, 0])
    bandit.choose_many([7, "7", "007"])
    assert sum(bandit.describe_user("7").pulls.values()) == 2
    assert (bandit.user_count, bandit.forget(8)) == (3, True)


def test_choosing_needs_an_arm():
    with pytest.raises(InputError, match="no arms"):
        Bandit().choose("u")
    with pytest.raises(InputError, match="empty"):
        Bandit(ARMS).choose("u", [])


def test_a_bad_batch_names_its_row_and_teaches_nothing():
    bandit = Bandit(ARMS)
    with pytest.raises(InputError) as caught:
        bandit.learn_many(["u", "v", "w"], ["a", "a", "a"], [1, 0, 2])
    assert (caught.value.row, bandit.user_count) == (2, 0)
    with pytest.raises(InputError, match="one of each"):
        bandit.learn_many(["u", "v"], ["a"], [1, 0])


def test_arms_past_the_limit_are_refused():
    bandit = Bandit([str(n) for n in range(MAX_ARMS - 1)], "uniform")
    with pytest.raises(InputError, match="limit of 200,000 arms") as caught:
        bandit.learn_many(["u"] * 3, ["last", "0", "one too many"], [1, 1, 1])
    assert (caught.value.row, len(bandit.arms)) == (2, MAX_ARMS - 1)


@pytest.mark.parametrize("policy", CLUSTERING_POLICIES)
def test_an_evicted_users_evidence_stays_in_the_clusters(policy):
    bandit = Bandit(ARMS, policy, user_limit=50)
    for n in range(1000):
        bandit.learn(f"u{n}", "a", 1)
        bandit.choose("regular")
    assert 48 <= bandit.user_count <= 50
    assert total_pulls(bandit) == pytest.approx(1000)
    assert bandit.knows("regular") and bandit.knows("u999")
    assert bandit.policy.users.used <= 51


def test_idle_users_and_arms_leave_but_given_arms_stay():
    bandit = Bandit(["given"], user_idle_seconds=100, arm_idle_seconds=100)
    bandit.advance(1_700_000_000)
    bandit.learn("idle", "old", 1)
    for second in range(10, 130, 10):
        bandit.advance(1_700_000_000 + second)
        bandit.choose("busy", ["fresh"])
        assert ("old" in bandit.arms) == (second <= 100) or second == 110
    assert (bandit.user_count, sorted(bandit.arms)) == (1, ["fresh", "given"])


def test_arms_that_come_and_go_take_no_more_memory():
    bandit = Bandit(arm_idle_seconds=100)
    for visit in range(6000):
        live = [f"story{n}" for n in range(visit // 50, visit // 50 + 3)]
        bandit.learn(f"u{visit % 10}", bandit.choose(f"u{visit % 10}", live).arm, visit % 3 == 0)
    assert bandit.policy.arm_count <= 8
    assert bandit.policy.users.used <= 81


def test_a_half_life_halves_users_and_clusters_alike():
    bandit = Bandit(ARMS, "ucb-pooled", half_life=60)
    bandit.advance(1000)
    bandit.learn_many(["u"] * 8, ["a"] * 8, [1] * 8)
    bandit.advance(1120)
    assert bandit.describe_user("u").pulls == {"a": pytest.approx(2)}
    assert total_pulls(bandit) == pytest.approx(2)


def test_a_user_keeps_their_place_after_an_absence_of_thousands_of_half_lives():
    bandit = Bandit(ARMS, "kmeans-ucb:threshold=1", clusters=3, half_life=60)
    for day in range(6):
        bandit.advance(day * 86400)
        bandit.learn_many(*logged_visits(300, seed=day))
    assert -1e-9 <= bandit.policy.centres().min() <= bandit.policy.centres().max() <= 1 + 1e-9


def test_a_pause_in_all_traffic_retires_no_arm():
    bandit = Bandit(arm_idle_seconds=100)
    bandit.advance(0)
    bandit.learn("u", "a", 1)
    bandit.advance(1000)
    assert bandit.choose("u").arm == "a"


def test_the_first_time_told_does_not_age_an_untimed_model():
    bandit = Bandit(ARMS, "ucb-pooled", half_life=1e6, user_idle_seconds=1000)
    bandit.learn("u", "a", 1)
    bandit.advance(1_700_000_000)
    assert (bandit.user_count, total_pulls(bandit)) == (1, 1)


def test_drift_raises_an_alarm_and_one_warning(caplog):
    bandit = Bandit(ARMS)
    users, arms, rewards = logged_visits(40_000, users=600)
    bandit.learn_many(users, arms, rewards)
    assert bandit.drift_alarms == 0
    with caplog.at_level(logging.WARNING, "streambandit"):
        bandit.learn_many(users[:5000], arms[:5000], 1 - rewards[:5000])
    assert bandit.drift_alarms >= 1
    assert sum("Drift" in message for message in caplog.messages) == 1
