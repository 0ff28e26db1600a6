"""What a model's figures mean, in the same words for the terminal and the pages."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

from streambandit.errors import quoted

if TYPE_CHECKING:
    from streambandit.summary import ClusterSummary, ModelSummary, Trait

EVIDENCE = (
    "Evidence is pulls as the model weighs them, so it can be far below the times that an arm was "
    "shown. The default policy discounts a user's repeats of an arm, and a half-life decays old "
    "pulls. Mean rewards are weighted in the same way."
)
OWN_PULLS = "A user's own pulls count in full, unless a half-life has decayed them."

_NAMED_ARMS, _DESCRIBED = 2, 12
_LEAST_ERRORS = 3.0


def descriptions(summary: "ModelSummary") -> Iterator[str]:
    """What sets each of the largest clusters apart, where arms earn, and what is seen."""
    for cluster in summary.clusters[:_DESCRIBED] if len(summary.clusters) > 1 else ():
        parts = list(_preferences(cluster, summary))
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
    gaps = {}
    for arm, (pulls, mean) in enumerate(zip(cluster.pulls, cluster.means, strict=True)):
        rest = [each for each in summary.clusters if each is not cluster]
        others = sum(each.pulls[arm] for each in rest)
        if mean is not None and others:
            theirs = sum(each.pulls[arm] * (each.means[arm] or 0.0) for each in rest) / others
            both = (pulls * mean + others * theirs) / (pulls + others)
            error = math.sqrt(max(both * (1 - both), 0.0) * (1 / pulls + 1 / others))
            if abs(mean - theirs) > _LEAST_ERRORS * error:
                gaps[summary.arms[arm]] = mean - theirs
    for sign, word in [(1, "more"), (-1, "less")]:
        arms = sorted(
            (arm for arm in gaps if sign * gaps[arm] > 0), key=lambda arm: -abs(gaps[arm])
        )
        if arms:
            yield f"likes {' and '.join(map(quoted, arms[:_NAMED_ARMS]))} {word} than others do"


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
