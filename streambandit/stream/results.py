"""What the engine gives back, in columns: decisions, outcomes and dropped rewards."""

import math
from operator import itemgetter
from typing import Any, NamedTuple, TypeVar, get_args

import msgspec
import numpy as np
from numpy.typing import NDArray

from streambandit.errors import RowError
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, State, array
from streambandit.model.batch import Batch
from streambandit.model.text.spans import LENGTH_BITS, LENGTH_MASK, TextBuffer
from streambandit.stream.control.assignment import CONTROL
from streambandit.stream.events import (
    EXTRAS_VERSION,
    LATEST_EXTRAS,
    LATEST_VERSION,
    DecisionEvent,
    DroppedReward,
    DropReason,
    Outcome,
    Output,
    Ranked,
    Reward,
)

LATE, UNMATCHED, OTHER_USER, OTHER_ARM = range(4)
"""In the order of `DropReason`."""
RESULT = np.dtype(
    [
        ("order", "<i4"),  # Among all the results of one batch.
        ("row", "<i4"),  # Of the event that brought it about.
        ("code", "<i4"),  # A decision's cluster, 1 for a fallback's outcome, or a drop's reason.
        ("position", "<i2"),
        ("group", "<i2"),
        *((name, "<f8") for name in ("time", "reward", "probability")),
        *((name, "<i8") for name in ("id", "user", "arm", "arms", "context", "exclude", "others")),
    ]
)
"""A decision's `arms` are its ranking."""
Kind = TypeVar("Kind", DecisionEvent, Outcome, DroppedReward)
_NONE = Batch(np.empty(0, RESULT), np.empty(0, np.uint8))
_decode_ranking = msgspec.msgpack.Decoder(list[Ranked]).decode


class Results(NamedTuple):
    """Each batch has rows of the type RESULT, in which a missing number is NaN."""

    decisions: Batch
    outcomes: Batch
    dropped: Batch
    finished: Batch
    """The arms and rewards of the outcomes that now count in a rate, if the engine lists them."""
    refusals: list[RowError]
    """Of the events that were not taken."""
    first_number: int
    """Visits that have no ids are numbered on from this."""

    def records(self) -> list[Output]:
        """The same results as objects, in the order in which they came about."""
        kinds = (DecisionEvent, Outcome, DroppedReward)
        records = [each for kind in kinds for each in self._of_kind(kind, 0)]
        records.sort(key=itemgetter(0))
        return [record for _, record in records]

    def by_row(self, kind: type[Kind]) -> list[tuple[int, Kind]]:
        """Those of one kind, each with the row of the event that brought it about."""
        return self._of_kind(kind, 1)

    def dropped_rewards(self) -> list[DroppedReward]:
        return [each for _, each in self.by_row(DroppedReward)]

    def _of_kind(self, kind: type, key_field: int) -> list[tuple[int, Any]]:
        table = (
            self.decisions
            if kind is DecisionEvent
            else self.outcomes
            if kind is Outcome
            else self.dropped
        )
        if table is _NONE:
            return []
        text = table.text.tobytes()
        return [(row[key_field], _record(kind, text, *row[2:])) for row in table.rows.tolist()]


