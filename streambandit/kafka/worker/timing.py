"""A partition's event time, held against the wall clock that it is told. It reads none itself."""

import math
from collections.abc import Iterator

import numpy as np

from streambandit.errors import duration_text
from streambandit.kafka.changelog.log import Advance, Changelog, ClockSet, Resume
from streambandit.learning.state import Flags, Floats, Ints
from streambandit.model.clock import correct_future_times
from streambandit.stream.results import Results

MAX_IDLE_STEP_SECONDS = 2.0
"""A longer gap between two checks that find a partition empty was an outage, not idleness."""
MIN_GAP_SECONDS = 60.0
"""A shorter step of event time is always taken for time that has passed."""
_LIVE_DELAY_SHARE = 0.01
"""An event is live if it was written within this share of the gap before it. Otherwise it is from
an old log, whose gaps count as they do in `replay`."""


def told_apart(written: Floats | float, offsets: Ints | int) -> Floats:
    """Record times for rewards that have none. Equal rewards with one time would count once."""
    return np.asarray(written + offsets % 1000 * 1e-6)


class EventTime:
    """Whatever it does to the engine is a step of the changelog."""

    def __init__(self, log: Changelog, max_skew_seconds: float) -> None:
        self.warning: str | None = None
        """About the last gap that was skipped."""
        self.has_leapt = False
        """Whether the wall clock has, and no event has yet been dated by it."""
        self._log, self._engine, self._max_skew_seconds = log, log.engine, max_skew_seconds
        self._last_caught_up: tuple[float, float | None] = (0.0, None)
        self._others_time: float | None = None

    def correct(self, times: Floats, written: Floats, epoch_seconds: float) -> Flags:
        """No event happens after its record is written, or read. Says which claim to."""
        np.copyto(times, written, where=np.isnan(times))
        received, latest = np.minimum(written, epoch_seconds), self._latest(epoch_seconds)
        return correct_future_times(times, received, latest, self._max_skew_seconds)

    def stretches(self, times: Floats, written: Floats, epoch_seconds: float) -> Iterator[slice]:
        """The rows between gaps, each to be handled before the next is asked for.

        A time that was corrected is NaN here, since it shows nothing.
        """
        start = after = 0
        while len(rows := self._rows_after_gap(times[after:], written[after:], epoch_seconds)):
            row = after + int(rows[0])
            yield slice(start, row)
            start, after = row, row + 1
            # The rows before it may have closed the gap.
            if len(self._rows_after_gap(times[row:after], written[row:after], epoch_seconds)):
                self._cross_gap(float(times[row]), epoch_seconds)
        yield slice(start, len(times))
        if self.has_leapt and (abs(times - epoch_seconds) < MIN_GAP_SECONDS).any():
            self.has_leapt = False

    def _rows_after_gap(self, times: Floats, written: Floats, epoch_seconds: float) -> Ints:
        clock = self._engine.clock
        gaps = times - (np.fmin.reduce(times, initial=math.inf) if clock is None else clock)
        is_live = written - times < np.maximum(MIN_GAP_SECONDS, _LIVE_DELAY_SHARE * gaps)
        if clock is not None and clock > epoch_seconds + self._max_skew_seconds + MIN_GAP_SECONDS:
            return np.flatnonzero(abs(times - epoch_seconds) < MIN_GAP_SECONDS)
        return np.flatnonzero(is_live & (gaps > MIN_GAP_SECONDS))

    def _cross_gap(self, time: float, epoch_seconds: float) -> None:
        gap = time - (self._engine.clock or 0.0)
        if gap < 0 or (self.has_leapt and abs(time - epoch_seconds) < MIN_GAP_SECONDS):
            self._engine.skip_to(time)
            self._log.steps.append(ClockSet(time))
            self.has_leapt = False
            self.warning = (
                f"Event time was set {'back' if gap < 0 else 'ahead'} by "
                f"{duration_text(abs(gap))}, to follow the clocks. No time is taken to have passed."
            )
        elif warning := self._engine.resume_at(time):
            self._log.steps.append(Resume(time))
            self.warning = warning

    def note_other_partition(self, time: float | None, epoch_seconds: float) -> None:
        """It weighs our sums by their age, so we must cross a gap even if no event comes here."""
        if time is not None and abs(time - epoch_seconds) < MIN_GAP_SECONDS:
            self._others_time = time

    def run_on(self, now: float, epoch_seconds: float) -> Results | None:
        """The broker held nothing unread at `now`. While that lasts, event time runs by itself."""
        if self._others_time is not None:
            times, self._others_time = np.array([self._others_time]), None
            if len(self._rows_after_gap(times, times, epoch_seconds)):
                self._cross_gap(float(times[0]), epoch_seconds)
        (then, clock_then), results = self._last_caught_up, None
        if clock_then is not None and clock_then == self._latest(epoch_seconds):
            step = Advance(clock_then + min(now - then, MAX_IDLE_STEP_SECONDS))
            results = self._engine.close_windows(step.time)
            self._log.steps.append(step)
        self._last_caught_up = (now, self._latest(epoch_seconds))
        return results

    def _latest(self, epoch_seconds: float) -> float | None:
        """The engine waits to confirm its first time, or one far ahead. Our clock can do that."""
        clock, unconfirmed = self._engine.bandit.times
        if unconfirmed is None:
            return clock
        is_present = abs(unconfirmed - epoch_seconds) < self._max_skew_seconds
        return (
            unconfirmed if is_present or (clock is None and unconfirmed < epoch_seconds) else clock
        )
