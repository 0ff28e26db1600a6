"""Algorithm 4 of "Clustered Bandits": k-means on users' mean rewards, and a UCB per cluster."""

from typing import Any

from streambandit.errors import InputError, unknown_option
from streambandit.learning.clustering.literal_kmeans import BatchKMeansUCB
from streambandit.learning.clustering.online_kmeans import OnlineKMeansUCB
from streambandit.learning.clustering.river_clusterer import RiverClusterUCB
from streambandit.learning.policy import Policy
from streambandit.learning.setup import Setup


def build_kmeans_ucb(
    setup: Setup, threshold: int = 40, clusterer: Any = "online", **clusterer_options: str
) -> Policy:
    """`threshold` is M_th. `clusterer` is "online", "batch", or a River clusterer or its name."""
    if threshold < 1:
        raise InputError(
            f"kmeans-ucb has threshold={threshold}.", "Give a number of users from 1 up."
        )
    if isinstance(clusterer, str) and clusterer in ("online", "batch"):
        if clusterer_options:
            raise unknown_option(
                "kmeans-ucb", next(iter(clusterer_options)), ["threshold", "clusterer", "clusters"]
            )
        return (OnlineKMeansUCB if clusterer == "online" else BatchKMeansUCB)(setup, threshold)
    return RiverClusterUCB(setup, threshold, clusterer, clusterer_options)
