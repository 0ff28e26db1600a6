"""The bandit's time, which only its caller moves, and the check that a live caller makes first."""

import math

import numpy as np
from numpy.typing import NDArray

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Flags, State

MAX_SKEW_SECONDS = 60.0


class Clock(State):
    """Seconds since the bandit began. Until it is told a time, each visit counts as one."""

    elapsed: float
    watermark: float = math.nan
    """The latest event time that it has accepted."""
    unconfirmed: float = math.nan
    """A time far ahead of the watermark, which waits for another event to confirm it."""
    jumps: int
    """Such times that were not confirmed."""

    @kernel
    def tick(self) -> None:
        if math.isnan(self.watermark) and math.isnan(self.unconfirmed):
            self.elapsed += 1.0

    @kernel
    def move_to(self, time: float) -> None:
        if math.isnan(self.watermark):
            self.watermark = time
        elif time > self.watermark:
            self.elapsed += time - self.watermark
            self.watermark = time

    @kernel
    def observe(self, time: float, longest_step: float) -> None:
        """Move to an event's time; but a step longer than `longest_step` needs two events."""
        if not math.isnan(self.unconfirmed):
            if self._is_far(time, longest_step):
                self.move_to(min(time, self.unconfirmed))
            self.jumps += self._is_far(self.unconfirmed, longest_step)
            self.unconfirmed = math.nan
        if self._is_far(time, longest_step):
            self.unconfirmed = time
        else:
            self.move_to(time)

    @kernel
    def _is_far(self, time: float, longest_step: float) -> bool:
        return math.isnan(self.watermark) or time - self.watermark > longest_step


def correct_future_times(
    times: NDArray[np.float64],
    received: NDArray[np.float64] | float,
    latest: float | None,
    max_skew_seconds: float = MAX_SKEW_SECONDS,
) -> Flags:
    """Keep event time from running ahead of the wall clock, and say which `times` were changed.

    An event dated after it was `received` takes the latest believable time before it, from
    `latest` on. The present would not do: behind a backlog, that too is far ahead.

    >>> times = np.array([10.0, 9e9, 12.0])
    >>> correct_future_times(times, received=500.0, latest=None).tolist(), times.tolist()
    ([False, True, False], [10.0, 10.0, 12.0])
    """
    is_future = times > received + max_skew_seconds
    if is_future.any():
        believed = np.append(math.nan if latest is None else latest, times)
        believed[1:][is_future] = math.nan
        times[is_future] = np.fmin(np.fmax.accumulate(believed)[1:], received)[is_future]
    return is_future
