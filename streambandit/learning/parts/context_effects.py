"""What a visit's context adds to the default policy's predictions."""

import math

import numpy as np

from streambandit.learning.clustering.context_kmeans import (
    CENTRES,
    HASHED_COORDINATES,
    ContextKMeans,
)
from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.context import Context
from streambandit.learning.evidence.arm_table import NO_ROW
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.evidence.pending import Pending
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.policy import Policy
from streambandit.learning.regression.blend import LEVELS, Blend
from streambandit.learning.regression.category_effects import CategoryEffects
from streambandit.learning.regression.ridge import Ridge, dot
from streambandit.learning.state import Floats, Ints, array, linked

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
_FREE_CELLS = 2_000_000
"""Until the regressions have so many cells (32 MB), an arm gets one at its first reward."""
_REWARDS_FOR_A_ROW = 32.0
"""After that it needs this many, about one for each term. Meanwhile it has only an intercept."""


class ContextEffects(Part):
    """A regression for each arm, of what is left of a reward once the user's history has spoken.

    It corrects the prediction that an anonymous visitor would get. How far it is trusted is learned
    for each level of history, since a context may only tell what a regular's history does.
    """

    section = "context_effects"

    kmeans: SoftKMeans = linked()
    context: Context = linked()
    users: SparseCounts = linked()
    menu: Menu = linked()
    pending: Pending = linked()
    clusters: ContextKMeans
    ridge: Ridge
    categories: CategoryEffects
    blend: Blend
    variances: Floats = array("term")
    """Of the weights' priors."""
    typical_mean: float = 0.5
    offsets: Floats = array("arm", "described term")
    """What the arm's features add to its prior. It takes no memory until an arm has some."""
    intercepts: Floats = array("arm", 2, shared=True, decays=True)
    """Σ weight and Σ weight · (target − prior), of the rewards before the arm had a row."""
    noise: float = 0.2
    squared_errors: float
    recent_rewards: float
    rewards: float
    next_fit: float

    def widen_context(self) -> None:
        if not self.is_enabled:
            return
        known, numbers = len(self.variances), len(self.context.raw)
        sizes = {"centre": CENTRES, "coordinate": HASHED_COORDINATES + numbers}
        for axis, length in (sizes | {"term": FIRST_NUMBER + numbers}).items():
            self.resize(axis, length)
        if self.offsets.shape[1]:
            self.resize("described term", len(self.variances))
        self.variances[:] = np.where(self.variances, self.variances, self._first_variances())
        if not known:
            self.categories.fit_priors(self.noise, self._scale())
        self._solve(self.menu.in_use())

    def maintain(self) -> None:
        if len(self.variances) and self.rewards >= self.next_fit:
            self._fit_priors()

    def refresh(self, arms: Ints) -> None:
        if len(self.variances) and self.ridge.rows_of_arms(arms).any():
            self.clusters.refresh()
            self._solve(arms)

    def alignment(self, numbers: Ints, sums: dict[str, Floats]) -> dict[str, Ints]:
        counts = sums.get("context_effects.clusters.counts", np.empty(0))
        if not (len(counts) and self.is_enabled):
            return {}
        coordinates, ours = Policy.after(HASHED_COORDINATES, numbers), self.clusters
        totals = np.zeros((max(int(coordinates.max()) + 1, len(ours.totals)), len(counts)))
        totals[coordinates] = sums["context_effects.clusters.totals"]
        centres = ours.matched(totals[: len(ours.totals)], counts)
        terms = Policy.after(1, np.append(centres, len(centres) + numbers))
        return {"coordinate": coordinates, "centre": centres, "term": terms}

    def arm_evidence(self, arms: Ints) -> tuple[Floats, Floats] | None:
        if not len(self.variances):
            return None
        self.resize("described term", len(self.variances))
        rows = self.ridge.rows_of_arms(arms)
        fitted, gaps = self._evidence(rows)
        return fitted, gaps + fitted * self.offsets[arms]

    def shift_priors(self, arms: Ints, offsets: Floats | float, explained: float) -> None:
        if np.any(offsets):
            self.resize("described term", len(self.variances))
        if self.offsets.shape[1]:
            self.offsets[arms] = offsets

    def _fit_priors(self) -> None:
        """MacKay's empirical Bayes, with one variance for all clusters and one for each number."""
        rows = np.arange(1, self.ridge.end)
        shares, gaps = self._evidence(rows)
        squares, fitted = (gaps**2).sum(axis=0), shares.sum(axis=0)
        drift = gaps[:, 0].sum() + self.kmeans.centres.overall_mean - self.typical_mean
        self.typical_mean += drift / (fitted[0] + 1.0)
        for sums in (squares, fitted):
            sums[1:FIRST_NUMBER] = sums[1:FIRST_NUMBER].sum()
        self.variances[:] = (squares + self._first_variances()) / (fitted + 1.0)
        self.noise = (self.squared_errors + 1.0) / (self.recent_rewards + 5.0)
        self.categories.fit_priors(self.noise, self._scale())
        # However many rewards there have been, solving costs each no more than its own update.
        longest = 4096 + len(rows) * len(self.variances)
        self.next_fit = self.rewards + min(4.0 + _REFIT_GROWTH * self.rewards, longest)
        self._solve(self.menu.in_use())

    def _solve(self, arms: Ints) -> None:
        self.ridge.penalties[:] = self.noise / self.variances
        rows = self.ridge.rows_of_arms(arms)
        self._solve_rows(np.append(NO_ROW, rows[rows != NO_ROW]))

    def _evidence(self, rows: Ints) -> tuple[Floats, Floats]:
        """How far each weight is fitted to rewards, from 0 to 1, and its gap from its prior."""
        ridge = self.ridge
        shrinkage = np.clip(ridge.inverses.diagonal(0, 1, 2)[rows] * ridge.penalties, 0.0, 1.0)
        return 1.0 - shrinkage, ridge.weights[rows] - ridge.prior_weights[rows]

    def _first_variances(self) -> Floats:
        numbers = len(self.variances) - FIRST_NUMBER
        shared_out = np.divide(_FIRST_VARIANCES, (1, 1, max(numbers, 1)))
        return np.asarray(self._scale() * np.repeat(shared_out, (1, CENTRES, numbers)))

    def _scale(self) -> float:
        """Rare rewards have small effects."""
        return min(1.0, 4.0 * self.kmeans.centres.overall_mean) ** 2

    @kernel
    def score(self, user: int) -> None:
        if self.context.is_given and self.is_enabled:
            self._score(user)

    @kernel
    def learn(self) -> None:
        if self.context.is_given and self.is_enabled:
            self._learn()

    @kernel
    def decay_sums(self, factor: float) -> None:
        if len(self.variances):
            self._decay(factor)

    @virtual
    @kernel
    def _score(self, user: int) -> None:
        trust = self._trust(self._level(user))
        if not trust:
            return
        self._load()
        estimates, arms, pending = self.estimates, self.menu.offered(), self.pending.by_arm
        level = math.log(3.0 + self.kmeans.centres.pulls_per_arm)
        optimism = _OPTIMISM * math.sqrt(self.noise * level / 5.0)
        prior = self._prior()
        for place in range(len(arms)):
            arm = arms[place]
            row, (mean, leverage) = self.ridge.find(arm, 0), self.categories.predict(arm)
            dense, dense_leverage = self._predict(arm, row, prior, estimates.with_bounds)
            correction = dense + mean - self._baseline(arm)
            estimates.means[place] += trust * correction
            if estimates.with_bounds:
                leverage += dense_leverage
                leverage /= 1.0 + leverage * pending[arm] / CENTRES
                correction += optimism * math.sqrt(leverage)
                estimates.bounds[place] += trust * correction

    @virtual
    @kernel
    def _learn(self) -> None:
        seen = self.observation
        arm, reward, weight, expected = seen.arm, seen.reward, seen.weight, seen.predicted
        self._load()
        level, row = self._level(seen.user), self._row_to_learn_in(arm)
        dense, dense_leverage = self._predict(arm, row, (0.0, 0.0) if row else self._prior(), True)
        sparse, sparse_leverage = self.categories.predict(arm)
        correction = dense + sparse - self._baseline(arm)
        predicted = min(max(expected + self._trust(level) * correction, 0.0), 1.0)
        typical = (predicted + self.kmeans.centres.overall_mean) / 2.0
        within_range = min(max(correction, -expected), 1.0 - expected)
        self.blend.note(level, within_range, reward - expected, weight, typical, 1.0)
        error, leverage = reward - expected - correction, dense_leverage + sparse_leverage
        keep = 1.0 - 1.0 / _MEMORY_REWARDS
        squared = error * error / (1.0 + min(leverage, _MOST_EXCUSED))
        self.squared_errors = keep * self.squared_errors + weight * squared
        self.recent_rewards = keep * self.recent_rewards + weight
        noise = 1.0 / weight
        # To predict more than 1 for a reward of 1 is no mistake.
        if (reward >= 1.0 and error < 0.0) or (reward <= 0.0 and error > 0.0):
            error, noise = 0.0, noise / _BEYOND_RANGE_WEIGHT
        self.categories.learn(arm, error, noise + leverage)
        precision = 1.0 / (noise + sparse_leverage)
        if row == NO_ROW:
            self.intercepts[arm, 1] += precision * (self._intercept(arm) + error)
            self.intercepts[arm, 0] += precision
        else:
            self.ridge.learn(row, dense + error, precision)
        self.clusters.learn()
        self.rewards += 1.0
        seen.predicted = predicted
        seen.needs_maintenance |= self.rewards >= self.next_fit

    @virtual
    @kernel
    def _decay(self, factor: float) -> None:
        self.clusters.decay(factor)
        self.ridge.decay(factor)
        self.categories.decay(factor)
        shrink(self.intercepts, factor)
        self.next_fit = self.rewards

    @kernel
    def _prior(self) -> tuple[float, float]:
        """The mean and the leverage of an arm with no rewards and no features."""
        return self.ridge.predict(NO_ROW), self.ridge.leverage(NO_ROW)

    @kernel
    def _predict(
        self, arm: int, row: int, prior: tuple[float, float], with_leverage: bool
    ) -> tuple[float, float]:
        ridge = self.ridge
        if row != NO_ROW:
            return ridge.predict(row), ridge.leverage(row) if with_leverage else 0.0
        (mean, leverage), penalty = prior, ridge.penalties[0]
        learned = 1.0 / penalty - 1.0 / (penalty + self.intercepts[arm, 0])
        mean += dot(self.offsets[arm], ridge.terms) + self._intercept(arm)
        return mean, max(leverage - learned, 0.0)

    @kernel
    def _intercept(self, arm: int) -> float:
        return float(self.intercepts[arm, 1] / (self.intercepts[arm, 0] + self.ridge.penalties[0]))

    @kernel
    def _row_to_learn_in(self, arm: int) -> int:
        ridge, row = self.ridge, self.ridge.find(arm, 0)
        is_free = ridge.end * len(ridge.terms) ** 2 < _FREE_CELLS
        if row == NO_ROW and (is_free or self.kmeans.centres.arm_pulls[arm] >= _REWARDS_FOR_A_ROW):
            row = ridge.add(arm, 0)
            self._solve_row(row)
        return row

    @kernel
    def _solve_rows(self, rows: Ints) -> None:
        for row in rows:
            self._solve_row(row)

    @kernel
    def _solve_row(self, row: int) -> None:
        prior, arm = self.ridge.prior_weights[row], self.ridge.arm_of(row)
        has_offsets = row != NO_ROW and self.offsets.shape[1] > 0
        for term in range(len(prior)):
            prior[term] = self.offsets[arm, term] if has_offsets else 0.0
        prior[0] += self.typical_mean + (0.0 if row == NO_ROW else self._intercept(arm))
        self.ridge.solve(row)

    @kernel
    def _load(self) -> None:
        context, terms = self.context, self.ridge.terms
        terms[0] = 1.0
        self.clusters.locate(context, terms[1:FIRST_NUMBER])
        for slot in range(len(context.scores)):
            terms[FIRST_NUMBER + slot] = context.scores[slot]
        self.categories.load(context)

    @kernel
    def _baseline(self, arm: int) -> float:
        """What an anonymous visitor's clusters predict."""
        return self.kmeans.mean_of(self.kmeans.priors, arm)

    @kernel
    def _trust(self, level: int) -> float:
        """At 0 the context is not scored, though it is still learned from."""
        slope = self.blend.slope(level, _PRIOR_INFORMATION)
        return min(slope, _MOST_TRUST) if slope > _LEAST_TRUST else 0.0

    @kernel
    def _level(self, user: int) -> int:
        """0 for a first visit, and one more for each time that the user's visits go up fourfold."""
        visits = 0.0
        for entry in self.users.of(user):
            visits += entry.pulls
        return min(int(1.0 + math.log2(visits) / 2.0), LEVELS - 1) if visits >= 1.0 else 0
