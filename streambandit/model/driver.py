"""The driver: all that compiled code may ask of a bandit, and the one loop that asks it.

Single calls, batches, the engine, evaluation and simulation use these methods and no others. Users
and arms are given by name. The driver admits them, keeps the time, and does maintenance as soon as
it is due, so the result does not depend on how events were batched.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streambandit.errors import InputError, RowError
from streambandit.learning.evidence.decay import STEPS_PER_HALF_LIFE
from streambandit.learning.evidence.drift import DriftDetector
from streambandit.learning.evidence.pending import Pending
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.position_bias import PositionBias
from streambandit.learning.registry import setup_of
from streambandit.learning.state import Bytes, Floats, Ints, State, scratch
from streambandit.limits import MAX_ARMS
from streambandit.model.arms import ArmStore
from streambandit.model.batch import Batch, Request, Row
from streambandit.model.clock import Clock
from streambandit.model.features.contexts import ContextStore
from streambandit.model.features.offers import ON_OFFER, OfferStore
from streambandit.model.ranker import Ranker
from streambandit.model.text.id_index import ABSENT
from streambandit.model.text.packing import read_item
from streambandit.model.text.spans import TextBuffer, text_at
from streambandit.model.users import UserStore
from streambandit.settings import Settings

_SWEEPS_PER_IDLE_TIME = 8
_SHOCK = 1.0
"""A mean prediction error, in standard errors of a block, that is far beyond chance."""


class Handler(State):
    """Says what to do with each row of a batch."""

    @kernel
    def handle(self, driver: "Driver", row: Row, text: Bytes) -> None:
        """`driver.row` is the row's number."""
        raise NotImplementedError

    @kernel
    def prefetch(self, near: Row, far: Row, text: Bytes) -> None:
        """They are two and four rows ahead. Waiting for memory is much of an event's time."""


