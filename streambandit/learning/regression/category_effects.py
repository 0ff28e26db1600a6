"""What each category adds to each arm's reward, for the pairs that have been seen."""

from streambandit.learning.evidence.arm_table import ArmTable
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.evidence.schedule import refit_gap
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, Ints, array, scratch
from streambandit.limits import MAX_FEATURE_VALUES

BUCKETS, _KEY_BUCKETS = 8192, 128
"""They bound an arm's memory, whatever ids a context holds."""
ENOUGH_PULLS = 32.0
"""An arm with fewer has too little evidence to be worth the memory of a large model."""
_FIRST_VARIANCE = 0.16
"""Of a weight's prior, in the unit of `ArmMeans.effect_variance`."""
_FREE_TERMS = 4.0
"""Contexts with more terms than this share out the same prior variance."""


class CategoryEffects(ArmTable):
    """Independent Gaussian weights on hashed terms, learned by assumed density filtering.

    The terms of one key have one prior variance, which shrinks if they say nothing. Variances are
    shares of a reward's.
    """

    counts: Floats = array("row", shared=True, decays=True)
    totals: Floats = array("row", shared=True, decays=True)
    penalties: Floats = array(_KEY_BUCKETS, fill=100.0)
    squares: Floats = array(_KEY_BUCKETS)
    fitted: Floats = array(_KEY_BUCKETS)
    rewards: float
    next_fit: float
    buckets: Ints = array(MAX_FEATURE_VALUES, scratch=True)
    keys: Ints = array(MAX_FEATURE_VALUES, scratch=True)
    values: Floats = array(MAX_FEATURE_VALUES, scratch=True)
    count: int = scratch()
    """So many of those three are this visit's terms."""

    @kernel
    def append(self, code: int, key: int, value: float) -> None:
        self.buckets[self.count], self.keys[self.count] = code % BUCKETS, key % _KEY_BUCKETS
        self.values[self.count] = value
        self.count += 1

    @kernel
    def weight(self, arm: int, term: int) -> tuple[float, float]:
        """Its posterior mean and variance."""
        row = self.find(arm, self.buckets[term])
        variance = 1.0 / (self.counts[row] + self.penalties[self.keys[term]])
        return variance * self.totals[row], variance

    @kernel
    def predict(self, arm: int) -> tuple[float, float]:
        """The sum of the effects, and its variance."""
        mean = leverage = 0.0
        for term in range(self.count):
            (weight, variance), value = self.weight(arm, term), self.values[term]
            mean, leverage = mean + weight * value, leverage + variance * value * value
        return mean, leverage

    @kernel
    def learn(self, arm: int, error: float, error_variance: float) -> None:
        self.rewards += 1.0
        for term in range(self.count):
            row, key, value = self.add(arm, self.buckets[term]), self.keys[term], self.values[term]
            variance = 1.0 / (self.counts[row] + self.penalties[key])
            weight = value / max(error_variance - variance * value * value, 1.0)
            self.totals[row] += weight * (error + value * variance * self.totals[row])
            self.counts[row] += weight * value
            variance = 1.0 / (self.counts[row] + self.penalties[key])
            self.squares[key] += (variance * self.totals[row]) ** 2
            self.fitted[key] += variance * self.counts[row]

    @kernel
    def fit_priors_if_due(self, noise: float, effect_variance: float) -> None:
        """MacKay's empirical Bayes."""
        if self.rewards >= self.next_fit:
            self.next_fit = self.rewards + refit_gap(self.rewards, 0.0)
            first = effect_variance * _FIRST_VARIANCE * _FREE_TERMS / max(self.count, _FREE_TERMS)
            for key in range(_KEY_BUCKETS):
                self.penalties[key] = noise * (self.fitted[key] + 1.0) / (self.squares[key] + first)
            shrink(self.squares, 0.5)
            shrink(self.fitted, 0.5)

    @kernel
    def decay(self, factor: float) -> None:
        shrink(self.counts, factor)
        shrink(self.totals, factor)
