"""What the user has earned on each arm themselves."""

import numpy as np

from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.evidence.pending import ANONYMOUS, Pending
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.state import Floats, Ints, array, linked


class OwnRewards(Part):
    """The Beta posterior p = (κθ + s)/(κ + n), from the mean θ so far and the user's s out of n."""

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
        estimates, concentration = self.estimates, self.kmeans.dispersion.concentration
        estimates.visits, is_known = self._load_counts(user), 1.0 * (user != ANONYMOUS)
        means, variances, bonuses = estimates.means, estimates.variances, estimates.least_bonuses
        pulls, successes, own_weights = self.pulls, self.successes, estimates.own_weights
        for place in range(len(self.menu.offered())):
            own_weight = 1.0 / (concentration + pulls[place])
            means[place] += (successes[place] - pulls[place] * means[place]) * own_weight
            variances[place] *= (concentration * own_weight) ** 2
            bonuses[place] *= concentration * own_weight
            own_weights[place] = is_known * own_weight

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
