"""Online k-means: a centre is the running mean of its members, who may move at each reward."""

import math

import numpy as np

from streambandit.learning.clustering.cluster_ucb import ClusterUCB
from streambandit.learning.evidence.sparse_counts import mean_of
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.setup import Setup
from streambandit.learning.state import Floats, array

_SAMPLE_USERS = 512
_RESTARTS = 4
_LLOYD_STEPS = 10
_CLEARLY_BETTER = 0.8


class OnlineKMeansUCB(ClusterUCB):
    """A reward costs O(clusters × arms that this user has seen), however many users there are.

    After each reward the user goes to the nearest centre, and so does one other user in turn.
    Such steps can settle in a poor optimum, so each time the rewards have doubled, a fresh start
    on a sample of users is tried and kept if it is clearly tighter.
    """

    vector_sums: Floats = array("arm", "cluster", shared=True)
    squared_lengths: Floats = array("cluster")
    """|vector_sums|², kept so that a distance needs only the user's own arms."""
    products: Floats = array("cluster", scratch=True)
    last_refitted: int
    rewards: int
    next_restart: int
    is_shared: bool
    """Other partitions count on our clusters' numbers, which a fresh start would change."""

    def __init__(self, setup: Setup, threshold: int) -> None:
        super().__init__(setup, threshold)
        self.next_restart = 64

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        cluster = self.cluster_of[user] = self.current_cluster(user)
        entry = self.users.entries[self.users.find(user, arm)]
        before = mean_of(entry)
        after = (entry.successes + reward) / (entry.pulls + 1.0)
        self.update_cluster(cluster, user, arm, reward)
        self._shift(arm, cluster, after - before)
        self.move(user, self.nearest(user))
        self.last_refitted = (
            self.last_refitted + 1 if self.last_refitted + 1 < self.user_count else 0
        )
        if self.users.first[self.last_refitted]:
            self.move(self.last_refitted, self.nearest(self.last_refitted))
        self.newcomers_cluster = self._nearest_to_origin()
        self.rewards += 1
        self.needs_maintenance |= self.rewards >= self.next_restart

    @kernel
    def count_user(self, user: int, sign: float) -> None:
        cluster = self.cluster_of[user]
        self.count_user_in(cluster, user, sign)
        for entry in self.users.of(user):
            self._shift(entry.arm, cluster, sign * mean_of(entry))

    @kernel
    def nearest(self, user: int) -> int:
        """The nearest centre; but an empty cluster takes any user who is not at theirs."""
        products, sizes, own = self.products, self.sums.sizes, self.cluster_of[user]
        for cluster in range(len(sizes)):
            products[cluster] = 0.0
        length = 0.0
        for entry in self.users.of(user):
            mean = mean_of(entry)
            length += mean * mean
            for cluster in range(len(sizes)):
                products[cluster] += mean * self.vector_sums[entry.arm, cluster]
        nearest, least = own, self._distance(own, length) - 1e-9
        for cluster in range(len(sizes)):
            distance = self._distance(cluster, length) if sizes[cluster] >= 0.5 else 0.0
            if distance < least:
                nearest, least = cluster, distance
        return int(nearest)

    @kernel
    def _distance(self, cluster: int, length: float) -> float:
        size = self.sums.sizes[cluster]
        return float(
            length + (self.squared_lengths[cluster] / size - 2 * self.products[cluster]) / size
        )

    @kernel
    def _nearest_to_origin(self) -> int:
        nearest, least = 0, math.inf
        for cluster, size in enumerate(self.sums.sizes):
            if size >= 0.5 and self.squared_lengths[cluster] < least * size * size:
                nearest, least = cluster, self.squared_lengths[cluster] / (size * size)
        return nearest

    @kernel
    def _shift(self, arm: int, cluster: int, change: float) -> None:
        self.squared_lengths[cluster] += change * (2.0 * self.vector_sums[arm, cluster] + change)
        self.vector_sums[arm, cluster] += change

    def centres(self) -> Floats:
        """Clusters × arms."""
        return (self.vector_sums / np.maximum(self.sums.sizes, 1.0)).T

    def refresh(self) -> None:
        self.squared_lengths = (self.vector_sums**2).sum(axis=0)
        self.newcomers_cluster = self._nearest_to_origin()

    def adopt_cluster_map(self, encoded: bytes) -> list[int]:
        self.is_shared = True
        return []

    def maintain(self) -> None:
        super().maintain()
        if self.rewards >= self.next_restart:
            self.next_restart *= 2
            if not self.is_shared:
                self._try_fresh_start()
            self.refresh()

    def _try_fresh_start(self) -> None:
        users, clusters = self.users_with_evidence(), len(self.sums.sizes)
        if len(users) < 2 * clusters:
            return
        random = np.random.default_rng([self.setup.seed, self.rewards])
        sample = self.mean_vectors(random.permutation(users)[:_SAMPLE_USERS])
        starts = [_lloyd(sample, _spread_out(sample, clusters, random)) for _ in range(_RESTARTS)]
        best = min(starts, key=lambda centres: _inertia(sample, centres))
        if _inertia(sample, best) < _CLEARLY_BETTER * _inertia(sample, self.centres()):
            for some in np.array_split(users, math.ceil(len(users) / _SAMPLE_USERS)):
                self.move_all(some, distances(self.mean_vectors(some), best).argmin(axis=1))
            for cluster in range(clusters):
                self.on_cluster_reset(cluster)


def distances(points: Floats, centres: Floats) -> Floats:
    lengths: Floats = (points**2).sum(axis=1)[:, None] + (centres**2).sum(axis=1)
    products: Floats = np.einsum("pa,ca->pc", points, centres)
    return np.maximum(lengths - 2.0 * products, 0.0)


def _inertia(points: Floats, centres: Floats) -> float:
    return float(distances(points, centres).min(axis=1).sum())


def _spread_out(points: Floats, count: int, random: np.random.Generator) -> Floats:
    """k-means++ (Arthur and Vassilvitskii, 2007). scikit-learn's would cost a second to import."""
    centres = points[[random.integers(len(points))]]
    while len(centres) < count:
        weights = distances(points, centres).min(axis=1) + 1e-12
        candidates = points[random.choice(len(points), 4, p=weights / weights.sum())]
        gains = np.minimum(distances(points, candidates), weights[:, None]).sum(axis=0)
        centres = np.vstack([centres, candidates[gains.argmin()]])
    return centres


def _lloyd(points: Floats, centres: Floats) -> Floats:
    for _ in range(_LLOYD_STEPS):
        labels = distances(points, centres).argmin(axis=1)
        for cluster in np.unique(labels):
            centres[cluster] = points[labels == cluster].mean(axis=0)
    return centres
