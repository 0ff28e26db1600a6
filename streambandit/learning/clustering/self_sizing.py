"""Keeps soft k-means in step with a cluster map, which `split_merge` revises each epoch."""

import msgspec
import numpy as np

from streambandit.learning.clustering.cluster_map import ClusterMap, Seed
from streambandit.learning.clustering.dispersion import PRIOR_CORRELATION
from streambandit.learning.clustering.soft_kmeans import SMALL_CATALOGUE, SoftKMeans
from streambandit.learning.clustering.split_merge import ClusterStatistics, split_and_merge
from streambandit.learning.evidence.cluster_sums import merge_columns
from streambandit.learning.policy import Policy
from streambandit.learning.regression.arm_priors import FeatureEffects
from streambandit.learning.state import Bytes, Floats, State, array, linked


class SelfSizing(State):
    """It runs more clusters than it reports: a spare is shown as part of its nearest neighbour."""

    section = "sizing"

    kmeans: SoftKMeans = linked()
    encoded_map: Bytes = array("map byte")
    next_epoch: float
    cluster_features: FeatureEffects = linked()
    has_changed: bool
    """Whether the clusters have changed since the arms' priors were fitted."""

    def revise_if_due(self, policy: Policy) -> None:
        kmeans = self.kmeans
        if kmeans.rewards[0] >= self.next_epoch and kmeans.menu.in_service_count:
            kmeans.centres.seed_strength = 0.0
            if not kmeans.is_stale:
                kmeans.refresh()
            self._change_to(split_and_merge(self._map(), self._statistics(), policy.setup), policy)

    def adopt(self, encoded: bytes, policy: Policy) -> list[int]:
        """The latest epoch wins; between two partitions' maps of one epoch, any rule will do."""
        theirs = msgspec.msgpack.decode(encoded, type=ClusterMap)
        if (theirs.epoch, encoded) > (self._map().epoch, self.encoded_map.tobytes()):
            self._change_to(theirs, policy)
        return self._map().renumbering(theirs)

    def grouped(self, values: Floats) -> Floats:
        """With each spare's column added to that of the cluster that it is reported as."""
        grouped, groups = values.copy(), self.kmeans.groups.tolist()
        merge_columns(grouped, [k if group < 0 else group for k, group in enumerate(groups)])
        return grouped

    def install(self, cluster_map: ClusterMap, policy: Policy) -> None:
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
                policy.on_cluster_reset(number)
        kmeans.refresh()

    def _map(self) -> ClusterMap:
        return msgspec.msgpack.decode(self.encoded_map.tobytes(), type=ClusterMap)

    def _statistics(self) -> ClusterStatistics:
        kmeans, dispersion = self.kmeans, self.kmeans.dispersion
        arms = kmeans.menu.in_use()
        if len(arms) > SMALL_CATALOGUE:  # The most pulled say nearly all that is known of clusters.
            pulls = kmeans.centres.arms.pulls
            arms = arms[pulls[arms] > 0.0] if pulls.max() > 0.0 else arms
            arms = arms[np.lexsort([kmeans.arm_keys[arms], -pulls[arms]])[:SMALL_CATALOGUE]]
        arms = arms[np.argsort(kmeans.arm_keys[arms])]
        kmeans.refresh_arms(arms if kmeans.is_stale else arms[:0])
        return ClusterStatistics(
            arm_keys=self.kmeans.arm_keys[arms],
            pulls=np.maximum(kmeans.sums.pulls[arms], 0.0) / kmeans.noise(),
            means=kmeans.centres.means[arms],
            sizes=np.maximum(kmeans.recent_sizes, 1e-9),
            total_pulls=kmeans.centres.arms.total_pulls,
            rewards=float(kmeans.rewards[0]),
            spread=kmeans.noise()
            * max(1.0 / (dispersion.concentration + 1.0), PRIOR_CORRELATION / 2.0),
        )

    def _change_to(self, cluster_map: ClusterMap, policy: Policy) -> None:
        """It passes over all users, but epochs are at least as many rewards long."""
        kmeans, sums, numbers = self.kmeans, self.kmeans.sums, cluster_map.renumbering(self._map())
        if len(cluster_map.slots) > len(kmeans.priors):
            policy.resize("cluster", len(cluster_map.slots))
        if 0 < kmeans.carried.shape[1] < len(kmeans.priors):
            kmeans.resize("carried cluster", len(kmeans.priors))
        for values in (sums.pulls, sums.successes, sums.sizes, kmeans.recent_sizes):
            merge_columns(values, numbers)
        merge_columns(kmeans.membership[: policy.user_count], numbers)
        self.cluster_features.resize("parameter", len(kmeans.priors))
        merge_columns(self.cluster_features.weights, numbers)
        merge_columns(self.cluster_features.totals, numbers)
        self.has_changed = True
        policy.on_renumbering(numbers)
        self.install(cluster_map, policy)

    def _seed(self, cluster: int, seed: Seed) -> None:
        centres, carried = self.kmeans.centres, self.kmeans.carried
        arms = np.flatnonzero(self.kmeans.arm_keys == seed.arm_key)
        centres.seed_parents[cluster], centres.seed_shares[cluster] = seed.parent, seed.share
        centres.seed_arms[cluster] = arms[0] if len(arms) else -1
        centres.seed_means[cluster] = seed.mean
        for past in (self.cluster_features.weights, self.cluster_features.totals):
            share = seed.share * past[:, seed.parent]
            past[:, cluster] += share
            past[:, seed.parent] -= share
        if carried.shape[1]:
            carried[:, cluster] = carried[:, seed.parent]
