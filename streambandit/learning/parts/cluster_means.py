"""What the user's clusters have earned on each arm."""

import numpy as np

from streambandit.learning.clustering.soft_kmeans import SMALL_CATALOGUE, SoftKMeans
from streambandit.learning.evidence.cluster_sums import ClusterSums
from streambandit.learning.evidence.pending import Pending
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import prefetch
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.state import Floats, Ints, array, linked, scratch

_LEAST_WEIGHT = 1e-4
_CREDIT_PULLS = 60.0
"""What arm features are worth when they explain half of the spread between arms."""


class ClusterMeans(Part):
    """Starts the estimates, with the mean Σ w·θ and the variance Σ w²/n over the membership w.

    Squared weights let duplicate clusters share their counts, so spares cost no exploration. The
    least bonus is the arm's over all clusters, which keeps an unlucky arm from starving. Pending
    decisions count as pulls in both.
    """

    section = "cluster_means"

    kmeans: SoftKMeans = linked()
    sums: ClusterSums = linked()
    menu: Menu = linked()
    pending: Pending = linked()
    clusters: Ints = array("cluster", scratch=True)
    weights: Floats = array("cluster", scratch=True)
    count: int = scratch()
    """So many of those two are the user's clusters that matter, and their weights."""
    pulls: Floats = array("arm", scratch=True)
    waiting: Floats = array("arm", scratch=True)
    """Over all clusters, by place among the arms on offer."""

    @kernel
    def score(self, user: int) -> None:
        estimates, pending = self.estimates, self.pending
        estimates.cluster, estimates.rival_share = self.kmeans.load_weights(user), 0.0
        if pending.by_user.first[user]:
            self.kmeans.add_early_rewards(user, pending.by_user)
        centres, arms, share = self.kmeans.centres, self.menu.offered(), self._list_clusters()
        count, pulls, waiting = len(arms), self.pulls, self.waiting
        if count and arms[count - 1] == count - 1:  # Each arm's place is its slot.
            self._blend_all(count)
        else:
            self._blend_listed()
        variances, bonuses = estimates.variances, estimates.least_bonuses
        arm_pulls, bonus_successes, by_arm = (
            centres.arm_pulls,
            centres.bonus_successes,
            pending.by_arm,
        )
        for place in range(count):
            arm = np.uint64(arms[place])  # Unsigned, to spare the test for a negative index.
            pulls[place], bonuses[place], waiting[place] = (
                arm_pulls[arm],
                bonus_successes[arm],
                by_arm[arm],
            )
        if self.kmeans.is_stale:
            self._score_unpulled()
        for place in range(count):  # A pass of its own divides several cells at a time.
            variances[place] /= 1.0 + variances[place] * share * waiting[place]
            bonuses[place] /= pulls[place] + 1.0 + waiting[place]

    @kernel
    def _blend_all(self, count: int) -> None:
        means, variances = self.estimates.means, self.estimates.variances
        for place in range(count):
            means[place] = variances[place] = 0.0
        for index in range(self.count):
            by_cluster, cluster, weight = (
                self.kmeans.centres.by_cluster,
                self.clusters[index],
                self.weights[index],
            )
            their_means, their_inverse_pulls = by_cluster[0, cluster], by_cluster[1, cluster]
            for place in range(count):
                means[place] += weight * their_means[place]
                variances[place] += weight * weight * their_inverse_pulls[place]

    @virtual
    @kernel
    def _blend_listed(self) -> None:
        centres, arms, clusters, weights = (
            self.kmeans.centres,
            self.menu.offered(),
            self.clusters,
            self.weights,
        )
        means, inverse_pulls, count = centres.means, centres.inverse_pulls, self.count
        if len(means) > SMALL_CATALOGUE:
            self._prefetch()
        for place in range(len(arms)):
            arm, mean, variance = np.uint64(arms[place]), 0.0, 0.0
            for index in range(count):
                cluster, weight = np.uint64(clusters[index]), weights[index]
                mean += weight * means[arm, cluster]
                variance += weight * weight * inverse_pulls[arm, cluster]
            self.estimates.means[place], self.estimates.variances[place] = mean, variance

    @kernel
    def _prefetch(self) -> None:
        centres = self.kmeans.centres
        for arm in self.menu.offered():
            for by_arm in (centres.arm_pulls, centres.bonus_successes, self.pending.by_arm):
                prefetch(by_arm, arm)
            for by_cluster in (centres.means, centres.inverse_pulls):
                prefetch(by_cluster[arm], self.clusters[0])
                prefetch(by_cluster[arm], self.clusters[self.count - 1])
            prefetch(centres.credits, arm)

    @virtual
    @kernel
    def _score_unpulled(self) -> None:
        """Their cells are out of date. All that have no features are alike."""
        centres, arms, noise = (
            self.kmeans.centres,
            self.menu.offered(),
            self.kmeans.dispersion.noise,
        )
        mean = variance = pulls = bonus = 0.0
        has_plain = False
        for place in range(len(arms)):
            arm = arms[place]
            if centres.is_unpulled(arm):
                is_plain = centres.credits[arm] == 0.0
                if not (is_plain and has_plain):
                    (pooled, pulls, bonus), mean, variance = (
                        centres.pool(self.sums, arm, noise),
                        0.0,
                        0.0,
                    )
                    for index in range(self.count):
                        rate, inverse = centres.cell(
                            self.sums, arm, self.clusters[index], pooled, noise
                        )
                        mean += self.weights[index] * rate
                        variance += self.weights[index] ** 2 * inverse
                self.estimates.means[place], self.estimates.variances[place] = mean, variance
                self.pulls[place], self.estimates.least_bonuses[place] = pulls, bonus
                has_plain = is_plain

    @kernel
    def _list_clusters(self) -> float:
        """Returns Σ w·π / Σ w², the share of all pending decisions that will bear on this user."""
        overlap, focus, self.count = 0.0, 0.0, 0
        for cluster in range(self.kmeans.centres.count):
            weight = self.kmeans.weights[cluster]
            if weight > _LEAST_WEIGHT:
                self.clusters[self.count], self.weights[self.count] = cluster, weight
                self.count += 1
                overlap += weight * self.kmeans.priors[cluster]
                focus += weight * weight
        return overlap / focus

    def arm_evidence(self, arms: Ints) -> tuple[Floats, Floats]:
        return self.kmeans.centres.arm_evidence(self.sums, arms, self.kmeans.dispersion.noise)

    def shift_priors(self, arms: Ints, offsets: Floats | float, explained: float) -> None:
        self.kmeans.centres.offsets[arms] = offsets
        self.kmeans.centres.credits[arms] = _CREDIT_PULLS * explained / (1.0 - explained)
