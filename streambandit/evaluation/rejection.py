"""Rejection sampling: keeps rows so that their arms look like the policy's own choices."""

import math

from streambandit.evaluation.statistics.weights import ROUNDING
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.rng import Rng
from streambandit.learning.state import Floats, State, array

CLIPPED_SHARE = 0.05
_BUCKETS = 128
_BUCKETS_PER_DOUBLING = 4
_RNG_STREAM = 1003
"""Not a policy's stream: draws shared with the logger would agree with it more than by chance."""


class RejectionSampler(State):
    """Keeps a row with the probability weight / `ceiling`.

    That is exact if no weight passes the ceiling, so `replay` sets it to the greatest weight that
    the log allows. `dr-ns` keeps more rows: its ceiling is the weight below which all but
    CLIPPED_SHARE of the policy's choices have so far fallen. Either starts at 1, so a policy that
    is the logger keeps every row.
    """

    rng: Rng
    ceiling: float = 1.0
    greatest_weight: float
    adapts: bool
    bucket_totals: Floats = array(_BUCKETS)
    bucket_tops: Floats = array(_BUCKETS)

    def start(self, seed: int, greatest_weight: float, *, adapts: bool) -> None:
        self.rng.start(seed, _RNG_STREAM)
        self.greatest_weight, self.adapts = greatest_weight, adapts

    @kernel
    def sample(self, weight: float) -> float:
        """0 to reject a row, or else the number of rows that it stands for."""
        if self.adapts:
            self._note(weight)
        elif abs(weight - 1.0) > ROUNDING:
            self.ceiling = self.greatest_weight
        ceiling = self.ceiling
        if self.rng.uniform() * ceiling >= weight:
            return 0.0
        if self.adapts:
            self.ceiling = self._quantile()
        return ceiling

    @kernel
    def _note(self, weight: float) -> None:
        bucket = min(int(math.log2(max(weight, 1.0)) * _BUCKETS_PER_DOUBLING), _BUCKETS - 1)
        self.bucket_totals[bucket] += weight
        self.bucket_tops[bucket] = max(self.bucket_tops[bucket], weight)

    @kernel
    def _quantile(self) -> float:
        spare = CLIPPED_SHARE * self.bucket_totals.sum()
        for bucket in range(_BUCKETS - 1, -1, -1):
            spare -= self.bucket_totals[bucket]
            if spare < 0.0:
                return max(float(self.bucket_tops[bucket]), 1.0)
        return 1.0
