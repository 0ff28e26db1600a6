"""One set of checks, run over every policy in the registry."""

from collections import Counter
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit import Bandit, Engine
from streambandit.stream.events import Arrival, Reward
from tests.visits import ARMS, EVERY_POLICY, assert_sums_equal_recount, logged_visits, serve, table

pytestmark = pytest.mark.parametrize("policy", EVERY_POLICY)

cuts = st.lists(st.integers(0, 700), max_size=5).map(lambda found: sorted({0, 700, *found}))
housekeeping = st.fixed_dictionaries(
    {
        "half_life": st.sampled_from([None, 150]),
        "user_limit": st.sampled_from([None, 20]),
        "user_idle_seconds": st.sampled_from([None, 60]),
        "arm_idle_seconds": st.sampled_from([None, 12]),
    }
)


@pytest.mark.slow
@settings(max_examples=8)
@given(cuts=cuts, options=housekeeping, seed=st.integers(0, 99))
def test_any_batching_and_any_reload_decide_as_single_calls_do(policy, cuts, options, seed):
    users, arms, rewards = logged_visits(700, seed=seed)
    single = Bandit(["a"], policy, explore=0.1, seed=seed, **options)
    expected = []
    for user, arm, reward in zip(users, arms, rewards, strict=True):
        expected.append(single.choose(user))
        single.learn(user, arm, reward)

    engine = Engine(Bandit(["a"], policy, explore=0.1, seed=seed, **options))
    found = []
    for start, stop in pairwise(cuts):
        made = engine.process(table(users[start:stop], arms[start:stop], rewards[start:stop]))
        rows, arms_chosen = made.decisions.rows, made.decisions.texts("arm").to_list()
        found += zip(arms_chosen, rows["probability"], rows["code"], strict=True)
        engine = Engine.from_bytes(engine.to_bytes())
    assert found == [(each.arm, each.probability, each.cluster) for each in expected]
    assert engine.bandit.summary() == single.summary()


def test_choose_many_and_learn_many_match_single_calls(policy):
    users, arms, rewards = logged_visits(600)
    single, batched = (Bandit(ARMS, policy, explore=0.2, user_limit=25) for _ in range(2))
    for visit in zip(users, arms, rewards, strict=True):
        single.learn(*visit)
    batched.learn_many(np.array(users), arms, rewards)
    for limited in (None, ["d", "b", "new"]):
        asked = [*users[:50], "stranger"]
        expected = [single.choose(user, limited) for user in asked]
        assert list(batched.choose_many(asked, limited)) == expected


@settings(max_examples=8)
@given(
    half_life=st.sampled_from([None, 200]),
    steps=st.lists(st.sampled_from(["serve", "log", "forget", "retire"]), min_size=3, max_size=7),
)
def test_clusters_sums_equal_a_recount_from_the_users(policy, half_life, steps):
    bandit = Bandit(ARMS, policy, half_life=half_life)
    for seed, step in enumerate(steps):
        if step == "serve":
            serve(bandit, 200, seed=seed)
        elif step == "log":
            users, arms, rewards = logged_visits(300, users=90, seed=seed)
            bandit.learn_many(users, arms, 0.25 + rewards / 2)
        elif step == "forget":
            for user in range(seed, 30, 3):
                bandit.forget(f"u{user}")
        else:
            bandit.retire("c")
        assert_sums_equal_recount(bandit)


def test_a_decisions_probability_is_how_often_it_is_made(policy):
    bandit = Bandit(ARMS, policy, explore=0.1)
    serve(bandit, 40)
    for user in ("u1", "stranger"):
        chances = bandit.probabilities(user)
        decisions = bandit.choose_many([user] * 20_000)
        assert sum(chances.values()) == pytest.approx(1)
        assert decisions.probabilities.tolist() == [chances[arm] for arm in decisions.arms]
        for arm, count in Counter(decisions.arms).items():
            assert count / 20_000 == pytest.approx(chances[arm], abs=0.015)


def test_a_limit_on_arms_holds_for_one_decision(policy):
    bandit = Bandit(ARMS, policy, explore=0.5)
    serve(bandit, 200)
    assert {bandit.choose(f"u{n}", ["c", "d", "c"]).arm for n in range(60)} == {"c", "d"}
    assert bandit.choose("u1", ["a"]).probability == 1
    assert set(bandit.choose_many(["u1"] * 200).arms) == set(ARMS)


def test_a_retired_arm_is_never_chosen_and_comes_back_blank(policy):
    bandit = Bandit(ARMS, policy, explore=0.5)
    serve(bandit, 300)
    bandit.retire("a")
    assert set(bandit.choose_many([f"u{n % 30}" for n in range(300)]).arms) == {"b", "c", "d"}
    bandit.add_arms(["e"])
    summary = bandit.summary()
    assert summary.arms == ["e", "b", "c", "d"]
    assert all(cluster.pulls[0] == 0 for cluster in summary.clusters)


