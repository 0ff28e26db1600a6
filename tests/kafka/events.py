"""Events and engines for the Kafka tests."""

import random

import msgspec

from streambandit import Bandit
from streambandit.kafka.clients.interface import Record
from streambandit.settings import JoinRules, Settings
from streambandit.stream.changes import Configuration
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, Reward

ARMS = ["a", "b", "c"]
AS_MADE = Configuration(Settings(), JoinRules())
START = 1_700_000_000.0


def new_engine(window=3600.0, arms=ARMS, **settings):
    bandit = Bandit(arms, explore=0.02, **settings)
    return Engine(bandit, JoinRules(reward_window_seconds=window))


def visits(count, first=0, users=40, gap=0.01, start=START):
    """Arrivals, each followed by its reward."""
    luck = random.Random(first)
    events = []
    for visit in range(first, first + count):
        user, time = f"user-{luck.randrange(users)}", start + visit * gap
        events.append(Arrival(f"e{visit}", user, time))
        events.append(Reward(id=f"e{visit}", user=user, time=time, reward=luck.randrange(2)))
    return events


def encoded(event):
    return event if isinstance(event, bytes | None) else msgspec.json.encode(event)


def as_records(events, first_offset=0, written_ms=0):
    numbered = enumerate(events, first_offset)
    return [Record(None, encoded(each), offset, written_ms) for offset, each in numbered]


def total_pulls(engine):
    return sum(sum(cluster.pulls) for cluster in engine.bandit.summary().clusters)


def users_in_clusters(engine):
    """It includes the users of partitions whose sums the engine has absorbed."""
    return round(sum(cluster.size for cluster in engine.bandit.summary().clusters))
