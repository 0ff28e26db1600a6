"""Rows dated far ahead of the rest of a log. Sorted by time, they are its last few."""

import math
from collections import deque
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np

from streambandit.learning.state import Floats
from streambandit.logs.chunks import Chunk

MAX_OUTLIERS = 100
MAX_SHARE = 0.05
MIN_PAUSE_SECONDS = 86_400.0
WILD_PAUSE_SECONDS = 300 * 86_400.0
"""As a wrong year gives. In all but a sparse log, it is suspect whatever came before."""
_HELD_ROWS = round(MAX_OUTLIERS / MAX_SHARE)


class Part(NamedTuple):
    chunk: Chunk
    after: float | None = None
    """If the chunk is one outlier, the last time before the outliers."""


def mark_outliers(
    chunks: Iterable[Chunk], clock: float | None, window_seconds: float
) -> Iterator[Part]:
    """The same rows in the same order. `clock` is the latest time before the log."""
    held, start = deque[Chunk](), math.inf if clock is None else clock
    for chunk in chunks:
        if chunk.times is not None:  # The very first times may be wrong too.
            start = min(start, chunk.times[int(MAX_SHARE * len(chunk))])
        held.append(chunk)
        while held and (held[0].times is None or sum(map(len, islice(held, 1, None))) > _HELD_ROWS):
            yield Part(held.popleft())
    times = np.concatenate([[], *(chunk.times for chunk in held if chunk.times is not None)])
    rows, last = len(times), times[-_HELD_ROWS:]
    if clock is not None and rows <= _HELD_ROWS:
        last = np.append(clock, last)
    last = np.maximum.accumulate(last)
    count = _count_outliers(last, start, max(MIN_PAUSE_SECONDS, window_seconds))
    for chunk in held:
        rows -= len(chunk)
        usual = len(chunk) - min(len(chunk), max(0, count - rows))
        if usual:
            yield Part(chunk if usual == len(chunk) else chunk.take(np.arange(usual)))
        for row in range(usual, len(chunk)):
            yield Part(chunk.take(np.array([row])), float(last[-count - 1]))


def _count_outliers(times: Floats, start: float, min_pause_seconds: float) -> int:
    """They follow a pause of most of a year, or one that outlasts all the log before it."""
    pauses, rows_after = np.diff(times), np.arange(len(times) - 1, 0, -1)
    if not pauses.any():
        return 0
    usual = np.quantile(pauses[pauses > 0], 0.5, method="lower")
    is_wild = pauses > max(WILD_PAUSE_SECONDS, 10 * usual)
    is_unusual = (pauses > times[:-1] - start) & (rows_after <= MAX_SHARE * len(times))
    is_start = (pauses > min_pause_seconds) & (rows_after <= MAX_OUTLIERS) & (is_wild | is_unusual)
    return int(rows_after[is_start].max(initial=0))
