import pytest

from streambandit import Bandit, StateError
from tests.compatibility.released import STORED
from tests.visits import ARMS


def total_pulls(bandit):
    return sum(sum(cluster.pulls) for cluster in bandit.summary().clusters)


def hundred_pulls(policy, time):
    bandit = Bandit(ARMS, policy, half_life=1e6)
    if time is not None:
        bandit.advance(time)
    bandit.learn_many(range(100), ["a"] * 100, [1] * 100)
    return bandit.export_sums()


@pytest.mark.parametrize("policy", ["soft-kmeans-ucb", "ucb-pooled"])
@pytest.mark.parametrize("time", [0, None])
def test_absorbing_the_same_sums_again_does_not_make_them_young(policy, time):
    sums, bandit = hundred_pulls(policy, time), Bandit(ARMS, policy, half_life=1e6)
    bandit.advance(0)
    bandit.absorb_sums("other", sums)
    assert total_pulls(bandit) == pytest.approx(100)
    bandit.advance(10e6)
    bandit = Bandit.from_bytes(bandit.to_bytes())
    bandit.absorb_sums("other", sums)
    assert total_pulls(bandit) == pytest.approx(100 / 1024)


@pytest.mark.parametrize(("time", "pulls"), [(1e6, 25), (9e6, 100)])
def test_sums_first_met_are_decayed_by_their_age(time, pulls):
    bandit = Bandit(ARMS, "ucb-pooled", half_life=1e6)
    bandit.advance(3e6)
    bandit.absorb_sums("other", hundred_pulls("ucb-pooled", time))
    assert total_pulls(bandit) == pytest.approx(pulls)


def test_sums_of_another_policy_or_scale_are_refused():
    bandit = Bandit(ARMS, "ucb-pooled")
    for sums, words in [
        (hundred_pulls("soft-kmeans-ucb", 0), "policy 'soft-kmeans-ucb', and this is ucb-pooled"),
        (hundred_pulls("uniform", 0), "policy 'uniform'"),
        ((STORED / "soft-kmeans-ucb.sums").read_bytes(), "another policy"),
        (Bandit(ARMS, "ucb-pooled", reward_range=(0, 5)).export_sums(), "reward range"),
    ]:
        with pytest.raises(StateError, match=words):
            bandit.absorb_sums("other", sums)
    assert total_pulls(bandit) == 0
