"""The forms in which people hold users, arms and rewards."""

import math
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.river import ClusteredPolicy
from streambandit.stream.events import Arrival, Reward
from tests.visits import ARMS, logged_visits

COLUMNS = {
    "generator": lambda cells: (cell for cell in cells),
    "tuple": tuple,
    "array of one column": lambda cells: np.array(cells)[:, None],
    "pandas series": lambda cells: pd.Series(cells, index=range(5, 5 + len(cells))),
    "pandas table": lambda cells: pd.DataFrame({"x": cells}),
    "polars series": pl.Series,
    "polars table": lambda cells: pl.DataFrame({"x": cells}),
    "arrow array": pa.array,
    "arrow table": lambda cells: pa.table({"x": cells}),
}


@pytest.mark.parametrize("column", COLUMNS.values(), ids=COLUMNS)
def test_any_kind_of_column_does_what_a_list_does(column):
    users, arms, rewards = logged_visits(50)
    plain, other = Bandit(ARMS, explore=0.5), Bandit(column(ARMS), explore=0.5)
    plain.learn_many(users, arms, rewards)
    other.learn_many(column(users), column(arms), column(rewards.tolist()))
    assert list(other.choose_many(column(users))) == list(plain.choose_many(users))
    assert other.choose("u1", column(ARMS[1:])) == plain.choose("u1", ARMS[1:])
    assert other.to_bytes() == plain.to_bytes()


@pytest.mark.parametrize(
    "offers", [[["a", "b"], None, ("new", "c")], np.array([["a", "b"], ["c", "d"], ["d", "e"]])]
)
def test_each_row_may_have_its_own_arms(offers):
    single, batched = (Bandit(ARMS, explore=0.5) for _ in range(2))
    expected = [single.choose(user, arms) for user, arms in zip("uvw", offers, strict=True)]
    assert list(batched.choose_many(list("uvw"), offers)) == expected
    assert batched.to_bytes() == single.to_bytes()


def test_a_whole_number_stands_for_its_digits_as_an_arm_too():
    bandit = Bandit(range(3))
    bandit.learn(7.0, 1, 1)
    bandit.learn_many([7], np.array([1]), [1])
    bandit.retire(0)
    assert bandit.choose(7, [np.int64(1)]).arm == "1"
    assert (bandit.arms, bandit.describe_user("7").pulls) == (["1", "2"], {"1": 2})


@pytest.mark.parametrize("blank", [math.nan, np.float32("nan"), pd.NA, pd.NaT], ids=repr)
def test_a_blank_is_called_missing_and_changes_nothing(blank):
    bandit = Bandit(ARMS)
    before = bandit.to_bytes()
    for call, words in [
        (lambda: bandit.choose(blank), "user is missing.*None for an anonymous"),
        (lambda: bandit.learn_many(["u", blank], ["a", "a"], [1, 1]), "user is missing"),
        (lambda: bandit.learn("u", blank, 1), "arm is missing"),
        (lambda: bandit.learn("u", "a", blank), "reward is missing.*give 0"),
        (lambda: bandit.learn_many(["u", "v"], ["a", "a"], [1, blank]), "reward is missing"),
        (lambda: bandit.learn_many(["u", "v"], ["a", "a"], [1, None]), "reward is missing"),
        (lambda: ClusteredPolicy().pull(ARMS, {"user": blank}), "user is missing"),
    ]:
        with pytest.raises(InputError, match=words) as caught:
            call()
        assert getattr(caught.value, "row", 1) == 1
    assert bandit.to_bytes() == before


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda bandit: bandit.choose_many(pd.DataFrame({"a": [1], "b": [2]})), "2 columns"),
        (lambda bandit: bandit.choose_many(5), "users is 5. Give a list"),
        (lambda bandit: bandit.choose_many(["u", "v"], [["a"]]), "2 users, 1 lists of arms"),
        (lambda bandit: bandit.choose_many(["u", "v"], [["new"], []]), "empty"),
        (lambda bandit: bandit.choose("u", 3), "arms is 3"),
        (lambda bandit: bandit.learn_many(["u"], ["a"], 1), "rewards is 1"),
        (lambda bandit: bandit.learn_many(["u", "v"], ["a", "a"], [[1], [0, 1]]), "not a number"),
        (lambda bandit: bandit.retire(["a"]), "is a list"),
        (lambda bandit: bandit.forget(None), "user is missing"),
        (lambda bandit: Engine(bandit).handle(Reward(id="e", reward="1")), "reward '1'"),
        (lambda bandit: Engine(bandit).handle(Arrival("e", "u", "noon")), "time 'noon'"),
        (lambda bandit: Bandit(reward_range=500), "two ends"),
    ],
)
def test_other_forms_name_their_cause(call, words):
    bandit = Bandit(ARMS)
    with pytest.raises(InputError, match=words):
        call(bandit)
    assert (bandit.user_count, bandit.arms) == (0, ARMS)


def test_a_reward_range_changes_only_the_units(tmp_path):
    users, arms, rewards = logged_visits(500)
    shares, revenue = Bandit(ARMS), Bandit(ARMS, reward_range=[-100, np.int64(400)])
    shares.learn_many(users, arms, rewards)
    revenue.learn_many(users, arms, 500 * rewards - 100)
    revenue.save(tmp_path / "state")
    revenue = Bandit.load(tmp_path / "state")
    shares.learn("u1", "a", 0.25)
    revenue.learn("u1", "a", Decimal(25))
    assert list(revenue.choose_many(users)) == list(shares.choose_many(users))
    expected = {arm: 500 * share - 100 for arm, share in shares.predict("u1").items()}
    assert revenue.predict("u1") == pytest.approx(expected)
    with pytest.raises(InputError, match="from -100 to 400"):
        revenue.learn("u1", "a", 401)


def test_an_engine_takes_its_bandits_reward_range():
    bandit = Bandit(["a"], reward_range=(0, 500))
    engine = Engine(bandit, JoinRules(reward_window_seconds=5))
    engine.handle(Arrival("e", "u"))
    engine.handle(Reward(id="e", reward=250))
    assert bandit.describe_user("u").successes == {"a": 0.5}
    with pytest.raises(InputError, match="Give it once"):
        Engine(bandit, JoinRules(reward_range=(0, 5)))


def test_an_engine_that_was_given_numpys_numbers_can_be_saved():
    engine = Engine(Bandit(ARMS))
    engine.handle(Arrival("e", "u", np.int64(5), shown="a", probability=np.float32(0.5)))
    engine.handle(Reward(id="e", time=np.float64(6), reward=np.True_))
    assert Engine.from_bytes(engine.to_bytes()).counts.reward_total == 1
