"""What release 0.1 stored opens whole, and goes on. tests/kafka reads its Kafka records."""

import hashlib
import json

import msgspec
import pytest

from streambandit import Bandit, Engine
from streambandit.stream.events import Arrival, Outcome
from tests.compatibility.released import EXAMPLES, RELEASED, STORED
from tests.visits import ARMS, RELEASED_POLICIES, assert_sums_equal_recount, serve

TESTS = RELEASED.parents[1]
EXPECTED = json.loads((STORED / "expected.json").read_text())


def assert_holds(found, expected):
    """Later releases may report more, but not less."""
    found = json.loads(msgspec.json.encode(found))
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_holds(found[key], value)
    elif isinstance(expected, list):
        for pair in zip(found, expected, strict=True):
            assert_holds(*pair)
    else:
        assert found == pytest.approx(expected)


def assert_knows(bandit, expected):
    assert_holds(bandit.summary(), expected["summary"])
    users = [bandit.describe_user(each["user"]) for each in expected["users"]]
    assert_holds(users, expected["users"])


@pytest.mark.parametrize("policy", RELEASED_POLICIES)
def test_a_bandit_opens_whole_and_goes_on(policy, tmp_path):
    name = policy.partition(":")[0]
    Bandit.load(STORED / f"{name}.state").save(tmp_path / "again")
    bandit = Bandit.load(tmp_path / "again")
    assert_knows(bandit, EXPECTED[name])
    serve(bandit, 300)
    assert_sums_equal_recount(bandit)


@pytest.mark.parametrize("policy", RELEASED_POLICIES)
def test_sums_are_absorbed_whole(policy):
    name, bandit = policy.partition(":")[0], Bandit(ARMS, policy)
    bandit.absorb_sums("old", (STORED / f"{name}.sums").read_bytes())
    assert_holds(bandit.summary().clusters, EXPECTED[name]["summary"]["clusters"])


@pytest.mark.parametrize("resaved_by", [Engine, Bandit])
def test_an_engine_opens_with_every_window_and_id(resaved_by, tmp_path):
    resaved_by.load(STORED / "engine.state").save(tmp_path / "again")
    engine, expected = Engine.load(tmp_path / "again"), EXPECTED["engine"]
    assert_knows(engine.bandit, expected)
    assert_holds(engine.counts, expected["counts"])
    assert engine.handle(Arrival("e0", "u0", 1000.0)) == []
    assert_holds(engine.finish(), expected["last_outputs"])
    assert engine.pending == 0


def test_an_early_reward_still_meets_its_arrival():
    *_, outcome = Engine.load(STORED / "engine.state").handle(Arrival("early", "u1", 1299.0))
    assert isinstance(outcome, Outcome) and outcome.reward == 0.5


def test_released_samples_are_never_rewritten():
    files = [*EXAMPLES.iterdir(), *STORED.iterdir(), *TESTS.glob("samples/v1/*")]
    files += TESTS.glob("*/samples/*-v1.*")
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(files)))
    assert digest.hexdigest()[:16] == "527df973e78c1c10"
