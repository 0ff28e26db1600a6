"""The engine: events in; decisions and outcomes out."""

import math
import os
from collections.abc import Callable
from typing import Self

import msgspec

from streambandit.bandit import Bandit, Decision
from streambandit.errors import InputError, quoted
from streambandit.learning.jit.compiled import direct_call
from streambandit.model.locking import synchronized
from streambandit.model.storage.state_file import (
    Sections,
    load_sections,
    pack_sections,
    save_sections,
    unpack_sections,
)
from streambandit.settings import UNIT_RANGE, JoinRules
from streambandit.stream.checks import check_arrival, check_reward, check_time, with_plain_floats
from streambandit.stream.closed_ids import Closed, checksum
from streambandit.stream.counts import Counts
from streambandit.stream.events import (
    Arrival,
    DecisionEvent,
    Event,
    Forget,
    Output,
    Reward,
)
from streambandit.stream.joiner import Window
from streambandit.stream.settlement import Settlement
from streambandit.stream.shadow import replay_table
from streambandit.stream.silence import SilenceGauge
from streambandit.stream.tables import DecisionTable, Table


class _Saved(msgspec.Struct):
    rules: JoinRules
    counts: Counts
    silence: SilenceGauge
    doubted_id: str | None


class Engine(Settlement):
    """Joins rewards to arrivals, and feeds a bandit. It reads no clock and draws no number of
    its own, so the same events give the same decisions, wherever a run was stopped and resumed.
    Threads may share it, and its bandit.

    >>> engine = Engine(Bandit(arms=["a"]))
    >>> [decision] = engine.handle(Arrival(id="e1", user="u7"))
    >>> [outcome] = engine.handle(Reward(id="e1", reward=1.0))
    >>> outcome.user, outcome.arm, outcome.reward
    ('u7', 'a', 1.0)
    """

    def __init__(
        self, bandit: Bandit, rules: JoinRules | None = None, *, _saved: Sections | None = None
    ) -> None:
        super().__init__(bandit.directory, rules_for(bandit, rules or JoinRules()))
        self.bandit, self.lock = bandit, bandit.lock
        self._doubted_id: str | None = None
        self._clock = bandit.model.clock
        self._read_clock = direct_call(bandit.model.read_clock, 0.0, 0.0)
        self._count_visit = direct_call(bandit.model.tick)
        with self.lock:
            if _saved and "engine" in _saved:
                self._restore(_saved)
            elif not bandit.on_forget:  # No other engine could close them.
                bandit.drop_saved_windows()
            bandit.on_forget.append(self._remove_user)

    @property
    @synchronized
    def pending(self) -> int:
        """Decisions that the clusters have yet to learn from."""
        return int(self.bandit.model.pending.sum()) + self._directory.unslotted_pending.total()

    @property
    def clock(self) -> float | None:
        """The latest time that the engine believes."""
        return None if math.isnan(self._clock.latest) else self._clock.latest

    def handle(self, event: Event, decided: DecisionEvent | None = None) -> list[Output]:
        """Take one event. `decided` is the decision made before, when a journal is replayed."""
        with self.lock:
            if isinstance(event, Arrival):
                return self._arrive(event, decided)
            if isinstance(event, Reward):
                return self._reward(event)
            if isinstance(event, Forget):
                self.bandit.forget(event.user)
                return []
        raise InputError(f"{quoted(event)} is not an event. Give an Arrival, Reward or Forget.")

    @synchronized
    def handle_table(self, table: Table) -> DecisionTable:
        """Take rows of a table log. They open no windows, and close none."""
        jumps = self._clock.jumps
        decisions = replay_table(table, self.bandit, self.rules, self.joiner, self.counts)
        self.counts.time_jumps += self._clock.jumps - jumps
        return decisions

    @synchronized
    def advance(self, time: float) -> list[Output]:
        """Take a time that needs no second witness, and close the windows that it ends."""
        check_time(time)
        self._hear(float(time), "")
        self.bandit.advance(time)
        return self._close_until(self._clock.elapsed)

    @synchronized
    def finish(self) -> list[Output]:
        """Close every window: no more events will come."""
        return self._close_until(math.inf)

    @synchronized
    def save(self, path: str | os.PathLike[str]) -> None:
        save_sections(path, self._to_sections())

    @synchronized
    def to_bytes(self) -> bytes:
        return pack_sections(self._to_sections())

    @classmethod
    def load(cls, path: str | os.PathLike[str], seed: int | None = None) -> Self:
        """Open a saved engine. `seed` is as for `Bandit.load`."""
        engine = load_sections(path, cls._from_sections)
        if seed is not None:
            engine.bandit.reseed(seed)
        return engine

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        return unpack_sections(data, cls._from_sections)

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        return self.from_bytes, (self.to_bytes(),)

    def recount_pending(self) -> None:
        """To be called when windows were put in the joiner from outside."""
        self._feedback.recount(self.joiner.windows.values())

    def _arrive(self, arrival: Arrival, decided: DecisionEvent | None) -> list[Output]:
        directory, joiner = self._directory, self.joiner
        check_arrival(arrival, directory)
        arrival = with_plain_floats(arrival, arrival.time, arrival.probability)
        if first := joiner.first_with(arrival.id):
            return self._repeat(arrival, first)
        now = self._tick() if arrival.time is None else self._hear(arrival.time, arrival.id)
        is_plain = arrival.arms is None and arrival.shown is None
        if arrival.arms is None and not directory.arms.slots:
            if arrival.shown is not None:  # With nothing else to choose from, it must do.
                directory.shown_slot(arrival.shown)
            directory.require_arms()
        outputs = self._make_room(now) if len(joiner.windows) >= self.rules.pending_limit else []
        if now > joiner.next_deadline:
            outputs += self._close_until(now)
        if is_plain and decided is None:
            arm, probability, cluster = self._feedback.decide_and_expect(arrival.user)
        else:
            arm, probability, cluster = self._decide_with_care(arrival, decided)
        event_id, user, time, shown = arrival.id, arrival.user, arrival.time, arrival.shown
        chance = probability if shown is None else arrival.probability
        deadline = self._deadline(now)
        window = Window(
            user, event_id, deadline, time, arrival.arms, arm, shown or arm, shown is None, chance
        )
        joiner.open(window)
        self.counts.decisions += 1
        outputs.append(DecisionEvent(event_id, user, time, arm, probability, cluster))
        for early in joiner.early.pop(event_id, ()):
            outputs += self._join(window, early.as_event())
        return outputs

    def _decide_with_care(
        self, arrival: Arrival, decided: DecisionEvent | None
    ) -> tuple[str, float, int]:
        choice: Decision | DecisionEvent = self.bandit.choose(arrival.user, arrival.arms)
        if decided is not None:
            self._directory.arm_slots([decided.arm])
            choice = decided
        self._feedback.expect(arrival.user, arrival.shown or choice.arm)
        return choice.arm, choice.probability, choice.cluster

    def _repeat(self, arrival: Arrival, first: Closed) -> list[Output]:
        window = self.joiner.windows.get(arrival.id)
        if window is not None and window.user != arrival.user:
            raise InputError(
                f"The id {quoted(arrival.id)} was already used by another user's arrival. "
                "Give every arrival an id of its own."
            )
        self.counts.repeated_arrivals += 1
        again = Closed(False, checksum(arrival.user, arrival.time))
        self.counts.differing_repeats += again.differs_from(first)
        return []

    def _reward(self, reward: Reward) -> list[Output]:
        check_reward(reward, self.rules, self._directory)
        reward = with_plain_floats(reward, reward.time, reward.reward)
        now = self._clock.elapsed if reward.time is None else self._hear(reward.time, reward.id)
        outputs = self._close_until(now) if now > self.joiner.next_deadline else []
        window = self.joiner.windows.get(reward.id)
        return outputs + (self._join(window, reward) if window else self._keep_stray(reward, now))

    def _remove_user(self, user: str) -> bool:
        """The bandit is about to forget them, whether we asked it to or not."""
        windows = list(self.joiner.remove_windows_of(user))
        for window in windows:
            if window.is_pending:
                self._feedback.settle(window)
        self.counts.unmatched_rewards += self.joiner.remove_early_rewards_of(user)
        self.counts.forgotten_users += bool(windows) or user in self._directory.users.slots
        return bool(windows)

    def _tick(self) -> float:
        if self.counts.decisions and self._count_visit():
            self._directory.upkeep()
        return self._clock.elapsed

    def _hear(self, time: float, event_id: str) -> float:
        """Let an event move the clock, and return its reading."""
        if self._doubted_id is not None:
            return self._hear_second_witness(time, event_id, self._doubted_id)
        now: float
        now, is_eventful = self._read_clock(time, self.rules.reward_window_seconds)
        if is_eventful:
            self._directory.upkeep()
            self._doubted_id = None if math.isnan(self._clock.doubted) else event_id
        return now

    def _hear_second_witness(self, time: float, event_id: str, doubted_id: str) -> float:
        clock = self._clock
        if event_id == doubted_id:  # An arrival and its own reward are one witness.
            return clock.elapsed
        doubted, jumps, self._doubted_id = clock.doubted, clock.jumps, None
        now = self._hear(time, event_id)
        self.counts.time_jumps += clock.jumps - jumps
        # The doubted event was given a deadline by the clock as it stood before the jump.
        window = self.joiner.windows.get(doubted_id)
        waiting = [window] if window else self.joiner.early.get(doubted_id, [])
        if waiting and waiting[0].time == doubted:
            opened = now - max(clock.latest - doubted, 0.0)
            for each in waiting:
                each.deadline = max(each.deadline, self._deadline(opened))
        return now

    def _to_sections(self) -> Sections:
        saved = _Saved(self.rules, self.counts, self._silence, self._doubted_id)
        own: Sections = {"engine": msgspec.json.encode(saved)}
        return self.bandit.to_sections() | own | self.joiner.to_sections()

    @classmethod
    def _from_sections(cls, sections: Sections) -> Self:
        return cls(Bandit.from_sections(sections, keep_foreign=False), _saved=sections)

    def _restore(self, sections: Sections) -> None:
        saved = msgspec.json.decode(sections["engine"], type=_Saved)
        self.rules, self.counts = saved.rules, saved.counts
        self._silence, self._doubted_id = saved.silence, saved.doubted_id
        self.joiner.restore(sections)
        self.recount_pending()


def rules_for(bandit: Bandit, rules: JoinRules) -> JoinRules:
    """The rules, with the bandit's reward range if they have none of their own."""
    ends = bandit.settings.reward_range
    if ends in (UNIT_RANGE, rules.reward_range):
        return rules
    if rules.reward_range != UNIT_RANGE:
        raise InputError(
            f"The bandit has the reward range {ends}, and the rules have {rules.reward_range}. "
            "Give it once."
        )
    return msgspec.structs.replace(rules, reward_range=ends)
