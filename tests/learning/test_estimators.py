"""The default's small estimators, against plain versions and known truths."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import nnls
from scipy.stats import norm, rankdata

from streambandit import Bandit
from streambandit.learning.regression.normal_scores import SCORE_CLIP, lines_for, normal_score

RANDOM = np.random.default_rng(0)


def scores_of(values):
    lines = lines_for(values)
    return np.array([normal_score(lines, value) for value in values])


@pytest.mark.parametrize("values", [RANDOM.normal(1.7e9, 5e4, 500), RANDOM.uniform(-3, 80, 500)])
def test_numbers_that_follow_their_ranks_are_only_standardised(values):
    expected = (values - values.mean()) / values.std()
    assert scores_of(values) == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    "values",
    [RANDOM.lognormal(0, 3, 2000), np.append(RANDOM.normal(2000, 5, 1990), [-1e100, 9999] * 5)],
)
def test_other_numbers_get_the_normal_scores_of_their_ranks(values):
    expected = norm.ppf((rankdata(values) - 0.5) / len(values))
    assert np.sqrt(np.mean((scores_of(values) - expected) ** 2)) < 0.1


@given(st.lists(st.floats(-1e140, 1e140), min_size=1, max_size=40))
def test_scores_are_bounded_and_keep_the_order(values):
    scores = scores_of(np.sort(values))
    assert abs(scores).max() <= SCORE_CLIP and np.all(np.diff(scores) >= 0)


def test_partitions_score_numbers_alike():
    parts = [Bandit(["a"]), Bandit(["a"])]
    for part, values in zip(parts, ([1, 2, 3, 4e9], [50, 60, 70, 80]), strict=True):
        part.learn_many([None] * 40, ["a"] * 40, [0, 1] * 20, [{"x": x} for x in values * 10])
    for part, sums in zip(parts, [each.export_sums() for each in parts[::-1]], strict=True):
        part.absorb_sums("other", sums)
        part.predict(None, context={"x": 55})
    first, second = (part.policy.context.scores[0] for part in parts)
    assert first == pytest.approx(second) and -0.4 < first < 0.4


@pytest.mark.parametrize("strength", [5, 100])
def test_the_spread_of_arms_is_recovered(strength):
    random, bandit = np.random.default_rng(0), Bandit(range(400))
    rates, shown = random.beta(0.2 * strength, 0.8 * strength, 400), np.tile(np.arange(400), 200)
    bandit.learn_many([None] * len(shown), shown, random.random(len(shown)) < rates[shown])
    pooled = bandit.policy.kmeans.centres.arms
    assert pooled.prior_pulls == pytest.approx(strength + 1, rel=0.3)
    assert pooled.typical_mean == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize("chance", [0.05, 1.0])
def test_the_noise_of_rewards_is_recovered_in_any_range(chance):
    random, bandit = np.random.default_rng(0), Bandit(["a"], reward_range=(0, 1e6))
    rewards = (random.random(5000) < chance) * random.lognormal(3, 0.5, 5000)
    bandit.learn_many([None] * 5000, ["a"] * 5000, rewards)
    variance = bandit.policy.kmeans.centres.arms.reward_variance()
    assert variance * 1e12 == pytest.approx(rewards.var(), rel=0.03)


def test_the_combiner_is_non_negative_least_squares():
    random, bandit = np.random.default_rng(0), Bandit(["a"])
    bandit.learn_many([None] * 200, ["a"] * 200, [0, 1] * 100)
    combiner, inputs = bandit.policy.combiner, random.normal(0, 0.1, (3000, 3))
    inputs[:, 1] += inputs[:, 0]
    errors = inputs @ [0.5, 0.8, -0.5] + random.normal(0, 0.01, 3000)
    for corrections, error in zip(inputs, errors, strict=True):
        total = sum(combiner.propose(n, -1, each, np.inf) for n, each in enumerate(corrections))
        combiner.learn(-1, 0.5 + error, 0.5 + total, 1.0)
    weights = [combiner.weight(number, -1) for number in range(3)]
    assert weights == pytest.approx(nnls(inputs, errors)[0], abs=0.1)


def test_no_two_parts_share_an_input():
    parts = Bandit().policy.by_section
    inputs = [part.input for part in parts.values() if part.input] + [parts["tastes"].input + 1]
    assert sorted(inputs) == [1, 2, 3, 4]


def test_an_arm_that_is_seldom_on_offer_is_explored_less():
    bandit = Bandit(["known", "often", "seldom"])
    for visit in range(2000):
        bandit.choose(None, ["known", "often" if visit else "seldom"])
        bandit.learn(None, "known", visit % 2)
    bandit.probabilities(None)
    known, often, seldom = bandit.policy.menu.scores
    assert often > known + 0.1 > seldom


def test_choices_spread_only_for_a_caller_whose_rewards_lag():
    found = {}
    for burst in (1, 20):
        bandit = Bandit(range(50))
        for _ in range(200 // burst):
            shown = bandit.choose_many([None] * burst).arms
            bandit.learn_many([None] * burst, shown, [int(arm) % 2 for arm in shown])
        before = bandit.probabilities(None)
        bandit.choose_many([None] * 200)
        found[burst] = bandit.probabilities(None) == before
    assert found == {1: True, 20: False}
