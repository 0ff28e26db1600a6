"""Each arm's mean over all clusters, and how much it is worth exploring."""

import math

from streambandit.learning.evidence.cluster_sums import ClusterSums
from streambandit.learning.evidence.offer_counts import OfferCounts
from streambandit.learning.evidence.reward_scale import RewardScale
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.regression.random_effects import fit_random_effects
from streambandit.learning.state import Floats, Ints, State, array, linked

_PRIOR_EVENTS = 3.0
"""The first guess of how alike arms are: a prior that is as firm at 1% as at 50%."""
_OPTIMISTIC_EVENTS = 4.5
"""Granted to an arm that is behind, so that it is not judged on a handful of rare events."""
_LEAST_LEVEL_SHARE, _MOST_LEVEL_DISCOUNT = 0.5, 5.0
"""KL-UCB's level is more than a run of ordinary length needs. A bounded discount keeps its rate."""


class ArmMeans(State):
    """Arms' means are drawn about `typical_mean`, with a spread that is fitted to them all."""

    section = "arm_means"

    sums: ClusterSums = linked()
    offers: OfferCounts = linked()
    scale: RewardScale
    total_pulls: float
    pulls_per_arm: float
    overall_mean: float = 0.5
    """Of all rewards."""
    typical_mean: float = 0.5
    prior_pulls: float = 1.0
    offsets: Floats = array("arm", "cluster")
    """What the arm's features add to its prior in each cluster."""
    has_offsets: bool
    pulls: Floats = array("arm")
    precisions: Floats = array("arm")
    """Of the posterior, in pulls."""
    horizons: Floats = array("arm")
    """How many more times the arm will be on offer: as many as so far, at its present rate."""
    bonus_totals: Floats = array("arm")
    """The least bonus, times the precision."""
    counts: Floats = array("arm", scratch=True)
    means: Floats = array("arm", scratch=True)

    @kernel
    def fit(self, arms: Ints, clusters: int) -> None:
        self.scale.fit(arms)
        pulls, successes, count = 0.0, 0.0, 0
        for arm in arms:
            own_pulls, own_successes, explained = self.totals(arm, clusters)
            if own_pulls > 1e-6:
                pulls, successes = pulls + own_pulls, successes + own_successes
                added, variance_share = self.scale.shrunk(arm, own_pulls)
                self.counts[count] = own_pulls / variance_share
                self.means[count] = (own_successes + added - explained) / own_pulls
                count += 1
        self.total_pulls, self.pulls_per_arm = pulls, pulls / max(len(arms), 1)
        amount = self.scale.amount if self.scale.has_varied else 1.0
        self.overall_mean = (min(successes, pulls) + amount) / (pulls + 2.0)
        mean, prior = self.overall_mean, _PRIOR_EVENTS * self.pulls_per_event()
        mean, self.prior_pulls = fit_random_effects(
            self.counts[:count], self.means[:count], self.reward_variance(), mean, prior
        )
        self.typical_mean = min(max(mean, self.overall_mean / (count + 1.0)), 1.0)

    @kernel
    def add_to_totals(self, reward: float, weight: float) -> None:
        """Keep them near the truth until the next `fit`."""
        self.total_pulls += weight
        self.overall_mean += weight * (reward - self.overall_mean) / (self.total_pulls + 2.0)

    @kernel
    def reward_variance(self) -> float:
        return self.scale.noise * self.overall_mean * (1.0 - self.overall_mean)

    @kernel
    def effect_variance(self) -> float:
        """The unit of priors: the square of a change by about the mean, or by half the noise."""
        return min((self.overall_mean * (1.0 - self.overall_mean)) ** 2, self.reward_variance() / 4)

    @kernel
    def pulls_per_event(self) -> float:
        """How many it takes to see such a change."""
        return self.reward_variance() / self.effect_variance()

    @kernel
    def totals(self, arm: int, clusters: int) -> tuple[float, float, float]:
        """The arm's pulls, its successes, and those of them that its features explain."""
        pulls = successes = explained = 0.0
        for cluster in range(clusters):
            pulls += self.sums.pulls[arm, cluster]
            successes += self.sums.successes[arm, cluster]
            explained += self.sums.pulls[arm, cluster] * self.offsets[arm, cluster]
        return max(pulls, 0.0), max(successes, 0.0), explained

    @kernel
    def posterior(self, arm: int, pulls: float, successes: float) -> tuple[float, float]:
        """Its mean, and its precision in pulls."""
        added, variance_share = self.scale.shrunk(arm, pulls)
        prior = self.prior_pulls * variance_share
        mean = max(successes + added + prior * self.typical_mean, 0.0) / (pulls + prior)
        return mean, (pulls + prior + 1.0) / variance_share

    @kernel
    def exploration(self, arm: int, mean: float, precision: float) -> tuple[float, float]:
        """The arm's cells of `horizons` and `bonus_totals`.

        The least bonus is a Bernstein bound at the level of MOSS: 0 for an arm that has had its
        even share of the visits that offered it."""
        rate, noise = self.offers.rate(arm), self.scale.noise
        horizon = rate * (self.total_pulls + 1.0)
        even_share = self.pulls_per_arm * rate / self.offers.typical_rate()
        if precision >= even_share:
            return horizon, 0.0
        shortfall, mean = math.log(even_share / precision), min(mean, 1.0)
        strict = max(_LEAST_LEVEL_SHARE * shortfall, shortfall - _MOST_LEVEL_DISCOUNT)
        # Unlike the root, this term does not vanish when bad luck leaves the mean near 0.
        linear = (strict + _OPTIMISTIC_EVENTS * min(shortfall, 1.0)) * (1.0 - mean)
        root = math.sqrt(2.0 * strict * noise * mean * (1.0 - mean) * precision)
        return horizon, root + noise * linear
