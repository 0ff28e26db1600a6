import numpy as np
import pytest
from msgspec.structs import replace

from streambandit.errors import InputError
from streambandit.simulation.catalogue import SCENARIOS, named_scenario
from streambandit.simulation.world import draw_world


def world_of(name, seed=0):
    return draw_world(named_scenario(name), seed)


def random_arms(world):
    return np.random.default_rng(1).integers(len(world.arms), size=world.luck.shape)


@pytest.mark.parametrize("name", sorted(set(SCENARIOS) - {"jester"}))
def test_a_world_follows_from_its_seed(name):
    world, again, other = world_of(name), world_of(name), world_of(name, seed=1)
    shown = random_arms(world)
    assert len(world) == world.scenario.users * world.scenario.visits
    assert np.array_equal(world.rewards(shown), again.rewards(shown))
    assert not np.array_equal(world.rewards(shown), other.rewards(shown))


@pytest.mark.parametrize("name", ["paper", "ratings", "loose-types", "drift"])
def test_rewards_average_to_the_chances(name):
    world = world_of(name)
    shown = random_arms(world)
    rewards = world.rewards(shown)
    assert rewards.min() >= 0 and rewards.max() <= 1
    assert rewards.mean() == pytest.approx(world.expected_rewards(shown).mean(), abs=0.004)
    assert (len(np.unique(rewards)) > 2) == (name == "ratings")


def test_random_arms_lose_three_quarters_of_the_gap():
    world = world_of("paper")
    assert world.regrets(random_arms(world)).sum() == pytest.approx(15_000, rel=0.01)
    assert world.regrets(world.types[world.visitors]).sum() == 0


def test_mixing_changes_only_the_order():
    paper, mixed = world_of("paper"), world_of("paper-mixed")
    assert np.array_equal(paper.rates, mixed.rates)
    assert np.array_equal(paper.visitors, np.sort(mixed.visitors))
    assert not np.array_equal(paper.visitors, mixed.visitors)


def test_types_come_in_their_shares():
    world = world_of("uneven")
    assert np.bincount(world.types) / 3000 == pytest.approx(world.shares, abs=0.03)


def test_a_tenth_of_heavy_users_make_half_of_the_visits():
    visits = np.sort(np.bincount(world_of("heavy-users").visitors))
    assert visits[0] >= 1
    assert visits[-1000:].sum() > visits.sum() / 2


def test_drift_moves_every_best_arm_at_half_time():
    before, after = world_of("drift").phases
    assert (before.stop, after.stop) == (200_000, 400_000)
    assert (before.rates.argmax(axis=1) != after.rates.argmax(axis=1)).all()


def test_news_replaces_one_arm_at_a_time_and_regret_counts_live_arms_only():
    world = world_of("news")
    assert [phase.live for phase in world.phases] == [range(n, n + 10) for n in range(51)]
    best = [
        phase.live.start
        + phase.rates[world.visitors[phase.start : phase.stop]][:, phase.live].argmax(axis=1)
        for phase in world.phases
    ]
    assert world.regrets(np.concatenate(best)).sum() == 0


def test_jester_turns_ratings_into_chances(public_data):
    world = world_of("jester")
    assert world.rates.shape == (4000, 20)
    assert world.arms[:2] == ["j1", "j2"]
    assert world.rates[0, 0] == pytest.approx((4.08 + 10) / 20)


def test_jester_without_its_data_says_where_to_put_it(monkeypatch):
    monkeypatch.delenv("STREAMBANDIT_DATA", raising=False)
    with pytest.raises(InputError, match="STREAMBANDIT_DATA"):
        named_scenario("jester")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"types": [[0.5, 1.5]]}, "a chance of type 1 is 1.5"),
        ({"types": [[0.5, float("nan")]]}, "a chance of type 1 is nan"),
        ({"types": [[0.5, 0.5], [0.5]]}, "type 2 has 1 values. Give 2"),
        ({"types": None}, "exactly one of"),
        ({"shares": [1.0]}, "shares has 1 values"),
        ({"arms": ["a", "b", "c", "a"]}, "'a' is repeated"),
        ({"users": 10**7}, "users × visits"),
        ({"live_arms": 5}, "live_arms is 5"),
    ],
)
def test_a_bad_scenario_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        replace(SCENARIOS["paper"], **changes)
