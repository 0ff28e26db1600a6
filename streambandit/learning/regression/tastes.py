"""Tastes by degree: factor analysis of users' sparse counts."""

import math

import numpy as np

from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.context import mixed
from streambandit.learning.evidence.decay import decay_factor, shrink
from streambandit.learning.evidence.pending import ANONYMOUS
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.regression.blend import Blend
from streambandit.learning.regression.ridge import add_scaled, dot, invert, multiply
from streambandit.learning.state import Dispatching, Floats, Ints, array, linked

DIRECTIONS = 8
_TERMS = 1 + DIRECTIONS
"""The first is the arm's mean."""
_PAIRS = _TERMS * (_TERMS + 1) // 2
_MEAN_VARIANCE, _LOADING_VARIANCE = 0.25, 0.125
"""Of the priors, in squared variances of a reward, so that they suit rare clicks too."""
_PRIOR_ARMS = 30.0
_KEENNESS = 0.5
"""The first direction starts as how keen a user is on everything."""
_NUDGE = 0.35
_SWEEP_ENTRIES = 8.0
"""For each reward."""
_DAMPING = 0.3
_OWN_NOISE_SHARE = 0.7
_OPTIMISM, _CURIOSITY, _SETTLING_VISITS = 1.6, 0.2, 10.0
_TRIAL_REWARDS, _PATIENCE_REWARDS = 40.0, 500.0
"""For each arm: until tastes must earn their share, and until they start to skip rewards if they
do not. These and `_LEAST_GAIN` count rewards as noisy as a fair coin's."""
_CHANCE_GAIN, _LEAST_GAIN = 8.0, 0.001
"""The log likelihood that tastes must add: in all, and for each reward."""
_MEMORY_REWARDS, _MOST_SKIPPED, _PRIOR_INFORMATION = 20_000, 15, 20.0
_MOST_SHARE = 0.9
"""The rest keeps the clusters' bonus, which lets no arm starve."""


