"""The learner's time, which only its caller moves."""

import math

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import State


class Clock(State):
    """Seconds since the learner began. Until it is told a time, each visit counts as one."""

    elapsed: float
    latest: float = math.nan
    """The latest time that it was told and believed."""
    doubted: float = math.nan
    """A time far ahead of `latest`, which waits for another event to confirm it."""
    jumps: int
    """Doubted times that were not confirmed."""

    @kernel
    def tick(self) -> None:
        if math.isnan(self.latest) and math.isnan(self.doubted):
            self.elapsed += 1.0

    @kernel
    def move_to(self, time: float) -> None:
        if math.isnan(self.latest):
            self.latest = time
        elif time > self.latest:
            self.elapsed += time - self.latest
            self.latest = time

    @kernel
    def hear(self, time: float, longest_step: float) -> None:
        """Move to an event's time; but a step longer than `longest_step` needs two witnesses."""
        if not math.isnan(self.doubted):
            if self._is_far(time, longest_step):
                self.move_to(min(time, self.doubted))
            self.jumps += self._is_far(self.doubted, longest_step)
            self.doubted = math.nan
        if self._is_far(time, longest_step):
            self.doubted = time
        else:
            self.move_to(time)

    @kernel
    def _is_far(self, time: float, longest_step: float) -> bool:
        return math.isnan(self.latest) or time - self.latest > longest_step
