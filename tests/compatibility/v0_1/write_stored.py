"""How `stored/` was written, by release 0.1 (93d3050). Never run it with a later one."""

import json
import sys
from pathlib import Path

import msgspec

from streambandit import Bandit, Engine, JoinRules
from streambandit.stream.events import Arrival, Forget, Reward
from tests.visits import ARMS, EVERY_POLICY, logged_visits


def busy_engine():
    """Has evicted users with open windows, held clicks, an early reward and closed ids."""
    bandit = Bandit(ARMS, explore=0.02, seed=3, half_life=5000, user_limit=40)
    bandit.learn_many(*logged_visits(4000, users=36))
    engine = Engine(bandit, JoinRules(reward_window_seconds=100, reward_range=(-1, 1)))
    for visit in range(300):
        engine.handle(Arrival(f"e{visit}", f"u{visit * 7 % 60}", 1000.0 + visit, ARMS[visit % 2 :]))
        if visit % 3 == 0:
            engine.handle(Reward(id=f"e{visit}", time=1000.0 + visit, reward=1.0))
    engine.handle(Reward(id="early", user="u1", time=1299.0, reward=0.5))
    engine.handle(Forget("u2"))
    return engine


def facts(bandit):
    users = sorted(bandit.directory.users.slots)
    return {"summary": bandit.summary(), "users": list(map(bandit.describe_user, users))}


if __name__ == "__main__":
    folder, expected = Path(sys.argv[1]), {}
    for policy in EVERY_POLICY:
        name, bandit = policy.partition(":")[0], Bandit(ARMS, policy)
        bandit.learn_many(*logged_visits(900, users=9))
        bandit.save(folder / f"{name}.state")
        (folder / f"{name}.sums").write_bytes(bandit.export_sums())
        expected[name] = facts(bandit)
    engine = busy_engine()
    engine.save(folder / "engine.state")
    expected["engine"] = facts(engine.bandit) | {"counts": msgspec.to_builtins(engine.counts)}
    expected["engine"]["last_outputs"] = engine.finish()
    (folder / "expected.json").write_text(json.dumps(msgspec.to_builtins(expected)) + "\n")
