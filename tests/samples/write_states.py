"""Writes a sample state for each policy: `python -m tests.samples.write_states`.

Run it once for each new format version. Never rewrite the samples of a released one.
"""

from pathlib import Path

from streambandit import Bandit, Engine, JoinRules
from streambandit.model.storage import state_file
from streambandit.stream.events import Arrival, Reward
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


if __name__ == "__main__":
    folder = Path(__file__).parent / f"v{state_file.VERSION}"
    folder.mkdir(exist_ok=True)
    for policy in STATE_POLICIES:
        sample_engine(policy).save(folder / f"{policy.partition(':')[0]}.state")
