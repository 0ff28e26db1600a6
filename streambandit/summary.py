"""What a bandit has learned, as plain data for terminals, pages and metrics."""

import math

import msgspec
import numpy as np
from numpy.typing import ArrayLike, NDArray

_FALSE_FINDINGS = 0.025
"""The share of pure noise's summaries that may have a trait, and that may have a preference."""


def least_surprise(comparisons: int) -> float:
    """The −log p that a finding must pass, by Bonferroni's correction."""
    return math.log(max(comparisons, 1) / _FALSE_FINDINGS)


def divergence(share: ArrayLike, usual: ArrayLike) -> NDArray[np.float64]:
    """KL(share ‖ usual). By Chernoff's bound, n draws stray so far with p ≤ exp(−n KL)."""
    p, q = (np.clip(each, 1e-12, 1 - 1e-12) for each in (np.asarray(share), np.asarray(usual)))
    return np.asarray(p * np.log(p / q) + (1 - p) * np.log((1 - p) / (1 - q)))


class Trait(msgspec.Struct, frozen=True):
    """A way in which some visits' contexts differ from those of all recent visits."""

    key: str
    category: str | None
    """None if the key holds a number."""
    here: float
    overall: float
    """These two are the category's share of the visits, or the number's mean."""


class ClusterSummary(msgspec.Struct, frozen=True):
    """One cluster. `pulls` and `means` follow the order of the model's arms."""

    number: int
    size: float
    pulls: list[float]
    means: list[float | None]
    """Mean reward from 0 to 1, or None where the cluster has not seen the arm."""
    best_arms: list[str]
    """Up to three arms, best first. An arm with little evidence is marked down."""
    traits: list[Trait] = []
    bought: dict[str, float] = {}
    """After a history's fit: the arms that most set it apart, with its share that had each."""


class ModelSummary(msgspec.Struct, frozen=True):
    """The clusters in use, largest first. A policy that does not cluster has one."""

    policy: str
    users: int
    arms: list[str]
    clusters: list[ClusterSummary]
    arm_traits: dict[str, list[Trait]] = {}
    """Of the visits on which an arm earned its rewards, for the arms where those stand out."""
    position_bias: list[float] = []
    """The chance that each position is seen, if it has learned from rankings."""


class ArmSummary(msgspec.Struct, frozen=True):
    """The evidence that the clusters hold of an arm, and its mean reward in the log's units."""

    evidence: float
    mean: float


class UserSummary(msgspec.Struct, frozen=True):
    """One user's membership by cluster number, and their own evidence by arm."""

    user: str
    membership: dict[int, float]
    pulls: dict[str, float]
    successes: dict[str, float]
    history: list[str] = []
    """The arms that they have had, the latest first."""


class HoldOut(msgspec.Struct, frozen=True):
    """Some of a history was hidden, and a list of arms was made for each of its users."""

    users: int
    listed: int
    """The length of each list."""
    hidden: int
    """How many pairs of a user and an arm."""
    hits: int
    popular_hits: int
    """Those of them that our lists had, and that lists of the most popular arms had."""


class HistorySummary(msgspec.Struct, frozen=True):
    """What `Bandit.learn_history` was given, and what it was worth."""

    rows: int
    anonymous_rows: int
    """These were skipped."""
    users: int
    arms: int
    pairs: int
    """The distinct pairs of a user and an arm that the bandit now holds."""
    hold_out: HoldOut | None
    """None if the history is too small, or the policy has no use for one."""
