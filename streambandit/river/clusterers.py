"""The clusterers inside `kmeans-ucb` and `soft-kmeans-ucb`, as `river.base.Clusterer`s."""

import math
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any, cast

import numpy as np
from river import base

from streambandit.bandit import Bandit
from streambandit.errors import InputError, quoted
from streambandit.learning.clustering import online_kmeans
from streambandit.learning.jit.calls import bytes_of
from streambandit.learning.policies.soft_kmeans_ucb import SoftKMeansUCB
from streambandit.model.batch import visit_of
from streambandit.model.locking import synchronized

Point = Mapping[Hashable, Any]


class _Clusterer(base.Clusterer):
    """Each point is a new user, and each of its features an arm with one reward."""

    _value_range = (-math.inf, math.inf)

    def __init__(self, policy: str, clusters: int | None, memory: int, seed: int | None) -> None:
        self._bandit = Bandit(policy=policy, clusters=clusters, seed=seed or 0, user_limit=memory)
        self._points = 0

    @property
    def lock(self) -> Any:
        return self._bandit.lock

    @synchronized
    def learn_one(self, x: Point) -> None:
        values = self._checked(x)
        self._bandit.add_arms(values)
        self._points += 1
        user = bytes_of(str(self._points).encode())
        visit = visit_of(user, user[:0], user[:0])
        for name, value in values.items():  # Not `Bandit.learn`: these need not lie in a range.
            self._bandit.driver.learn(visit, bytes_of(name.encode()), value, 0)

    def _on_known_arms(self, x: Point) -> dict[int, float]:
        slots = self._bandit.driver.arms.slots
        return {slots[name]: value for name, value in self._checked(x).items() if name in slots}

    def _checked(self, x: Point) -> dict[str, float]:
        low, high = self._value_range
        for name, value in x.items():
            if not (isinstance(value, Real) and math.isfinite(value) and low <= value <= high):  # type: ignore[operator]
                raise InputError(
                    f"The feature {quoted(name)} is {quoted(value)}.",
                    f"Give a finite number from {low:g} to {high:g}.",
                )
        return dict(sorted((repr(name), float(value)) for name, value in x.items()))


class OnlineKMeans(_Clusterer):
    """Online k-means in which a centre is the exact mean of its members.

    Parameters
    ----------
    n_clusters
        The number of clusters.
    memory
        So many recent points may still change cluster. Older ones stay where they were.
    seed
        Seeds the restarts.

    Examples
    --------
    >>> model = OnlineKMeans(n_clusters=2)
    >>> for x in [0.0, 9.0, 1.0, 8.0]:
    ...     model.learn_one({"x": x})
    >>> model.predict_one({"x": 2.0}) == model.predict_one({"x": 7.0})
    False
    """

    def __init__(self, n_clusters: int = 2, memory: int = 10_000, seed: int | None = None) -> None:
        super().__init__("kmeans-ucb", n_clusters, memory, seed)
        self.n_clusters, self.memory, self.seed = n_clusters, memory, seed
        # Features are not rewards, so there is no drift to warn of.
        self._bandit.mute_drift_warnings()

    @synchronized
    def predict_one(self, x: Point) -> int:
        model = cast(online_kmeans.OnlineKMeansUCB, self._bandit.policy)
        point = np.zeros((1, model.arm_count))
        for arm, value in self._on_known_arms(x).items():
            point[0, arm] = value
        distances = online_kmeans.distances(point, model.centres())[0]
        return int(np.where(model.sums.sizes >= 0.5, distances, np.inf).argmin())


class SoftKMeans(_Clusterer):
    """Soft k-means for rates from 0 to 1, which finds the number of clusters for itself.

    A missing feature is unknown, not zero.

    Parameters
    ----------
    max_clusters
        The most clusters to run, spares included. By default 32.
    memory
        So many recent points are still refitted. Older ones stay where they were.
    seed
        Seeds the spare clusters.

    Examples
    --------
    >>> model = SoftKMeans()
    >>> for _ in range(1000):
    ...     model.learn_one({"a": 0.9, "b": 0.1})
    ...     model.learn_one({"a": 0.1, "b": 0.9})
    >>> model.predict_one({"a": 0.8}) == model.predict_one({"b": 0.8})
    False
    """

    _value_range = (0.0, 1.0)

    def __init__(
        self, max_clusters: int | None = None, memory: int = 10_000, seed: int | None = None
    ) -> None:
        super().__init__("soft-kmeans-ucb", max_clusters, memory, seed)
        self.max_clusters, self.memory, self.seed = max_clusters, memory, seed

    @synchronized
    def predict_one(self, x: Point) -> int:
        model = cast(SoftKMeansUCB, self._bandit.policy).kmeans
        weights = np.zeros(len(model.priors))
        for arm, value in self._on_known_arms(x).items():
            model.add_log_likelihood(weights, arm, 1.0, value)
        model.normalise(weights, model.priors)
        return int(model.groups[weights.argmax()])
