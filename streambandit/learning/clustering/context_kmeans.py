"""Online k-means on contexts."""

import math

import numpy as np

from streambandit.learning.context import Context
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Flags, Floats, Ints, State, array

CENTRES = 32
"""An arm's regression costs the square of this."""
HASHED_COORDINATES = 16
"""Each category is a random corner of a cube, so that combinations of them form clusters too."""
_TEMPERATURE = 0.75
"""In typical distances: a context belongs to a few neighbours, which smooths the regression."""
_LEAST_MEMBERSHIP = 0.01
"""Less is dropped, since a term that is 0 costs no time."""
_MEMORY_VISITS = 200.0
"""Of the typical distance, which shrinks as the centres settle."""
_EMPTY = 1e-9


class ContextKMeans(State):
    """A centre is the mean of the contexts that it has won. A busy one wins less readily, so that
    all are used wherever the first fell (frequency-sensitive competitive learning).
    """

    counts: Floats = array("centre", shared=True, decays=True)
    totals: Floats = array("coordinate", "centre", shared=True, decays=True)
    centres: Floats = array("coordinate", "centre")
    typical_distance: float
    """From a context to its nearest centre. All distances here are squared."""
    visits: float
    point: Floats = array("coordinate", scratch=True)
    distances: Floats = array("centre", scratch=True)

    def refresh(self) -> None:
        self.centres[:] = _means(self.totals, self.counts)

    def matched(self, totals: Floats, counts: Floats) -> Ints:
        """Our centre for each of another partition's: the pairing that adds the least variance."""
        from scipy.optimize import linear_sum_assignment

        gaps = _means(totals, counts)[:, :, None] - _means(self.totals, self.counts)[:, None, :]
        sizes = np.maximum(counts[:, None], _EMPTY), np.maximum(self.counts, _EMPTY)
        costs = (gaps**2).sum(axis=0) * sizes[0] * sizes[1] / (sizes[0] + sizes[1])
        return np.asarray(linear_sum_assignment(costs - 1e-3 * np.eye(CENTRES))[1])

    @kernel
    def locate(self, context: Context, is_seen: Flags, membership: Floats) -> None:
        """Fill in the context's share in each cluster.

        A category that was never seen could be any. So it is left out, and the context is shared
        more widely, by the clusters' sizes."""
        is_new = self._measure(context, is_seen)
        nearest, total = self._nearest_distance(), 0.0
        width = _TEMPERATURE * (self.typical_distance + (nearest if is_new else 0.0)) + _EMPTY
        for centre in range(CENTRES):
            share = math.exp((nearest - self.distances[centre]) / width)
            is_member = self.counts[centre] > _EMPTY and share > _LEAST_MEMBERSHIP
            size = self.counts[centre] if is_new else 1.0
            membership[centre] = share * size if is_member else 0.0
            total += membership[centre]
        shrink(membership, 1.0 / max(total, _EMPTY))

    @kernel
    def learn(self) -> None:
        """From the context that was last located."""
        nearest, winner, least = self._nearest_distance(), 0, math.inf
        if nearest < math.inf:
            self.visits = min(self.visits + 1.0, _MEMORY_VISITS)
            self.typical_distance += (nearest - self.typical_distance) / self.visits
        for centre in range(CENTRES):
            count = self.counts[centre]
            cost = self.distances[centre] * math.sqrt(count) if count > _EMPTY else _EMPTY
            if cost < least:
                winner, least = centre, cost
        self.counts[winner] += 1.0
        for axis in range(len(self.point)):
            self.totals[axis, winner] += self.point[axis]
            self.centres[axis, winner] = self.totals[axis, winner] / self.counts[winner]

    @kernel
    def decay(self, factor: float) -> None:
        shrink(self.counts, factor)
        shrink(self.totals, factor)

    @kernel
    def _measure(self, context: Context, is_seen: Flags) -> bool:
        """Says whether a category is new."""
        is_new = False
        point, distances, step = self.point, self.distances, HASHED_COORDINATES**-0.5
        for axis in range(len(point)):
            is_hashed = axis < HASHED_COORDINATES
            point[axis] = 0.0 if is_hashed else context.scores[axis - HASHED_COORDINATES]
        for code in context.categories[: context.category_count]:
            is_new |= not is_seen[code % len(is_seen)]
            for axis in range(HASHED_COORDINATES * is_seen[code % len(is_seen)]):
                point[axis] += step * (2 * (code >> 30 - axis & 1) - 1)
        for centre in range(CENTRES):
            distances[centre] = 0.0
        for axis in range(len(point)):
            value, centres = point[axis], self.centres[axis]
            for centre in range(CENTRES):
                distances[centre] += (value - centres[centre]) ** 2
        return is_new

    @kernel
    def _nearest_distance(self) -> float:
        nearest = math.inf
        for centre in range(CENTRES):
            if self.counts[centre] > _EMPTY:
                nearest = min(nearest, self.distances[centre])
        return nearest


def _means(totals: Floats, counts: Floats) -> Floats:
    return np.where(counts > _EMPTY, totals / np.maximum(counts, _EMPTY), 0.0)
