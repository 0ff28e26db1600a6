"""Time order in bounded memory: a window of rows is held back, and sorted if it has to be."""

import logging
import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import islice

import numpy as np

from streambandit.logs.chunks import Chunk

WINDOW_ROWS = 1_000_000
WINDOW_BYTES = 128 * 1024 * 1024

Trim = Callable[[Sequence[Chunk]], Sequence[Chunk]]


def in_time_order(chunks: Iterable[Chunk], trim_end: Trim = list) -> Iterator[Chunk]:
    """Rows of equal time keep their order. Warns of rows too far out of place to be moved.

    `trim_end` gets the rows that are still held when the log ends, and gives those to keep.
    """
    latest, late_rows, first_place = -math.inf, 0, ""
    for chunk in _through_window(chunks, trim_end):
        if chunk.times is not None:
            late = int(np.searchsorted(chunk.times, latest))
            if late and not late_rows:
                first_place = chunk.place(0)
            late_rows += late
            latest = max(latest, chunk.times[-1])
        yield chunk
    if late_rows:
        logging.getLogger("streambandit").warning(
            f"The log is out of time order and too large to sort in memory, so {late_rows:,} of "
            f"its rows were taken after later ones (the first: {first_place}). "
            "For exact results, sort it by time."
        )


def _through_window(chunks: Iterable[Chunk], trim_end: Trim) -> Iterator[Chunk]:
    held: deque[Chunk] = deque()
    latest, is_sorted = -math.inf, True
    for chunk in chunks:
        times = chunk.times
        if times is None:
            # Only the rows before a log's first time have none, so nothing is held yet.
            yield chunk
            continue
        held.append(chunk)
        is_sorted = is_sorted and latest <= times[0] and bool((times[:-1] <= times[1:]).all())
        latest = max(latest, times.max())
        if _fullness(held) > 1:
            held, is_sorted = held if is_sorted else _sort(held), True
            while _fullness(islice(held, 1, None)) >= 0.5:
                yield held.popleft()
    yield from trim_end(list(held if is_sorted else _sort(held)))


def _fullness(held: Iterable[Chunk]) -> float:
    return sum(len(chunk) * max(1 / WINDOW_ROWS, chunk.row_bytes / WINDOW_BYTES) for chunk in held)


def _sort(held: deque[Chunk]) -> deque[Chunk]:
    whole = Chunk.join(held)
    held.clear()
    assert whole.times is not None
    order = np.argsort(whole.times, kind="stable")
    step = math.ceil(len(order) / max(1, 32 * _fullness([whole])))
    return deque(whole.take(order[start : start + step]) for start in range(0, len(order), step))
