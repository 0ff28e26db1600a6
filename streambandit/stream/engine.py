"""The engine: events in; decisions and outcomes out."""

import logging
import math
import os
from collections import Counter
from collections.abc import Callable, Iterable
from typing import Any, Self

import msgspec
import numpy as np

from streambandit.bandit import Bandit
from streambandit.errors import InputError, duration_text
from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.state import CopyArray, Floats
from streambandit.model.arguments import checked_time, plain
from streambandit.model.batch import Batch
from streambandit.model.locking import synchronized
from streambandit.model.storage.migrations import Sections
from streambandit.model.storage.state_file import (
    Copy,
    encoded,
    load_sections,
    pack_sections,
    unpack_sections,
)
from streambandit.model.summarising import summarise_arms
from streambandit.model.text.packing import Reader
from streambandit.settings import UNIT_RANGE, JoinRules
from streambandit.stream.changes import Change, Configuration, Entry, doubts, take_over
from streambandit.stream.columns import batch_of
from streambandit.stream.control.comparison import Comparison, Tally
from streambandit.stream.control.report import Overview, Report
from streambandit.stream.counts import Counts
from streambandit.stream.events import DecisionEvent, Event, Output, checked_event
from streambandit.stream.handling import EventHandler
from streambandit.stream.results import Results

_HALF_LIVES_THAT_ERASE = 5
"""They leave 3% of the evidence."""


class Saved(msgspec.Struct):
    """The section "engine" of a state."""

    rules: JoinRules
    counts: Counts
    silence: dict[str, float | bool]
    unconfirmed_id: str | None
    payoff: list[list[float]] | None = None
    changed_until: float | None = None
    tally: Tally | None = None
    flags: Change = Change()
    changes: tuple[Entry, ...] = ()


