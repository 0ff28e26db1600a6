"""Catalogues too large for every arm to be kept up to date, or to have a regression."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from streambandit import Bandit
from streambandit.learning.evidence.arm_table import KEY_BITS, ArmTable
from streambandit.learning.state import Floats, array

ARMS = 20_000
DEVICES = ["phone", "desk"]


def visits(count, seed=0):
    """Arms are offered as 1/rank. Every tenth is good: on a phone if it is even, or else a desk."""
    random = np.random.default_rng(seed)
    for _ in range(count):
        offer = np.unique((ARMS ** random.random(20)).astype(int)).tolist()
        yield f"u{random.integers(500)}", offer, int(random.integers(2)), random.random()


def rate(arm, device):
    return 0.6 if arm % 10 == 0 and arm // 10 % 2 == device else 0.05


def serve(bandit, count, seed=0):
    chosen = []
    for user, offer, device, luck in visits(count, seed):
        context = {"device": DEVICES[device]}
        arm = int(bandit.choose(user, offer, context).arm)
        bandit.learn(user, arm, luck < rate(arm, device), context)
        chosen.append((arm, rate(arm, device)))
    return chosen


@pytest.fixture(scope="module")
def trained():
    bandit = Bandit(range(ARMS))
    serve(bandit, 8000)
    assert bandit.policy.kmeans.is_stale
    return bandit.to_bytes()


def test_it_learns_from_the_arms_on_offer_and_resumes_exactly(trained):
    straight, resumed = Bandit.from_bytes(trained), Bandit.from_bytes(trained)
    chosen = serve(straight, 1000, 1) + serve(straight, 1000, 2)
    again = serve(resumed, 1000, 1)
    assert again + serve(Bandit.from_bytes(resumed.to_bytes()), 1000, 2) == chosen
    at_random = np.mean([rate(arm, at) for _, offer, at, _ in visits(2000) for arm in offer])
    assert np.mean([each for _, each in chosen]) > 2 * at_random


def test_unpulled_arms_are_scored_as_a_refresh_of_all_would_score_them(trained):
    bandit = Bandit.from_bytes(trained)
    kmeans, unpulled = bandit.policy.kmeans, [ARMS - 1, ARMS - 2]
    assert not kmeans.sums.pulls[unpulled].any()
    lazily = bandit.predict("u1", unpulled, {"device": "desk"})
    kmeans.is_stale = False
    kmeans.refresh_arms(bandit.policy.menu.in_use())
    assert lazily == pytest.approx(bandit.predict("u1", unpulled, {"device": "desk"}), rel=1e-3)


def test_an_arm_with_no_regression_of_its_own_still_learns_its_level(trained):
    bandit, context = Bandit.from_bytes(trained), {"device": "desk"}
    effects = bandit.policy.by_section["context_effects"]
    for _ in range(10):
        bandit.learn(None, ARMS - 1, 1, context)
    found = bandit.predict(None, [ARMS - 1, ARMS - 2], context)
    assert not effects.ridge.find(ARMS - 1, 0) and found[str(ARMS - 1)] > found[str(ARMS - 2)] + 0.2
    for _ in range(30):
        bandit.learn(None, ARMS - 1, 1, context)
    assert effects.ridge.find(ARMS - 1, 0)


def test_a_question_about_new_arms_copies_nothing_and_leaves_no_trace(trained):
    bandit = Bandit.from_bytes(trained)
    bandit.predict("u1", ["new"])  # This makes room for spare slots, once.
    tracemalloc.start()
    try:
        bandit.probabilities("u1", ["new", "other", 10], {"device": "desk"})
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < len(trained) / 20 and bandit.to_bytes() == trained


@pytest.mark.parametrize("policy", ["soft-kmeans-ucb", "linucb"])
def test_a_context_costs_memory_only_for_the_arms_that_earn(policy):
    bandit = Bandit(range(1000), policy)
    before = len(bandit.to_bytes())
    bandit.learn("u", bandit.choose("u", context={"hour": 9}).arm, 1, {"hour": 9})
    assert len(bandit.to_bytes()) < before + 2_000_000


def test_partitions_share_rows_whatever_their_arms_slots():
    first, second, context = Bandit(list("abc")), Bandit(list("xcb")), {"device": "desk"}
    for visit in range(200):
        first.learn(None, "abc"[visit % 3], visit % 3 == 2, context)
    second.absorb_sums("first", first.export_sums())
    second.retire("x")
    assert second.predict(None, context=context) == pytest.approx({"b": 0, "c": 1}, abs=0.1)
    second.sharing.withdraw("first")
    effects = second.policy.by_section["context_effects"]
    assert not effects.categories.counts.any() and not effects.ridge.gram.any()


@pytest.fixture(scope="module")
def bandit():
    return Bandit(range(5000), "uniform")


@given(offer=st.lists(st.integers(0, 4999), min_size=1, max_size=400), data=st.data())
def test_an_offer_is_its_distinct_arms_in_order(bandit, offer, data):
    exclude = data.draw(st.lists(st.sampled_from(offer), max_size=len(set(offer)) - 1))
    expected = sorted(set(offer).difference(exclude))
    assert list(map(int, bandit.probabilities(None, offer, exclude=exclude))) == expected


class Totals(ArmTable):
    values: Floats = array("row")


@given(st.lists(st.tuples(st.integers(0, 5), st.integers(-1, 9))))
def test_a_table_holds_what_a_dict_would(steps):
    table, expected = Totals(), {}
    for arm, key in steps:
        if key < 0:
            table.clear("arm", np.array([arm]))
            expected = {pair: value for pair, value in expected.items() if pair[0] != arm}
        else:
            row = table.add(arm, key)
            table.values[row] += 1
            expected[arm, key] = expected.get((arm, key), 0) + 1
    pairs = [(arm, key) for arm in range(6) for key in range(10)]
    rows = table.rows_of(np.array([arm << KEY_BITS | key for arm, key in pairs]))
    assert table.values[rows].tolist() == [expected.get(pair, 0) for pair in pairs]
