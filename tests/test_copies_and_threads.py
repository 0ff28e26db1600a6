import copy
import pickle
import subprocess
import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import pytest

from streambandit import Bandit, Engine, InputError
from streambandit.model.storage import state_file
from streambandit.model.text.packing import SLICE_BYTES
from streambandit.stream.events import Arrival, Forget, Reward
from tests.visits import ARMS, serve

# In a process of its own, since the fault that it looks for is a crash.
THREADS = """
import sys
from concurrent.futures import ThreadPoolExecutor
from streambandit import Bandit, Engine
from streambandit.stream.events import Arrival, Reward
from tests.visits import ARMS, assert_sums_equal_recount

sys.setswitchinterval(1e-6)
bandit = Bandit(ARMS, explore=0.5)
engine = Engine(bandit)

def visit(thread):
    own = [f"arm-{thread}", "a"]
    for number in range(1500):
        user = f"u{thread}-{number}"
        bandit.learn(user, bandit.choose(user).arm, number % 2)
        assert bandit.choose(user, own).arm in own
        engine.handle(Arrival(user, user, 0.0))
        engine.handle(Reward(id=user, reward=0.0))
        if number % 100 == 0:
            assert list(bandit.probabilities(user, ["asked"])) == ["asked"]
            assert set(bandit.choose_many([user] * 5, own).arms) <= set(own)
            Engine.from_bytes(engine.to_bytes()).bandit.summary()

with ThreadPoolExecutor(8) as pool:
    list(pool.map(visit, range(8)))
assert (bandit.user_count, engine.counts.rewards, engine.pending) == (12_000, 12_000, 0)
assert bandit.policy.kmeans.rewards[0] == 24_000 and "asked" not in bandit.arms
assert_sums_equal_recount(bandit)
"""


@pytest.mark.slow
def test_threads_may_share_a_bandit_and_its_engine():
    command = [sys.executable, "-c", THREADS]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


@pytest.mark.slow
@pytest.mark.parametrize("load", [Bandit.load, lambda *given: Engine.load(*given).bandit])
def test_a_seed_gives_a_loaded_model_other_draws(load, tmp_path):
    bandit = Bandit(ARMS, explore=0.8)
    serve(bandit, 200)
    bandit.save(tmp_path / "state")
    arms = Counter(load(tmp_path / "state", seed).choose("u1").arm for seed in range(200))
    assert {arm: n / 200 for arm, n in arms.items()} == pytest.approx(
        bandit.probabilities("u1"), abs=0.1
    )
    again = load(tmp_path / "state", 3)
    assert (again.summary(), again.settings.seed) == (bandit.summary(), 3)
    assert serve(again, 300) == serve(load(tmp_path / "state", 3), 300)
    with pytest.raises(InputError, match="seed is -1"):
        load(tmp_path / "state", -1)


@pytest.mark.slow
def test_pickling_and_copying_hand_over_the_state():
    engine = Engine(Bandit(ARMS, explore=0.5))
    serve(engine.bandit, 50)
    engine.handle(Arrival("open", "u1"))
    assert engine.to_bytes() in pickle.dumps(engine)
    assert engine.bandit.to_bytes() in pickle.dumps(engine.bandit)
    twin, bare = copy.deepcopy(engine), copy.deepcopy(engine.bandit)
    [elsewhere] = joblib.Parallel(2)([joblib.delayed(serve)(engine.bandit, 50)])
    assert elsewhere == serve(bare, 50) == serve(twin.bandit, 50) == serve(engine.bandit, 50)
    assert [outcome.id for outcome in twin.finish()] == ["open"]


def crowd(engine, first, count):
    """Windows open and close, some rewards are early, and users, arms and keys are new."""
    for n in range(first, first + count):
        arms, context = [*ARMS, f"arm-{n // 1000}"], {f"key-{n // 1000}": n % 7, "device": "phone"}
        engine.handle(Arrival(f"visit-{n:020}", f"user-{n:020}", float(n), arms, context=context))
        engine.handle(Reward(id=f"visit-{n:020}" if n % 2 else f"early-{n}", reward=1.0))


@pytest.mark.slow
def test_a_copy_is_of_its_moment_whatever_follows():
    engine = Engine(Bandit(ARMS, half_life=1000))
    engine.bandit.absorb_sums("other", Bandit(ARMS, half_life=1000).export_sums())
    crowd(engine, 0, 6000)
    expected, taken = engine.to_bytes(), engine.copy_sections()
    queues = [each for name, each in engine.own_sections().items() if name != "engine"]
    assert min(map(len, queues)) > 2 * SLICE_BYTES
    crowd(engine, 6000, 6000)
    engine.handle(Forget(f"user-{5999:020}"))
    engine.bandit.set_arm_features(ARMS[0], {"colour": "red"})
    engine.bandit.retire(ARMS[1])
    engine.finish()
    assert state_file.pack_sections(taken) == expected != engine.to_bytes()
    assert Engine.from_bytes(expected).own_sections()["by-user:windows"] == queues[0]


@pytest.mark.parametrize("saver", [lambda engine: engine, lambda engine: engine.bandit])
def test_calls_go_on_during_a_save_and_saves_take_turns(saver, tmp_path, monkeypatch):
    engine, write, later = Engine(Bandit(ARMS)), state_file.write_sections, []

    def interrupted(*arguments):
        monkeypatch.undo()
        pool.submit(engine.handle, Arrival("e", "u7")).result(timeout=600)
        later.append(pool.submit(saver(engine).save, tmp_path / "state"))
        return write(*arguments)

    monkeypatch.setattr(state_file, "write_sections", interrupted)
    with ThreadPoolExecutor(1) as pool:
        saver(engine).save(tmp_path / "state")
        later[0].result()
    assert Bandit.load(tmp_path / "state").user_count == 1
