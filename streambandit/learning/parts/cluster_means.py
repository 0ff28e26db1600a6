"""What the user's clusters have earned on each arm."""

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

    @kernel
    def score(self, user: int) -> None:
        estimates, pending = self.estimates, self.pending
        estimates.cluster, estimates.rival_share = self.kmeans.load_weights(user), 0.0
        if pending.by_user.first[user]:
            self.kmeans.add_early_rewards(user, pending.by_user)
        centres, arms, share = self.kmeans.centres, self.menu.offered(), self._list_clusters()
        if len(centres.arm_pulls) > SMALL_CATALOGUE and self.menu.limited_count:
            self._prefetch()
        for place in range(len(arms)):
            arm, mean, variance = arms[place], 0.0, 0.0
            for index in range(self.count):
                cluster, weight = self.clusters[index], self.weights[index]
                mean += weight * centres.means[arm, cluster]
                variance += weight * weight * centres.inverse_pulls[arm, cluster]
            estimates.means[place], estimates.variances[place] = mean, variance
            self._finish(place, arm, centres.arm_pulls[arm], centres.bonus_successes[arm], share)
        if self.kmeans.is_stale:
            self._score_unpulled(share)

    @virtual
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
    def _score_unpulled(self, share: float) -> None:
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
                self._finish(place, arm, pulls, bonus, share)
                has_plain = is_plain

    @kernel
    def _finish(self, place: int, arm: int, pulls: float, bonus: float, share: float) -> None:
        variances, waiting = self.estimates.variances, self.pending.by_arm[arm]
        variances[place] /= 1.0 + variances[place] * share * waiting
        self.estimates.least_bonuses[place] = bonus / (pulls + 1.0 + waiting)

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
