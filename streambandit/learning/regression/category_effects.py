"""What each category adds to each arm's reward, in a fixed amount of memory."""

import math

from streambandit.learning.context import Context, mixed
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, Ints, State, array, scratch
from streambandit.limits import MAX_FEATURE_VALUES

BUCKETS = 8192
_KEY_BUCKETS = 128
_BINS_PER_DEVIATION = 2.0
_FIRST_VARIANCE = 0.02
_FREE_VALUES = 4.0
"""Contexts with more values than this share out the same prior variance."""


class CategoryEffects(State):
    """Independent Gaussian weights on hashed categories, learned by assumed density filtering.

    A number's bin is a category too, so that its effect need not be a straight line. The values of
    one key have one prior variance, which shrinks if they say nothing.
    """

    counts: Floats = array("arm", "bucket", shared=True, decays=True)
    totals: Floats = array("arm", "bucket", shared=True, decays=True)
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
            self._add(context.categories[index], context.category_keys[index])
        for slot in range(len(context.raw)):
            if not math.isnan(context.raw[slot]):
                key = context.number_keys[slot]
                self._add(mixed(key, math.floor(_BINS_PER_DEVIATION * context.scores[slot])), key)

    @kernel
    def predict(self, arm: int) -> tuple[float, float]:
        """The sum of the effects, and its variance as a share of a reward's."""
        mean = leverage = 0.0
        for index in range(self.count):
            bucket = self.buckets[index]
            doubt = 1.0 / (self.counts[arm, bucket] + self.penalties[self.keys[index]])
            mean, leverage = mean + doubt * self.totals[arm, bucket], leverage + doubt
        return mean, leverage

    @kernel
    def learn(self, arm: int, error: float, variance: float) -> None:
        """`variance` is the error's, as a share of a reward's."""
        counts, totals = self.counts[arm], self.totals[arm]
        self.typical_count += (max(self.count, 1) - self.typical_count) / 8.0
        for index in range(self.count):
            bucket, key = self.buckets[index], self.keys[index]
            doubt = 1.0 / (counts[bucket] + self.penalties[key])
            weight = 1.0 / max(variance - doubt, 1.0)
            totals[bucket] += weight * (error + doubt * totals[bucket])
            counts[bucket] += weight
            doubt = 1.0 / (counts[bucket] + self.penalties[key])
            self.squares[key] += (doubt * totals[bucket]) ** 2
            self.fitted[key] += doubt * counts[bucket]

    @kernel
    def decay(self, factor: float) -> None:
        shrink(self.counts, factor)
        shrink(self.totals, factor)

    @kernel
    def _add(self, code: int, key: int) -> None:
        self.buckets[self.count], self.keys[self.count] = code % BUCKETS, key % _KEY_BUCKETS
        self.count += 1
