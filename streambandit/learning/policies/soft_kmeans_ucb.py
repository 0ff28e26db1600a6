"""The default policy: UCB on soft clusters, with each user's own evidence on top."""

import math

from streambandit.learning.clustering.self_sizing_kmeans import SelfSizingKMeans
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, array

_CLUSTER_OPTIMISM = 0.35
_USER_OPTIMISM = 1.6
_SETTLING_PULLS = 30.0
"""A user's own bonus has halved after so many visits: exploring pays best early."""
_HEADROOM_SHARE, _HEADROOM_PULLS = 0.5, 4.0
"""Near 1 the worse arm has the larger variance, and would win by the user's bonus. So that bonus
goes only half of the way to 1, unless κ is so small that the cluster says little of the user."""
_LEAST_WEIGHT = 1e-4


class SoftKMeansUCB(SelfSizingKMeans):
    """Chooses the arm with the highest prediction p plus two bonuses.

    One is for what is unknown of the user's clusters: √(c·p(1−p)·ln t·Σw²/n), where w is the
    membership. Squared weights let duplicate clusters share their counts, so spares cost no
    exploration. It is never less than the arm's bonus over all clusters, which keeps an unlucky
    arm from starving. The other is for what is unknown of the user: √(p(1−p)/(κ + n)).
    """

    arm_means: Floats = array("arm", scratch=True)
    arm_doubts: Floats = array("arm", scratch=True)
    own_pulls: Floats = array("arm", scratch=True)
    own_successes: Floats = array("arm", scratch=True)

    @kernel
    def weigh(self, user: int) -> int:
        cluster = self._load_membership(user)
        pending_share = self._blend_clusters()
        visits = self._lay_out_own_counts(user)
        self._score(pending_share, _USER_OPTIMISM * _SETTLING_PULLS / (_SETTLING_PULLS + visits))
        self._wipe_own_counts(user)
        self.menu.favour_best()
        return cluster

    @kernel
    def predict(self, user: int) -> None:
        self._load_membership(user)
        self._blend_clusters()
        self._lay_out_own_counts(user)
        means, pulls, successes = self.arm_means, self.own_pulls, self.own_successes
        for arm in self.menu.offered():
            self.menu.scores[arm] = self.spread.predict(means[arm], pulls[arm], successes[arm])
        self._wipe_own_counts(user)

    @kernel
    def _load_membership(self, user: int) -> int:
        """`load_weights`, with what the user's open windows already say."""
        cluster = self.load_weights(user)
        if self.waiting.first[user]:
            self._heed_early_rewards(user)
        return cluster

    @kernel
    def _score(self, pending_share: float, user_optimism: float) -> None:
        concentration, noise = self.spread.concentration, self.spread.noise
        cluster_optimism = _CLUSTER_OPTIMISM * self.log_rounds * noise
        means, doubts, pending = self.arm_means, self.arm_doubts, self.pending
        arm_pulls, bonus_successes = self.centres.arm_pulls, self.centres.bonus_successes
        pulls, successes, scores = self.own_pulls, self.own_successes, self.menu.scores
        for arm in range(len(scores)):  # All of them: a plain range runs several at a time.
            own_doubt = 1.0 / (concentration + pulls[arm])
            predicted = (concentration * means[arm] + successes[arm]) * own_doubt
            doubt = doubts[arm] / (1.0 + doubts[arm] * pending_share * pending[arm])
            cluster_bonus = math.sqrt(cluster_optimism * _coin_variance(predicted) * doubt)
            arm_bonus = bonus_successes[arm] / (arm_pulls[arm] + 1.0 + pending[arm])
            upper = predicted + concentration * own_doubt * max(cluster_bonus, arm_bonus)
            # At `predicted`, this would magnify the leader's lead and drown the bonuses above.
            user_bonus = user_optimism * math.sqrt(noise * _coin_variance(upper) * own_doubt)
            headroom = max(1.0 - upper, 0.0) * (_HEADROOM_SHARE + _HEADROOM_PULLS * own_doubt)
            scores[arm] = upper + min(user_bonus, headroom)

    @kernel
    def _blend_clusters(self) -> float:
        """Fill `arm_means` and `arm_doubts` from `weights`.

        Returns the share of everyone's pending decisions that will bear on this user's clusters.
        """
        means, doubts, centres = self.arm_means, self.arm_doubts, self.centres
        for arm in range(len(means)):
            means[arm] = doubts[arm] = 0.0
        overlap = focus = 0.0
        for cluster in range(centres.count):
            weight = self.weights[cluster]
            if weight > _LEAST_WEIGHT:
                overlap += weight * self.priors[cluster]
                focus += weight * weight
                their_means, their_doubts = centres.means[cluster], centres.doubts[cluster]
                for arm in range(len(means)):
                    means[arm] += weight * their_means[arm]
                    doubts[arm] += weight * weight * their_doubts[arm]
        return overlap / focus

    @kernel
    def _lay_out_own_counts(self, user: int) -> float:
        """Spread the user's sparse counts over the arms. Returns their total."""
        visits = 0.0
        for entry in self.users.of(user):
            self.own_pulls[entry.arm] = entry.pulls
            self.own_successes[entry.arm] = entry.successes
            visits += entry.pulls
        for entry in self.waiting.of(user):
            self.own_pulls[entry.arm] += entry.counted_pulls
            self.own_successes[entry.arm] += entry.counted_successes
        return visits

    @kernel
    def _wipe_own_counts(self, user: int) -> None:
        for entry in self.users.of(user):
            self.own_pulls[entry.arm] = self.own_successes[entry.arm] = 0.0
        for entry in self.waiting.of(user):
            self.own_pulls[entry.arm] = self.own_successes[entry.arm] = 0.0

    @kernel
    def _heed_early_rewards(self, user: int) -> None:
        """A click whose window is open already says which cluster its user is in."""
        weights = self.weights
        for cluster in range(self.centres.count):
            self.former[cluster] = weights[cluster]
            weights[cluster] = 0.0
        for entry in self.waiting.of(user):
            self.add_log_likelihood(
                weights, entry.arm, entry.counted_pulls, entry.counted_successes
            )
        self.normalise(weights, self.former)


@kernel
def _coin_variance(mean: float) -> float:
    return max(mean * (1.0 - mean), 0.0)
