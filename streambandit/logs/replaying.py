"""Feed a log to an engine, and write what comes out."""

import logging
from collections import OrderedDict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from itertools import chain

import numpy as np

from streambandit.errors import InputError
from streambandit.learning.state import Floats
from streambandit.logs.chunks import Chunk
from streambandit.logs.failures import RewardsSeen
from streambandit.logs.outliers import mark_outliers
from streambandit.logs.reading import Log
from streambandit.logs.values.times import time_text
from streambandit.logs.writing import Writer
from streambandit.stream.columns import events_of
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, DecisionEvent, Forget, Outcome, Output
from streambandit.stream.results import Results


@dataclass
class Replay:
    """One pass over a log."""

    log: Log
    engine: Engine
    decisions: Writer | None = None
    outcomes: Writer | None = None
    outcome_count: float = 0.0
    """How many visits the outcomes stand for."""
    outcome_total: float = 0.0
    """The sum of the outcomes' rewards, in the log's own units."""
    is_sample: bool = False
    """Whether the logger dropped some visits, so that the two figures above are weighted."""
    rewards: RewardsSeen = field(default_factory=RewardsSeen)
    outliers: list[str] = field(default_factory=list)
    """The places of the rows whose times, far ahead of the rest, did not move the clock."""
    _untimed: OrderedDict[str, list[Outcome | None]] = field(default_factory=OrderedDict)
    """Outcomes with no time wait for earlier arrivals', since only their order dates them."""

    def run(self, report_position: Callable[[float], None], *, keep_windows_open: bool) -> None:
        rules = self.engine.rules
        parts = mark_outliers(
            self.log.chunks(rules), self.engine.clock, rules.reward_window_seconds
        )
        for number, (chunk, time_before) in enumerate(parts):
            if number == 0:
                self._warn_if_behind(chunk)
            if not (self.log.is_table or self.engine.bandit.arms):
                self._find_arms(chunk)
            with self._fallback_arms_kept_out(chunk):
                results = self.engine.process(chunk.batch)
            for refusal in results.refusals:
                self.log.reject(chunk, refusal.row, refusal)
            self._keep_marks(results, chunk)
            self._write(results, chunk.sample_weights)
            if time_before is not None:
                # With the earlier time said again in between, no outlier confirms another.
                self._write(self.engine.close_windows(time_before))
                self.outliers.append(chunk.place(0))
            report_position(self.log.position)
        if not keep_windows_open:
            self._write(self.engine.close_windows(None))
        if self.outcomes:
            self.outcomes.write(filter(None, chain.from_iterable(self._untimed.values())))

    @contextmanager
    def _fallback_arms_kept_out(self, chunk: Chunk) -> Iterator[None]:
        """An arm that only the API's fallbacks show is not put in service."""
        if chunk.fallbacks is None or not chunk.fallbacks.any():
            yield
            return
        bandit, shown = self.engine.bandit, chunk.batch.texts("arm")
        chosen = shown.take(np.flatnonzero(~chunk.fallbacks)).to_list()
        if not bandit.arms:  # The first row needs an arm to choose, though it be a fallback.
            bandit.driver.arms.admit(filter(None, chosen[:1]))
        retired = bandit.driver.arms.retired
        strangers = sorted(
            filter(None, set(shown.to_list()) - {*chosen, *bandit.driver.arms.slots, *retired})
        )
        bandit.keep_out(strangers)
        yield
        for arm in strangers:  # A later row may show that a policy chose it.
            retired.pop(arm, None)

    def _find_arms(self, chunk: Chunk) -> None:
        """If the first arrival names no arms, give it those that the events after it name."""
        events = list(events_of(chunk.batch))
        first = next((event for event in events if isinstance(event, Arrival)), None)
        if first is None or first.arms or first.shown:
            return
        names: dict[str | None, None] = {}
        for event in events:
            if isinstance(event, Arrival):
                names |= dict.fromkeys([event.shown, *(event.arms or event.candidates or ())])
            elif not isinstance(event, Forget):
                names[event.arm] = None
        arms = [name for name in names if name is not None]
        if not arms:
            raise InputError(
                "the log names no arms to choose from.", "Give them with --arms a,b,c."
            ).at(chunk.place(events.index(first)))
        self.engine.bandit.driver.arms.add(arms)

    def _keep_marks(self, results: Results, chunk: Chunk) -> None:
        outcomes = results.outcomes.rows
        for name, marks in [("code", chunk.fallbacks), ("group", chunk.groups)]:
            if marks is not None:
                outcomes[name] = marks[outcomes["row"]]

    def _write(self, results: Results, sample_weights: Floats | None = None) -> None:
        outcomes = results.outcomes.rows
        weights = (
            np.ones(len(outcomes)) if sample_weights is None else sample_weights[outcomes["row"]]
        )
        self.rewards.add(outcomes["reward"])
        self.is_sample |= sample_weights is not None
        self.outcome_count += float(weights.sum())
        self.outcome_total += float((outcomes["reward"] * weights).sum())
        if self.decisions:
            self.decisions.write_columns(results.decisions, results.first_number)
        if not self.outcomes:
            return
        if "position" not in self.outcomes.extras and (outcomes["position"] > 1).any():
            raise InputError(
                f"{self.log.name} or the state holds rankings, and --outcomes would lose their "
                "positions.",
                "Give their number, with --positions N.",
            )
        if not self.log.is_table and (
            self._untimed or np.isnan(results.decisions.rows["time"]).any()
        ):
            self.outcomes.write(self._in_order(results.records()))
        else:
            self.outcomes.write_columns(results.outcomes, results.first_number)

    def _in_order(self, outputs: list[Output]) -> Iterator[Outcome]:
        untimed = self._untimed
        for each in outputs:
            if isinstance(each, DecisionEvent) and each.time is None:
                untimed[each.id] = [None] * len(each.ranked())
            elif isinstance(each, Outcome) and each.id in untimed:
                places = untimed[each.id]
                places[min(each.position or 1, len(places)) - 1] = each
            elif isinstance(each, Outcome):
                yield each
        while untimed:
            event_id, outcomes = next(iter(untimed.items()))
            if not all(outcomes) and self.engine.is_open(event_id):
                return
            yield from filter(None, untimed.pop(event_id))

    def _warn_if_behind(self, chunk: Chunk) -> None:
        clock = self.engine.clock
        if clock is not None and chunk.times is not None and chunk.times[0] < clock:
            logging.getLogger("streambandit").warning(
                f"{self.log.name} starts at {time_text(chunk.times[0])}, but the state has "
                f"reached {time_text(clock)}. Rows that it has seen before may count twice."
            )
