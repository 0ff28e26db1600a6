"""What the user's clusters have earned on each arm."""

import numpy as np

from streambandit.learning.clustering.soft_kmeans import SMALL_CATALOGUE, SoftKMeans
from streambandit.learning.evidence.pending import Pending
from streambandit.learning.evidence.unanswered import Unanswered
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import prefetch
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.state import Floats, Ints, array, linked, scratch

_LEAST_WEIGHT = 1e-4
"""A cluster with less of a user is left out of their scores, for speed."""


class ClusterMeans(Part):
    """Starts the estimates, with the mean Σ w·θ over the membership w.

    Its variance is that of the arm's mean over all clusters, plus Σ (w − π)₊²/n for the clusters
    that this user is likelier to be in than a stranger is. Squared weights let duplicate clusters
    share their counts, so spares cost no exploration. Pending decisions count as pulls.
    """

    section = "cluster_means"

    kmeans: SoftKMeans = linked()
    menu: Menu = linked()
    pending: Pending = linked()
    unanswered: Unanswered = linked()
    clusters: Ints = array("cluster", scratch=True)
    weights: Floats = array("cluster", scratch=True)
    excesses: Floats = array("cluster", scratch=True)
    count: int = scratch()
    """So many of those three are the user's clusters that matter, with w and (w − π)₊²."""
    precisions: Floats = array("arm", scratch=True)
    """Over all clusters, by place among the arms on offer."""

    @kernel
    def score(self, user: int) -> None:
        estimates, pending = self.estimates, self.pending
        estimates.cluster = self.kmeans.load_weights(user)
        if pending.by_user.first[user]:
            self.kmeans.add_early_rewards(user, pending.by_user)
        pooled, arms, share = self.kmeans.centres.arms, self.menu.offered(), self._list_clusters()
        count, precisions, waiting = len(arms), self.precisions, estimates.waiting
        if count and arms[count - 1] == count - 1:  # Each arm's place is its slot.
            self._blend_all(count)
        else:
            self._blend_listed()
        variances, bonuses, horizons = (
            estimates.variances,
            estimates.least_bonuses,
            estimates.horizons,
        )
        all_precisions, all_bonuses, all_horizons = (
            pooled.precisions,
            pooled.bonus_totals,
            pooled.horizons,
        )
        all_waiting, means, noise = pending.by_arm, estimates.means, self.kmeans.noise()
        for place in range(count):
            arm = np.uint64(arms[place])  # Unsigned, to spare the test for a negative index.
            precisions[place], bonuses[place] = all_precisions[arm], all_bonuses[arm]
            horizons[place], waiting[place] = all_horizons[arm], all_waiting[arm]
        for place in range(count if self.unanswered.is_lagging() else 0):
            waiting[place] += self.unanswered.by_arm[np.uint64(arms[place])]
        if self.kmeans.is_stale:
            self._score_unpulled()
        for place in range(count):  # A pass of its own divides several cells at a time.
            inverse = 1.0 / (precisions[place] + waiting[place])
            variances[place] /= 1.0 + variances[place] * share * waiting[place]
            variances[place] += inverse
            variances[place] *= noise * means[place] * max(1.0 - means[place], 0.0)
            bonuses[place] *= inverse

    @kernel
    def _blend_all(self, count: int) -> None:
        means, variances = self.estimates.means, self.estimates.variances
        for place in range(count):
            means[place] = variances[place] = 0.0
        for index in range(self.count):
            by_cluster, cluster = self.kmeans.centres.by_cluster, self.clusters[index]
            weight, excess = self.weights[index], self.excesses[index]
            their_means, their_inverse_pulls = by_cluster[0, cluster], by_cluster[1, cluster]
            for place in range(count):
                means[place] += weight * their_means[place]
                variances[place] += excess * their_inverse_pulls[place]

    @virtual
    @kernel
    def _blend_listed(self) -> None:
        centres, arms = self.kmeans.centres, self.menu.offered()
        clusters, weights, excesses = self.clusters, self.weights, self.excesses
        means, inverse_pulls, count = centres.means, centres.inverse_pulls, self.count
        if len(means) > SMALL_CATALOGUE:
            self._prefetch()
        for place in range(len(arms)):
            arm, mean, variance = np.uint64(arms[place]), 0.0, 0.0
            for index in range(count):
                cluster = np.uint64(clusters[index])
                mean += weights[index] * means[arm, cluster]
                variance += excesses[index] * inverse_pulls[arm, cluster]
            self.estimates.means[place], self.estimates.variances[place] = mean, variance

    @kernel
    def _prefetch(self) -> None:
        centres, pooled = self.kmeans.centres, self.kmeans.centres.arms
        for arm in self.menu.offered():
            for by_arm in (pooled.pulls, pooled.precisions, pooled.bonus_totals, pooled.horizons):
                prefetch(by_arm, arm)
            for by_cluster in (centres.means, centres.inverse_pulls):
                prefetch(by_cluster[arm], self.clusters[0])
                prefetch(by_cluster[arm], self.clusters[self.count - 1])
            prefetch(self.pending.by_arm, arm)

    @virtual
    @kernel
    def _score_unpulled(self) -> None:
        """Their cells are out of date."""
        kmeans, estimates, variance = self.kmeans, self.estimates, 0.0
        pooled = kmeans.centres.arms
        for index in range(self.count):
            variance += self.excesses[index] / kmeans.centres.prior_pulls
        for place, arm in enumerate(self.menu.offered()):
            if kmeans.centres.is_unpulled(arm):
                mean = estimates.means[place] = kmeans.mean_of(kmeans.weights, arm)
                estimates.variances[place], self.precisions[place] = variance, pooled.prior_pulls
                estimates.horizons[place], estimates.least_bonuses[place] = pooled.exploration(
                    arm, mean, pooled.prior_pulls
                )

    @kernel
    def _list_clusters(self) -> float:
        """Returns Σ w·π / Σ w², the share of all pending decisions that will bear on this user."""
        overlap, focus, self.count = 0.0, 0.0, 0
        for cluster in range(self.kmeans.centres.count):
            weight, prior = self.kmeans.weights[cluster], self.kmeans.priors[cluster]
            if weight > _LEAST_WEIGHT:
                self.clusters[self.count], self.weights[self.count] = cluster, weight
                self.excesses[self.count] = max(weight - prior, 0.0) ** 2
                self.count += 1
                overlap += weight * prior
                focus += weight * weight
        return overlap / focus

    def arm_evidence(self, arms: Ints) -> tuple[Floats, Floats]:
        """A cluster with few pulls of an arm goes by all clusters'."""
        centres, pulls = self.kmeans.centres, self.kmeans.sums.pulls[arms].clip(0.0)
        gaps = self.kmeans.sums.successes[arms] - pulls * centres.arms.typical_mean
        borrowed = centres.prior_pulls / (pulls.sum(axis=1) + centres.arms.pulls_per_event())
        weights, totals = (
            (each + (borrowed * each.sum(axis=1))[:, None]) / (pulls + centres.prior_pulls)
            for each in (pulls, gaps)
        )
        return weights, totals

    def shift_priors(self, arms: Ints, offsets: Floats | float) -> None:
        self.kmeans.centres.arms.offsets[arms] = offsets
        self.kmeans.centres.arms.has_offsets |= bool(np.any(offsets))
