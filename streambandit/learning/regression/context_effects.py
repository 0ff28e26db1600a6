"""What a visit's context adds to the default policy's predictions."""

import math

import numpy as np

from streambandit.learning.clustering.context_kmeans import (
    CENTRES,
    HASHED_COORDINATES,
    ContextKMeans,
)
from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.regression.blend import LEVELS, Blend
from streambandit.learning.regression.category_effects import BUCKETS, CategoryEffects
from streambandit.learning.regression.ridge import Ridge
from streambandit.learning.state import Dispatching, Floats, Ints, array, linked

FIRST_NUMBER = 1 + CENTRES
"""The terms are 1, the membership of each cluster of contexts, and the standardised numbers."""
_FIRST_VARIANCES = (0.05, 0.1, 0.1)
"""Of the intercept, of a cluster's weight, and of all the numbers' weights together."""
_MEMORY_REWARDS = 50_000
_BEYOND_RANGE_WEIGHT = 0.3
_MOST_EXCUSED = 0.3
_REFIT_GROWTH = 0.2
_OPTIMISM = 1.3
_PRIOR_INFORMATION, _LEAST_TRUST, _MOST_TRUST = 5.0, 0.15, 2.0


class ContextEffects(Dispatching):
    """A regression for each arm, of what is left of a reward once the user's history has spoken.

    It corrects the prediction that an anonymous visitor would get. How far it is trusted is learned
    for each level of history, since a context may only tell what a regular's history does.
    """

    policy: Policy = linked()
    users: SoftKMeans = linked()
    kmeans: ContextKMeans
    ridge: Ridge
    categories: CategoryEffects
    blend: Blend
    variances: Floats = array("term")
    """Of the weights' priors."""
    typical_mean: float = 0.5
    offsets: Floats = array("arm", "term")
    """What the arm's features add to its prior."""
    noise: float = 0.2
    squared_errors: float
    recent_rewards: float
    rewards: float
    next_fit: float

    def widen(self, numbers: int) -> None:
        """Make room for contexts with so many keys that hold numbers."""
        known = len(self.variances)
        sizes = {"centre": CENTRES, "bucket": BUCKETS, "coordinate": HASHED_COORDINATES + numbers}
        for axis, length in (sizes | {"term": FIRST_NUMBER + numbers}).items():
            self.resize(axis, length)
        self.variances[:] = np.where(self.variances, self.variances, self._first_variances())
        if not known:
            self.categories.fit_priors(self.noise, self._scale())
        self.solve(self.policy.menu.in_use())

    def fit_priors(self) -> None:
        """MacKay's empirical Bayes, with one variance for all clusters and one for each number."""
        ridge, arms = self.ridge, self.policy.menu.in_use()
        gaps = ridge.weights[arms] - ridge.prior_weights[arms]
        squares, fitted = (gaps**2).sum(axis=0), self.arm_evidence(arms)[0].sum(axis=0)
        drift = gaps[:, 0].sum() + self.users.centres.overall_mean - self.typical_mean
        self.typical_mean += drift / (fitted[0] + 1.0)
        for sums in (squares, fitted):
            sums[1:FIRST_NUMBER] = sums[1:FIRST_NUMBER].sum()
        self.variances[:] = (squares + self._first_variances()) / (fitted + 1.0)
        self.noise = (self.squared_errors + 1.0) / (self.recent_rewards + 5.0)
        self.categories.fit_priors(self.noise, self._scale())
        # However many rewards there have been, solving costs each no more than its own update.
        longest = 4096 + len(arms) * len(self.variances)
        self.next_fit = self.rewards + min(4.0 + _REFIT_GROWTH * self.rewards, longest)
        self.solve(arms)

    def solve(self, arms: Ints) -> None:
        ridge = self.ridge
        ridge.penalties[:] = self.noise / self.variances
        ridge.prior_weights[arms] = self.offsets[arms]
        ridge.prior_weights[arms, 0] += self.typical_mean
        ridge.solve(arms)

    def arm_evidence(self, arms: Ints) -> tuple[Floats, Floats]:
        """For `ArmPriors`."""
        ridge = self.ridge
        doubt = np.clip(ridge.inverses.diagonal(0, 1, 2)[arms] * ridge.penalties, 0.0, 1.0)
        gaps = ridge.weights[arms] - ridge.prior_weights[arms]
        return 1.0 - doubt, gaps + (1.0 - doubt) * self.offsets[arms]

    def _first_variances(self) -> Floats:
        numbers = len(self.variances) - FIRST_NUMBER
        shared_out = np.divide(_FIRST_VARIANCES, (1, 1, max(numbers, 1)))
        return np.asarray(self._scale() * np.repeat(shared_out, (1, CENTRES, numbers)))

    def _scale(self) -> float:
        """Rare rewards have small effects."""
        return min(1.0, 4.0 * self.users.centres.overall_mean) ** 2

    @virtual
    @kernel
    def add_to_scores(self, user: int, with_bonus: bool) -> None:
        trust = self._trust(self._level(user))
        if not trust:
            return
        self._load()
        menu, pending = self.policy.menu, self.policy.pending.by_arm
        level = math.log(3.0 + self.users.centres.pulls_per_arm)
        optimism = _OPTIMISM * math.sqrt(self.noise * level / 5.0)
        for arm in menu.offered():
            mean, leverage = self.categories.predict(arm)
            correction = self.ridge.predict(arm) + mean - self._baseline(arm)
            if with_bonus:
                leverage += self.ridge.leverage(arm)
                leverage /= 1.0 + leverage * pending[arm] / CENTRES
                correction += optimism * math.sqrt(leverage)
            menu.scores[arm] += trust * correction

    @virtual
    @kernel
    def learn(self, user: int, arm: int, reward: float, weight: float, expected: float) -> float:
        """Correct what was `expected` from the user's history, learn, and return the former."""
        self._load()
        level, dense = self._level(user), self.ridge.predict(arm)
        sparse, sparse_leverage = self.categories.predict(arm)
        correction = dense + sparse - self._baseline(arm)
        predicted = min(max(expected + self._trust(level) * correction, 0.0), 1.0)
        typical = (predicted + self.users.centres.overall_mean) / 2.0
        within_range = min(max(correction, -expected), 1.0 - expected)
        self.blend.note(level, within_range, reward - expected, weight, typical, 1.0)
        error, leverage = reward - expected - correction, self.ridge.leverage(arm) + sparse_leverage
        keep = 1.0 - 1.0 / _MEMORY_REWARDS
        squared = error * error / (1.0 + min(leverage, _MOST_EXCUSED))
        self.squared_errors = keep * self.squared_errors + weight * squared
        self.recent_rewards = keep * self.recent_rewards + weight
        noise = 1.0 / weight
        # To predict more than 1 for a reward of 1 is no mistake.
        if (reward >= 1.0 and error < 0.0) or (reward <= 0.0 and error > 0.0):
            error, noise = 0.0, noise / _BEYOND_RANGE_WEIGHT
        self.categories.learn(arm, error, noise + leverage)
        self.ridge.learn(arm, dense + error, 1.0 / (noise + sparse_leverage))
        self.kmeans.learn()
        self.rewards += 1.0
        return predicted

    @virtual
    @kernel
    def decay(self, factor: float) -> None:
        self.kmeans.decay(factor)
        self.ridge.decay(factor)
        self.categories.decay(factor)
        self.next_fit = self.rewards

    @kernel
    def _load(self) -> None:
        context, terms = self.policy.context, self.ridge.terms
        terms[0] = 1.0
        self.kmeans.locate(context, terms[1:FIRST_NUMBER])
        for slot in range(len(context.scores)):
            terms[FIRST_NUMBER + slot] = context.scores[slot]
        self.categories.load(context)

    @kernel
    def _baseline(self, arm: int) -> float:
        return self.users.centres.blend(self.users.priors, arm)

    @kernel
    def _trust(self, level: int) -> float:
        """At 0 the context is not scored, though it is still learned from."""
        slope = self.blend.slope(level, _PRIOR_INFORMATION)
        return min(slope, _MOST_TRUST) if slope > _LEAST_TRUST else 0.0

    @kernel
    def _level(self, user: int) -> int:
        """0 for a first visit, and one more for each time that the user's visits go up fourfold."""
        visits = 0.0
        for entry in self.policy.users.of(user):
            visits += entry.pulls
        return min(int(1.0 + math.log2(visits) / 2.0), LEVELS - 1) if visits >= 1.0 else 0
