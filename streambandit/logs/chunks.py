"""What readers give: a run of rows or events, each of which knows its place in the log."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from streambandit.errors import InputError
from streambandit.learning.state import Floats, Ints
from streambandit.model.batch import Batch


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

    def __len__(self) -> int:
        return len(self.lines)

    @property
    def weights(self) -> Floats:
        return np.ones(len(self)) if self.sample_weights is None else self.sample_weights

    def place(self, row: int) -> str:
        """Where a row of this chunk came from, such as "clicks.csv, line 7"."""
        return self.origin.place(int(self.lines[row]))

    def take(self, rows: NDArray[np.intp]) -> "Chunk":
        return replace(
            self,
            lines=self.lines[rows],
            batch=self.batch.take(rows).compacted(),
            times=None if self.times is None else self.times[rows],
            sample_weights=None if self.sample_weights is None else self.sample_weights[rows],
        )

    @staticmethod
    def join(chunks: Sequence["Chunk"]) -> "Chunk":
        """One chunk from several that all have times."""
        is_sample = any(chunk.sample_weights is not None for chunk in chunks)
        return Chunk(
            origin=chunks[0].origin,
            lines=np.concatenate([chunk.lines for chunk in chunks]),
            row_bytes=sum(each.row_bytes * len(each) for each in chunks) / sum(map(len, chunks)),
            batch=Batch.join([chunk.batch for chunk in chunks]),
            times=np.concatenate([chunk.times for chunk in chunks if chunk.times is not None]),
            sample_weights=np.concatenate([each.weights for each in chunks]) if is_sample else None,
            has_probabilities=any(chunk.has_probabilities for chunk in chunks),
        )
