"""A call or an event that is refused changes nothing."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from streambandit import Bandit, Engine, InputError, JoinRules
from streambandit.model import arms as arm_store
from streambandit.stream.events import Arrival, Forget, Reward

TOO_MANY = [f"arm{n}" for n in range(arm_store.MAX_ARMS + 1)]


def mostly(good, *bad):
    return st.sampled_from([*good * 3, *bad])


users = mostly([None, "u", "v", "w"], "", 1.5)
arms = mostly(["a", "b", "new"], "")
offers = mostly([None, ["a"], ["a", "new"], ["other"]], [], [None], TOO_MANY)
exclusions = st.sampled_from([None, ["a"], ["a", "b"], ["a", "b", "new", "other"], [None]])
contexts = mostly(
    [None, {"age": 30}, {"hour": 3, "device": "phone"}],
    {"late": 1, "bad": [1]},
    {f"k{n}": n for n in range(129)},
)
rewards, counts = mostly([0, 1], 2, None), mostly([None, 1, 3], 0)
features = mostly([None, {"a": {"price": 1}}], {"b": {"price": 2}, "a": {"bad": [1]}})
ids, times = st.sampled_from(["e", "f", "g", "h"]), st.sampled_from([None, 1.0, 1.0, 1.0, 500.0])


def call(name, *arguments):
    return st.tuples(st.just(name), *arguments)


def pair(values):
    return st.lists(values, min_size=2, max_size=2)


CALLS = st.one_of(
    call("choose", users, offers, contexts, exclusions),
    call("rank", users, counts, offers, contexts, exclusions),
    call("learn", users, arms, rewards, contexts, counts),
    call("choose_many", pair(users), offers | pair(offers), pair(contexts), pair(exclusions)),
    call("learn_many", pair(users), pair(arms), pair(rewards), pair(contexts)),
    call("probabilities", users, offers, contexts, exclusions),
    call("predict", users, offers, contexts),
    call("add_arms", offers),
    call("retire", arms, arms),
    call("set_arm_features", arms, contexts),
    call("absorb_sums", st.just("other"), st.just(b"damaged")),
    call("advance", times),
)
EVENTS = st.one_of(
    st.builds(
        Arrival,
        ids,
        users,
        times,
        offers,
        st.none() | arms,
        st.none(),
        contexts,
        exclusions,
        features,
        counts,
    ),
    st.builds(Reward, id=ids, user=users, time=times, reward=rewards, arm=st.none() | arms),
    st.builds(Forget, users),
)


@pytest.mark.slow
@settings(max_examples=100)
@given(start=st.sampled_from([[], ["a", "b"]]), calls=st.lists(CALLS, min_size=4, max_size=10))
def test_a_refused_call_changes_nothing(start, calls):
    bandit = Bandit(start, half_life=100)
    for name, *arguments in calls:
        before = bandit.to_bytes()
        try:
            getattr(bandit, name)(*arguments)
        except InputError:
            assert bandit.to_bytes() == before


@pytest.mark.slow
@settings(max_examples=100)
@given(start=st.sampled_from([[], ["a", "b"]]), events=st.lists(EVENTS, min_size=4, max_size=12))
def test_a_refused_event_changes_nothing(start, events):
    engine = Engine(Bandit(start), JoinRules(pending_limit=3, reward_window_seconds=1000))
    engine.advance(5.0)
    for event in events:
        before = engine.to_bytes()
        try:
            engine.handle(event)
        except InputError as error:
            tells_the_time = error.code == "too-many-windows" and event.time != 1.0
            assert tells_the_time or engine.to_bytes() == before


def test_an_arm_beyond_the_limit_leaves_no_key_behind():
    bandit = Bandit(TOO_MANY[1:], "uniform")
    with pytest.raises(InputError, match="limit"):
        bandit.learn("u", "one more", 1, {"age": 30})
    assert not bandit.has_seen_context
