"""A visit's context, as a policy reads it: standardised numbers and hashed categories."""

import math

import numpy as np

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, Ints, State, array, scratch
from streambandit.limits import MAX_FEATURE_VALUES

SCORE_CLIP = 4.0
_WILD = 100.0
"""In standard deviations. One wild value must not flatten a key's scale for good."""
_TRUSTED_COUNT = 10.0
_LEAST_SPREAD = 1e-7
"""As a share of the mean: below this, the sums' rounding would pass for variance."""


class Context(State):
    """The driver fills it from each request. Every key that has held a number has a slot.

    Attributes
    ----------
    is_given
        Whether this visit has a context. If not, the other fields are stale.
    raw, scores
        The numbers by slot: as given, with NaN if missing; and standardised, with 0 if missing.
    categories, category_keys
        The first `category_count` are hashes of each category with its key, and of the key alone.
    """

    is_used: bool
    """Whether any visit has had one. Until then, contexts take no memory."""
    is_given: bool = scratch()
    raw: Floats = array("number", scratch=True)
    scores: Floats = array("number", scratch=True)
    number_keys: Ints = array("number")
    categories: Ints = array(MAX_FEATURE_VALUES, scratch=True)
    category_keys: Ints = array(MAX_FEATURE_VALUES, scratch=True)
    category_count: int = scratch()
    moments: Floats = array("number", 3, shared=True, decays=True)
    """The count, the sum and the sum of squares."""

    @kernel
    def standardise(self) -> None:
        for slot in range(len(self.raw)):
            mean, spread = self.scale_of(slot)
            score = (self.raw[slot] - mean) / spread
            self.scores[slot] = (
                min(max(score, -SCORE_CLIP), SCORE_CLIP) if math.isfinite(score) else 0.0
            )

    @kernel
    def learn_scales(self) -> None:
        for slot in range(len(self.raw)):
            value, moments = self.raw[slot], self.moments[slot]
            if not math.isnan(value):
                mean, spread = self.scale_of(slot)
                if spread > 0.0 and moments[0] > _TRUSTED_COUNT:
                    value = min(max(value, mean - _WILD * spread), mean + _WILD * spread)
                moments[0] += 1.0
                moments[1] += value
                moments[2] += value * value

    @kernel
    def scale_of(self, slot: int) -> tuple[float, float]:
        """The mean and the standard deviation."""
        count = max(self.moments[slot, 0], 1e-100)
        mean = self.moments[slot, 1] / count
        spread = math.sqrt(max(self.moments[slot, 2] / count - mean * mean, 0.0))
        return mean, max(spread, _LEAST_SPREAD * abs(mean))


@kernel
def mixed(code: int, salt: int) -> int:
    """31 bits that depend on all of both."""
    bits = (np.uint64(code) + np.uint64(np.int64(salt) << 32)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(32))) * np.uint64(0xBF58476D1CE4E5B9)
    return np.int64(bits >> np.uint64(33))  # type: ignore[return-value]
