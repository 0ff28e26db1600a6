"""How a window ends: with its rewards, or in silence. Every reward is counted once, somewhere."""

import math
from typing import Any

from numpy.typing import NDArray

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import is_same
from streambandit.learning.state import Bytes, State, array, linked
from streambandit.limits import MAX_REWARDS_PER_DECISION
from streambandit.model.batch import visit_of
from streambandit.model.driver import Driver
from streambandit.model.text.id_index import ABSENT
from streambandit.settings import COMBINES, IGNORES_SILENCE, SUMS
from streambandit.stream.control.assignment import CONTROL
from streambandit.stream.control.comparison import Comparison, group_in
from streambandit.stream.counts import COUNTS
from streambandit.stream.joining.closed_ids import ClosedIds, checksum
from streambandit.stream.joining.containers import Given
from streambandit.stream.joining.early_rewards import EarlyRewards
from streambandit.stream.joining.exclusions import Exclusions
from streambandit.stream.joining.payoff import Payoff
from streambandit.stream.joining.rules import Rules
from streambandit.stream.joining.silence import SilenceRate
from streambandit.stream.joining.windows import Windows
from streambandit.stream.results import LATE, OTHER_ARM, OTHER_USER, UNMATCHED, ResultWriter

_ECHO_SHARE = 0.9


