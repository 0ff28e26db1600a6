"""What a log's times have in common: how they are spelled, and the time so far."""

import logging
from collections.abc import Iterable
from datetime import UTC, datetime

import numpy as np

from streambandit.learning.state import Floats
from streambandit.logs.options import ReadOptions
from streambandit.stream import parsing

_CLEAR_MAJORITY = 10
_RECENT_TIMES = 1000
_OTHER_DATES = {
    "YYYYMM": "%Y%m",
    "YYMMDD": "%y%m%d",
    "DDMMYYYY": "%d%m%Y",
    "MMDDYYYY": "%m%d%Y",
    "YYMMDDhh": "%y%m%d%H",
}


class Timeline:
    def __init__(self, name: str, options: ReadOptions) -> None:
        self.date_order = options.date_order
        self.time_format = options.time_format or "unknown"
        self._name = name
        self._latest: float | None = None
        self._recent: Floats = np.empty(0)

    def read(self, value: object) -> float:
        return parsing.read_time(value, self.date_order, self.time_format)

    def learn(self, times: Iterable[object]) -> None:
        """Settle from some of the log's times how to read the others, if they show it."""
        times = list(times)
        if self.date_order is None:
            self.date_order = next(filter(None, map(parsing.date_order_of, times)), None)
        if self.time_format == "unknown":
            self._learn_time_format({*map(parsing.time_number, times)})

    def _learn_time_format(self, numbers: set[float]) -> None:
        """Few counts of seconds are true dates, so a log of them soon shows many that are not."""
        dates = set(filter(parsing.compact_date, numbers))
        if not dates:
            return
        others = sum(map(parsing.is_ambiguous, {*numbers, *self._recent.tolist()} - dates))
        if others >= max(len(dates), _CLEAR_MAJORITY):
            self.time_format = "epoch"
        # YYYYMMDDhh is as good an epoch time as a date, so only the user can tell.
        elif len(dates) > _CLEAR_MAJORITY * others and 10 not in map(parsing.date_digits, dates):
            self.time_format = "date"

    def fill(self, times: Floats) -> Floats | None:
        """Give each row that has no time (NaN) that of the row before. None until there is one."""
        known = ~np.isnan(times)
        if self._latest is None:
            if not known.any():
                return None
            self._warn_if_dates(times[known])
            self._latest = float(times[known.argmax()])
        if not known.all():
            times = np.concatenate([[self._latest], times[known]])[np.cumsum(known)]
        if len(times):
            self._latest = float(times[-1])
        if self.time_format == "unknown":
            self._recent = np.append(self._recent, times[-_RECENT_TIMES:])[-_RECENT_TIMES:]
        return times

    def _warn_if_dates(self, times: Floats) -> None:
        """Of the spellings that cannot be told from seconds."""
        low, high = times.min(), times.max()
        if self.time_format != "unknown" or low < 36_526 or high >= 1e8:
            return
        distinct = np.unique(times).tolist()
        kinds = [name for name in _OTHER_DATES if all(_fits(time, name) for time in distinct)]
        if high < 55_000 or kinds:
            kind = "a spreadsheet's day numbers" if high < 55_000 else f"dates as {kinds[0]}"
            logging.getLogger("streambandit").warning(
                f"{self._name}: times such as {low:.12g} are read as seconds. "
                f"If they are {kind}, save them as ISO 8601 instead."
            )


def time_text(seconds: float) -> str:
    """A time for a person to read. A small one is counted from a start of the log's own."""
    if not 1e8 <= seconds < parsing.MAX_EPOCH_SECONDS:
        return f"second {seconds:,.10g}"
    return f"{datetime.fromtimestamp(seconds, UTC):%Y-%m-%d %H:%M:%S} UTC"


def _fits(time: float, spelling: str) -> bool:
    text, pattern = f"{time:0{len(spelling)}.15g}", _OTHER_DATES[spelling]
    try:
        moment = datetime.strptime(text, pattern)
    except ValueError:
        return False
    return 1990 <= moment.year < 2050 and moment.strftime(pattern) == text
