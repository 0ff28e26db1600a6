"""Progressive validation: a policy is scored on each row of a log before it may learn from it."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streambandit.bandit import Bandit
from streambandit.evaluation.estimators import UpdateRule
from streambandit.evaluation.log.coded_log import NO_USER, Block, CodedLog
from streambandit.evaluation.rejection import RejectionSampler
from streambandit.evaluation.statistics.weights import Weights
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Bytes, Floats, Ints, array, linked
from streambandit.limits import MAX_ARMS
from streambandit.model.batch import EVENT, Row, request_in
from streambandit.model.driver import Driver, Handler
from streambandit.model.text.id_index import IdIndex
from streambandit.model.text.spans import text_at
from streambandit.settings import JoinRules


class Progressive(Handler):
    """Takes a block's rows, and learns from each visit once its last row is scored."""

    rows: NDArray[Any] = array("row", dtype=EVENT)
    rewards: Floats = array("row")
    learn_from: Ints = array("row")

    def run(self, bandit: Bandit, block: Block) -> None:
        self.rows, self.learn_from = block.batch.rows, block.learn_from
        self.rewards = block.rewards.copy()
        for refusal in bandit.driver.run(self, block.batch):
            raise refusal

    @kernel
    def learn(self, driver: Driver, text: Bytes) -> None:
        for at in range(self.learn_from[driver.row], driver.row + 1):
            row = self.rows[at]
            request, arm = request_in(row, text), text_at(text, row.arm)
            driver.learn(request, arm, self.rewards[at], int(row.position))


class Steps(Progressive):
    """Scores a block's rows. As in `replay`, an arm shown unannounced is met afterwards."""

    arms: Ints = array("row")
    logged_probabilities: Floats = array("row")
    probabilities: Floats = array("row", "code")
    weights: Floats = array("row")
    kept: Floats = array("row")
    arm_codes: IdIndex = linked()
    by_slot: Floats = array(MAX_ARMS)
    code_of_slot: Ints = array(MAX_ARMS)
    coded_at: Ints = array(MAX_ARMS)
    """The count of the bandit's changes of arms when each slot's code was looked up."""
    sampler: RejectionSampler
    samples: bool
    learns: bool
    longest_step: float

    @kernel
    def handle(self, driver: Driver, row: Row, text: Bytes) -> None:
        at, request = driver.row, request_in(row, text)
        driver.offers.check(request.context, request.others, text_at(text, row.arm_features))
        if self.learns and not math.isnan(row.time):
            driver.observe_time(row.time, self.longest_step)
        driver.admit_features(row, text)
        # A frozen model evicts no one to make room.
        for slot in driver.weigh(request, int(row.position), self.learns, self.by_slot):
            if self.coded_at[slot] != driver.arm_changes():
                self.code_of_slot[slot] = self.arm_codes.find(driver.arm_name(slot))
                self.coded_at[slot] = driver.arm_changes()
            self.probabilities[at, self.code_of_slot[slot]] = self.by_slot[slot]
        weight = self.weights[at] = (
            self.probabilities[at, self.arms[at]] / self.logged_probabilities[at]
        )
        self.kept[at] = self.sampler.sample(weight) if self.samples else 1.0
        if not self.kept[at]:
            self.rewards[at] = math.nan
        if self.learns:
            self.learn(driver, text)


class ProgressiveValidation:
    """Takes a bandit through a log's blocks. `steps` holds the results for the last."""

    def __init__(
        self,
        bandit: Bandit,
        update_rule: UpdateRule,
        log: CodedLog,
        smallest_probability: float,
        *,
        frozen: bool = False,
    ) -> None:
        self.bandit = bandit
        bandit.mute_drift_warnings()  # Alarms are reported with the policy's result.
        self.weights, self.kept = Weights(), Weights()
        self.kept_rows = self.kept_anonymous_rows = 0
        self.choices = np.zeros(len(log.arms))
        """How often the policy would have chosen each arm."""
        self.steps = steps = Steps(arm_codes=log.codes.arms)
        steps.learns = not frozen
        steps.samples = update_rule is not UpdateRule.EVERY_ROW
        steps.longest_step = JoinRules().reward_window_seconds
        adapts = update_rule is UpdateRule.NEARLY_OWN_CHOICES
        steps.sampler.start(bandit.settings.seed, 1 / smallest_probability, adapts=adapts)

    def take(self, block: Block) -> None:
        steps = self.steps
        steps.arms, steps.logged_probabilities = block.arms, block.probabilities
        steps.probabilities = np.zeros(block.offered.shape)
        steps.weights, steps.kept = np.zeros((2, len(block)))
        steps.run(self.bandit, block)
        self.weights.add(steps.weights, block.sample_weights)
        self.kept.add(steps.kept, block.sample_weights)
        self.kept_rows += int(np.count_nonzero(steps.kept))
        self.kept_anonymous_rows += int(np.count_nonzero(steps.kept[block.users == NO_USER]))
        self.choices += np.einsum("r,ra->a", block.sample_weights, steps.probabilities)
