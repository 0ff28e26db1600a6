"""The default policy's formulas: an upper confidence bound for each arm, for one user."""

import math

from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.evidence.pending import ANONYMOUS, Pending
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.regression.tastes import Tastes
from streambandit.learning.state import Floats, State, array, linked

_CLUSTER_OPTIMISM = 0.35
_USER_OPTIMISM = 1.6
_SETTLING_PULLS = 30.0
"""A user's own bonus has halved after so many visits: exploring pays best early."""
_HEADROOM_SHARE, _HEADROOM_PULLS = 0.5, 4.0
"""Near 1 the worse arm has the larger variance, and would win by the user's bonus. So that bonus
goes only half of the way to 1, unless κ is so small that the cluster says little of the user."""
_LEAST_WEIGHT = 1e-4


class SoftUCBScores(State):
    """An arm's score is its prediction p plus two bonuses.

    One is for what is unknown of the user's clusters: √(c·p(1−p)·ln t·Σw²/n), where w is the
    membership. Squared weights let duplicate clusters share their counts, so spares cost no
    exploration. It is never less than the arm's bonus over all clusters, which keeps an unlucky
    arm from starving. The other is for what is unknown of the user: √(p(1−p)/(κ + n)).
    """

    kmeans: SoftKMeans = linked()
    tastes: Tastes = linked()
    arm_means: Floats = array("arm", scratch=True)
    arm_inverse_pulls: Floats = array("arm", scratch=True)
    own_pulls: Floats = array("arm", scratch=True)
    own_successes: Floats = array("arm", scratch=True)

    @kernel
    def fill_bounds(self, user: int, pending: Pending) -> int:
        """Fill the menu's scores, and return the user's cluster."""
        cluster = self._load_membership(user, pending)
        pending_share = self._blend_clusters()
        self._blend_tastes(user)
        visits = self._load_own_counts(user, pending)
        user_optimism = _USER_OPTIMISM * _SETTLING_PULLS / (_SETTLING_PULLS + visits)
        self._score(pending.by_arm, pending_share, 0.0 if user == ANONYMOUS else user_optimism)
        self._clear_own_counts(user, pending)
        return cluster

    @kernel
    def fill_predictions(self, user: int, pending: Pending) -> None:
        self._load_membership(user, pending)
        self._blend_clusters()
        self._blend_tastes(user)
        self._load_own_counts(user, pending)
        means, pulls, successes = self.arm_means, self.own_pulls, self.own_successes
        menu, dispersion = self.kmeans.menu, self.kmeans.dispersion
        for arm in menu.offered():
            menu.scores[arm] = dispersion.predict(means[arm], pulls[arm], successes[arm])
        self._clear_own_counts(user, pending)

    @kernel
    def _load_membership(self, user: int, pending: Pending) -> int:
        cluster = self.kmeans.load_weights(user)
        if pending.by_user.first[user]:
            self.kmeans.add_early_rewards(user, pending.by_user)
        return cluster

    @kernel
    def _score(self, pending: Floats, pending_share: float, user_optimism: float) -> None:
        kmeans, centres = self.kmeans, self.kmeans.centres
        concentration, noise = kmeans.dispersion.concentration, kmeans.dispersion.noise
        cluster_optimism = _CLUSTER_OPTIMISM * kmeans.log_rounds * noise
        means, inverse_pulls = self.arm_means, self.arm_inverse_pulls
        arm_pulls, bonus_successes = centres.arm_pulls, centres.bonus_successes
        pulls, successes, scores = self.own_pulls, self.own_successes, kmeans.menu.scores
        share, taste_bonuses = self.tastes.share, self.tastes.bonuses
        for arm in range(len(scores)):  # All of them: a plain range runs several at a time.
            own_weight = 1.0 / (concentration + pulls[arm])
            predicted = (concentration * means[arm] + successes[arm]) * own_weight
            inverse = inverse_pulls[arm] / (1.0 + inverse_pulls[arm] * pending_share * pending[arm])
            cluster_bonus = math.sqrt(cluster_optimism * _coin_variance(predicted) * inverse)
            arm_bonus = bonus_successes[arm] / (arm_pulls[arm] + 1.0 + pending[arm])
            bonus = (1.0 - share) * max(cluster_bonus, arm_bonus) + share * taste_bonuses[arm]
            upper = predicted + concentration * own_weight * bonus
            # At `predicted`, this would magnify the leader's lead and drown the bonuses above.
            user_bonus = user_optimism * math.sqrt(noise * _coin_variance(upper) * own_weight)
            headroom = max(1.0 - upper, 0.0) * (_HEADROOM_SHARE + _HEADROOM_PULLS * own_weight)
            scores[arm] = upper + min(user_bonus, headroom)

    @kernel
    def _blend_clusters(self) -> float:
        """Fill `arm_means` and `arm_inverse_pulls` from `weights`.

        Returns the share of everyone's pending decisions that will bear on this user's clusters.
        """
        means, inverse_pulls, centres = self.arm_means, self.arm_inverse_pulls, self.kmeans.centres
        for arm in range(len(means)):
            means[arm] = inverse_pulls[arm] = 0.0
        overlap = focus = 0.0
        for cluster in range(centres.count):
            weight = self.kmeans.weights[cluster]
            if weight > _LEAST_WEIGHT:
                overlap += weight * self.kmeans.priors[cluster]
                focus += weight * weight
                their_means = centres.means[cluster]
                their_inverse_pulls = centres.inverse_pulls[cluster]
                for arm in range(len(means)):
                    means[arm] += weight * their_means[arm]
                    inverse_pulls[arm] += weight * weight * their_inverse_pulls[arm]
        return overlap / focus

    @kernel
    def _blend_tastes(self, user: int) -> None:
        if self.tastes.share:
            self.tastes.score(user)
            means, by_taste = self.arm_means, self.tastes.means
            for arm in range(len(means)):
                means[arm] += self.tastes.share * (by_taste[arm] - means[arm])

    @kernel
    def _load_own_counts(self, user: int, pending: Pending) -> float:
        """Spread the user's sparse counts over the arms. Returns their total."""
        visits = 0.0
        for entry in self.kmeans.users.of(user):
            self.own_pulls[entry.arm] = entry.pulls
            self.own_successes[entry.arm] = entry.successes
            visits += entry.pulls
        for entry in pending.by_user.of(user):
            self.own_pulls[entry.arm] += entry.counted_pulls
            self.own_successes[entry.arm] += entry.counted_successes
        return visits

    @kernel
    def _clear_own_counts(self, user: int, pending: Pending) -> None:
        for entry in self.kmeans.users.of(user):
            self.own_pulls[entry.arm] = self.own_successes[entry.arm] = 0.0
        for entry in pending.by_user.of(user):
            self.own_pulls[entry.arm] = self.own_successes[entry.arm] = 0.0


@kernel
def _coin_variance(mean: float) -> float:
    return max(mean * (1.0 - mean), 0.0)
