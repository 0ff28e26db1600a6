"""What the clusterers of `kmeans-ucb` share: each user in one cluster, and a UCB per cluster."""

import numpy as np

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.setup import Setup
from streambandit.learning.state import Flags, Floats, Ints, ShortInts, array
from streambandit.learning.ucb import score_cluster_by_ucb, score_user_by_ucb

DEFAULT_CLUSTERS = 2
"""The paper takes the number of types as known. This is the number in its experiment."""


class ClusterUCB(Policy):
    """Each user is in one cluster, whose UCB uses all its present members' data.

    Until there are `threshold` users, each has a UCB of their own. A subclass does the clustering.
    """

    threshold: int
    cluster_of: ShortInts = array("user")
    newcomers_cluster: int
    """Where a user with no rewards yet belongs: their vector of means is all zeros."""
    latest_user: int = -1

    def __init__(self, setup: Setup, threshold: int) -> None:
        super().__init__(setup)
        self.threshold = threshold
        self.resize("cluster", setup.clusters or DEFAULT_CLUSTERS)

    @kernel
    def weigh(self, user: int) -> int:
        cluster = self.current_cluster(user)
        if self.sums.total_size() + (not self.users.first[user]) < self.threshold:
            score_user_by_ucb(self, user)
        else:
            score_cluster_by_ucb(self, cluster)
        self.menu.favour_best()
        return cluster

    @kernel
    def current_cluster(self, user: int) -> int:
        return self.cluster_of[user] if self.users.first[user] else self.newcomers_cluster

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        """For a clusterer in Python: it sees `latest_user` at the next maintenance."""
        self.cluster_of[user] = self.current_cluster(user)
        self.update_cluster(self.cluster_of[user], user, arm, reward)
        self.latest_user = user
        self.needs_maintenance = True

    @kernel
    def count_user(self, user: int, sign: float) -> None:
        self.count_user_in(self.cluster_of[user], user, sign)

    @kernel
    def retire_from(self, user: int, is_retired: Flags) -> None:
        self.drop_evidence(self.cluster_of[user], user, is_retired)

    @kernel
    def move(self, user: int, cluster: int) -> None:
        """The user's counts go with them."""
        if cluster != self.cluster_of[user]:
            self.catch_up(user)
            self.count_user(user, -1.0)
            self.cluster_of[user] = cluster
            self.count_user(user, 1.0)

    @kernel
    def move_all(self, users: Ints, clusters: Ints) -> None:
        for row in range(len(users)):
            self.move(users[row], clusters[row])

    def users_with_evidence(self) -> Ints:
        return np.flatnonzero(self.users.first[: self.user_count])

    def mean_vectors(self, users: Ints) -> Floats:
        """A row for each user, with 0 for an arm that they have not seen, as in the paper."""
        vectors = np.zeros((len(users), self.arm_count))
        self.users.write_means(users, vectors)
        return vectors

    def memberships(self, users: Ints) -> Floats:
        clusters = np.where(self.users.first[users], self.cluster_of[users], self.newcomers_cluster)
        return np.eye(len(self.sums.sizes))[clusters]
