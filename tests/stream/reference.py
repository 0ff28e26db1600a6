"""The joiner in plain Python, one event at a time. The compiled one must give the same."""

import math
from dataclasses import dataclass, field
from itertools import takewhile

from streambandit import InputError
from streambandit.learning.jit.calls import bytes_of
from streambandit.model.batch import visit_of
from streambandit.model.features.checks import packed_context
from streambandit.stream.counts import Counts
from streambandit.stream.events import (
    Arrival,
    DecisionEvent,
    DroppedReward,
    Forget,
    Outcome,
)


@dataclass
class Window:
    arrival: Arrival
    deadline: float
    decided: str
    shown: str
    is_shown_by_us: bool
    probability: float | None
    arms: list | None
    held: float = math.nan
    rewards: list = field(default_factory=list)
    is_finished: bool = False

    def outcome(self, reward):
        event = self.arrival
        fields = (self.shown, reward, self.probability, self.arms, 2 if event.context else 1)
        return Outcome(event.id, event.user, event.time, *fields, event.context)


def _queued(by_id, deadline_of):
    """The last entry goes ahead of those that are due later."""
    *earlier, last = by_id.items()
    later = []
    while earlier and deadline_of(earlier[-1][1]) > deadline_of(last[1]):
        later.insert(0, earlier.pop())
    return dict([*earlier, last, *later])


