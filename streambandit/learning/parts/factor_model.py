"""Tastes by degree: factor analysis of users' sparse counts."""

import math

import numpy as np

from streambandit.learning.clustering.soft_kmeans import SMALL_CATALOGUE, SoftKMeans
from streambandit.learning.evidence.arm_table import NO_ROW
from streambandit.learning.evidence.decay import Decay, decay_factor
from streambandit.learning.evidence.pending import ANONYMOUS, Pending
from streambandit.learning.evidence.sparse_counts import SparseCounts
from streambandit.learning.jit.calls import virtual
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.parts.part import Part
from streambandit.learning.regression.blend import Blend
from streambandit.learning.regression.loadings import FACTORS, PAIRS, TERMS, Loadings, add_products
from streambandit.learning.regression.ridge import dot, invert, multiply
from streambandit.learning.state import Floats, Ints, array, linked

_MEAN, _VARIANCE, _SPREAD, _NOISE, _WAITING = range(5)
_SWEEP_ENTRIES = 8.0
"""For each reward."""
_DAMPING = 0.3
_OWN_NOISE_SHARE = 0.7
_OPTIMISM, _USER_OPTIMISM, _HALVING_VISITS = 1.6, 0.2, 10.0
_TRIAL_REWARDS, _PATIENCE_REWARDS = 40.0, 500.0
"""For each arm: until the model must earn its share, and until it starts to skip rewards if it
does not. These and `_LEAST_GAIN` count rewards as noisy as a fair coin's."""
_CHANCE_GAIN, _LEAST_GAIN = 8.0, 0.001
"""The log likelihood that it must add: in all, and for each reward."""
_MEMORY_REWARDS, _MOST_SKIPPED, _PRIOR_INFORMATION = 20_000, 15, 20.0
_MOST_SHARE = 0.9
"""The rest keeps the clusters' bonus, which lets no arm starve."""


