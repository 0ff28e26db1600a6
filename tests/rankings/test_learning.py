"""Learning how often positions are seen."""

import numpy as np
import pytest
from msgspec.structs import replace

from streambandit import Bandit
from streambandit.settings import Settings
from streambandit.simulation.catalogue import named_scenario
from streambandit.simulation.runner import play
from streambandit.simulation.world import draw_world

CHANCES = [1.0, 0.6, 0.3]


@pytest.mark.slow
def test_the_default_is_near_the_floor_and_learns_the_chances():
    world = draw_world(named_scenario("wide-ranked"), seed=11)
    ours, floor = (
        play(world, Settings(policy=name)) for name in (Settings().policy, "known-parameters")
    )
    assert world.regrets(ours.shown).sum() < 1.2 * world.regrets(floor.shown).sum()
    assert ours.bandit.position_bias == pytest.approx(CHANCES, abs=0.05)
    assert ours.alarms == []


@pytest.mark.parametrize("seed", range(3))
def test_an_order_that_never_changes_does_not_lock_in_a_wrong_chance(seed):
    scenario = replace(named_scenario("one-type"), positions=CHANCES, users=500)
    world = draw_world(scenario, seed)
    run = play(world, Settings(seed=seed))
    assert run.bandit.position_bias == pytest.approx(CHANCES, abs=0.2)
    assert np.mean(run.shown[-5000:, :2] == [2, 1]) > 0.9


@pytest.mark.parametrize("policy", ["soft-kmeans-ucb", "ucb-pooled", "linucb"])
@pytest.mark.parametrize("is_rating", [False, True])
def test_an_arm_is_not_blamed_for_a_low_position(policy, is_rating):
    """The better arm is mostly shown second, and so earns less."""
    random, visits = np.random.default_rng(0), 12_000
    is_swapped = random.random(visits) < 0.2
    is_good = np.column_stack([is_swapped, ~is_swapped])
    rates = np.where(is_good, 0.5, 0.3)
    liked = rates if is_rating else random.random(rates.shape) < rates
    rewards = liked * (random.random(rates.shape) < [1.0, 0.25])
    assert rewards[is_good].mean() < rewards[~is_good].mean()
    bandit, arms = Bandit(["good", "poor"], policy), np.where(is_good, "good", "poor").ravel()
    bandit.learn_many([None] * len(arms), arms, rewards.ravel(), positions=[1, 2] * visits)
    assert bandit.predict(None) == pytest.approx({"good": 0.5, "poor": 0.3}, abs=0.05)
    assert bandit.position_bias == pytest.approx([1.0, 0.25], abs=0.03)


def test_where_the_range_goes_below_zero_an_unseen_position_earns_zero():
    random, visits = np.random.default_rng(0), 15_000
    is_good = (random.random((visits, 1)) < 0.2) == [True, False]
    luck = random.random(is_good.shape)
    votes = (luck < np.where(is_good, 0.6, 0.3)) * 1.0 - (luck > np.where(is_good, 0.9, 0.6))
    rewards = votes * (random.random(votes.shape) < [1.0, 0.3])
    bandit, arms = Bandit(reward_range=(-1, 1)), np.where(is_good, "good", "poor").ravel()
    bandit.learn_many([None] * len(arms), arms, rewards.ravel(), positions=[1, 2] * visits)
    assert bandit.position_bias == pytest.approx([1.0, 0.3], abs=0.03)
    assert bandit.predict(None) == pytest.approx({"good": 0.5, "poor": -0.1}, abs=0.06)


def test_with_a_half_life_the_chances_follow_a_new_page():
    bandit, random = Bandit(["a"], half_life=1000), np.random.default_rng(0)
    for chance in (0.9, 0.3):
        rewards = random.random((10_000, 2)) < [0.5, 0.5 * chance]
        bandit.learn_many([None] * 20_000, ["a"] * 20_000, rewards.ravel(), None, [1, 2] * 10_000)
        assert bandit.position_bias[1] == pytest.approx(chance, abs=0.08)
    assert bandit.elapsed == 20_000, "a ranking is one visit"


def test_single_calls_batches_and_reloading_agree():
    random = np.random.default_rng(0)
    single, rows = Bandit(list("abcdefghij"), explore=0.1), []
    batched = Bandit.from_bytes(single.to_bytes())
    for visit in range(150):
        user, context = visit % 9 or None, {"hour": visit % 24}
        for position, each in enumerate(single.rank(user, 3, context=context), 1):
            rows.append(
                (user, each.arm, float(random.random() < 0.5 / position), context, position)
            )
            single.learn(*rows[-1])
        if visit % 50 == 0:
            single = Bandit.from_bytes(single.to_bytes())
    batched.learn_many(*zip(*rows, strict=True))
    assert batched.summary() == single.summary() and len(single.position_bias) == 3
