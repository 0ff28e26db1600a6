"""What the user has earned on each arm themselves, and the upper confidence bounds."""

import math

import numpy as np

from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.evidence.pending import ANONYMOUS, Pending
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.state import Floats, Ints, array, linked

_CLUSTER_OPTIMISM = 0.35
_USER_OPTIMISM = 1.6
_HALVING_PULLS = 30.0
"""A user's own bonus has halved after so many visits: exploring pays best early."""
_HEADROOM_SHARE, _HEADROOM_PULLS = 0.5, 4.0
"""Near 1 the worse arm has the larger variance, and would win by the user's bonus. So that bonus
goes only half of the way to 1, unless κ is so small that the cluster says little of the user."""


class OwnRewards(Part):
    """The Beta posterior p = (κθ + s)/(κ + n), from the mean θ so far and the user's s out of n.

    The bound is p plus two bonuses. One is for what is unknown of θ, whose variance is v:
    √(c·p(1−p)·ln t·v). The other is for what is unknown of the user: √(p(1−p)/(κ + n)).
    """

    section = "own_rewards"

    kmeans: SoftKMeans = linked()
    users: SparseCounts = linked()
    menu: Menu = linked()
    pending: Pending = linked()
    pulls: Floats = array("arm", scratch=True)
    successes: Floats = array("arm", scratch=True)
    """The user's, by place among the arms on offer."""
    places: Ints = array("arm", scratch=True)
    """Each arm's place. Those of arms that are not on offer are stale."""

    @kernel
    def score(self, user: int) -> None:
        visits, estimates = self._load_counts(user), self.estimates
        user_optimism = _USER_OPTIMISM * _HALVING_PULLS / (_HALVING_PULLS + visits)
        user_optimism *= user != ANONYMOUS
        concentration, noise = self.kmeans.dispersion.concentration, self.kmeans.dispersion.noise
        cluster_optimism, share = (
            _CLUSTER_OPTIMISM * self.kmeans.log_rounds * noise,
            estimates.rival_share,
        )
        means, variances, bounds = estimates.means, estimates.variances, estimates.bounds
        least_bonuses, rival_bonuses = estimates.least_bonuses, estimates.rival_bonuses
        pulls, successes = self.pulls, self.successes
        for place in range(len(self.menu.offered())):
            own_weight = 1.0 / (concentration + pulls[place])
            surprise = successes[place] - pulls[place] * means[place]
            mean = means[place] = means[place] + surprise * own_weight
            bonus = math.sqrt(cluster_optimism * _bernoulli_variance(mean) * variances[place])
            bonus = (1.0 - share) * max(bonus, least_bonuses[place]) + share * rival_bonuses[place]
            upper = mean + concentration * own_weight * bonus
            # At `mean`, this would magnify the leader's lead and drown the bonuses above.
            user_bonus = user_optimism * math.sqrt(noise * _bernoulli_variance(upper) * own_weight)
            headroom = max(1.0 - upper, 0.0) * (_HEADROOM_SHARE + _HEADROOM_PULLS * own_weight)
            bounds[place] = upper + min(user_bonus, headroom)

    @kernel
    def learn(self) -> None:
        seen = self.observation
        own = self.users.entries[self.users.find(seen.user, seen.arm)]
        seen.predicted = self.kmeans.dispersion.predict(seen.predicted, own.pulls, own.successes)

    @kernel
    def _load_counts(self, user: int) -> float:
        """With the rewards whose windows are still open. Returns the user's visits."""
        arms, pulls, successes, visits = self.menu.offered(), self.pulls, self.successes, 0.0
        places, count = self.places, len(arms)
        for place in range(count):
            places[np.uint64(arms[place])], pulls[place], successes[place] = place, 0.0, 0.0
        for entry in self.users.of(user):
            place, visits = places[entry.arm], visits + entry.pulls
            if place < count and arms[place] == entry.arm:
                pulls[place], successes[place] = entry.pulls, entry.successes
        for entry in self.pending.by_user.of(user):
            place = places[entry.arm]
            if place < count and arms[place] == entry.arm:
                pulls[place] += entry.counted_pulls
                successes[place] += entry.counted_successes
        return visits


@kernel
def _bernoulli_variance(mean: float) -> float:
    return max(mean * (1.0 - mean), 0.0)
