"""Algorithm 4 to the letter: a full k-means over all users at every step."""

import numpy as np

from streambandit.learning.clustering.cluster_ucb import ClusterUCB


class BatchKMeansUCB(ClusterUCB):
    """A small-scale check on the online k-means. It takes about a millisecond a reward."""

    steps: int

    def maintain(self) -> None:
        super().maintain()
        if self.latest_user < 0:
            return
        self.latest_user = -1
        self.steps += 1
        users = self.users_with_evidence()
        if self.sums.sizes.sum() + 1 < self.threshold:
            return
        from sklearn.cluster import KMeans

        vectors = self.mean_vectors(users)
        clusters = min(len(self.sums.sizes), len(np.unique(vectors, axis=0)))
        seed = np.random.SeedSequence([self.setup.seed, self.steps]).generate_state(1)[0]
        kmeans = KMeans(clusters, n_init=1, random_state=seed).fit(vectors)
        self.move_all(users, kmeans.labels_.astype(np.int64))
        self.newcomers_cluster = (kmeans.cluster_centers_**2).sum(axis=1).argmin()
        for cluster in range(clusters):  # Each k-means numbers its clusters anew.
            self.on_cluster_reset(cluster)
