"""Each cluster's rate on each arm, in the forms that the inner loops want."""

import math

import numpy as np

from streambandit.learning.evidence.cluster_sums import ClusterSums
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, Ints, State, array

_MOST_PRIOR_PULLS, _PRIOR_PULLS_PER_USER = 30.0, 0.03
"""A firm prior would flatten the clusters of a small population, which have few pulls each."""
_ARM_PRIOR_EVENTS = 25.0
"""Successes, or failures if those are rarer: the prior is as firm at 1% as at 50%."""
_OPTIMISTIC_SUCCESSES = 4.5
"""Granted to an arm that is behind, so that it is not judged on a handful of rare events."""
_LEAST_LEVEL_SHARE, _MOST_LEVEL_DISCOUNT = 1 / 2, 5.0
"""KL-UCB's level is more than a run of ordinary length needs. A bounded discount keeps its rate."""


class Centres(State):
    """Computed from the sums every few rewards, so that a user's likelihood takes no logarithm.

    A cluster's prior is the arm's mean over all clusters, whose prior is the mean over all arms.
    A new cluster also starts with a seed: made-up members, whom real ones replace.
    """

    count: int = 1
    """No cluster has a number at or above this."""
    means: Floats = array("arm", "cluster")
    inverse_pulls: Floats = array("arm", "cluster")
    by_cluster: Floats = array(2, "cluster", "arm")
    """Those two again, laid out to score all arms at once."""
    log_hits: Floats = array("arm", "cluster")
    log_misses: Floats = array("arm", "cluster")
    arm_pulls: Floats = array("arm")
    bonus_successes: Floats = array("arm")
    """The arm's upper confidence bound over all clusters, less its mean, times its pulls."""
    total_pulls: float
    pulls_per_arm: float
    overall_mean: float = 0.5
    prior_pulls: float = 2.0
    offsets: Floats = array("arm", "cluster")
    """What the arm's features add to its prior."""
    credits: Floats = array("arm")
    """The pulls that this is worth."""
    seed_parents: Ints = array("cluster")
    seed_shares: Floats = array("cluster")
    seed_arms: Ints = array("cluster")
    seed_means: Floats = array("cluster")
    seed_strength: float
    """Falls from 1 to 0 over one round of refits."""

    def arm_evidence(self, sums: ClusterSums, arms: Ints, noise: float) -> tuple[Floats, Floats]:
        """For `ArmPriors`."""
        pulls = np.maximum(sums.pulls[arms], 0.0)
        scale = 1.0 / (pulls + noise * self.prior_pulls)
        return scale * pulls, scale * (sums.successes[arms] - pulls * self.overall_mean)

    @kernel
    def total_up(self, sums: ClusterSums, arms: Ints) -> None:
        pulls = successes = 0.0
        for arm in arms:
            for cluster in range(self.count):
                pulls += sums.pulls[arm, cluster]
                successes += sums.successes[arm, cluster]
        self.total_pulls = max(pulls, 0.0)
        self.overall_mean = (min(max(successes, 0.0), self.total_pulls) + 1) / (
            self.total_pulls + 2
        )

    @kernel
    def add_to_totals(self, reward: float, weight: float) -> None:
        """Keep them near the truth until the next `total_up`."""
        self.total_pulls += weight
        self.overall_mean += weight * (reward - self.overall_mean) / (self.total_pulls + 2.0)

    @kernel
    def follow_totals(self, sums: ClusterSums, arm_count: int) -> None:
        self.pulls_per_arm = self.total_pulls / max(arm_count, 1)
        users = max(sums.total_size(), 0.0)
        self.prior_pulls = min(2.0 + _PRIOR_PULLS_PER_USER * users, _MOST_PRIOR_PULLS)

    @kernel
    def refresh(self, sums: ClusterSums, arm: int, noise: float) -> None:
        """Work out one arm's cells, and keep them."""
        pooled, self.arm_pulls[arm], self.bonus_successes[arm] = self.pool(sums, arm, noise)
        for cluster in range(self.count):
            mean, inverse = self.cell(sums, arm, cluster, pooled, noise)
            self.means[arm, cluster] = self.by_cluster[0, cluster, arm] = mean
            self.inverse_pulls[arm, cluster] = self.by_cluster[1, cluster, arm] = inverse
            self.log_hits[arm, cluster] = math.log(mean)
            self.log_misses[arm, cluster] = math.log(1.0 - mean)

    @kernel
    def cell(
        self, sums: ClusterSums, arm: int, cluster: int, pooled: float, noise: float
    ) -> tuple[float, float]:
        """The Beta posterior's mean, and 1/n. Priors count for less where there is less `noise`."""
        prior = noise * self.prior_pulls + self.credits[arm] / 2.0
        expected = min(max(pooled + self.offsets[arm, cluster], pooled / 4.0), 1.0)
        seeded, seed_mean = self._seed(sums, arm, cluster, expected, prior)
        pulls = max(sums.pulls[arm, cluster], 0.0) + seeded
        successes = sums.successes[arm, cluster] + seeded * seed_mean
        mean = min(max((successes + prior * expected) / (pulls + prior), 1e-9), 1.0 - 1e-9)
        return mean, 1.0 / (pulls + 1.0 + self.credits[arm])

    @kernel
    def is_unpulled(self, arm: int) -> bool:
        """At its last refresh."""
        return bool(self.arm_pulls[arm] <= self.credits[arm])

    @kernel
    def seeded_share(self, cluster: int) -> float:
        """What is left of the cluster's seed, as a share of its parent."""
        return float(max(self.seed_strength, 0.0) * self.seed_shares[cluster])

    @kernel
    def blend(self, weights: Floats, arm: int) -> float:
        """The arm's mean for a user with this membership."""
        mean = 0.0
        for cluster in range(self.count):
            mean += weights[cluster] * self.means[arm, cluster]
        return min(mean, 1.0 - 1e-9)  # Rounded weights may add up to over 1.

    @kernel
    def _seed(
        self, sums: ClusterSums, arm: int, cluster: int, pooled: float, prior: float
    ) -> tuple[float, float]:
        """The pulls of the cluster's made-up members, and their mean."""
        share, parent = self.seeded_share(cluster), self.seed_parents[cluster]
        if not share:
            return 0.0, 0.0
        pulls = max(sums.pulls[arm, parent], 0.0)
        if arm == self.seed_arms[cluster]:
            return share * pulls, self.seed_means[cluster]
        return share * pulls, (sums.successes[arm, parent] + prior * pooled) / (pulls + prior)

    @kernel
    def pool(self, sums: ClusterSums, arm: int, noise: float) -> tuple[float, float, float]:
        """The arm's mean over all clusters, less what its features explain; and what `arm_pulls`
        and `bonus_successes` hold."""
        pulls = successes = explained = 0.0
        for cluster in range(self.count):
            pulls += sums.pulls[arm, cluster]
            successes += sums.successes[arm, cluster]
            explained += sums.pulls[arm, cluster] * self.offsets[arm, cluster]
        credit = self.credits[arm]
        credited = successes + credit * self.overall_mean
        bonus = self._bonus(max(pulls, 0.0) + credit + 1.0, credited, noise)
        prior = noise * _ARM_PRIOR_EVENTS / min(self.overall_mean, 1.0 - self.overall_mean)
        mean = max(successes - explained + prior * self.overall_mean, 0.0) / (pulls + prior)
        return mean, pulls + credit, bonus

    @kernel
    def _bonus(self, pulls: float, successes: float, noise: float) -> float:
        """A Bernstein bound at the level of MOSS: 0 for an arm that has had its even share."""
        if pulls >= self.pulls_per_arm:
            return 0.0
        shortfall = math.log(self.pulls_per_arm / pulls)
        level = max(_LEAST_LEVEL_SHARE * shortfall, shortfall - _MOST_LEVEL_DISCOUNT)
        mean = min(max((successes + self.overall_mean) / pulls, 0.0), 1.0)
        # Unlike the root, this term does not vanish when bad luck leaves the mean near 0.
        linear = (level + _OPTIMISTIC_SUCCESSES * min(shortfall, 1.0)) * (1.0 - mean)
        return math.sqrt(2.0 * level * noise * mean * (1.0 - mean) * pulls) + noise * linear
