"""Tastes by degree: factor analysis of users' sparse counts."""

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
from streambandit.learning.regression.loadings import (
    FACTORS,
    OWN_NOISE_SHARE,
    PAIRS,
    TERMS,
    Loadings,
    add_products,
)
from streambandit.learning.regression.ridge import dot, invert, multiply
from streambandit.learning.state import Floats, Ints, array, linked, scratch

_MEAN, _VARIANCE, _NOISE = range(3)
_SWEEP_ENTRIES = 8.0
"""For each reward. More would earn a little more, and take longer."""
_VARIANCE_SHARE = 0.5
"""Of the loadings' variance that is explored. The variety of users explores the rest."""
_DAMPING = 0.3
"""The share of the last sweep's sums that is kept, so that the factors do not swing."""
_PATIENCE_EVENTS, _MOST_SKIPPED = 50.0, 15.0
"""While it has no weight, it skips one reward more for so many events on each arm."""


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
    input: int = scratch(0)
    """The next is its too. See `_level`."""
    trial_events: float = scratch(10.0)
    rewards_to_skip: int
    next_user: int
    level: float = scratch()
    entries_owed: float
    factors: Floats = array(TERMS, scratch=True)
    covariance: Floats = array(TERMS, TERMS, scratch=True)
    """The posterior of one user's (1, z)."""
    products: Floats = array(PAIRS, scratch=True)
    rows: Ints = array("arm", scratch=True)
    offered: Floats = array(3, "arm", scratch=True)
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

    def shift_priors(self, arms: Ints, offsets: Floats | float) -> None:
        self.arms.offsets[arms] = offsets
        self.arms.has_offsets |= bool(np.any(offsets))

    @kernel
    def score(self, user: int) -> None:
        if self.is_started and not self.combiner.is_off[self.input]:
            self._score(user)

    @kernel
    def learn(self) -> None:
        is_useful = self.is_started or (self.is_enabled and self.menu.in_service_count > FACTORS)
        if is_useful and self.observation.user_count and self.kmeans.centres.arms.scale.has_varied:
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
        """Its variance is that of the loadings, zᵀΣz."""
        weight, estimates = self.combiner.weight(self.input, user), self.estimates
        self._find_posterior(user, True)
        offered, found, share = self.menu.offered(), self.offered, min(weight, 1.0)
        level = (self.combiner.weight(self.input + 1, user) - weight) * self._level()
        self._predict_offered(offered)
        means, variances, waiting = estimates.means, estimates.variances, estimates.waiting
        for place in range(len(offered)):
            variance = max(found[_VARIANCE, place], 0.0)
            variance /= 1.0 + variance * waiting[place] / (TERMS * found[_NOISE, place])
            variances[place] += share * (_VARIANCE_SHARE * variance - variances[place])
            means[place] += weight * (found[_MEAN, place] - means[place]) + level

    @kernel
    def _level(self) -> float:
        """What the factors add to the clusters' mean on the typical arm. It is easily predicted and
        changes no choice, so the combiner weighs it apart from the differences between arms."""
        kmeans = self.kmeans
        by_clusters = dot(kmeans.typical_centre[: kmeans.centres.count], kmeans.weights)
        return dot(self.arms.typical, self.factors) - by_clusters

    @kernel
    def _predict_offered(self, offered: Ints) -> None:
        arms, factors, products, pair = self.arms, self.factors, self.products, 0
        for term in range(TERMS):
            for other in range(term, TERMS):
                twice = 1.0 if other == term else 2.0
                products[pair], pair = twice * factors[term] * factors[other], pair + 1
        arms.find_offered(offered, self.rows)
        rows, found = self.rows, self.offered
        loadings, covariances, noises = arms.loadings, arms.covariances, arms.noises
        mean = variance = noise = 0.0
        has_prior = False
        for place in range(len(offered)):
            row = np.uint64(rows[place])
            if row != NO_ROW or not has_prior:  # Arms with no rewards and no features are alike.
                if row == NO_ROW:
                    arms.load_prior(offered[place], False)
                mean, has_prior = 0.0, row == NO_ROW and not arms.has_offsets
                for term in range(TERMS):
                    mean += loadings[row, term] * factors[term]
                first = second = third = 0.0  # Three sums run side by side.
                for pair in range(PAIRS // 3):
                    first += covariances[row, 3 * pair] * products[3 * pair]
                    second += covariances[row, 3 * pair + 1] * products[3 * pair + 1]
                    third += covariances[row, 3 * pair + 2] * products[3 * pair + 2]
                variance, noise = first + second + third, noises[row]
            found[_MEAN, place], found[_VARIANCE, place] = mean, variance
            found[_NOISE, place] = noise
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
        count = self._effective_sample_size(pulls + seen.weight) - self._effective_sample_size(
            pulls
        )
        by_factors = min(max(self._learn(seen.user, seen.arm, seen.reward, count), 0.0), 1.0)
        self.arms.clear_prior()
        # `OwnRewards` comes next, and leaves only this share of a change to the mean.
        share, combiner = concentration / (concentration + pulls), self.combiner
        for more, change in enumerate((by_factors - mean - self.level, self.level)):
            weighted = combiner.propose(
                self.input + more, seen.user, share * change, self.trial_events
            )
            seen.predicted += weighted / share
        skipped = min(combiner.trials[self.input] / _PATIENCE_EVENTS, _MOST_SKIPPED)
        self.rewards_to_skip = int(skipped * combiner.is_off[self.input])

    @kernel
    def _learn(self, user: int, arm: int, reward: float, count: float) -> float:
        """Returns what it predicted."""
        self._find_posterior(user, False)
        self.arms.follow_typical()
        self.level = self._level()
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
                self.entries_owed -= 2.0 + self._count_user(self.next_user)
                self.next_user += 1
            else:
                self.entries_owed, self.next_user = self.entries_owed - self.arms.solving_cost(), 0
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
    def _find_posterior(self, user: int, with_early_rewards: bool) -> None:
        """Fill `factors` and `covariance`."""
        precision, totals, left = self.covariance, self.vector, self._pending_decay(user)
        for term in range(TERMS):
            totals[term] = 0.0
            for other in range(TERMS):
                precision[term, other] = term == other
        if self.arms.end > SMALL_CATALOGUE:
            for entry in self.users.of(user):
                self.arms.prefetch_row(self.arms.find(entry.arm, 0))
        for entry in self.users.of(user):
            self._condition_on(entry.arm, left * entry.pulls, entry.successes / entry.pulls)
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
        own = self.kmeans.noise() * max(predicted * (1.0 - predicted), 0.0)
        typical = float(self.arms.noises[row]) + variance
        return (1.0 - OWN_NOISE_SHARE) * typical + OWN_NOISE_SHARE * own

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
