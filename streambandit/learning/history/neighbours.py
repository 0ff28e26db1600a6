"""What a history says of each arm, for a user with given likes."""

import math

import numpy as np

from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.history.interactions import Interactions
from streambandit.learning.jit.calls import callback
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, ShortFloats, ShortInts, State, array, scratch

COSINE, WALK, NEAR_IGNORED, HAD, MISSED, CLOSEST, PROMISE = range(7)
"""The rows of `Neighbours.sums`. The first two are also the tables of `nearest`."""
TERMS = 14
"""So many describe an arm. See `Neighbours.describe`."""
HAD_TERM, MISSED_TERM, NEAR_IGNORED_TERM, NEW_TERM = range(TERMS - 4, TERMS)
USERS, REACH, DAMPING = range(3)
_BROAD_SHARE = 5
"""The first fifth of the factors hold broad tastes, which are also a term of their own."""
MOST_LIKES = 1000
"""Of one user's history are read, which bounds the time of a choice."""


class Neighbours(State):
    """The tables of the last fit, and one user's sums through them. `tables.py` makes them."""

    section = "neighbours"

    nearest: ShortInts = array("arm", 2, "neighbour")
    nearness: ShortFloats = array("arm", 2, "neighbour")
    """In units of a table's mean."""
    factors: ShortFloats = array("arm", "factor")
    popularity: ShortFloats = array("popularity", "arm")
    """USERS is ln(1 + the arm's users), less that of a popular arm. REACH favours such arms on a
    shortlist, and is 0 for one that came after the fit. DAMPING is as in the SVD."""
    sums: ShortFloats = array("user sum", "arm", scratch=True)
    taste: ShortFloats = array("factor", scratch=True)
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
            self.taste[factor] = 0.0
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
                self._spread(entry.arm, COSINE, NEAR_IGNORED, weight)

    @kernel
    def add_click(self, arm: int, weight: float) -> None:
        if not self.sums[HAD, arm]:
            self._like(arm, min(weight, 1.0))
        self.sums[HAD, arm] += min(weight, 1.0)

    @kernel
    def _like(self, arm: int, weight: float) -> None:
        self.likes += weight
        self._spread(arm, COSINE, COSINE, weight)
        self._spread(arm, WALK, WALK, weight)
        nearest, nearness = self.nearest[arm, WALK], self.nearness[arm, WALK]
        closest = self.sums[CLOSEST]  # One close match may say more than many loose ones.
        for place in range(len(nearest)):
            closest[nearest[place]] = max(closest[nearest[place]], weight * nearness[place])
        factors, taste, scale = self.factors[arm], self.taste, self.popularity[DAMPING, arm]
        for factor in range(len(taste)):
            taste[factor] += weight * scale * factors[factor]

    @kernel
    def _spread(self, arm: int, table: int, row: int, weight: float) -> None:
        nearest, nearness, sums = (
            self.nearest[arm, table],
            self.nearness[arm, table],
            self.sums[row],
        )
        for place in range(len(nearest)):
            sums[nearest[place]] += weight * nearness[place]

    @kernel
    def promises(self) -> ShortFloats:
        """A quick score of every arm, to draw up a shortlist. It is 0 for a new one."""
        cosines, walks, had = self.sums[COSINE], self.sums[WALK], self.sums[HAD]
        found, reach = self.sums[PROMISE], self.popularity[REACH]
        for arm in range(len(found)):
            found[arm] = (cosines[arm] + walks[arm] + had[arm] + np.float32(0.1)) * reach[arm]
        return found  # type: ignore[no-any-return]

    @kernel
    def describe(self, arm: int, terms: Floats) -> None:
        """Fill `terms` for the user who is loaded."""
        sums, broad = self.sums, len(self.taste) // _BROAD_SHARE
        broad_fit = self._fit(arm, 0, broad)
        # A new arm's slot may have been that of some arm's neighbour.
        is_known, newness = 1.0 - self.is_new(arm), 1.0 / (1.0 + self.likes)
        terms[0] = is_known * math.log1p(sums[COSINE, arm])
        terms[1] = is_known * math.log1p(sums[WALK, arm])
        terms[2] = math.log1p(max(broad_fit + self._fit(arm, broad, len(self.taste)), 0.0))
        terms[3] = self.popularity[USERS, arm]
        terms[4] = newness * self.popularity[USERS, arm]
        terms[5], terms[6], terms[7] = newness, math.log1p(self.likes), math.log1p(self.ignored)
        terms[8] = is_known * math.log1p(sums[CLOSEST, arm])
        terms[9] = math.log1p(max(broad_fit, 0.0))
        terms[HAD_TERM] = math.log1p(sums[HAD, arm])
        terms[MISSED_TERM] = math.log1p(sums[MISSED, arm])
        terms[NEAR_IGNORED_TERM] = is_known * math.log1p(sums[NEAR_IGNORED, arm])
        terms[NEW_TERM] = 1.0 - is_known

    @kernel
    def _fit(self, arm: int, first: int, end: int) -> float:
        """The product of the user's taste and the arm, on these factors."""
        factors, taste, fit = self.factors[arm][first:end], self.taste[first:end], 0.0
        for factor in range(len(taste)):
            fit += taste[factor] * factors[factor]
        return float(fit / self.popularity[DAMPING, arm]) if fit else 0.0
