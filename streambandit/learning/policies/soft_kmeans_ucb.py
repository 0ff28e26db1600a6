"""The default policy: soft k-means on users, and a list of parts that score the arms."""

import hashlib
import math
from collections.abc import Callable
from pkgutil import resolve_name
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from streambandit.learning.clustering.self_sizing import SelfSizing
from streambandit.learning.clustering.soft_kmeans import YOUNG_ARM_PULLS, SoftKMeans
from streambandit.learning.clustering.split_merge import first_map
from streambandit.learning.evidence.schedule import refit_gap
from streambandit.learning.history.interactions import Pairs
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.joint.joint_model import JointModel
from streambandit.learning.parts.combiner import Combiner
from streambandit.learning.parts.part import Chain, Estimates, Observation, Part, chain_of
from streambandit.learning.parts.upper_bounds import fill_bounds
from streambandit.learning.policy import Policy
from streambandit.learning.regression.arm_priors import ArmFeatures, ArmPriors
from streambandit.learning.setup import Setup
from streambandit.learning.state import Flags, Floats, Ints
from streambandit.summary import HoldOut

_FITTED_ARMS = 4096
"""Features' effects are fitted to this many of the most pulled arms, and predicted for others."""
_FIT_REWARDS = 64.0
"""A fit takes as long as so many rewards do, for each arm."""
_SUMMARISED_USERS = 10_000
_FIT_SHARE = 0.125
"""A new arm is fitted after so many rewards for each arm in service."""

PARTS = (
    "cluster_means.ClusterMeans",
    "factor_model.FactorModel",
    "own_rewards.OwnRewards",
    "context_effects.ContextEffects",
    "usual_contexts.UsualContexts",
    "habits.Habits",
)
"""In `learning/parts/`, and in the order in which they score."""

if TYPE_CHECKING:
    Parts = Chain
else:
    Parts = chain_of([resolve_name(f"streambandit.learning.parts.{name}") for name in PARTS])


