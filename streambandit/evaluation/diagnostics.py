"""Reasons to doubt an estimate, in plain words."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from streambandit.errors import quoted
from streambandit.evaluation.log.coded_log import CodedLog
from streambandit.evaluation.log.confounding import Dependence
from streambandit.evaluation.log.propensities import Propensities
from streambandit.evaluation.statistics.weights import Weights
from streambandit.evaluation.validation import ProgressiveValidation
from streambandit.logs import columns

FEW_ROWS, TOO_FEW_ROWS = 1000, 100
FEW_USERS = 30
HEAVY_SHARE = 0.01
UNSEEN_SHARE = 0.1
SLIGHT_DEPENDENCE = 0.05
"""As Cohen's w. No estimate of the probabilities is exact, and a long log would show that."""
# How far the mean weight may be from 1 before a warning, and before it overrules the verdict.
BEYOND_CHANCE = (0.02, UNSEEN_SHARE)
WITHIN_CHANCE = (0.1, 0.25)


class Diagnostic(NamedTuple):
    text: str
    overrules: bool = False
    """Whether no verdict should be given, whatever the interval says."""


def log_warnings(log: CodedLog, propensities: Propensities, users: float) -> Iterator[Diagnostic]:
    """Those that bear on every policy. `users` is the effective number."""
    yield from map(Diagnostic, left_out_notes(log))
    if log.unfinished.warning and not log.unfinished.left_out:
        overrules = log.unfinished.doubtful > UNSEEN_SHARE * log.rewarded_rows
        yield Diagnostic(log.unfinished.warning, overrules)
    if warning := log.rewards.no_failures(log.reward_range):
        yield Diagnostic(warning, overrules=True)
    if log.repeated_rows:
        yield Diagnostic(
            f"Rows that repeat an earlier row's id were left out: {log.repeated_rows:,}."
        )
    if log.differing_rows:
        yield Diagnostic(
            f"Rows that share an id differ, and only the first was used: {log.differing_rows:,} "
            "were left out. If they are separate visits, give --columns id=none."
        )
    if log.is_sample:
        yield Diagnostic(
            f"The logger dropped events (pdrop), so its {log.rows:,} rows are weighted to stand "
            f"for {log.sample_weights.visits:,.0f} visits."
        )
    if log.rejected_rows:
        yield Diagnostic(
            f"Bad rows were set aside in the --rejects file: {log.rejected_rows:,}. "
            "If they are not like the rest, the estimates are biased."
        )
    supplied = f"{propensities.supplied_rows:,} rows"
    if propensities.source == "assumed uniform":
        yield Diagnostic(
            f"The probabilities of {supplied} were assumed uniform. The arms' counts fit that, "
            "but cannot show whether the logger chose by something that the log leaves out."
        )
    if propensities.source == "estimated":
        yield Diagnostic(
            f"The probabilities of {supplied} were estimated from how often each arm was shown in "
            "like contexts and times. If the logger chose by anything else, such as the user, the "
            "error can be far outside the interval."
        )
    yield from _dependence_warnings(propensities.dependences)
    if log.certain_rows >= 0.99 * log.rows:
        yield Diagnostic(
            "The logger looks deterministic: it gave its arm a probability of 1 in "
            f"{log.certain_rows / log.rows:.0%} of rows, so the log says nothing of other choices. "
            "Log some random ones, as with --explore 0.02."
        )
    if log.users == 1 and not log.anonymous_rows:
        yield Diagnostic("All rows have one user, so the intervals treat rows as independent.")
    elif users < FEW_USERS:
        yield Diagnostic(
            f"Few users: the log is worth {users:.0f} equally active ones, "
            "and the intervals are widened for that."
        )


def _dependence_warnings(found: list[Dependence]) -> Iterator[Diagnostic]:
    causes = [each for each in found if each.kind == "cause" and each.strength > SLIGHT_DEPENDENCE]
    for cause in causes[:1]:
        cure = "Log the true ones" if cause.is_read else "Name it with --context"
        yield Diagnostic(
            f"Which arm was shown depends on {quoted(cause.column)}, beyond what the estimated "
            f"probabilities allow for. {cure} or, if the column was filled in after the choice, "
            "name it with --after-choice.",
            overrules=True,
        )
    if labels := list(dict.fromkeys(each.column for each in found if each.kind == "label")):
        yield Diagnostic(
            f"Each arm has just one value of {columns.listed(labels, 3)}. If the logger chose by "
            "that, the log cannot compare the arms. If it only describes the arm, name it with "
            "--after-choice."
        )


def left_out_notes(log: CodedLog) -> Iterator[str]:
    """About the rows of a running service's outcomes that no estimate may use."""
    if log.unfinished.warning and log.unfinished.left_out:
        yield log.unfinished.warning
    if log.fallback_rows:
        yield (
            f"Rows that the API answered with a fallback were left out: {log.fallback_rows:,}. "
            "No policy chose their arms."
        )
    if log.control_rows:
        yield (
            f"The control group's rows were left out: {log.control_rows:,}. They could only have "
            "had the baseline. The other users are a random sample, so they stand for all."
        )


