"""From a finished tally to intervals, and to differences between them."""

from dataclasses import dataclass, replace

from streambandit.evaluation.results import Verdict
from streambandit.evaluation.statistics.accumulator import Accumulator
from streambandit.evaluation.statistics.intervals import Interval, bounded_interval, difference
from streambandit.evaluation.statistics.weights import ROUNDING


@dataclass(frozen=True, slots=True)
class Estimate:
    """One of a tally's estimates, on the scale from 0 to 1."""

    accumulator: Accumulator
    number: int
    sampled: Interval
    """Allows for chance alone."""
    unseen_share: float
    """The share of the policy's choices that the logger could not show."""

    @classmethod
    def read(
        cls, accumulator: Accumulator, number: int, heaviest_share: float, unseen_share: float = 0.0
    ) -> "Estimate":
        value = accumulator.value(number)
        assert value is not None
        sampled = bounded_interval(value, accumulator.variance(number), heaviest_share)
        return cls(accumulator, number, sampled, unseen_share)

    @property
    def interval(self) -> Interval:
        """Allows too for unseen choices, which might have earned anything."""
        low = self.sampled.low * (1 - self.unseen_share)
        return Interval(self.sampled.value, low, min(1.0, self.sampled.high + self.unseen_share))

    def less(self, other: "Estimate") -> Interval:
        if self.number == other.number:
            return Interval(0.0, 0.0, 0.0)
        correlation = self.accumulator.correlation(self.number, other.number)
        variance = self.accumulator.variance_apart(self.number, other.number)
        gap = difference(self._in_range, other._in_range, correlation, variance)
        low = gap.low - self._room_below - other._room_above
        high = gap.high + self._room_above + other._room_below
        return Interval(self.sampled.value - other.sampled.value, max(low, -1.0), min(high, 1.0))

    @property
    def is_out_of_range(self) -> bool:
        return abs(self.sampled.value - self._in_range.value) > ROUNDING

    @property
    def _in_range(self) -> Interval:
        """About the nearest possible value, which is what the ends were measured from."""
        return replace(self.sampled, value=min(max(self.sampled.value, 0.0), 1.0))

    @property
    def _room_below(self) -> float:
        return self.sampled.low - self.interval.low

    @property
    def _room_above(self) -> float:
        return self.interval.high - self.sampled.high


def judge(gap: Interval, *, reliable: bool) -> Verdict:
    """What the interval of a difference says about the first of the two."""
    if not reliable:
        return "unreliable"
    if gap.low == gap.high == 0:
        return "same"
    if gap.low > 0:
        return "better"
    return "worse" if gap.high < 0 else "unclear"
