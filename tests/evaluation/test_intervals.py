import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import betaincinv

from streambandit.evaluation.statistics.accumulator import Accumulator, Scores
from streambandit.evaluation.statistics.estimates import Estimate
from streambandit.evaluation.statistics.intervals import bounded_interval


def estimates(users, rewards, weights):
    """The log's mean and the weighted mean."""
    accumulator = Accumulator(2, len(users), users.max() + 1)
    accumulator.add(
        users, [Scores(rewards, np.ones(len(users))), Scores(weights * rewards, weights)]
    )
    heaviest = weights.max() / weights.sum()
    return Estimate.read(accumulator, 0, 1 / len(users)), Estimate.read(accumulator, 1, heaviest)


def coverage(draw, truth, true_gap):
    random, hits = np.random.default_rng(0), []
    for _ in range(400):
        logged, weighted = estimates(*draw(random))
        own, gap = weighted.interval, weighted.less(logged)
        hits.append((own.low <= truth <= own.high, gap.low <= true_gap <= gap.high))
    return np.mean(hits, axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("rate", [0.002, 0.008, 0.05])
@pytest.mark.parametrize("heavy_chance", [0.1, 0.004])
def test_rare_clicks_on_rare_heavy_rows_are_covered(rate, heavy_chance):
    def draw(random):
        is_heavy = random.random(5000) < heavy_chance
        rewards = random.random(5000) < np.where(is_heavy, 2 * rate, rate)
        weights = np.where(is_heavy, 0.5 / heavy_chance, 0.5 / (1 - heavy_chance))
        return np.arange(5000) // 5, rewards.astype(float), weights

    assert min(coverage(draw, 1.5 * rate, (0.5 - heavy_chance) * rate)) >= 0.93


@pytest.mark.parametrize("users", [8, 100])
def test_a_users_rows_may_be_alike(users):
    def draw(random):
        visitors = np.arange(4000) % users
        tastes = random.beta(2, 2, (users, 2))
        shown = random.integers(2, size=4000)
        return visitors, (random.random(4000) < tastes[visitors, shown]) * 1.0, 2.0 * shown

    covered = coverage(draw, 0.5, 0.0)
    assert min(covered) >= 0.92
    assert max(covered) <= 0.99


@pytest.mark.parametrize("clicks", [0, 1, 5, 38, 5000])
def test_equal_weights_give_about_the_exact_binomial_interval(clicks):
    rows, rate = 10_000, clicks / 10_000
    interval = bounded_interval(rate, rate * (1 - rate) / rows, 1 / rows)
    assert interval.high == pytest.approx(betaincinv(clicks + 1, rows - clicks, 0.975), rel=0.01)
    assert interval.low <= (betaincinv(clicks, rows - clicks + 1, 0.025) + 1e-5 if clicks else 0)


@given(st.floats(-1, 2), st.floats(0, 100), st.floats(1e-9, 1))
def test_an_interval_stays_among_possible_rewards(value, variance, heaviest_share):
    interval = bounded_interval(value, variance, heaviest_share)
    assert 0 <= interval.low <= min(max(value, 0), 1) <= interval.high <= 1
    assert interval.low < interval.high


def test_a_log_with_no_clicks_proves_no_tie():
    logged, weighted = estimates(np.arange(1000), np.zeros(1000), np.arange(1000) % 2 * 2.0)
    gap = weighted.less(logged)
    assert gap.low < -0.003 < 0.003 < gap.high


def test_two_users_cannot_prove_a_difference():
    users, shown = np.arange(400) % 2, np.arange(400) // 2 % 2
    rewards = np.where(users, 0.8 - 0.6 * shown, 0.05 - 0.05 * shown)
    logged, weighted = estimates(users, rewards, 2.0 * shown)
    assert weighted.less(logged).high > 0
