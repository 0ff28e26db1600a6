"""A simulated world played live: its users send arrivals, and answer our decisions."""

import heapq
import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing
from typing import Any

import msgspec
import numpy as np

from streambandit.errors import InputError, StreambanditError, quoted
from streambandit.kafka.clients.interface import Client
from streambandit.kafka.names import Names
from streambandit.kafka.sending import Pace, Sender, fresh_id_prefix
from streambandit.kafka.topics import await_topic
from streambandit.learning.state import Floats
from streambandit.model.fields import ARRIVAL, FIELDS_OF, REWARD
from streambandit.simulation.world import World, reward_of
from streambandit.stream.events import Arrival, DecisionEvent, Event, Reward

MAX_UNANSWERED = 250
"""Users wait for their decisions, so a slow deployment slows the traffic down."""
WARNING_SECONDS = 15.0
PATIENCE_SECONDS = 300.0

_decode = msgspec.json.Decoder(DecisionEvent).decode
_log = logging.getLogger("streambandit")


class LiveUsers:
    def __init__(self, world: World) -> None:
        self.shown = np.zeros((len(world), len(world.position_bias)), np.int64)
        """The arms of each visit, by number."""
        self.answered = 0
        self.reward_total = 0.0
        self._world = world
        self._prefix = fresh_id_prefix()
        self._arm_numbers = {arm: number for number, arm in enumerate(world.arms)}
        self._features = world.arm_features()
        self._arrived = 0
        self._phase = 0
        self._unanswered: dict[str, tuple[int, int]] = {}
        self._late_clicks: list[tuple[float, int, int, Reward]] = []

    def play(self, client: Client, names: Names, rate: float | None) -> Iterator[None]:
        """Yields whenever more visits have been answered."""
        ends = await_topic(client, names.topics.decisions)
        with closing(client.writer()) as writer, closing(client.reader(names.group)) as reader:
            for place, end in ends.items():
                reader.add(place, end)
            sender, pace = Sender(writer, names.topics.events), Pace(rate)
            silence, rewards = _Silence(names), list[Event]()
            while self.answered < len(self._world):
                room = min(MAX_UNANSWERED - len(self._unanswered), len(self._world) - self._arrived)
                arrivals = [self._arrive() for _ in range(pace.take(room))]
                sender.send([*rewards, *self._clicks_due(self._arrived), *arrivals])
                before, fetched = self.answered, reader.poll(0.01).values()
                rewards = [*self._answer(_decode(r.value or b"") for run in fetched for r in run)]
                silence.check(is_waiting=self.answered == before and bool(self._unanswered))
                if self.answered > before:
                    yield
            sender.send([*rewards, *self._clicks_due(np.inf)])

    def call(self, post: Callable[..., Any], rate: float | None) -> Iterator[None]:
        """The same through the API, a visit at a time. `post` takes a route, a body and a type."""
        pace = Pace(rate)
        while self.answered < len(self._world):
            while not pace.take(1):
                time.sleep(pace.wait_seconds)
            decision = post("choose", _body_of(self._arrive(), ARRIVAL), DecisionEvent)
            due = self._arrived if self._arrived < len(self._world) else np.inf
            for reward in [*self._answer([decision]), *self._clicks_due(due)]:
                post("reward", _body_of(reward, REWARD), object)
            yield

    def _arrive(self) -> Arrival:
        world, visit = self._world, self._arrived
        self._arrived += 1
        while visit >= world.phases[self._phase].stop:
            self._phase += 1
        arms = [world.arms[arm] for arm in world.phases[self._phase].live]
        event_id = f"{self._prefix}{visit}"
        self._unanswered[event_id] = (visit, self._phase)
        [context], user = world.contexts(range(visit, visit + 1)), world.visitors[visit]
        features = {arm: self._features[arm] for arm in arms if arm in self._features} or None
        return Arrival(
            event_id,
            world.user_names[user],
            arms=arms,
            context=context,
            arm_features=features,
            count=world.count,
            candidates=world.candidates(world.phases[self._phase], visit),
        )

    def _answer(self, decisions: Iterable[DecisionEvent]) -> Iterator[Reward]:
        world = self._world
        for decision in decisions:
            if decision.id not in self._unanswered:
                continue
            visit, phase = self._unanswered.pop(decision.id)
            if len(decision.ranked()) != self.shown.shape[1]:
                flag = f"--positions {world.count}" if world.count else "no --positions"
                raise InputError(
                    "The decisions do not fit this scenario.", f"Run serve with {flag}."
                )
            self.answered += 1
            yield from self._react(
                decision, visit, world.phases[phase].rates[world.visitors[visit]]
            )

    def _react(self, decision: DecisionEvent, visit: int, rates: Floats) -> Iterator[Reward]:
        world, luck = self._world, np.atleast_1d(self._world.luck[visit])
        for place, ranked in enumerate(decision.ranked()):
            if ranked.arm not in self._arm_numbers:
                raise InputError(f"The scenario has no arm {quoted(ranked.arm)}.", "Use its own.")
            arm = self.shown[visit, place] = self._arm_numbers[ranked.arm]
            earned = reward_of(rates[arm], luck[place], world.scenario.rewards == "fractional")
            reward = Reward(id=decision.id, user=decision.user, reward=float(earned))
            reward.arm = ranked.arm if world.count else None
            self.reward_total += reward.reward
            if world.scenario.feedback is None:
                yield reward
            elif reward.reward:
                due = visit + world.delay(visit, arm)
                heapq.heappush(self._late_clicks, (due, visit, place, reward))

    def _clicks_due(self, visit: float) -> Iterator[Reward]:
        while self._late_clicks and self._late_clicks[0][0] <= visit:
            yield heapq.heappop(self._late_clicks)[-1]


def _body_of(event: Event, kind: int) -> dict[str, Any]:
    names = (field.name for field in FIELDS_OF[kind] if kind in field.http)
    return {name: value for name in names if (value := getattr(event, name)) is not None}


class _Silence:
    """Says when arrivals have gone unanswered for long, and in the end gives up."""

    def __init__(self, names: Names) -> None:
        self._complaint = (
            f"No decisions are coming on {names.topics.decisions}. "
            "Check that `streambandit serve` runs with the same --name."
        )
        self._since, self._has_warned = time.monotonic(), False

    def check(self, is_waiting: bool) -> None:
        now = time.monotonic()
        if not is_waiting:
            self._since, self._has_warned = now, False
        elif now > self._since + PATIENCE_SECONDS:
            raise StreambanditError(self._complaint)
        elif now > self._since + WARNING_SECONDS and not self._has_warned:
            self._has_warned = True
            _log.warning(self._complaint)
