"""What a model's figures mean, in the same words for the terminal and the pages."""

import math
from collections.abc import Iterator
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from streambandit.errors import quoted
from streambandit.settings import DEFAULT_POLICY
from streambandit.summary import divergence, least_surprise

if TYPE_CHECKING:
    from streambandit.summary import ClusterSummary, ModelSummary, Trait

EVIDENCE = (
    "Evidence is pulls as the model weighs them, so it can be far below the times that an arm was "
    "shown. The default policy discounts a user's repeats of an arm, and a half-life decays old "
    "pulls. Mean rewards are weighted in the same way."
)
OWN_PULLS = "A user's own pulls count in full, unless a half-life has decayed them."

_NAMED_ARMS, _DESCRIBED = 2, 12


def descriptions(summary: "ModelSummary", *, with_purchases: bool = True) -> Iterator[str]:
    """What sets each of the largest clusters apart, where arms earn, and what is seen."""
    for cluster in summary.clusters[:_DESCRIBED] if len(summary.clusters) > 1 else ():
        parts = list(_preferences(cluster, summary))
        if cluster.bought and with_purchases:
            arms = " and ".join(map(quoted, list(cluster.bought)[:_NAMED_ARMS]))
            parts.insert(0, f"buys {arms} more than others do")
        if cluster.traits:
            parts.append(f"comes with {_listed(cluster.traits)}")
        if parts:
            yield f"Cluster {cluster.number} {'; '.join(parts)}."
    for arm, traits in list(summary.arm_traits.items())[:_DESCRIBED]:
        yield f"{quoted(arm)} earns its rewards with {_listed(traits)}."
    if lower := summary.position_bias[1:]:
        shares = ", ".join(f"{n} ({chance:.0%})" for n, chance in enumerate(lower, 2))
        yield f"How often positions are seen, against the first: {shares}."


def _preferences(cluster: "ClusterSummary", summary: "ModelSummary") -> Iterator[str]:
    rest = [each for each in summary.clusters if each is not cluster]
    (pulls, means), (others, theirs) = _pooled([cluster]), _pooled(rest)
    both = _pooled(summary.clusters)[1]
    # The log of the likelihood ratio, which is half the G-test's statistic.
    surprises = pulls * divergence(means, both) + others * divergence(theirs, both)
    # The default splits a cluster only on evidence. Others make their clusters out of anything.
    is_forced = not summary.policy.startswith(DEFAULT_POLICY)
    if is_forced and 2 * surprises.sum() < _fitted_to_noise(cluster, summary):
        return
    is_found = surprises > least_surprise(len(summary.clusters) * len(summary.arms))
    gaps = {summary.arms[arm]: means[arm] - theirs[arm] for arm in np.flatnonzero(is_found)}
    for sign, word in [(1, "more"), (-1, "less")]:
        arms = sorted(
            (arm for arm in gaps if sign * gaps[arm] > 0), key=lambda arm: -abs(gaps[arm])
        )
        if arms:
            yield f"likes {' and '.join(map(quoted, arms[:_NAMED_ARMS]))} {word} than others do"


def _pooled(clusters: "list[ClusterSummary]") -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """Each arm's pulls and mean reward."""
    pulls = np.array([each.pulls for each in clusters])
    means = np.array([[mean or 0.0 for mean in each.means] for each in clusters])
    return pulls.sum(axis=0), (pulls * means).sum(axis=0) / np.maximum(pulls.sum(axis=0), 1e-100)


def _fitted_to_noise(cluster: "ClusterSummary", summary: "ModelSummary") -> float:
    """The χ² that a cluster of this size can get from noise, by being fitted to the same rewards.

    The top eigenvalue of n users × k arms of noise is seldom over (√n + √k + 1)². Cutting off a
    share q of the users along its vector keeps φ(Φ⁻¹(q))² / (q(1 − q)) of it.
    """
    users, normal = sum(each.size for each in summary.clusters), NormalDist()
    share = min(max(cluster.size / max(users, 1.0), 1e-6), 1 - 1e-6)
    kept = normal.pdf(normal.inv_cdf(share)) ** 2 / (share * (1 - share))
    return kept * (math.sqrt(users) + math.sqrt(len(summary.arms)) + 1) ** 2


def _listed(traits: "list[Trait]") -> str:
    phrases = []
    for trait in traits:
        key = quoted(trait.key)
        if trait.category is not None:
            shares = f"{trait.here:.0%} against {trait.overall:.0%} of all visits"
            phrases.append(f"{key} = {quoted(trait.category)} ({shares})")
        else:
            side = "high" if trait.here > trait.overall else "low"
            phrases.append(f"a {side} {key} ({trait.here:.4g} against {trait.overall:.4g})")
    return ", and ".join(phrases)


def cluster_notes(summary: "ModelSummary") -> Iterator[str]:
    """Why the clusters' numbers have gaps, or their sizes add up to more than the users."""
    numbers = sorted(cluster.number for cluster in summary.clusters)
    if len(numbers) == 1 and numbers[0]:
        yield f"All users are in one cluster, which has the number {numbers[0]} in decisions."
    elif numbers != list(range(len(numbers))):
        yield (
            "The numbers are those in the decisions' cluster field. A cluster keeps its number, so "
            "there are gaps where others were merged or are not in use."
        )
    if sum(cluster.size for cluster in summary.clusters) > summary.users + 0.5:
        yield (
            "Sizes include evicted users, once for each time that they were evicted, and "
            "anonymous visits."
        )
