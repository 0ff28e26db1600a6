"""Predictions for the doubly robust estimators."""

import numpy as np

from streambandit.bandit import Bandit
from streambandit.evaluation.log.coded_log import NO_USER, Block, CodedLog
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Floats, Ints, State, array
from streambandit.model.batch import Row, request_in
from streambandit.model.driver import Driver, Handler
from streambandit.model.text.spans import text_at

_PRIOR_ROWS = 20.0


class ContextRewardModel(Handler):
    """The default policy's own predictions, for a log with contexts. It too looks only back."""

    rewards: Floats = array("row")
    predictions: Floats = array("row", "code")

    def __init__(self, log: CodedLog) -> None:
        super().__init__()
        self._bandit = Bandit(log.arms)  # So an arm's slot is its code.
        self._bandit.mute_drift_warnings()

    def predict_then_learn(self, block: Block) -> Floats:
        self.rewards, self.predictions = block.rewards, np.zeros(block.offered.shape)
        for refusal in self._bandit.driver.run(self, block.batch):
            raise refusal
        return self.predictions.clip(0.0, 1.0)

    @kernel
    def handle(self, driver: Driver, row: Row, text: Bytes) -> None:
        at, request = driver.row, request_in(row, text)
        driver.admit_features(row, text)
        predicted = driver.predict(request)
        for arm in range(self.predictions.shape[1]):
            self.predictions[at, arm] = predicted[arm]
        driver.learn(request.user, text_at(text, row.arm), self.rewards[at], request.context)


class RewardModel(State):
    """An arm's mean so far, plus how far the user has run above their arms' means.

    It predicts each row from earlier rows alone, so a poor prediction costs width but no bias.
    """

    rows: float
    total: float
    arm_rows: Floats = array("arm")
    arm_totals: Floats = array("arm")
    user_rows: Floats = array("user")
    user_surpluses: Floats = array("user")

    def __init__(self, users: int, arms: int) -> None:
        super().__init__()
        self.resize("user", users)
        self.resize("arm", arms)

    def predict_then_learn(self, block: Block) -> Floats:
        """Rows × arms."""
        predictions = np.empty(block.offered.shape)
        self._run(block.users, block.arms, block.rewards, block.sample_weights, predictions)
        return predictions

    @kernel
    def _run(
        self, users: Ints, arms: Ints, rewards: Floats, weights: Floats, predictions: Floats
    ) -> None:
        for row in range(len(users)):
            user, surplus = users[row], 0.0
            if user != NO_USER:
                surplus = self.user_surpluses[user] / (self.user_rows[user] + _PRIOR_ROWS)
            for arm in range(len(self.arm_rows)):
                predictions[row, arm] = min(max(self._arm_mean(arm) + surplus, 0.0), 1.0)
            self._learn(user, arms[row], rewards[row], weights[row])

    @kernel
    def _arm_mean(self, arm: int) -> float:
        overall = self.total / max(self.rows, 1.0)
        total: float = self.arm_totals[arm] + _PRIOR_ROWS * overall
        rows: float = self.arm_rows[arm] + _PRIOR_ROWS
        return total / rows

    @kernel
    def _learn(self, user: int, arm: int, reward: float, weight: float) -> None:
        if user != NO_USER:
            self.user_surpluses[user] += weight * (reward - self._arm_mean(arm))
            self.user_rows[user] += weight
        self.arm_totals[arm] += weight * reward
        self.arm_rows[arm] += weight
        self.total += weight * reward
        self.rows += weight
