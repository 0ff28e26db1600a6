"""Compiles or loads a worker's kernels before it holds partitions, or as its image is built."""

from dataclasses import astuple

from streambandit.bandit import Bandit
from streambandit.kafka.changelog.log import Changelog, Manifest
from streambandit.kafka.clients.interface import Record
from streambandit.kafka.front.records import marked
from streambandit.kafka.names import Names
from streambandit.kafka.worker.partition import Partition
from streambandit.learning.regression.loadings import FACTORS
from streambandit.logs.options import ReadOptions
from streambandit.settings import Settings
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, Reward

_EVENTS = [
    b'{"type": "reward", "id": "early", "user": "u", "reward": %r}',
    b'{"type": "arrival", "id": "e", "user": "other", "arms": ["a"], "unused": %r}',
    b'{"type": "forget", "user": "other", "unused": %r}',
]
_VISITS = 300
"""Enough for the clusters to be revised."""


def warm_up(settings: Settings) -> None:
    """Whatever the worker's flags are, the API's requests may have contexts and counts."""
    arms = map(str, range(FACTORS))  # With one more, tastes are learned.
    engine = Engine(Bandit.from_settings(settings, arms))
    topics, top = Names.of("warm-up").topics, settings.reward_range[1]
    log = Changelog(Manifest(topics.events, 1, settings, engine.rules), engine)
    partition = Partition(0, log, topics, dict.fromkeys(astuple(topics), 1), ReadOptions())
    values, context = [each % top for each in _EVENTS], {"number": 2, "category": "a"}
    for visit in map(str, range(_VISITS)):
        values.append(marked(Arrival(visit, visit[-2:], context=context, count=2)))
        values.append(marked(Reward(id=visit, reward=top)))
    partition.handle([Record(b"u", value, 0, 0) for value in values], 0.0, 0.0)
    partition.take_transaction(0.0)
    engine.decision("0")
    engine.advance(1.0)
    engine.advance(2.0 + (settings.half_life or 0.0))
    restored = Engine.from_bytes(engine.to_bytes())
    restored.bandit.absorb_sums("other", engine.bandit.export_sums())
    restored.bandit.set_arm_features("0", context)
    restored.bandit.retire("a")
    restored.bandit.policy.context.scale_of(0)  # For the summary, once a number is a trait.
    restored.finish()
    Engine.from_bytes(restored.to_bytes()).bandit.summary()


if __name__ == "__main__":
    warm_up(Settings())