class Engine:
    """Joins late rewards to their arrivals, and feeds a bandit.

    It reads no clock and draws no number of its own, so the same events give the same decisions,
    however they are batched and wherever a run was stopped and resumed. Threads may share it, and
    its bandit.

    Parameters
    ----------
    bandit
        What decides and learns.
    rules
        How rewards are matched to arrivals, and any control group. The reward range is the
        bandit's, unless given here.

    Examples
    --------
    >>> from streambandit.stream.events import Arrival, Reward
    >>> engine = Engine(Bandit(arms=["a"]))
    >>> [decision] = engine.handle(Arrival(id="e1", user="u7"))
    >>> [outcome] = engine.handle(Reward(id="e1", reward=1.0))
    >>> outcome.user, outcome.arm, outcome.reward
    ('u7', 'a', 1.0)
    """

    def __init__(
        self, bandit: Bandit, rules: JoinRules | None = None, *, _saved: Sections | None = None
    ) -> None:
        self.bandit, self.lock = bandit, bandit.lock
        self._handler = EventHandler(bandit.driver, bandit.forget)
        self._joiner = joiner = self._handler.joiner
        self._queues: dict[str, Any] = {
            "by-user:windows": joiner.windows,
            "by-user:early-rewards": joiner.early,
            "closed-ids": joiner.closed,
        }
        self._rules, self._flags, self._changes = JoinRules(), Change(), tuple[Entry, ...]()
        self.rules = rules or JoinRules()
        with self.lock:
            if _saved and "engine" in _saved:
                self._restore(_saved)
            elif not bandit.on_forget:  # No other engine could close them.
                bandit.set_pending(None)
            bandit.on_forget.append(self._remove_user)

    def handle(self, event: Event) -> list[Output]:
        """Take one event.

        Parameters
        ----------
        event
            An `Arrival`, a `Reward`, an `Interaction` or a `Forget`.

        Returns
        -------
        list[Output]
            What it brought about, in order: an arrival's `DecisionEvent`, any `DroppedReward`, and
            the `Outcome` of each window that has just been answered or closed.

        Raises
        ------
        InputError
            If the event is bad. It is then not taken.
        """
        batch = batch_of([checked_event(event)])
        with self.lock:
            for refusal in self.bandit.driver.run(self._handler, batch):
                raise InputError(
                    refusal.cause, refusal.cure, code=refusal.code, field=refusal.field
                )
            return self._joiner.results.take([], 0).records()

    @synchronized
    def process(self, batch: Batch) -> Results:
        """@private `handle` for a batch. A refused event is listed, and the rest are taken."""
        first_number = int(self._joiner.counts[0]["decisions"]) + 1
        return self._joiner.results.take(self.bandit.driver.run(self._handler, batch), first_number)

    def advance(self, time: float) -> list[Output]:
        """Say what time it is, in epoch seconds, and get the results of the windows that close."""
        return self.close_windows(checked_time(time)).records()

    def finish(self) -> list[Output]:
        """Close every window, because no more events will come, and get their results."""
        return self.close_windows(None).records()

    @synchronized
    def close_windows(self, time: float | None) -> Results:
        """@private `advance`, or with no time `finish`, in columns."""
        if time is not None:
            self._handler.observe_time(time, bytes_of(b""))
            self.bandit.advance(time)
        self._joiner.close_until(math.inf if time is None else self.bandit.elapsed)
        return self._joiner.results.take([], 0)

    @synchronized
    def follow_wall_clock(self, time: float) -> Results:
        """@private `close_windows`, by a clock that may be set back. Time goes on from it."""
        clock = self.bandit.driver.clock
        clock.watermark = min(clock.watermark, time)
        return self.close_windows(time)

    @synchronized
    def skip_to(self, time: float) -> None:
        """@private The wall clock has been set to `time`. No time has passed."""
        clock = self.bandit.driver.clock
        clock.watermark, clock.unconfirmed, self._handler.is_confirming = time, math.nan, False
        self._keep_deadlines()

    @synchronized
    def resume_at(self, time: float) -> str | None:
        """@private Skip a gap that would erase the model, and return the warning for that.

        Windows still end in their time, and the next step of the clock closes them.
        """
        settings, gap = self.bandit.settings, time - self.bandit.driver.clock.watermark
        lifetime = _HALF_LIVES_THAT_ERASE * (settings.half_life or 0.0)
        limits = (lifetime, settings.user_idle_seconds, settings.arm_idle_seconds)
        if not gap > min(filter(None, limits), default=math.inf):
            return None
        self._joiner.windows.deadlines -= gap
        self._joiner.early.deadlines -= gap
        self.skip_to(time)
        return (
            f"The state's last event was {duration_text(gap)} ago, and its half-life or idle times "
            "would erase it. Its evidence, users and arms are carried over as they were."
        )

    def list_finished(self) -> None:
        """@private Fill `Results.finished` from now on."""
        self._joiner.results.lists_finished = True

    def answer_retries(self) -> None:
        """@private From now on, a repeat whose arm has been blocked is decided again."""
        self._handler.decides_again = True

    def log_new_arms(self) -> None:
        """@private Those that requests add, from now on."""
        self.bandit.driver.arms.logs_requests = True

    def _keep_deadlines(self) -> None:
        """The open windows end when they were to, whatever their rewards' times now say."""
        windows = self._joiner.windows
        if windows.ids.count:
            self._joiner.rules.changed_until = windows.deadlines[windows.newest]

    @property
    def rules(self) -> JoinRules:
        """How rewards are matched to arrivals."""
        return self._rules

    @rules.setter
    def rules(self, rules: JoinRules) -> None:
        ends = self.bandit.settings.reward_range
        if rules.reward_range == UNIT_RANGE:
            rules = msgspec.structs.replace(rules, reward_range=ends)
        elif ends not in (UNIT_RANGE, rules.reward_range):
            raise InputError(
                f"The bandit has the reward range {ends}, and the rules have {rules.reward_range}.",
                "Give it once.",
            )
        if rules.reward_window_seconds != self._joiner.rules.window_seconds:
            self._keep_deadlines()
        if (rules.control, rules.baseline) != (self._rules.control, self._rules.baseline):
            self._joiner.comparison.start(self._joiner.comparison.trial + 1, self.bandit.elapsed)
        self._rules = rules
        self._joiner.rules.follow(rules)
        self._handler.control.follow(rules)
        self.bandit.driver.position_bias.set_range(rules.reward_range)

    def configure(self, **settings: Any) -> None:
        """`Bandit.configure`, for the rules too. Each open window keeps those that it had.

        Examples
        --------
        >>> engine = Engine(Bandit(["a", "b"]))
        >>> engine.configure(explore=0.1, control=0.2, baseline="a")
        >>> engine.bandit.settings.explore, engine.rules.control
        (0.1, 0.2)
        """
        values = {name: plain(value) for name, value in settings.items()}
        self.change(Change(settings=values, time=self.clock))

    @synchronized
    def change(self, change: Change) -> None:
        """@private The one place where a service's arms and settings change."""
        bandit, store = self.bandit, self.bandit.driver.arms
        after = self.configuration.after(change)
        store.unknown(change.added)
        bandit.describe_arms(change.features)  # It is the last that can refuse.
        bandit.add_labels(change.labels)
        store.add(change.added, pinned=not change.may_idle)
        added_since = store.pinned.intersection(self._flags.retired)
        bandit.retire(*(arm for arm in change.retired if arm not in added_since))
        for doubt in doubts(change, store.slots):
            logging.getLogger("streambandit").warning(doubt)
        if after.blocked != store.blocked:
            store.set_blocked(set(after.blocked))
        if after.settings != bandit.settings:
            bandit.configure(**msgspec.structs.asdict(after.settings))
        self.rules, self._flags, self._changes = after.rules, after.flags, after.recent

    @property
    @synchronized
    def configuration(self) -> Configuration:
        """@private"""
        blocked = frozenset(self.bandit.driver.arms.blocked)
        return Configuration(self.bandit.settings, self.rules, blocked, self._flags, self._changes)

    @synchronized
    def replace_bandit(self, bandit: Bandit) -> None:
        """@private Go on with another, which no one else uses. See `take_over`."""
        shift, joiner = bandit.elapsed - self.bandit.elapsed, self._joiner
        take_over(bandit, self.bandit)
        joiner.windows.deadlines += shift
        joiner.early.deadlines += shift
        joiner.rules.changed_until += shift
        joiner.comparison.started += shift
        self.bandit, bandit.lock, bandit.on_forget = bandit, self.lock, [self._remove_user]
        self._handler.serve(bandit.driver, bandit.forget)
        self.rules = self.rules
        bandit.set_pending(None)
        self._count_pending()

    @property
    @synchronized
    def tally(self) -> Tally | None:
        """@private What the control group and the rest have earned."""
        return self._joiner.comparison.tally(self.bandit.elapsed)

    @synchronized
    def report(self) -> Report:
        """The lift over the control group, with what each group and arm has earned.

        Examples
        --------
        >>> Engine(Bandit(["a", "b"]), JoinRules(control=0.1, baseline="a")).report().lift is None
        True
        """
        return self.overview().report()

    @synchronized
    def overview(self, others: Iterable[Tally | None] = ()) -> Overview:
        """@private With the other partitions' tallies."""
        arms = summarise_arms(self.bandit.driver, self.rules.reward_range)
        return Overview(self.configuration, Comparison.of([self.tally, *others]).tally(0.0), arms)

    @property
    @synchronized
    def has_control_windows(self) -> bool:
        """@private Whether any open window is in a group."""
        return bool(self._joiner.windows.in_use()["cohort"].any())

    @property
    def counts(self) -> Counts:
        """What it has seen so far."""
        return Counts(*self._joiner.counts[0].item())

    @property
    def pending(self) -> int:
        """How many decisions the clusters have yet to learn from."""
        return self.bandit.pending

    @property
    @synchronized
    def unanswered(self) -> int:
        """@private How many decisions have an open window, and no reward yet."""
        return int((~self._joiner.windows.in_use()["is_answered"]).sum())

    @synchronized
    def is_open(self, event_id: str) -> bool:
        """@private Whether the arrival with this id has an open window."""
        return self._joiner.windows.ids.slot_of(event_id) is not None

    @synchronized
    def decision(self, event_id: str) -> tuple[DecisionEvent, bool] | None:
        """@private The decision of an open window, and whether it is the API's fallback."""
        return self._joiner.windows.decision(event_id)

    @synchronized
    def has_met(self, event_id: str) -> bool:
        """@private Whether this id's window is open, or closed lately."""
        return self.is_open(event_id) or self._joiner.closed.ids.slot_of(event_id) is not None

    @property
    def payoff(self) -> Floats:
        """@private The `products` of a `Payoff`, since the state began."""
        return self._joiner.payoff.products.copy()

    @property
    def clock(self) -> float | None:
        """The latest event time that it has accepted."""
        return self.bandit.times[0]

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the bandit, the rules, the counts and the open windows to one file."""
        self.bandit.save_copy(path, self.copy_sections)

    def to_bytes(self) -> bytes:
        """What `save` would write."""
        return pack_sections(self.copy_sections())

    @synchronized
    def copy_sections(self, copy_array: CopyArray = np.copy) -> Copy:
        """@private All that is saved, as it is now."""
        return self.bandit.copy_sections(copy_array) | self._copy_own_sections(copy_array)

    @classmethod
    def load(cls, path: str | os.PathLike[str], seed: int | None = None) -> Self:
        """Open a saved engine, or a saved bandit as a new one. `seed` is as for `Bandit.load`."""
        engine = load_sections(path, cls._from_sections)
        if seed is not None:
            engine.bandit.reseed(seed)
        return engine

    @classmethod
    def from_bytes(cls, data: bytes) -> Self:
        """Open what `to_bytes` gave."""
        return unpack_sections(data, cls._from_sections)

    def __reduce__(self) -> tuple[Callable[[bytes], Self], tuple[bytes]]:
        return self.from_bytes, (self.to_bytes(),)

    def own_sections(self) -> Sections:
        """@private What it saves beside its bandit."""
        return encoded(self._copy_own_sections(np.copy))

    @synchronized
    def _copy_own_sections(self, copy_array: CopyArray) -> Copy:
        handler = self._handler
        unconfirmed_id = (
            handler.unconfirmed_id.to_bytes().decode() if handler.is_confirming else None
        )
        silence, payoff = self._joiner.silence.numbers(), self.payoff.tolist()
        saved = Saved(self.rules, self.counts, silence, unconfirmed_id, payoff)
        saved.changed_until = self._joiner.rules.changed_until  # JSON has null for infinity.
        saved.tally, saved.flags, saved.changes = self.tally, self._flags, self._changes
        queues = {name: queue.copy(copy_array) for name, queue in self._queues.items()}
        sections: Copy = {name: queue.packed for name, queue in queues.items()}
        if self._joiner.windows.records["exclude"].any():
            sections["arm-lists"] = queues["by-user:windows"].packed_lists
        return {"engine": msgspec.json.encode(saved), **sections}

    @classmethod
    def _from_sections(cls, sections: Sections) -> Self:
        return cls(Bandit.from_sections(sections, keep_foreign=False), _saved=sections)

    def _restore(self, sections: Sections) -> None:
        saved, joiner = msgspec.json.decode(sections["engine"], type=Saved), self._joiner
        self.rules, joiner.counts[0] = saved.rules, msgspec.structs.astuple(saved.counts)
        joiner.payoff.products[:] = saved.payoff or 0.0
        if saved.changed_until is not None:
            joiner.rules.changed_until = saved.changed_until
        joiner.comparison = Comparison.of([saved.tally], self.bandit.elapsed)
        self._flags, self._changes = saved.flags, saved.changes
        joiner.silence.assign(saved.silence)
        self._handler.is_confirming = saved.unconfirmed_id is not None
        self._handler.unconfirmed_id.add(bytes_of((saved.unconfirmed_id or "").encode()))
        for name, queue in self._queues.items():
            if len(sections[name]) > 1:
                queue.unpack(Reader(sections[name]))
        if "arm-lists" in sections:
            joiner.windows.unpack_lists(sections["arm-lists"])
        self._count_pending()

    def _count_pending(self) -> None:
        windows, texts = self._joiner.windows.in_use(), self._joiner.windows.texts
        is_pending = ~(windows["is_answered"] & np.isnan(windows["held_reward"]))
        keys, counts = np.unique(windows["shown"][is_pending], return_counts=True)
        arms = (texts.text_of(key).tobytes().decode() for key in keys.tolist())
        self.bandit.set_pending(Counter(dict(zip(arms, counts.tolist(), strict=True))))

    def _remove_user(self, user: str) -> bool:
        """The bandit is about to forget them, whether we asked it to or not."""
        had_window = self._joiner.remove_user(bytes_of(user.encode()))
        self._joiner.counts[0]["forgotten_users"] += had_window or self.bandit.knows(user)
        return had_window
