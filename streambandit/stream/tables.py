"""Table logs and their decisions in columns, which is how they move at speed."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True, slots=True)
class Table:
    """Consecutive rows of a table log, one joined outcome a row. A missing column is None."""

    users: list[str | None]
    """None for an anonymous visitor."""
    arms: list[str]
    rewards: NDArray[np.float64]
    """In the log's own units."""
    ids: list[str] | None = None
    times: NDArray[np.float64] | None = None
    probabilities: NDArray[np.float64] | None = None
    """NaN for a row that has none."""
    offered: list[list[str] | None] | None = None
    """The arms that each row allowed; None for a row that allowed all."""
    sample_weights: NDArray[np.float64] | None = None
    """In a log that kept only a sample of its rows, how many each row stands for."""

    def __len__(self) -> int:
        return len(self.users)

    def take(self, rows: NDArray[np.intp]) -> "Table":
        """The given rows, in the given order."""
        positions = rows.tolist()
        return Table(
            users=[self.users[row] for row in positions],
            arms=[self.arms[row] for row in positions],
            rewards=self.rewards[rows],
            ids=None if self.ids is None else [self.ids[row] for row in positions],
            times=None if self.times is None else self.times[rows],
            probabilities=None if self.probabilities is None else self.probabilities[rows],
            offered=None if self.offered is None else [self.offered[row] for row in positions],
            sample_weights=None if self.sample_weights is None else self.sample_weights[rows],
        )


@dataclass(frozen=True, slots=True)
class DecisionTable:
    """Our decisions for `rows`: the rows of a table that were not repeats."""

    rows: Table
    first_number: int
    """Rows that have no ids are numbered on from this."""
    arms: list[str]
    probabilities: NDArray[np.float64]
    clusters: NDArray[np.int64]
