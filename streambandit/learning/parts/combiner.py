"""How far to trust each part, judged by what all of them predicted before each reward."""

from streambandit.learning.clustering.soft_kmeans import SMALL_CATALOGUE, SoftKMeans
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Dispatching, Flags, Floats, array, linked, scratch

INPUTS = 8
LEVELS = 4
_PRIOR_INFORMATION = 5.0
"""How firmly a weight holds to its start."""
_MEMORY_EVENTS = 5000.0
"""Evidence is counted in `ArmMeans.pulls_per_event`, so that rare rewards get more time."""
_CHANCE_GAIN, _LEAST_GAIN = 8.0, 0.004
"""The log likelihood that a part must add once its trial is over: in all, and for each event."""
_LEAST_WEIGHT = 0.25
"""Less is not worth the time of scoring. None is above 1, which would feed on its own choices."""


class Combiner(Dispatching):
    """Stacking: non-negative least squares of the errors that are left, on the parts' corrections.

    There are weights for each level of history, since a context may tell only what a regular's own
    rewards do. A part with no weight is not scored, and adds neither to the mean nor to the bonus.
    """

    section = "combiner"

    kmeans: SoftKMeans = linked()
    gram: Floats = array(LEVELS, INPUTS, INPUTS)
    moments: Floats = array(LEVELS, INPUTS)
    slopes: Floats = array(LEVELS, INPUTS, fill=1.0)
    events: Floats = array(INPUTS)
    """Those that each input has seen lately."""
    trials: Floats = array(INPUTS)
    """Those that it has seen in all, for each arm."""
    is_off: Flags = array(INPUTS)
    trial_events: Floats = array(INPUTS, scratch=True)
    corrections: Floats = array(INPUTS, scratch=True)
    total: float = scratch()
    """Of the weighted corrections."""
    has_corrections: bool = scratch()
    end: int
    """No input at or above this has ever had one."""
    known_level: int = scratch(-1)
    """That of the user who is being scored or learned from, once a part has asked."""

    @kernel
    def level(self, user: int) -> int:
        """0 for a first visit, and one more for each time that the user's visits go up fourfold."""
        if self.known_level < 0:
            visits, self.known_level = 0.0, 0
            for entry in self.kmeans.users.of(user):
                visits += entry.pulls
            while visits >= 1 << 2 * self.known_level and self.known_level < LEVELS - 1:
                self.known_level += 1
        return self.known_level

    @kernel
    def weight(self, number: int, user: int) -> float:
        slope = 0.0 if self.is_off[number] else self.slopes[self.level(user), number]
        return slope if slope > _LEAST_WEIGHT else 0.0

    @kernel
    def propose(self, number: int, user: int, correction: float, trial_events: float) -> float:
        """Take a part's correction to the reward that is being learned, and return it weighted."""
        self.corrections[number], self.end = correction, max(self.end, number + 1)
        self.trial_events[number], self.has_corrections = trial_events, True
        weighted = self.weight(number, user) * correction
        self.total += weighted
        return weighted

    @virtual
    @kernel
    def learn(self, user: int, reward: float, predicted: float, weight: float) -> None:
        """Add to the normal equations, and take one Gauss-Seidel sweep."""
        arms, level, corrections = self.kmeans.centres.arms, self.level(user), self.corrections
        typical = (min(max(predicted, 0.0), 1.0) + arms.overall_mean) / 2.0
        precision = weight / (arms.scale.noise * typical * (1.0 - typical))
        error, events = reward - predicted + self.total, weight / arms.pulls_per_event()
        gram, moments, slopes = self.gram[level], self.moments[level], self.slopes[level]
        keep = 1.0 - events / _MEMORY_EVENTS
        for one in range(self.end):
            weighted = precision * corrections[one]
            moments[one] = keep * moments[one] + weighted * error
            for other in range(self.end):
                gram[one, other] = keep * gram[one, other] + weighted * corrections[other]
        for one in range(self.end):
            if corrections[one]:
                left = moments[one] + _PRIOR_INFORMATION * (self.trial_events[one] > 0.0)
                for other in range(self.end):
                    if other != one and not self.is_off[other]:
                        left -= gram[one, other] * slopes[other]
                slope = left / (gram[one, one] + _PRIOR_INFORMATION)
                slopes[one], corrections[one] = min(max(slope, 0.0), 1.0), 0.0
                self._judge(one, events)
        self.total, self.has_corrections = 0.0, False

    @kernel
    def _judge(self, number: int, events: float) -> None:
        gain = 0.0
        for level in range(LEVELS):
            gain += self.slopes[level, number] ** 2 * self.gram[level, number, number] / 2.0
        self.events[number] += events * (1.0 - self.events[number] / _MEMORY_EVENTS)
        self.trials[number] += events / min(self.kmeans.menu.in_service_count, SMALL_CATALOGUE)
        earns = gain > _CHANCE_GAIN + _LEAST_GAIN * self.events[number]
        self.is_off[number] = not earns and self.trials[number] > self.trial_events[number]
