"""A run as the logs that a real system would have kept."""

import heapq
from collections.abc import Iterator

import numpy as np

from streambandit.model.batch import Batch, texts_of
from streambandit.simulation.runner import Run
from streambandit.simulation.world import Phase, World
from streambandit.stream.events import Arrival, Reward

START_TIME = 1_767_225_600.0
"""Midnight on 1 January 2026, UTC."""
CHUNK_ROWS = 65_536


def outcome_tables(world: World, run: Run) -> Iterator[Batch]:
    """The table log. A click that would have come after its window counts as none."""
    rewards = world.rewards(run.shown)
    if feedback := world.scenario.feedback:
        for visit in np.flatnonzero(rewards).tolist():
            rewards[visit] *= world.delay(visit, run.shown[visit]) <= feedback.window
    users, arms = texts_of(world.user_names), texts_of(world.arms)
    for phase, visits in _chunks(world):
        rows = slice(visits.start, visits.stop)
        yield Batch.of_columns(
            len(visits),
            id=texts_of([f"e{visit}" for visit in visits]),
            user=users.take(world.visitors[rows]),
            time=START_TIME + np.array(visits),
            arm=arms.take(run.shown[rows]),
            reward=rewards[rows],
            probability=run.probabilities[rows],
            arms=texts_of([world.offered(phase)]),
            context=texts_of(world.contexts(visits)),
        )


def events(world: World, run: Run) -> Iterator[Arrival | Reward]:
    """The event log, in time order. Each arrival names the arm shown, and its probability."""
    rewards = world.rewards(run.shown)
    on_the_way: list[tuple[float, int, Reward]] = []
    for phase, visits in _chunks(world):
        offered = world.offered(phase)
        for visit, context in zip(visits, world.contexts(visits), strict=True):
            now, arm = START_TIME + visit, run.shown[visit]
            while on_the_way and on_the_way[0][0] <= now:
                yield heapq.heappop(on_the_way)[-1]
            name, user = f"e{visit}", world.user_names[world.visitors[visit]]
            probability = float(run.probabilities[visit])
            yield Arrival(name, user, now, offered, world.arms[arm], probability, context)
            if rewards[visit] > 0 or world.scenario.feedback is None:
                time = round(now + world.delay(visit, arm), 3)
                reward = Reward(id=name, user=user, time=time, reward=float(rewards[visit]))
                heapq.heappush(on_the_way, (time, visit, reward))
    yield from (reward for *_, reward in sorted(on_the_way))


def _chunks(world: World) -> Iterator[tuple[Phase, range]]:
    for phase in world.phases:
        for start in range(phase.start, phase.stop, CHUNK_ROWS):
            yield phase, range(start, min(start + CHUNK_ROWS, phase.stop))
