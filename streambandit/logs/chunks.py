"""What readers give: a run of rows or events, each of which knows its place in the log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streambandit.errors import InputError
from streambandit.stream.events import Event
from streambandit.stream.tables import Table

Floats = NDArray[np.float64]
Numbers = NDArray[np.int64]


class Origin(NamedTuple):
    """A log's name, and whether it is counted in lines or rows."""

    name: str
    unit: str = "line"

    def place(self, number: int) -> str:
        return f"{self.name}, {self.unit} {number}"


class BadRow(NamedTuple):
    """A row that cannot be used: its line, the cause and cure, and what it held."""

    line: int
    error: InputError
    text: str


@dataclass(frozen=True, kw_only=True)
class _Chunk:
    origin: Origin
    lines: Numbers
    row_bytes: float
    """The mean size of a row as it was read, from which memory use is judged."""

    def __len__(self) -> int:
        return len(self.lines)

    def place(self, row: int) -> str:
        """Where a row of this chunk came from, such as "clicks.csv, line 7"."""
        return self.origin.place(int(self.lines[row]))


@dataclass(frozen=True, kw_only=True)
class TableChunk(_Chunk):
    """Rows of a table log."""

    table: Table

    @property
    def times(self) -> Floats | None:
        return self.table.times

    @property
    def names_a_user(self) -> bool:
        return any(self.table.users)

    def record(self, row: int) -> object:
        """A row, with the fields that the log has."""
        table = self.table
        columns = {
            "id": table.ids,
            "user": table.users,
            "time": table.times,
            "arm": table.arms,
            "reward": table.rewards,
            "probability": table.probabilities,
            "arms": table.offered,
        }
        return {name: column[row] for name, column in columns.items() if column is not None}

    def take(self, rows: NDArray[np.intp]) -> "TableChunk":
        return replace(self, lines=self.lines[rows], table=self.table.take(rows))

    @staticmethod
    def join(chunks: Sequence["TableChunk"]) -> "TableChunk":
        """One chunk from several that all have times."""
        tables = [chunk.table for chunk in chunks]
        offered = chain.from_iterable(table.offered or [None] * len(table) for table in tables)
        table = Table(
            users=list(chain.from_iterable(table.users for table in tables)),
            arms=list(chain.from_iterable(table.arms for table in tables)),
            rewards=np.concatenate([table.rewards for table in tables]),
            ids=list(chain.from_iterable(table.ids or () for table in tables)) or None,
            times=_join_times(chunks),
            probabilities=_join_optional(tables, [each.probabilities for each in tables], np.nan),
            offered=list(offered) if any(table.offered for table in tables) else None,
            sample_weights=_join_optional(tables, [each.sample_weights for each in tables], 1.0),
        )
        return TableChunk(
            origin=chunks[0].origin,
            lines=np.concatenate([chunk.lines for chunk in chunks]),
            row_bytes=_mean_row_bytes(chunks),
            table=table,
        )


@dataclass(frozen=True, kw_only=True)
class EventChunk(_Chunk):
    """Events of an event log."""

    events: list[Event]
    times: Floats | None
    """Where each event sorts: at its own time, or else at that of the event before."""

    @property
    def names_a_user(self) -> bool:
        return any(event.user for event in self.events)

    def record(self, row: int) -> object:
        return self.events[row]

    def take(self, rows: NDArray[np.intp]) -> "EventChunk":
        return replace(
            self,
            lines=self.lines[rows],
            events=[self.events[row] for row in rows.tolist()],
            times=None if self.times is None else self.times[rows],
        )

    @staticmethod
    def join(chunks: Sequence["EventChunk"]) -> "EventChunk":
        """One chunk from several that all have times."""
        return EventChunk(
            origin=chunks[0].origin,
            lines=np.concatenate([chunk.lines for chunk in chunks]),
            row_bytes=_mean_row_bytes(chunks),
            events=list(chain.from_iterable(chunk.events for chunk in chunks)),
            times=_join_times(chunks),
        )


def _join_optional(tables: list[Table], parts: list[Floats | None], fill: float) -> Floats | None:
    if all(part is None for part in parts):
        return None
    pairs = zip(tables, parts, strict=True)
    return np.concatenate(
        [np.full(len(table), fill) if part is None else part for table, part in pairs]
    )


def _join_times(chunks: Sequence[TableChunk | EventChunk]) -> Floats:
    return np.concatenate([chunk.times for chunk in chunks if chunk.times is not None])


def _mean_row_bytes(chunks: Sequence[_Chunk]) -> float:
    return sum(chunk.row_bytes * len(chunk) for chunk in chunks) / sum(map(len, chunks))
