"""A bandit and its engine under random mixes of calls, beside a plain record of what must hold."""

import pytest
from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from streambandit import Bandit, Engine, JoinRules
from streambandit.stream.events import Arrival, DecisionEvent, Forget, Outcome, Reward
from tests.visits import EVERY_POLICY

NAMED_USERS = st.sampled_from([f"person-{letter}" for letter in "vwxyz"])
USERS = st.none() | NAMED_USERS
ARMS = st.sampled_from(["a", "b", "c", "d"])
OFFERS = st.none() | st.lists(ARMS, min_size=1, max_size=3)
REWARDS = st.sampled_from([0.0, 0.25, 1.0])
WINDOW_SECONDS = 10.0


class Calls(RuleBasedStateMachine):
    """`open` has each open window's user and time, by id."""

    policy = None

    @initialize(
        limits=st.fixed_dictionaries(
            {
                "half_life": st.sampled_from([None, 20.0]),
                "user_limit": st.sampled_from([None, 2]),
                "user_idle_seconds": st.sampled_from([None, 4.0]),
                "arm_idle_seconds": st.sampled_from([None, 6.0]),
            }
        ),
        combine=st.sampled_from(["first", "sum"]),
    )
    def start(self, limits, combine):
        rules = JoinRules(reward_window_seconds=WINDOW_SECONDS, combine_rewards=combine)
        self.engine = Engine(Bandit(["kept"], self.policy, explore=0.3, **limits), rules)
        self.now, self.arrivals = 0.0, 0
        self.engine.advance(self.now)
        self.open, self.answered, self.retired, self.forgotten = {}, set(), set(), set()

    def note(self, user=None, offered=None):
        self.forgotten.discard(user)
        self.retired -= set(offered or ())

    @rule(user=USERS, arms=OFFERS, in_batch=st.booleans())
    def choose(self, user, arms, in_batch):
        bandit = self.engine.bandit
        asked = bandit.probabilities(user, arms)
        decision = bandit.choose_many([user], arms)[0] if in_batch else bandit.choose(user, arms)
        self.note(user, arms)
        assert decision.arm not in self.retired
        assert bandit.settings.user_limit or decision.probability == asked[decision.arm]

    @rule(user=USERS, arm=ARMS, reward=REWARDS, in_batch=st.booleans())
    def learn(self, user, arm, reward, in_batch):
        if in_batch:
            self.engine.bandit.learn_many([user], [arm], [reward])
        else:
            self.engine.bandit.learn(user, arm, reward)
        self.note(user)

    @rule(user=USERS, arms=OFFERS, shown=st.none() | ARMS)
    def arrive(self, user, arms, shown):
        self.arrivals += 1
        [decision] = self.engine.handle(Arrival(f"e{self.arrivals}", user, self.now, arms, shown))
        self.note(user, arms)
        assert isinstance(decision, DecisionEvent) and decision.arm not in self.retired
        self.open[decision.id] = (user, self.now)

    @precondition(lambda self: self.open)
    @rule(data=st.data(), reward=REWARDS, arm=st.none() | ARMS)
    def reward(self, data, reward, arm):
        event_id = data.draw(st.sampled_from(sorted(self.open)))
        self.engine.handle(Reward(id=event_id, time=self.now, reward=reward, arm=arm))
        self.answered.add(event_id)

    @rule(arm=ARMS)
    def retire(self, arm):
        self.engine.bandit.retire(arm)
        self.retired.add(arm)

    @rule(user=NAMED_USERS, route=st.sampled_from(["event", "bandit", "file"]))
    def forget(self, user, route):
        if route == "event":
            self.engine.handle(Forget(user))
        elif route == "bandit":
            self.engine.bandit.forget(user)
        else:
            bare = Bandit.from_bytes(self.engine.to_bytes())
            bare.forget(user)
            self.engine = Engine.from_bytes(bare.to_bytes())
        self.forgotten.add(user)
        self.open = {key: window for key, window in self.open.items() if window[0] != user}

    @rule(seconds=st.sampled_from([1, 3, 8]))
    def wait(self, seconds):
        self.now += seconds
        outcomes = self.engine.advance(self.now)
        closed = {key for key, (_, at) in self.open.items() if self.now > at + WINDOW_SECONDS}
        unwritten = closed - self.answered if self.is_first_only else closed
        assert {each.id for each in outcomes if isinstance(each, Outcome)} == unwritten
        self.open = {key: window for key, window in self.open.items() if key not in closed}

    @rule()
    def save_and_load(self):
        saved = self.engine.to_bytes()
        self.engine = Engine.from_bytes(saved)
        assert self.engine.to_bytes() == saved

    @rule(user=USERS, arms=OFFERS)
    def ask(self, user, arms):
        bandit, before = self.engine.bandit, self.engine.to_bytes()
        assert sum(bandit.probabilities(user, arms).values()) == pytest.approx(1)
        assert all(0 <= reward <= 1 for reward in bandit.predict(user, arms).values())
        bandit.summary()
        bandit.export_sums()
        assert self.engine.to_bytes() == before

    @property
    def is_first_only(self):
        return self.engine.rules.combine_rewards == "first"

    @invariant()
    def pending_matches_the_open_windows(self):
        # A first reward is learned at once or held, by how common silence is.
        learned_at_once = self.answered if self.is_first_only else set()
        assert len(self.open.keys() - learned_at_once) <= self.engine.pending <= len(self.open)
        assert self.engine.pending == Engine.from_bytes(self.engine.to_bytes()).pending

    @invariant()
    def what_left_stays_gone(self):
        saved, bandit = self.engine.to_bytes(), self.engine.bandit
        assert not self.retired & set(bandit.arms)
        assert not any(user.encode() in saved for user in self.forgotten)
        assert bandit.user_count <= (bandit.settings.user_limit or 5)

    def teardown(self):
        self.engine.finish()
        assert self.engine.pending == 0
        assert not self.engine.bandit.policy.pending.by_user.first.any()


@pytest.mark.slow
@pytest.mark.parametrize("policy", EVERY_POLICY)
def test_any_mix_of_calls(policy):
    examples = 25 if policy == "soft-kmeans-ucb" else 5
    machine = type("PolicyCalls", (Calls,), {"policy": policy})
    run_state_machine_as_test(
        machine, settings=settings(max_examples=examples, stateful_step_count=50)
    )
