"""Tastes by degree: factor analysis of users' sparse counts."""

import math

import numpy as np

from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.context import mixed
from streambandit.learning.evidence.decay import Decay, decay_factor, shrink
from streambandit.learning.evidence.pending import ANONYMOUS, Pending
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.regression.blend import Blend
from streambandit.learning.regression.ridge import add_scaled, dot, invert, multiply
from streambandit.learning.state import Floats, Ints, array, linked

FACTORS = 8
_TERMS = 1 + FACTORS
"""The first is the arm's mean."""
_PAIRS = _TERMS * (_TERMS + 1) // 2
_MEAN_VARIANCE, _LOADING_VARIANCE = 0.25, 0.125
"""Of the priors, in squared variances of a reward, so that they suit rare clicks too."""
_PRIOR_ARMS = 30.0
_USER_BIAS_LOADING = 0.5
"""The first factor starts as a bias: how much a user likes everything."""
_JITTER = 0.35
_SWEEP_ENTRIES = 8.0
"""For each reward."""
_DAMPING = 0.3
_OWN_NOISE_SHARE = 0.7
_OPTIMISM, _USER_OPTIMISM, _HALVING_VISITS = 1.6, 0.2, 10.0
_TRIAL_REWARDS, _PATIENCE_REWARDS = 40.0, 500.0
"""For each arm: until tastes must earn their share, and until they start to skip rewards if they
do not. These and `_LEAST_GAIN` count rewards as noisy as a fair coin's."""
_CHANCE_GAIN, _LEAST_GAIN = 8.0, 0.001
"""The log likelihood that tastes must add: in all, and for each reward."""
_MEMORY_REWARDS, _MOST_SKIPPED, _PRIOR_INFORMATION = 20_000, 15, 20.0
_MOST_SHARE = 0.9
"""The rest keeps the clusters' bonus, which lets no arm starve."""


