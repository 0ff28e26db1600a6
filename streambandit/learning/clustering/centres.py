"""Each cluster's rate on each arm, in the forms that the inner loops want."""

import math

from streambandit.learning.clustering.arm_means import ArmMeans
from streambandit.learning.evidence.cluster_sums import ClusterSums
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, Ints, State, array, linked

_MOST_PRIOR_PULLS, _FEW_USERS_BY_PULLS = 20.0, 100_000.0
"""A firm prior stops clusters from forming on luck, but would flatten those with little data."""
_RARITY_EXPONENT = 0.3
"""The prior is firmer where events are rare, though not in full proportion."""


class Centres(State):
    """Computed from the sums every few rewards, so that a user's likelihood takes no logarithm.

    A cluster's prior is the arm's mean over all clusters. A new cluster also starts with a seed:
    made-up members, whom real ones replace.
    """

    sums: ClusterSums = linked()
    arms: ArmMeans
    count: int = 1
    """No cluster has a number at or above this."""
    means: Floats = array("arm", "cluster")
    inverse_pulls: Floats = array("arm", "cluster")
    by_cluster: Floats = array(2, "cluster", "arm")
    """Those two again, laid out to score all arms at once."""
    log_hits: Floats = array("arm", "cluster")
    log_misses: Floats = array("arm", "cluster")
    prior_pulls: float = 2.0
    seed_parents: Ints = array("cluster")
    seed_shares: Floats = array("cluster")
    seed_arms: Ints = array("cluster")
    seed_means: Floats = array("cluster")
    seed_strength: float
    """Falls from 1 to 0 over one round of refits."""

    @kernel
    def follow_sizes(self) -> None:
        evidence = max(self.sums.total_size(), 0.0) * self.arms.total_pulls / _FEW_USERS_BY_PULLS
        self.prior_pulls = min(1.0 + evidence, _MOST_PRIOR_PULLS)
        self.prior_pulls *= self.arms.pulls_per_event() ** _RARITY_EXPONENT

    @kernel
    def refresh(self, arm: int) -> None:
        """Work out one arm's cells, and keep them."""
        arms = self.arms
        pulls, successes, explained = arms.totals(arm, self.count)
        pooled, precision = arms.posterior(arm, pulls, successes - explained)
        arms.pulls[arm], arms.precisions[arm] = pulls, precision
        shrunk = min(max(pooled * pulls + explained, 0.0), pulls)
        arms.horizons[arm], arms.bonus_totals[arm] = arms.exploration(arm, pooled, precision)
        # The clusters' counts are scaled to add up to the arm's shrunk mean.
        is_lowered = shrunk < successes
        kept = shrunk / successes if is_lowered else (pulls - shrunk) / max(pulls - successes, 1e-9)
        for cluster in range(self.count):
            own_pulls = max(self.sums.pulls[arm, cluster], 0.0)
            own = kept * self.sums.successes[arm, cluster]
            own += 0.0 if is_lowered else (1.0 - kept) * own_pulls
            expected = self.expected(arm, cluster, pooled)
            seeded, seed_mean = self._seed(arm, cluster, expected)
            inverse = 1.0 / (own_pulls + seeded + self.prior_pulls)
            mean = inverse * (own + seeded * seed_mean + self.prior_pulls * expected)
            mean = min(max(mean, 1e-30), 1.0 - 1e-9)
            self.means[arm, cluster] = self.by_cluster[0, cluster, arm] = mean
            self.inverse_pulls[arm, cluster] = self.by_cluster[1, cluster, arm] = inverse
            self.log_hits[arm, cluster] = math.log(mean)
            self.log_misses[arm, cluster] = math.log(1.0 - mean)

    @kernel
    def expected(self, arm: int, cluster: int, pooled: float) -> float:
        """A cell's prior mean."""
        return float(min(max(pooled + self.arms.offsets[arm, cluster], pooled / 4.0), 1.0))

    @kernel
    def is_unpulled(self, arm: int) -> bool:
        """At its last refresh."""
        return bool(self.arms.pulls[arm] <= 0.0)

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
    def _seed(self, arm: int, cluster: int, expected: float) -> tuple[float, float]:
        """The pulls of the cluster's made-up members, and their mean."""
        share, parent = self.seeded_share(cluster), self.seed_parents[cluster]
        if not share:
            return 0.0, 0.0
        pulls, prior = max(self.sums.pulls[arm, parent], 0.0), self.prior_pulls
        if arm == self.seed_arms[cluster]:
            return share * pulls, self.seed_means[cluster]
        return share * pulls, (self.sums.successes[arm, parent] + prior * expected) / (
            pulls + prior
        )
