"""Writes a sample state for each policy: `python -m tests.samples.write_states`.

Run it once for each new format version. Never rewrite the samples of a released one.
"""

import gzip
from pathlib import Path

from streambandit import Bandit, Engine, JoinRules
from streambandit.model.storage import state_file
from streambandit.stream.changes import Change
from streambandit.stream.events import Arrival, Reward
from tests.features.traffic import mixed_rows
from tests.history.shop import fitted
from tests.visits import ARMS, EVERY_POLICY, logged_visits

STATE_POLICIES = EVERY_POLICY


def sample_engine(policy):
    """Has clusters, a retired arm, another partition's sums, a held click and an open window."""
    bandit, other = (Bandit(ARMS, policy, explore=0.02, seed=5, half_life=9000) for _ in range(2))
    bandit.learn_many(*logged_visits(600, users=12, arms=[*ARMS, "gone"]))
    bandit.retire("gone")
    other.learn("elsewhere", "a", 1)
    bandit.absorb_sums("other", other.export_sums())
    engine = Engine(bandit, JoinRules(reward_window_seconds=60))
    engine.handle(Arrival("open", "u1", 1000.0))
    engine.handle(Arrival("clicked", "u2", 1001.0))
    engine.handle(Reward(id="clicked", time=1002.0, reward=1.0))
    return engine


def engine_with_features():
    """Has tastes, contexts, arm features, a retired arm's precedent, and arms shown once."""
    arms = list("abcdefghij")
    bandit = Bandit(arms, show_once=True)
    for number, arm in enumerate(arms):
        bandit.set_arm_features(arm, {"kind": f"k{number % 3}", "price": number})
    bandit.learn_many(*zip(*mixed_rows(1500, arms=arms), strict=True))
    bandit.retire("j")
    engine = Engine(bandit)
    engine.handle(Arrival("open", "new", 1000.0, context={"device": "phone"}))
    return engine


def engine_with_rankings():
    """Has learned the positions' chances, and has a ranking open, with a click on its second."""
    bandit = Bandit(ARMS, "fixed:a")
    rewards = [
        visit % 2 == 0 if position == 1 else visit % 4 == 0
        for visit in range(400)
        for position in (1, 2)
    ]
    bandit.learn_many([None] * 800, ["a"] * 800, rewards, positions=[1, 2] * 400)
    engine = Engine(bandit)
    [decision] = engine.handle(Arrival("open", "u1", 1000.0, count=3))
    engine.handle(Reward(id="open", time=1001.0, reward=1.0, arm=decision.ranking[1].arm))
    return engine


def engine_with_history():
    """Has a fit, an interaction since, arms' vectors, and a window open with candidates."""
    bandit = fitted(items=40, show_once=True)
    bandit.note_interaction("new", "i2")
    bandit.set_arm_features("i1", {"taste": [0.5, -1.0]})
    engine = Engine(bandit)
    engine.handle(Arrival("open", "u1", 1000.0, candidates={"i5": {"score": 2}, "i6": {}}))
    return engine


def engine_with_control():
    """Has a comparison, a block, a change, and a window open in the control group."""
    engine = Engine(Bandit(ARMS, "fixed:b"), JoinRules(control=0.5, baseline="a"))
    engine.change(Change(blocked=("c",), settings={"half_life": 600}, time=1000.0))
    for visit in range(200):
        [decision] = engine.handle(Arrival(f"e{visit}", f"u{visit}", 1000.0))
        engine.handle(Reward(id=decision.id, time=1000.0, reward=visit % 4 > 2 * decision.control))
    engine.handle(Arrival("open", "u7", 1000.0))
    return engine


if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{state_file.VERSION}"
    folder.mkdir(exist_ok=True)
    for policy in STATE_POLICIES:
        sample_engine(policy).save(folder / f"{policy.partition(':')[0]}.state")
    for name, engine in [
        ("features", engine_with_features()),
        ("rankings", engine_with_rankings()),
        ("history", engine_with_history()),
        ("control", engine_with_control()),
    ]:
        (folder / f"{name}.state.gz").write_bytes(gzip.compress(engine.to_bytes(), mtime=0))
