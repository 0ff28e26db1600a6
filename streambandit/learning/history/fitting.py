"""From a history's pairs to all that the default policy keeps of it."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import pairwise_distances, silhouette_score
from sklearn.preprocessing import normalize
from threadpoolctl import threadpool_limits

from streambandit.learning.history.groups import Groups
from streambandit.learning.history.hold_out import hold_out
from streambandit.learning.history.interactions import Pairs
from streambandit.learning.history.neighbours import DAMPING, Neighbours
from streambandit.learning.history.tables import fitted_tables, matrix_of
from streambandit.learning.state import Flags, Floats
from streambandit.summary import HoldOut

_GROUP_COUNTS = (2, 3, 4, 5, 6, 8, 12)
_SAMPLED_USERS, _USERS_PER_GROUP = 1000, 10


class Fit(NamedTuple):
    neighbours: Neighbours
    groups: Groups
    weights: Floats
    hold_out: HoldOut | None


def fit_history(
    pairs: Pairs,
    in_service: Flags,
    guess: Floats,
    *,
    most_groups: int | None,
    allows_repeats: bool,
    on_progress: Callable[[float], None],
) -> Fit:
    """`on_progress` is told the share of the work that is done."""
    with threadpool_limits(1):  # More threads would round differently from run to run.
        weights, tested = hold_out(pairs, in_service, guess, allows_repeats)
        on_progress(0.5)
        likes = matrix_of(pairs, (int(pairs.users.max()) + 1, len(in_service)))
        tables = fitted_tables(likes, in_service, in_service)
        on_progress(0.9)
        return Fit(tables, _groups(likes, tables, most_groups), weights, tested)


def _groups(likes: csr_array, tables: Neighbours, most: int | None) -> Groups:
    """Their number is that with the best silhouette, on a sample of the users."""
    likes = likes[np.flatnonzero(np.diff(likes.indptr))]
    tastes = normalize(likes @ (tables.factors * tables.popularity[DAMPING, :, None]))
    sample = tastes[np.random.default_rng(0).permutation(len(tastes))[:_SAMPLED_USERS]]
    distances, best, centres = pairwise_distances(sample), 0.0, sample[:1]
    for count in _GROUP_COUNTS:
        # With few arms, each distinct basket would be a perfect group of its own.
        if count <= min(most or count, len(sample) // _USERS_PER_GROUP, sample.shape[1] + 1):
            with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                found = KMeans(count, n_init=2, random_state=0).fit(sample)
            if len(set(found.labels_)) == count:
                score = silhouette_score(distances, found.labels_, metric="precomputed")
                if score > best:
                    best, centres = score, normalize(found.cluster_centers_)
    labels = (tastes @ centres.T).argmax(axis=1)
    sizes = np.bincount(labels)
    order, groups = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)], Groups()
    groups.centres, groups.sizes = centres[order], sizes[order].astype(np.float64)
    groups.buyers = (likes > 0).T @ (labels[:, None] == order).astype(np.float32)
    return groups
