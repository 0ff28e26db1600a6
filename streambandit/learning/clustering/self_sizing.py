"""Keeps soft k-means in step with a cluster map, which `split_merge` revises each epoch."""

import hashlib

import msgspec
import numpy as np

from streambandit.learning.clustering.cluster_map import ClusterMap, Seed
from streambandit.learning.clustering.soft_kmeans import SoftKMeans
from streambandit.learning.clustering.split_merge import ClusterStatistics, split_and_merge
from streambandit.learning.evidence.cluster_sums import merge_columns
from streambandit.learning.policy import Policy
from streambandit.learning.regression.arm_priors import Precedents
from streambandit.learning.state import Bytes, Floats, Ints, State, array, linked


class SelfSizing(State):
    """It runs more clusters than it reports: a spare is shown as part of its nearest neighbour."""

    policy: Policy = linked()
    kmeans: SoftKMeans = linked()
    arm_keys: Ints = array("arm")
    """A hash of each arm's name, which is the same in every partition."""
    encoded_map: Bytes = array("map byte")
    next_epoch: float
    precedents: Precedents = linked()
    has_changed: bool
    """Whether the clusters have changed since the arms' priors were fitted."""

    def name_arm(self, arm: int, name: str) -> None:
        digest = hashlib.blake2b(name.encode(), digest_size=7).digest()
        self.arm_keys[arm] = int.from_bytes(digest, "little")

    def revise_if_due(self) -> None:
        kmeans = self.kmeans
        if kmeans.rewards[0] >= self.next_epoch and kmeans.menu.in_service_count:
            kmeans.centres.seed_strength = 0.0
            kmeans.refresh()
            self._change_to(split_and_merge(self._map(), self._statistics(), self.policy.setup))

    def adopt(self, encoded: bytes) -> list[int]:
        """The latest epoch wins; between two partitions' maps of one epoch, any rule will do."""
        theirs = msgspec.msgpack.decode(encoded, type=ClusterMap)
        if (theirs.epoch, encoded) > (self._map().epoch, self.encoded_map.tobytes()):
            self._change_to(theirs)
        return self._map().renumbering(theirs)

    def grouped(self, values: Floats) -> Floats:
        """With each spare's column added to that of the cluster that it is reported as."""
        grouped, groups = values.copy(), self.kmeans.groups.tolist()
        merge_columns(grouped, [k if group < 0 else group for k, group in enumerate(groups)])
        return grouped

    def install(self, cluster_map: ClusterMap) -> None:
        kmeans, centres = self.kmeans, self.kmeans.centres
        self.encoded_map = np.frombuffer(msgspec.msgpack.encode(cluster_map), np.uint8)
        self.next_epoch = cluster_map.next_epoch
        centres.count = cluster_map.live()[-1] + 1
        centres.seed_strength = 1.0
        centres.seed_shares[:] = kmeans.priors[:] = 0.0
        kmeans.groups[:] = -1
        for number in cluster_map.live():
            slot = cluster_map.slots[number]
            kmeans.groups[number] = slot.group
            if slot.seed is not None:
                self._seed(number, slot.seed)
        kmeans.refresh()

    def _map(self) -> ClusterMap:
        return msgspec.msgpack.decode(self.encoded_map.tobytes(), type=ClusterMap)

    def _statistics(self) -> ClusterStatistics:
        kmeans, dispersion = self.kmeans, self.kmeans.dispersion
        arms = kmeans.menu.in_service[: kmeans.menu.in_service_count]
        arms = arms[np.argsort(self.arm_keys[arms])]
        return ClusterStatistics(
            arm_keys=self.arm_keys[arms],
            pulls=np.maximum(kmeans.sums.pulls[arms], 0.0) / dispersion.noise,
            means=kmeans.centres.means[:, arms].T,
            sizes=np.maximum(kmeans.recent_sizes, 1e-9),
            rewards=float(kmeans.rewards[0]),
            correlation=dispersion.noise / (dispersion.concentration + 1.0),
        )

    def _change_to(self, cluster_map: ClusterMap) -> None:
        """It passes over all users, but epochs are at least as many rewards long."""
        kmeans, sums, numbers = self.kmeans, self.kmeans.sums, cluster_map.renumbering(self._map())
        if len(cluster_map.slots) > len(kmeans.priors):
            self.policy.resize("cluster", len(cluster_map.slots))
        if 0 < kmeans.carried.shape[1] < len(kmeans.priors):
            kmeans.resize("carried cluster", len(kmeans.priors))
        for values in (sums.pulls, sums.successes, sums.sizes, kmeans.recent_sizes):
            merge_columns(values, numbers)
        merge_columns(kmeans.membership[: self.policy.user_count], numbers)
        self.precedents.resize("parameter", len(kmeans.priors))
        merge_columns(self.precedents.weights, numbers)
        merge_columns(self.precedents.totals, numbers)
        self.has_changed = True
        self.policy.on_renumbering(numbers)
        self.install(cluster_map)

    def _seed(self, cluster: int, seed: Seed) -> None:
        centres, carried = self.kmeans.centres, self.kmeans.carried
        arms = np.flatnonzero(self.arm_keys == seed.arm_key)
        centres.seed_parents[cluster], centres.seed_shares[cluster] = seed.parent, seed.share
        centres.seed_arms[cluster] = arms[0] if len(arms) else -1
        centres.seed_means[cluster] = seed.mean
        self.policy.on_cluster_reset(cluster)
        for past in (self.precedents.weights, self.precedents.totals):
            share = seed.share * past[:, seed.parent]
            past[:, cluster] += share
            past[:, seed.parent] -= share
        if carried.shape[1]:
            carried[:, cluster] = carried[:, seed.parent]
