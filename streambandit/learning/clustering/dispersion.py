"""How far users stand from their cluster, learned from the stream."""

import math

from streambandit.learning.evidence.schedule import MEMORY_REWARDS
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import State

PRIOR_CORRELATION, _PRIOR_INFORMATION = 0.02, 200.0
"""Users start close to their cluster, until a few hundred repeated pulls say otherwise."""
_LEAST_CORRELATION, _MOST_CORRELATION = 5e-4, 0.6
"""So that κ stays finite, and the cluster always has a say."""


class Dispersion(State):
    """A user's rate on an arm is Beta(κθ, κ(1−θ)) about their cluster's θ.

    Two rewards of one user on one arm then have correlation ρ = 1/(κ+1), which is fitted by
    running Gauss-Newton steps on the log loss of the prediction made before each reward.
    """

    concentration: float = 1.0 / PRIOR_CORRELATION - 1.0
    """κ. The paper's model, where users are exact copies of their type, is κ = ∞."""
    evidence: float
    information: float

    @kernel
    def predict(self, mean: float, pulls: float, successes: float) -> float:
        """(κθ + s)/(κ + n)."""
        return (self.concentration * mean + successes) / (self.concentration + pulls)

    @kernel
    def note(
        self,
        mean: float,
        pulls: float,
        successes: float,
        reward: float,
        weight: float,
        noise: float,
    ) -> None:
        """Score the prediction for a user who had these counts before `reward`."""
        if pulls > 0.0:
            keep, predicted = 1.0 - 1.0 / MEMORY_REWARDS, self.predict(mean, pulls, successes)
            correlation = 1.0 / (self.concentration + 1.0)
            slope = (successes - pulls * mean) / (1.0 + (pulls - 1.0) * correlation) ** 2
            gain = weight * slope / (noise * (predicted * (1.0 - predicted) + 1e-4 * noise))
            self.evidence = keep * self.evidence + gain * (reward - predicted + slope * correlation)
            self.information = keep * self.information + gain * slope

    @kernel
    def refresh(self) -> None:
        evidence = self.evidence + _PRIOR_INFORMATION * PRIOR_CORRELATION
        correlation = evidence / (self.information + _PRIOR_INFORMATION)
        self.concentration = (
            1.0 / min(max(correlation, _LEAST_CORRELATION), _MOST_CORRELATION) - 1.0
        )


@kernel
def table_count(prior: float, count: float) -> float:
    """How much of a user's count speaks for their cluster: close to α(ψ(α+n) − ψ(α))."""
    if count <= 1.0:
        return count
    return 1.0 + prior * math.log((prior + count - 0.5) / (prior + 0.5))
