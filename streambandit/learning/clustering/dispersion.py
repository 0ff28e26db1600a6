"""How far users stand from their cluster, and how noisy rewards are, learned from the stream."""

import math

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import State

_MEMORY_REWARDS = 50_000
_PRIOR_CORRELATION = 0.02
_PRIOR_INFORMATION = 200.0
_LEAST_CORRELATION, _MOST_CORRELATION = 5e-4, 0.6
_LEAST_NOISE = 0.05


class Dispersion(State):
    """A user's rate on an arm is Beta(κθ, κ(1−θ)) about their cluster's θ.

    Two rewards of one user on one arm then have correlation ρ = 1/(κ+1), which is fitted by
    running Gauss-Newton steps on the log loss of the prediction made before each reward.
    """

    concentration: float = 1.0 / _PRIOR_CORRELATION - 1.0
    """κ. The paper's model, where users are exact copies of their type, is κ = ∞."""
    noise: float = 1.0
    """A reward's variance as a share of a coin's with the same mean. Below 1 for ratings."""
    evidence: float
    information: float
    softness: float
    coin_variance: float

    @kernel
    def predict(self, mean: float, pulls: float, successes: float) -> float:
        """(κθ + s)/(κ + n)."""
        return (self.concentration * mean + successes) / (self.concentration + pulls)

    @kernel
    def note(
        self, mean: float, pulls: float, successes: float, reward: float, weight: float
    ) -> None:
        """Score the prediction for a user who had these counts before `reward`."""
        keep = 1.0 - 1.0 / _MEMORY_REWARDS
        predicted = self.predict(mean, pulls, successes)
        variance = predicted * (1.0 - predicted)
        self.softness = keep * self.softness + weight * reward * (1.0 - reward)
        self.coin_variance = keep * self.coin_variance + weight * variance
        if pulls > 0.0:
            correlation = 1.0 / (self.concentration + 1.0)
            slope = (successes - pulls * mean) / (1.0 + (pulls - 1.0) * correlation) ** 2
            gain = weight * slope / (variance + 1e-4)
            self.evidence = keep * self.evidence + gain * (reward - predicted + slope * correlation)
            self.information = keep * self.information + gain * slope

    @kernel
    def refresh(self) -> None:
        evidence = self.evidence + _PRIOR_INFORMATION * _PRIOR_CORRELATION
        correlation = evidence / (self.information + _PRIOR_INFORMATION)
        self.concentration = (
            1.0 / min(max(correlation, _LEAST_CORRELATION), _MOST_CORRELATION) - 1.0
        )
        self.noise = max(1.0 - self.softness / (self.coin_variance + 5.0), _LEAST_NOISE)


@kernel
def table_count(prior: float, count: float) -> float:
    """How much of a user's count speaks for their cluster: close to α(ψ(α+n) − ψ(α))."""
    if count <= 1.0:
        return count
    return 1.0 + prior * math.log((prior + count - 0.5) / (prior + 0.5))
