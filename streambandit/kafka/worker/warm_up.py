"""Compiles or loads a worker's kernels before it holds partitions, or as its image is built."""

from dataclasses import astuple

from streambandit.bandit import Bandit
from streambandit.kafka.changelog.log import Changelog, Manifest
from streambandit.kafka.clients.interface import Record
from streambandit.kafka.names import Names
from streambandit.kafka.worker.partition import Partition
from streambandit.learning.parts.factor_model import FACTORS
from streambandit.logs.options import ReadOptions
from streambandit.settings import ALL_KEYS, Settings
from streambandit.stream.engine import Engine

_EVENTS = [
    b'{"type": "reward", "id": "early", "user": "u", "reward": %r}',
    b'{"type": "arrival", "id": "e1", "user": "other", "arms": ["a"], "unused": %r}',
    b'{"type": "forget", "user": "other", "unused": %r}',
    b'{"type": "arrival", "id": "e2", "user": "u", "context": {"k": 2}, "unused": %r}',
    b'{"type": "reward", "id": "e2", "user": "u", "reward": %r}',
]


def warm_up(settings: Settings, reading: ReadOptions) -> None:
    arms = map(str, range(FACTORS))  # With one more, tastes are learned.
    engine, topics = Engine(Bandit.from_settings(settings, arms)), Names.of("warm-up").topics
    log = Changelog(Manifest(topics.events, 1, settings, engine.rules), engine)
    partition = Partition(0, log, topics, dict.fromkeys(astuple(topics), 1), reading)
    records = [Record(b"u", each % settings.reward_range[1], 0, 0) for each in _EVENTS]
    partition.handle(records, 0.0, 0.0)
    partition.take_transaction(0.0)
    engine.decision("e2")
    engine.advance(1.0)
    engine.advance(2.0 + (settings.half_life or 0.0))
    Engine.from_bytes(engine.to_bytes()).bandit.absorb_sums("other", engine.bandit.export_sums())
    engine.finish()


if __name__ == "__main__":
    warm_up(Settings(), ReadOptions(context=[ALL_KEYS], positions=2))
