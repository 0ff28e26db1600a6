"""Events in columns: the one form in which every visit reaches the compiled code."""

import struct
from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple, Protocol, Self

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Ints
from streambandit.model.fields import ARRIVAL, FIELDS, VISIT
from streambandit.model.text.packing import cell_at, read_item
from streambandit.model.text.spans import LENGTH_BITS, Texts, moved, text_at


def _columns(*forms: str) -> tuple[str, ...]:
    return tuple(dict.fromkeys(field.column for field in FIELDS if field.form in forms))


TEXT_FIELDS = (*_columns("text", "packed"), "decided", "others")
NUMBER_FIELDS = _columns("number")
SMALL_FIELDS = (*_columns("small"), "is_awaited")
EVENT = np.dtype(
    [
        ("kind", "<i8"),
        *((name, "<f8") for name in NUMBER_FIELDS),
        *((name, "<i8") for name in TEXT_FIELDS),
        *((name, "<i2") for name in SMALL_FIELDS),
        ("padding", "<i2"),
    ]
)
_BLANK = struct.pack(f"<q{len(NUMBER_FIELDS)}d", VISIT, *[np.nan] * len(NUMBER_FIELDS)).ljust(
    EVENT.itemsize, b"\0"
)


class Row(Protocol):
    """One event as a kernel sees it. Text is a span, 0 if missing. A missing number is NaN."""

    kind: int
    time: float
    reward: float
    probability: float
    id: int
    user: int
    arm: int
    """The arm that was shown, where the event says."""
    arms: int
    """The arms on offer, as a list in MessagePack."""
    decided: int
    """The answer, if it has been given: by a changelog, or as the API's fallback. It is an arm, or
    with `count` a ranking in MessagePack."""
    context: int
    exclude: int
    arm_features: int
    """These three are in MessagePack too: a map, a list, and a map of maps."""
    baseline: int
    """What the present system would show, as a list in MessagePack."""
    others: int
    """The fields that have no column, as a map in MessagePack."""
    reward_id: int
    count: int
    """The positions to fill, or 0 for one arm and no ranking."""
    position: int
    """Where `arm` was shown, from 1; or 0 if not in a ranking."""
    is_awaited: int
    """Whether an arrival came through the API, whose caller shows what it is told."""


class Request(NamedTuple):
    """All that a decision depends on."""

    user: Bytes
    """Empty for an anonymous visitor."""
    arms: Bytes
    """Those on offer, as a list in MessagePack. Empty allows all."""
    exclude: Bytes
    context: Bytes
    others: Bytes
    """The fields that have no column, with any candidates among them."""
    positions: int
    """0 for one arm and no ranking."""


@kernel
def request_in(row: Row, text: Bytes) -> Request:
    user, arms = text_at(text, row.user), text_at(text, row.arms)
    exclude, context = text_at(text, row.exclude), text_at(text, row.context)
    return Request(user, arms, exclude, context, text_at(text, row.others), int(row.count))


@kernel
def visit_of(user: Bytes, context: Bytes, others: Bytes) -> Request:
    """As much of a request as learning needs."""
    return Request(user, user[:0], user[:0], context, others, 0)


class Batch:
    """Checked events, in order. `rows` has the type EVENT, and its spans point into `text`.

    >>> batch = Batch.of_columns(2, user=texts_of(["u7", None]), reward=[1.0, 0.0])
    >>> batch.texts("user").to_list(), batch.rows["reward"].tolist()
    (['u7', None], [1.0, 0.0])
    """

    __slots__ = ("rows", "text")

    def __init__(self, rows: NDArray[Any], text: Bytes) -> None:
        self.rows, self.text = rows, text

    def __len__(self) -> int:
        return len(self.rows)

    @classmethod
    def of_columns(cls, length: int, **columns: Texts | ArrayLike | None) -> Self:
        return cls(blank_rows(length), bytes_of(b"")).with_columns(**columns)

    def with_columns(self, **columns: Texts | ArrayLike | None) -> Self:
        """Fill these columns in place. None leaves one as it is."""
        buffers = [self.text]
        for name, column in columns.items():
            if isinstance(column, Texts):
                self.rows[name] = moved(column.spans, sum(map(len, buffers)))
                buffers.append(column.data)
            elif column is not None:
                self.rows[name] = column
        self.text = np.concatenate(buffers) if buffers[1:] else self.text
        return self

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        rows, start, offset = np.concatenate([batch.rows for batch in batches]), 0, 0
        for batch in batches:
            for name in TEXT_FIELDS:
                rows[name][start : start + len(batch)] = moved(batch.rows[name], offset)
            start, offset = start + len(batch), offset + len(batch.text)
        return cls(rows, np.concatenate([batch.text for batch in batches]))

    def take(self, rows: NDArray[Any] | slice) -> Self:
        """These rows. They keep all the text alive, until `compacted`."""
        return type(self)(np.ascontiguousarray(self.rows[rows]), self.text)

    def compacted(self) -> Self:
        """A copy that holds only the text that its rows use."""
        columns = {
            name: self.texts(name).compacted() for name in TEXT_FIELDS if self.rows[name].any()
        }
        return type(self)(self.rows.copy(), self.text[:0]).with_columns(**columns)

    def ranked_by_default(self, positions: int | None) -> Self:
        """Give each undecided arrival or visit that has no `count` this one, in place."""
        if positions:
            rows = self.rows
            is_open = (rows["kind"] <= ARRIVAL) & (rows["count"] == 0) & (rows["decided"] == 0)
            rows["count"][is_open] = positions
        return self

    def texts(self, field: str) -> Texts:
        return Texts(self.text, self.rows[field])


def blank_rows(length: int) -> NDArray[Any]:
    return np.frombuffer(bytearray(_BLANK) * length, EVENT)


def texts_of(cells: Sequence[Any]) -> Texts:
    """A column of checked names, lists of them, or features. None is a missing cell."""
    data, spans = bytes_of(msgspec.msgpack.encode(cells)), np.empty(len(cells), np.int64)
    _find_cells(data, spans)
    return Texts(data, spans)


def unpacked(column: Texts) -> list[Any]:
    """The reverse, for lists and features. Rows with equal cells share one."""
    data, decode = column.data.data, cache(msgspec.msgpack.decode)
    cells = zip((column.spans >> LENGTH_BITS).tolist(), column.lengths.tolist(), strict=True)
    return [decode(data[at : at + length].tobytes()) if length else None for at, length in cells]


@kernel
def _find_cells(data: Bytes, spans: Ints) -> None:
    at = read_item(data, 0).end
    for row in range(len(spans)):
        spans[row], at = cell_at(data, at)
