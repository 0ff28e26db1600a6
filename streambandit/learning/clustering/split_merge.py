"""Finds the number of clusters: merges those that do not differ, and seeds spares that might."""

import math
from dataclasses import dataclass

import numpy as np

from streambandit.learning.clustering.cluster_map import ClusterMap, Seed, Slot
from streambandit.learning.setup import Setup
from streambandit.learning.state import Floats, Ints

_FIRST_EPOCH_REWARDS = 256.0
"""Fewer could not tell one cluster from two."""
_GROWTH = 0.4
"""An epoch ends when the evidence has grown by this share."""
_LONGEST_EPOCH_PER_USER, _LONGEST_EPOCH = 50.0, 1e5
"""In rewards, added up. However much evidence there is, a new type is still found."""
_MOST_CLUSTERS, _MOST_SPARES = 32, 8
"""Each costs time at every reward."""
_SEED_SHARE = 0.3
"""Of its parent: enough to win members, and too little to take them all."""
_TAKEN_PROMISE = 0.1
"""An arm that is already a cluster's best is so much less likely to be seeded."""
_PROMISING_GAIN = 8.0
"""The log likelihood that a cluster must add to be safe from merging."""
_CLEAR_GAIN_PER_ARM = 0.25
"""Times ln(users), as in BIC: what it must add besides, to be reported on its own."""
_SAME_BEST_ARM = 0.33
"""A split that changes no choice must be that much clearer."""


@dataclass(frozen=True)
class ClusterStatistics:
    """It comes from the shared sums, so any partition can make the next map."""

    arm_keys: Ints
    pulls: Floats
    """Arms × clusters, as are `means`."""
    means: Floats
    sizes: Floats
    total_pulls: float
    """Of all arms, which may be more than these."""
    rewards: float
    spread: float
    """The variance of users' rates about their cluster's, as a share of θ(1−θ)."""


@dataclass(frozen=True)
class Merge:
    gain: float
    lesser: int
    greater: int


def first_map() -> ClusterMap:
    return ClusterMap(epoch=0, next_epoch=_FIRST_EPOCH_REWARDS, slots=[Slot(1, 0, 0)])


