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
from streambandit.learning.evidence.schedule import MEMORY_REWARDS, refit_gap
from streambandit.learning.jit.calls import callback, virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.parts.upper_bounds import bonus_for
from streambandit.learning.policy import Policy
from streambandit.learning.regression.category_effects import BUCKETS, ENOUGH_PULLS, CategoryEffects
from streambandit.learning.regression.ridge import Ridge, dot
from streambandit.learning.state import Flags, Floats, Ints, array, linked, scratch

FIRST_NUMBER = 1 + CENTRES
"""The terms are 1, the membership of each cluster of contexts, and the standardised numbers."""
_FIRST_VARIANCE = 3.2
"""Of the intercept, of a cluster's weight, and of all the numbers' weights together, in the unit of
`ArmMeans.effect_variance`."""
_BEYOND_RANGE_WEIGHT = 0.3
"""A prediction beyond the range is no mistake, but says less than one that is right."""
_VARIANCE_SHARE = 0.35
"""Of the regression's variance that is explored. The variety of contexts explores the rest."""
_MOST_EXCUSED = 0.3
"""Of the noise. No more of an error is put down to weights that are not yet known."""
_FREE_CELLS = 2_000_000
"""Until the regressions have so many cells (32 MB), an arm gets one at its first reward. After that
it needs `ENOUGH_PULLS`, and meanwhile has only an intercept."""


