"""Reads a policy's arrays into the summaries of `summary`."""

import math

import numpy as np

from streambandit.errors import InputError, quoted
from streambandit.learning.evidence.cluster_sums import NO_EVIDENCE
from streambandit.learning.evidence.decay import decay_factor
from streambandit.learning.state import Floats, Ints
from streambandit.model.driver import Driver
from streambandit.settings import unscaled
from streambandit.summary import ArmSummary, ClusterSummary, ModelSummary, UserSummary

_BEST_ARMS, _BOUGHT_ARMS = 3, 5
_SAMPLED_USERS, _LISTED_ARMS = 10_000, 1000


def summarise_model(driver: Driver, policy_name: str) -> ModelSummary:
    policy, slots = driver.policy, driver.arms.ids.slots()
    arms = list(filter(None, driver.arms.names))
    clusters, profiles, keys = [], driver.contexts.profiles, driver.contexts.names()
    totals = policy.cluster_totals()
    rivals, visitors = len(arms) + len(totals), sum(size for size, _, _ in totals.values())
    users_by_arm, users_by_cluster = _effective_users(driver, visitors)
    for number, (size, all_pulls, all_successes) in totals.items():
        pulls = np.where(all_pulls[slots] < NO_EVIDENCE, 0.0, all_pulls[slots])
        means = np.clip(all_successes[slots] / np.maximum(pulls, NO_EVIDENCE), 0.0, 1.0)
        # A Wilson lower bound, so that one lucky pull does not make an arm the best.
        spread = np.sqrt(pulls * means * (1 - means) + 1.0)
        floor = (pulls * means + 2.0 - 2.0 * spread) / (pulls + 4.0)
        best = [arms[arm] for arm in np.argsort(-floor, kind="stable") if pulls[arm]]
        known = [mean if n else None for mean, n in zip(means.tolist(), pulls, strict=True)]
        profile = profiles.by_cluster[number : number + 1].ravel()
        traits = profiles.traits(profile, keys, users_by_cluster.get(number, math.inf), rivals)
        favourites, shares = (each[:_BOUGHT_ARMS].tolist() for each in policy.bought(number))
        bought = {
            str(driver.arms.names[a]): each for a, each in zip(favourites, shares, strict=True)
        }
        best = (best or list(bought))[:_BEST_ARMS]
        clusters.append(ClusterSummary(number, size, pulls.tolist(), known, best, traits, bought))
    clusters.sort(key=lambda cluster: -cluster.size)
    arm_traits = {
        arm: traits
        for arm, slot, row in zip(arms, slots, profiles.by_arm.rows_of_arms(slots), strict=True)
        if row
        and (
            traits := profiles.traits(
                profiles.by_arm.totals[row], keys, users_by_arm.get(slot, math.inf), rivals
            )
        )
    }
    chances = driver.position_bias.chances.tolist()
    return ModelSummary(policy_name, driver.users.ids.count, arms, clusters, arm_traits, chances)


def summarise_arms(driver: Driver, reward_range: tuple[float, float]) -> dict[str, ArmSummary]:
    """The most pulled, over all clusters."""
    pulls, successes = driver.policy.sums.pulls.sum(axis=1), driver.policy.sums.successes
    arms = np.flatnonzero(pulls > NO_EVIDENCE)
    arms = arms[np.argsort(-pulls[arms], kind="stable")[:_LISTED_ARMS]]
    means = unscaled((successes[arms].sum(axis=1) / pulls[arms]).clip(0.0, 1.0), reward_range)
    rows = zip(arms.tolist(), pulls[arms].tolist(), means.tolist(), strict=True)
    return {str(driver.arms.names[arm]): ArmSummary(*figures) for arm, *figures in rows}


def _effective_users(driver: Driver, visitors: float) -> tuple[dict[int, float], dict[int, float]]:
    """How many independent draws each arm's rewards are worth, and each cluster's visits.

    A user may bring the same context every time. So this is 1 / Σ(s − v)² over users, where s is
    the user's share of those, and v of all visits. `visitors` includes the anonymous and evicted.
    """
    policy, everyone = driver.policy, driver.users.ids.slots()
    if not (policy.context.is_used and len(everyone)):
        return {}, {}
    users = everyone[:: math.ceil(len(everyone) / _SAMPLED_USERS)]
    owners, indices = policy.users.entries_of(users)
    entries = policy.users.entries[indices]
    visits = np.bincount(owners, entries["pulls"], len(users))
    if not visits.any():
        return {}, {}
    scale = len(everyone) / len(users)
    scale *= (1 + max(visitors - len(everyone), 0.0) / (scale * visits.sum())) ** 2
    shares = visits / visits.sum()

    def effective(groups: Ints, members: Ints, amounts: Floats) -> dict[int, float]:
        totals = np.bincount(groups, amounts)
        own = amounts / np.maximum(totals[groups], 1e-100)
        squares = np.bincount(groups, own * (own - 2 * shares[members])) + shares @ shares
        return {at: scale / max(squares[at], 1e-100) for at in np.flatnonzero(totals).tolist()}

    by_cluster = visits[:, None] * policy.memberships(users)
    members, clusters = np.nonzero(by_cluster)
    return (
        effective(entries["arm"], owners, entries["successes"]),
        effective(clusters, members, by_cluster[members, clusters]),
    )


def summarise_user(driver: Driver, user: str) -> UserSummary:
    policy, slot = driver.policy, driver.users.ids.slot_of(user)
    if slot is None:
        raise InputError(
            f"There is no user {quoted(user)} in this model: they were never seen, or have been "
            "evicted or forgotten.",
            "Ids are text, so check for leading zeros and capitals.",
        )
    shares = policy.memberships(np.array([slot]))[0]
    left = decay_factor(policy.decay.steps - policy.decay.user_steps[slot])
    pulls, successes = {}, {}
    for entry in policy.users.entries[policy.users.indices_of(slot)]:
        arm = str(driver.arms.names[entry["arm"]])
        pulls[arm], successes[arm] = left * float(entry["pulls"]), left * float(entry["successes"])
    membership = {int(cluster): float(shares[cluster]) for cluster in np.flatnonzero(shares)}
    had = policy.history.entries["arm"][policy.history.indices_of(slot)].tolist()
    history = [str(driver.arms.names[arm]) for arm in had]
    return UserSummary(user, membership, pulls, successes, history)
