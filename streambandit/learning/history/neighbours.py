"""What a history says of each arm, for a user with given likes."""

import math

import numpy as np

from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.history.interactions import Interactions
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import prefetch
from streambandit.learning.state import Floats, ShortFloats, ShortInts, State, array, scratch

COSINE, WALK, NEAR_IGNORED, HAD, MISSED, CLOSEST, PROMISE = range(7)
"""The rows of `Neighbours.sums`."""
TERMS = 16
"""So many describe an arm. See `Neighbours.describe`."""
HAD_TERM, MISSED_TERM, NEAR_IGNORED_TERM, NEW_TERM = range(TERMS - 4, TERMS)
USERS, REACH, DAMPING, NORM = range(4)
_BROAD_SHARE = 5
"""The first fifth of the factors hold broad tastes, which are also a term of their own."""
_LEAST_NORM = 1e-6
"""Below it, an arm's factors are rounding errors, and have no direction."""
MOST_LIKES = 1000
"""Of one user's history are read, which bounds the time of a choice."""


class Neighbours(State):
    """The tables of the last fit, and one user's sums through them. `tables.py` makes them."""

    section = "neighbours"

    by_cosine: ShortInts = array("arm", "cosine neighbour")
    cosines: ShortFloats = array("arm", "cosine neighbour")
    by_walk: ShortInts = array("arm", "walk neighbour")
    walks: ShortFloats = array("arm", "walk neighbour")
    """Each arm's nearest, and how near they are, in units of the table's mean."""
    factors: ShortFloats = array("arm", "factor")
    strengths: ShortFloats = array("factor")
    """The weights of the factors in an inner product that favours the broad ones."""
    popularity: ShortFloats = array("popularity", "arm")
    """USERS is ln(1 + the arm's users), less that of a popular arm. REACH favours such arms on a
    shortlist, and is 0 for one that came after the fit. DAMPING is as in the SVD. NORM is that of
    its factors, by `strengths`."""
    sums: ShortFloats = array("user sum", "arm", scratch=True)
    taste: ShortFloats = array("factor", scratch=True)
    direction: ShortFloats = array("factor", scratch=True)
    """The sum of the user's likes, each scaled to norm 1."""
    weighted_direction: ShortFloats = array("factor", scratch=True)
    """An arm's factors times this, over its NORM, is its cosine with `direction`."""
    likes: float = scratch()
    ignored: float = scratch()

    @kernel
    def is_fitted(self) -> bool:
        return len(self.popularity) > 0

    @kernel
    def is_new(self, arm: int) -> bool:
        return not self.popularity[REACH, arm]

    @kernel
    def has_had(self, arm: int) -> bool:
        return bool(self.sums[HAD, arm])

    @callback
    def make_room(self) -> None:
        self.resize("user sum", PROMISE + 1)

    @kernel
    def load(self, history: Interactions, user: int) -> None:
        if not len(self.sums):
            self.make_room()
        self.likes = self.ignored = 0.0
        for row in range(PROMISE):
            sums = self.sums[row]
            for arm in range(len(sums)):
                sums[arm] = 0.0
        for factor in range(len(self.taste)):
            self.taste[factor] = self.direction[factor] = 0.0
        for place, entry in enumerate(history.of(user)):
            self.sums[HAD, entry.arm] = entry.pulls
            if place < MOST_LIKES:
                self._like(entry.arm, entry.counted_pulls)

    @kernel
    def add_rewards(self, counts: SparseCounts, user: int, usual: float) -> None:
        """An arm that earned more than `usual` from the user is liked. Any other was ignored."""
        for entry in counts.of(user):
            if entry.successes > usual * entry.pulls:
                self.add_click(entry.arm, entry.pulls)
            else:
                weight = min(entry.pulls, 1.0)
                self.ignored += weight
                self.sums[MISSED, entry.arm] = entry.pulls
                self._spread(entry.arm, NEAR_IGNORED, weight)

    @kernel
    def add_click(self, arm: int, weight: float) -> None:
        if not self.sums[HAD, arm]:
            self._like(arm, min(weight, 1.0))
        self.sums[HAD, arm] += min(weight, 1.0)

    @kernel
    def _like(self, arm: int, weight: float) -> None:
        self.likes += weight
        self._spread(arm, COSINE, weight)
        nearest, walks = self.by_walk[arm], self.walks[arm]
        sums, closest = self.sums[WALK], self.sums[CLOSEST]
        for place in range(len(nearest)):
            other, nearness = np.uint64(nearest[place]), np.float32(weight) * walks[place]
            sums[other] += nearness
            closest[other] = max(closest[other], nearness)  # One close match may outweigh many.
        factors, taste, direction = self.factors[arm], self.taste, self.direction
        damped = np.float32(weight * self.popularity[DAMPING, arm])
        normalised = np.float32(weight / max(self.popularity[NORM, arm], _LEAST_NORM))
        for factor in range(len(taste)):
            taste[factor] += damped * factors[factor]
            direction[factor] += normalised * factors[factor]

    @kernel
    def _spread(self, arm: int, row: int, weight: float) -> None:
        nearest, cosines, sums = self.by_cosine[arm], self.cosines[arm], self.sums[row]
        for place in range(len(nearest)):
            sums[np.uint64(nearest[place])] += np.float32(weight) * cosines[place]

    @kernel
    def finish_loading(self) -> None:
        weighted, square = self.weighted_direction, 0.0
        for factor in range(len(weighted)):
            weighted[factor] = self.strengths[factor] * self.direction[factor]
            square += weighted[factor] * self.direction[factor]
        for factor in range(len(weighted)):
            weighted[factor] /= max(math.sqrt(square), _LEAST_NORM)

    @kernel
    def promises(self) -> ShortFloats:
        """A quick score of every arm, to draw up a shortlist. It is infinite for a new one."""
        cosines, walks, had = self.sums[COSINE], self.sums[WALK], self.sums[HAD]
        found, reach = self.sums[PROMISE], self.popularity[REACH]
        for arm in range(len(found)):
            promise = (cosines[arm] + walks[arm] + had[arm] + np.float32(0.1)) * reach[arm]
            found[arm] = promise if promise else np.float32(math.inf)
        return found  # type: ignore[no-any-return]

    @kernel
    def prefetch(self, arm: int) -> None:
        for factor in range(0, len(self.taste), 16):
            prefetch(self.factors[arm], factor)
        for row in range(len(self.popularity)):
            prefetch(self.popularity[row], arm)

    @kernel
    def describe(self, arm: int, terms: Floats) -> None:
        """Fill `terms` for the user who is loaded."""
        sums, popularity, factors = self.sums, self.popularity, self.factors[arm]
        broad = len(factors) // _BROAD_SHARE
        fit = broad_fit = product = np.float32(0.0)
        for factor in range(len(factors)):
            broad_fit = fit if factor == broad else broad_fit
            fit += self.taste[factor] * factors[factor]
            product += self.weighted_direction[factor] * factors[factor]
        undamped = 1.0 / popularity[DAMPING, arm] if popularity[DAMPING, arm] else 0.0
        # A new arm's slot may have been that of some arm's neighbour.
        is_known, newness = 1.0 - self.is_new(arm), 1.0 / (1.0 + self.likes)
        terms[0] = is_known * math.log1p(sums[COSINE, arm])
        terms[1] = is_known * math.log1p(sums[WALK, arm])
        terms[2] = math.log1p(max(undamped * fit, 0.0))
        terms[3] = popularity[USERS, arm]
        terms[4] = newness * popularity[USERS, arm]
        terms[5], terms[6], terms[7] = newness, math.log1p(self.likes), math.log1p(self.ignored)
        terms[8] = is_known * math.log1p(sums[CLOSEST, arm])
        terms[9] = math.log1p(max(undamped * broad_fit, 0.0))
        terms[10] = product / max(popularity[NORM, arm], _LEAST_NORM)
        terms[11] = math.log1p(popularity[NORM, arm])
        terms[HAD_TERM] = math.log1p(sums[HAD, arm])
        terms[MISSED_TERM] = math.log1p(sums[MISSED, arm])
        terms[NEAR_IGNORED_TERM] = is_known * math.log1p(sums[NEAR_IGNORED, arm])
        terms[NEW_TERM] = 1.0 - is_known
