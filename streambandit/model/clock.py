"""The bandit's time, which only its caller moves."""

import math

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import State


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
