import math
from datetime import date
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streambandit import Bandit, Engine, InputError
from streambandit.limits import MAX_FEATURE_VALUES, MAX_NUMBER_KEYS
from streambandit.report.cluster_notes import descriptions
from streambandit.stream.events import Arrival, Forget, Reward
from streambandit.stream.sharding import merge_engines, split_engine
from tests.features.traffic import ARMS, DEVICES, by_device, favourite, mixed_rows, serve

READERS = ["soft-kmeans-ucb", "linucb"]
MANY_ARMS = list("abcdefghijk")


@pytest.mark.parametrize("policy", READERS)
@pytest.mark.parametrize("user", [lambda visit: None, str], ids=["anonymous", "named"])
def test_a_first_visit_is_served_by_its_context(policy, user):
    assert serve(Bandit(ARMS, policy), by_device, 900, user=user) > 0.95


def test_an_option_leaves_the_context_out():
    assert serve(Bandit(ARMS, "soft-kmeans-ucb:context=false"), by_device, 900) < 0.45


@pytest.mark.parametrize(("origin", "unit"), [(0, 1e-12), (1.7e12, 3.6e6), (-5, 1e120)])
def test_numbers_need_no_scaling_and_no_straight_line(origin, unit):
    def draw(random):
        x = random.uniform(0, 3)
        return {"x": origin + unit * x}, np.where(np.arange(3) == int(x), 0.8, 0.2)

    assert serve(Bandit(ARMS), draw, 2400) > 0.85


def test_one_wild_number_does_not_flatten_its_key():
    def draw(random):
        x = random.normal()
        return {"x": x}, [0.8, 0.2, 0.1] if x > 0 else [0.2, 0.8, 0.1]

    bandit = Bandit(ARMS)
    serve(bandit, draw, 1500)
    bandit.learn(None, "a", 1, {"x": 1e300})
    assert serve(bandit, draw, 1500, seed=1) > 0.85


def test_categories_act_in_combination():
    def draw(random):
        first, second = random.integers(2, size=2)
        chances = [0.8, 0.2, 0.1] if first == second else [0.2, 0.8, 0.1]
        return {"first": bool(first), "second": f"kind-{second}"}, chances

    assert serve(Bandit(ARMS), draw, 1500) > 0.9


def test_thousands_of_categories_are_told_apart_in_memory_that_follows_them():
    random, bandit = np.random.default_rng(0), Bandit(ARMS)
    bandit.learn_many([None] * 3, ARMS, [0, 1, 0], [{"town": "first"}] * 3)
    size = len(bandit.to_bytes())
    towns, shown = random.integers([[2000], [3]], size=(2, 60_000))
    rewards = random.random(len(towns)) < np.where(shown == towns % 3, 0.8, 0.2)
    contexts = [{"town": f"t{town}"} for town in towns]
    bandit.learn_many([None] * len(towns), np.array(ARMS)[shown], rewards, contexts)
    right = [favourite(bandit, {"town": f"t{town}"}) == ARMS[town % 3] for town in range(300)]
    assert np.mean(right) > 0.85
    assert len(bandit.to_bytes()) < size + 32 * 2000 * len(ARMS)


def test_a_key_may_come_late_and_be_missing():
    def late(random):
        x = random.normal()
        return {"device": "phone", "x": x}, [0.8, 0.2, 0.1] if x > 0 else [0.2, 0.8, 0.1]

    bandit = Bandit(ARMS)
    serve(bandit, lambda random: ({"device": "phone"}, [0.5, 0.5, 0.1]), 1500)
    assert serve(bandit, late, 3000) > 0.85
    blanks = [{}, {"x": None}, {"x": math.nan}, {"x": pd.NA}, {"x": ""}]
    assert len({str(bandit.predict(None, context={"device": "tv"} | each)) for each in blanks}) == 1