class PlainJoiner:
    """Rewards are from 0 to 1. It leaves out the limits on closed ids and on rewards for one id."""

    def __init__(self, bandit, rules):
        self.bandit, self.rules, self.counts = bandit, rules, Counts()
        self.driver, self.clock = bandit.driver, bandit.driver.clock
        self.windows = {}
        self.early = {}  # By id: a deadline, and the rewards.
        self.closed = {}  # By id: whether it was answered, and its user and time unless forgotten.
        self.closings = self.silences = 0
        self.has_seen_zero = False
        self.unconfirmed_id = None
        self.changed_until = -math.inf
        self.outputs = []

    def handle(self, event):
        if isinstance(event, Forget):
            self._forget(event.user)
        elif isinstance(event, Arrival):
            self._arrive(event)
        else:
            self._reward(event)

    def advance(self, time):
        self._observe(time, "")
        self.bandit.advance(time)
        self._close_until(self.clock.elapsed)

    def change_rules(self, rules):
        self.rules = rules
        if self.windows:
            self.changed_until = list(self.windows.values())[-1].deadline

    def finish(self):
        self._close_until(math.inf)

    def _arrive(self, arrival):
        if arrival.id in self.windows or arrival.id in self.closed:
            return self._repeat(arrival)
        if arrival.time is not None:
            self._observe(arrival.time, arrival.id)
        elif self.counts.decisions:
            self.driver.tick()
        if len(self.windows) >= self.rules.pending_limit:
            oldest = next(iter(self.windows.values()))
            if oldest.deadline >= self.clock.elapsed and not oldest.rewards:
                raise InputError("too many windows")
            self._close(oldest)
        self._close_until(self.clock.elapsed)
        choice = self.bandit.choose(arrival.user, arrival.arms, arrival.context, arrival.exclude)
        is_ours, arms = arrival.shown is None, arrival.arms
        if arrival.exclude:
            arms = [
                arm
                for arm in self.bandit.arms
                if arm in (arms or [arm]) and arm not in arrival.exclude
            ]
        window = self.windows[arrival.id] = Window(
            arrival,
            self._deadline(self.clock.elapsed),
            choice.arm,
            arrival.shown or choice.arm,
            is_ours,
            choice.probability if is_ours else arrival.probability,
            arms,
        )
        self.windows = _queued(self.windows, lambda each: each.deadline)
        self.driver.expect(*self._names(window))
        self.counts.decisions += 1
        made = (choice.arm, choice.probability, choice.cluster)
        self.outputs.append(DecisionEvent(arrival.id, arrival.user, arrival.time, *made))
        for reward in self.early.pop(arrival.id, (0, []))[1]:
            self._join(window, reward)
        return None

    def _repeat(self, arrival):
        window = self.windows.get(arrival.id)
        if window and window.arrival.user != arrival.user:
            raise InputError("another user's id")
        first = (window.arrival.user, window.arrival.time) if window else self.closed[arrival.id][1]
        self.counts.repeated_arrivals += 1
        self.counts.differing_repeats += first not in (None, (arrival.user, arrival.time))

    def _reward(self, reward):
        if not 0 <= reward.reward <= 1:
            raise InputError("out of range")
        if reward.time is not None:
            self._observe(reward.time, reward.id)
        self._close_until(self.clock.elapsed)
        closed, early = self.closed.get(reward.id), self.early.get(reward.id)
        same_arm = [each for each in early[1] if each.arm == reward.arm] if early else []
        if reward.id in self.windows:
            self._join(self.windows[reward.id], reward)
        elif closed and closed[0] and self.rules.combine_rewards == "first":
            self.counts.repeated_rewards += 1
        elif same_arm and self._is_repeat(reward, same_arm):
            pass
        elif closed:
            self._drop("late", reward)
        else:
            deadline = self._deadline(self.clock.elapsed)
            self.early.setdefault(reward.id, [deadline, []])[1].append(reward)
            self.early = self.early if early else _queued(self.early, lambda each: each[0])
            if len(self.early) > self.rules.pending_limit:
                self._drop_oldest_early()

    def _join(self, window, reward):
        counts, arrival = self.counts, window.arrival
        if None not in (reward.user, arrival.user) and reward.user != arrival.user:
            return self._drop("other-user", reward)
        if window.rewards and self._is_repeat(reward, window.rewards):
            return None
        is_timed = None not in (arrival.time, reward.time) and window.deadline > self.changed_until
        if is_timed and reward.time > self._deadline(arrival.time):
            return self._drop("late", reward)
        is_shadowing = counts.rewards_agreeing < 0.9 * (counts.rewards - counts.rewards_for_ours)
        if reward.arm not in (None, window.shown):
            self._settle(window, math.nan)
            window.shown, window.is_shown_by_us, window.probability = reward.arm, False, None
            self.driver.expect(*self._names(window))
        elif reward.arm and window.is_shown_by_us and is_shadowing:
            window.probability = None
        if window.rewards:
            counts.combined_rewards += 1
        elif window.is_shown_by_us and reward.arm is None:
            counts.rewards += 1
            counts.rewards_for_ours += 1
        else:
            counts.rewards += 1
            counts.rewards_agreeing += window.shown == window.decided
        before = min(self._combined(window), 1.0)
        window.rewards.append(reward)
        counts.reward_total += min(self._combined(window), 1.0) - before
        if self.rules.combine_rewards != "first":
            return self._hold(window, min(self._combined(window), 1.0))
        self.has_seen_zero |= reward.reward == 0
        if self.rules.missing_reward == "0" and self._is_silence_common():
            self._hold(window, reward.reward)
        else:
            self._settle(window, reward.reward)
        if self.rules.missing_reward == "ignore":
            self._finish(window)
        self._finish_oldest()
        return self.outputs.append(window.outcome(reward.reward))

    def _finish_oldest(self):
        answers_all = self.counts.rewards >= 30 and not self._is_silence_common()
        if self.rules.combine_rewards == "first" and (self.has_seen_zero or answers_all):
            for window in takewhile(lambda each: each.rewards, self.windows.values()):
                self._finish(window)

    def _finish(self, window):
        if not window.is_finished and (window.rewards or self.rules.missing_reward == "0"):
            window.is_finished = True
            self.counts.finished += 1
            self.counts.finished_total += min(self._combined(window), 1.0)

    def _is_repeat(self, reward, earlier):
        differs = all((reward.time, reward.reward) != (each.time, each.reward) for each in earlier)
        if differs and self.rules.combine_rewards != "first":
            return False
        self.counts.repeated_rewards += 1
        self.counts.differing_rewards += differs
        return True

    def _is_silence_common(self):
        if self.closings >= 100:
            return self.silences > 0.1 * self.closings
        unanswered = self.counts.decisions - self.counts.rewards
        return not self.has_seen_zero and unanswered > 0.1 * self.counts.decisions

    def _combined(self, window):
        values = [each.reward for each in window.rewards] or [0.0]
        return sum(values) if self.rules.combine_rewards == "sum" else max(values)

    def _close_until(self, now):
        while self.windows and (oldest := next(iter(self.windows.values()))).deadline < now:
            self._close(oldest)
        while self.early and next(iter(self.early.values()))[0] < now:
            self._drop_oldest_early()

    def _close(self, window):
        arrival = self.windows.pop(window.arrival.id).arrival
        self.closed[arrival.id] = (bool(window.rewards), (arrival.user, arrival.time))
        self.closings += 1
        self._finish(window)
        if not window.rewards:
            self.silences += 1
            self.counts.missing_rewards += 1
            is_ignored = self.rules.missing_reward == "ignore"
            self._settle(window, math.nan if is_ignored else 0.0)
            self.outputs += [] if is_ignored else [window.outcome(0.0)]
        elif not math.isnan(window.held):
            self._settle(window, window.held)
            if self.rules.combine_rewards != "first":
                self.counts.clipped_rewards += self._combined(window) > 1
                self.outputs.append(window.outcome(min(self._combined(window), 1.0)))
        self._finish_oldest()

    def _forget(self, user):
        theirs = [each for each in self.windows.values() if each.arrival.user == user]
        for window in reversed(theirs):
            if not (window.rewards and math.isnan(window.held)):
                self._settle(window, math.nan)
            del self.windows[window.arrival.id]
            self.closed[window.arrival.id] = (bool(window.rewards), None)
        for event_id, (_, rewards) in list(self.early.items()):
            self.counts.unmatched_rewards += sum(each.user == user for each in rewards)
            rewards[:] = [each for each in rewards if each.user != user]
            if not rewards:
                del self.early[event_id]
        self.counts.forgotten_users += self.bandit.forget(user) or bool(theirs)

    def _observe(self, time, event_id):
        """An event whose time waited to be confirmed gets the deadline that it should have had."""
        clock, earlier_id = self.clock, self.unconfirmed_id
        earlier_time, jumps = clock.unconfirmed, clock.jumps
        if event_id == earlier_id:
            return
        self.driver.observe_time(time, float(self.rules.reward_window_seconds))
        self.counts.time_jumps += clock.jumps - jumps
        self.unconfirmed_id = None if math.isnan(clock.unconfirmed) else event_id
        deadline = self._deadline(clock.elapsed - max(clock.watermark - earlier_time, 0.0))
        window, early = self.windows.get(earlier_id), self.early.get(earlier_id)
        if window and window.arrival.time == earlier_time:
            window.deadline = max(window.deadline, deadline)
        elif not window and early and early[1][0].time == earlier_time:
            early[0] = max(early[0], deadline)

    def _hold(self, window, reward):
        self.driver.preview(*self._names(window), window.held, reward)
        window.held = reward

    def _settle(self, window, reward):
        context = bytes_of(packed_context(window.arrival.context))
        user, arm = self._names(window)
        visit = visit_of(user, context, context[:0])
        is_served = self.driver.settle(visit, arm, window.held, reward, 0)
        self.counts.retired_rewards += not (is_served or math.isnan(reward))
        window.held = math.nan

    def _drop_oldest_early(self):
        for reward in self.early.pop(next(iter(self.early)))[1]:
            self._drop("unmatched", reward)

    def _drop(self, reason, reward):
        self.counts.late_rewards += reason == "late"
        self.counts.unmatched_rewards += reason != "late"
        self.outputs.append(DroppedReward(reason, reward))

    def _deadline(self, opened):
        return opened + self.rules.reward_window_seconds + 1e-5

    @staticmethod
    def _names(window):
        return bytes_of((window.arrival.user or "").encode()), bytes_of(window.shown.encode())
