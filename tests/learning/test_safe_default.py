"""Traffic on which the default was once behind the simple rule. All but Jester is simulated."""

import numpy as np
import pytest

from benchmarks.parts import jokes_regret
from benchmarks.reward_range import RANGES, earned
from benchmarks.simple_rule import FAR_BEHIND, shares_in
from streambandit import Bandit
from streambandit.settings import DEFAULT_POLICY

pytestmark = pytest.mark.slow


def serve(parts, visits, draw, exchange_every=500):
    """`draw` gives a user's number, a context, each arm's chance and an amount. Returns the second
    half's expected reward per visit, where an amount counts as 1."""
    random, total = np.random.default_rng(0), 0.0
    for visit in range(visits):
        user, context, chances, amount = draw(random, visit)
        bandit = parts[(visit if user is None else user // 2) % len(parts)]
        arm = int(bandit.choose(user, context=context).arm)
        bandit.learn(user, arm, amount * (random.random() < chances[arm]), context)
        total += chances[arm] * (2 * visit >= visits)
        for source, part in enumerate(parts if visit % exchange_every == 0 else ()):
            for other in parts[:source] + parts[source + 1 :]:
                other.absorb_sums(str(source), part.export_sums())
    return 2 * total / visits


def orders(random, visit):
    return None, None, [0.03, 0.04, 0.06], min(random.lognormal(3.3, 0.6), 500)


def by_age(spoil=lambda visit: False, skew=lambda age: age):
    def draw(random, visit):
        age = random.uniform(18, 78)
        context = {"age": 2**31 - 1 if spoil(visit) else skew(age)}
        return None, context, np.where(np.arange(3) == (age - 18) // 20, 0.6, 0.2), 1.0

    return draw


def home_and_work(random, visit):
    user, place = map(int, random.integers([300, 2]))
    return user, {"place": "hw"[place]}, [0.6, 0.1] if user % 2 == place else [0.1, 0.6], 1.0


@pytest.mark.parametrize("highest", [500, 10_000, 100_000, 1e12])
def test_the_scale_of_revenue_is_learned(highest):
    assert serve([Bandit(range(3), reward_range=(0, highest))], 30_000, orders) > 0.98 * 0.06


def test_a_range_that_reaches_far_below_zero_costs_little_too():
    assert serve([Bandit(range(3), reward_range=(-1e5, 1e5))], 30_000, orders) > 0.95 * 0.06


def test_a_rare_large_order_beats_a_common_small_one():
    random, bandit, shown = np.random.default_rng(0), Bandit(["a", "b"], reward_range=(0, 1e5)), []
    for luck, size in zip(random.random(20_000), random.lognormal(0, 0.5, 20_000), strict=True):
        shown.append(arm := bandit.choose(None).arm)
        bandit.learn(None, arm, size * (100 * (luck < 0.05) if arm == "a" else 20 * (luck < 0.1)))
    assert shown[10_000:].count("a") > 9500


def test_a_context_that_changes_only_the_amount_is_learned():
    random, bandit, right = np.random.default_rng(0), Bandit(range(2), reward_range=(0, 1e4)), []
    for place, luck in zip(random.integers(2, size=20_000), random.random(20_000), strict=True):
        arm = int(bandit.choose(None, context=(context := {"place": str(place)})).arm)
        bandit.learn(None, arm, (luck < 0.2) * (60 if arm == place else 20), context)
        right.append(arm == place)
    assert np.mean(right[10_000:]) > 0.9


def test_real_revenue_does_not_depend_on_its_range(public_data):
    narrow, wide = (np.mean([earned(each, seed, 30_000) for seed in range(8)]) for each in RANGES)
    assert wide == pytest.approx(narrow, rel=0.02)


def test_bursts_on_a_large_catalogue_are_level_with_thompson_sampling():
    random, bandit, totals = np.random.default_rng(0), Bandit(range(2000)), np.zeros(2)
    rates, often, counts = random.beta(2, 3, 2000), 1 / np.arange(1, 2001), np.ones((2, 2000))
    for _ in range(2000):
        offer, luck = random.choice(2000, 10, False, often / often.sum()), random.random(10)
        ours = np.array(bandit.choose_many([None] * 10, offer.tolist()).arms, int)
        bandit.learn_many([None] * 10, ours, luck < rates[ours])
        theirs = offer[random.beta(*counts[:, offer], (10, 10)).argmax(axis=1)]
        np.add.at(counts, (1 * (luck >= rates[theirs]), theirs), 1)
        totals += rates[ours].sum(), rates[theirs].sum()
    assert totals[0] > totals[1]


@pytest.mark.parametrize(
    "draw",
    [
        by_age(lambda visit: visit == 2),
        by_age(lambda visit: visit % 100 == 99),
        by_age(lambda visit: visit % 1000 == 999),
        by_age(skew=lambda age: np.exp(age / 3)),
    ],
    ids=["once", "often", "seldom", "skewed"],
)
def test_a_sentinel_or_a_skew_does_not_disable_its_key(draw):
    clean, found = (serve([Bandit(range(3))], 16_000, each) for each in (by_age(), draw))
    assert found > 0.97 * clean > 0.55


def test_a_placeholder_price_does_not_disable_an_arm_feature():
    random, bandit = np.random.default_rng(0), Bandit(range(200))
    prices, shown = random.uniform(5, 100, 200), random.integers(200, size=15_000)
    for arm, price in [*enumerate(prices), (7, 9999), ("cheap", 10), ("dear", 90)]:
        bandit.set_arm_features(arm, {"price": price})
    bandit.learn_many([None] * 15_000, shown, random.random(15_000) < 0.5 - 0.004 * prices[shown])
    expected = {"cheap": 0.46, "dear": 0.14}
    assert bandit.predict(None, list(expected)) == pytest.approx(expected, abs=0.04)


def test_a_regular_may_want_one_thing_at_home_and_another_at_work():
    assert serve([Bandit(range(2))], 30_000, home_and_work) > 0.57


def test_a_returning_users_clues_add_up():
    def draw(random, visit):
        user = int(random.integers(1000))
        clue = user % 4 if random.random() < 0.5 else random.integers(4)
        return user, {"clue": str(clue)}, np.where(np.arange(4) == user % 4, 0.2, 0.1), 1.0

    # One clue is right 5 times in 8, which earns 0.1625.
    assert serve([Bandit(range(4))], 30_000, draw) > 0.185


def test_tastes_add_no_regret_where_users_differ_mostly_in_generosity(public_data):
    with_tastes, without = (
        sum(jokes_regret(61, DEFAULT_POLICY + options, seed) for seed in range(3))
        for options in ("", ":tastes=false")
    )
    assert with_tastes < 1.02 * without


@pytest.mark.parametrize("other", [{}, {"device": "phone"}])
def test_a_category_never_seen_predicts_the_mean(other):
    random, bandit = np.random.default_rng(0), Bandit(range(2))
    stores, shown = random.integers([[10], [2]], size=(2, 4000))
    rewards = random.random(4000) < np.where(shown == stores % 2, 0.7, 0.1)
    bandit.learn_many([None] * 4000, shown, rewards, [{"store": f"s{n}"} | other for n in stores])
    found = [bandit.predict(None, context={"store": f"s{n}"} | other)["0"] for n in range(10, 60)]
    assert found == pytest.approx([0.4] * 50, abs=0.04)


@pytest.mark.parametrize(
    ("arms", "highest", "draw"),
    [(3, 1e5, orders), (3, 1, by_age(lambda visit: visit == 2)), (2, 1, home_and_work)],
    ids=["revenue", "sentinel", "habits"],
)
def test_four_partitions_earn_what_one_does(arms, highest, draw):
    parts = [Bandit(range(arms), seed=seed, reward_range=(0, highest)) for seed in range(5)]
    assert serve(parts[1:], 30_000, draw) > 0.97 * serve(parts[:1], 30_000, draw)


@pytest.mark.parametrize("reward", ["clicks", "revenue"])
def test_it_is_ahead_of_the_simple_rule_on_random_worlds(reward):
    fixed = {"reward": reward, "visits": 10_000}
    worlds = [(1000 + seed, arms) for seed, arms in enumerate([20, 100, 20, 500] * 3)]
    runs = [shares_in(seed, DEFAULT_POLICY, arms=arms, **fixed)[1][0] for seed, arms in worlds]
    leads = np.array([ours - theirs for ours, theirs in runs])
    assert leads.mean() > 0.05 and np.sum(leads < -FAR_BEHIND) <= 1
