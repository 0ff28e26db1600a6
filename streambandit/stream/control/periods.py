"""Rewards over time, in a fixed amount of memory."""

import numpy as np

from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, State, array

_PERIODS, _FEW_VISITS = 64, 10.0


class Periods(State):
    """Equal periods, which double in length whenever they are all used.

    >>> periods = Periods()
    >>> periods.add(0.5, 0, 2.0, 1.0), periods.add(2.5, 0, 4.0, 1.0)
    (None, None)
    >>> periods.means(2.9, 0)
    [0.5, None, 0.25]
    >>> periods.add(3.5, 0, 30.0, 3.0), periods.means(3.9, 0)
    (None, [None, None, 0.25, 0.1])
    """

    length_seconds: float = 1.0
    sums: Floats = array(_PERIODS, 2, 2)
    """For each of two curves, the visits and their rewards."""

    @kernel
    def add(self, seconds: float, curve: int, visits: float, reward: float) -> None:
        if seconds >= _PERIODS * self.length_seconds:
            self.reach(seconds)
        sums = self.sums[int(max(seconds, 0.0) / self.length_seconds), curve]
        sums[0], sums[1] = sums[0] + visits, sums[1] + reward

    @callback
    def reach(self, seconds: float) -> None:
        while seconds >= _PERIODS * self.length_seconds:
            self.lengthen_to(2.0 * self.length_seconds)

    def lengthen_to(self, length_seconds: float) -> None:
        while self.length_seconds < length_seconds:
            halved = self.sums[::2] + self.sums[1::2]
            self.sums, self.length_seconds = (
                np.vstack([halved, 0 * halved]),
                2 * self.length_seconds,
            )

    def means(self, seconds: float, curve: int) -> list[float | None]:
        """Of the periods until then. One that has only a few stray visits would be a spike."""
        self.reach(seconds)
        sums = self.sums[: int(seconds / self.length_seconds) + 1, curve]
        least = min(_FEW_VISITS, sums[:, 0].max() / _FEW_VISITS)
        return [reward / visits if visits > least else None for visits, reward in sums.tolist()]