class Tastes(Dispatching):
    """A user's rate on an arm is μ + v·z, where the user's z is standard normal.

    Nothing is kept for a user: z's posterior comes from their counts. An arm regresses each of its
    rewards on the z that the user's *other* rewards give, which converges in far fewer passes than
    EM does. A sweep goes round the users, a few for each reward, and its sums replace the last's.
    """

    policy: Policy = linked()
    kmeans: SoftKMeans = linked()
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
    nudges: Floats = array("arm", _TERMS)
    """They break the symmetry, in the same way in every partition."""
    offsets: Floats = array("arm", _TERMS)
    """What the arm's features add to its prior."""
    loadings: Floats = array("arm", _TERMS)
    noises: Floats = array("arm")
    by_term: Floats = array(_TERMS + _PAIRS, "arm")
    """The loadings and their covariances, laid out to score all arms at once."""
    taste: Floats = array(_TERMS, scratch=True)
    covariance: Floats = array(_TERMS, _TERMS, scratch=True)
    vector: Floats = array(_TERMS, scratch=True)
    matrix: Floats = array(_TERMS, _TERMS, scratch=True)
    means: Floats = array("arm", scratch=True)
    bonuses: Floats = array("arm", scratch=True)

    def name_arm(self, arm: int, key: int) -> None:
        draws = np.array([mixed(key, term) for term in range(1, _TERMS)])
        self.nudges[arm, 1:] = _NUDGE * (draws / 2**31 - 0.5)

    def arm_evidence(self, arms: Ints) -> tuple[Floats, Floats]:
        """For `ArmPriors`."""
        diagonal = _TERMS + np.append(0, np.arange(_TERMS, 1, -1).cumsum())
        doubt = np.minimum(self.by_term[diagonal][:, arms].T / self.prior_variances, 1.0)
        plain = self.prior_means + self.nudges[arms] * np.sqrt(self.prior_variances)
        return 1.0 - doubt, self.loadings[arms] - plain - doubt * self.offsets[arms]

    @virtual
    @kernel
    def score(self, user: int) -> None:
        """Fill `means` and `bonuses`."""
        visits = self._find_posterior(user, True)
        means, variances, taste = self.means, self.bonuses, self.taste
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
        pending, noises = self.policy.pending.by_arm, self.noises
        for arm in range(len(means)):
            variance = max(variances[arm], 0.0)
            variance /= 1.0 + variance * pending[arm] / (_TERMS * noises[arm] + 1e-12)
            variances[arm] = optimism * math.sqrt(variance)
        curiosity = _CURIOSITY / (1.0 + visits / _SETTLING_VISITS)
        for arm in self.policy.menu.offered():
            total = 0.0
            for term in range(1, _TERMS):
                total += self.loadings[arm, term] ** 2 * self.covariance[term, term]
            variances[arm] += curiosity * math.sqrt(total)

    @kernel
    def correct(
        self, user: int, arm: int, reward: float, weight: float, mean: float, expected: float
    ) -> float:
        """Learn from a reward that its user's counts do not hold yet. Returns the correction to
        what was `expected` from the `mean` of their clusters."""
        self.rewards_to_skip -= 1
        if self.rewards_to_skip >= 0:
            return 0.0
        return self.judge(user, arm, reward, weight, mean, expected)

    @virtual
    @kernel
    def judge(
        self, user: int, arm: int, reward: float, weight: float, mean: float, expected: float
    ) -> float:
        users, concentration = self.policy.users, self.kmeans.dispersion.concentration
        pulls: float = users.entries[users.find(user, arm)].pulls
        worth = self._worth(pulls + weight) - self._worth(pulls)
        by_taste, share = min(max(self._learn(user, arm, reward, worth), 0.0), 1.0), self.share
        correction = (by_taste - mean) * concentration / (concentration + pulls)
        typical = (expected + self.kmeans.centres.overall_mean) / 2.0
        keep = 1.0 - 1.0 / _MEMORY_REWARDS
        self.blend.note(0, correction, reward - expected, weight, typical, keep)
        coins, blend = 4.0 * self._reward_variance(), self.blend
        per_arm = coins * self.kmeans.rewards[0] / self.policy.menu.in_service_count
        earns = blend.gain(0) > _CHANCE_GAIN + _LEAST_GAIN * coins * blend.counts[0]
        self.share, self.rewards_to_skip = min(blend.slope(0, _PRIOR_INFORMATION), _MOST_SHARE), 0
        if not earns and per_arm > _TRIAL_REWARDS:
            self.share = 0.0
            self.rewards_to_skip = int(min(per_arm / _PATIENCE_REWARDS, _MOST_SKIPPED))
        return share * correction

    @kernel
    def _learn(self, user: int, arm: int, reward: float, worth: float) -> float:
        """Returns what it predicted."""
        self._find_posterior(user, False)
        predicted = dot(self.loadings[arm], self.taste)
        weight = worth / self._noise(arm, predicted, self._doubt(arm))
        _add_products(self.sums[arm], self.taste, reward, weight)
        _add_products(self.own_sums[arm], self.taste, reward, weight)
        if user == ANONYMOUS:
            self.anonymous_sums[arm, 0] += weight
            self.anonymous_sums[arm, 1] += weight * reward
        elif user < self.next_user:
            _add_products(self.next_sums[arm], self.taste, reward, weight)
        self._solve(arm)
        self.entries_owed += _SWEEP_ENTRIES
        self._sweep()
        return predicted

    @virtual
    @kernel
    def decay(self, factor: float) -> None:
        for sums in (self.sums, self.own_sums, self.next_sums, self.anonymous_sums):
            shrink(sums, factor)

    @kernel
    def solve(self, arms: Ints) -> None:
        if not self.prior_variances[0]:
            self.prior_means[0] = self.kmeans.centres.overall_mean
            self.prior_means[1] = _KEENNESS * self._reward_variance()
            for term in range(_TERMS):
                self.prior_variances[term] = self._first_variance(term)
        for arm in arms:
            self._solve(arm)

    @kernel
    def recount(self) -> None:
        """Start from the users who are here now, after they were moved in or out wholesale."""
        for sums in (self.sums, self.own_sums, self.next_sums):
            shrink(sums, 0.0)
        for user in range(self.policy.user_count):
            self._count_user(user)
        self._end_sweep(0.0)

    @kernel
    def _sweep(self) -> None:
        while self.entries_owed > 0.0:
            if self.next_user < self.policy.user_count:
                self.entries_owed -= 3.0 + self._count_user(self.next_user)
                self.next_user += 1
            else:
                self.entries_owed -= 100.0 + 4.0 * self.policy.menu.in_service_count
                self._end_sweep(_DAMPING)

    @kernel
    def _count_user(self, user: int) -> int:
        """Returns the number of their entries."""
        self._find_posterior(user, False)
        entries, cavity, left = 0, self.vector, self._undecayed(user)
        for entry in self.policy.users.of(user):
            arm, mean = entry.arm, entry.successes / entry.pulls
            worth, doubt = self._worth(left * entry.pulls), self._doubt(arm)
            # Take this entry back out of the posterior.
            precision = worth / self.noises[arm]
            inflation = 1.0 / max(1.0 - precision * doubt, 1e-3)
            error = inflation * (mean - dot(self.loadings[arm], self.taste))
            for term in range(_TERMS):
                cavity[term] = self.taste[term] - cavity[term] * precision * error
            noise = self._noise(arm, mean - error, worth * inflation * doubt)
            _add_products(self.next_sums[arm], cavity, mean, worth / noise)
            entries += 1
        return entries

    @kernel
    def _end_sweep(self, damping: float) -> None:
        arms = self.policy.menu.in_service[: self.policy.menu.in_service_count]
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
        precision, totals, left = self.covariance, self.vector, self._undecayed(user)
        for term in range(_TERMS):
            totals[term] = 0.0
            for other in range(_TERMS):
                precision[term, other] = term == other
        visits = 0.0
        for entry in self.policy.users.of(user):
            self._observe(entry.arm, left * entry.pulls, entry.successes / entry.pulls)
            visits += left * entry.pulls
        if with_early_rewards:
            for entry in self.policy.pending.by_user.of(user):
                pulls = float(entry.counted_pulls)
                self._observe(entry.arm, pulls, entry.counted_successes / max(pulls, 1.0))
        for term in range(_TERMS):
            precision[term, 0] = 0.0
        precision[0, 0] = 1.0
        invert(precision)
        multiply(precision, totals, self.taste)
        self.taste[0], self.covariance[0, 0] = 1.0, 0.0
        return visits

    @kernel
    def _observe(self, arm: int, pulls: float, mean: float) -> None:
        loadings, weight = self.loadings[arm], self._worth(pulls) / self.noises[arm]
        for term in range(1, _TERMS):
            scaled = weight * loadings[term]
            self.vector[term] += scaled * (mean - loadings[0])
            for other in range(1, _TERMS):
                self.covariance[term, other] += scaled * loadings[other]

    @kernel
    def _doubt(self, arm: int) -> float:
        """The variance of v·z. It leaves the covariance times v in `vector`."""
        multiply(self.covariance, self.loadings[arm], self.vector)
        return dot(self.vector, self.loadings[arm])

    @kernel
    def _noise(self, arm: int, predicted: float, doubt: float) -> float:
        """A reward is less noisy where it is predicted near an end of its range."""
        own = self.kmeans.dispersion.noise * max(predicted * (1.0 - predicted), 0.0)
        return float((1.0 - _OWN_NOISE_SHARE) * (self.noises[arm] + doubt) + _OWN_NOISE_SHARE * own)

    @kernel
    def _worth(self, pulls: float) -> float:
        """One user's repeats of an arm are correlated, and worth less than their count."""
        concentration = self.kmeans.dispersion.concentration
        return pulls * (concentration + 1.0) / (concentration + max(pulls, 1.0))

    @kernel
    def _undecayed(self, user: int) -> float:
        decay = self.policy.decay
        return decay_factor(decay.steps - decay.user_steps[user]) if decay.steps else 1.0

    @kernel
    def _prior(self, arm: int, term: int) -> float:
        nudge = self.nudges[arm, term] * math.sqrt(self.prior_variances[term])
        return float(self.prior_means[term] + self.offsets[arm, term] + nudge)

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
