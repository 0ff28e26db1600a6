"""Rows for only those arms, or pairs of an arm and a key, that have evidence."""

import numpy as np

from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Ints, ShortInts, State, array

KEY_BITS = 32
"""A row's owner is its arm's slot, shifted by this, and its key."""
NO_ROW = 0


class ArmTable(State):
    """A hash table. A subclass keeps its values in arrays whose first axis is "row".

    `find` gives NO_ROW for what is absent. That row has no owner, so it may hold a prior.
    """

    owners: Ints = array("row")
    end: int = 1
    """No row at or above this is in use."""
    index: ShortInts = array("index cell", scratch=True)
    """For linear probing. Each cell is a row, or NO_ROW."""

    def __init__(self) -> None:
        super().__init__()
        self.resize("row", 1)
        self.reindex()

    @kernel
    def find(self, arm: int, key: int) -> int:
        return int(self.index[self._cell_of(arm << KEY_BITS | key)])

    @kernel
    def add(self, arm: int, key: int) -> int:
        """The row, which is made if it is absent. That may replace every array."""
        owner = arm << KEY_BITS | key
        if self.index[self._cell_of(owner)] == NO_ROW:
            if self.end == len(self.owners):
                self.grow()
            self.owners[self.end], self.index[self._cell_of(owner)] = owner, self.end
            self.end += 1
        return int(self.index[self._cell_of(owner)])

    @kernel
    def arm_of(self, row: int) -> int:
        return int(self.owners[row] >> KEY_BITS)

    @kernel
    def first_cell(self, owner: int) -> int:
        """With one key, arms whose slots are below the index's length never collide."""
        arm, key = owner >> KEY_BITS, owner & (1 << KEY_BITS) - 1
        return (arm * 0x61C88647 + (key * 0x2545F491 >> 11)) & len(self.index) - 1

    @kernel
    def _cell_of(self, owner: int) -> int:
        """The one that holds the owner's row, or else the empty one where it would go."""
        cell, index, mask = self.first_cell(owner), self.index, len(self.index) - 1
        while index[cell] != NO_ROW and self.owners[np.uint64(index[cell])] != owner:
            cell = (cell + 1) & mask
        return cell

    @kernel
    def _fill_index(self) -> None:
        for row in range(1, self.end):
            self.index[self._cell_of(self.owners[row])] = row

    @kernel
    def _look_up(self, owners: Ints, adds: bool, rows: Ints) -> None:
        for place, owner in enumerate(owners):
            arm, key = owner >> KEY_BITS, owner & (1 << KEY_BITS) - 1
            rows[place] = self.add(arm, key) if adds else self.find(arm, key)

    @callback
    def grow(self) -> None:
        self.resize("row", self.end * 5 // 4 + 4)
        self.reindex()

    def reindex(self) -> None:
        if not 0 < self.end <= len(self.owners):  # The index would have no empty cell.
            raise ValueError("a table has more rows than room")
        self.index = np.zeros(2 << (len(self.owners) - 1).bit_length(), np.int32)
        if self.end > 1:
            self._fill_index()

    def rows_of(self, owners: Ints, adds: bool = False) -> Ints:
        """`find` or `add` for each."""
        rows = np.zeros(len(owners), np.int64)
        if len(owners) and (adds or self.end > 1):
            self._look_up(np.array(owners, np.int64), adds, rows)
        return rows

    def rows_of_arms(self, arms: Ints) -> Ints:
        """In a table with no keys."""
        return self.rows_of(arms << KEY_BITS)

    def _clear_own(self, axis: str, slots: Ints) -> None:
        super()._clear_own(axis, slots)
        if (
            axis == "arm"
            and (is_gone := np.isin(self.owners[1 : self.end] >> KEY_BITS, slots)).any()
        ):
            kept = 1 + np.flatnonzero(~is_gone)
            for _, spec, values in self.arrays():
                if spec.axes[0] == "row":
                    values[1 : 1 + len(kept)], values[1 + len(kept) :] = values[kept], spec.fill
            self.end = 1 + len(kept)
            self.reindex()
