"""One policy's run through one world, by the same policy code as `replay` and `serve`."""

import heapq
from dataclasses import dataclass, field

import msgspec
import numpy as np
from msgspec.structs import replace

from streambandit.bandit import Bandit
from streambandit.errors import InputError
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.registry import INFORMED_POLICIES, split_policy
from streambandit.learning.setup import Truth
from streambandit.learning.state import Bytes, Floats, Ints, array
from streambandit.model.batch import Batch, Row, request_in, texts_of
from streambandit.model.driver import Driver, Handler
from streambandit.model.features.checks import Features
from streambandit.model.text.id_index import IdIndex
from streambandit.settings import JoinRules, Settings
from streambandit.simulation.world import World, reward_of
from streambandit.stream.events import Arrival, DecisionEvent, Reward

_reward_of = kernel(reward_of)
_BATCH_VISITS = 65_536

TOLD_TYPE_COUNT = ("kmeans-ucb", "pilot-uniform", "pilot-ucb")
"""The paper tells these the number of types. So do we, unless `clusters` is set."""


@dataclass(frozen=True, slots=True)
class Run:
    """The arms shown and their probabilities, shaped as the world's luck; and the bandit."""

    bandit: Bandit
    shown: Ints
    probabilities: Floats
    alarms: list[int] = field(default_factory=list)
    """The visits by which each drift alarm had fired."""

    def note_alarms(self, visit: int) -> None:
        self.alarms.extend([visit] * (self.bandit.drift_alarms - len(self.alarms)))


def play(world: World, settings: Settings) -> Run:
    """Serve every visit. A visit takes one second, which is the unit of any half-life.

    >>> from streambandit.simulation.catalogue import named_scenario
    >>> from streambandit.simulation.world import draw_world
    >>> world = draw_world(named_scenario("paper"), seed=0)
    >>> run = play(world, Settings(policy="uniform"))
    >>> round(float(world.regrets(run.shown).sum()), -3)
    15000.0
    """
    bandit = _new_bandit(world, settings)
    run = Run(bandit, np.zeros_like(world.luck, np.int64), np.zeros_like(world.luck))
    for arm, features in world.arm_features().items():
        bandit.set_arm_features(arm, features)
    if world.history and split_policy(settings.policy)[0] not in INFORMED_POLICIES:
        bandit.learn_history(*world.history)
    bandit.mute_drift_warnings()  # The run counts its alarms instead.
    if world.scenario.feedback is None:
        _play_at_once(world, run)
    else:
        _play_through_engine(world, run, world.scenario.feedback.window)
    return run


def by_position(world: World, run: Run) -> tuple[Floats, Ints, Floats]:
    """Views of the luck, the arms and the probabilities, as visits × positions."""
    shape = (len(world), -1)
    return world.luck.reshape(shape), run.shown.reshape(shape), run.probabilities.reshape(shape)


def has_limits(settings: Settings) -> bool:
    """Whether users or arms may be dropped, and their slots given to others."""
    return bool(settings.user_limit or settings.user_idle_seconds or settings.arm_idle_seconds)


def _in_order_of_arrival(world: World) -> Ints:
    first_visits = np.full(len(world.user_names), len(world))
    np.minimum.at(first_visits, world.visitors, np.arange(len(world)))
    return first_visits.argsort()


def _new_bandit(world: World, settings: Settings) -> Bandit:
    name, _ = split_policy(settings.policy)
    if name in TOLD_TYPE_COUNT and settings.clusters is None and world.parameters is not None:
        settings = replace(settings, clusters=len(world.parameters))
    if name not in INFORMED_POLICIES:
        return Bandit.from_settings(settings, () if world.scenario.live_arms else world.arms)
    if world.parameters is None or world.types is None:
        raise InputError(
            f"{name} must be told the true types, and a matrix has none.", "Leave it out."
        )
    # The truth goes by slot, so nobody may be evicted.
    settings = replace(settings, user_limit=None, user_idle_seconds=None, arm_idle_seconds=None)
    types, spec = world.types[_in_order_of_arrival(world)], world.scenario.context
    accuracy = spec.accuracy if spec else None
    truth = Truth(world.parameters, world.shares, types, accuracy, world.position_bias)
    return Bandit.from_settings(settings, world.arms, truth)


