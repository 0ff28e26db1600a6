"""Arms' features, `exclude` and `show_once`."""

import numpy as np
import pytest

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.stream.events import Arrival, Reward
from tests.features.traffic import DEVICES

ARMS = ["a", "b", "c", "d"]


def taught(features_of, rate_of, arms=12):
    """Uniformly logged visits by 200 users, whose device goes round."""
    random, bandit = np.random.default_rng(0), Bandit()
    for arm in range(arms):
        bandit.set_arm_features(f"old-{arm}", features_of(arm))
    users, shown, devices = random.integers([[200], [arms], [2]], size=(3, 24_000))
    rewards = random.random(len(users)) < rate_of(users, shown, devices)
    contexts = [{"device": DEVICES[each]} for each in devices]
    bandit.learn_many(users, [f"old-{arm}" for arm in shown], rewards, contexts)
    return bandit


def gap(bandit, user, first, second, context=None):
    bandit.set_arm_features("first", first)
    bandit.set_arm_features("second", second)
    predicted = bandit.predict(user, ["first", "second"], context)
    return predicted["first"] - predicted["second"]


def topic(arm):
    return {"topics": [f"t{arm % 2}", "all"], "sku": f"sku-{arm}"}


@pytest.mark.parametrize("retires", [False, True])
def test_a_new_arm_starts_from_what_similar_arms_earned_with_users_like_this_one(retires):
    bandit = taught(topic, lambda user, arm, _: np.where(user % 2 == arm % 2, 0.7, 0.1))
    if retires:
        bandit.retire(*(f"old-{arm}" for arm in range(2, 12)))
        bandit = Bandit.from_bytes(bandit.to_bytes())
    assert gap(bandit, 0, topic(100), topic(101)) > 0.3
    assert gap(bandit, 1, topic(100), topic(101)) < -0.3


def test_it_starts_from_what_they_earned_in_this_context():
    bandit = taught(topic, lambda _, arm, device: np.where(device == arm % 2, 0.7, 0.1))
    assert gap(bandit, None, topic(100), topic(101), {"device": "phone"}) > 0.15
    assert gap(bandit, None, topic(100), topic(101), {"device": "tablet"}) < -0.15


def test_a_number_gives_a_slope_and_an_idle_feature_gives_nothing():
    def priced(arm):
        return {"price": 1000.0 * arm, "colour": f"c{arm * 7 % 3}"}

    bandit = taught(priced, lambda user, arm, device: 0.7 - 0.05 * arm)
    assert gap(bandit, 0, {"price": 1000}, {"price": 10_000}) > 0.2
    assert abs(gap(bandit, 0, {"colour": "c0"}, {"colour": "c1"})) < 0.03


def test_features_put_no_arm_in_service_and_travel_in_arrivals_and_sums():
    engine, other = Engine(Bandit(ARMS)), Bandit(ARMS)
    engine.handle(Arrival("e", "u", arm_features={"a": {"topic": "x"}, "later": {"price": 2}}))
    other.absorb_sums("first", engine.bandit.export_sums())
    assert engine.bandit.arms == ARMS
    assert list(Bandit.from_bytes(engine.to_bytes()).driver.arms.features) == ["a", "later"]
    assert other.driver.arms.features == {"a": {"topic": "x"}}
    with pytest.raises(InputError, match="'price' is infinite"):
        other.set_arm_features("a", {"price": float("inf")})


def test_excluded_arms_are_never_chosen_and_the_probability_is_of_the_rest():
    bandit = Bandit(ARMS, "uniform")
    made = [bandit.choose("u", exclude=["a", "unknown", "c"]) for _ in range(40)]
    assert {(each.arm, each.probability) for each in made} == {("b", 0.5), ("d", 0.5)}
    assert bandit.probabilities("u", ["a", "b"], exclude=["a"]) == {"b": 1.0}
    assert bandit.choose_many(["u", "v"], ["a", "b"], exclude=[["a"], ["b"]]).arms == ["b", "a"]
    assert bandit.choose_many(["u", "v"], exclude=["a", "b", "c"]).arms == ["d", "d"]
    assert bandit.arms == ARMS


def test_excluding_every_arm_is_refused_and_changes_nothing():
    bandit = Bandit(ARMS)
    before = bandit.to_bytes()
    for call in [
        lambda: bandit.choose("u", exclude=ARMS),
        lambda: bandit.choose_many(["u", "v"], ["a"], exclude=[["b"], ["a"]]),
    ]:
        with pytest.raises(InputError, match="leaves no arm"):
            call()
    assert bandit.to_bytes() == before


def test_an_outcome_lists_the_arms_that_were_left():
    engine = Engine(Bandit(ARMS))
    engine.handle(Arrival("e", "u", exclude=["b"]))
    assert engine.handle(Reward(id="e", reward=1))[0].arms == ["a", "c", "d"]


@pytest.mark.parametrize("policy", ["soft-kmeans-ucb", "fixed:b"])
def test_show_once_holds_before_any_reward_and_repeats_only_when_it_must(policy):
    bandit = Bandit(ARMS, policy, explore=0.3, show_once=True)
    bandit.learn("u", "d", 1)
    first = bandit.choose("u").arm
    bandit = Bandit.from_bytes(bandit.to_bytes())
    assert bandit.probabilities("u").keys() == {"a", "b", "c"} - {first}
    assert {first, *bandit.choose_many(["u", "u"]).arms} == {"a", "b", "c"}
    assert bandit.probabilities("u").keys() == set(ARMS)
    assert bandit.choose("u", ["a", "new"]).arm == "new"
    bandit.forget("u")
    assert len(bandit.probabilities("u")) == len(bandit.probabilities(None)) == 5


def test_show_once_counts_the_arm_that_was_really_shown_even_if_silence_is_ignored():
    engine = Engine(Bandit(ARMS, "fixed:b", show_once=True), JoinRules(missing_reward="ignore"))
    engine.handle(Arrival("e1", "u", shown="a"))
    engine.finish()
    assert engine.bandit.probabilities("u").keys() == {"b", "c", "d"}
