"""A run as the logs that a real system would have kept."""

import heapq
from collections.abc import Iterator

import numpy as np

from streambandit.model.batch import Batch, texts_of
from streambandit.simulation.runner import Run, by_position
from streambandit.simulation.world import Phase, World
from streambandit.stream.columns import id_at
from streambandit.stream.encoding import delimited_lines
from streambandit.stream.events import Arrival, Reward

START_TIME = 1_767_225_600.0
"""Midnight on 1 January 2026, UTC."""
CHUNK_ROWS = 65_536


def outcome_tables(world: World, run: Run) -> Iterator[Batch]:
    """The table log. A click that would have come after its window counts as none."""
    _, shown, probabilities = by_position(world, run)
    rewards, positions = world.rewards(run.shown).reshape(shown.shape), shown.shape[1]
    if feedback := world.scenario.feedback:
        for visit, place in np.argwhere(rewards).tolist():
            rewards[visit, place] *= world.delay(visit, shown[visit, place]) <= feedback.window
    users, arms = texts_of(world.user_names), texts_of(world.arms)
    for phase, visits in _chunks(world):
        rows = slice(visits.start, visits.stop)
        by_visit = Batch.of_columns(
            len(visits),
            id=texts_of([f"e{visit}" for visit in visits]),
            user=users.take(world.visitors[rows]),
            time=START_TIME + np.array(visits),
            arms=texts_of([world.offered(phase)]),
            context=texts_of(world.contexts(visits)),
            others=world.others(phase, visits),
        )
        yield by_visit.take(np.arange(len(visits)).repeat(positions)).with_columns(
            arm=arms.take(shown[rows].ravel()),
            reward=rewards[rows].ravel(),
            probability=probabilities[rows].ravel(),
            position=np.tile(1 + np.arange(positions), len(visits)) if world.count else None,
        )


def events(world: World, run: Run) -> Iterator[Arrival | Reward]:
    """The event log, in time order. An arrival for each arm shown, with its probability."""
    _, shown, probabilities = by_position(world, run)
    rewards = world.rewards(run.shown).reshape(shown.shape)
    on_the_way: list[tuple[float, int, int, Reward]] = []
    for phase, visits in _chunks(world):
        offered = world.offered(phase)
        for visit, context in zip(visits, world.contexts(visits), strict=True):
            now, user = START_TIME + visit, world.user_names[world.visitors[visit]]
            while on_the_way and on_the_way[0][0] <= now:
                yield heapq.heappop(on_the_way)[-1]
            for place, arm in enumerate(shown[visit].tolist()):
                position = world.count and place + 1
                name, earned = id_at(f"e{visit}", position), float(rewards[visit, place])
                choice = world.arms[arm], float(probabilities[visit, place])
                arrival = Arrival(name, user, now, offered, *choice, context, position=position)
                arrival.candidates = world.candidates(phase, visit)
                yield arrival
                if earned > 0 or world.scenario.feedback is None:
                    time = round(now + world.delay(visit, arm), 3)
                    reward = Reward(id=name, user=user, time=time, reward=earned)
                    heapq.heappush(on_the_way, (time, visit, place, reward))
    yield from (reward for *_, reward in sorted(on_the_way))


def company_table(world: World, run: Run, kind: type) -> bytes:
    """The arrivals or the rewards as CSV, with a column for each key of the context."""
    rows = [
        {"id": each.id, "user": each.user, "time": each.time}
        | (
            {"arm": each.shown, "probability": each.probability, **(each.context or {})}
            if isinstance(each, Arrival)
            else {"reward": each.reward}
        )
        for each in events(world, run)
        if isinstance(each, kind)
    ]
    names = list(rows[0] if rows else ["id"])
    columns = [[name, *(str(row[name]) for row in rows)] for name in names]
    return bytes(delimited_lines(columns, ","))


def _chunks(world: World) -> Iterator[tuple[Phase, range]]:
    for phase in world.phases:
        for start in range(phase.start, phase.stop, CHUNK_ROWS):
            yield phase, range(start, min(start + CHUNK_ROWS, phase.stop))
