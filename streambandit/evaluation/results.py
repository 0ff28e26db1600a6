"""What an evaluation found. Rewards are per row, in the log's own units; intervals are 95%."""

from typing import Literal

import msgspec

from streambandit.logs.joining.summary import Joined
from streambandit.summary import ModelSummary

Verdict = Literal["better", "worse", "same", "unclear", "unreliable"]
ProbabilitySource = Literal["logged", "assumed uniform", "estimated"]


class Result(msgspec.Struct, frozen=True, kw_only=True):
    """One policy, by one estimator."""

    policy: str
    estimator: str
    question: str
    """What the policy was allowed to learn from, as a sentence."""
    caveat: str | None
    """How the answer to that question may differ from the policy's worth in a live run."""
    value: float | None
    """None if no row says anything about the policy. The intervals then span all rewards."""
    low: float
    high: float
    difference: float | None
    """`value` less the log's mean reward."""
    difference_low: float
    difference_high: float
    verdict: Verdict
    """Against the logging policy. "unreliable" means that a warning overrules the interval."""
    effective_rows: float
    visits_per_user: float
    """How long a history each user had built up by the end, on average. 0 with no users."""
    mean_weight: float
    largest_weight: float
    warnings: list[str]
    curve: list[float | None]
    """The value in each of some equal stretches of the log."""
    model: ModelSummary
    """What the policy knew at the end."""


class Comparison(msgspec.Struct, frozen=True, kw_only=True):
    """The policy with the highest estimate, less another policy by the same estimator."""

    policy: str
    other: str
    estimator: str
    difference: float
    low: float
    high: float
    verdict: Verdict


class Evaluation(msgspec.Struct, frozen=True, kw_only=True):
    """`results` follow the order of the estimators, then of the policies."""

    verdict: str
    rows: int
    users: int
    anonymous_rows: int = 0
    """These are among `rows`, and add nothing to `users`."""
    unfinished_rows: int = 0
    fallback_rows: int = 0
    control_rows: int = 0
    """These were left out: an unfinished window's rows, the API's fallbacks, and the control's."""
    arms: int
    positions: int = 0
    """How long the log's rankings are. A row is then one position of a visit."""
    probabilities: ProbabilitySource
    reward_range: tuple[float, float]
    logged_value: float
    logged_low: float
    logged_high: float
    logged_curve: list[float | None]
    results: list[Result]
    comparisons: list[Comparison]
    joined: Joined | None = None
    """With `rewards`: how many matched, came late or matched nothing."""

    @property
    def unit(self) -> str:
        """What a row stands for."""
        return "position" if self.positions > 1 else "visit"

    def by_question(self) -> dict[str, list[Result]]:
        """The results under the question that each answers."""
        groups: dict[str, list[Result]] = {}
        for result in self.results:
            groups.setdefault(result.question, []).append(result)
        return groups

    def warnings(self) -> list[str]:
        """Each warning once, led by the policies that it is about unless it is about them all."""
        about: dict[str, list[str]] = {}
        for result in self.results:
            for warning in result.warnings:
                about.setdefault(warning, []).append(result.policy)
        return [
            warning
            if len(policies) == len(self.results) > 1
            else f"{', '.join(dict.fromkeys(policies))}: {warning}"
            for warning, policies in about.items()
        ]
