"""How far to trust a part of the model, judged by what it predicted before each reward."""

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, State, array

LEVELS = 4
_LEAST_VARIANCE = 1e-3


class Blend(State):
    """The weighted least squares slope of the errors made without the part, on its corrections.

    A part may keep a slope for each of some levels, such as how well the user is known.
    """

    evidence: Floats = array(LEVELS)
    information: Floats = array(LEVELS)
    counts: Floats = array(LEVELS)

    @kernel
    def note(
        self, level: int, correction: float, error: float, weight: float, mean: float, keep: float
    ) -> None:
        """`mean` says how noisy the reward is, and `keep` how much of the past still counts."""
        gain = weight * correction / max(mean * (1.0 - mean), _LEAST_VARIANCE)
        self.evidence[level] = keep * self.evidence[level] + gain * error
        self.information[level] = keep * self.information[level] + gain * correction
        self.counts[level] = keep * self.counts[level] + weight

    @kernel
    def slope(self, level: int, prior_information: float) -> float:
        """It starts at 1."""
        evidence = self.evidence[level] + prior_information
        return float(max(evidence / (self.information[level] + prior_information), 0.0))

    @kernel
    def gain(self, level: int) -> float:
        """Roughly the log likelihood that the part has added."""
        return float(max(self.evidence[level], 0.0) ** 2 / (2.0 * self.information[level] + 1e-9))
