"""Soft online k-means, where distance is likelihood: incremental EM on a mixture of users."""

import math

from streambandit.learning.clustering.centres import Centres
from streambandit.learning.clustering.dispersion import Dispersion, table_count
from streambandit.learning.evidence.cluster_sums import ClusterSums
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.evidence.sparse_counts import Entry, SparseCounts
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import prefetch
from streambandit.learning.menu import Menu
from streambandit.learning.regression.ridge import add_scaled
from streambandit.learning.state import Flags, Floats, Ints, ShortFloats, State, array, linked

_SHARPNESS = 3.0
"""Membership takes users to be this much closer to their cluster than κ says. Otherwise a small κ
explains every difference between users, and clusters never form."""
_ROUNDS_PER_DOUBLING = 25.0
"""Passes of EM over all users, each time that the evidence doubles."""
_FEWEST_REFITS, _MOST_REFITS = 0.25, 2.0
"""For each reward, which bounds its time."""
YOUNG_ARM_PULLS = 256.0
"""Until an arm has so many, each reward moves its centres too far to wait for a refresh."""
_REFRESH_REWARDS, _REFRESH_REWARDS_PER_ARM = 32.0, 4.0
"""The gap between refreshes, which pay for themselves at that. It is shorter at first."""
_MOST_SURPRISE = 30.0
"""No cluster is less likely than the best by more, so that a membership never underflows."""
_MOST_CARRIED = 8.0
"""Of the log likelihood from retired arms, so that new rewards can still move a user."""
SMALL_CATALOGUE = 1024
"""The centres of so many arms are refreshed whenever that is due. Each further arm must be paid for
by a reward, or by being on offer so many times:"""
_OFFERS_PER_REFRESH = 32.0


