"""Reads a policy's arrays into the summaries of `summary`."""

import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.learning.evidence.cluster_sums import NO_EVIDENCE
from streambandit.learning.policy import fading
from streambandit.model.directory import Directory
from streambandit.summary import ClusterSummary, ModelSummary, UserSummary

_BEST_ARMS = 3


def summarise_model(directory: Directory) -> ModelSummary:
    policy = directory.policy
    slots = directory.arms.in_order()
    arms = list(map(directory.arms.name_of, slots))
    clusters = []
    for number, (size, all_pulls, all_successes) in policy.cluster_totals().items():
        pulls = np.where(all_pulls[slots] < NO_EVIDENCE, 0.0, all_pulls[slots])
        means = np.clip(all_successes[slots] / np.maximum(pulls, NO_EVIDENCE), 0.0, 1.0)
        # A Wilson lower bound, so that one lucky pull does not make an arm the best.
        spread = np.sqrt(pulls * means * (1 - means) + 1.0)
        floor = (pulls * means + 2.0 - 2.0 * spread) / (pulls + 4.0)
        best = [arms[arm] for arm in np.argsort(-floor, kind="stable") if pulls[arm]]
        known = [mean if n else None for mean, n in zip(means.tolist(), pulls, strict=True)]
        clusters.append(ClusterSummary(number, size, pulls.tolist(), known, best[:_BEST_ARMS]))
    clusters.sort(key=lambda cluster: -cluster.size)
    return ModelSummary(directory.settings.policy, len(directory.users), arms, clusters)


def summarise_user(directory: Directory, user: str) -> UserSummary:
    policy, slot = directory.policy, directory.users.slots.get(user)
    if slot is None:
        raise InputError(
            f"There is no user {quoted(user)} in this model: they were never seen, or have been "
            "evicted or forgotten. Ids are text, so check for leading zeros and capitals."
        )
    shares = policy.memberships(np.array([slot]))[0]
    left = fading(policy.fades - policy.user_fades[slot])
    pulls, successes = {}, {}
    for entry in policy.users.entries[policy.users.indices_of(slot)]:
        arm = directory.arms.name_of(entry["arm"])
        pulls[arm], successes[arm] = left * float(entry["pulls"]), left * float(entry["successes"])
    membership = {int(cluster): float(shares[cluster]) for cluster in np.flatnonzero(shares)}
    return UserSummary(user, membership, pulls, successes)
