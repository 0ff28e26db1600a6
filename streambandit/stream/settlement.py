"""How a window ends: with its reward, or in silence."""

import math
from collections.abc import Collection

from streambandit.errors import InputError, quoted
from streambandit.limits import MAX_REWARDS_PER_DECISION
from streambandit.model.directory import Directory
from streambandit.settings import JoinRules
from streambandit.stream.counts import Counts
from streambandit.stream.events import DroppedReward, DropReason, Output, Reward
from streambandit.stream.feedback import Feedback
from streambandit.stream.joiner import EarlyReward, Joiner, Window
from streambandit.stream.silence import SilenceGauge

_ROUNDING_SECONDS = 1e-5
"""Lets a reward at the very end of its window count, however the times were rounded."""
_ECHO_SHARE = 0.9


class Settlement:
    """The half of the engine that follows a decision. Every reward is counted once, somewhere."""

    def __init__(self, directory: Directory, rules: JoinRules) -> None:
        self.rules = rules
        self.counts = Counts()
        self.joiner = Joiner()
        self._directory = directory
        self._feedback = Feedback(directory)
        self._silence = SilenceGauge()

    def _join(self, window: Window, reward: Reward) -> list[Output]:
        counts, opened = self.counts, window.time
        if None not in (reward.user, window.user) and reward.user != window.user:
            return [self._drop("other-user", reward)]
        if window.is_answered and self._is_repeat(reward, window.rewards):
            return []
        if opened is not None and reward.time is not None and reward.time > self._deadline(opened):
            return [self._drop("late", reward)]
        if reward.arm is not None and reward.arm != window.shown:
            self._correct_arm(window, reward.arm)
        elif reward.arm is not None and window.is_shown_by_us and self._is_shadowing():
            window.probability = None
        earned = self._earned(window) if window.is_answered else 0.0
        window.rewards += ((reward.time, reward.reward),)
        counts.reward_total += self._earned(window) - earned
        self._count_joined(window, reward)
        window.is_answered = True
        if self.rules.combine_rewards != "first":  # More may come.
            self._feedback.hold(window, self._scaled(self._earned(window)))
            return []
        self._learn_or_hold(window, reward.reward)
        return [window.outcome(reward.reward)]

    def _is_repeat(self, reward: Reward, earlier: Collection[tuple[float | None, float]]) -> bool:
        """Whether to pass over a further reward for one decision. If so, it is counted."""
        differs = bool(earlier) and (reward.time, reward.reward) not in earlier
        if differs and self.rules.combine_rewards != "first":
            if len(earlier) >= MAX_REWARDS_PER_DECISION:
                raise InputError(
                    f"The id {quoted(reward.id)} has {len(earlier):,} rewards, which is the limit. "
                    "Add them up before sending them."
                )
            return False
        self.counts.repeated_rewards += 1
        self.counts.differing_rewards += differs
        return True

    def _count_joined(self, window: Window, reward: Reward) -> None:
        counts = self.counts
        if window.is_answered:
            counts.combined_rewards += 1
            return
        counts.rewards += 1
        if window.is_shown_by_us and reward.arm is None:
            counts.rewards_for_ours += 1
        else:
            counts.rewards_agreeing += window.shown == window.decided

    def _combined(self, window: Window) -> float:
        values = [value for _, value in window.rewards]
        return sum(values) if self.rules.combine_rewards == "sum" else max(values)

    def _earned(self, window: Window) -> float:
        low, high = self.rules.reward_range
        return float(min(max(self._combined(window), low), high))

    def _is_shadowing(self) -> bool:
        """Rewards that name our arm may echo our decision, or agree with it by chance."""
        named = self.counts.rewards - self.counts.rewards_for_ours
        return self.counts.rewards_agreeing < _ECHO_SHARE * named

    def _correct_arm(self, window: Window, shown: str) -> None:
        self._feedback.settle(window)
        window.shown, window.is_shown_by_us, window.probability = shown, False, None
        self._feedback.expect(window.user, shown)

    def _learn_or_hold(self, window: Window, reward: float) -> None:
        silence = self._silence
        if not silence.has_heard_zero:
            silence.has_heard_zero = bool(reward <= self._silent_reward())
        if self.rules.missing_reward == "0" and silence.is_silence_common(self.counts):
            self._feedback.hold(window, self._scaled(reward))
        else:
            self._learn(window, self._scaled(reward))

    def _learn(self, window: Window, scaled_reward: float) -> None:
        self.counts.retired_rewards += not self._feedback.settle(window, scaled_reward)

    def _keep_stray(self, reward: Reward, now: float) -> list[Output]:
        """A reward with no window is a repeat, late, or ahead of its arrival."""
        joiner = self.joiner
        closed, early = joiner.closed.by_id.get(reward.id), joiner.early.get(reward.id)
        if closed and closed.is_answered and self.rules.combine_rewards == "first":
            self.counts.repeated_rewards += 1
            return []
        if early and self._is_repeat(reward, [(each.time, each.reward) for each in early]):
            return []
        if closed:
            return [self._drop("late", reward)]
        deadline = early[0].deadline if early else self._deadline(now)
        joiner.keep_early(
            EarlyReward(reward.user, reward.id, deadline, reward.time, reward.reward, reward.arm)
        )
        return self._drop_oldest_early() if len(joiner.early) > self.rules.pending_limit else []

    def _make_room(self, now: float) -> list[Output]:
        oldest = next(iter(self.joiner.windows.values()))
        if oldest.deadline >= now and not oldest.is_answered:
            raise InputError(
                f"{self.rules.pending_limit:,} decisions are waiting for rewards, which is the "
                "limit. Shorten --reward-window, or raise --pending-limit."
            )
        return self._close_oldest()

    def _close_until(self, now: float) -> list[Output]:
        outputs: list[Output] = []
        joiner, next_window, next_early = self.joiner, math.inf, math.inf
        while (
            joiner.windows and (next_window := next(iter(joiner.windows.values())).deadline) < now
        ):
            outputs += self._close_oldest()
        while joiner.early and (next_early := next(iter(joiner.early.values()))[0].deadline) < now:
            outputs += self._drop_oldest_early()
        joiner.next_deadline = min(next_window, next_early)
        return outputs

    def _close_oldest(self) -> list[Output]:
        window = self.joiner.close_oldest()
        self._silence.note_closing(window.is_answered)
        if window.is_answered:
            if window.held_reward is not None:
                self._learn(window, window.held_reward)
            if self.rules.combine_rewards == "first":
                return []
            # Prices that add up to the top of the range may pass it by a rounding error.
            self.counts.clipped_rewards += not math.isclose(
                self._earned(window), self._combined(window)
            )
            return [window.outcome(self._earned(window))]
        self.counts.missing_rewards += 1
        if self.rules.missing_reward == "ignore":
            self._feedback.settle(window)
            return []
        self._learn(window, self._scaled(self._silent_reward()))
        return [window.outcome(self._silent_reward())]

    def _drop_oldest_early(self) -> list[Output]:
        _, rewards = self.joiner.early.popitem(last=False)
        return [self._drop("unmatched", reward.as_event()) for reward in rewards]

    def _drop(self, reason: DropReason, reward: Reward) -> DroppedReward:
        if reason == "late":
            self.counts.late_rewards += 1
        else:
            self.counts.unmatched_rewards += 1
        return DroppedReward(reason, reward)

    def _deadline(self, opened: float) -> float:
        return opened + self.rules.reward_window_seconds + _ROUNDING_SECONDS

    def _silent_reward(self) -> float:
        """0 in the log's own units, or the nearest end of a range that leaves 0 out."""
        low, high = self.rules.reward_range
        return float(min(max(0.0, low), high))

    def _scaled(self, reward: float) -> float:
        low, high = self.rules.reward_range
        return (reward - low) / (high - low)