class Driver(State):
    policy: Policy
    pending: Pending
    clock: Clock
    drift: DriftDetector
    users: UserStore
    arms: ArmStore
    contexts: ContextStore
    offers: OfferStore
    ranker: Ranker
    position_bias: PositionBias
    shows_once: bool = scratch()
    decayed_steps: float
    """The steps of decay that the clock has called for."""
    next_sweep: float
    """When to look for idle users and arms."""
    row: int = scratch()

    def __init__(self, policy: Policy, settings: Settings) -> None:
        clock, contexts, offers = Clock(), ContextStore(policy), OfferStore(policy)
        arms = ArmStore(policy, clock, contexts.profiles, offers)
        super().__init__(
            policy=policy,
            pending=policy.pending,
            clock=clock,
            users=UserStore(policy, clock),
            arms=arms,
            contexts=contexts,
            offers=offers,
            ranker=Ranker(policy=policy, store=arms, packed=TextBuffer()),
            position_bias=PositionBias(policy=policy),
        )
        policy.on_cluster_reset, self.next_sweep = self._restart_cluster, math.inf
        self.position_bias.set_range(settings.reward_range)
        self._setup = setup_of(settings, policy.setup.truth)
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        """The one place where settings take effect. They bear only on what is to come."""
        policy, elapsed = self.policy, self.clock.elapsed
        if (setup := setup_of(settings, policy.setup.truth)) != self._setup:
            policy.configure(setup)
            self._setup, self.decayed_steps = setup, self._steps_due()
        if settings.show_once and not self.shows_once and policy.user_count:
            self.pending.note_all_shown(policy.users)
            self.pending.note_all_shown(self.pending.by_user)
        self.shows_once, self.arms.is_closed = settings.show_once, settings.closed_arms
        self.users.keep_within(settings.user_limit)
        self._idle_seconds = (settings.user_idle_seconds, settings.arm_idle_seconds)
        shortest = min(filter(None, self._idle_seconds), default=math.inf)
        self._sweep_seconds = shortest / _SWEEPS_PER_IDLE_TIME
        self.next_sweep = min(self.next_sweep, elapsed + self._sweep_seconds)

    def run(self, handler: Handler, batch: Batch) -> list[RowError]:
        """Hand each row to `handler`. Returns the errors of those that it refused."""
        refusals, self.row = [], 0
        while True:
            try:
                self._loop(handler, batch.rows, batch.text)
            except InputError as error:
                refusals.append(RowError(self.row, error))
                self.row += 1
            else:
                return refusals

    def _restart_cluster(self, cluster: int) -> None:
        self.drift.restart(cluster)
        self.contexts.profiles.restart(cluster)

    @kernel
    def _loop(self, handler: Handler, rows: NDArray[Any], text: Bytes) -> None:
        while self.row < len(rows):
            if self.row + 6 < len(rows):
                handler.prefetch(rows[self.row + 2], rows[self.row + 4], text)
                self.users.prefetch(rows, self.row, text)
            handler.handle(self, rows[self.row], text)
            self.row += 1

    # Deciding.

    @kernel
    def decide(self, request: Request) -> tuple[int, float, int]:
        """An arm's slot, its probability and the user's cluster. `ranker` holds any ranking."""
        if self.arms.restricts(request.exclude):
            self.check_request(request, request.arms[:0])
        self.arms.offer(request.arms)
        return self.decide_as_offered(request)

    @kernel
    def decide_as_offered(self, request: Request) -> tuple[int, float, int]:
        if self.arms.restricts(request.exclude):
            self.arms.exclude(request.exclude)
        user, menu = self.users.admit(request.user), self.policy.menu
        self.prepare(user, request)
        self.policy.offers.note(menu)
        self.users.touch(user)
        if request.positions:
            cluster = self.ranker.rank(user, request.positions, request.arms, request.exclude)
            return self.ranker.arms[0], self.ranker.probabilities[0], cluster
        cluster = self.policy.run_weigh(user)
        arm = menu.draw()
        return arm, menu.probability_of(arm), cluster

    @kernel
    def prepare(self, user: int, request: Request) -> None:
        """Get the policy ready to score the arms on offer."""
        if self.policy.needs_maintenance:  # An arm has new features.
            self.maintain()
        self.load(request.context, request.others, ON_OFFER)
        if self.shows_once:
            self.arms.exclude_shown(user)

    @kernel
    def load(self, context: Bytes, others: Bytes, arm: int) -> None:
        """Give the policy a visit's features, for one arm or those ON_OFFER."""
        self.contexts.load(context)
        self.offers.load(context, others, arm)

    @kernel
    def admit(self, context: Bytes, others: Bytes) -> None:
        """Take in a visit's new keys."""
        self.contexts.admit(context)
        self.offers.admit(context if self.contexts.has_vector else context[:0], others)

    @kernel
    def weigh(
        self, request: Request, position: int, admits_user: bool, probabilities: Floats
    ) -> Ints:
        """Returns the slots on offer, and gives each its probability. No number is drawn."""
        self.arms.offer(request.arms)
        user = self.users.admit(request.user) if admits_user else self.users.find(request.user)
        menu = self.policy.menu
        if len(menu.offered()):
            if self.arms.restricts(request.exclude):
                self.arms.exclude(request.exclude)
            self.prepare(user, request)
            if position <= 1:
                self.policy.offers.note(menu)
                self.policy.run_weigh(user)
            elif not self.ranker.weigh(user, position, request.arms, request.exclude):
                return menu.offered()[:0]
        for arm in menu.offered():
            probabilities[arm] = menu.probability_of(arm)
        return menu.offered()

    @kernel
    def predict(self, request: Request) -> Floats:
        """The expected reward of every arm in service, by slot."""
        self.arms.offer(request.arms[:0])
        user = self.users.find(request.user)
        self.load(request.context, request.others, ON_OFFER)
        self.policy.run_predict(user)
        return self.policy.menu.scores

    @kernel
    def offered(self, request: Request) -> Bytes:
        """The `arms` of a request that was just decided, less those excluded or blocked.

        It is empty if all were on offer."""
        if not (self.arms.restricts(request.exclude) and len(request.arms)):
            return request.arms
        self.arms.offer(request.arms)
        self.arms.exclude(request.exclude)
        return self.arms.listed()

    @kernel
    def note_shown(self, user_name: Bytes, arm: int) -> None:
        """For `show_once`. Expecting a reward does this too, and so does learning one."""
        if self.shows_once:
            self.pending.note_shown(self.users.find(user_name), arm)

    @kernel
    def admit_features(self, row: Row, text: Bytes) -> None:
        """Take in a row's new keys and its arms' features. Call it before deciding or learning."""
        self.admit(text_at(text, row.context), text_at(text, row.others))
        if row.arm_features:
            self.arms.describe_packed(text_at(text, row.arm_features))

    @kernel
    def arm_name(self, arm: int) -> Bytes:
        """It holds only until the driver's next call."""
        return self.arms.ids.text_of(arm)

    @kernel
    def arm_changes(self) -> int:
        """It goes up whenever an arm gets a slot."""
        return self.arms.changes

    @kernel
    def drift_alarms(self) -> int:
        return self.drift.alarms

    @kernel
    def ranking(self) -> Bytes:
        """Of the request that was just decided, packed. It holds until the next is."""
        self.ranker.pack()
        return self.ranker.packed.data[: self.ranker.packed.end]

    @kernel
    def count_offered(self, packed: Bytes) -> int:
        in_service = self.arms.ids.count - self.arms.blocked_slots
        return int(read_item(packed, 0).number) if len(packed) else in_service

    @kernel
    def check_arms(self, offered: Bytes, shown: Bytes) -> None:
        """Refuse an event whose new arms cannot be added. Call it before changing anything."""
        self.arms.check_room(offered, shown)

    @kernel
    def check_request(self, request: Request, shown: Bytes) -> None:
        """Refuse a request that has no arm to choose. Call it before changing anything."""
        arms = self.arms
        if not (arms.ids.count or len(request.arms)):
            arms.check_shown_will_do(shown, request.exclude)
        elif arms.restricts(request.exclude) and arms.offer_known(request.arms):
            arms.exclude(request.exclude)
        elif arms.restricts(request.exclude):
            arms.check_any_left(request.arms, request.exclude)

    @kernel
    def is_in_service(self, arm_name: Bytes) -> bool:
        """A blocked arm still is, so that its open windows teach it."""
        return self.arms.ids.find(arm_name) != ABSENT

    @kernel
    def is_blocked(self, arm_name: Bytes) -> bool:
        arm = self.arms.ids.find(arm_name)
        return arm != ABSENT and bool(self.arms.is_blocked[arm])

    @kernel
    def keep_out(self, arm_name: Bytes) -> None:
        """Unless the arm is in service, being shown must not put it there."""
        if not self.is_in_service(arm_name):
            self.arms.keep_out(arm_name)

    @kernel
    def has_room_for(self, shown: Bytes) -> bool:
        return self.arms.ids.count < MAX_ARMS or self.is_in_service(shown)

    @kernel
    def require_arms(self, offered: Bytes, shown: Bytes) -> None:
        """Refuse a decision that has no arm to choose."""
        self.arms.require_any(offered, shown)

    # Learning. A reward is from 0 to 1. A position is from 1, or 0 outside a ranking.

    @kernel
    def learn(self, request: Request, arm_name: Bytes, reward: float, position: int) -> bool:
        """Count a visit, and learn from its reward unless NaN. False if the arm is retired."""
        arm = self.arms.admit_shown(arm_name)
        return self.learn_in_slot(request, arm, reward, position)

    @kernel
    def learn_in_slot(self, request: Request, arm: int, reward: float, position: int) -> bool:
        user = self.users.admit(request.user)
        if arm != ABSENT and not math.isnan(reward):
            self._update(user, arm, reward, request, position)
        if position <= 1:  # A ranking is one visit.
            if arm != ABSENT:
                self.policy.unanswered.note_reward(arm)
            self.clock.tick()
        self._follow_clock()
        return arm != ABSENT

    @kernel
    def note_interaction(self, user_name: Bytes, arm_name: Bytes, time: float) -> None:
        """The user bought or clicked the arm, whatever they were shown. `time` may be NaN."""
        self.check_arms(arm_name[:0], arm_name)
        arm = self.arms.admit_shown(arm_name)
        if arm != ABSENT:
            user = self.users.admit(user_name)
            self.policy.history.note(user, arm, self.clock.watermark if math.isnan(time) else time)
            self.users.touch(user)

    @kernel
    def expect(self, user_name: Bytes, arm_name: Bytes) -> None:
        """The arm was shown, and its reward is not yet known."""
        arm = self.arms.admit_shown(arm_name)
        if arm == ABSENT:
            self.arms.count_retired_pending(arm_name, 1)
        else:
            self.pending.add(self.users.admit(user_name), arm)
            self.note_shown(user_name, arm)

    @kernel
    def preview(self, user_name: Bytes, arm_name: Bytes, previewed: float, reward: float) -> None:
        """Let an expected reward guide its own user, in the place of `previewed` if not NaN."""
        arm = self.arms.ids.find(arm_name)
        if arm != ABSENT:
            self.pending.preview(self.users.find(user_name), arm, previewed, reward)

    @kernel
    def settle(
        self, request: Request, arm_name: Bytes, previewed: float, reward: float, position: int
    ) -> bool:
        """Stop expecting a reward, and learn from it unless NaN. False if the arm is retired."""
        arm, user_name = self.arms.ids.find(arm_name), request.user
        if arm == ABSENT:
            self.arms.count_retired_pending(arm_name, -1)
            return False
        user = self.users.find(user_name) if math.isnan(reward) else self.users.admit(user_name)
        self.pending.remove(user, arm, previewed)
        if not math.isnan(reward):
            self._update(user, arm, reward, request, position)
            self._maintain_if_due()
        return True

    @kernel
    def _update(self, user: int, arm: int, reward: float, request: Request, position: int) -> None:
        policy, context = self.policy, request.context
        if policy.needs_maintenance:  # As in `prepare`, so that a question may do it early.
            self.maintain()
        self.load(context, request.others, arm)
        has_history = policy.context.is_given and policy.users.first[user] > 0
        if position > 1:
            seen = self.position_bias.note(user, arm, reward, position)
            if_seen = max(reward - (1.0 - seen) * self.position_bias.silence, 0.0) / seen
            policy.run_update_lower(user, arm, min(if_seen, 1.0), position, seen)
            policy.predicted, has_history = math.nan, False  # Drift and traits go by the first.
        else:
            if len(self.position_bias.chances):
                self.position_bias.note(user, arm, reward, 1)
            policy.run_update(user, arm, reward)
        if policy.context.is_given:
            cluster = policy.predicted_cluster if has_history else -1
            self.contexts.learn(context, user, cluster, arm, reward)
        if self.shows_once:
            self.pending.note_shown(user, arm)
        if not math.isnan(policy.predicted):
            self.drift.note(policy.predicted_cluster, policy.predicted, reward, policy.reward_size)
        self.users.touch(user)
        self.arms.seen_at[arm] = self.clock.elapsed

    # Time.

    @kernel
    def tick(self) -> None:
        """Count a visit as a second, if the clock has never been told a time."""
        self.clock.tick()
        self._follow_clock()

    @kernel
    def advance(self, time: float) -> None:
        self.clock.move_to(time)
        self._follow_clock()

    @kernel
    def observe_time(self, time: float, longest_step: float) -> None:
        """Move to an event's time, unless it is further ahead than one event can show."""
        self.clock.observe(time, longest_step)
        self._follow_clock()

    @kernel
    def _follow_clock(self) -> None:
        if self.policy.decay.half_life < math.inf:
            steps = self._steps_due()
            if steps > self.decayed_steps:
                self.policy.run_decay(steps - self.decayed_steps)
                self.decayed_steps = steps
        self._maintain_if_due()

    @kernel
    def _steps_due(self) -> float:
        steps = self.clock.elapsed * STEPS_PER_HALF_LIFE / self.policy.decay.half_life
        return float(np.floor(steps))

    # Maintenance.

    @kernel
    def _maintain_if_due(self) -> None:
        is_sweep_due = self.clock.elapsed >= self.next_sweep
        if self.policy.needs_maintenance or self.drift.is_full() or is_sweep_due:
            self.maintain()

    @callback
    def maintain(self) -> None:
        policy, (user_idle_seconds, arm_idle_seconds) = self.policy, self._idle_seconds
        # A half-life short enough for sudden change would waste evidence in calm times. So while
        # predictions are plainly wrong, each thousand rewards or so cost a half-life more.
        is_decaying = policy.decays_on_shock and policy.decay.half_life < math.inf
        if is_decaying and abs(self.drift.queued_error()) > _SHOCK:
            policy.run_decay(float(STEPS_PER_HALF_LIFE))
            self.drift.note_shock()
        self.drift.check()
        policy.maintain()
        if self.clock.elapsed >= self.next_sweep:
            self.next_sweep = self.clock.elapsed + self._sweep_seconds
            if user_idle_seconds:
                self.users.evict_idle(user_idle_seconds)
            if arm_idle_seconds:
                self.arms.retire_idle(arm_idle_seconds)
