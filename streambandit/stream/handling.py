"""The life of one event in compiled code: the clock, then the joiner, then the driver."""

import math
from collections.abc import Callable

from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import is_same, prefetch
from streambandit.learning.state import Bytes
from streambandit.model.batch import Row, request_in
from streambandit.model.driver import Driver, Handler
from streambandit.model.fields import ARRIVAL, FORGET, INTERACTION, REWARD
from streambandit.model.ranker import next_ranked
from streambandit.model.text.id_index import ABSENT
from streambandit.model.text.spans import TextBuffer, str_of, text_at
from streambandit.stream.control.assignment import CONTROL, NO_GROUP, ControlGroup
from streambandit.stream.joining.closed_ids import checksum, row_checksums
from streambandit.stream.joining.containers import Given
from streambandit.stream.joining.joiner import Joiner

Decision = tuple[Bytes, float, int, int]
"""An arm or a packed ranking, its probability, the cluster, and the cohort."""


class EventHandler(Handler):
    """A refused event changes nothing. But an arrival beyond the pending limit still tells the
    time, or no window might ever close."""

    joiner: Joiner
    control: ControlGroup
    decides_again: bool
    """Whether a repeat is a caller's retry, which must not get a blocked arm."""
    is_confirming: bool
    """Whether the clock waits for another event to confirm the time of `unconfirmed_id`."""
    unconfirmed_id: TextBuffer

    def __init__(self, driver: Driver, forget: Callable[[str], object]) -> None:
        super().__init__()
        self.serve(driver, forget)

    def serve(self, driver: Driver, forget: Callable[[str], object]) -> None:
        """With this bandit from now on."""
        self.connect({"driver": driver})
        self._forget, self.joiner.exclusions.arm_changes = forget, 0

    @kernel
    def handle(self, driver: Driver, row: Row, text: Bytes) -> None:
        joiner, event_id, arm = self.joiner, text_at(text, row.id), text_at(text, row.arm)
        joiner.results.row = driver.row
        if row.kind == FORGET:
            return self.forget(text_at(text, row.user))
        if row.kind == INTERACTION:
            return driver.note_interaction(text_at(text, row.user), arm, row.time)
        if row.kind != ARRIVAL:
            joiner.rules.check_reward(row.reward)
        driver.check_arms(text_at(text, row.arms), arm)
        if row.kind == REWARD:
            key = joiner.rules.key_of(text_at(text, row.reward_id), row.reward)
            given = Given(row.time, row.reward, key)
            if joiner.rules.combines:
                joiner.check_reward_count(event_id, given, arm)
            if not math.isnan(row.time):
                self.observe_time(row.time, event_id)
            joiner.close_until(driver.clock.elapsed)
            joiner.take_reward(event_id, text_at(text, row.user), given, arm)
        elif not (row.id and self._is_repeat(row, text)):
            request = request_in(row, text)
            driver.offers.check(request.context, request.others, text_at(text, row.arm_features))
            if row.baseline:
                driver.check_arms(text_at(text, row.baseline), arm[:0])
            if row.exclude and not row.arms and row.kind != ARRIVAL:
                joiner.exclusions.admit_if_none_left(text_at(text, row.exclude), arm)
            driver.check_request(request, arm)
            if row.kind == ARRIVAL:
                self._take_arrival(driver, row, text)
            else:
                self._take_visit(driver, row, text)
        return None

    @kernel
    def prefetch(self, near: Row, far: Row, text: Bytes) -> None:
        windows = self.joiner.windows
        if far.id:
            windows.ids.prefetch(text_at(text, far.id))
        if far.id and far.kind != REWARD:
            self.joiner.closed.ids.prefetch(text_at(text, far.id))
        if far.kind == ARRIVAL:
            windows.texts.ids.prefetch(text_at(text, far.user))
        if near.kind == REWARD:
            prefetch(windows.records, windows.ids.likely_slot(text_at(text, near.id)))
        elif near.kind == ARRIVAL:
            prefetch(windows.texts.holders, windows.texts.ids.likely_slot(text_at(text, near.user)))

    @kernel
    def _is_repeat(self, row: Row, text: Bytes) -> bool:
        """Whether an arrival's or a visit's id has been seen. If so, it is counted."""
        joiner, user = self.joiner, text_at(text, row.user)
        event_id = joiner.closed.key_of(row, text)
        slot, closed = joiner.windows.find(event_id), joiner.closed.find(event_id)
        if slot == ABSENT and closed == ABSENT:
            return False
        visit, outcome = row_checksums(row, text)
        if slot != ABSENT:
            window = joiner.windows.records[slot]
            first_user = joiner.windows.texts.text_of(window.user)
            if row.kind == ARRIVAL and not is_same(user, first_user):
                joiner.rules.refuse_reused_id(event_id)
            if self.decides_again and self._has_blocked(slot):
                joiner.withdraw(slot)
                return False
            if row.decided:
                self._take_fallback(slot, row, text)
                return True
            differs = visit != checksum(first_user, window.time)
        else:
            differs = joiner.closed.differs(closed, visit, outcome)
        joiner.counts[0].repeated_arrivals += 1
        joiner.counts[0].differing_repeats += differs and not row.is_awaited  # Its time is new.
        return True

    @kernel
    def _has_blocked(self, slot: int) -> bool:
        """Whether a decision that has no reward holds an arm that has been blocked since."""
        windows, driver, has_blocked = self.joiner.windows, self.joiner.driver, False
        while slot != ABSENT:
            if windows.records[slot].is_answered:
                return False
            has_blocked |= driver.is_blocked(windows.texts.text_of(windows.records[slot].shown))
            slot = windows.next_position(slot)
        return has_blocked

    @kernel
    def _take_arrival(self, driver: Driver, row: Row, text: Bytes) -> None:
        joiner, request = self.joiner, request_in(row, text)
        event_id, shown = text_at(text, row.id), text_at(text, row.arm)
        if not math.isnan(row.time):
            self.observe_time(row.time, event_id)
        elif joiner.counts[0].decisions:
            driver.tick()
        joiner.make_room(1 if len(shown) else max(request.positions, 1))
        driver.require_arms(request.arms, shown)
        driver.admit_features(row, text)
        joiner.close_until(driver.clock.elapsed)
        decision = self._decide(driver, row, text)
        self._open(row, text, driver.offered(request), decision, False)
        joiner.counts[0].decisions += 1
        early = joiner.early.find(event_id)
        if early != ABSENT:
            joiner.release_early(early, joiner.windows.find(event_id))

    @kernel
    def _decide(self, driver: Driver, row: Row, text: Bytes) -> Decision:
        """It is written to the results too."""
        slot, probability, cluster = driver.decide(request_in(row, text))
        group, comparison = self.control.group_of(row, text), self.joiner.comparison
        is_compared = row.kind == ARRIVAL and not row.arm  # Or another system chose for both.
        comparison.uncompared += is_compared and group == NO_GROUP and self.control.share > 0.0
        if row.decided:  # The changelog has the last word: other partitions' sums may differ now.
            answer, probability = text_at(text, row.decided), row.probability
        elif group == CONTROL:
            answer, probability = self.control.answer, 1.0
        else:
            answer = driver.ranking() if row.count else driver.arm_name(slot)
        arm, ranking = answer, answer[:0]
        if row.count:
            (arm, probability, _), ranking = next_ranked(answer, 0), answer
        event_id, user = text_at(text, row.id), text_at(text, row.user)
        self.joiner.results.add_decision(
            event_id, user, row.time, arm, probability, cluster, ranking, group
        )
        return answer, probability, cluster, comparison.cohort_of(group * is_compared)

    @kernel
    def _open(
        self, row: Row, text: Bytes, arms: Bytes, decision: Decision, is_fallback: bool
    ) -> None:
        """A window for each arm that is shown: ours, or the one of another system."""
        driver, windows, user = self.joiner.driver, self.joiner.windows, text_at(text, row.user)
        answer, probability, cluster, cohort = decision
        arm, shown, at, position = answer, text_at(text, row.arm), 0, 0
        deadline = self.joiner.rules.deadline(driver.clock.elapsed)
        while at < len(answer):
            if row.count:
                (arm, probability, at), position = next_ranked(answer, at), position + 1
            if len(shown):
                probability, position = row.probability, int(row.position)
            at = at if row.count and not len(shown) else len(answer)
            slot = windows.open(text_at(text, row.id), deadline, user, arm, shown, position)
            window = windows.records[slot]
            window.arms = windows.texts.hold(arms)
            window.context = windows.texts.hold(text_at(text, row.context))
            window.others = windows.texts.hold(text_at(text, row.others))
            window.exclude = window.left = 0
            if row.exclude and not row.arms:
                self._keep_exclusion(slot, row, text)
            window.time, window.probability, window.cluster = row.time, probability, cluster
            window.is_awaited, window.is_fallback = row.is_awaited > 0, is_fallback
            window.cohort, window.rules = cohort, self.joiner.rules.for_windows
            if is_fallback:
                driver.keep_out(arm)
            driver.expect(user, windows.texts.text_of(window.shown))

    @kernel
    def _keep_exclusion(self, slot: int, row: Row, text: Bytes) -> None:
        exclusions, windows = self.joiner.exclusions, self.joiner.windows
        window, exclude = windows.records[slot], text_at(text, row.exclude)
        packed_bytes = len(text_at(text, row.context)) + len(text_at(text, row.others))
        window.arms = exclusions.hold_in_service(windows.texts, packed_bytes)
        window.exclude, window.left = windows.texts.hold(exclude), exclusions.count_left(exclude)

    @kernel
    def _take_fallback(self, slot: int, row: Row, text: Bytes) -> None:
        """An arrival has come again with the answer that its visitor got in place of ours."""
        joiner, windows = self.joiner, self.joiner.windows
        if not (windows.count_positions(slot)[1] or windows.records[slot].is_fallback):
            first = windows.records[slot]
            given = (
                text_at(text, row.decided),
                row.probability,
                int(first.cluster),
                int(first.cohort),
            )
            arms = joiner.driver.offered(request_in(row, text))
            joiner.withdraw(slot)
            self._open(row, text, arms, given, True)

    @kernel
    def _take_visit(self, driver: Driver, row: Row, text: Bytes) -> None:
        """An arrival with its reward needs no window: decide, then learn from the arm shown."""
        joiner, request, counts = self.joiner, request_in(row, text), self.joiner.counts[0]
        event_id, shown, jumps = text_at(text, row.id), text_at(text, row.arm), driver.clock.jumps
        if not math.isnan(row.time):
            driver.observe_time(row.time, joiner.rules.window_seconds)
            counts.time_jumps += driver.clock.jumps - jumps
        driver.require_arms(request.arms, shown)
        driver.admit_features(row, text)
        if row.id:
            visit, outcome = row_checksums(row, text)
            joiner.closed.add(joiner.closed.key_of(row, text), True, visit, outcome)
        arm, position = self._decide(driver, row, text)[0], int(row.position)
        if row.count:
            place = min(max(position, 1), driver.ranker.length) - 1
            arm = driver.arm_name(driver.ranker.arms[place])
        is_agreeing = is_same(arm, shown)
        counts.rewards_agreeing += is_agreeing
        counts.table_rows_agreeing += is_agreeing
        counts.retired_rewards += not driver.learn(
            request, shown, joiner.rules.scaled(row.reward), position
        )
        counts.decisions += 1
        counts.rewards += 1
        counts.table_rows += 1
        counts.finished += 1
        counts.reward_total += row.reward
        counts.finished_total += row.reward
        joiner.results.add_outcome(
            event_id,
            request.user,
            row.time,
            shown,
            row.reward,
            row.probability,
            request.arms,
            request.exclude,
            request.context,
            request.others,
            position,
            False,
            NO_GROUP,
        )

    @kernel
    def observe_time(self, time: float, event_id: Bytes) -> None:
        """Let an event move the clock. An arrival and its own reward cannot confirm each other."""
        joiner, clock, buffer = self.joiner, self.joiner.driver.clock, self.unconfirmed_id
        earlier_id, earlier_time, jumps = buffer.data[: buffer.end], clock.unconfirmed, clock.jumps
        if self.is_confirming and is_same(event_id, earlier_id):
            return
        joiner.driver.observe_time(time, joiner.rules.window_seconds)
        joiner.counts[0].time_jumps += clock.jumps - jumps
        if self.is_confirming:
            self._extend_deadline(earlier_id, earlier_time)
        self.is_confirming, buffer.end = not math.isnan(clock.unconfirmed), 0
        if self.is_confirming:
            buffer.add(event_id)

    @kernel
    def _extend_deadline(self, event_id: Bytes, time: float) -> None:
        """The unconfirmed event was given its deadline by the clock as it stood before the jump."""
        windows, early, clock = self.joiner.windows, self.joiner.early, self.joiner.driver.clock
        deadline = self.joiner.rules.deadline(clock.elapsed - max(clock.watermark - time, 0.0))
        slot, waiting = windows.find(event_id), early.find(event_id)
        if slot != ABSENT:
            while slot != ABSENT and windows.records[slot].time == time:
                windows.deadlines[slot] = max(windows.deadlines[slot], deadline)
                slot = windows.next_position(slot)
        elif waiting != ABSENT and early.rewards.entries[early.lists[waiting]].time == time:
            early.deadlines[waiting] = max(early.deadlines[waiting], deadline)

    @callback
    def forget(self, user: Bytes) -> None:
        self._forget(str_of(user))