class FactorModel(Part):
    """A user's rate on an arm is μ + v·z, where the user's z is standard normal.

    Nothing is kept for a user: z's posterior comes from their counts. An arm regresses each of its
    rewards on the z that the user's *other* rewards give, which converges in far fewer passes than
    EM does. A sweep goes round the users, a few for each reward, and its sums replace the last's.
    """

    section = "tastes"

    users: SparseCounts = linked()
    menu: Menu = linked()
    pending: Pending = linked()
    decay: Decay = linked()
    kmeans: SoftKMeans = linked()
    is_started: bool
    """Only with more arms than factors: with fewer, a user's own counts say as much."""
    blend: Blend
    share: float
    """Their weight beside the clusters. At 0 they are not scored, and learn ever less often."""
    rewards_to_skip: int
    sums: Floats = array("arm", _PAIRS + _TERMS, shared=True, decays=True)
    """The upper triangle of Σ (1, z)(1, z)ᵀ, and then Σ r·(1, z), each over the noise."""
    own_sums: Floats = array("arm", _PAIRS + _TERMS)
    next_sums: Floats = array("arm", _PAIRS + _TERMS)
    anonymous_sums: Floats = array("arm", 2)
    """No sweep finds these rewards again."""
    next_user: int
    entries_owed: float
    prior_means: Floats = array(_TERMS)
    prior_variances: Floats = array(_TERMS)
    jitter: Floats = array("arm", _TERMS)
    """They break the symmetry, in the same way in every partition."""
    offsets: Floats = array("arm", _TERMS)
    """What the arm's features add to its prior."""
    loadings: Floats = array("arm", _TERMS)
    noises: Floats = array("arm")
    by_term: Floats = array(_TERMS + _PAIRS, "arm")
    """The loadings and their covariances, laid out to score all arms at once."""
    factors: Floats = array(_TERMS, scratch=True)
    covariance: Floats = array(_TERMS, _TERMS, scratch=True)
    vector: Floats = array(_TERMS, scratch=True)
    matrix: Floats = array(_TERMS, _TERMS, scratch=True)
    means: Floats = array("arm", scratch=True)
    bonuses: Floats = array("arm", scratch=True)

    def add_arms(self, arms: Ints) -> None:
        starts = self.is_enabled and not self.is_started and self.menu.in_service_count > FACTORS
        for arm in self.menu.in_use() if starts else arms:
            draws = np.array([mixed(self.kmeans.arm_keys[arm], term) for term in range(1, _TERMS)])
            self.jitter[arm, 1:] = _JITTER * (draws / 2**31 - 0.5)
        if starts:
            self.is_started = True
            self.solve(self.menu.in_use())
            self.recount(len(self.users.first) - 1)

    def refresh(self, arms: Ints) -> None:
        if self.is_started:
            self.solve(arms)

    def recount(self, user_count: int) -> None:
        if self.is_started:
            self._recount(user_count)

    def shift_priors(self, arms: Ints, offsets: Floats | float, explained: float) -> None:
        self.offsets[arms] = offsets

    def arm_evidence(self, arms: Ints) -> tuple[Floats, Floats] | None:
        if not self.is_started:
            return None
        diagonal = _TERMS + np.append(0, np.arange(_TERMS, 1, -1).cumsum())
        variance = np.minimum(self.by_term[diagonal][:, arms].T / self.prior_variances, 1.0)
        plain = self.prior_means + self.jitter[arms] * np.sqrt(self.prior_variances)
        return 1.0 - variance, self.loadings[arms] - plain - variance * self.offsets[arms]

    @kernel
    def score(self, user: int) -> None:
        if self.share:
            self._score(user)

    @kernel
    def learn(self) -> None:
        if self.is_started and self.observation.user_count:
            self.rewards_to_skip -= 1
            if self.rewards_to_skip < 0:
                self._observe_reward()

    @kernel
    def decay_sums(self, factor: float) -> None:
        if self.is_started:
            self._decay(factor)

    @virtual
    @kernel
    def _score(self, user: int) -> None:
        visits = self._find_posterior(user, True)
        means, variances, taste = self.means, self.bonuses, self.factors
        for arm in range(len(means)):
            means[arm] = variances[arm] = 0.0
        row = _TERMS
        for term in range(_TERMS):
            add_scaled(means, taste[term], self.by_term[term])
            for other in range(term, _TERMS):
                twice = 1.0 if other == term else 2.0
                add_scaled(variances, twice * taste[term] * taste[other], self.by_term[row])
                row += 1
        optimism = _OPTIMISM * math.sqrt(math.log(3.0 + self.kmeans.centres.pulls_per_arm) / 5.0)
        pending, noises = self.pending.by_arm, self.noises
        for arm in range(len(means)):
            variance = max(variances[arm], 0.0)
            variance /= 1.0 + variance * pending[arm] / (_TERMS * noises[arm] + 1e-12)
            variances[arm] = optimism * math.sqrt(variance)
        user_optimism = _USER_OPTIMISM / (1.0 + visits / _HALVING_VISITS)
        estimates, arms = self.estimates, self.menu.offered()
        estimates.rival_share = self.share
        for place in range(len(arms)):
            arm, total = arms[place], 0.0
            for term in range(1, _TERMS):
                total += self.loadings[arm, term] ** 2 * self.covariance[term, term]
            estimates.rival_bonuses[place] = variances[arm] + user_optimism * math.sqrt(total)
            estimates.means[place] += self.share * (means[arm] - estimates.means[place])

    @virtual
    @kernel
    def _observe_reward(self) -> None:
        """Learn from it, and from how well it was predicted, what share the factors deserve."""
        seen, dispersion = self.observation, self.kmeans.dispersion
        own, mean = self.users.entries[self.users.find(seen.user, seen.arm)], seen.predicted
        pulls, concentration = float(own.pulls), dispersion.concentration
        expected = dispersion.predict(mean, own.pulls, own.successes)
        count = self._effective_sample_size(pulls + seen.weight) - self._effective_sample_size(
            pulls
        )
        by_factors = min(max(self._learn(seen.user, seen.arm, seen.reward, count), 0.0), 1.0)
        seen.predicted += self.share * (by_factors - mean)
        correction = (by_factors - mean) * concentration / (concentration + pulls)
        typical = (expected + self.kmeans.centres.overall_mean) / 2.0
        keep = 1.0 - 1.0 / _MEMORY_REWARDS
        self.blend.note(0, correction, seen.reward - expected, seen.weight, typical, keep)
        coins, blend = 4.0 * self._reward_variance(), self.blend
        per_arm = coins * self.kmeans.rewards[0] / self.menu.in_service_count
        earns = blend.gain(0) > _CHANCE_GAIN + _LEAST_GAIN * coins * blend.counts[0]
        self.share, self.rewards_to_skip = min(blend.slope(0, _PRIOR_INFORMATION), _MOST_SHARE), 0
        if not earns and per_arm > _TRIAL_REWARDS:
            self.share = 0.0
            self.rewards_to_skip = int(min(per_arm / _PATIENCE_REWARDS, _MOST_SKIPPED))

    @kernel
    def _learn(self, user: int, arm: int, reward: float, count: float) -> float:
        """Returns what it predicted."""
        self._find_posterior(user, False)
        predicted = dot(self.loadings[arm], self.factors)
        weight = count / self._noise(arm, predicted, self._score_variance(arm))
        _add_products(self.sums[arm], self.factors, reward, weight)
        _add_products(self.own_sums[arm], self.factors, reward, weight)
        if user == ANONYMOUS:
            self.anonymous_sums[arm, 0] += weight
            self.anonymous_sums[arm, 1] += weight * reward
        elif user < self.next_user:
            _add_products(self.next_sums[arm], self.factors, reward, weight)
        self._solve(arm)
        self.entries_owed += _SWEEP_ENTRIES
        self._sweep()
        return predicted

    @virtual
    @kernel
    def _decay(self, factor: float) -> None:
        for sums in (self.sums, self.own_sums, self.next_sums, self.anonymous_sums):
            shrink(sums, factor)

    @kernel
    def solve(self, arms: Ints) -> None:
        if not self.prior_variances[0]:
            self.prior_means[0] = self.kmeans.centres.overall_mean
            self.prior_means[1] = _USER_BIAS_LOADING * self._reward_variance()
            for term in range(_TERMS):
                self.prior_variances[term] = self._first_variance(term)
        for arm in arms:
            self._solve(arm)

    @kernel
    def _recount(self, user_count: int) -> None:
        for sums in (self.sums, self.own_sums, self.next_sums):
            shrink(sums, 0.0)
        for user in range(user_count):
            self._count_user(user)
        self._end_sweep(0.0)

    @kernel
    def _sweep(self) -> None:
        while self.entries_owed > 0.0:
            if self.next_user < self.observation.user_count:
                self.entries_owed -= 3.0 + self._count_user(self.next_user)
                self.next_user += 1
            else:
                self.entries_owed -= 100.0 + 4.0 * self.menu.in_service_count
                self._end_sweep(_DAMPING)

    @kernel
    def _count_user(self, user: int) -> int:
        """Returns the number of their entries."""
        self._find_posterior(user, False)
        entries, cavity, left = 0, self.vector, self._pending_decay(user)
        for entry in self.users.of(user):
            arm, mean = entry.arm, entry.successes / entry.pulls
            count, variance = (
                self._effective_sample_size(left * entry.pulls),
                self._score_variance(arm),
            )
            # Take this entry back out of the posterior.
            precision = count / self.noises[arm]
            inflation = 1.0 / max(1.0 - precision * variance, 1e-3)
            error = inflation * (mean - dot(self.loadings[arm], self.factors))
            for term in range(_TERMS):
                cavity[term] = self.factors[term] - cavity[term] * precision * error
            noise = self._noise(arm, mean - error, count * inflation * variance)
            _add_products(self.next_sums[arm], cavity, mean, count / noise)
            entries += 1
        return entries

    @kernel
    def _end_sweep(self, damping: float) -> None:
        arms = self.menu.in_service[: self.menu.in_service_count]
        for arm in arms:
            own, fresh = self.own_sums[arm], self.next_sums[arm]
            fresh[0] += self.anonymous_sums[arm, 0]
            fresh[_PAIRS] += self.anonymous_sums[arm, 1]
            for cell in range(len(own)):
                change, fresh[cell] = (1.0 - damping) * (fresh[cell] - own[cell]), 0.0
                own[cell] += change
                self.sums[arm, cell] += change
        self.next_user = 0
        self.solve(arms)
        self._fit_priors(arms)
        self.solve(arms)

    @kernel
    def _fit_priors(self, arms: Ints) -> None:
        """MacKay's empirical Bayes. A direction that explains nothing shrinks."""
        row = _TERMS
        for term in range(_TERMS):
            total = squares = fitted = 0.0
            for arm in arms:
                gap = self.loadings[arm, term] - self._prior(arm, term)
                total, squares = total + gap, squares + gap * gap
                fitted += max(1.0 - self.by_term[row, arm] / self.prior_variances[term], 0.0)
            anchor = 0.0 if term else self.kmeans.centres.overall_mean
            self.prior_means[term] += (total + anchor - self.prior_means[term]) / (fitted + 1.0)
            squares += _PRIOR_ARMS * self._first_variance(term)
            self.prior_variances[term] = squares / (fitted + _PRIOR_ARMS)
            row += _TERMS - term

    @kernel
    def _solve(self, arm: int) -> None:
        matrix, totals, sums, cell = self.matrix, self.vector, self.sums[arm], 0
        for term in range(_TERMS):
            for other in range(term, _TERMS):
                matrix[term, other] = matrix[other, term] = sums[cell]
                cell += 1
            matrix[term, term] += 1.0 / self.prior_variances[term]
            totals[term] = sums[_PAIRS + term] + self._prior(arm, term) / self.prior_variances[term]
        invert(matrix)
        multiply(matrix, totals, self.loadings[arm])
        row = _TERMS
        for term in range(_TERMS):
            self.by_term[term, arm] = self.loadings[arm, term]
            for other in range(term, _TERMS):
                self.by_term[row, arm] = matrix[term, other]
                row += 1
        mean = 0.8 * self.loadings[arm, 0] + 0.2 * self.prior_means[0]
        variance = max(mean * (1.0 - mean), 0.2 * self._reward_variance())
        self.noises[arm] = self.kmeans.dispersion.noise * variance

    @kernel
    def _find_posterior(self, user: int, with_early_rewards: bool) -> float:
        """Fill `taste` and `covariance`, whose first term is the constant 1. Returns the visits."""
        precision, totals, left = self.covariance, self.vector, self._pending_decay(user)
        for term in range(_TERMS):
            totals[term] = 0.0
            for other in range(_TERMS):
                precision[term, other] = term == other
        visits = 0.0
        for entry in self.users.of(user):
            self._observe(entry.arm, left * entry.pulls, entry.successes / entry.pulls)
            visits += left * entry.pulls
        if with_early_rewards:
            for entry in self.pending.by_user.of(user):
                pulls = float(entry.counted_pulls)
                self._observe(entry.arm, pulls, entry.counted_successes / max(pulls, 1.0))
        for term in range(_TERMS):
            precision[term, 0] = 0.0
        precision[0, 0] = 1.0
        invert(precision)
        multiply(precision, totals, self.factors)
        self.factors[0], self.covariance[0, 0] = 1.0, 0.0
        return visits

    @kernel
    def _observe(self, arm: int, pulls: float, mean: float) -> None:
        loadings, weight = self.loadings[arm], self._effective_sample_size(pulls) / self.noises[arm]
        for term in range(1, _TERMS):
            scaled = weight * loadings[term]
            self.vector[term] += scaled * (mean - loadings[0])
            for other in range(1, _TERMS):
                self.covariance[term, other] += scaled * loadings[other]

    @kernel
    def _score_variance(self, arm: int) -> float:
        """The variance of v·z. It leaves the covariance times v in `vector`."""
        multiply(self.covariance, self.loadings[arm], self.vector)
        return dot(self.vector, self.loadings[arm])

    @kernel
    def _noise(self, arm: int, predicted: float, variance: float) -> float:
        """A reward is less noisy where it is predicted near an end of its range."""
        own = self.kmeans.dispersion.noise * max(predicted * (1.0 - predicted), 0.0)
        return float(
            (1.0 - _OWN_NOISE_SHARE) * (self.noises[arm] + variance) + _OWN_NOISE_SHARE * own
        )

    @kernel
    def _effective_sample_size(self, pulls: float) -> float:
        """n(κ+1)/(κ+n), for n ≥ 1 correlated pulls of one arm by one user."""
        concentration = self.kmeans.dispersion.concentration
        return pulls * (concentration + 1.0) / (concentration + max(pulls, 1.0))

    @kernel
    def _pending_decay(self, user: int) -> float:
        decay = self.decay
        return decay_factor(decay.steps - decay.user_steps[user]) if decay.steps else 1.0

    @kernel
    def _prior(self, arm: int, term: int) -> float:
        jitter = self.jitter[arm, term] * math.sqrt(self.prior_variances[term])
        return float(self.prior_means[term] + self.offsets[arm, term] + jitter)

    @kernel
    def _first_variance(self, term: int) -> float:
        return (_LOADING_VARIANCE if term else _MEAN_VARIANCE) * self._reward_variance() ** 2

    @kernel
    def _reward_variance(self) -> float:
        mean = self.kmeans.centres.overall_mean
        return mean * (1.0 - mean)


@kernel
def _add_products(sums: Floats, terms: Floats, target: float, weight: float) -> None:
    cell = 0
    for term in range(_TERMS):
        scaled = weight * terms[term]
        sums[_PAIRS + term] += scaled * target
        for other in range(term, _TERMS):
            sums[cell] += scaled * terms[other]
            cell += 1
