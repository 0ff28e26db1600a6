"""What the user's clusters have earned on each arm."""

from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.evidence.cluster_sums import ClusterSums
from streambandit.learning.evidence.pending import Pending
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.state import Floats, Ints, linked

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

    @kernel
    def score(self, user: int) -> None:
        estimates, centres, pending = self.estimates, self.kmeans.centres, self.pending
        estimates.cluster, estimates.rival_share = self.kmeans.load_weights(user), 0.0
        if pending.by_user.first[user]:
            self.kmeans.add_early_rewards(user, pending.by_user)
        pending_share = self._blend_clusters()
        variances, arms = estimates.variances, self.menu.offered()
        for place in range(len(arms)):
            arm = arms[place]
            waiting = pending.by_arm[arm]
            variances[place] /= 1.0 + variances[place] * pending_share * waiting
            pulls = centres.arm_pulls[arm] + 1.0 + waiting
            estimates.least_bonuses[place] = centres.bonus_successes[arm] / pulls

    @kernel
    def _blend_clusters(self) -> float:
        """Returns the share of everyone's pending decisions that will bear on these clusters."""
        kmeans, menu = self.kmeans, self.menu
        means, variances = self.estimates.means, self.estimates.variances
        for place in range(len(menu.offered())):
            means[place] = variances[place] = 0.0
        overlap = focus = 0.0
        for cluster in range(kmeans.centres.count):
            weight = kmeans.weights[cluster]
            if weight > _LEAST_WEIGHT:
                overlap += weight * kmeans.priors[cluster]
                focus += weight * weight
                menu.add_by_place(means, weight, kmeans.centres.means[cluster])
                menu.add_by_place(variances, weight * weight, kmeans.centres.inverse_pulls[cluster])
        return overlap / focus

    def refresh(self, arms: Ints) -> None:
        self.kmeans.refresh_arms(arms)

    def arm_evidence(self, arms: Ints) -> tuple[Floats, Floats]:
        return self.kmeans.centres.arm_evidence(self.sums, arms, self.kmeans.dispersion.noise)

    def shift_priors(self, arms: Ints, offsets: Floats | float, explained: float) -> None:
        self.kmeans.centres.offsets[arms] = offsets
        self.kmeans.centres.credits[arms] = _CREDIT_PULLS * explained / (1.0 - explained)
