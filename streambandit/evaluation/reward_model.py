"""Predictions for the doubly robust estimators."""

import numpy as np

from streambandit.bandit import Bandit
from streambandit.evaluation.log.coded_log import NO_USER, Block, CodedLog
from streambandit.evaluation.validation import Progressive
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Floats, Ints, State, array
from streambandit.model.batch import Row, request_in
from streambandit.model.driver import Driver

_PRIOR_ROWS = 20.0


class ContextRewardModel(Progressive):
    """The default policy's own predictions, for a log with contexts. It too looks only back."""

    predictions: Floats = array("row", "code")

    def __init__(self, log: CodedLog) -> None:
        super().__init__()
        self._bandit = Bandit(log.arms)  # So an arm's slot is its code.
        self._bandit.mute_drift_warnings()

    def predict_then_learn(self, block: Block) -> Floats:
        self.predictions = np.zeros(block.offered.shape)
        self.run(self._bandit, block)
        return self.predictions.clip(0.0, 1.0)

    @kernel
    def handle(self, driver: Driver, row: Row, text: Bytes) -> None:
        at, request = driver.row, request_in(row, text)
        driver.admit_features(row, text)
        predicted, chance = driver.predict(request), driver.position_bias.chance_of(row.position)
        for arm in range(self.predictions.shape[1]):
            self.predictions[at, arm] = chance * predicted[arm]
        self.learn(driver, text)


class RewardModel(State):
    """An arm's mean so far in its position, plus how far the user has run above those means.

    It predicts each visit from earlier ones alone, so a poor prediction costs width but no bias.
    """

    rows: Floats = array("place")
    totals: Floats = array("place")
    arm_rows: Floats = array("place", "arm")
    arm_totals: Floats = array("place", "arm")
    user_rows: Floats = array("user")
    user_surpluses: Floats = array("user")

    def __init__(self, users: int, arms: int, positions: int = 1) -> None:
        super().__init__()
        for axis, length in [("user", users), ("arm", arms), ("place", max(positions, 1))]:
            self.resize(axis, length)

    def predict_then_learn(self, block: Block) -> Floats:
        """Rows × arms."""
        predictions = np.empty(block.offered.shape)
        places = np.maximum(block.batch.rows["position"] - 1, 0)
        whole = np.stack([block.users, block.arms, places, block.learn_from], axis=1)
        self._run(whole, block.rewards, block.sample_weights, predictions)
        return predictions

    @kernel
    def _run(self, rows: Ints, rewards: Floats, weights: Floats, predictions: Floats) -> None:
        for row in range(len(rows)):
            (user, _, place, learn_from), surplus = rows[row], 0.0
            if user != NO_USER:
                surplus = self.user_surpluses[user] / (self.user_rows[user] + _PRIOR_ROWS)
            for arm in range(predictions.shape[1]):
                predictions[row, arm] = min(max(self._mean(place, arm) + surplus, 0.0), 1.0)
            for at in range(learn_from, row + 1):
                self._learn(user, rows[at, 1], rows[at, 2], rewards[at], weights[at])

    @kernel
    def _mean(self, place: int, arm: int) -> float:
        overall = self.totals[place] / max(self.rows[place], 1.0)
        total: float = self.arm_totals[place, arm] + _PRIOR_ROWS * overall
        rows: float = self.arm_rows[place, arm] + _PRIOR_ROWS
        return total / rows

    @kernel
    def _learn(self, user: int, arm: int, place: int, reward: float, weight: float) -> None:
        if user != NO_USER:
            self.user_surpluses[user] += weight * (reward - self._mean(place, arm))
            self.user_rows[user] += weight
        self.arm_totals[place, arm] += weight * reward
        self.arm_rows[place, arm] += weight
        self.totals[place] += weight * reward
        self.rows[place] += weight
