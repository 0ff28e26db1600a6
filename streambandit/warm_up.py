"""Runs an engine through all that a service asks of it, so that no visitor waits for a kernel."""

import msgspec
import numpy as np
from msgspec.structs import replace

from streambandit.bandit import Bandit
from streambandit.learning.policies.soft_kmeans_ucb import SoftKMeansUCB
from streambandit.learning.state import Dispatching
from streambandit.settings import ALL_KEYS, Settings
from streambandit.stream.bulk_decoding import decode_records
from streambandit.stream.columns import batch_of
from streambandit.stream.control.periods import Periods
from streambandit.stream.decoding import decode_event
from streambandit.stream.encoding import json_lines, result_columns
from streambandit.stream.engine import Engine
from streambandit.stream.events import EXTRAS, Arrival, Forget, Interaction, Outcome, Reward
from streambandit.stream.sharding import merge_engines, split_engine

ARMS = [f"arm-{number}" for number in range(20)]
"""Enough for tastes to be learned."""
VISITS = 300
"""Enough for the clusters to be revised."""


def context_of(visit: int) -> dict[str, float | str]:
    return {"number": visit % 3, "category": "ab"[visit % 2]}


def sample_events(reward: float) -> bytes:
    """Made-up lines of JSON, with every kind of event and most of their fields."""
    events: list[object] = [Reward(id="early", user="u0", reward=reward)]
    for number in range(VISITS):
        visit, user, context = str(number), f"u{number % 50}", context_of(number)
        arms = ARMS[:3] if number % 7 == 0 else None
        events.append(Arrival(visit, user, arms=arms, context=context, exclude=ARMS[:1], count=2))
        if number % 2:
            events.append(Reward(id=visit, user=user, reward=reward))
    return msgspec.json.Encoder().encode_lines([*events, Interaction("u2", ARMS[0]), Forget("u1")])


def link_kernels(bandit: Bandit) -> None:
    """Compile or load the virtual methods of a bandit's parts, which else wait for a first call."""
    for _, part in [*bandit.policy.parts(), *bandit.driver.parts()]:
        if isinstance(part, Dispatching):
            part.link_all()


def warm_up(settings: Settings) -> None:
    """Whatever a service's flags are, its requests may have contexts, counts and candidates."""
    engine = Engine(Bandit.from_settings(replace(settings, closed_arms=False), ARMS[:2]))
    engine.bandit.add_arms(ARMS)
    engine.list_finished()
    engine.follow_wall_clock(0.0)
    data = sample_events(top := settings.reward_range[1])
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    engine.process(decode_records(data, ends, decode_event, context=[ALL_KEYS]).batch)
    last = Arrival("last", "u0", candidates={arm: {"score": 1} for arm in ARMS})
    engine.process(batch_of([last, Reward(id="last", reward=top)]))
    link_kernels(engine.bandit)
    if isinstance(engine.bandit.policy, SoftKMeansUCB):  # For the status of a fitted model.
        engine.bandit.policy.joint.find_groups(*np.zeros((2, 0), np.int64))
    engine.decision("0")
    engine.has_met("none")
    engine.bandit.set_arm_features(ARMS[0], context_of(0))
    engine.bandit.retire(ARMS[1])
    engine.bandit.configure(show_once=False)
    engine.configure(
        control=1, baseline=ARMS[0], show_once=True, user_limit=9, user_idle_seconds=1.0
    )
    engine.process(batch_of([Arrival("held out", "u0")]))
    engine.decision("held out")
    Periods().add(0.0, 0, 0.0, 0.0)
    sums, engine = engine.bandit.export_sums(), Engine.from_bytes(engine.to_bytes())
    engine.bandit.absorb_sums("other", sums)
    later = 2.0 * engine.rules.reward_window_seconds + (settings.half_life or 0.0)
    for columns in result_columns(engine.follow_wall_clock(later).outcomes, Outcome, extras=EXTRAS):
        json_lines(columns, Outcome)
    engine.advance(later + 1.0)
    engine.finish()
    merge_engines(split_engine(engine, 2, lambda user: len(user) % 2)).bandit.summary()