def _contexts(world: World, run: Run, visits: range) -> list[Features | None]:
    """A policy that is told the truth gets a clue as its type's number, and no noise."""
    if split_policy(run.bandit.settings.policy)[0] not in INFORMED_POLICIES:
        return world.contexts(visits)
    if world.clues is None:
        return [None] * len(visits)
    return [{"clue": clue} for clue in world.clues[visits.start : visits.stop].tolist()]


class _Visitors(Handler):
    """Answers each decision at once. Its arrays span the run, and a batch starts at `first`."""

    arms: IdIndex
    rates: Floats = array("user", "arm")
    is_fractional: bool
    visitors: Ints = array("visit")
    luck: Floats = array("visit", "position")
    shown: Ints = array("visit", "position")
    probabilities: Floats = array("visit", "position")
    first: int

    def __init__(self, world: World, run: Run) -> None:
        super().__init__()
        self.arms.unpack(msgspec.Raw(msgspec.msgpack.encode(world.arms)))
        self.is_fractional, self._run = world.scenario.rewards == "fractional", run
        self.visitors = world.visitors
        self.luck, self.shown, self.probabilities = by_position(world, run)

    @kernel
    def handle(self, driver: Driver, row: Row, text: Bytes) -> None:
        visit, request = self.first + driver.row, request_in(row, text)
        alarms = driver.drift_alarms()
        driver.admit_features(row, text)
        shown, ranker = self.shown[visit], driver.ranker
        slot, probability, _ = driver.decide(request)
        for place in range(len(shown)):
            shown[place] = self.arms.find(driver.arm_name(ranker.arms[place] if place else slot))
            self.probabilities[visit, place] = ranker.probabilities[place] if place else probability
        for place, arm in enumerate(shown):
            rate = self.rates[self.visitors[visit], arm]
            reward = _reward_of(rate, self.luck[visit, place], self.is_fractional)
            driver.learn(request, self.arms.text_of(arm), reward, place + 1)
        if driver.drift_alarms() > alarms:
            self.note_alarms(visit + 1)

    @callback
    def note_alarms(self, visit: int) -> None:
        self._run.note_alarms(visit)


def _play_at_once(world: World, run: Run) -> None:
    handler, names = _Visitors(world, run), texts_of(world.user_names)
    for phase in world.phases:
        handler.rates, offered = phase.rates, texts_of([world.offered(phase)])
        for handler.first in range(phase.start, phase.stop, _BATCH_VISITS):
            visits = range(handler.first, min(handler.first + _BATCH_VISITS, phase.stop))
            users = names.take(world.visitors[visits.start : visits.stop])
            contexts = (
                texts_of(_contexts(world, run, visits)) if world.scenario.has_context else None
            )
            batch = Batch.of_columns(len(visits), user=users, arms=offered, context=contexts)
            run.bandit.driver.run(
                handler, batch.with_columns(count=world.count, others=world.others(phase, visits))
            )


def _play_through_engine(world: World, run: Run, window_seconds: float) -> None:
    from streambandit.stream.engine import Engine

    fractional = world.scenario.rewards == "fractional"
    engine = Engine(run.bandit, JoinRules(reward_window_seconds=window_seconds))
    numbers = {name: arm for arm, name in enumerate(world.arms)}
    on_the_way: list[tuple[float, int, int, Reward]] = []
    luck, shown, probabilities = by_position(world, run)
    for phase in world.phases:
        offered = world.offered(phase)
        for visit in range(phase.start, phase.stop):
            while on_the_way and on_the_way[0][0] <= visit:
                engine.handle(heapq.heappop(on_the_way)[-1])
            user = world.visitors[visit]
            arrival = Arrival(str(visit), world.user_names[user], float(visit), offered)
            arrival.count, arrival.candidates = world.count, world.candidates(phase, visit)
            [arrival.context] = _contexts(world, run, range(visit, visit + 1))
            decision = next(out for out in engine.handle(arrival) if isinstance(out, DecisionEvent))
            for place, ranked in enumerate(decision.ranked()):
                arm = shown[visit, place] = numbers[ranked.arm]
                probabilities[visit, place] = ranked.probability
                if reward := _reward_of(phase.rates[user, arm], luck[visit, place], fractional):
                    time = visit + world.delay(visit, arm)
                    event = Reward(id=arrival.id, user=arrival.user, time=time, reward=reward)
                    event.arm = ranked.arm if world.count else None
                    heapq.heappush(on_the_way, (time, visit, place, event))
            if run.bandit.drift_alarms > len(run.alarms):
                run.note_alarms(visit + 1)
