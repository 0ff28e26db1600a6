"""The ids of recently closed windows, which tell a repeat or a late reward from a new event."""

from collections import OrderedDict, deque
from collections.abc import Set
from typing import NamedTuple
from zlib import crc32

from streambandit.stream.tables import Table

IDS_KEPT = 100_000


class Closed(NamedTuple):
    """The checksums tell a true repeat from an id that was used again. 0 is unknown."""

    is_answered: bool
    visit_checksum: int = 0
    outcome_checksum: int = 0

    def differs_from(self, other: "Closed") -> bool:
        return any(a and b and a != b for a, b in zip(self[1:], other[1:], strict=True))


def checksum(name: str | None, number: float | None) -> int:
    """Too short to say who a forgotten user was."""
    return 1 + crc32(f"{name},{number and float(number)}".encode()) % 0xFFFF


def closed_row(table: Table, row: int) -> Closed:
    time = None if table.times is None else table.times[row]
    outcome = checksum(table.arms[row], table.rewards[row])
    return Closed(True, checksum(table.users[row], time), outcome)


class ClosedIds:
    def __init__(self) -> None:
        self._by_id: OrderedDict[str, Closed] = OrderedDict()
        self._tables: deque[tuple[Table, set[str]]] = deque()
        """Whole tables' ids, newer than the rest. They join them only when those are read."""

    @property
    def by_id(self) -> OrderedDict[str, Closed]:
        """Oldest first."""
        while self._tables:
            table, _ = self._tables.popleft()
            for row, event_id in list(enumerate(table.ids or ()))[-IDS_KEPT:]:
                self._by_id[event_id] = closed_row(table, row)
            while len(self._by_id) > IDS_KEPT:
                self._by_id.popitem(last=False)
        return self._by_id

    def add(self, event_id: str, closed: Closed) -> None:
        by_id = self.by_id
        by_id[event_id] = closed
        if len(by_id) > IDS_KEPT:
            by_id.popitem(last=False)

    def add_if_all_new(self, table: Table, open_ids: Set[str]) -> bool:
        """Add a table's ids at once, unless they are few or one may be a repeat."""
        if len(table) < IDS_KEPT // 20:  # Many small sets would be slow to ask.
            return False
        distinct, tables = set(table.ids or ()), self._tables
        known = [open_ids, self._by_id.keys(), *(ids for _, ids in tables)]
        if len(distinct) < len(table) or not all(ids.isdisjoint(distinct) for ids in known):
            return False
        tables.append((table, distinct))
        while sum(len(ids) for _, ids in tables) - len(tables[0][1]) >= IDS_KEPT:
            tables.popleft()
            self._by_id.clear()
        return True
