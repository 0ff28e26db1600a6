"""One policy's run through one world, by the same policy code as `replay` and `serve`."""

import heapq
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from streambandit.bandit import Bandit
from streambandit.errors import InputError
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.registry import INFORMED_POLICIES, split_policy
from streambandit.learning.setup import Truth
from streambandit.settings import JoinRules, Settings
from streambandit.simulation.world import Floats, Ints, World, reward_of
from streambandit.stream.events import Arrival, DecisionEvent, Reward

_reward_of = kernel(reward_of)

TOLD_TYPE_COUNT = ("kmeans-ucb", "pilot-uniform", "pilot-ucb")
"""The paper tells these the number of types. So do we, unless `clusters` is set."""


@dataclass(frozen=True, slots=True)
class Run:
    """The arm shown at each visit with its probability, and the bandit as it ended."""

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
    newcomers = _in_order_of_arrival(world)
    bandit = _new_bandit(world, settings, newcomers)
    run = Run(bandit, np.zeros(len(world), np.int64), np.zeros(len(world)))
    bandit.model.drift.is_logged = False  # The run counts its alarms instead.
    if has_limits(bandit.settings) or world.scenario.feedback is not None:
        _play_through_engine(world, run)
    else:
        _play_compiled(world, run, newcomers)
    return run


def has_limits(settings: Settings) -> bool:
    """Whether users or arms may be dropped, and their slots given to others."""
    return bool(settings.user_limit or settings.user_idle_seconds or settings.arm_idle_seconds)


def _in_order_of_arrival(world: World) -> Ints:
    first_visits = np.full(len(world.user_names), len(world))
    np.minimum.at(first_visits, world.visitors, np.arange(len(world)))
    return first_visits.argsort()


def _new_bandit(world: World, settings: Settings, newcomers: Ints) -> Bandit:
    name, _ = split_policy(settings.policy)
    if name in TOLD_TYPE_COUNT and settings.clusters is None and world.parameters is not None:
        settings = replace(settings, clusters=len(world.parameters))
    if name not in INFORMED_POLICIES:
        return Bandit.from_settings(settings, () if world.scenario.live_arms else world.arms)
    if world.parameters is None or world.types is None:
        raise InputError(
            f"{name} must be told the true types, and a matrix has none. Leave it out."
        )
    # The truth goes by slot, so nobody may be evicted.
    settings = replace(settings, user_limit=None, user_idle_seconds=None, arm_idle_seconds=None)
    truth = Truth(world.parameters, world.shares, world.types[newcomers])
    return Bandit.from_settings(settings, world.arms, truth)


def _play_compiled(world: World, run: Run, newcomers: Ints) -> None:
    bandit, policy = run.bandit, run.bandit.model
    bandit.user_slots(world.user_names[user] for user in newcomers.tolist())
    policy.user_count = 0  # Each has a slot, but counts only from their first visit.
    fractional = world.scenario.rewards == "fractional"
    visits = (world.visitors, newcomers.argsort(), world.luck, run.shown, run.probabilities)
    for phase in world.phases:
        # Arms come in order and are never retired, so each one's slot is its number.
        bandit.directory.offer(world.offered(phase))
        done = phase.start
        while done < phase.stop:
            done = _serve(policy, done, phase.stop, phase.chances, fractional, *visits)
            if policy.needs_upkeep:
                policy.upkeep()
                run.note_alarms(done)
    policy.menu.offer_all()


@kernel
def _serve(
    policy: Policy,
    start: int,
    stop: int,
    chances: Floats,
    fractional: bool,
    visitors: Ints,
    slots: Ints,
    luck: Floats,
    shown: Ints,
    probabilities: Floats,
) -> int:
    for visit in range(start, stop):
        user = visitors[visit]
        policy.user_count = max(policy.user_count, slots[user] + 1)
        arm, probabilities[visit], _ = policy.decide(slots[user])
        shown[visit] = arm
        if policy.learn(slots[user], arm, _reward_of(chances[user, arm], luck[visit], fractional)):
            return visit + 1
    return stop


def _play_through_engine(world: World, run: Run) -> None:
    from streambandit.stream.engine import Engine

    feedback, fractional = world.scenario.feedback, world.scenario.rewards == "fractional"
    rules = JoinRules(reward_window_seconds=feedback.window if feedback else 1.0)
    engine = Engine(run.bandit, rules)
    numbers = {name: arm for arm, name in enumerate(world.arms)}
    on_the_way: list[tuple[float, int, Reward]] = []
    for phase in world.phases:
        offered = world.offered(phase)
        for visit in range(phase.start, phase.stop):
            while on_the_way and on_the_way[0][0] <= visit:
                engine.handle(heapq.heappop(on_the_way)[-1])
            user = world.visitors[visit]
            arrival = Arrival(str(visit), world.user_names[user], float(visit), offered)
            decision = next(out for out in engine.handle(arrival) if isinstance(out, DecisionEvent))
            arm = run.shown[visit] = numbers[decision.arm]
            run.probabilities[visit] = decision.probability
            reward = _reward_of(phase.chances[user, arm], world.luck[visit], fractional)
            if reward > 0 or feedback is None:
                time = visit + world.delay(visit, arm)
                event = Reward(id=arrival.id, user=arrival.user, time=time, reward=reward)
                heapq.heappush(on_the_way, (time, visit, event))
            if run.bandit.drift_alarms > len(run.alarms):
                run.note_alarms(visit + 1)
