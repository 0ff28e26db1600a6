"""What a model's figures mean, in the same words for the terminal and the pages."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from streambandit.summary import ModelSummary

EVIDENCE = (
    "Evidence is pulls as the model weighs them, so it can be far below the times that an arm was "
    "shown. The default policy discounts a user's repeats of an arm, and a half-life decays old "
    "pulls. Mean rewards are weighted in the same way."
)
OWN_PULLS = "A user's own pulls count in full, unless a half-life has decayed them."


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
