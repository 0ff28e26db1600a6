"""A context's keys: in another case or type, and more of them than there are slots."""

import numpy as np
import pytest

from streambandit import Bandit
from streambandit.limits import MAX_NUMBER_KEYS
from tests.cli.conftest import cli  # noqa: F401
from tests.features.traffic import favourite


def stores(count):
    """Even stores like a, and odd ones b."""
    random = np.random.default_rng(0)
    for store, arm in zip(
        random.integers(10, 20, count), random.choice(["a", "b"], count), strict=True
    ):
        yield store, arm, int(random.random() < (0.7 if (arm == "a") == (store % 2 == 0) else 0.1))


@pytest.fixture
def trained(cli, tmp_path):  # noqa: F811
    rows = [f"u{n},{arm},{reward},{store}\n" for n, (store, arm, reward) in enumerate(stores(3000))]
    (tmp_path / "log.csv").write_text("".join(["user,arm,reward,Store\n", *rows]))
    flags = ["--context", "all", "--state", "state"]
    assert cli("replay", "log.csv", *flags, "--categories", "store").status == 0
    return tmp_path / "state"


@pytest.mark.parametrize(
    "context", [{"Store": 12}, {"Store": 12.0}, {"store": "12"}, {"STORE": 12}]
)
def test_the_state_knows_its_labels_in_any_case(trained, context):
    bandit = Bandit.load(trained)
    expected = bandit.predict(None, context={"Store": "12"})
    assert expected["a"] > 0.6 > 0.2 > expected["b"]
    assert bandit.predict(None, context=context) == expected
    bandit.learn(None, "a", 1, context)
    assert bandit.driver.contexts.names() == []


def test_a_later_replay_needs_no_flag(trained, cli):  # noqa: F811
    assert cli("replay", "log.csv", "--context", "all", "--state", trained).status == 0
    assert Bandit.load(trained).driver.contexts.names() == []


@pytest.mark.parametrize(("learned", "asked"), [("12", 12), (12, "12")])
def test_another_type_of_a_key_that_is_no_label_is_warned_of(learned, asked, caplog):
    bandit = Bandit(["a"])
    bandit.learn(None, "a", 1, {"store": learned})
    Bandit.from_bytes(bandit.to_bytes()).predict(None, context={"store": asked})
    assert "'store' is the" in caplog.text and "cannot use" in caplog.text


def test_keys_that_differ_in_case_within_one_context_stay_apart():
    bandit = Bandit(["a"])
    bandit.learn(None, "a", 1, {"x": 1})
    bandit.learn(None, "a", 1, {"x": 1, "X": 2})
    assert bandit.driver.contexts.names() == ["x", "X"]


def crowded(policy):
    """Every slot is taken: one by a common key, and the others by keys that came once."""
    bandit = Bandit(["a", "b"], policy)
    for hour in range(50):
        bandit.learn(None, "a", 0, {"hour": hour})
    bandit.learn(None, "b", 1, {f"sku{n}": 9 for n in range(MAX_NUMBER_KEYS - 1)})
    return bandit


def ages(count):
    random = np.random.default_rng(0)
    for age, arm in zip(
        random.integers(20, 60, count), random.choice(["a", "b"], count), strict=True
    ):
        yield None, arm, (age > 40) == (arm == "a"), {"age": int(age)}


@pytest.mark.parametrize("policy", ["soft-kmeans-ucb", "linucb"])
def test_a_rare_key_gives_up_its_slot_to_one_that_is_then_learned(policy):
    bandit, singly = crowded(policy), crowded(policy)
    bandit.learn_many(*zip(*ages(300), strict=True))
    for number, visit in enumerate(ages(300)):
        singly.learn(*visit)
        singly = Bandit.from_bytes(singly.to_bytes()) if number in (3, 30) else singly
    assert [favourite(bandit, {"age": age}) for age in (25, 55)] == ["b", "a"]
    assert bandit.driver.contexts.names()[:3] == ["hour", "age", "sku1"]
    assert singly.predict(None, context={"age": 30}) == bandit.predict(None, context={"age": 30})


def test_another_partitions_sums_for_a_key_go_with_its_slot():
    bandit = crowded("soft-kmeans-ucb")
    bandit.absorb_sums("other", crowded("soft-kmeans-ucb").export_sums())
    for _ in range(20):
        bandit.choose(None, context={"age": 30})
    bandit.sharing.withdraw("other")
    assert bandit.policy.context.moments[:3, 0].tolist() == [50, 0, 1]
