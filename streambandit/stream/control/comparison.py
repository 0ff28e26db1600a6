"""What the two groups have earned, in sums that add up over partitions and name no user."""

from collections.abc import Iterable
from typing import Self

import msgspec
import numpy as np

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Floats, State, array
from streambandit.model.text.spans import hash_of
from streambandit.stream.control.assignment import CONTROL, NO_GROUP
from streambandit.stream.control.periods import Periods

_BUCKETS, _SALT = 256, 0x6275636B6574
_GROUP_BITS, _COHORT_MASK = 2, 0xFFFF


@kernel
def group_in(cohort: int) -> int:
    return cohort & (1 << _GROUP_BITS) - 1


class Tally(msgspec.Struct, frozen=True):
    """A `Comparison` as it is saved and shared. Its arrays are little-endian."""

    trial: int
    seconds: float
    uncompared: int
    buckets: bytes
    period_seconds: float
    periods: bytes


class Comparison(State):
    """All of a user's visits fall in one bucket, so buckets are independent however users return.

    A window carries its *cohort*: its group, and the trial that it was opened in.
    """

    trial: int
    """How many times it has been started. Partitions agree, since they make the same changes."""
    started: float
    """On the bandit's clock."""
    uncompared: int
    """The visits that had no baseline."""
    buckets: Floats = array(2, _BUCKETS, 2)
    """For the treatment and then the control group, the visits and their rewards."""
    periods: Periods

    def start(self, trial: int, elapsed: float) -> None:
        self.trial, self.started, self.uncompared, self.periods = trial, elapsed, 0, Periods()
        self.buckets[:] = 0.0

    @kernel
    def cohort_of(self, group: int) -> int:
        return (self.trial << _GROUP_BITS | group) & _COHORT_MASK if group != NO_GROUP else 0

    @kernel
    def add(self, cohort: int, unit: Bytes, elapsed: float, visits: float, reward: float) -> None:
        if cohort == self.cohort_of(group_in(cohort)):
            side = int(group_in(cohort) == CONTROL)
            sums = self.buckets[side, hash_of(unit, _SALT) % _BUCKETS]
            sums[0], sums[1] = sums[0] + visits, sums[1] + reward
            self.periods.add(elapsed - self.started, side, visits, reward)

    def tally(self, elapsed: float) -> Tally | None:
        """None if there has never been a control group."""
        arrays = (each.astype("<f8").tobytes() for each in (self.buckets, self.periods.sums))
        so_far = self.trial, elapsed - self.started, self.uncompared, next(arrays)
        return Tally(*so_far, self.periods.length_seconds, next(arrays)) if self.trial else None

    @classmethod
    def of(cls, tallies: Iterable[Tally | None], elapsed: float = 0.0) -> Self:
        """Their sum. One that has yet to hear of the latest change is left out."""
        whole, given = cls(), list(filter(None, tallies))
        whole.start(max((each.trial for each in given), default=0), elapsed)
        for each in (each for each in given if each.trial == whole.trial):
            theirs = Periods()
            theirs.sums = np.frombuffer(each.periods, "<f8").reshape(theirs.sums.shape)
            theirs.length_seconds = each.period_seconds
            theirs.lengthen_to(whole.periods.length_seconds)
            whole.periods.lengthen_to(theirs.length_seconds)
            whole.periods.sums += theirs.sums
            whole.buckets += np.frombuffer(each.buckets, "<f8").reshape(whole.buckets.shape)
            whole.uncompared += each.uncompared
            whole.started = min(whole.started, elapsed - each.seconds)
        return whole
