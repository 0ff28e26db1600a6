"""The five estimators: what each lets the policy learn from, and how each scores a row."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum

import numpy as np

from streambandit.errors import InputError, quoted, suggestion
from streambandit.evaluation.statistics.accumulator import Scores
from streambandit.learning.state import Floats, Ints

DEFAULT_ESTIMATOR = "snips"
FROZEN_QUESTION = "If it is frozen, and learns nothing from this log"


class UpdateRule(Enum):
    """Which rows a policy learns from."""

    EVERY_ROW = 0
    OWN_CHOICES = 1
    NEARLY_OWN_CHOICES = 2

    @property
    def question(self) -> str:
        if self is UpdateRule.EVERY_ROW:
            return "If it learns from every logged row, and is scored on each before it learns"
        return "If it learns only from its own choices"

    @property
    def caveat(self) -> str:
        if self is UpdateRule.EVERY_ROW:
            return (
                "That is with every logged row to learn from. Live, it would have only its own "
                "choices, and may do better or worse; --estimator dr-ns gives a cautious figure."
            )
        return "That is with only the rows that matched its choices to learn from."


@dataclass(frozen=True, slots=True)
class ScoredRows:
    """What some rows say about one policy. Rewards run from 0 to 1."""

    arms: Ints
    rewards: Floats
    zero: float
    """Where the log's own reward of 0 lies on that scale."""
    probabilities: Floats
    """The policy's: rows × arms."""
    weights: Floats
    """The policy's probability of the logged arm, over the logger's."""
    kept: Floats
    """0 for a row that was rejected, else the number of rows that it stands for."""
    predictions: Floats | None
    """The reward model's: rows × arms."""


def _replay(rows: ScoredRows) -> Scores:
    """The mean reward of the rows that were kept (Li et al. 2011, arXiv:1003.5956)."""
    return Scores(rows.kept * rows.rewards, rows.kept)


def _ips(rows: ScoredRows) -> Scores:
    """The mean of weight × reward. It alone depends on where zero is, so it uses the log's."""
    earned = rows.zero + rows.weights * (rows.rewards - rows.zero)
    return Scores(earned, np.ones_like(earned))


def _snips(rows: ScoredRows) -> Scores:
    """The mean reward, weighted."""
    return Scores(rows.weights * rows.rewards, rows.weights)


def _doubly_robust(rows: ScoredRows) -> Scores:
    """The prediction, corrected by its weighted error (Dudík et al. 2012, arXiv:1210.4862)."""
    assert rows.predictions is not None
    errors = rows.rewards - rows.predictions[np.arange(len(rows.arms)), rows.arms]
    earned = np.einsum("ra,ra->r", rows.probabilities, rows.predictions) + rows.weights * errors
    return Scores(earned, np.ones_like(earned))


@dataclass(frozen=True, slots=True)
class Estimator:
    name: str
    update_rule: UpdateRule
    score: Callable[[ScoredRows], Scores]

    @property
    def scores_kept_rows_only(self) -> bool:
        return self.score is _replay

    @property
    def needs_predictions(self) -> bool:
        return self.score is _doubly_robust


ESTIMATORS = {
    estimator.name: estimator
    for estimator in [
        Estimator("replay", UpdateRule.OWN_CHOICES, _replay),
        Estimator("dr-ns", UpdateRule.NEARLY_OWN_CHOICES, _doubly_robust),
        Estimator("ips", UpdateRule.EVERY_ROW, _ips),
        Estimator("snips", UpdateRule.EVERY_ROW, _snips),
        Estimator("dr", UpdateRule.EVERY_ROW, _doubly_robust),
    ]
}


def named_estimator(name: str) -> Estimator:
    if name not in ESTIMATORS:
        raise InputError(f"There is no estimator {quoted(name)}.", suggestion(name, ESTIMATORS))
    return ESTIMATORS[name]