def split_and_merge(
    cluster_map: ClusterMap, evidence: ClusterStatistics, setup: Setup
) -> ClusterMap:
    """The next epoch's map. Half of the unproven clusters get more time; the rest start anew."""
    random = np.random.default_rng([setup.seed, cluster_map.epoch])
    arms, users = len(evidence.arm_keys), float(evidence.sizes.sum())
    spares = min(_MOST_SPARES, arms)
    clear_gain = _PROMISING_GAIN + _CLEAR_GAIN_PER_ARM * arms * math.log(users + 1.0)
    most = setup.clusters or _MOST_CLUSTERS
    excess = len(cluster_map.live()) - most  # The limit may have been lowered.
    merges = _likeliest_merges(evidence, cluster_map.live(), clear_gain, excess)
    unproven = next((n for n, m in enumerate(merges) if m.gain > _PROMISING_GAIN), len(merges))
    merged = max(math.ceil(unproven / 2), unproven - spares // 2, excess)
    successors = _destinations(merges[:merged], len(cluster_map.slots))
    groups = _destinations(merges, len(cluster_map.slots))
    slots = [
        Slot(slot.birth, number, groups[number])
        if slot.birth and successors[number] == number
        else Slot(0, successors[number if slot.birth else slot.successor], -1)
        for number, slot in enumerate(cluster_map.slots)
    ]
    gap = min(_GROWTH * evidence.total_pulls, _LONGEST_EPOCH_PER_USER * users + _LONGEST_EPOCH)
    revised = ClusterMap(
        cluster_map.epoch + 1,
        evidence.rewards + max(gap, users / 2, _GROWTH * _FIRST_EPOCH_REWARDS),
        slots,
    )
    births = min(spares - (unproven - merged), most - len(revised.live()))
    for seed in _seeds(evidence, revised.live(), births, spares, random):
        _add_cluster(revised, seed, int(random.integers(2, 2**62)))
    return revised


def _likeliest_merges(
    evidence: ClusterStatistics, live: list[int], most_gain: float, fewest: int
) -> list[Merge]:
    """Merge the closest pair again and again, on paper, while it costs at most `most_gain`.

    It makes the `fewest` merges whatever they cost."""
    pulls, means, sizes = evidence.pulls[:, live], evidence.means[:, live], evidence.sizes[live]
    gains = _gains(pulls, means, sizes, np.arange(len(live)))
    np.fill_diagonal(gains, np.inf)
    is_gone = np.zeros(len(live), np.bool_)
    merges: list[Merge] = []
    while gains.min() <= most_gain or len(merges) < fewest:
        pair = divmod(int(gains.argmin()), len(live))
        lesser, greater = sorted(pair, key=lambda index: sizes[index])
        merges.append(Merge(float(gains[pair]), live[lesser], live[greater]))
        share = (pulls[:, lesser] + 1e-9) / (pulls[:, lesser] + pulls[:, greater] + 2e-9)
        means[:, greater] += share * (means[:, lesser] - means[:, greater])
        pulls[:, greater] += pulls[:, lesser]
        sizes[greater] += sizes[lesser]
        is_gone[lesser] = True
        row = np.where(is_gone, np.inf, _gains(pulls, means, sizes, np.array([greater]))[0])
        gains[greater] = gains[:, greater] = row
        gains[lesser] = gains[:, lesser] = gains[greater, greater] = np.inf
    return merges


def _gains(pulls: Floats, means: Floats, sizes: Floats, rows: Ints) -> Floats:
    """Roughly the log likelihood that is gained by keeping each pair of clusters apart.

    Clusters with shares p and q of U users, who are d standard errors apart for a typical member,
    inflate the variance along that line by 1 + x, where x = pq·d². That is worth U(x − ln(1+x))/2,
    but never more than the χ²/2 that they would show if every user's cluster were known.
    """
    ours, theirs = means[:, rows, None], means[:, None, :]
    middle = (ours + theirs) / 2.0
    contrast = (ours - theirs) ** 2 / (middle * (1.0 - middle))
    both_pulls = pulls[:, rows, None] + pulls[:, None, :]
    users = sizes[rows, None] + sizes
    inflation = sizes[rows, None] * sizes * (both_pulls * contrast).sum(axis=0) / users**3
    weaker_pulls = pulls[:, rows, None] * pulls[:, None, :] / (both_pulls + 1e-9)
    gains: Floats = np.minimum(
        users / 2.0 * (inflation - np.log1p(inflation)), (weaker_pulls * contrast).sum(axis=0) / 2.0
    )
    best_arms = means.argmax(axis=0)
    gains[best_arms[rows, None] == best_arms] *= _SAME_BEST_ARM
    return gains


def _destinations(merges: list[Merge], clusters: int) -> list[int]:
    destinations = list(range(clusters))
    for merge in reversed(merges):
        destinations[merge.lesser] = destinations[merge.greater]
    return destinations


def _seeds(
    evidence: ClusterStatistics,
    live: list[int],
    count: int,
    spares: int,
    random: np.random.Generator,
) -> list[Seed]:
    """Guess at hidden types. A much-pulled arm that is no cluster's best is the likeliest sign."""
    means, sizes = evidence.means[:, live], evidence.sizes[live]
    promise = evidence.pulls[:, live] + 1.0
    if len(live) > 1:
        promise[means.argmax(axis=0)] *= _TAKEN_PROMISE
    seeds = []
    for _ in range(count):
        running = promise.cumsum()
        arm, column = divmod(int(running.searchsorted(random.random() * running[-1])), len(live))
        promise[arm] *= _TAKEN_PROMISE**2
        best = float(means[:, column].max())
        lift = math.sqrt(best * (1.0 - best) * evidence.spread)
        share = _SEED_SHARE * min(1.0, float(2.0 * sizes.sum() / spares / sizes[column]))
        seeds.append(Seed(live[column], share, int(evidence.arm_keys[arm]), min(best + lift, 1.0)))
    return seeds


def _add_cluster(cluster_map: ClusterMap, seed: Seed, birth: int) -> None:
    group = cluster_map.slots[seed.parent].group
    for number, slot in enumerate(cluster_map.slots):
        if not slot.birth:
            cluster_map.slots[number] = Slot(birth, slot.successor, group, seed)
            return
    cluster_map.slots.append(Slot(birth, seed.parent, group, seed))