class FactorModel(Part):
    """A user's rate on an arm is μ + v·z, where the user's factors z are standard normal.

    Nothing is kept for a user: z's posterior comes from their counts. An arm regresses each of its
    rewards on the z that the user's *other* rewards give (the cavity of expectation propagation),
    which converges in far fewer passes than EM does. A sweep goes round the users, a few for each
    reward, and its sums replace the last's.
    """

    section = "tastes"

    users: SparseCounts = linked()
    menu: Menu = linked()
    pending: Pending = linked()
    decay: Decay = linked()
    kmeans: SoftKMeans = linked()
    arms: Loadings
    is_started: bool
    """Only with more arms than factors: with fewer, a user's own counts say as much."""
    blend: Blend
    share: float
    """Its weight beside the clusters. At 0 it is not scored, and learns ever less often."""
    rewards_to_skip: int
    next_user: int
    entries_owed: float
    factors: Floats = array(TERMS, scratch=True)
    covariance: Floats = array(TERMS, TERMS, scratch=True)
    """The posterior of one user's (1, z)."""
    products: Floats = array(PAIRS, scratch=True)
    rows: Ints = array("arm", scratch=True)
    offered: Floats = array(5, "arm", scratch=True)
    """Both are by place among the arms on offer."""
    vector: Floats = array(TERMS, scratch=True)

    def refresh(self, arms: Ints) -> None:
        if self.is_started and (rows := self.arms.rows_of_arms(arms)).any():
            self.arms.solve_each(rows[rows != NO_ROW])

    def recount(self, user_count: int) -> None:
        if self.is_started:
            self.arms.sums[:] = self.arms.own_sums[:] = self.arms.next_sums[:] = 0.0
            self._count_all(user_count)

    def arm_evidence(self, arms: Ints) -> tuple[Floats, Floats] | None:
        return self.arms.evidence(arms) if self.is_started else None

    def shift_priors(self, arms: Ints, offsets: Floats | float, explained: float) -> None:
        self.arms.offsets[arms] = offsets
        self.arms.has_offsets |= bool(np.any(offsets))

    @kernel
    def score(self, user: int) -> None:
        if self.share:
            self._score(user)

    @kernel
    def learn(self) -> None:
        is_useful = self.is_started or (self.is_enabled and self.menu.in_service_count > FACTORS)
        if is_useful and self.observation.user_count:
            self.rewards_to_skip -= 1
            if self.rewards_to_skip < 0:
                self._observe_reward()

    @kernel
    def decay_sums(self, factor: float) -> None:
        if self.is_started:
            self.arms.decay(factor)

    @virtual
    @kernel
    def _score(self, user: int) -> None:
        """The bonus is for the loadings' variance, zᵀΣz, and for that of the user's factors."""
        visits, estimates, offered = (
            self._find_posterior(user, True),
            self.estimates,
            self.menu.offered(),
        )
        self._predict_offered(offered)
        optimism = _OPTIMISM * math.sqrt(math.log(3.0 + self.kmeans.centres.pulls_per_arm) / 5.0)
        user_optimism, share = _USER_OPTIMISM / (1.0 + visits / _HALVING_VISITS), self.share
        means, variances, spreads = (
            self.offered[_MEAN],
            self.offered[_VARIANCE],
            self.offered[_SPREAD],
        )
        waiting, noises = self.offered[_WAITING], self.offered[_NOISE]
        bonuses, blended, estimates.rival_share = estimates.rival_bonuses, estimates.means, share
        for place in range(len(offered)):  # A pass of its own takes several roots at a time.
            variance = max(variances[place], 0.0)
            variance /= 1.0 + variance * waiting[place] / (TERMS * noises[place] + 1e-12)
            bonuses[place] = optimism * math.sqrt(variance) + user_optimism * math.sqrt(
                spreads[place]
            )
        for place in range(len(offered)):
            blended[place] += share * (means[place] - blended[place])

    @kernel
    def _predict_offered(self, offered: Ints) -> None:
        arms, factors, products, covariance, pair = (
            self.arms,
            self.factors,
            self.products,
            self.covariance,
            0,
        )
        for term in range(TERMS):
            for other in range(term, TERMS):
                twice = 1.0 if other == term else 2.0
                products[pair], pair = twice * factors[term] * factors[other], pair + 1
        arms.find_offered(offered, self.rows)
        rows, found, waiting = self.rows, self.offered, self.pending.by_arm
        loadings, covariances, noises = arms.loadings, arms.covariances, arms.noises
        mean = spread = variance = noise = 0.0
        has_prior = False
        for place in range(len(offered)):
            row = np.uint64(rows[place])
            if row != NO_ROW or not has_prior:  # Arms with no rewards and no features are alike.
                if row == NO_ROW:
                    arms.load_prior(offered[place], False)
                mean, spread, has_prior = 0.0, 0.0, row == NO_ROW and not arms.has_offsets
                for term in range(TERMS):
                    mean += loadings[row, term] * factors[term]
                    spread += loadings[row, term] ** 2 * covariance[term, term]
                first = second = third = 0.0  # Three sums run side by side.
                for pair in range(PAIRS // 3):
                    first += covariances[row, 3 * pair] * products[3 * pair]
                    second += covariances[row, 3 * pair + 1] * products[3 * pair + 1]
                    third += covariances[row, 3 * pair + 2] * products[3 * pair + 2]
                variance, noise = first + second + third, noises[row]
            found[_MEAN, place], found[_VARIANCE, place], found[_SPREAD, place] = (
                mean,
                variance,
                spread,
            )
            found[_NOISE, place], found[_WAITING, place] = noise, waiting[np.uint64(offered[place])]
        arms.clear_prior()

    @virtual
    @kernel
    def _observe_reward(self) -> None:
        """Learn from it, and from how well it was predicted, what share the factors deserve."""
        seen, dispersion = self.observation, self.kmeans.dispersion
        if not self.is_started:
            self.is_started = True
            self.arms.start()
            self._count_all(seen.user_count)
        own, mean = self.users.entries[self.users.find(seen.user, seen.arm)], seen.predicted
        pulls, concentration = float(own.pulls), dispersion.concentration
        expected = dispersion.predict(mean, own.pulls, own.successes)
        count = self._effective_sample_size(pulls + seen.weight) - self._effective_sample_size(
            pulls
        )
        by_factors = min(max(self._learn(seen.user, seen.arm, seen.reward, count), 0.0), 1.0)
        self.arms.clear_prior()
        seen.predicted += self.share * (by_factors - mean)
        correction = (by_factors - mean) * concentration / (concentration + pulls)
        typical = (expected + self.kmeans.centres.overall_mean) / 2.0
        keep = 1.0 - 1.0 / _MEMORY_REWARDS
        self.blend.note(0, correction, seen.reward - expected, seen.weight, typical, keep)
        coins, blend = 4.0 * self.arms.reward_variance(), self.blend
        per_arm = coins * self.kmeans.rewards[0] / min(self.menu.in_service_count, SMALL_CATALOGUE)
        earns = blend.gain(0) > _CHANCE_GAIN + _LEAST_GAIN * coins * blend.counts[0]
        self.share, self.rewards_to_skip = min(blend.slope(0, _PRIOR_INFORMATION), _MOST_SHARE), 0
        if not earns and per_arm > _TRIAL_REWARDS:
            self.share = 0.0
            self.rewards_to_skip = int(min(per_arm / _PATIENCE_REWARDS, _MOST_SKIPPED))

    @kernel
    def _learn(self, user: int, arm: int, reward: float, count: float) -> float:
        """Returns what it predicted."""
        self._find_posterior(user, False)
        arms, row = self.arms, self.arms.row_to_learn_in(arm)
        predicted = dot(arms.loadings[row], self.factors)
        weight = count / self._noise(row, predicted, self._score_variance(row))
        add_products(arms.sums[row], self.factors, reward, weight)
        add_products(arms.own_sums[row], self.factors, reward, weight)
        if user == ANONYMOUS:
            arms.anonymous_sums[row, 0] += weight
            arms.anonymous_sums[row, 1] += weight * reward
        elif user < self.next_user:
            add_products(arms.next_sums[row], self.factors, reward, weight)
        arms.solve(row)
        self.entries_owed += _SWEEP_ENTRIES
        self._sweep()
        return predicted

    @kernel
    def _count_all(self, user_count: int) -> None:
        for user in range(user_count):
            self._count_user(user)
        self.arms.end_sweep(0.0)
        self.arms.clear_prior()
        self.next_user = 0

    @kernel
    def _sweep(self) -> None:
        while self.entries_owed > 0.0:
            if self.next_user < self.observation.user_count:
                self.entries_owed -= 3.0 + self._count_user(self.next_user)
                self.next_user += 1
            else:
                # Rows beyond the CPU's cache cost several times as much.
                rows = self.arms.end - 1 + 7 * max(self.arms.end - SMALL_CATALOGUE, 0)
                self.entries_owed, self.next_user = self.entries_owed - 100.0 - 4.0 * rows, 0
                self.arms.end_sweep(_DAMPING)

    @kernel
    def _count_user(self, user: int) -> int:
        """Returns the number of their entries."""
        self._find_posterior(user, False)
        arms, entries, cavity, left = self.arms, 0, self.vector, self._pending_decay(user)
        for entry in self.users.of(user):
            row, mean = arms.row_to_learn_in(entry.arm), entry.successes / entry.pulls
            count = self._effective_sample_size(left * entry.pulls)
            variance, precision = self._score_variance(row), count / arms.noises[row]
            # Take this entry back out of the posterior.
            inflation = 1.0 / max(1.0 - precision * variance, 1e-3)
            error = inflation * (mean - dot(arms.loadings[row], self.factors))
            for term in range(TERMS):
                cavity[term] = self.factors[term] - cavity[term] * precision * error
            noise = self._noise(row, mean - error, count * inflation * variance)
            add_products(arms.next_sums[row], cavity, mean, count / noise)
            entries += 1
        return entries

    @kernel
    def _find_posterior(self, user: int, with_early_rewards: bool) -> float:
        """Fill `factors` and `covariance`. Returns the user's visits."""
        precision, totals, left = self.covariance, self.vector, self._pending_decay(user)
        for term in range(TERMS):
            totals[term] = 0.0
            for other in range(TERMS):
                precision[term, other] = term == other
        visits = 0.0
        if self.arms.end > SMALL_CATALOGUE:
            for entry in self.users.of(user):
                self.arms.prefetch_row(self.arms.find(entry.arm, 0))
        for entry in self.users.of(user):
            self._condition_on(entry.arm, left * entry.pulls, entry.successes / entry.pulls)
            visits += left * entry.pulls
        if with_early_rewards:
            for entry in self.pending.by_user.of(user):
                pulls = float(entry.counted_pulls)
                self._condition_on(entry.arm, pulls, entry.counted_successes / max(pulls, 1.0))
        for term in range(TERMS):
            precision[term, 0] = 0.0
        precision[0, 0] = 1.0
        invert(precision)
        multiply(precision, totals, self.factors)
        self.factors[0], self.covariance[0, 0] = 1.0, 0.0
        return visits

    @kernel
    def _condition_on(self, arm: int, pulls: float, mean: float) -> None:
        row = self.arms.find(arm, 0)
        if row == NO_ROW:
            self.arms.load_prior(arm, True)
        loadings = self.arms.loadings[row]
        weight = self._effective_sample_size(pulls) / self.arms.noises[row]
        for term in range(1, TERMS):
            scaled = weight * loadings[term]
            self.vector[term] += scaled * (mean - loadings[0])
            for other in range(1, TERMS):
                self.covariance[term, other] += scaled * loadings[other]

    @kernel
    def _score_variance(self, row: int) -> float:
        """vᵀCv, the variance of v·z. It leaves Cv in `vector`."""
        multiply(self.covariance, self.arms.loadings[row], self.vector)
        return dot(self.vector, self.arms.loadings[row])

    @kernel
    def _noise(self, row: int, predicted: float, variance: float) -> float:
        """A reward is less noisy where it is predicted near an end of its range."""
        own = self.kmeans.dispersion.noise * max(predicted * (1.0 - predicted), 0.0)
        typical = float(self.arms.noises[row]) + variance
        return (1.0 - _OWN_NOISE_SHARE) * typical + _OWN_NOISE_SHARE * own

    @kernel
    def _effective_sample_size(self, pulls: float) -> float:
        """n(κ+1)/(κ+n), for n ≥ 1 correlated pulls of one arm by one user."""
        concentration = self.kmeans.dispersion.concentration
        return pulls * (concentration + 1.0) / (concentration + max(pulls, 1.0))

    @kernel
    def _pending_decay(self, user: int) -> float:
        """The factor by which the user's counts are yet to be decayed."""
        decay = self.decay
        return decay_factor(decay.steps - decay.user_steps[user]) if decay.steps else 1.0