def _record(
    kind: type,
    text: bytes,
    code: int,
    position: int,
    group: int,
    time: Any,
    reward: float,
    probability: Any,
    *spans: int,
) -> Output:
    event_id, user, arm, arms, context, exclude, others = [
        text[(start := span >> LENGTH_BITS) : start + (span & LENGTH_MASK)] for span in spans
    ]
    name, time = user.decode() or None, None if math.isnan(time) else time
    if kind is DecisionEvent:
        decision = DecisionEvent(event_id.decode(), name, time, arm.decode(), probability, code)
        if arms:
            decision.version, decision.ranking = EXTRAS_VERSION, _decode_ranking(arms)
        if group:
            decision.version, decision.control = LATEST_VERSION, group == CONTROL
        return decision
    if kind is Outcome:
        probability = None if math.isnan(probability) else probability
        offered = msgspec.msgpack.decode(arms) if arms else None
        outcome = Outcome(event_id.decode(), name, time, arm.decode(), reward, probability, offered)
        if context or position:
            outcome.version, outcome.position = EXTRAS_VERSION, position or None
            outcome.context = msgspec.msgpack.decode(context) if context else None
        if code:
            outcome.version, outcome.fallback = LATEST_VERSION, True
        if group:
            outcome.version, outcome.control = LATEST_VERSION, group == CONTROL
        if exclude:
            outcome.version, outcome.exclude = LATEST_VERSION, msgspec.msgpack.decode(exclude)
        if others:
            kept = msgspec.msgpack.decode(others)
            for field in kept.keys() & LATEST_EXTRAS:
                outcome.version = LATEST_VERSION
                setattr(outcome, field, kept[field])
        return outcome
    event = Reward(
        id=event_id.decode(), user=name, time=time, reward=reward, arm=arm.decode() or None
    )
    return DroppedReward(get_args(DropReason)[code], event)


class _Table(State):
    rows: NDArray[Any] = array("result", dtype=RESULT)
    count: int
    text: TextBuffer

    @callback
    def grow(self) -> None:
        self.resize("result", 2 * self.count + 64)

    def take(self) -> Batch:
        if not (count := self.count):
            return _NONE
        taken = Batch(self.rows[:count].copy(), self.text.data[: self.text.end].copy())
        self.count = self.text.end = 0
        return taken


class ResultWriter(State):
    decisions: _Table
    outcomes: _Table
    dropped: _Table
    finished: _Table
    lists_finished: bool
    row: int

    @kernel
    def add_decision(
        self,
        event_id: Bytes,
        user: Bytes,
        time: float,
        arm: Bytes,
        probability: float,
        cluster: int,
        ranking: Bytes,
        group: int,
    ) -> None:
        result = self._add(self.decisions, event_id, user, time, arm)
        result.probability, result.code, result.group = probability, cluster, group
        result.arms = self.decisions.text.add(ranking)

    @kernel
    def add_outcome(
        self,
        event_id: Bytes,
        user: Bytes,
        time: float,
        arm: Bytes,
        reward: float,
        probability: float,
        arms: Bytes,
        exclude: Bytes,
        context: Bytes,
        others: Bytes,
        position: int,
        is_fallback: bool,
        group: int,
    ) -> None:
        result = self._add(self.outcomes, event_id, user, time, arm)
        result.code, result.group = is_fallback, group
        result.reward, result.probability, result.position = reward, probability, position
        result.arms, result.context = self.outcomes.text.add(arms), self.outcomes.text.add(context)
        result.exclude = self.outcomes.text.add(exclude)
        result.others = self.outcomes.text.add(others)

    @kernel
    def add_finished(self, arm: Bytes, reward: float) -> None:
        if self.lists_finished:
            self._add(self.finished, arm[:0], arm[:0], math.nan, arm).reward = reward

    @kernel
    def add_dropped(
        self, event_id: Bytes, user: Bytes, time: float, arm: Bytes, reward: float, reason: int
    ) -> None:
        result = self._add(self.dropped, event_id, user, time, arm)
        result.reward, result.code = reward, reason

    @kernel
    def _add(self, table: _Table, event_id: Bytes, user: Bytes, time: float, arm: Bytes) -> Any:
        if table.count >= len(table.rows):
            table.grow()
        result = table.rows[table.count]
        result.order = self.decisions.count + self.outcomes.count + self.dropped.count
        result.row, result.time, result.arm = self.row, time, table.text.add(arm)
        result.id, result.user = table.text.add(event_id), table.text.add(user)
        table.count += 1
        return result

    def take(self, refusals: list[RowError], first_number: int) -> Results:
        tables = self.decisions.take(), self.outcomes.take(), self.dropped.take()
        return Results(*tables, self.finished.take(), refusals, first_number)