def test_a_returning_user_is_served_by_both_context_and_history():
    arms = ["day-red", "day-blue", "night-red", "night-blue"]
    random, bandit, right = np.random.default_rng(0), Bandit(arms), []
    for user, time in random.integers([100, 2], size=(12_000, 2)):
        context = {"time": ["day", "night"][time]}
        arm = arms.index(bandit.choose(f"u{user}", context=context).arm)
        chance = 0.1 + 0.35 * (arm // 2 == time) + 0.35 * (arm % 2 == user % 2)
        bandit.learn(f"u{user}", arms[arm], float(random.random() < chance), context)
        right.append(chance > 0.7)
    assert np.mean(right[-3000:]) > 0.9  # Either alone could reach a half.


def test_a_context_of_noise_is_switched_off():
    random, bandit = np.random.default_rng(0), Bandit(ARMS)
    shown = random.integers(3, size=20_000)
    noise = pd.DataFrame(random.normal(size=(len(shown), 10)))
    rewards = random.random(len(shown)) < 0.2 + 0.1 * shown
    bandit.learn_many([None] * len(shown), np.array(ARMS)[shown], rewards, noise)
    assert bandit.predict(None, context=noise.iloc[0]) == bandit.predict(None)


@pytest.mark.parametrize("policy", READERS)
@pytest.mark.parametrize("form", [list, pd.DataFrame, pl.DataFrame, pa.Table.from_pylist])
def test_batches_equal_single_calls_and_reloading_changes_nothing(policy, form):
    rows = mixed_rows(160, arms=MANY_ARMS)
    single, batched = (Bandit(MANY_ARMS, policy, explore=0.1, half_life=300) for _ in range(2))
    for part in (rows[:70], rows[70:]):
        users, arms, rewards, contexts = map(list, zip(*part, strict=True))
        for row in part:
            single.learn(*row)
        batched.learn_many(users, arms, rewards, form(contexts))
        batched = Bandit.from_bytes(batched.to_bytes())
        expected = [single.choose(user, context=context) for user, *_, context in part]
        assert list(batched.choose_many(users, context=form(contexts))) == expected
        assert batched.predict("u1", context=contexts[-1]) == single.predict(
            "u1", context=contexts[-1]
        )


def test_linucb_is_ridge_regression_on_standardised_numbers():
    random, bandit = np.random.default_rng(0), Bandit(["a"], "linucb:penalty=2,buckets=1")
    xs, rewards = random.normal(50, 10, 200), random.random(200)
    scores = [0, 0] + [
        np.clip((x - xs[:n].mean()) / xs[:n].std(), -4, 4) for n, x in enumerate(xs) if n > 1
    ]
    scores[1] = 4 * np.sign(xs[1] - xs[0])
    bandit.learn_many([None] * 200, ["a"] * 200, rewards, [{"x": x} for x in xs])
    terms = np.c_[np.ones(200), scores]
    weights = np.linalg.solve(terms.T @ terms + 2 * np.eye(2), terms.T @ rewards)
    expected = weights @ [1, (60 - xs.mean()) / xs.std()]
    assert bandit.predict(None, context={"x": 60})["a"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("context", "words"),
    [
        ({"x": math.inf}, "'x' is infinite"),
        ({"x": Decimal("-Infinity")}, "'x' is infinite"),
        ({"x": 10**400}, "'x' is infinite"),
        ({"when": date(2026, 1, 1)}, "'when' is a date"),
        ({"ids": [1, "b"]}, "may hold only text"),
        ({"": 1}, "key is empty"),
        ({"x": "\ud800"}, "not valid Unicode"),
        ({"x": "y" * 2000}, "2,000 characters"),
        ("phone", "Give keys with values"),
        ({f"k{n}": "v" for n in range(MAX_FEATURE_VALUES + 1)}, "257 values"),
        ({f"k{n}": n for n in range(MAX_NUMBER_KEYS + 1)}, "'k128' would pass the limit"),
    ],
)
def test_a_bad_context_is_explained_and_changes_nothing(context, words):
    bandit = Bandit(ARMS)
    before = bandit.to_bytes()
    for call in [
        lambda: bandit.choose("new", ["new arm"], context),
        lambda: bandit.learn("new", "new arm", 1, context),
        lambda: bandit.learn_many(["u", "v"], ["a", "a"], [1, 1], [{"device": "tv"}, context]),
        lambda: bandit.choose_many(["u", "v"], context=[None, context]),
    ]:
        with pytest.raises(InputError, match=words):
            call()
    assert bandit.to_bytes() == before
    with pytest.raises(InputError, match=words):
        Engine(bandit).handle(Arrival("e", "u", context=context))


def test_a_question_with_a_context_changes_nothing():
    bandit = Bandit(ARMS)
    serve(bandit, by_device, 300)
    bandit.set_arm_features("a", {"topic": "sport"})
    before = bandit.to_bytes()
    bandit.probabilities("u", [*MANY_ARMS, "new"], {"device": "tv", "age": 3}, exclude=["a"])
    bandit.predict("u", context={"age": 3})
    assert bandit.to_bytes() == before


def test_a_question_about_a_new_arm_leaves_no_stale_context():
    bandit, asked = Bandit(ARMS), {"n": 1.0}
    for visit in range(200):
        bandit.learn(None, ARMS[0], visit % 2, {"n": visit % 2})
    expected = bandit.predict(None, context=asked)
    bandit.predict(None, context={"n": 0.0})
    bandit.predict(None, ["new"], asked)
    assert bandit.predict(None, context=asked) == expected


def test_a_late_reward_is_learned_in_its_context_and_its_outcome_carries_it():
    engine, random = Engine(Bandit(ARMS)), np.random.default_rng(0)
    for start in range(0, 900, 30):
        visits = {str(visit): by_device(random) for visit in range(start, start + 30)}
        made = [engine.handle(Arrival(n, None, context=visits[n][0]))[-1] for n in visits]
        engine = Engine.from_bytes(engine.to_bytes())
        for each in made:
            context, chances = visits[each.id]
            reward = float(random.random() < chances[ARMS.index(each.arm)])
            [outcome] = engine.handle(Reward(id=each.id, reward=reward))
            assert (outcome.context, outcome.version) == (context, 2)
    assert [favourite(engine.bandit, {"device": each}) for each in DEVICES] == ARMS


def test_a_forgotten_users_contexts_are_in_no_byte_of_the_state():
    engine = Engine(Bandit(ARMS))
    for visit in range(100):
        engine.handle(Arrival(f"e{visit}", "ann", context={"mail": "ann@example.org"}))
        engine.handle(Arrival(f"f{visit}", f"u{visit}", context={"mail": "shared"}))
        for name in "ef" if visit < 90 else "":
            engine.handle(Reward(id=f"{name}{visit}", reward=visit % 2))
    assert b"ann@example.org" in engine.to_bytes()
    engine.handle(Forget("ann"))
    assert b"ann@example.org" not in engine.to_bytes()


@pytest.mark.parametrize("policy", READERS)
def test_partitions_share_what_they_learn_though_they_met_the_keys_in_other_orders(policy):
    def draw(random):
        x, y = random.normal(size=2)
        return {"x": 10 * x, "y": y, "z": "z"}, [0.8, 0.2, 0.1] if x > 0 else [0.2, 0.8, 0.1]

    # With one cluster, the teacher's map brings no seeded spares, which would be passed on.
    teacher, pupil = Bandit(ARMS, policy, clusters=1), Bandit(ARMS[::-1], policy)
    serve(teacher, draw, 1500)
    pupil.learn(None, "a", 0, {"w": 1, "y": 0.3, "x": -2})
    own = pupil.export_sums()
    for _ in range(2):
        pupil.absorb_sums("teacher", teacher.export_sums())
    assert [favourite(pupil, {"x": x, "y": 0, "z": "z"}) for x in (9, -9)] == ["a", "b"]
    third, other = Bandit(ARMS, policy), Bandit(ARMS, policy)
    third.absorb_sums("pupil", pupil.export_sums())  # It passes on none of the teacher's.
    other.absorb_sums("pupil", own)
    assert third.predict(None, context={"x": 9}) == pytest.approx(
        other.predict(None, context={"x": 9}), abs=0.02
    )


def test_splitting_and_merging_keeps_what_contexts_taught():
    bandit = Bandit(MANY_ARMS)
    bandit.learn_many(*zip(*mixed_rows(3000, arms=MANY_ARMS), strict=True))
    merged = merge_engines(split_engine(Engine(bandit), 3, lambda user: int(user[1:]) % 3)).bandit
    for device in DEVICES:
        asked = {"user": "u1", "context": {"device": device, "price": 20}}
        assert merged.predict(**asked) == pytest.approx(bandit.predict(**asked), abs=0.05)


def test_the_summary_says_what_sets_clusters_and_arms_apart():
    random, bandit = np.random.default_rng(0), Bandit(["sale", "new-in"])
    users, shown = random.integers([[300], [2]], size=(2, 20_000))
    contexts = [
        {"device": DEVICES[user % 2], "age": 30 + 20 * (user % 2) + random.normal(), "n": str(n)}
        for n, user in enumerate(users.tolist())
    ]
    rewards = random.random(len(users)) < np.where(shown == users % 2, 0.7, 0.1)
    bandit.learn_many(users, np.array(["sale", "new-in"])[shown], rewards, contexts)
    sentences = list(descriptions(bandit.summary()))
    [young] = [each for each in sentences if "likes 'sale' more" in each]
    assert "likes 'new-in' less" in young
    assert "'device' = 'phone' (" in young
    assert "a low 'age' (3" in young
    assert any(each.startswith("'new-in' earns") and "'tablet'" in each for each in sentences)
    assert not any("'n'" in each for each in sentences)