class SoftKMeans(State):
    """A user's membership is their posterior over clusters, and weights their share of the sums.

    Each reward refits its user, and some other users in turn, so that early mistakes do not stay.
    """

    section = "kmeans"

    users: SparseCounts = linked()
    sums: ClusterSums = linked()
    menu: Menu = linked()
    arm_keys: Ints = array("arm")
    """A hash of each arm's name, which is the same in every partition."""
    centres: Centres
    dispersion: Dispersion
    membership: ShortFloats = array("user", "cluster")
    presence: ShortFloats = array("user")
    """1 for a user who was just fitted. It decays with a half-life, and is 0 before any reward."""
    recent_sizes: Floats = array("cluster", shared="recent_sizes", decays=True)
    carried: ShortFloats = array("user", "carried cluster")
    """Log likelihood from arms since retired. It takes no memory until one is."""
    priors: Floats = array("cluster")
    typical_centre: Floats = array("cluster")
    """Each cluster's mean over the arms, weighted by their pulls."""
    groups: Ints = array("cluster", fill=-1)
    """The number that each cluster is reported as, or -1 if there is no such cluster."""
    rewards: Floats = array(1, shared="rewards")
    until_refresh: int
    work_at_refresh: float
    """What `_work` was at the last refresh of all arms."""
    is_stale: bool
    """Whether a refresh was left out since. Meanwhile an arm is refreshed by its own rewards and at
    each epoch, and the cells of an unpulled one are worked out when they are read."""
    next_fit: float
    """Even so, the pulled arms are refreshed at this count of rewards."""
    has_event: bool
    """Whether any reward was above 0. The first sets the scale."""
    last_refitted: int
    refits_per_reward: float
    refits_owed: float
    weights: Floats = array("cluster", scratch=True)
    former: Floats = array("cluster", scratch=True)

    @kernel
    def update(self, user: int, arm: int, reward: float, weight: float, mean: float) -> None:
        """Count a reward and refit its user, whose `mean` on the arm came from their clusters."""
        entry = self.users.entry(user, arm)
        self.dispersion.note(mean, entry.pulls, entry.successes, reward, weight, self.noise())
        self.centres.arms.scale.note(arm, reward, weight)
        if reward > 0.0 and not self.has_event:
            self.has_event, self.until_refresh, self.next_fit = True, 0, 0.0
        entry.pulls += weight
        entry.successes += weight * reward
        self.refit(user, arm)
        self.refits_owed += self.refits_per_reward
        if self.is_stale:
            self.centres.arms.add_to_totals(reward, weight)

    @kernel
    def next_to_refit(self, user_count: int) -> int:
        """The next user whose turn it is, or -1 when the last reward's refits are done."""
        while self.refits_owed >= 1.0:
            self.refits_owed -= 1.0
            self.centres.seed_strength -= 1.0 / user_count
            self.last_refitted = (
                self.last_refitted + 1 if self.last_refitted + 1 < user_count else 0
            )
            if self.presence[self.last_refitted] > 0.0:
                return self.last_refitted
        return -1

    @kernel
    def move_centres(self, arm: int) -> None:
        """End an update. All centres move every few rewards, and a young arm's after each."""
        self.rewards[0] += 1.0
        self.until_refresh -= 1
        is_due = self.until_refresh <= 0
        if is_due:
            paid = SMALL_CATALOGUE + self._work() - self.work_at_refresh
            self.is_stale = paid < self.menu.in_service_count
            if not self.is_stale:
                self.work_at_refresh = self._work()
            if self.is_stale and self.rewards[0] < self.next_fit:
                self._refresh_overall()
            else:
                self.next_fit = 2.0 * self.rewards[0]
                self.refresh()
        if self.is_stale or (not is_due and self.centres.arms.pulls[arm] < YOUNG_ARM_PULLS):
            self.centres.refresh(arm)

    @kernel
    def noise(self) -> float:
        return self.centres.arms.scale.noise

    @kernel
    def _work(self) -> float:
        return float(self.rewards[0]) + self.menu.offers / _OFFERS_PER_REFRESH

    @kernel
    def lacks_cells(self, arm: int) -> bool:
        return self.is_stale and self.centres.is_unpulled(arm)

    @kernel
    def mean_of(self, weights: Floats, arm: int) -> float:
        """Σ w·θ: the arm's mean for a user with this membership."""
        centres, typical, mean = self.centres, self.centres.arms.typical_mean, 0.0
        if not self.lacks_cells(arm):
            return centres.blend(weights, arm)
        if not centres.arms.has_offsets:
            return typical
        for cluster in range(centres.count):
            mean += weights[cluster] * centres.expected(arm, cluster, typical)
        return mean

    @kernel
    def load_weights(self, user: int) -> int:
        """Put the user's membership in `weights`, and return the cluster to report."""
        weights, likeliest = self.weights, 0
        is_known = self.presence[user] > 0.0
        for cluster in range(self.centres.count):
            weights[cluster] = self.membership[user, cluster] if is_known else self.priors[cluster]
            if weights[cluster] > weights[likeliest]:
                likeliest = cluster
        return int(self.groups[likeliest])

    @kernel
    def add_early_rewards(self, user: int, pending: SparseCounts) -> None:
        """A click whose window is open already says which cluster its user is in."""
        weights = self.weights
        for cluster in range(self.centres.count):
            self.former[cluster] = weights[cluster]
            weights[cluster] = 0.0
        for entry in pending.of(user):
            if not self.lacks_cells(entry.arm):
                pulls, successes = entry.counted_pulls, entry.counted_successes
                self.add_log_likelihood(weights, entry.arm, pulls, successes)
        self.normalise(weights, self.former)

    @kernel
    def refit(self, user: int, changed_arm: int) -> None:
        """One EM step for one user. With no `changed_arm` (-1), all their arms are recounted."""
        weights, former, membership = self.weights, self.former, self.membership[user]
        clusters = self.centres.count
        for cluster in range(clusters):
            former[cluster] = membership[cluster]
        if len(self.arm_keys) > SMALL_CATALOGUE:
            self._prefetch(user)
        self._find_posterior(user)
        for cluster in range(clusters):
            membership[cluster] = weights[cluster]
            weights[cluster] = membership[cluster]  # Rounded, as it will one day be taken out.
            self.sums.sizes[cluster] += weights[cluster] - former[cluster]
            self.recent_sizes[cluster] += weights[cluster] - self.presence[user] * former[cluster]
        self.presence[user] = 1.0
        for entry in self.users.of(user):
            old_pulls, old_successes = entry.counted_pulls, entry.counted_successes
            if changed_arm < 0 or entry.arm == changed_arm:
                self._recount(entry)
            new_pulls, new_successes = entry.counted_pulls, entry.counted_successes
            pulls, successes = self.sums.pulls[entry.arm], self.sums.successes[entry.arm]
            for k in range(clusters):
                pulls[k] += weights[k] * new_pulls - former[k] * old_pulls
                successes[k] += weights[k] * new_successes - former[k] * old_successes

    @kernel
    def _prefetch(self, user: int) -> None:
        centres, sums = self.centres, self.sums
        for entry in self.users.of(user):
            for cells in (
                centres.log_hits,
                centres.log_misses,
                centres.means,
                sums.pulls,
                sums.successes,
            ):
                prefetch(cells[entry.arm], 0)
                prefetch(cells[entry.arm], centres.count - 1)

    @kernel
    def _find_posterior(self, user: int) -> None:
        weights, clusters = self.weights, self.centres.count
        for cluster in range(clusters):
            weights[cluster] = self.carried[user, cluster] if self.carried.shape[1] else 0.0
        for entry in self.users.of(user):
            self.add_log_likelihood(weights, entry.arm, entry.pulls, entry.successes)
        self.normalise(weights, self.priors)

    @kernel
    def add_log_likelihood(self, totals: Floats, arm: int, pulls: float, successes: float) -> None:
        """Bernoulli, with a user's n correlated pulls counting as n(κ+1)/(κ+n)."""
        concentration = self.dispersion.concentration * _SHARPNESS
        scale = (concentration + 1.0) / ((concentration + max(pulls, 1.0)) * self.noise())
        hits, misses = scale * successes, scale * (pulls - successes)
        log_hits, log_misses = self.centres.log_hits[arm], self.centres.log_misses[arm]
        for cluster in range(self.centres.count):
            totals[cluster] += hits * log_hits[cluster] + misses * log_misses[cluster]

    @kernel
    def normalise(self, logs: Floats, priors: Floats) -> None:
        """Turn log likelihoods into a posterior, in place."""
        clusters, best, total = self.centres.count, -math.inf, 0.0
        for cluster in range(clusters):
            if priors[cluster] > 0.0:
                best = max(best, logs[cluster])
        for cluster in range(clusters):
            gap = min(max(logs[cluster] - best, -_MOST_SURPRISE), 0.0)
            logs[cluster] = priors[cluster] * math.exp(gap)
            total += logs[cluster]
        scale = 1.0 / total
        for cluster in range(clusters):
            logs[cluster] *= scale

    @kernel
    def _recount(self, entry: Entry) -> None:
        mean = self.centres.blend(self.weights, entry.arm)
        concentration = self.dispersion.concentration
        hits = table_count(concentration * mean, entry.successes)
        misses = table_count(concentration * (1.0 - mean), entry.pulls - entry.successes)
        noise = min(self.noise(), 1.0)
        if noise < 1.0:  # Amounts are no counts, so they are discounted as the pulls are.
            pulls, mean = table_count(concentration, entry.pulls), entry.successes / entry.pulls
            hits = noise * hits + (1.0 - noise) * pulls * mean
            misses = noise * misses + (1.0 - noise) * pulls * (1.0 - mean)
        entry.counted_pulls, entry.counted_successes = hits + misses, hits

    @kernel
    def refresh(self) -> None:
        """Bring all that is derived from the sums up to date."""
        centres = self.centres
        centres.arms.fit(self.menu.in_use(), centres.count)
        self._refresh_overall()
        for cluster in range(len(self.typical_centre)):
            self.typical_centre[cluster] = centres.arms.typical_mean * (cluster < centres.count)
        for arm in self.menu.in_use():
            # Another partition may have pulled it.
            if not self.lacks_cells(arm) or centres.arms.totals(arm, centres.count)[0]:
                centres.refresh(arm)
                add_scaled(self.typical_centre, centres.arms.pulls[arm], centres.means[arm])
        shrink(self.typical_centre, 1.0 / (centres.arms.total_pulls + 1.0))

    @kernel
    def _refresh_overall(self) -> None:
        centres, arms = self.centres, self.menu.in_use()
        self.dispersion.refresh()
        centres.follow_sizes()
        users, pulls = self._refresh_priors(), centres.arms.total_pulls
        # Refits matter while each user's evidence is thin, and the model moves quickly.
        wanted = _ROUNDS_PER_DOUBLING * users / (pulls + 1.0)
        self.refits_per_reward = min(max(wanted, _FEWEST_REFITS), _MOST_REFITS)
        longest = _REFRESH_REWARDS + _REFRESH_REWARDS_PER_ARM * len(arms)
        self.until_refresh = int(min(1.0 + pulls / _REFRESH_REWARDS, longest))

    @kernel
    def refresh_arms(self, arms: Ints) -> None:
        for arm in arms:
            self.centres.refresh(arm)

    @kernel
    def _refresh_priors(self) -> float:
        """The prior is the clusters' sizes. Returns their total."""
        centres, sizes, total = self.centres, self.recent_sizes, 0.0
        for cluster in range(centres.count):
            seeded = centres.seeded_share(cluster) * sizes[centres.seed_parents[cluster]]
            size = max(sizes[cluster] + seeded, 0.0) + 1.0
            self.priors[cluster] = size if self.groups[cluster] >= 0 else 0.0
            total += self.priors[cluster]
        for cluster in range(centres.count):
            self.priors[cluster] /= total
        return total

    @kernel
    def count_user(self, user: int, sign: float) -> None:
        for cluster in range(self.centres.count):
            weight = sign * self.membership[user, cluster]
            self.sums.sizes[cluster] += weight
            self.recent_sizes[cluster] += weight * self.presence[user]
            for entry in self.users.of(user):
                pulls, successes = entry.counted_pulls, entry.counted_successes
                self.sums.add(entry.arm, cluster, weight * pulls, weight * successes)

    @kernel
    def decay_sums(self, factor: float) -> None:
        self.sums.decay(factor)
        self.centres.arms.total_pulls *= factor if self.is_stale else 1.0
        shrink(self.centres.arms.scale.by_arm, factor)
        shrink(self.recent_sizes, factor)

    @kernel
    def decay_user(self, user: int, factor: float) -> None:
        self.users.decay(user, factor)
        if self.presence[user] > 0.0:
            self.presence[user] = max(self.presence[user] * factor, 1e-30)
        for cluster in range(self.carried.shape[1]):
            self.carried[user, cluster] *= factor

    @kernel
    def retire_from(self, user: int, is_retired: Flags) -> None:
        """The arms go, but what they said about the user's cluster stays."""
        totals, carried = self.weights[: self.centres.count], self.carried[user]
        for cluster in range(len(totals)):
            totals[cluster] = carried[cluster]
        for entry in self.users.of(user):
            if is_retired[entry.arm]:
                self.add_log_likelihood(totals, entry.arm, entry.pulls, entry.successes)
        best = -math.inf
        for cluster in range(len(totals)):
            best = max(best, totals[cluster] if self.priors[cluster] else best)
        for cluster in range(len(totals)):
            carried[cluster] = max(totals[cluster] - best, -_MOST_CARRIED)
        self.users.remove_arms(user, is_retired)
