"""The clustering step of the paper's pilot algorithms."""

import functools
from typing import Any

import numpy as np
from numpy.typing import NDArray

RESTARTS = 3


def estimate_types(means: NDArray[np.float64], types: int, seed: int) -> NDArray[np.float64]:
    """The k-means centres of users' mean rewards: fewer than `types` if few users are distinct."""
    from sklearn.cluster import KMeans

    distinct = np.unique(means, axis=0)
    if len(distinct) <= types:
        return distinct
    # Threads only slow so small a problem, and their order of summing would vary the centres.
    with _thread_pools().limit(limits=1):
        fitted = KMeans(types, n_init=RESTARTS, random_state=seed % 2**32).fit(means)
    return np.asarray(fitted.cluster_centers_.clip(0, 1))


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()