def test_a_forgotten_user_is_in_no_byte_of_the_state(policy, tmp_path):
    bandit = Bandit(ARMS, policy)
    bandit.learn("someone-private", "a", 1)
    serve(bandit, 100)
    assert bandit.forget("someone-private")
    assert not bandit.forget("someone-private")
    bandit.save(tmp_path / "state")
    assert b"someone-private" not in (tmp_path / "state").read_bytes()
    assert sum(each.size for each in bandit.summary().clusters) == pytest.approx(bandit.user_count)


@pytest.mark.parametrize("route", ["single", "batch", "table", "arrival", "reward", "window"])
def test_a_retired_arm_stays_retired_until_it_is_offered_again(policy, route):
    engine = Engine(Bandit([*ARMS, "x"], policy))
    engine.handle(Arrival("open", "u", arms=["x"]))
    engine.bandit.retire("x")
    engine = Engine.from_bytes(engine.to_bytes())
    bandit = engine.bandit
    {
        "single": lambda: bandit.learn("u", "x", 1),
        "batch": lambda: bandit.learn_many(["u"], ["x"], [1]),
        "table": lambda: engine.process(table(["u"], ["x"], np.ones(1))),
        "arrival": lambda: engine.handle(Arrival("e", "u", shown="x")),
        "reward": lambda: [
            *map(engine.handle, [Arrival("e", "u"), Reward(id="e", reward=1, arm="x")])
        ],
        "window": lambda: engine.handle(Reward(id="open", reward=1.0)),
    }[route]()
    engine.finish()
    assert (bandit.arms, bandit.describe_user("u").pulls, engine.pending) == (ARMS, {}, 0)
    bandit.learn("u", bandit.choose("u", ["x"]).arm, 1)
    assert bandit.describe_user("u").pulls == {"x": 1}


def test_a_logged_arm_is_not_on_offer_before_its_decision(policy):
    arms = [f"item{row}" for row in range(30)]
    from_rows = Engine(Bandit((), policy)).process(table(["u"] * 30, arms, np.ones(30)))
    engine = Engine(Bandit((), policy))
    from_events = [engine.handle(Arrival(arm, "u", shown=arm))[0].arm for arm in arms]
    for chosen in (from_rows.decisions.texts("arm").to_list(), from_events):
        assert all(arm in arms[: max(row, 1)] for row, arm in enumerate(chosen))


@pytest.mark.parametrize("ask", [Bandit.probabilities, Bandit.predict])
def test_a_question_changes_no_byte(policy, ask):
    bandit = Bandit([*ARMS, "gone"], policy, half_life=50, arm_idle_seconds=1e6)
    serve(bandit, 300)
    bandit.retire("gone")
    before = bandit.to_bytes()
    for user in ("u1", "u2", "stranger", None):
        for arms in (None, ["b", "a"], ["a", "typo", "gone", "another"]):
            assert set(ask(bandit, user, arms)) == set(arms or ARMS)
    assert bandit.to_bytes() == before


def test_probabilities_are_those_of_the_next_decision_with_new_arms_too(policy):
    bandit = Bandit(ARMS, policy, explore=0.3)
    serve(bandit, 300)
    probabilities = bandit.probabilities("u1", ["a", "new"])
    decisions = bandit.choose_many(["u1"] * 100, ["a", "new"])
    assert {each.arm: each.probability for each in decisions} == probabilities


def test_predictions_approach_the_true_rates(policy):
    bandit, random = Bandit(ARMS, policy), np.random.default_rng(0)
    rates, shown = np.array([0.1, 0.3, 0.5, 0.9]), random.integers(4, size=4000)
    users = random.integers(3, size=4000)
    bandit.learn_many(users, np.array(ARMS)[shown], random.random(4000) < rates[shown])
    assert list(bandit.predict(1).values()) == pytest.approx(rates, abs=0.08)


def test_anonymous_visitors_teach_the_arms_and_take_no_memory(policy):
    _, arms, rewards = logged_visits(1000, types=1)
    single, batched = (Bandit(ARMS, policy, explore=0.1, half_life=900) for _ in range(2))
    rows = len(single.driver.users.seen_at)
    for arm, reward in zip(arms, rewards, strict=True):
        single.learn(None, arm, reward)
    batched.learn_many([None] * 1000, arms, rewards)
    assert [single.choose(None) for _ in range(20)] == list(batched.choose_many([None] * 20))
    assert single.to_bytes() == batched.to_bytes()
    model = single.policy
    assert (single.user_count, model.users.used, len(model.users.first)) == (0, 2, rows)
    for _, spec, values in model.arrays():
        assert spec.axes[0] != "user" or (values == spec.fill).all()
    assert model.sums.successes.sum(axis=1).argmax() == 0