class SoftKMeansUCB(Policy):
    """`kmeans` fits the clusters, `sizing` finds their number, and the PARTS score the arms.

    With a history, candidates or vectors, `joint` then has the last word. An option set to false
    leaves that part out, to show what it is worth.
    """

    decays_on_shock: ClassVar[bool] = True
    number_axes = ("number", "term", "described term", "coordinate")

    kmeans: SoftKMeans
    sizing: SelfSizing
    arm_priors: ArmPriors
    chain: Parts
    combiner: Combiner
    joint: JointModel
    estimates: Estimates
    observation: Observation

    def __init__(
        self,
        setup: Setup,
        tastes: bool = True,
        context: bool = True,
        arm_features: bool = True,
        habits: bool = True,
        usual_contexts: bool = True,
    ) -> None:
        super().__init__(setup)
        self.by_section = {
            each.section: each for _, each in self.chain.parts() if isinstance(each, Part)
        }
        self._parts, self._reads_arm_features = list(self.by_section.values()), arm_features
        wanted = {"tastes": tastes, "context_effects": context}
        wanted |= {"habits": context and habits, "usual_contexts": context and usual_contexts}
        for part in self._parts:
            part.is_enabled = wanted.get(part.section, True)
        readable = "users sums menu offers unanswered context decay pending kmeans"
        readable += " signals history estimates observation combiner"
        inputs = {name: getattr(self, name) for name in readable.split()}
        inputs["cluster_features"] = self.by_section["cluster_means"].features
        for reader in (self.kmeans, self.sizing, self.combiner, self.joint, *self._parts):
            reader.connect(inputs)
        self.sizing.install(first_map(), self)

    @kernel
    def weigh(self, user: int) -> int:
        self._score(user, True)
        self.menu.favour_best()
        if self.joint.applies():
            self.joint.complete_menu()
        return self.estimates.cluster

    @kernel
    def predict(self, user: int) -> None:
        self._score(user, False)

    @kernel
    def _score(self, user: int, with_bounds: bool) -> None:
        estimates, scores, is_joint = self.estimates, self.menu.scores, self.joint.applies()
        estimates.with_bounds, self.reward_size = with_bounds, self.kmeans.centres.arms.scale.size
        self.combiner.known_level = -1
        if is_joint:
            self.joint.begin(user)
        arms = self.menu.offered()
        self.chain.score(user)
        found = (
            fill_bounds(estimates, len(arms), self.kmeans.centres.arms)
            if with_bounds
            else estimates.means
        )
        for place in range(len(arms)):
            scores[np.uint64(arms[place])] = found[place]
        if is_joint:
            self.joint.finish()

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        self._learn(user, arm, reward, 1.0)

    @kernel
    def update_lower(self, user: int, arm: int, reward: float, position: int, seen: float) -> None:
        self._learn(user, arm, reward, seen)

    @kernel
    def _learn(self, user: int, arm: int, reward: float, weight: float) -> None:
        """The reward counts as `weight` pulls."""
        kmeans, seen = self.kmeans, self.observation
        if kmeans.lacks_cells(arm):
            kmeans.centres.refresh(arm)
        self.predicted_cluster = kmeans.load_weights(user)
        mean = kmeans.centres.blend(kmeans.weights, arm)
        seen.user, seen.arm, seen.weight = user, arm, weight
        seen.reward = kmeans.centres.arms.scale.tamed(arm, reward)
        seen.user_count, seen.predicted, seen.needs_maintenance = self.user_count, mean, False
        self.combiner.known_level = -1
        self.chain.learn()
        if self.combiner.has_corrections:
            self.combiner.learn(user, seen.reward, seen.predicted, weight)
        if self.joint.applies():
            self.predicted_cluster = self.joint.learn(self.predicted_cluster)
        # A young arm was chosen for its luck, so falling short is no drift.
        is_young = kmeans.centres.arms.pulls[arm] < YOUNG_ARM_PULLS
        self.predicted = np.nan if is_young else min(max(seen.predicted, 0.0), 1.0)
        self.reward_size = kmeans.centres.arms.scale.size
        kmeans.update(user, arm, reward, weight, mean)
        other = kmeans.next_to_refit(self.user_count)
        while other >= 0:
            self.catch_up(other)
            kmeans.refit(other, -1)
            other = kmeans.next_to_refit(self.user_count)
        kmeans.move_centres(arm)
        is_due = kmeans.rewards[0] >= min(self.sizing.next_epoch, self.arm_priors.next_fit)
        self.needs_maintenance |= is_due or seen.needs_maintenance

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
        self.chain.decay_sums(factor)
        if len(self.joint.trials):
            self.joint.decay(factor)

    @kernel
    def decay_user(self, user: int, factor: float) -> None:
        self.kmeans.decay_user(user, factor)
        self.chain.decay_user(user, factor)

    def configure(self, setup: Setup) -> None:
        super().configure(setup)
        if setup.clusters and setup.clusters < np.count_nonzero(self.kmeans.groups >= 0):
            self.sizing.next_epoch, self.needs_maintenance = 0.0, True

    def retire(self, is_retired: Flags) -> None:
        if not self.kmeans.carried.shape[1]:
            self.resize("carried cluster", len(self.kmeans.priors))
        if len(described := self.arm_priors.described(np.flatnonzero(is_retired))):
            self.arm_priors.keep(described)
            for part in self._parts:
                if evidence := part.arm_evidence(described):
                    part.features.keep(*evidence)
        super().retire(is_retired)

    def maintain(self) -> None:
        super().maintain()
        self.sizing.revise_if_due(self)
        for part in self._parts:
            part.maintain()
        self.fit_arm_priors()

    def name_arms(self, names: dict[int, str]) -> None:
        arms = np.array(list(names))
        digests = (hashlib.blake2b(name.encode(), digest_size=7) for name in names.values())
        self.kmeans.arm_keys[arms] = [int.from_bytes(each.digest(), "little") for each in digests]
        self._refresh_arms(arms)

    def describe_arm(self, arm: int, features: ArmFeatures) -> None:
        if not self._reads_arm_features:
            return
        priors, arms, rewards = self.arm_priors, np.array([arm]), self.kmeans.rewards[0]
        priors.describe(arm, features)
        if self.sums.pulls[arm].any():  # It has something to teach the others, too.
            for part in self._parts:
                part.shift_priors(arms, 0.0)
            priors.next_fit, self.needs_maintenance = 0.0, True
            return
        priors.next_fit = min(
            priors.next_fit, rewards + 1.0 + _FIT_SHARE * self.menu.in_service_count
        )
        if fitted := [part for part in self._parts if len(part.features.codes)]:
            for part in fitted:
                self._predict_priors(part, arms)
            self._refresh_arms(arms)

    def fit_arm_priors(self) -> None:
        priors, rewards = self.arm_priors, self.kmeans.rewards[0]
        if not self.sizing.has_changed and rewards < priors.next_fit:
            return
        arms = priors.described(self.menu.in_use())
        self.sizing.has_changed, priors.next_fit = False, np.inf
        if not len(arms):
            return
        order = np.argsort(-self.sums.pulls[arms].sum(axis=1), kind="stable")
        fitted, others = arms[np.sort(order[:_FITTED_ARMS])], arms[order[_FITTED_ARMS:]]
        priors.fit_scales(fitted)
        for part in self._parts:
            if evidence := part.arm_evidence(fitted):
                offsets = priors.fit(fitted, *evidence, part.features)
                part.shift_priors(fitted, offsets)
                self._predict_priors(part, others)
        priors.next_fit = (
            rewards + _FIT_REWARDS + len(arms) + refit_gap(float(rewards), _FIT_REWARDS * len(arms))
        )
        self._refresh_arms(arms)

    def _predict_priors(self, part: Part, arms: Ints) -> None:
        if len(arms) and (evidence := part.arm_evidence(arms[:0])):
            features = self.arm_priors.scored(self.arm_priors.features[arms])
            offsets = part.features.predict(features, evidence[0].shape[1])
            part.shift_priors(arms, offsets)

    def widen_context(self) -> None:
        for part in self._parts:
            part.widen_context()

    def widen_signals(self) -> None:
        self.joint.start()

    @property
    def uses_signals(self) -> bool:
        return bool(len(self.joint.trials))

    def fit_history(
        self, pairs: Pairs, allows_repeats: bool, on_progress: Callable[[float], None]
    ) -> HoldOut | None:
        """Clicks count too, so that an arm which came after the last fit finds its neighbours."""
        from streambandit.learning.history.fitting import fit_history

        users, indices = self.users.entries_of(np.arange(self.user_count))
        entries, usual = self.users.entries[indices], self.kmeans.centres.arms.overall_mean
        clicks = Pairs(users, entries["arm"], np.ones(len(users)), np.full(len(users), np.nan))
        clicks = clicks.take(np.flatnonzero(entries["successes"] > usual * entries["pulls"]))
        if not len((pairs := pairs.joined(clicks).distinct(np.maximum)).users):
            return None
        fit = fit_history(
            pairs,
            np.isin(np.arange(self.arm_count), self.menu.in_use()),
            self.joint.history_guess(),
            most_groups=self.setup.clusters,
            allows_repeats=allows_repeats,
            on_progress=on_progress,
        )
        self.joint.install(fit.neighbours, fit.groups, fit.weights)
        return fit.hold_out

    def bought(self, cluster: int) -> tuple[Ints, Floats]:
        groups = self.joint.groups
        return groups.favourites(cluster) if len(groups.sizes) else super().bought(cluster)

    def alignment(self, numbers: Ints, sums: dict[str, Floats]) -> dict[str, Ints]:
        return {
            axis: cells
            for part in self._parts
            for axis, cells in part.alignment(numbers, sums).items()
        }

    def recount(self) -> None:
        for part in self._parts:
            part.recount(self.user_count)

    def refresh(self) -> None:
        self.kmeans.refresh()
        self.joint.refresh()
        for part in self._parts:
            part.refresh(self.menu.in_use())
        self.needs_maintenance |= self.sizing.has_changed and self.arm_priors.next_fit < np.inf

    def refresh_clusters(self) -> None:
        self.kmeans.refresh()

    def _refresh_arms(self, arms: Ints) -> None:
        self.kmeans.refresh_arms(arms)
        for part in self._parts:
            part.refresh(arms)

    def cluster_map(self) -> bytes:
        return self.sizing.encoded_map.tobytes()

    def adopt_cluster_map(self, encoded: bytes) -> list[int]:
        return self.sizing.adopt(encoded, self)

    def clusters_in_use(self) -> list[int]:
        groups = list(range(len(self.joint.groups.sizes)))
        return groups or sorted(set(self.kmeans.groups.tolist()) - {-1})

    def cluster_totals(self) -> dict[int, tuple[float, Floats, Floats]]:
        """A history's groups keep no sums, so theirs are estimated from the users who are held."""
        if not len(sizes := self.joint.groups.sizes):
            return super().cluster_totals()
        step = math.ceil(self.user_count / _SUMMARISED_USERS) or 1
        owners, indices = self.users.entries_of(users := np.arange(0, self.user_count, step))
        entries, (_, groups) = self.users.entries[indices], self.memberships(users).nonzero()
        sums = np.zeros((2, len(sizes), self.arm_count))
        for each, name in zip(sums, ("pulls", "successes"), strict=True):
            np.add.at(each, (groups[owners], entries["arm"]), step * entries[name])
        return {k: (size, sums[0, k], sums[1, k]) for k, size in enumerate(sizes.tolist())}

    def reported(self, by_cluster: Floats) -> Floats:
        return self.sizing.grouped(by_cluster)

    def memberships(self, users: Ints) -> Floats:
        if count := len(self.joint.groups.sizes):
            self.joint.find_groups(users, groups := np.zeros(len(users), np.int64))
            return np.eye(count)[groups]
        kmeans = self.kmeans
        is_known = kmeans.presence[users, None] > 0.0
        shares = self.reported(np.where(is_known, kmeans.membership[users], kmeans.priors))
        normalised: Floats = shares / shares.sum(axis=1, keepdims=True)
        return normalised
