"""Partitions merged by time. It does no I/O."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streambandit.learning.state import Floats, Ints

EVENT, UNKEYED, REJECTED = range(3)
"""UNKEYED is a reward that names no user."""
RELEASED_ROWS = 20_000
"""About the most for one transaction."""
_HELD_ROWS, _HELD_BYTES = 400_000, 128 << 20
"""Over all lanes, beside the one fetch that each may always hold."""


@dataclass(frozen=True)
class Rows:
    """Records to write, each with the offset of the one that it came from."""

    offsets: Ints
    times: Floats
    kinds: Ints
    keys: NDArray[Any]
    values: NDArray[Any]
    sizes: Ints

    @classmethod
    def of(
        cls,
        offsets: ArrayLike = (),
        times: ArrayLike = (),
        kinds: ArrayLike = (),
        keys: Sequence[bytes | None] = (),
        values: Sequence[bytes] = (),
    ) -> Self:
        numbers = np.array(offsets, np.int64), np.array(times, float), np.array(kinds, np.int64)
        texts = np.fromiter(keys, object, len(keys)), np.fromiter(values, object, len(values))
        return cls(*numbers, *texts, np.fromiter(map(len, values), np.int64, len(values)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        columns = zip(*(vars(part).values() for part in parts or [cls.of()]), strict=True)
        return cls(*map(np.concatenate, columns))

    @classmethod
    def by_offset(cls, parts: Sequence[Self]) -> Self:
        if len(parts) == 1:
            return parts[0]
        whole = cls.join(parts)
        return whole[np.argsort(whole.offsets, kind="stable")]

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, rows: Any) -> Self:
        return type(self)(*(column[rows] for column in vars(self).values()))

    @property
    def sources(self) -> int:
        """How many records they came from, if those are of one partition."""
        return int(np.count_nonzero(np.diff(self.offsets, prepend=-1)))

    def records(self) -> list[tuple[bytes | None, bytes]]:
        return list(zip(self.keys.tolist(), self.values.tolist(), strict=True))


@dataclass
class Lane:
    """One partition. Its rows keep their order, so each has the latest time so far."""

    position: int
    """The next offset to read."""
    end: int
    """Where the partition ended when that was last asked."""
    latest: float = -math.inf
    rows: Rows = field(default_factory=Rows.of)

    def add(self, rows: Rows, position: int) -> None:
        self.position = position
        if len(rows):
            times = np.maximum.accumulate(np.maximum(rows.times, self.latest))
            # Events that come from one record must go in one transaction.
            rows.times[:] = times[rows.offsets.searchsorted(rows.offsets, "right") - 1]
            self.latest, self.rows = times[-1], Rows.join([self.rows, rows])

    @property
    def is_behind(self) -> bool:
        return self.position < self.end

    @property
    def resume_at(self) -> int:
        return int(self.rows.offsets[0]) if len(self.rows) else self.position

    def fullness(self, lanes: int) -> float:
        return lanes * max(len(self.rows) / _HELD_ROWS, int(self.rows.sizes.sum()) / _HELD_BYTES)

    def take_until(self, time: float, most: int) -> Rows:
        rows = self.rows
        count = min(int(rows.times.searchsorted(time, "right")), most)
        count = count and int(rows.offsets.searchsorted(rows.offsets[count - 1], "right"))
        self.rows = rows[count:]
        return rows[:count]


def release(lanes: Collection[Lane]) -> Rows:
    """In time order, the rows that no unread record can come before.

    A lane that has been read to its end holds nothing up.
    """
    waiting = [lane for lane in lanes if len(lane.rows)]
    most = max(RELEASED_ROWS // max(len(waiting), 1), 100)
    bounds = [lane.latest for lane in lanes if lane.is_behind]
    bounds += [lane.rows.times[most] for lane in waiting if len(lane.rows) > most]
    until = min(bounds, default=math.inf)
    rows = Rows.join([lane.take_until(until, most) for lane in waiting])
    return rows[np.argsort(rows.times, kind="stable")] if len(waiting) > 1 else rows
