"""Learning from a history. All of it is simulated, but for the last test."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks import head_start_tasks as tasks
from benchmarks import recommenders
from streambandit import Bandit, Engine, InputError
from streambandit.learning.history.interactions import Pairs
from streambandit.learning.history.tables import fitted_tables, matrix_of
from streambandit.learning.joint.shortlist import BestArms
from streambandit.stream.events import Arrival, Interaction, Reward
from streambandit.stream.sharding import merge_engines, split_engine
from tests.history.shop import aisle_of, aisles_shown, fitted, purchases


@pytest.mark.parametrize("items", [40, 400])
def test_a_customer_is_shown_their_own_aisle_from_the_first_visit(items):
    bandit = fitted(items)
    shown = bandit.choose_many([f"u{user}" for user in range(400)]).arms
    assert np.mean([aisle_of(arm) == user % 4 for user, arm in enumerate(shown)]) > 0.95


def test_the_tables_agree_with_the_plain_formulas():
    likes = np.random.default_rng(0).random((60, 30)) < 0.2
    pairs = Pairs(*likes.nonzero(), np.ones(likes.sum()), np.full(likes.sum(), np.nan))
    tables = fitted_tables(matrix_of(pairs, likes.shape), *np.ones((2, 30), bool))
    users, lengths = likes.sum(axis=0), likes.sum(axis=1)
    cosines = (likes.T * 1.0 @ likes) / (np.sqrt(np.outer(users, users)) + 20)
    walks = (likes / users).T ** 0.7 @ (likes / lengths[:, None]) ** 0.7 / users**0.4
    for nearest, nearness, plain in [
        (tables.by_cosine, tables.cosines, cosines),
        (tables.by_walk, tables.walks, walks),
    ]:
        np.fill_diagonal(plain, 0.0)
        found = np.zeros((30, 30))
        np.add.at(found, (np.c_[:30], nearest), nearness)
        np.testing.assert_allclose(found, plain / plain[plain > 0].mean(), rtol=1e-5)


@given(st.lists(st.floats(-9, 9), max_size=40), st.integers(1, 12))
def test_the_shortlist_has_the_highest(values, room):
    best = BestArms()
    best.start(room)
    for arm, value in enumerate(values):
        best.consider(arm, value)
    assert sorted(values[arm] for arm in best.arms[: best.count]) == sorted(values)[-room:]


def test_a_newcomer_is_first_shown_what_is_popular():
    random, bandit = np.random.default_rng(0), Bandit(show_once=True)
    users, arms = np.arange(600).repeat(12), random.integers(900, size=7200)
    arms = np.where(random.random(7200) < 0.9, users % 30 * 30 + arms % 30, 900)
    bandit.learn_history(users, arms)
    assert bandit.choose("stranger").arm == "900"


@pytest.mark.parametrize("user", range(0, 400, 57))
def test_a_search_finds_the_most_promising_of_the_offer(user):
    bandit = fitted(items=4000)
    bandit.probabilities(f"u{user}", exclude=["i0"])
    joint = bandit.policy.joint
    promises = np.delete(joint.neighbours.promises(), bandit.driver.arms.slots.get("i0", []))
    promises = promises[np.isfinite(promises)]
    np.testing.assert_array_equal(np.sort(joint.shortlist.known.values), np.sort(promises)[-100:])


def test_an_interaction_or_a_click_moves_its_user_at_once():
    bandit = fitted(show_once=True)
    engine = Engine(bandit)
    for arm in ("i1", "i5", "i9"):
        bandit.note_interaction("called", arm)
        engine.handle(Interaction("sent", arm))
        bandit.learn("clicked", arm, 1.0)
    assert [aisles_shown(bandit, user) for user in ("called", "sent", "clicked")] == [{1}] * 3


def test_a_click_counts_for_its_user_while_its_window_is_open():
    engine = Engine(fitted(show_once=True))
    for visit in range(50):
        engine.handle(Arrival(f"silent{visit}", f"u{visit}", 0.0))
    engine.finish()
    for arm in ("i2", "i6", "i10"):
        engine.handle(Arrival(arm, "new", 1.0, [arm]))
        engine.handle(Reward(id=arm, time=1.0, reward=1.0))
    assert engine.pending == 3 and aisles_shown(engine.bandit, "new") == {2}


def test_with_show_once_a_history_counts_as_had_and_exclusions_hold():
    bandit = fitted(show_once=True)
    best = [each.arm for each in fitted(show_once=True).rank("u0", 20)]
    ranked = [each.arm for each in bandit.rank("u0", 100, exclude=best)]
    assert len(set(ranked) - {*best, *bandit.describe_user("u0").history}) == 100


@pytest.mark.parametrize("position", [1, 2])
def test_probabilities_are_exact_with_a_shortlist_and_new_arms(position):
    bandit = fitted(explore=0.2)
    bandit.add_arms(["new-1", "new-2"])
    before = bandit.to_bytes()
    expected = bandit.probabilities("u0", position=position)
    assert bandit.to_bytes() == before and sum(expected.values()) == pytest.approx(1.0)
    assert min(expected.values()) == pytest.approx(0.2 / len(bandit.arms))
    drawn = [bandit.rank("u0", 2)[position - 1] for _ in range(3000)]
    assert all(each.probability == pytest.approx(expected[each.arm]) for each in drawn)
    for arm in ("new-1", max(expected, key=expected.get)):
        count, mean = sum(each.arm == arm for each in drawn), 3000 * expected[arm]
        assert abs(count - mean) <= 4 * mean**0.5


@pytest.mark.slow
def test_a_good_arm_that_came_after_the_fit_is_found_among_poor_ones():
    bandit, random, shown = fitted(), np.random.default_rng(0), []
    bandit.add_arms(["hit", *(f"flop-{number}" for number in range(10))])
    for user in random.integers(400, size=8000):
        shown.append(arm := bandit.choose(f"u{user}").arm)
        rate = 0.7 if arm == "hit" else 0.2 * (arm[0] == "i" and aisle_of(arm) == user % 4)
        bandit.learn(f"u{user}", arm, float(random.random() < rate))
    assert shown[-2000:].count("hit") > 1500
    assert sum(arm.startswith("flop") for arm in shown) < 400


def test_the_clusters_are_the_aisles():
    bandit = fitted()
    bandit.learn("u1", "i1", 1.0)
    clusters = {each.number: each for each in bandit.summary().clusters}
    aisles = {number: {*map(aisle_of, each.bought)} for number, each in clusters.items()}
    assert sorted(map(list, aisles.values())) == [[0], [1], [2], [3]]
    [own] = bandit.describe_user("u1").membership
    assert aisles[own] == {1} and bandit.choose("u1").cluster == own
    assert sum(clusters[own].pulls) == 1 and clusters[own].size == pytest.approx(100, abs=3)


def test_a_few_arms_do_not_make_a_cluster_of_each_basket():
    bandit = Bandit()
    bandit.learn_history(*np.nonzero(np.random.default_rng(0).random((300, 5)) < 0.4))
    assert len(bandit.summary().clusters) <= 3


def test_the_hold_out_tells_structure_from_noise():
    users, arms = purchases(2000)
    real = Bandit().learn_history(users, arms).hold_out
    noise = Bandit().learn_history(users, np.random.default_rng(0).permutation(arms)).hold_out
    assert real.hits > 2.5 * real.popular_hits and noise.hits < 1.8 * noise.popular_hits


def test_recent_rows_count_for_more():
    users, arms = [f"u{n}" for n in range(100)], ["old"] * 60 + ["recent"] * 40
    for times, expected in [(None, "old"), (range(100), "recent")]:
        bandit = Bandit()
        bandit.learn_history(users, arms, times)
        assert bandit.choose(None).arm == expected


def test_columns_of_any_kind_give_the_same_model():
    users, arms = ([int(name[1:]) for name in each] for each in purchases(40, 40))
    days = [datetime.datetime(2025, 1, 1) + datetime.timedelta(n) for n in range(len(users))]
    frame, states = pd.DataFrame({"user": users, "arm": arms, "time": days}), set()
    for columns in [
        (map(str, users), iter(arms), [day.date() for day in days]),
        (frame.user * 1.0, frame[["arm"]], frame.time),
        (np.array(users), np.array(arms), frame.time.to_numpy("datetime64[ns]")),
        pl.DataFrame(frame.to_dict("list")).get_columns(),
    ]:
        (bandit := Bandit()).learn_history(*columns)
        states.add(bandit.to_bytes())
    assert len(states) == 1


def test_rows_with_no_user_are_counted_and_skipped():
    bandit = Bandit()
    found = bandit.learn_history(["u", None, np.nan, "", "u"], ["a", "b", "b", "b", "a"])
    assert (found.rows, found.anonymous_rows, found.pairs, bandit.arms) == (5, 3, 1, ["a"])
    assert bandit.choose("u").arm == "a"


@pytest.mark.parametrize(
    ("columns", "complaint"),
    [
        ((["u", "v"], ["a"]), "2 users, 1 arms"),
        ((["u", "v"], ["a", None]), "arm is missing"),
        ((["u", 1.5], ["a", "b"]), "user 1.5"),
        ((["u"], ["a"], ["yesterday"]), "not a finite number"),
        (([], []), "no row with a user"),
    ],
)
def test_a_bad_history_changes_nothing(columns, complaint):
    before = (bandit := Bandit(["x"])).to_bytes()
    with pytest.raises(InputError, match=complaint):
        bandit.learn_history(*columns)
    assert bandit.to_bytes() == before


def test_a_new_fit_keeps_rewards_and_open_windows_and_leaves_retired_arms_out():
    engine, bandit = Engine(bandit := fitted()), bandit
    bandit.learn_many([f"u{n}" for n in range(200)], ["i3"] * 200, [1.0] * 200)
    engine.handle(Arrival("open", "u0"))
    bandit.retire("i7")
    pairs = bandit.learn_history(*purchases()).pairs
    assert bandit.learn_history(*purchases()).pairs == pairs and "i7" not in bandit.arms
    assert bandit.predict("u300", ["i3"])["i3"] > 0.8
    assert engine.handle(Reward(id="open", reward=1.0))[0].user == "u0"


def test_forgetting_removes_a_history_and_the_next_fit_its_last_trace():
    bandit = fitted()
    bandit.learn_history(["someone"] * 2, ["rare-1", "rare-2"])
    bandit.note_interaction("other", "rare-1")
    assert bandit.choose("other", exclude=["rare-1"]).arm == "rare-2"
    assert bandit.forget("someone") and b"someone" not in bandit.to_bytes()
    assert bandit.predict("someone") == bandit.predict(None)
    bandit.learn_history(["u0"], ["i0"])
    assert bandit.choose("other", exclude=["rare-1"]).arm != "rare-2"


def test_users_beyond_the_limit_still_teach_the_tables():
    bandit = fitted(user_limit=50)
    bandit.note_interaction("new", "i2")
    assert bandit.user_count <= 50 and aisles_shown(bandit, "new") == {2}


def test_a_retired_arms_slot_brings_nothing_to_the_next_arm():
    bandit = fitted()
    bandit.retire(best := bandit.choose("u0").arm)
    bandit.add_arms(["heir", "stranger"])
    found = bandit.predict("u0", ["heir", "stranger"])
    assert found["heir"] == pytest.approx(found["stranger"])
    assert best not in bandit.describe_user("u0").history


def test_a_state_that_is_saved_split_or_merged_goes_on_alike():
    bandit = fitted(half_life=500.0)
    users, arms = purchases(seed=1)
    bandit.learn_many(users[:600], arms[:600], np.arange(600) % 3 == 0)
    parts = split_engine(Engine(bandit), 3, lambda user: int(user[1:]) % 3)
    merged, loaded = merge_engines(parts).bandit, Bandit.from_bytes(bandit.to_bytes())
    assert merged.predict("u5") == pytest.approx(bandit.predict("u5"), abs=0.01)
    assert parts[2].bandit.describe_user("u5").history == bandit.describe_user("u5").history
    for each in (bandit, loaded):
        each.learn_many(users[600:900], each.choose_many(users[600:900]).arms, [0, 1, 0] * 100)
    assert loaded.to_bytes() == bandit.to_bytes()


def test_another_policy_keeps_a_history_for_show_once():
    bandit = Bandit(policy="uniform", show_once=True)
    assert bandit.learn_history(["u", "u", "v"], ["a", "b", "c"]).hold_out is None
    assert bandit.probabilities("u") == {"c": 1.0}


@pytest.mark.slow
def test_on_real_listeners_it_beats_item_cosine(public_data):
    split = tasks.halved("lastfm", 100)
    ours = np.fromiter(tasks.serve_from_history(split), float).mean()
    assert ours > 1.06 * split.fixed(recommenders.item_cosine(split.known)).mean()