class ContextEffects(Part):
    """A regression for each arm, of what is left of a reward once the user's history has spoken.

    It corrects the prediction that an anonymous visitor would get.
    """

    section = "context_effects"

    kmeans: SoftKMeans = linked()
    context: Context = linked()
    menu: Menu = linked()
    clusters: ContextKMeans
    ridge: Ridge
    categories: CategoryEffects
    input: int = scratch(2)
    trial_events: float = scratch(math.inf)
    """Its advice, once followed, leaves few errors to mend. So only its weight can silence it."""
    variances: Floats = array("term")
    """Of the weights' priors."""
    typical_mean: float = 0.5
    offsets: Floats = array("arm", "described term")
    """What the arm's features add to its prior. It takes no memory until an arm has some."""
    intercepts: Floats = array("arm", 2, shared=True, decays=True)
    """Σ weight and Σ weight · (target − prior), of the rewards before the arm had a row."""
    is_seen: Flags = array("bucket")
    """Whether any reward has come with a category of this hash."""
    noise: float = 1.0
    squared_errors: float
    recent_rewards: float
    rewards: float
    next_fit: float

    def widen_context(self) -> None:
        if not self.is_enabled:
            return
        numbers = len(self.context.raw)
        sizes = {"centre": CENTRES, "coordinate": HASHED_COORDINATES + numbers}
        for axis, length in (sizes | {"term": FIRST_NUMBER + numbers}).items():
            self.resize(axis, length)
        if self.offsets.shape[1]:
            self.resize("described term", len(self.variances))
        self.variances[:] = np.where(self.variances, self.variances, self._first_variances())
        self.resize("bucket", BUCKETS)
        self._note_seen()
        self._solve(self.menu.in_use())

    def maintain(self) -> None:
        if len(self.variances) and self.rewards >= self.next_fit:
            self._fit_priors()

    def refresh(self, arms: Ints) -> None:
        if len(self.variances) and self.ridge.rows_of_arms(arms).any():
            self.clusters.refresh()
            self._note_seen()
            if not self.rewards:  # All that it knows is from other partitions.
                self.start()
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

    def shift_priors(self, arms: Ints, offsets: Floats | float) -> None:
        if np.any(offsets):
            self.resize("described term", len(self.variances))
        if self.offsets.shape[1]:
            self.offsets[arms] = offsets

    def _note_seen(self) -> None:
        self.is_seen[self.categories.owners[1 : self.categories.end] % BUCKETS] = True

    @callback
    def start(self) -> None:
        """Now that the rewards' scale is known."""
        self.typical_mean = self.kmeans.centres.arms.overall_mean
        self._fit_priors()
        self.categories.fit_priors_if_due(self.noise, self.kmeans.centres.arms.effect_variance())

    def _fit_priors(self) -> None:
        """MacKay's empirical Bayes, with one variance for all clusters and one for each number."""
        rows = np.arange(1, self.ridge.end)
        shares, gaps = self._evidence(rows)
        squares, fitted = (gaps**2).sum(axis=0), shares.sum(axis=0)
        drift = gaps[:, 0].sum() + self.kmeans.centres.arms.overall_mean - self.typical_mean
        self.typical_mean += drift / (fitted[0] + 1.0)
        for sums in (squares, fitted):
            sums[1:FIRST_NUMBER] = sums[1:FIRST_NUMBER].sum()
        self.variances[:] = (squares + self._first_variances()) / (fitted + 1.0)
        first_noise = self.kmeans.centres.arms.reward_variance()
        self.noise = (self.squared_errors + 2.0 * first_noise) / (self.recent_rewards + 2.0)
        self.next_fit = self.rewards + refit_gap(self.rewards, 1.0 * len(rows) * len(squares))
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
        shares = np.repeat([1.0, 1.0 / max(numbers, 1)], [FIRST_NUMBER, numbers])
        return np.asarray(_FIRST_VARIANCE * self.kmeans.centres.arms.effect_variance() * shares)

    @kernel
    def score(self, user: int) -> None:
        if self._applies() and self.ridge.end > 1:
            self._score(user)

    @kernel
    def learn(self) -> None:
        if self._applies():
            self._learn()

    @kernel
    def _applies(self) -> bool:
        has_scale = self.kmeans.centres.arms.scale.has_varied
        return self.context.is_given and self.is_enabled and has_scale

    @kernel
    def decay_sums(self, factor: float) -> None:
        if len(self.variances):
            self._decay(factor)

    @virtual
    @kernel
    def _score(self, user: int) -> None:
        trust = self.combiner.weight(self.input, user)
        if not trust:
            return
        self._load()
        estimates, arms = self.estimates, self.menu.offered()
        prior = self._prior()
        for place in range(len(arms)):
            arm = arms[place]
            row, (mean, leverage) = self.ridge.find(arm, 0), self.categories.predict(arm)
            dense, dense_leverage = self._predict(arm, row, prior, estimates.with_bounds)
            correction = dense + mean - self._baseline(arm)
            estimates.means[place] += trust * correction
            if estimates.with_bounds:
                leverage += dense_leverage
                leverage /= 1.0 + leverage * estimates.waiting[place] / CENTRES
                # Not one root with the rest, or an arm that is behind could starve in a context.
                variance = _VARIANCE_SHARE * self.noise * leverage
                bonus = bonus_for(variance, estimates.horizons[place] / self.noise)
                estimates.least_bonuses[place] += trust * bonus

    @virtual
    @kernel
    def _learn(self) -> None:
        seen = self.observation
        arm, reward, weight, expected = seen.arm, seen.reward, seen.weight, seen.predicted
        if not self.rewards:
            self.start()
        for code in self.context.categories[: self.context.category_count]:
            self.is_seen[code % BUCKETS] = True
        self._load()
        row = self._row_to_learn_in(arm)
        self.categories.fit_priors_if_due(self.noise, self.kmeans.centres.arms.effect_variance())
        dense, dense_leverage = self._predict(arm, row, (0.0, 0.0) if row else self._prior(), True)
        sparse, sparse_leverage = self.categories.predict(arm)
        correction = dense + sparse - self._baseline(arm)
        within_range = min(max(correction, -expected), 1.0 - expected)
        self.propose(within_range)
        error, leverage = reward - expected - correction, dense_leverage + sparse_leverage
        keep = 1.0 - 1.0 / MEMORY_REWARDS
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
        if row == NO_ROW and (is_free or self.kmeans.centres.arms.pulls[arm] >= ENOUGH_PULLS):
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
        self.clusters.locate(context, self.is_seen, terms[1:FIRST_NUMBER])
        for slot in range(len(context.scores)):
            terms[FIRST_NUMBER + slot] = context.scores[slot]
        self.categories.count = 0
        for cue in range(context.cue_count):
            self.categories.append(context.cues[cue, 0], context.cues[cue, 1], 1.0)

    @kernel
    def _baseline(self, arm: int) -> float:
        """What an anonymous visitor's clusters predict."""
        return self.kmeans.mean_of(self.kmeans.priors, arm)
