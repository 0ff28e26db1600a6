"""What readers give: a run of rows or events, each of which knows its place in the log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from streambandit.errors import InputError
from streambandit.learning.state import Flags, Floats, Ints
from streambandit.model.batch import Batch
from streambandit.stream.control.assignment import NO_GROUP

OPTIONAL_COLUMNS = {
    "sample_weights": 1.0,
    "fallbacks": False,
    "groups": NO_GROUP,
    "partitions": -1,
}
"""Of a chunk, each with the value that its absence stands for."""
FILE_LINES = 1 << 40
"""In a log of several files, each file's lines are numbered from the next multiple of this."""


class Origin(NamedTuple):
    """A log's name, and whether it is counted in lines or rows."""

    name: str
    unit: str = "line"
    files: "list[Origin] | None" = None
    """If it has several: those that have been opened."""

    def find(self, number: int) -> "tuple[Origin, int]":
        """The file that holds a line, and the line's number there."""
        file, line = divmod(number, FILE_LINES)
        return self.files[file] if self.files else self, line

    def place(self, number: int) -> str:
        file, line = self.find(number)
        return f"{file.name}, {file.unit} {line}"


class BadRow(NamedTuple):
    """A row that cannot be used: its line, the cause and cure, and what it held."""

    line: int
    error: InputError
    text: str


@dataclass(frozen=True, kw_only=True)
class Chunk:
    """Events, or the rows of a table."""

    origin: Origin
    lines: Ints
    row_bytes: float
    """The mean size of a row as it was read, from which memory use is judged."""
    batch: Batch
    times: Floats | None
    """Where each row sorts: at its own time, or else at that of the row before."""
    sample_weights: Floats | None = None
    """How many visits each row stands for, where the logger dropped some."""
    has_probabilities: bool = False
    is_ours: bool = False
    """Whether the rows are outcomes that streambandit wrote. Only those have the next three."""
    fallbacks: Flags | None = None
    """Which rows the API answered with a fallback."""
    groups: Ints | None = None
    """Which were in the control group, and which were compared with it."""
    partitions: Ints | None = None
    """Where each row stood in the outcomes topic, if the log says."""

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def weights(self) -> Floats:
        return self.column("sample_weights")

    def column(self, name: str) -> NDArray[Any]:
        """An optional column, filled in if the chunk lacks it."""
        found = getattr(self, name)
        return np.full(len(self), OPTIONAL_COLUMNS[name]) if found is None else found

    def place(self, row: int) -> str:
        """Where a row of this chunk came from, such as "clicks.csv, line 7"."""
        return self.origin.place(int(self.lines[row]))

    def take(self, rows: NDArray[np.intp]) -> "Chunk":
        columns = {name: getattr(self, name) for name in ("lines", "times", *OPTIONAL_COLUMNS)}
        taken = {name: column[rows] for name, column in columns.items() if column is not None}
        return replace(self, batch=self.batch.take(rows).compacted(), **taken)

    @staticmethod
    def join(chunks: Sequence["Chunk"]) -> "Chunk":
        """One chunk from several that all have times."""
        optional: dict[str, Any] = {
            name: np.concatenate([chunk.column(name) for chunk in chunks])
            for name in OPTIONAL_COLUMNS
            if any(getattr(chunk, name) is not None for chunk in chunks)
        }
        return Chunk(
            origin=chunks[0].origin,
            lines=np.concatenate([chunk.lines for chunk in chunks]),
            row_bytes=sum(each.row_bytes * len(each) for each in chunks) / sum(map(len, chunks)),
            batch=Batch.join([chunk.batch for chunk in chunks]),
            times=np.concatenate([chunk.times for chunk in chunks if chunk.times is not None]),
            has_probabilities=any(chunk.has_probabilities for chunk in chunks),
            is_ours=all(chunk.is_ours for chunk in chunks),
            **optional,
        )
