"""The default policy: UCB on soft clusters, with each user's own evidence on top."""

from typing import ClassVar

import numpy as np

from streambandit.learning.clustering.self_sizing import SelfSizing
from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.clustering.split_merge import first_map
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policies.soft_ucb_scores import SoftUCBScores
from streambandit.learning.policy import Policy
from streambandit.learning.setup import Setup
from streambandit.learning.state import Flags, Floats, Ints


class SoftKMeansUCB(Policy):
    """`kmeans` fits the clusters, `sizing` finds their number, and `scores` ranks the arms."""

    decays_on_shock: ClassVar[bool] = True

    kmeans: SoftKMeans
    sizing: SelfSizing
    scores: SoftUCBScores

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self.kmeans.users, self.kmeans.sums, self.kmeans.menu = self.users, self.sums, self.menu
        self.scores.kmeans = self.sizing.kmeans = self.kmeans
        self.sizing.policy = self
        self.sizing.install(first_map())

    @kernel
    def weigh(self, user: int) -> int:
        cluster = self.scores.fill_bounds(user, self.pending)
        self.menu.favour_best()
        return cluster

    @kernel
    def predict(self, user: int) -> None:
        self.scores.fill_predictions(user, self.pending)

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        kmeans = self.kmeans
        self.predicted, self.predicted_cluster = kmeans.update(user, arm, reward)
        other = kmeans.next_to_refit(self.user_count)
        while other >= 0:
            self.catch_up(other)
            kmeans.refit(other, -1)
            other = kmeans.next_to_refit(self.user_count)
        kmeans.move_centres(arm)
        self.needs_maintenance |= kmeans.rewards[0] >= self.sizing.next_epoch

    @kernel
    def count_user(self, user: int, sign: float) -> None:
        self.kmeans.count_user(user, sign)

    @kernel
    def retire_from(self, user: int, is_retired: Flags) -> None:
        self.catch_up(user)
        self.kmeans.retire_from(user, is_retired)

    @kernel
    def decay_sums(self, factor: float) -> None:
        self.kmeans.decay_sums(factor)

    @kernel
    def decay_user(self, user: int, factor: float) -> None:
        self.kmeans.decay_user(user, factor)

    def retire(self, is_retired: Flags) -> None:
        if not self.kmeans.carried.shape[1]:
            self.resize("carried cluster", len(self.kmeans.priors))
        super().retire(is_retired)

    def maintain(self) -> None:
        super().maintain()
        self.sizing.revise_if_due()

    def name_arm(self, arm: int, name: str) -> None:
        self.kmeans.centres.refresh(self.sums, arm, self.kmeans.dispersion.noise)
        self.sizing.name_arm(arm, name)

    def refresh(self) -> None:
        self.kmeans.refresh()

    def cluster_map(self) -> bytes:
        return self.sizing.encoded_map.tobytes()

    def adopt_cluster_map(self, encoded: bytes) -> list[int]:
        return self.sizing.adopt(encoded)

    def clusters_in_use(self) -> list[int]:
        return sorted(set(self.kmeans.groups.tolist()) - {-1})

    def reported(self, by_cluster: Floats) -> Floats:
        return self.sizing.grouped(by_cluster)

    def memberships(self, users: Ints) -> Floats:
        kmeans = self.kmeans
        is_known = kmeans.presence[users, None] > 0.0
        shares = self.reported(np.where(is_known, kmeans.membership[users], kmeans.priors))
        normalised: Floats = shares / shares.sum(axis=1, keepdims=True)
        return normalised
