"""Finds the columns that the arms depend on, beyond what their supposed probabilities allow."""

from collections import Counter
from collections.abc import Collection, Iterator
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.special import betainc, chdtrc

from streambandit.evaluation.leaks import by_key, gives_away, groups_of
from streambandit.evaluation.log.coded_log import NO_USER
from streambandit.evaluation.log.sample import Sample
from streambandit.learning.state import Floats, Ints
from streambandit.logs.columns import plain

FALSE_ALARMS = 0.001
"""The share of logs with true probabilities that a check may doubt."""
_LEAST_EXPECTED = 10.0
"""In a cell, for Pearson's statistic to be near χ²."""
_SET_MEMBERS = 32
_RUN_ROWS = 10
_WEAK = 0.2
"""A stronger dependence is taken for a cause, even if its column goes with the reward."""

Kind = Literal["cause", "effect", "label"]


class Dependence(NamedTuple):
    column: str
    strength: float
    """Cohen's w, √(χ²/n). Two arms shown 60:40 in one group and 40:60 in the other give 0.2."""
    is_read: bool
    """Whether it is the time, the position or in the context."""
    kind: Kind
    """An effect goes with the reward, as an order follows a click. A label has one value for each
    arm, as a title has. Neither need have had any part in the choice."""


def dependences(
    sample: Sample, probabilities: Floats, after_choice: Collection[str]
) -> list[Dependence]:
    """Strongest first. `probabilities` are rows × arms."""
    context, skipped = by_key(sample.contexts), set(map(plain, after_choice))
    fields = {"time": sample.times, "position": sample.positions}
    fields = {name: each for name, each in fields.items() if len(np.unique(each)) > 1}
    columns = sample.others | context
    columns |= {
        name: dict(enumerate(np.nan_to_num(each).tolist())) for name, each in fields.items()
    }
    groupings = [
        (name, groups)
        for name, values in columns.items()
        if plain(name) not in skipped
        for groups in _groupings(values, len(sample.arms))
    ]
    design_effect, found = _design_effect(sample, probabilities), []
    for name, groups in groupings:
        shown, expected = _counts(groups, sample.arms, probabilities)
        if (
            _p_value(shown / design_effect, expected / design_effect) * len(groupings)
            < FALSE_ALARMS
        ):
            statistic, degrees = _pearson(shown, expected, expected > 0)
            strength = float(np.sqrt(max(statistic - degrees, 0.0) / len(groups)))
            is_read, is_weak = name in fields or name in context, strength < _WEAK
            kind: Kind = "cause"
            if is_weak and name not in fields and gives_away(groups, sample.arms, sample.rewards):
                kind = "effect"
            elif not is_read and (np.count_nonzero(shown, axis=0) <= 1).all():
                kind = "label"
            found.append(Dependence(name, strength, is_read, kind))
    return sorted(found, key=lambda each: -each.strength)


def binomial_tails(shown: Floats, rows: Floats | float, expected: Floats) -> Floats:
    """The lesser of P(X ≤ shown) and P(X ≥ shown). It is exact however few the rows."""
    share, rest = np.clip(expected / rows, 0.0, 1.0), rows - shown
    at_least = np.where(shown > 0, betainc(shown, rest + 1, share), 1.0)
    return np.asarray(
        np.minimum(at_least, np.where(rest > 0, betainc(rest, shown + 1, 1 - share), 1.0))
    )


def _groupings(values: dict[int, Any], rows: int) -> Iterator[Ints]:
    """A column of sets has one for each common member."""
    yield groups_of(values, rows)
    sets = {row: set(map(str, each)) for row, each in values.items() if isinstance(each, list)}
    members = Counter(member for each in sets.values() for member in sorted(each))
    for member, _ in members.most_common(_SET_MEMBERS):
        yield np.array([member in sets.get(row, ()) for row in range(rows)], np.int64)


def _counts(groups: Ints, arms: Ints, probabilities: Floats) -> tuple[Floats, Floats]:
    """Groups × arms: how often each was shown, and was to be expected."""
    codes, rows = np.unique(groups, return_inverse=True)[1], np.arange(len(groups))
    expected = csr_array((np.ones(len(rows)), (codes, rows))) @ probabilities
    shown = np.bincount(codes * expected.shape[1] + arms, minlength=expected.size)
    return shown.reshape(expected.shape).astype(np.float64), expected


def _design_effect(sample: Sample, probabilities: Floats) -> float:
    """Rao and Scott's correction, for a draw that is reused: for a user, or for a few rows."""
    rows = np.arange(len(sample.users))
    spread = variance = max(float((probabilities * (1 - probabilities)).sum()), 1.0)
    for units in (np.where(sample.users == NO_USER, -1 - rows, sample.users), rows // _RUN_ROWS):
        shown, expected = _counts(units, sample.arms, probabilities)
        spread = max(spread, float(((shown - expected) ** 2).sum()))
    return spread / variance


def _p_value(shown: Floats, expected: Floats) -> float:
    """Pearson's test finds a dependence that is spread out, and exact tails one that is not."""
    statistic, degrees = _pearson(shown, expected, expected >= _LEAST_EXPECTED)
    spread_out = float(chdtrc(degrees, statistic)) if degrees >= 1 else 1.0
    rows = shown.sum(axis=1, keepdims=True)
    is_common = rows[:, 0] >= min(_LEAST_EXPECTED, rows.max())
    tails = binomial_tails(shown[is_common], rows[is_common], expected[is_common])
    return 2 * min(spread_out, 2 * tails.size * float(tails.min()))


def _pearson(shown: Floats, expected: Floats, cells: Any) -> tuple[float, float]:
    """Σ(O − E)²/E over these cells, and its mean if the probabilities are true."""
    shares = expected / expected.sum(axis=1, keepdims=True)
    statistic = ((shown - expected)[cells] ** 2 / expected[cells]).sum()
    return float(statistic), float((1 - shares[cells]).sum())
