"""Soft k-means that holds reviews of its clusters, and so finds their number for itself."""

import hashlib

import msgspec
import numpy as np

from streambandit.learning.clustering.cluster_map import Layout, Seed
from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.clustering.split_merge import Evidence, first_layout, review
from streambandit.learning.policy import merge_columns
from streambandit.learning.setup import Setup
from streambandit.learning.state import Bytes, Floats, Ints, array


class SelfSizingKMeans(SoftKMeans):
    """It runs more clusters than it reports: a spare is shown as part of its nearest neighbour."""

    arm_keys: Ints = array("arm")
    """A hash of each arm's name, which is the same in every partition."""
    encoded_layout: Bytes = array("layout byte")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        self._lay_out(first_layout())

    def name_arm(self, arm: int, name: str) -> None:
        super().name_arm(arm, name)
        digest = hashlib.blake2b(name.encode(), digest_size=7).digest()
        self.arm_keys[arm] = int.from_bytes(digest, "little")

    def upkeep(self) -> None:
        super().upkeep()
        if self.rewards[0] >= self.next_review and self.menu.in_service_count:
            self.centres.seed_strength = 0.0
            self.publish()
            self._change_to(review(self._layout(), self._evidence(), self.setup))

    def plan(self) -> bytes:
        return self.encoded_layout.tobytes()

    def adopt_plan(self, plan: bytes) -> list[int]:
        """The latest edition wins; between two partitions' editions, any rule will do."""
        theirs = msgspec.msgpack.decode(plan, type=Layout)
        if (theirs.edition, plan) > (self._layout().edition, self.plan()):
            self._change_to(theirs)
        return self._layout().renumbering(theirs)

    def clusters_in_use(self) -> list[int]:
        return sorted(set(self.groups[self.groups >= 0].tolist()))

    def cluster_totals(self) -> dict[int, tuple[float, Floats, Floats]]:
        sizes, pulls, successes = map(
            self._grouped, (self.sums.sizes, self.sums.pulls, self.sums.successes)
        )
        return {
            k: (max(float(sizes[k]), 0.0), pulls[:, k], successes[:, k])
            for k in self.clusters_in_use()
        }

    def memberships(self, users: Ints) -> Floats:
        is_known = self.presence[users, None] > 0.0
        shares = self._grouped(np.where(is_known, self.membership[users], self.priors))
        normalised: Floats = shares / shares.sum(axis=1, keepdims=True)
        return normalised

    def _grouped(self, values: Floats) -> Floats:
        grouped = values.copy()
        merge_columns(grouped, [k if g < 0 else g for k, g in enumerate(self.groups.tolist())])
        return grouped

    def _layout(self) -> Layout:
        return msgspec.msgpack.decode(self.plan(), type=Layout)

    def _evidence(self) -> Evidence:
        arms = self.menu.in_service[: self.menu.in_service_count]
        arms = arms[np.argsort(self.arm_keys[arms])]
        return Evidence(
            arm_keys=self.arm_keys[arms],
            pulls=np.maximum(self.sums.pulls[arms], 0.0) / self.spread.noise,
            means=self.centres.means[:, arms].T,
            sizes=np.maximum(self.recent_sizes, 1e-9),
            rewards=float(self.rewards[0]),
            correlation=self.spread.noise / (self.spread.concentration + 1.0),
        )

    def _change_to(self, layout: Layout) -> None:
        """It passes over all users, but reviews are at least as many rewards apart."""
        numbers = layout.renumbering(self._layout())
        self._widen(len(layout.slots))
        for values in (self.sums.pulls, self.sums.successes, self.sums.sizes, self.recent_sizes):
            merge_columns(values, numbers)
        merge_columns(self.membership[: self.user_count], numbers)
        self.on_renumbering(numbers)
        self._lay_out(layout)

    def _widen(self, clusters: int) -> None:
        if clusters > len(self.priors):
            self.resize("cluster", clusters)
        if 0 < self.carried.shape[1] < len(self.priors):
            self.resize("carried cluster", len(self.priors))

    def _lay_out(self, layout: Layout) -> None:
        centres = self.centres
        self.encoded_layout = np.frombuffer(msgspec.msgpack.encode(layout), np.uint8)
        self.next_review = layout.next_review
        centres.count = layout.live()[-1] + 1
        centres.seed_strength = 1.0
        centres.seed_shares[:] = self.priors[:] = 0.0
        self.groups[:] = -1
        for number in layout.live():
            slot = layout.slots[number]
            self.groups[number] = slot.group
            if slot.seed is not None:
                self._plant(number, slot.seed)
        self.publish()

    def _plant(self, cluster: int, seed: Seed) -> None:
        centres, arms = self.centres, np.flatnonzero(self.arm_keys == seed.arm_key)
        centres.seed_parents[cluster], centres.seed_shares[cluster] = seed.parent, seed.share
        centres.seed_arms[cluster] = arms[0] if len(arms) else -1
        centres.seed_means[cluster] = seed.mean
        self.drift.restart(cluster)
        if self.carried.shape[1]:
            self.carried[:, cluster] = self.carried[:, seed.parent]
