"""Whole columns of times at once. Each gives None where `parsing.read_time` must read them."""

from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from streambandit.learning.state import Floats
from streambandit.stream.parsing import DATE_RANGES, MAX_EPOCH_SECONDS


def epoch_seconds(numbers: Floats, time_format: str | None) -> Floats | None:
    """From seconds, or milli-, micro- or nanoseconds, if all are surely in one of these."""
    low, high = numbers.min(), numbers.max()
    if time_format == "date":
        return None
    for digits, (start, end) in DATE_RANGES.items():
        may_be_dates = (time_format != "epoch" or digits > 12) and low < end and start <= high
        if may_be_dates and ((start <= numbers) & (numbers < end)).any():
            return None
    least = -MAX_EPOCH_SECONDS
    for per_second in (1, 1e3, 1e6, 1e9):
        if least < low and high < (least := MAX_EPOCH_SECONDS * per_second):
            return numbers / per_second
    return None


def moments(column: Any) -> Floats | None:
    """Epoch seconds, from an Arrow array of timestamps or of ISO 8601 text."""
    for zone in ("UTC", None):
        nanoseconds = cast_column(column, pa.timestamp("ns", zone), pa.int64())
        if nanoseconds is not None:
            return np.asarray(nanoseconds // 1000 / 1e6, np.float64)
    return None


def cast_column(column: Any, *kinds: Any) -> NDArray[Any] | None:
    """It leaves Arrow by DLPack, because `to_numpy` imports pandas wherever that is installed."""
    if column.null_count:
        return None
    try:
        # Arrow is slow to fail, so a few cells are tried first.
        for part in (column[:8], column):
            for kind in kinds:
                part = part.cast(kind)
    except pa.ArrowException:
        return None
    return None if part.null_count else np.from_dlpack(part).copy()
