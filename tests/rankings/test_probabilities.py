"""`rank`: what it draws, and the probabilities that it states."""

from collections import Counter
from itertools import permutations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit import Bandit, InputError
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.registry import POLICIES
from streambandit.learning.state import Floats, array
from tests.visits import EVERY_POLICY, logged_visits

ARMS = list("abcde")


class Told(Policy):
    """Has any scores, and any probabilities beside them."""

    told: Floats = array(2, len(ARMS))

    @kernel
    def weigh(self, user: int) -> int:
        for arm in self.menu.offered():
            self.menu.scores[arm], self.menu.probabilities[arm] = self.told[:, arm]
        return 0


def told_bandit(scores, probabilities, explore):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(POLICIES, "told", "policies.baselines.Told")
        patch.setattr("streambandit.learning.policies.baselines.Told", Told, raising=False)
        bandit = Bandit(ARMS, "told", explore=explore)
    bandit.policy.told[:] = scores, probabilities
    return bandit


def plain_probabilities(scores, probabilities, explore):
    """Positions × arms, by going through every first arm and every order of the ties."""
    keys = np.nan_to_num(np.add(scores, probabilities), nan=-np.inf, neginf=-np.inf)
    table = np.zeros((len(ARMS), len(ARMS)))
    shuffles = list(permutations(range(len(ARMS))))
    for first, chance in enumerate(probabilities):
        for shuffle in shuffles:
            rest = sorted((arm for arm in shuffle if arm != first), key=lambda arm: -keys[arm])
            table[range(len(ARMS)), [first, *rest]] += chance / len(shuffles)
    return (1 - explore) * table + explore / len(ARMS)


def stated(bandit, user, positions, **request):
    found = [bandit.probabilities(user, position=n + 1, **request) for n in range(positions)]
    return np.array([[each.get(arm, 0.0) for arm in bandit.arms] for each in found])


@given(
    scores=st.lists(st.sampled_from([0.0, 1.0, 2.0, -np.inf, np.nan]), min_size=5, max_size=5),
    weights=st.lists(st.integers(0, 2), min_size=5, max_size=5).filter(any),
    explore=st.sampled_from([0.0, 0.3]),
)
def test_stated_probabilities_are_those_of_the_plain_method(scores, weights, explore):
    first = np.divide(weights, sum(weights))
    bandit, expected = (
        told_bandit(scores, first, explore),
        plain_probabilities(scores, first, explore),
    )
    assert stated(bandit, "u", 5) == pytest.approx(expected, abs=1e-9)
    for count in (2, 5, 9):
        ranking = bandit.rank("u", count)
        assert len({each.arm for each in ranking}) == len(ranking) == min(count, 5)
        for place, each in enumerate(ranking):
            assert 0 < each.probability == pytest.approx(expected[place, ARMS.index(each.arm)])


def assert_frequencies_match(bandit, user, draws=4000, **request):
    expected, seen = stated(bandit, user, 3, **request), Counter()
    for _ in range(draws):
        for place, each in enumerate(bandit.rank(user, 3, **request)):
            seen[place, bandit.arms.index(each.arm)] += 1
            assert each.probability == expected[place, bandit.arms.index(each.arm)]
    assert expected.sum(axis=1) == pytest.approx(1.0)
    for cell, chance in np.ndenumerate(expected):
        assert abs(seen[cell] - draws * chance) <= 4.5 * np.sqrt(
            draws * chance * (1 - chance) + 0.2
        )


@pytest.mark.parametrize("policy", ["soft-kmeans-ucb", "thompson-per-user", "fixed:b"])
def test_each_positions_frequencies_match_its_probabilities(policy):
    bandit = Bandit(ARMS, policy, explore=0.25)
    bandit.learn_many(*logged_visits(200, arms=ARMS))
    assert_frequencies_match(bandit, "u1", exclude=["e"], context={"device": "phone"})


@pytest.mark.parametrize("policy", EVERY_POLICY)
def test_a_ranking_of_one_is_the_single_choice(policy):
    first, second = (Bandit(ARMS, policy, explore=0.2) for _ in range(2))
    for user, _, reward in zip(*logged_visits(60), strict=True):
        decision = first.choose(user)
        assert second.rank(user, 1) == [decision]
        first.learn(user, decision.arm, reward)
        second.learn(user, decision.arm, reward, position=1)


def test_with_show_once_the_arms_already_had_fill_the_last_positions():
    bandit = Bandit(ARMS, explore=0.5, show_once=True)
    had = {each.arm for each in bandit.rank("u", 3)}
    expected, ranking = stated(bandit, "u", 6), bandit.rank("u", 4)
    assert [each.arm in had for each in ranking] == [False, False, True, True]
    assert expected.sum(axis=1) == pytest.approx([1, 1, 1, 1, 1, 0])
    for place, each in enumerate(ranking):
        assert each.probability == expected[place, ARMS.index(each.arm)]


@pytest.mark.parametrize("number", [0, 101, 1.5, "2", True, float("nan")])
def test_a_bad_count_or_position_is_refused_and_changes_nothing(number):
    bandit = Bandit(ARMS)
    before = bandit.to_bytes()
    with pytest.raises(InputError, match=r"count is .* from 1 to 100"):
        bandit.rank("u", number, arms=["new"])
    with pytest.raises(InputError, match=r"position is .* from 1 to 100"):
        bandit.learn("u", "a", 1.0, position=number)
    with pytest.raises(InputError, match="leaves no arm"):
        bandit.rank("u", 2, arms=["new"], exclude=["new"])
    with pytest.raises(InputError, match="leaves no arm"):
        bandit.choose("u", arms=["new"], exclude=["new"])
    assert bandit.to_bytes() == before
