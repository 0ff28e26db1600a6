"""Every policy and estimator, side by side through one pass over a log."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streambandit.evaluation.candidates import Candidate
from streambandit.evaluation.estimators import Estimator, ScoredRows
from streambandit.evaluation.log.coded_log import Block, CodedLog
from streambandit.evaluation.log.propensities import Propensities
from streambandit.evaluation.reward_model import ContextRewardModel, RewardModel
from streambandit.evaluation.statistics.accumulator import Accumulator, Scores
from streambandit.evaluation.validation import ProgressiveValidation
from streambandit.learning.state import Floats
from streambandit.settings import scaled

LOGGED = 0
"""The number of the accumulator's estimate for the logging policy."""


@dataclass(frozen=True, slots=True)
class Pairing:
    """One policy by one estimator."""

    number: int
    candidate: Candidate
    estimator: Estimator
    validation: ProgressiveValidation


class Trial:
    def __init__(
        self,
        log: CodedLog,
        propensities: Propensities,
        candidates: Sequence[Candidate],
        estimators: Sequence[Estimator],
    ) -> None:
        self.log, self.propensities = log, propensities
        # Estimators that let a policy learn from the same rows share one validation.
        bandits = {
            (candidate.label, estimator.update_rule): (candidate, candidate.new_bandit(log))
            for estimator in estimators
            for candidate in candidates
        }
        for _, bandit in bandits.values():
            log.name_arms(bandit.arms)
        self._validations = {
            (label, update_rule): ProgressiveValidation(
                bandit, update_rule, log, propensities.smallest, frozen=candidate.is_frozen
            )
            for (label, update_rule), (candidate, bandit) in bandits.items()
        }
        pairs = [(candidate, estimator) for estimator in estimators for candidate in candidates]
        self.pairings = [
            Pairing(
                number,
                candidate,
                estimator,
                self._validations[candidate.label, estimator.update_rule],
            )
            for number, (candidate, estimator) in enumerate(pairs, LOGGED + 1)
        ]
        self.accumulator = Accumulator(1 + len(self.pairings), log.rows, log.users)
        self._model: RewardModel | ContextRewardModel | None = None
        if any(estimator.needs_predictions for estimator in estimators):
            self._model = (
                ContextRewardModel(log)
                if log.has_context
                else RewardModel(log.users, len(log.arms), log.positions)
            )

    def take(self, block: Block) -> None:
        for validation in self._validations.values():
            validation.take(block)
        predictions = self._model.predict_then_learn(block) if self._model else None
        scores = [
            pairing.estimator.score(self._scored_rows(block, pairing.validation, predictions))
            for pairing in self.pairings
        ]
        logged = Scores(block.rewards, np.ones(len(block)))
        self.accumulator.add(
            block.users, [logged, *scores], block.sample_weights, block.visit_starts
        )

    def _scored_rows(
        self, block: Block, validation: ProgressiveValidation, predictions: Floats | None
    ) -> ScoredRows:
        steps = validation.steps
        return ScoredRows(
            block.arms,
            block.rewards,
            scaled(0.0, self.log.reward_range),
            steps.probabilities,
            steps.weights,
            steps.kept,
            predictions,
        )
