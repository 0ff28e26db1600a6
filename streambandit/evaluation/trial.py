"""Every policy and estimator, side by side through one pass over a log."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streambandit.evaluation.candidates import Candidate
from streambandit.evaluation.estimators import Estimator, Evidence
from streambandit.evaluation.log.coded_log import Block, CodedLog
from streambandit.evaluation.log.propensities import Propensities
from streambandit.evaluation.reward_model import RewardModel
from streambandit.evaluation.statistics.accumulator import Scores, Tally
from streambandit.evaluation.validation import Walk
from streambandit.learning.state import Floats

LOGGED = 0
"""The number of the tally's estimate for the logging policy."""


@dataclass(frozen=True, slots=True)
class Entry:
    """One policy by one estimator."""

    number: int
    candidate: Candidate
    estimator: Estimator
    walk: Walk


class Trial:
    def __init__(
        self,
        log: CodedLog,
        propensities: Propensities,
        candidates: Sequence[Candidate],
        estimators: Sequence[Estimator],
    ) -> None:
        self.log, self.propensities = log, propensities
        # Estimators that let a policy learn from the same rows share one walk.
        bandits = {
            (candidate.label, estimator.diet): (candidate, candidate.new_bandit(log))
            for estimator in estimators
            for candidate in candidates
        }
        for _, bandit in bandits.values():
            log.name_arms(bandit.arms)
        self._walks = {
            (label, diet): Walk(
                bandit, diet, log, propensities.smallest, frozen=candidate.is_frozen
            )
            for (label, diet), (candidate, bandit) in bandits.items()
        }
        pairs = [(candidate, estimator) for estimator in estimators for candidate in candidates]
        self.entries = [
            Entry(number, candidate, estimator, self._walks[candidate.label, estimator.diet])
            for number, (candidate, estimator) in enumerate(pairs, LOGGED + 1)
        ]
        self.tally = Tally(1 + len(self.entries), log.rows, len(log.users))
        self._model = None
        if any(estimator.needs_predictions for estimator in estimators):
            self._model = RewardModel(len(log.users), len(log.arms))

    def take(self, block: Block) -> None:
        for walk in self._walks.values():
            walk.take(block)
        predictions = self._model.predict_then_learn(block) if self._model else None
        scores = [
            entry.estimator.score(self._evidence(block, entry.walk, predictions))
            for entry in self.entries
        ]
        logged = Scores(block.rewards, np.ones(len(block)))
        self.tally.add(block.users, [logged, *scores], block.sample_weights)

    def _evidence(self, block: Block, walk: Walk, predictions: Floats | None) -> Evidence:
        low, high = self.log.reward_range
        steps = walk.steps
        return Evidence(
            block.arms,
            block.rewards,
            -low / (high - low),
            steps.chances,
            steps.weights,
            steps.kept,
            predictions,
        )
