"""The default policy: UCB on soft clusters, with tastes, context and each user's own evidence."""

from typing import ClassVar

import numpy as np

from streambandit.learning.clustering.context_kmeans import HASHED_COORDINATES
from streambandit.learning.clustering.self_sizing import SelfSizing
from streambandit.learning.clustering.soft_kmeans import YOUNG_ARM_PULLS, SoftKMeans
from streambandit.learning.clustering.split_merge import first_map
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policies.soft_ucb_scores import SoftUCBScores
from streambandit.learning.policy import Policy
from streambandit.learning.regression.arm_priors import ArmFeatures, ArmPriors, Precedents
from streambandit.learning.regression.context_effects import ContextEffects
from streambandit.learning.regression.tastes import DIRECTIONS, Tastes
from streambandit.learning.setup import Setup
from streambandit.learning.state import Flags, Floats, Ints, scratch

_CREDIT_PULLS = 60.0
"""What an arm's features are worth, if they explain half of how arms differ."""


class SoftKMeansUCB(Policy):
    """`kmeans` fits the clusters, `sizing` finds their number, and `scores` ranks the arms.

    `tastes`, `effects` and `arm_priors` add what clusters cannot say. Each is weighted by how well
    it predicts. An option set to false leaves one out, to show what it is worth.
    """

    decays_on_shock: ClassVar[bool] = True
    number_axes = ("number", "term", "coordinate")

    kmeans: SoftKMeans
    sizing: SelfSizing
    scores: SoftUCBScores
    tastes: Tastes
    has_tastes: bool
    """Only with more arms than directions: with fewer, a user's own counts say as much."""
    effects: ContextEffects
    reads_context: bool = scratch()
    arm_priors: ArmPriors
    past_clusters: Precedents
    past_tastes: Precedents
    past_effects: Precedents
    next_prior_fit: float = np.inf

    def __init__(
        self, setup: Setup, tastes: bool = True, context: bool = True, arm_features: bool = True
    ) -> None:
        super().__init__(setup)
        self._allows_tastes, self._reads_arm_features = tastes, arm_features
        self.reads_context = context
        kmeans = self.kmeans
        kmeans.users, kmeans.sums, kmeans.menu = self.users, self.sums, self.menu
        self.scores.kmeans = self.sizing.kmeans = self.tastes.kmeans = self.effects.users = kmeans
        self.sizing.policy = self.tastes.policy = self.effects.policy = self
        self.scores.tastes, self.sizing.precedents = self.tastes, self.past_clusters
        self.sizing.install(first_map())

    @kernel
    def weigh(self, user: int) -> int:
        cluster = self.scores.fill_bounds(user, self.pending)
        if self.context.is_given and self.reads_context:
            self.effects.add_to_scores(user, True)
        self.menu.favour_best()
        return cluster

    @kernel
    def predict(self, user: int) -> None:
        self.scores.fill_predictions(user, self.pending)
        if self.context.is_given and self.reads_context:
            self.effects.add_to_scores(user, False)

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        self._learn(user, arm, reward, 1.0)

    @kernel
    def update_lower(self, user: int, arm: int, reward: float, position: int, seen: float) -> None:
        self._learn(user, arm, reward, seen)

    @kernel
    def _learn(self, user: int, arm: int, reward: float, weight: float) -> None:
        """The reward counts as `weight` pulls."""
        kmeans = self.kmeans
        self.predicted_cluster = kmeans.load_weights(user)
        mean = kmeans.centres.blend(kmeans.weights, arm)
        own = self.users.entries[self.users.find(user, arm)]
        self.predicted = kmeans.dispersion.predict(mean, own.pulls, own.successes)
        if self.has_tastes and self.user_count:
            self.predicted += self.tastes.correct(user, arm, reward, weight, mean, self.predicted)
        if self.context.is_given and self.reads_context:
            self.predicted = self.effects.learn(user, arm, reward, weight, self.predicted)
            self.needs_maintenance |= self.effects.rewards >= self.effects.next_fit
        if kmeans.centres.arm_pulls[arm] < YOUNG_ARM_PULLS:
            self.predicted = np.nan  # It was chosen for its luck, so falling short is no drift.
        kmeans.update(user, arm, reward, weight, mean)
        other = kmeans.next_to_refit(self.user_count)
        while other >= 0:
            self.catch_up(other)
            kmeans.refit(other, -1)
            other = kmeans.next_to_refit(self.user_count)
        kmeans.move_centres(arm)
        due = min(self.sizing.next_epoch, self.next_prior_fit)
        self.needs_maintenance |= kmeans.rewards[0] >= due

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
        if self.has_tastes:
            self.tastes.decay(factor)
        if len(self.effects.variances):
            self.effects.decay(factor)

    @kernel
    def decay_user(self, user: int, factor: float) -> None:
        self.kmeans.decay_user(user, factor)

    def retire(self, is_retired: Flags) -> None:
        if not self.kmeans.carried.shape[1]:
            self.resize("carried cluster", len(self.kmeans.priors))
        if len(described := self.arm_priors.described(np.flatnonzero(is_retired))):
            self.arm_priors.keep(described)
            for past, _, evidence in self._arm_evidence(described):
                past.keep(*evidence)
        super().retire(is_retired)

    def maintain(self) -> None:
        super().maintain()
        self.sizing.revise_if_due()
        if len(self.effects.variances) and self.effects.rewards >= self.effects.next_fit:
            self.effects.fit_priors()
        self.fit_arm_priors()

    def name_arm(self, arm: int, name: str) -> None:
        self.sizing.name_arm(arm, name)
        self.tastes.name_arm(arm, int(self.sizing.arm_keys[arm]))
        self._start_tastes()
        self._solve(np.array([arm]))

    def describe_arm(self, arm: int, features: ArmFeatures) -> None:
        if self._reads_arm_features:
            self.arm_priors.describe(arm, features)
            for offsets in (self.kmeans.centres.offsets, self.tastes.offsets, self.effects.offsets):
                offsets[arm] = self.kmeans.centres.credits[arm] = 0.0
            self.next_prior_fit, self.needs_maintenance = 0.0, True

    def fit_arm_priors(self) -> None:
        if not self.sizing.has_changed and self.kmeans.rewards[0] < self.next_prior_fit:
            return
        arms, centres = self.arm_priors.described(self.menu.in_use()), self.kmeans.centres
        self.sizing.has_changed, self.next_prior_fit = False, np.inf
        if not len(arms):
            return
        for past, offsets, evidence in self._arm_evidence(arms):
            offsets[arms], explained = self.arm_priors.fit(arms, *evidence, past)
            if past is self.past_clusters:
                centres.credits[arms] = _CREDIT_PULLS * explained / (1.0 - explained)
        rewards = self.kmeans.rewards[0]
        self.next_prior_fit = (
            rewards + len(arms) + min(64.0 + rewards / 4.0, 4096 + 100 * len(arms))
        )
        self._solve(arms)

    def widen_context(self) -> None:
        if self.reads_context:
            self.effects.widen(len(self.context.raw))

    def alignment(self, numbers: Ints, sums: dict[str, Floats]) -> dict[str, Ints]:
        counts = sums.get("effects.kmeans.counts", np.empty(0))
        if not (len(counts) and self.reads_context):
            return {}
        coordinates, kmeans = self.after(HASHED_COORDINATES, numbers), self.effects.kmeans
        totals = np.zeros((max(int(coordinates.max()) + 1, len(kmeans.totals)), len(counts)))
        totals[coordinates] = sums["effects.kmeans.totals"]
        centres = kmeans.matched(totals[: len(kmeans.totals)], counts)
        terms = self.after(1, np.append(centres, len(centres) + numbers))
        return {"coordinate": coordinates, "centre": centres, "term": terms}

    def recount(self) -> None:
        if self.has_tastes:
            self.tastes.recount()

    def refresh(self) -> None:
        self.kmeans.refresh()
        self.effects.kmeans.refresh()
        self._start_tastes()
        self._solve(self.menu.in_use(), with_clusters=False)
        self.needs_maintenance |= self.sizing.has_changed and self.next_prior_fit < np.inf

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

    def _start_tastes(self) -> None:
        if self._allows_tastes and not self.has_tastes and self.menu.in_service_count > DIRECTIONS:
            self.has_tastes = True
            for arm in self.menu.in_use():
                self.tastes.name_arm(arm, int(self.sizing.arm_keys[arm]))
            self.tastes.solve(self.menu.in_use())
            self.tastes.recount()

    def _solve(self, arms: Ints, with_clusters: bool = True) -> None:
        for arm in arms if with_clusters else ():
            self.kmeans.centres.refresh(self.sums, arm, self.kmeans.dispersion.noise)
        if self.has_tastes:
            self.tastes.solve(arms)
        if len(self.effects.variances):
            self.effects.solve(arms)

    def _arm_evidence(self, arms: Ints) -> list[tuple[Precedents, Floats, tuple[Floats, Floats]]]:
        centres, noise = self.kmeans.centres, self.kmeans.dispersion.noise
        parts = [
            (self.past_clusters, centres.offsets, centres.arm_evidence(self.sums, arms, noise))
        ]
        if self.has_tastes:
            parts.append((self.past_tastes, self.tastes.offsets, self.tastes.arm_evidence(arms)))
        if len(self.effects.variances):
            parts.append((self.past_effects, self.effects.offsets, self.effects.arm_evidence(arms)))
        return parts
