"""The policies that hold the types' parameters, against the paper's rules written plainly."""

from math import log, sqrt

import numpy as np
import pytest

from streambandit import Bandit
from streambandit.errors import InputError
from streambandit.learning.bounds import lower_bound, ucb_kt_bound
from streambandit.learning.parameter_set import confusable_types, elite_arms, separation
from streambandit.learning.setup import Truth
from streambandit.settings import Settings
from streambandit.simulation.runner import play
from streambandit.simulation.scenario import Scenario
from streambandit.simulation.world import draw_world

# B(0) = {1}, and the others are empty. Arm 2 is not elite. ε* is 0.1.
TYPES = np.array([[0.5, 0.3, 0.1], [0.5, 0.7, 0.1], [0.9, 0.3, 0.7]])
ARMS = ["a", "b", "c"]


def printed_ucb_kt(t, successes, pulls, delta):
    """Algorithm 1: the condition that holds, and the arms that it may pull."""
    if t <= 3:
        return "start", {t - 1}
    means = successes / pulls
    for kind, chances in enumerate(TYPES):
        if (abs(means - chances) < separation(TYPES) - 1e-9).all():
            if not confusable_types(TYPES, kind, delta):
                return "C1", {chances.argmax()}
            scores = {a: means[a] + sqrt(2 * log(t) / pulls[a]) for a in elite_arms(TYPES)}
            return "C2", {a for a, score in scores.items() if score > max(scores.values()) - 1e-12}
    return "C3", {(t - 1) % 3}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "delta", "condition"), [(0, 0, "C2"), (1, 0, "C1"), (2, 0, "C1"), (1, 0.1, "C2")]
)
def test_ucb_kt_is_algorithm_1(kind, delta, condition):
    bandit = Bandit(ARMS, f"ucb-kt:delta={delta}", truth=Truth(TYPES))
    random = np.random.default_rng(kind)
    successes, pulls, met = np.zeros(3), np.zeros(3), set()
    for t in range(1, 1000):
        holds, allowed = printed_ucb_kt(t, successes, pulls, delta)
        decision = bandit.choose("u")
        arm = ARMS.index(decision.arm)
        assert arm in allowed and decision.probability == 1 / len(allowed)
        reward = float(random.random() < TYPES[kind, arm])
        bandit.learn("u", decision.arm, reward)
        successes[arm] += reward
        pulls[arm] += 1
        met.add(holds)
    assert {"C3", condition} <= met


def regret_curve(policy, kind, visits=100_000, runs=8):
    shares = [1.0 if other == kind else 1e-9 for other in range(len(TYPES))]
    scenario = Scenario(users=1, visits=visits, types=TYPES.tolist(), shares=shares)
    worlds = {seed: draw_world(scenario, seed) for seed in range(runs)}
    regrets = [
        world.regrets(play(world, Settings(policy=policy, seed=seed)).shown)
        for seed, world in worlds.items()
    ]
    return np.mean(regrets, axis=0).cumsum()


def test_ucb_kt_levels_off_only_where_no_type_can_be_confused():
    settled, unsettled = regret_curve("ucb-kt", 1), regret_curve("ucb-kt", 0)
    assert settled[-1] == settled[9_999] < ucb_kt_bound(TYPES, 1, 100_000)
    # UCB1 loses about 2 ln T / Δ on an arm, and Theorem 1 allows 8 ln T / Δ.
    assert 1 / 0.2 < (unsettled[-1] - unsettled[9_999]) / log(10) < 8 / 0.2
    assert unsettled[-1] < ucb_kt_bound(TYPES, 0, 100_000)


@pytest.mark.slow
def test_agrawal_comes_close_to_the_lower_bound():
    ratio = regret_curve("agrawal", 0, runs=30)[-1] / (lower_bound(TYPES, 0) * log(100_000))
    assert 0.8 < ratio < 1.5
    assert regret_curve("agrawal", 1)[-1] < 10


def test_round_robin_goes_on_under_a_half_life():
    bandit = Bandit(ARMS, "ucb-kt", half_life=2, truth=Truth(TYPES))
    shown = []
    for _ in range(90):
        shown.append(bandit.choose("u").arm)
        bandit.learn("u", shown[-1], 1.0)
    assert [shown.count(arm) for arm in ARMS] == [30, 30, 30]


def test_known_parameters_is_greedy_on_the_posterior():
    shares = np.array([0.6, 0.3, 0.1])
    bandit = Bandit(ARMS, "known-parameters", truth=Truth(TYPES, shares))
    random = np.random.default_rng(0)
    for user in map(str, range(20)):
        belief = shares.copy()
        for arm, reward in random.integers([3, 2], size=(10, 2)).tolist():
            worth = belief @ TYPES / belief.sum()
            assert worth[ARMS.index(bandit.choose(user).arm)] == pytest.approx(worth.max())
            bandit.learn(user, ARMS[arm], reward)
            belief *= TYPES[:, arm] if reward else 1 - TYPES[:, arm]


def after_pilots(policy="pilot-uniform"):
    """Two pilots who like a, and two who like b."""
    bandit = Bandit(ARMS, f"{policy}:pilots=4,match=likeliest")
    for pilot, liked in enumerate("abab"):
        rewards = [0.9 if arm == liked else 0.1 + pilot / 100 for arm in ARMS]
        bandit.learn_many([f"pilot-{pilot}"] * 3, ARMS, rewards)
    return bandit


def test_pilots_keep_exploring_while_others_use_the_estimated_types():
    bandit = after_pilots()
    assert bandit.probabilities("pilot-0") == pytest.approx(dict.fromkeys(ARMS, 1 / 3))
    assert bandit.probabilities("new") == {"a": 0.5, "b": 0.5, "c": 0}
    bandit.learn("new", "a", 0)
    assert bandit.choose("new").arm == "b"
    assert after_pilots("pilot-ucb").probabilities("pilot-1") == {"a": 0, "b": 1, "c": 0}


def test_types_are_estimated_again_as_pilots_return():
    bandit = after_pilots()
    for pilot in ("pilot-1", "pilot-3"):
        bandit.learn_many([pilot] * 10, ["b", "c"] * 5, [0, 1] * 5)
    assert bandit.probabilities("new") == {"a": 0.5, "b": 0, "c": 0.5}


def test_a_forgotten_pilot_leaves_the_types_and_is_replaced():
    bandit = after_pilots()
    bandit.learn("regular", "a", 0)
    bandit.forget("pilot-1")
    bandit.forget("pilot-3")
    assert bandit.choose("regular").arm == "a"
    assert bandit.probabilities("new") == pytest.approx(dict.fromkeys(ARMS, 1 / 3))


def test_an_arm_that_the_pilots_never_saw_is_tried():
    bandit = after_pilots()
    bandit.learn_many(["regular"] * 2, ["a", "b"], [1, 0])
    assert bandit.choose("regular", [*ARMS, "d"]).arm == "d"


def test_retiring_a_best_arm_promotes_the_next():
    bandit = after_pilots()
    bandit.learn("regular", "b", 0)
    bandit.retire("a", "b")
    assert bandit.choose("regular").arm == "c"


@pytest.mark.parametrize("options", ["pilots=0", "delta=-1", "delta=nan", "match=best"])
def test_bad_options_are_refused(options):
    with pytest.raises(InputError, match=options.partition("=")[0]):
        Bandit(ARMS, f"pilot-ucb:{options}")
