"""The compiled joiner against the plain one, on streams with every kind of disorder."""

import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.stream.columns import batch_of
from streambandit.stream.events import Arrival, Forget, Reward
from tests.stream.reference import PlainJoiner
from tests.visits import ARMS

USERS = [None, *(f"user-{n}" * (1 + n % 3 * 4) for n in range(12)), "é"]


def disorderly_events(seed, count, is_timed, answer_rate):
    """Rewards come early, late, twice, never, for other users and for other arms."""
    draw, now, placed = random.Random(seed), 1e9, []

    def rarely(value, otherwise=None):
        return value if draw.random() < 0.08 else otherwise

    def time_near(time):
        is_missing = not is_timed or draw.random() < 0.05
        return None if is_missing else time + rarely(draw.choice([-30, 30, 5000]), 0)

    for number in range(count):
        now += rarely(40, draw.choice([0, 0.5, 1]))
        event_id, user, shown = f"e{number}", draw.choice(USERS), rarely(draw.choice("abcx"))
        offered = rarely(draw.sample([*ARMS, "new"], 2))
        arrival = Arrival(event_id, user, time_near(now), offered, shown, shown and rarely(0.25))
        arrival.context, arrival.exclude = rarely({"n": number % 5, "k": event_id}), rarely(["b"])
        events = [(0, arrival), rarely((draw.randrange(40), arrival))]
        events.append(rarely((3, Arrival(event_id, draw.choice(USERS), time_near(now)))))
        events.append(rarely((0, Forget(draw.choice(USERS[1:])))))
        while draw.random() < answer_rate and len(events) < 7:
            delay = draw.choice([0, 1, 2, 5, rarely(-4, 1), rarely(-40, 2), rarely(30, 3)])
            reward = Reward(
                id=event_id,
                user=rarely("other", draw.choice([None, user])),
                time=time_near(now + delay / 2),
                reward=rarely(7.0, draw.choice([0.25, 0.5, 1.0, rarely(0.0, 1.0)])),
                arm=rarely(draw.choice("abcx")),
            )
            events += [(delay, reward), rarely((delay + 1, reward))]
        placed += [(number + each[0], each[1]) for each in events if each]
    return [event for _, event in sorted(placed, key=lambda each: each[0])]


@pytest.mark.slow
@settings(max_examples=70)
@given(
    seed=st.integers(0, 10**6),
    is_timed=st.booleans(),
    answer_rate=st.sampled_from([0.2, 0.7, 1.0]),
    rules=st.builds(
        JoinRules,
        reward_window_seconds=st.sampled_from([3.0, 10.0]),
        missing_reward=st.sampled_from(["0", "ignore"]),
        combine_rewards=st.sampled_from(["first", "sum", "max"]),
        pending_limit=st.sampled_from([4, 1000]),
    ),
    limits=st.sampled_from([{}, {"user_limit": 5}, {"half_life": 50, "arm_idle_seconds": 20}]),
    steps=st.lists(
        st.tuples(
            st.integers(1, 80), st.sampled_from(["batch", "singly", "reload", "idle", "window"])
        ),
        min_size=1,
    ),
)
def test_any_batching_and_reloading_give_the_plain_joiners_results(
    seed, is_timed, answer_rate, rules, limits, steps
):
    plain = PlainJoiner(Bandit(ARMS, explore=0.1, seed=seed, **limits), rules)
    engine = Engine(Bandit(ARMS, explore=0.1, seed=seed, **limits), rules)
    events = disorderly_events(seed, 200, is_timed, answer_rate)
    outputs = []
    for size, how in steps * len(events):
        batch, events = events[:size], events[size:]
        if not batch:
            break
        refused = []
        for part in [[each] for each in batch] if how == "singly" else [batch]:
            results = engine.process(batch_of(part))
            outputs += results.records()
            refused += [part[refusal.row] for refusal in results.refusals]
        assert refused == [event for event in batch if _is_refused(plain, event)]
        if how == "reload":
            engine = Engine.from_bytes(engine.to_bytes())
        elif how == "window":
            seconds = 13.0 - plain.rules.reward_window_seconds
            engine.rules = replace(rules, reward_window_seconds=seconds)
            plain.change_rules(engine.rules)
        elif how == "idle" and engine.clock:
            plain.advance(engine.clock + 2)
            outputs += engine.advance(engine.clock + 2)
        assert (outputs, engine.counts) == (plain.outputs, plain.counts)
        assert engine.pending == plain.bandit.pending
    plain.finish()
    assert outputs + engine.finish() == plain.outputs
    assert engine.bandit.summary() == plain.bandit.summary()


def _is_refused(plain, event):
    try:
        plain.handle(event)
    except InputError:
        return True
    return False
