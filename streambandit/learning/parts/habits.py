"""A regular may want one thing at home and another at work."""

import math

from streambandit.learning.context import mixed
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.parts.regulars import RegularsPart
from streambandit.learning.regression.loadings import JITTER
from streambandit.learning.state import Floats, ShortFloats, array, scratch
from streambandit.limits import MAX_FEATURE_VALUES

_FACTORS = 3
"""Enough for four kinds of user. Each costs as much as the context's own categories."""


class Habits(RegularsPart):
    """The bilinear term z·v of Matchbox (Stern, Herbrich and Graepel, 2009).

    A user's factors z are standard normal. v is the sum of the arm's loadings for the visit's cues.
    Each side is updated by assumed density filtering, given the other's mean.
    """

    section = "habits"

    input: int = scratch(4)
    evidence: ShortFloats = array("user", "habit", 2)
    """For each factor, Σ v·error and Σ v², over the variance of a reward."""
    factors: Floats = array(_FACTORS, scratch=True)
    loadings: Floats = array(_FACTORS, scratch=True)

    def widen_context(self) -> None:
        self.resize("habit", _FACTORS * self.is_enabled)

    @kernel
    def decay_user(self, user: int, factor: float) -> None:
        shrink(self.evidence[user], factor)

    @virtual
    @kernel
    def _score(self, user: int) -> None:
        weight = self.combiner.weight(self.input, user)
        if weight and self.kmeans.users.first[user]:
            self._load(user)
            for place, arm in enumerate(self.menu.offered()):
                self.estimates.means[place] += weight * self._predict(user, arm)[0]

    @virtual
    @kernel
    def _learn(self) -> None:
        seen, noise = self.observation, self.kmeans.centres.arms.reward_variance()
        self._load(seen.user)
        mean, variance, leverage = self._predict(seen.user, seen.arm)
        error, evidence = seen.reward - seen.predicted - mean, self.evidence[seen.user]
        if self.kmeans.users.first[seen.user]:
            self.learn_effects(error, leverage + variance / noise)
        self.propose(mean)
        for factor in range(_FACTORS):
            loading = self.loadings[factor]
            gain = loading / (noise / seen.weight + noise * leverage + variance)
            evidence[factor, 0] += gain * (error + loading * self.factors[factor])
            evidence[factor, 1] += gain * loading

    @kernel
    def _load(self, user: int) -> None:
        context, effects, evidence = self.context, self.effects, self.evidence[user]
        effects.count = 0
        for factor in range(_FACTORS):
            self.factors[factor] = evidence[factor, 0] / (1.0 + evidence[factor, 1])
            for cue in range(min(context.cue_count, MAX_FEATURE_VALUES // _FACTORS)):
                code, key = context.cues[cue, 0], context.cues[cue, 1]
                effects.append(mixed(code, factor), key, self.factors[factor])

    @kernel
    def _predict(self, user: int, arm: int) -> tuple[float, float, float]:
        """z·v, its variance for what is unknown of z, and its leverage for what is unknown of v."""
        effects, cues = self.effects, self.effects.count // _FACTORS
        jitter = JITTER * math.sqrt(self.kmeans.centres.arms.effect_variance() / max(cues, 1))
        mean = variance = leverage = 0.0
        for factor in range(_FACTORS):
            loading, value = 0.0, self.factors[factor]
            for term in range(factor * cues, (factor + 1) * cues):
                weight, spread = effects.weight(arm, term)
                draw = mixed(self.kmeans.arm_keys[arm], effects.buckets[term]) / 2**30 - 1.0
                loading, leverage = loading + weight + jitter * draw, leverage + spread * value**2
            self.loadings[factor] = loading
            mean += loading * value
            variance += loading * loading / (1.0 + self.evidence[user, factor, 1])
        return mean, variance, leverage
