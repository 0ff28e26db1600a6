"""Feed a log to an engine, and write what comes out."""

import logging
from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime

import numpy as np

from streambandit.errors import InputError, RowError
from streambandit.logs.chunks import EventChunk, TableChunk
from streambandit.logs.reading import Log
from streambandit.logs.writing import Writer
from streambandit.stream.engine import Engine
from streambandit.stream.events import Arrival, DecisionEvent, Forget, Outcome, Output
from streambandit.stream.parsing import MAX_EPOCH_SECONDS

# After a refusal, the rest of a chunk goes in small pieces, so that many cost little.
_CAREFUL_ROWS = 32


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
    _untimed: OrderedDict[str, Outcome | None] = field(default_factory=OrderedDict)
    """Outcomes with no time wait for earlier arrivals', since only their order dates them."""

    def run(self, report_position: Callable[[int], None], *, keep_windows_open: bool) -> None:
        for number, chunk in enumerate(self.log.chunks()):
            if number == 0:
                self._warn_if_behind(chunk)
            if isinstance(chunk, TableChunk):
                self._take_rows(chunk)
            else:
                self._take_events(chunk)
            report_position(self.log.position)
        if not keep_windows_open:
            self._write(self.engine.finish())
        if self.outcomes:
            self.outcomes.write(filter(None, self._untimed.values()))

    def _take_rows(self, chunk: TableChunk) -> None:
        try:
            decided = self.engine.handle_table(chunk.table)
        except RowError as error:
            self.log.reject(chunk, error.row, error)
            others = np.delete(np.arange(len(chunk)), error.row)
            for start in range(0, len(others), _CAREFUL_ROWS):
                self._take_rows(chunk.take(others[start : start + _CAREFUL_ROWS]))
            return
        rewards, weights = decided.rows.rewards, decided.rows.sample_weights
        self.is_sample |= weights is not None
        self.outcome_count += len(rewards) if weights is None else float(weights.sum())
        self.outcome_total += float((rewards if weights is None else rewards * weights).sum())
        if self.decisions:
            self.decisions.write_decisions(decided)
        if self.outcomes:
            self.outcomes.write_table(decided.rows, decided.first_number)

    def _take_events(self, chunk: EventChunk) -> None:
        if not self.engine.bandit.arms:
            self._find_arms(chunk)
        outputs: list[Output] = []
        for row, event in enumerate(chunk.events):
            try:
                outputs += self.engine.handle(event)
            except InputError as error:
                self.log.reject(chunk, row, error)
        self._write(outputs)

    def _find_arms(self, chunk: EventChunk) -> None:
        """If the first arrival names no arms, give it those that the events after it name."""
        first = next((event for event in chunk.events if isinstance(event, Arrival)), None)
        if first is None or first.arms or first.shown:
            return
        names: dict[str | None, None] = {}
        for event in chunk.events:
            if isinstance(event, Arrival):
                names |= dict.fromkeys([event.shown, *(event.arms or ())])
            elif not isinstance(event, Forget):
                names[event.arm] = None
        arms = [name for name in names if name is not None]
        if not arms:
            raise InputError(
                "the log names no arms to choose from. Give them with --arms a,b,c."
            ).at(chunk.place(chunk.events.index(first)))
        self.engine.bandit.arm_slots(arms)

    def _write(self, outputs: list[Output]) -> None:
        outcomes = [each for each in outputs if isinstance(each, Outcome)]
        self.outcome_count += len(outcomes)
        self.outcome_total += sum(outcome.reward for outcome in outcomes)
        if self.decisions:
            self.decisions.write(each for each in outputs if isinstance(each, DecisionEvent))
        if self.outcomes:
            self.outcomes.write(self._in_order(outputs))

    def _in_order(self, outputs: list[Output]) -> Iterator[Outcome]:
        untimed = self._untimed
        for each in outputs:
            if isinstance(each, DecisionEvent) and each.time is None:
                untimed[each.id] = None
            elif isinstance(each, Outcome) and each.id in untimed:
                untimed[each.id] = each
            elif isinstance(each, Outcome):
                yield each
        while untimed:
            event_id, outcome = next(iter(untimed.items()))
            if outcome is None and event_id in self.engine.joiner.windows:
                return
            del untimed[event_id]
            if outcome:
                yield outcome

    def _warn_if_behind(self, chunk: TableChunk | EventChunk) -> None:
        clock = self.engine.clock
        if clock is not None and chunk.times is not None and chunk.times[0] < clock:
            logging.getLogger("streambandit").warning(
                f"{self.log.name} starts at {time_text(chunk.times[0])}, but the state has "
                f"reached {time_text(clock)}. Rows that it has seen before may count twice."
            )


def count_waiting(engine: Engine) -> int:
    """How many decisions have an open window and no reward yet."""
    return sum(not window.is_answered for window in engine.joiner.windows.values())


def count_early_clicks(engine: Engine) -> int:
    """How many rewards have come ahead of the silences that will balance them."""
    if engine.rules.combine_rewards != "first":  # Their outcomes wait with the silences.
        return 0
    return sum(window.held_reward is not None for window in engine.joiner.windows.values())


def time_text(seconds: float) -> str:
    """A time for a person to read. A small one is counted from a start of the log's own."""
    if not 1e8 <= seconds < MAX_EPOCH_SECONDS:
        return f"second {seconds:,.10g}"
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"
