"""A log read once, and kept as numbers in a temporary file for the passes that follow.

A policy must know its arms before it meets the first row, or that row's arm would give itself
away by being new. So the whole log is surveyed first, even if it comes down a pipe.
"""

import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import IO

import numpy as np

from streambandit.errors import InputError
from streambandit.evaluation.statistics.weights import Weights
from streambandit.learning.state import Flags, Floats, Ints
from streambandit.limits import MAX_ARMS
from streambandit.stream.tables import Table

NO_USER = -1
"""The code of an anonymous visitor."""

_BLOCK_ROWS = 32_768
_BLOCK_CELLS = 1_000_000
_ROW = np.dtype(
    [
        ("user", "i4"),
        ("arm", "i4"),
        ("offered", "i4"),
        ("sample_weight", "f4"),
        ("reward", "f8"),
        ("probability", "f8"),
        ("time", "f8"),
    ]
)


@dataclass(frozen=True, slots=True)
class Block:
    """Consecutive rows: few enough that a rows × arms matrix is small. What is missing is NaN."""

    users: Ints
    arms: Ints
    rewards: Floats
    """From 0 to 1."""
    probabilities: Floats
    times: Floats
    sample_weights: Floats
    """How many visits each row stands for: 1, unless the logger dropped some."""
    offered_counts: Ints
    """0 for a row that allows every arm."""
    offered: Flags
    """Rows × arms."""

    def __len__(self) -> int:
        return len(self.users)


class Codes(dict[str, int]):
    """Numbers names in the order in which they are looked up."""

    def __missing__(self, name: str) -> int:
        self[name] = len(self)
        return self[name]

    def of(self, names: Sequence[str]) -> Ints:
        return np.fromiter(map(self.__getitem__, names), np.int64, len(names))


class CodedLog:
    """Add every table, seal it, then read the blocks as often as needed."""

    def __init__(self, spool: IO[bytes], reward_range: tuple[float, float]) -> None:
        self.reward_range = reward_range
        self.rows = self.anonymous_rows = 0
        self.sample_weights = Weights()
        self.repeated_rows = self.rejected_rows = 0
        """These were left out, and are not among `rows`."""
        self.differing_rows = 0
        """The repeated rows that differ from the first with their id."""
        self.user_codes = Codes()
        self.users: list[str] = []
        self.arms = Codes()
        self.unannounced_arms: list[str] = []
        """Those shown before any row had offered them by name."""
        self.certain_rows = 0
        """Rows whose arm had a probability of 1."""
        self.first_time: float | None = None
        self._is_shown = np.zeros(MAX_ARMS, np.bool_)
        self._spool = spool
        self._table_sizes: list[int] = []

    def add(self, table: Table) -> None:
        if not len(table):
            return
        menus = [list(dict.fromkeys(menu or ())) for menu in table.offered or ()]
        self._meet_arms(table.arms, menus)
        low, high = self.reward_range
        rows = np.zeros(len(table), _ROW)
        rows["user"] = [NO_USER if user is None else self.user_codes[user] for user in table.users]
        rows["arm"] = self.arms.of(table.arms)
        rows["sample_weight"] = 1.0 if table.sample_weights is None else table.sample_weights
        rows["offered"] = [len(menu) for menu in menus] or 0
        rows["reward"] = (table.rewards - low) / (high - low)
        rows["probability"] = np.nan if table.probabilities is None else table.probabilities
        rows["time"] = np.nan if table.times is None else table.times
        self._spool.write(rows.tobytes())
        self._spool.write(self.arms.of(list(chain(*menus))).astype(np.int32).tobytes())
        self._table_sizes.append(len(table))
        if not self.rows and table.times is not None:
            self.first_time = float(table.times[0])
        self.rows += len(table)
        self.anonymous_rows += int(np.count_nonzero(rows["user"] == NO_USER))
        self.sample_weights.add(np.ones(len(rows)), rows["sample_weight"].astype(np.float64))
        self._is_shown[rows["arm"]] = True
        self.certain_rows += int(np.count_nonzero(rows["probability"] == 1))

    def name_arms(self, arms: Sequence[str]) -> None:
        """Give codes to arms, which need not be in any row."""
        self.arms.of(arms)
        if len(self.arms) > MAX_ARMS:
            raise InputError(
                f"There are more than {MAX_ARMS:,} arms, which is the limit. "
                "Check which column holds the arm, and name it with --columns arm=COLUMN."
            )

    @property
    def is_sample(self) -> bool:
        """Whether the logger dropped some visits, and said so."""
        return self.sample_weights.largest > 1

    @property
    def never_shown(self) -> Flags:
        return ~self._is_shown[: len(self.arms)]

    def seal(self) -> None:
        """Trade `user_codes` for `users`, once there are no more rows."""
        # Copies, because the originals lie scattered and would pin all of the reader's memory.
        names = json.dumps(list(self.user_codes))
        self.user_codes.clear()
        self.users = json.loads(names)

    def blocks(self) -> Iterator[Block]:
        """Every row, in order. One pass at a time."""
        step = min(_BLOCK_ROWS, _BLOCK_CELLS // len(self.arms))
        self._spool.seek(0)
        for size in self._table_sizes:
            rows = np.frombuffer(self._spool.read(size * _ROW.itemsize), _ROW)
            for start in range(0, size, step):
                yield self._block(rows[start : start + step])

    def _block(self, rows: np.ndarray) -> Block:
        counts = rows["offered"].astype(np.int64)
        listed = np.frombuffer(self._spool.read(4 * int(counts.sum())), np.int32)
        offered = np.zeros((len(rows), len(self.arms)), np.bool_)
        offered[np.repeat(np.arange(len(rows)), counts), listed] = True
        return Block(
            users=rows["user"].astype(np.int64),
            arms=rows["arm"].astype(np.int64),
            rewards=rows["reward"].copy(),
            probabilities=rows["probability"].copy(),
            times=rows["time"].copy(),
            sample_weights=rows["sample_weight"].astype(np.float64),
            offered_counts=counts,
            offered=offered,
        )

    def _meet_arms(self, shown: list[str], menus: list[list[str]]) -> None:
        if self.arms.keys() >= {*shown, *chain(*menus)}:
            return
        for row, arm in enumerate(shown):
            if menus and menus[row]:
                self.name_arms(menus[row])
            if arm not in self.arms:
                self.name_arms([arm])
                self.unannounced_arms.append(arm)