def row_warnings(weights: Weights) -> Iterator[Diagnostic]:
    """About the rows that an estimate rests on."""
    rows = weights.effective_rows
    if weights.is_empty:
        yield Diagnostic(
            "No row can be used: the log does not show what this policy chooses.", True
        )
    elif rows < FEW_ROWS:
        yield Diagnostic(
            f"Few effective rows: the estimate is worth {rows:,.0f} of the {weights.rows:,}. "
            "A longer log, or a logger that explores more, would give more.",
            overrules=rows < TOO_FEW_ROWS and not weights.all_one,
        )


def weight_warnings(weights: Weights) -> Iterator[Diagnostic]:
    if weights.is_empty:
        return
    share = weights.heaviest_share
    if share > HEAVY_SHARE and weights.largest > 10 * max(weights.mean, 1):
        yield Diagnostic(
            f"One huge weight: a single row counts {weights.largest:,.0f} times, which is "
            f"{share:.0%} of all the weight. Its reward alone can move the estimate."
        )
    off = abs(weights.mean - 1)
    warn_at, overrule_at = BEYOND_CHANCE if weights.is_mean_off else WITHIN_CHANCE
    if off > warn_at:
        yield Diagnostic(
            f"The mean weight is {weights.mean:.3g}, and should be near 1. {_cause(weights)}",
            overrules=off > overrule_at,
        )


def _cause(weights: Weights) -> str:
    if not weights.is_mean_off:
        return "With weights so uneven, that may be chance."
    if weights.mean > 1:
        return "The logged probabilities are too low, or rows were dropped according to their arm."
    return (
        "Either the probabilities are wrong, or the policy chooses arms that the logger could not "
        "show at the time; the interval allows those any reward. If arms came and went, list "
        "each row's in an `arms` column."
    )


def never_shown_share(validation: ProgressiveValidation, log: CodedLog) -> float:
    """The share of the policy's choices that went to arms which the log never shows."""
    return min(1.0, float(validation.choices[log.never_shown].sum()) / validation.weights.visits)


def arm_warnings(validation: ProgressiveValidation, log: CodedLog) -> Iterator[Diagnostic]:
    names = log.arms
    chosen = [names[arm] for arm in np.flatnonzero(log.never_shown & (validation.choices > 0))]
    if chosen:
        share = never_shown_share(validation, log)
        yield Diagnostic(
            f"The logger never showed {listed(chosen)}, where the policy puts "
            f"{100 * share:.3g}% of its choices. The interval allows those any reward.",
            overrules=share > UNSEEN_SHARE,
        )


def learning_warnings(validation: ProgressiveValidation, log: CodedLog) -> Iterator[Diagnostic]:
    if validation.bandit.drift_alarms:
        yield Diagnostic(
            "Drift: rewards parted from the policy's predictions during the log. If tastes "
            "changed, the value may not hold now: see the report's curves, and try --half-life."
        )
    if log.is_sample:
        yield Diagnostic(
            "The policy learned from the rows that the logger kept, unweighted. If rows were "
            "dropped by their reward, it may choose differently on whole traffic."
        )
    if validation.kept_rows >= 0.9 * log.rows:
        return
    if log.users:
        kept, logged = visits_per_user(validation, log), visits_per_user(None, log)
        yield Diagnostic(
            f"The policy learned from {kept:,.1f} visits per user, where the log "
            f"has {logged:,.1f}. That understates a policy that learns about each user."
        )
    else:
        yield Diagnostic(
            f"The policy learned from only {validation.kept_rows:,} of the {log.rows:,} rows."
        )


def visits_per_user(validation: ProgressiveValidation | None, log: CodedLog) -> float:
    """Those that a policy learned from, or else all. Anonymous rows are no one's history."""
    rows = (
        validation.kept_rows - validation.kept_anonymous_rows
        if validation
        else log.rows - log.anonymous_rows
    )
    return rows * log.visits / log.rows / max(log.users, 1)


def range_warning(estimator: str, value: float, log: CodedLog) -> Diagnostic:
    low, high = log.reward_range
    return Diagnostic(
        f"Out of range: {estimator} gives {value:.6g}, but rewards run from {low:g} to {high:g}, "
        "so neither that value nor its difference can be true. Heavy or uneven weights cause "
        "this. Use --estimator snips, which stays in range, or a longer log.",
        overrules=True,
    )


def listed(arms: list[str]) -> str:
    """
    >>> listed(["a"]), listed(list("abcde"))
    ("the arm 'a'", "the arms 'a', 'b', 'c' and 2 more")
    """
    more = f" and {len(arms) - 3:,} more" if len(arms) > 3 else ""
    return f"the arm{'s' * (len(arms) > 1)} {', '.join(map(quoted, arms[:3]))}{more}"
