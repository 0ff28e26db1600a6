"""The lift over the control group, with an interval that holds however often one looks."""

import math

import msgspec
import numpy as np

from streambandit.learning.state import Floats
from streambandit.stream.changes import Configuration
from streambandit.stream.control.comparison import Comparison, Tally
from streambandit.summary import ArmSummary

_ALPHA = 0.05
_LIKELY_LIFT = 0.2
"""As a share of the mean reward. The interval is tightest where it can just show such a lift."""
_LEAST_USERS = 20.0
"""In each group, counted as equally active ones."""
_MISFIT_ERRORS = 4.5
"""So many standard errors are not reached by chance, even by one who looks all the time."""
_ENOUGH_VISITS = 1000


class Lift(msgspec.Struct, frozen=True):
    """The learner's reward per visit less the control group's, and its 95% confidence sequence."""

    value: float
    low: float
    high: float


class Group(msgspec.Struct, frozen=True):
    """The visits whose windows have finished, and the sum and the mean of their rewards."""

    visits: int
    reward: float
    mean: float | None


class Groups(msgspec.Struct, frozen=True):
    treatment: Group
    control: Group


class Report(msgspec.Struct, frozen=True):
    """Since the control share or the baseline last changed. Rewards are in their own units."""

    lift: Lift | None
    """None until it can be told."""
    groups: Groups
    control: float
    """The share of users that is meant to be in the control group."""
    fits_share: bool
    uncompared_visits: int
    """Those that had no baseline. The learner served them, and neither group counts them."""
    warnings: list[str]
    arms: dict[str, ArmSummary]
    """What the model holds of the most pulled, from all that it has learned."""


class Overview(msgspec.Struct, frozen=True):
    """What every page, route and command reports from, over all partitions."""

    configuration: Configuration
    tally: Tally | None
    arms: dict[str, ArmSummary]

    def report(self) -> Report:
        return _report(Comparison.of([self.tally]), self.configuration.rules.control, self.arms)


def _report(comparison: Comparison, share: float, arms: dict[str, ArmSummary]) -> Report:
    visits, rewards = comparison.buckets.transpose(2, 0, 1).copy()
    totals = zip(visits.sum(axis=1).tolist(), rewards.sum(axis=1).tolist(), strict=True)
    groups = Groups(*(Group(round(n), reward, reward / n if n else None) for n, reward in totals))
    misfit = _why_misfit(visits, share)
    warnings = [misfit] if misfit else []
    if comparison.uncompared:
        warnings.append(
            f"Visits with no baseline are left out: {comparison.uncompared:,}. The learner served "
            "them. Give each request a baseline or scores, or set a baseline that is on offer."
        )
    lift = _lift(visits, rewards)
    return Report(lift, groups, share, not misfit, comparison.uncompared, warnings, arms)


def _effective_users(visits: Floats) -> float:
    """Kish's (Σn)²/Σn², over buckets."""
    return float(visits.sum() ** 2 / max((visits * visits).sum(), 1.0))


def _lift(visits: Floats, rewards: Floats) -> Lift | None:
    """Each mean's variance is the jackknife's, over buckets. The interval is the normal-mixture
    confidence sequence (Robbins, 1970; Waudby-Smith et al., 2024), widened as Student's t is."""
    users = min(map(_effective_users, visits))
    if users < _LEAST_USERS:
        return None
    counts, totals = visits.sum(axis=1), rewards.sum(axis=1)
    means = totals / counts
    left_out = (totals[:, None] - rewards) / (counts[:, None] - visits)
    variances, value = ((left_out - means[:, None]) ** 2).sum(axis=1), float(means[0] - means[1])
    pooled = variances @ counts**2 / counts.sum()
    # A small group may have had no rare reward yet, and no keen user.
    variance = float((np.maximum(variances, pooled / counts) + (value / counts) ** 2).sum())
    scale = max(abs(totals.sum() / counts.sum()), math.sqrt(pooled) / 10.0, abs(value) / 10.0)
    if variance <= (1e-9 * scale) ** 2:  # Every reward is the same.
        return None
    information = (_LIKELY_LIFT * scale) ** 2 / variance
    errors = math.sqrt((1.0 + 1.0 / information) * math.log((1.0 + information) / _ALPHA**2))
    errors *= 1.0 + (min(errors, 4.0) ** 2 + 1.0) / (4.0 * (users - 1.0))
    return Lift(value, value - errors * math.sqrt(variance), value + errors * math.sqrt(variance))


def _why_misfit(visits: Floats, share: float) -> str | None:
    """By chance, the control group's visits vary by p(1 − p)Σn², over users who have n each."""
    total, held_out = float(visits.sum()), float(visits[1].sum())
    if not (0.0 < share < 1.0 and total):
        return None
    found = f"The groups' sizes do not fit the share: {held_out / total:.1%} of the visits are in "
    found += f"the control group, where {100 * share:.3g}% is set."
    squares = max(float(((visits - visits.mean(axis=1, keepdims=True)) ** 2).sum()), total)
    gap, spread = abs(held_out - share * total), math.sqrt(share * (1.0 - share))
    if gap > _MISFIT_ERRORS * spread * math.sqrt(squares) + _MISFIT_ERRORS:
        return f"{found} Do not trust the lift until you know why one group has more."
    is_lopsided = total >= _ENOUGH_VISITS and _effective_users(visits) < _LEAST_USERS
    if is_lopsided and gap > _MISFIT_ERRORS * spread * math.sqrt(total):
        return f"{found} A few users have most of the visits: look for a robot, or a shared id."
    return None
