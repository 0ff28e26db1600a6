"""What each category adds to each arm's reward, for the pairs that have been seen."""

import math

from streambandit.learning.context import Context, mixed
from streambandit.learning.evidence.arm_table import ArmTable
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, Ints, array, scratch
from streambandit.limits import MAX_FEATURE_VALUES

_BUCKETS = 8192
_KEY_BUCKETS = 128
_BINS_PER_DEVIATION = 2.0
_FIRST_VARIANCE = 0.02
_FREE_VALUES = 4.0
"""Contexts with more values than this share out the same prior variance."""


class CategoryEffects(ArmTable):
    """Independent Gaussian weights on hashed categories, learned by assumed density filtering.

    A number's bin is a category too, so that its effect need not be a straight line. The values of
    one key have one prior variance, which shrinks if they say nothing.
    """

    counts: Floats = array("row", shared=True, decays=True)
    totals: Floats = array("row", shared=True, decays=True)
    penalties: Floats = array(_KEY_BUCKETS, fill=1.0)
    squares: Floats = array(_KEY_BUCKETS)
    fitted: Floats = array(_KEY_BUCKETS)
    typical_count: float = 1.0
    buckets: Ints = array(MAX_FEATURE_VALUES, scratch=True)
    keys: Ints = array(MAX_FEATURE_VALUES, scratch=True)
    count: int = scratch()

    def fit_priors(self, noise: float, scale: float) -> None:
        """MacKay's empirical Bayes."""
        first = scale * _FIRST_VARIANCE * min(1.0, _FREE_VALUES / self.typical_count)
        self.penalties[:] = noise * (self.fitted + 1.0) / (self.squares + first)
        self.squares /= 2.0
        self.fitted /= 2.0

    @kernel
    def load(self, context: Context) -> None:
        self.count = 0
        for index in range(context.category_count):
            self._append(context.categories[index], context.category_keys[index])
        for slot in range(len(context.raw)):
            if not math.isnan(context.raw[slot]):
                key = context.number_keys[slot]
                self._append(
                    mixed(key, math.floor(_BINS_PER_DEVIATION * context.scores[slot])), key
                )

    @kernel
    def predict(self, arm: int) -> tuple[float, float]:
        """The sum of the effects, and its variance as a share of a reward's."""
        mean = leverage = 0.0
        for index in range(self.count):
            row = self.find(arm, self.buckets[index])
            variance = 1.0 / (self.counts[row] + self.penalties[self.keys[index]])
            mean, leverage = mean + variance * self.totals[row], leverage + variance
        return mean, leverage

    @kernel
    def learn(self, arm: int, error: float, error_variance: float) -> None:
        """Variances are shares of a reward's."""
        self.typical_count += (max(self.count, 1) - self.typical_count) / 8.0
        for index in range(self.count):
            row, key = self.add(arm, self.buckets[index]), self.keys[index]
            variance = 1.0 / (self.counts[row] + self.penalties[key])
            weight = 1.0 / max(error_variance - variance, 1.0)
            self.totals[row] += weight * (error + variance * self.totals[row])
            self.counts[row] += weight
            variance = 1.0 / (self.counts[row] + self.penalties[key])
            self.squares[key] += (variance * self.totals[row]) ** 2
            self.fitted[key] += variance * self.counts[row]

    @kernel
    def decay(self, factor: float) -> None:
        shrink(self.counts, factor)
        shrink(self.totals, factor)

    @kernel
    def _append(self, code: int, key: int) -> None:
        self.buckets[self.count], self.keys[self.count] = code % _BUCKETS, key % _KEY_BUCKETS
        self.count += 1
