"""The gain over uniform choice that the status page shows."""

import numpy as np
import pytest

from streambandit import Bandit, Engine, JoinRules
from streambandit.evaluation.statistics.gain import gain_over_uniform
from streambandit.stream.columns import batch_of
from streambandit.stream.control.periods import Periods
from streambandit.stream.events import Arrival, Reward

RATES = {"a": 0.4, "b": 0.2, "c": 0.1, "d": 0.1}


def served(seed, visits, count=None):
    """Only clicks are sent. A visitor is keen or not, which ties a ranking's positions together."""
    random = np.random.default_rng(seed)
    engine = Engine(
        Bandit(list(RATES), "fixed:a", explore=0.2, seed=seed), JoinRules(reward_window_seconds=1e6)
    )
    arrivals = [Arrival(str(n), None, count=count) for n in range(visits)]
    clicks = [
        Reward(id=decision.id, reward=1.0, arm=each.arm if count else None)
        for decision in engine.process(batch_of(arrivals)).records()
        for keenness in [2 * random.integers(2)]
        for each in decision.ranked()
        if random.random() < keenness * RATES[each.arm]
    ]
    engine.process(batch_of(clicks))
    return engine


@pytest.mark.slow
@pytest.mark.parametrize(("count", "truth"), [(None, 0.16), (2, 0.8 * (0.4 + 0.4 / 3) / 2 - 0.16)])
def test_its_interval_covers_the_true_gain(count, truth):
    gains = []
    for seed in range(40):
        engine = served(seed, 1500, count)
        engine.close_windows(None)
        gains.append(gain_over_uniform(engine.payoff, (0.0, 1.0)))
    assert np.mean([gain.low <= truth <= gain.high for gain in gains]) >= 0.9
    assert np.mean([gain.value for gain in gains]) == pytest.approx(truth, abs=0.01)
    assert np.mean([gain.low > 0 for gain in gains]) > 0.5


def test_clicks_do_not_count_before_their_silences_and_the_sums_outlive_a_restart():
    engine = served(0, 1500)
    assert engine.counts.rewards and gain_over_uniform(engine.payoff, (0.0, 1.0)) is None
    engine.close_windows(None)
    share, money = (
        gain_over_uniform(Engine.from_bytes(engine.to_bytes()).payoff, ends)
        for ends in [(0.0, 1.0), (10.0, 110.0)]
    )
    assert (money.value, money.uniform) == pytest.approx(
        (100 * share.value, 10 + 100 * share.uniform)
    )


def test_periods_keep_every_reward_in_a_bounded_number_of_them():
    periods = Periods()
    for seconds, reward in [(0.5, 1.0), (1.5, 0.0), (1000.0, 0.25)]:
        periods.add(seconds, 0, 1.0, reward)
    assert periods.means(1000.0, 0) == [0.5, *[None] * 61, 0.25]
