"""Algorithm 4 with any River clusterer in the place of our k-means."""

import inspect
from typing import Any, ClassVar

import msgspec
import numpy as np

from streambandit.errors import InputError, quoted, suggestion, unknown_option
from streambandit.learning.clustering.cluster_ucb import DEFAULT_CLUSTERS, ClusterUCB
from streambandit.learning.setup import Setup
from streambandit.limits import MAX_CLUSTERS


class RiverClusterUCB(ClusterUCB):
    """After each reward the clusterer learns the user's vector of means, and says where they go.

    River saves its models by pickling them, which we never read, so this state cannot be saved.
    """

    can_save: ClassVar[bool] = False

    def __init__(
        self, setup: Setup, threshold: int, clusterer: Any, options: dict[str, str]
    ) -> None:
        super().__init__(setup, threshold)
        if isinstance(clusterer, str):
            clusterer = _build_clusterer(clusterer, setup, options)
        if not (hasattr(clusterer, "learn_one") and hasattr(clusterer, "predict_one")):
            raise InputError(
                f"The clusterer {quoted(clusterer)} lacks learn_one or predict_one.",
                "Give a river.base.Clusterer, such as river.cluster.KMeans().",
            )
        self.clusterer = clusterer

    def maintain(self) -> None:
        super().maintain()
        user, self.latest_user = self.latest_user, -1
        if user < 0:
            return
        arms = self.menu.in_service[: self.menu.in_service_count]
        means = self.mean_vectors(np.array([user]))[0, arms]
        features = dict(zip(arms.tolist(), means.tolist(), strict=True))
        self.clusterer.learn_one(features)
        self.move(user, self._cluster_for(features))
        self.newcomers_cluster = self._cluster_for(dict.fromkeys(features, 0.0))

    def _cluster_for(self, features: dict[int, float]) -> int:
        # Some clusterers say -1 or None for noise, and some make clusters without end.
        cluster = min(max(int(self.clusterer.predict_one(features) or 0), 0), MAX_CLUSTERS - 1)
        if cluster >= len(self.sums.sizes):
            self.resize("cluster", cluster + 1)
        return cluster


def _build_clusterer(name: str, setup: Setup, options: dict[str, str]) -> Any:
    from river import cluster

    known = {
        each.lower(): each
        for each in ("CluStream", "DBSTREAM", "DenStream", "KMeans", "STREAMKMeans")
    }
    if name.lower() not in known:
        choices = ["online", "batch", *known.values()]
        raise InputError(f"There is no clusterer {quoted(name)}.", suggestion(name, choices))
    build = getattr(cluster, known[name.lower()])
    parameters = set(inspect.signature(build).parameters) - {"kwargs"}
    if build is cluster.STREAMKMeans:  # It hands other arguments on to its KMeans.
        parameters |= set(inspect.signature(cluster.KMeans).parameters)
    clusters = setup.clusters or DEFAULT_CLUSTERS
    # River's centres start as standard normals, most of which no mean reward would come near.
    defaults = {"mu": 0.5, "sigma": 0.1} if "sigma" in parameters else {}
    defaults |= {"n_clusters": clusters, "n_macro_clusters": clusters, "seed": setup.seed}
    arguments = {key: value for key, value in defaults.items() if key in parameters}
    for key, text in options.items():
        if key not in parameters:
            raise unknown_option(name, key, parameters)
        try:
            arguments[key] = msgspec.json.decode(text, type=int | float)
        except msgspec.DecodeError:
            raise InputError(
                f"{name} cannot take {key}={quoted(text)}.", "Give a number."
            ) from None
    try:
        return build(**arguments)
    except (TypeError, ValueError, ZeroDivisionError) as error:
        raise InputError(f"{name} refused its options: {error}") from None