class Joiner(State):
    driver: Driver = linked()
    rules: Rules
    windows: Windows
    exclusions: Exclusions
    early: EarlyRewards
    closed: ClosedIds
    silence: SilenceRate
    payoff: Payoff
    comparison: Comparison
    results: ResultWriter
    counts: NDArray[Any] = array(1, dtype=COUNTS)

    @kernel
    def check_reward_count(self, event_id: Bytes, given: Given, arm: Bytes) -> None:
        """Refuse one more reward for a decision than can be combined."""
        slot, early = self.windows.find(event_id), self.early.find(event_id)
        slot = slot if slot == ABSENT else self.windows.position_of(slot, arm)
        lists = self.early.rewards if slot == ABSENT else self.windows.rewards
        first = self.early.lists[early] if early != ABSENT else 0
        first = self.windows.records[slot].rewards if slot != ABSENT else first
        if lists.length(first) >= MAX_REWARDS_PER_DECISION and not lists.has(first, given):
            self.rules.refuse_further_reward(event_id)

    @kernel
    def take_reward(self, event_id: Bytes, user: Bytes, given: Given, arm: Bytes) -> None:
        slot = self.windows.find(event_id)
        if slot != ABSENT:
            return self._join(slot, user, given, arm)
        # With no window, it is a repeat, or late, or ahead of its arrival.
        closed, early = self.closed.find(event_id), self.early.find(event_id)
        follows, is_equal = (
            (False, False) if early == ABSENT else self.early.compare(early, given, arm)
        )
        if closed != ABSENT and self.closed.is_answered[closed] and not self.rules.combines:
            self.counts[0].repeated_rewards += 1
        elif follows and self._is_repeat(is_equal, self.rules.combines):
            pass
        elif closed != ABSENT:
            self._drop(LATE, event_id, user, given, arm)
        else:
            self.early.add(
                event_id, self.rules.deadline(self.driver.clock.elapsed), user, given, arm
            )
            if self.early.ids.count > self.rules.pending_limit:
                self.release_early(self.early.oldest, ABSENT)
        return None

    @kernel
    def release_early(self, early_slot: int, slot: int) -> None:
        """Join an id's early rewards to its window, or drop them if that is ABSENT."""
        early, has_more = self.early, True
        while has_more:
            index = early.lists[early_slot]
            given, names = early.rewards.at(index), early.names[index]
            user, arm = early.texts.text_of(names.user), early.texts.text_of(names.arm)
            if slot == ABSENT:
                self._drop(UNMATCHED, early.ids.text_of(early_slot), user, given, arm)
            else:
                self._join(slot, user, given, arm)
            has_more = early.pop(early_slot)

    @kernel
    def _join(self, first: int, user: Bytes, given: Given, arm: Bytes) -> None:
        windows, counts, value = self.windows, self.counts[0], given.value
        window, event_id = windows.records[first], windows.ids.text_of(first)
        if len(user) and window.user and not is_same(user, windows.texts.text_of(window.user)):
            return self._drop(OTHER_USER, event_id, user, given, arm)
        slot = windows.position_of(first, arm)
        if slot == ABSENT or (window.is_awaited and self._is_unknown(arm, slot)):
            return self._drop(OTHER_ARM, event_id, user, given, arm)
        window = windows.records[slot]
        combines, ignores_silence = window.rules & COMBINES > 0, window.rules & IGNORES_SILENCE
        if window.is_answered and self._is_repeat(
            not window.rewards or windows.rewards.has(window.rewards, given), combines
        ):
            return None
        if self.rules.is_late(given.time, window.time, windows.deadlines[slot]):
            return self._drop(LATE, event_id, user, given, arm)
        names_shown = len(arm) > 0 and not windows.is_ranked(slot)
        if names_shown:
            if not self.driver.has_room_for(arm):  # There was room when it came, early.
                return self._drop(UNMATCHED, event_id, user, given, arm)
            self._note_shown(slot, arm)
        before = self._earned(slot) if window.is_answered else 0.0
        window.rewards = windows.rewards.append(window.rewards, given)
        counts.reward_total += self._earned(slot) - before
        if window.is_answered:
            counts.combined_rewards += 1
        else:
            counts.rewards += 1
            is_for_ours = window.is_shown_by_us and not names_shown
            counts.rewards_for_ours += is_for_ours
            counts.rewards_agreeing += not is_for_ours and window.shown == window.decided
        window.is_answered = True
        if combines:  # More may come.
            return self._hold(slot, self._earned(slot))
        self.silence.has_seen_zero |= value <= self.rules.clipped(0.0)
        opened, answered = self._traffic()
        shown = opened * windows.count_positions(first)[0]
        if not ignores_silence and self.silence.is_high(shown, answered):
            self._hold(slot, value)
        else:
            self._settle(slot, self.rules.scaled(value))
        if ignores_silence:
            self._finish(slot)
        self._finish_oldest()
        return self._write_outcome(slot, value)

    @kernel
    def _traffic(self) -> tuple[int, int]:
        """The decisions and the rewards that have had windows."""
        counts = self.counts[0]
        return counts.decisions - counts.table_rows, counts.rewards - counts.table_rows

    @kernel
    def _is_unknown(self, arm: Bytes, slot: int) -> bool:
        """A caller of the API who names such an arm has made a slip, and must not add it."""
        shown = self.windows.texts.text_of(self.windows.records[slot].shown)
        return len(arm) > 0 and not (is_same(arm, shown) or self.driver.is_in_service(arm))

    @kernel
    def _is_repeat(self, is_equal: bool, combines: bool) -> bool:
        """Whether to pass over a further reward for one arm shown. If so, it is counted."""
        if combines and not is_equal:
            return False
        self.counts[0].repeated_rewards += 1
        self.counts[0].differing_rewards += not is_equal
        return True

    @kernel
    def _note_shown(self, slot: int, arm: Bytes) -> None:
        """A reward has named the arm that was shown."""
        window, texts, counts = self.windows.records[slot], self.windows.texts, self.counts[0]
        if not is_same(arm, texts.text_of(window.shown)):
            self._settle(slot, math.nan)
            texts.release(window.shown)
            window.shown, window.is_shown_by_us = texts.hold(arm), False
            window.has_probability = False
            self.driver.expect(texts.text_of(window.user), arm)
        elif window.is_shown_by_us and not window.is_awaited:
            # Rewards that name our arm may echo our decision, or agree with it by chance.
            named = counts.rewards - counts.rewards_for_ours - counts.table_rows
            agreeing = counts.rewards_agreeing - counts.table_rows_agreeing
            window.has_probability &= agreeing >= _ECHO_SHARE * named

    @kernel
    def make_room(self, count: int) -> None:
        """For so many more windows, by closing the oldest. A refusal closes none."""
        windows, slot, closing = self.windows, self.windows.oldest, 0
        while slot != ABSENT and windows.ids.count - closing + count > self.rules.pending_limit:
            positions, answered = windows.count_positions(slot)
            if answered < positions and windows.deadlines[slot] >= self.driver.clock.elapsed:
                self.rules.refuse_further_window()
            for _ in range(positions):
                slot, closing = windows.after(slot), closing + 1
        for _ in range(closing):
            self._close(windows.oldest)

    @kernel
    def withdraw(self, slot: int) -> None:
        """Drop a decision that was not shown, and learn nothing from it."""
        while slot != ABSENT:
            following = self.windows.next_position(slot)
            self._settle(slot, math.nan)
            self.windows.remove(slot)
            slot = following

    @kernel
    def close_until(self, now: float) -> None:
        windows, early = self.windows, self.early
        while windows.is_due(now):
            self._close(windows.oldest)
        while early.is_due(now):
            self.release_early(early.oldest, ABSENT)

    @kernel
    def _close(self, slot: int) -> None:
        windows, rules = self.windows, self.rules
        window = windows.records[slot]
        self.silence.count_closing(window.is_answered)
        self._finish(slot)
        if not window.is_answered:
            self.counts[0].missing_rewards += 1
            # 0 in the log's own units, or the nearest end of a range that leaves 0 out.
            is_ignored = window.rules & IGNORES_SILENCE
            self._settle(slot, math.nan if is_ignored else rules.scaled(rules.clipped(0.0)))
            if not is_ignored:
                self._write_outcome(slot, rules.clipped(0.0))
        elif not math.isnan(window.held_reward):
            self._settle(slot, window.held_reward)
            if window.rules & COMBINES:
                total = windows.rewards.combined(window.rewards, window.rules & SUMS > 0)
                earned = self._earned(slot)
                # Prices that add up to the top of the range may pass it by a rounding error.
                self.counts[0].clipped_rewards += abs(total - earned) > 1e-9 * abs(total)
                self._write_outcome(slot, earned)
        self._remove(slot, checksum(windows.texts.text_of(window.user), window.time))
        self._finish_oldest()
        if windows.oldest != ABSENT:
            self.closed.ids.prefetch(windows.ids.text_of(windows.oldest))
            windows.texts.prefetch(windows.records[windows.oldest].user)

    @kernel
    def remove_user(self, user: Bytes) -> bool:
        """Drop the user's windows and early rewards. Says whether they had a window."""
        windows = self.windows
        key = windows.texts.ids.find(user) + 1
        slot, had_window = windows.newest, False
        while key and slot != ABSENT and windows.texts.holders[key - 1]:
            window, older = windows.records[slot], windows.older[slot]
            if window.user == key:
                if not (window.is_answered and math.isnan(window.held_reward)):
                    self._settle(slot, math.nan)
                # So that an event still on its way does not bring the user back.
                self._remove(slot, 0)
                had_window = True
            slot = older
        self.counts[0].unmatched_rewards += self.early.remove_user(user)
        return had_window

    @kernel
    def _remove(self, slot: int, visit: int) -> None:
        """Only the id stays. A later reward for a ranking is late, since it may be no repeat."""
        windows = self.windows
        if not windows.is_lower(slot):
            is_answered = windows.records[slot].is_answered and not windows.is_ranked(slot)
            self.closed.add(windows.ids.text_of(slot), is_answered, visit, 0)
        windows.remove(slot)

    @kernel
    def _earned(self, slot: int) -> float:
        window, lists = self.windows.records[slot], self.windows.rewards
        return self.rules.clipped(lists.combined(window.rewards, window.rules & SUMS > 0))

    @kernel
    def _hold(self, slot: int, value: float) -> None:
        """The reward guides its own user now, and the clusters when its window closes."""
        window, texts = self.windows.records[slot], self.windows.texts
        share = self.rules.scaled(value)
        self.driver.preview(
            texts.text_of(window.user), texts.text_of(window.shown), window.held_reward, share
        )
        window.held_reward = share

    @kernel
    def _settle(self, slot: int, share: float) -> None:
        """Stop waiting, and learn from `share` unless it is NaN."""
        window, texts = self.windows.records[slot], self.windows.texts
        previewed, window.held_reward = window.held_reward, math.nan
        user, arm = texts.text_of(window.user), texts.text_of(window.shown)
        visit = visit_of(user, texts.text_of(window.context), texts.text_of(window.others))
        is_served = self.driver.settle(visit, arm, previewed, share, int(window.position))
        self.counts[0].retired_rewards += not (is_served or math.isnan(share))

    @kernel
    def _finish_oldest(self) -> None:
        """Where failures are reported too, a window need not close to be finished. It is enough
        that it and all older ones are answered."""
        windows, (opened, answered) = self.windows, self._traffic()
        if self.rules.combines or not self.silence.is_answering_all(opened, answered):
            return
        slot = windows.after(windows.last_finished)
        while slot != ABSENT and windows.records[slot].is_answered:
            if windows.records[slot].rules & COMBINES:
                return
            self._finish(slot)
            windows.last_finished, slot = slot, windows.after(slot)

    @kernel
    def _finish(self, slot: int) -> None:
        """Count a window's outcome in the rates that are shown, once."""
        window, texts, rules = self.windows.records[slot], self.windows.texts, self.rules
        ignores_silence = window.rules & IGNORES_SILENCE > 0
        if window.is_finished or (ignores_silence and not window.is_answered):
            return
        reward = self._earned(slot) if window.is_answered else rules.clipped(0.0)
        window.is_finished = True
        self.counts[0].finished += 1
        self.counts[0].finished_total += reward
        self.results.add_finished(texts.text_of(window.shown), reward)
        is_ours = window.is_shown_by_us and not window.is_fallback
        if window.cohort and not window.is_fallback:
            unit = texts.text_of(window.user) if window.user else self.windows.id_of(slot)
            visits = 1.0 * (window.position <= 1 or ignores_silence)
            self.comparison.add(window.cohort, unit, self.driver.clock.elapsed, visits, reward)
        if is_ours and group_in(window.cohort) != CONTROL and not math.isnan(window.probability):
            offered = window.left or max(self.driver.count_offered(texts.text_of(window.arms)), 1)
            weight = 1.0 / (offered * window.probability)
            self.payoff.add(rules.scaled(reward), weight, window.position <= 1)

    @kernel
    def _write_outcome(self, slot: int, reward: float) -> None:
        window, texts = self.windows.records[slot], self.windows.texts
        arms, exclude = texts.text_of(window.arms), texts.text_of(window.exclude)
        if window.exclude and window.arms:
            arms, exclude = self.exclusions.without(arms, exclude), exclude[:0]
        self.results.add_outcome(
            self.windows.id_of(slot),
            texts.text_of(window.user),
            window.time,
            texts.text_of(window.shown),
            reward,
            window.probability if window.has_probability else math.nan,
            arms,
            exclude,
            texts.text_of(window.context),
            texts.text_of(window.others),
            int(window.position),
            window.is_fallback,
            group_in(window.cohort),
        )

    @kernel
    def _drop(self, reason: int, event_id: Bytes, user: Bytes, given: Given, arm: Bytes) -> None:
        self.counts[0].late_rewards += reason == LATE
        self.counts[0].unmatched_rewards += reason != LATE
        self.results.add_dropped(event_id, user, given.time, arm, given.value, reason)
