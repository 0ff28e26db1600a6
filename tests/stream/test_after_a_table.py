"""An engine that was trained on a table log, and then serves."""

from streambandit import Bandit, Engine
from streambandit.stream.events import Arrival, Reward
from tests.visits import ARMS, logged_visits, table


def trained():
    engine = Engine(Bandit(ARMS, explore=0.1))
    engine.process(table(*logged_visits(2000)))
    return Engine.from_bytes(engine.to_bytes())


def test_a_reward_that_names_our_own_arm_keeps_its_probability():
    engine = trained()
    for visit in map(str, range(20)):
        [decision] = engine.handle(Arrival(visit, "u1"))
        [outcome] = engine.handle(Reward(id=visit, reward=1.0, arm=decision.arm))
        assert outcome.probability == decision.probability


def test_clicks_wait_for_their_silences():
    engine = trained()
    for visit in map(str, range(20)):
        engine.handle(Arrival(visit, "u1"))
    engine.handle(Reward(id="0", reward=1.0))
    assert engine.pending == 20
