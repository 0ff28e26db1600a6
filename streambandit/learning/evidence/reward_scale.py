"""How large and how noisy rewards really are, whatever range was declared for them."""

import math

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.regression.random_effects import fit_random_effects
from streambandit.learning.state import Floats, Ints, State, array

_PULLS, _EVENTS, _TOTAL, _SQUARES = range(4)
_PRIOR_AMOUNTS = 20.0
"""The first guess is that it takes so many rewards to tell one arm's amounts from the others'."""
_CELLS = 30.0
"""A regression divides an arm's events among about so many weights."""
_LEAST_VARIATION = 1e-12
"""As a share of the squares: below this, the sums' rounding would pass for variance."""


class RewardScale(State):
    """A reward is 0, or else an *event* with an *amount*. A click's amount is 1.

    A reward with mean m has the variance φ·m(1−m), as in quasi-likelihood. Where events are rare,
    most of that may come from their amounts, so an arm's mean amount is shrunk on its own.
    """

    by_arm: Floats = array("arm", 4, shared=True, decays=True)
    has_varied: bool
    """Until two rewards differ, nothing is known of their scale."""
    noise: float = 1.0
    """φ: 1 for clicks, less for ratings, and near 0 in a range that is far too wide."""
    size: float = 1.0
    """Σr²/Σr, which is 1 for clicks. Rare events of this one size would be as noisy."""
    amount: float = 1.0
    """The typical arm's mean amount."""
    prior_amounts: float
    """An arm's mean amount has a prior of so many events."""
    amount_share: float
    """Of a reward's variance."""
    counts: Floats = array("arm", scratch=True)
    means: Floats = array("arm", scratch=True)

    @kernel
    def note(self, arm: int, reward: float, weight: float) -> None:
        sums = self.by_arm[arm]
        sums[_PULLS] += weight
        sums[_EVENTS] += weight * (reward > 0.0)
        sums[_TOTAL] += weight * reward
        sums[_SQUARES] += weight * reward * reward

    @kernel
    def fit(self, arms: Ints) -> None:
        """Variances are those within arms, with one more reward at the variance of all."""
        pulls = events = total = squares = between = between_amounts = 0.0
        count = 0
        for arm in arms:
            sums = self.by_arm[arm]
            pulls += sums[_PULLS]
            if sums[_EVENTS] > 1e-9:
                events, total = events + sums[_EVENTS], total + sums[_TOTAL]
                squares += sums[_SQUARES]
                between += sums[_TOTAL] ** 2 / sums[_PULLS]
                between_amounts += sums[_TOTAL] ** 2 / sums[_EVENTS]
                self.counts[count], self.means[count] = sums[_EVENTS], sums[_TOTAL] / sums[_EVENTS]
                count += 1
        if not total > 0.0:
            return
        self.amount, self.prior_amounts, self.amount_share = total / events, 0.0, 0.0
        spread, self.size = squares - total * total / pulls, max(squares / total, 1e-30)
        if spread <= _LEAST_VARIATION * squares:
            return
        within = max(squares - between, 0.0) + spread / pulls
        self.noise = within / (max(total - between, 0.0) + (total - total * total / pulls) / pulls)
        self.has_varied, amount_spread = True, squares - total * total / events
        if amount_spread > _LEAST_VARIATION * squares:
            variance = (max(squares - between_amounts, 0.0) + amount_spread / events) / (
                max(events - count, 0.0) + 1.0
            )
            counts, means = self.counts[:count], self.means[:count]
            self.amount, prior = fit_random_effects(
                counts, means, variance, self.amount, _PRIOR_AMOUNTS
            )
            # With no zeros the amount is the whole reward, whose mean is shrunk anyway.
            self.prior_amounts = prior * max(1.0 - events / pulls, 0.0)
            chance_variance = self.amount**2 * max(1.0 - events / pulls, 0.0)
            self.amount_share = variance / (variance + chance_variance)

    @kernel
    def tamed(self, arm: int, reward: float) -> float:
        """With its amount shrunk towards the arm's, for models with many weights for each arm."""
        if not (self.prior_amounts and reward):
            return reward
        events, prior = max(self.by_arm[arm, _EVENTS], 0.0), self.prior_amounts
        usual = (self.by_arm[arm, _TOTAL] + reward + prior * self.amount) / (events + 1.0 + prior)
        return float(usual + (reward - usual) * math.sqrt(events / (events + _CELLS * prior)))

    @kernel
    def shrunk(self, arm: int, pulls: float) -> tuple[float, float]:
        """What shrinking the arm's amounts adds to its total over so many `pulls`, and the share of
        its variance that is left."""
        if not self.prior_amounts:
            return 0.0, 1.0
        sums = self.by_arm[arm]
        shrinkage = self.prior_amounts / (max(sums[_EVENTS], 0.0) + self.prior_amounts)
        gap = (sums[_EVENTS] * self.amount - sums[_TOTAL]) * pulls / max(sums[_PULLS], pulls, 1e-9)
        return shrinkage * gap, max(1.0 - shrinkage * self.amount_share, 1e-9)
