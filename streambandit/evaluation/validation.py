"""One policy's walk through a log: its chances at each row, before it may learn from that row."""

import math
from dataclasses import fields

import numpy as np

from streambandit.bandit import Bandit
from streambandit.evaluation.estimators import Diet
from streambandit.evaluation.log.coded_log import NO_USER, Block, CodedLog
from streambandit.evaluation.rejection import Sieve
from streambandit.evaluation.statistics.weights import Weights
from streambandit.learning.batch import UNKNOWN
from streambandit.learning.jit.compiled import direct_call, kernel
from streambandit.learning.policy import ANONYMOUS, Policy
from streambandit.learning.state import Flags, Floats, Ints, State, array
from streambandit.limits import MAX_ARMS
from streambandit.settings import JoinRules


class Steps(State):
    """The compiled loop over a block. The log gives users and arms as codes, the policy as slots.

    The loop stops at an UNKNOWN slot, so that a policy meets its users and arms when it would in
    `replay`. An arm that was shown unannounced is met only after its row has been scored.
    """

    users: Ints = array("row")
    arms: Ints = array("row")
    rewards: Floats = array("row")
    probabilities: Floats = array("row")
    times: Floats = array("row")
    sample_weights: Floats = array("row")
    offered_counts: Ints = array("row")
    offered: Flags = array("row", "code")
    chances: Floats = array("row", "code")
    weights: Floats = array("row")
    kept: Floats = array("row")
    user_slots: Ints = array("user", fill=UNKNOWN)
    arm_slots: Ints = array("code", fill=UNKNOWN)
    arm_codes: Ints = array(MAX_ARMS)
    menu: Ints = array("code")
    sieve: Sieve
    sifts: bool
    learns: bool
    longest_step: float
    rows_timed: int
    rows_scored: int

    @kernel
    def run(self, policy: Policy, start: int) -> int:
        """Go on from `start`. Returns the first row that is not done."""
        for row in range(start, len(self.users)):
            if self.learns and self.rows_timed <= row and not math.isnan(self.times[row]):
                self.rows_timed = row + 1
                policy.hear_time(self.times[row], self.longest_step)
            user = ANONYMOUS if self.users[row] == NO_USER else self.user_slots[self.users[row]]
            arm = self.arm_slots[self.arms[row]]
            if policy.needs_upkeep or user == UNKNOWN:
                return row
            if self.rows_scored <= row:
                if not self._offer(policy, row):
                    return row
                self._score(policy, row, user)
            if self.learns:
                if arm == UNKNOWN:
                    return row
                if self.kept[row]:
                    policy.absorb(user, arm, self.rewards[row])
                policy.tick()
        return len(self.users)

    @kernel
    def _offer(self, policy: Policy, row: int) -> bool:
        """Set the policy's menu for the row, unless it has yet to meet one of the row's arms."""
        menu = policy.menu
        menu.offer_all()
        if not self.offered_counts[row]:
            return True
        count = 0
        for arm in menu.offered():
            if self.offered[row, self.arm_codes[arm]]:
                self.menu[count] = arm
                count += 1
        if count < self.offered_counts[row]:
            return False
        policy.offer(self.menu[:count])
        return True

    @kernel
    def _score(self, policy: Policy, row: int, user: int) -> None:
        menu = policy.menu
        if len(menu.offered()):
            policy.weigh_arms(user)
        for arm in menu.offered():
            self.chances[row, self.arm_codes[arm]] = menu.chance_of(arm)
        weight = self.chances[row, self.arms[row]] / self.probabilities[row]
        self.weights[row] = weight
        self.kept[row] = self.sieve.sift(weight) if self.sifts else 1.0
        self.rows_scored = row + 1


class Walk:
    """Takes a bandit through blocks. `steps` holds the last block's chances, weights and kept."""

    def __init__(
        self,
        bandit: Bandit,
        diet: Diet,
        log: CodedLog,
        smallest_probability: float,
        *,
        frozen: bool = False,
    ) -> None:
        self.bandit = bandit
        bandit.model.drift.is_logged = False  # Alarms are reported with the policy's result.
        self.weights, self.kept = Weights(), Weights()
        self.kept_rows = self.kept_anonymous_rows = 0
        self.choices = np.zeros(len(log.arms))
        """How often the policy would have chosen each arm."""
        self._user_names, self._arm_names = log.users, list(log.arms)
        self._arm_codes = log.arms
        self.steps = steps = Steps()
        steps.resize("user", len(log.users))
        steps.resize("code", len(log.arms))
        steps.learns = not frozen
        steps.sifts = diet is not Diet.EVERY_ROW
        steps.longest_step = JoinRules().reward_window_seconds
        adapts = diet is Diet.NEARLY_OWN_CHOICES
        steps.sieve.start(bandit.settings.seed, 1 / smallest_probability, adapts=adapts)
        self._run = direct_call(steps.run, bandit.model, 0)

    def take(self, block: Block) -> None:
        steps, directory, policy = self.steps, self.bandit.directory, self.bandit.model
        self._load(block)
        row, departures = 0, directory.departures
        while (row := self._run(policy, row)) < len(block) or policy.needs_upkeep:
            if policy.needs_upkeep:
                directory.upkeep()
            else:
                self._admit(block, row)
            if departures != directory.departures:
                departures = directory.departures
                self._refresh_slots(block)
        self.weights.add(steps.weights, block.sample_weights)
        self.kept.add(steps.kept, block.sample_weights)
        self.kept_rows += int(np.count_nonzero(steps.kept))
        self.kept_anonymous_rows += int(np.count_nonzero(steps.kept[block.users == NO_USER]))
        self.choices += np.einsum("r,ra->a", block.sample_weights, steps.chances)

    def _load(self, block: Block) -> None:
        steps = self.steps
        for column in fields(block):
            setattr(steps, column.name, getattr(block, column.name))
        steps.chances = np.zeros(block.offered.shape)
        steps.weights, steps.kept = np.zeros((2, len(block)))
        steps.rows_timed = steps.rows_scored = 0
        self._refresh_slots(block)

    def _admit(self, block: Block, row: int) -> None:
        """Introduce the user or the arms that stopped the loop."""
        steps, directory, user = self.steps, self.bandit.directory, block.users[row]
        if user != NO_USER and steps.user_slots[user] == UNKNOWN:
            steps.user_slots[user] = self._user_slot(self._user_names[user])
            return
        is_scored = steps.rows_scored > row
        codes = [block.arms[row]] if is_scored else np.flatnonzero(block.offered[row])
        directory.arm_slots([self._arm_names[code] for code in codes])
        self._refresh_arm_slots()

    def _user_slot(self, user: str) -> int:
        directory = self.bandit.directory
        if self.steps.learns or user in directory.users.slots:
            return directory.user_slot(user)
        return ANONYMOUS  # A frozen model evicts no one to make room.

    def _refresh_slots(self, block: Block) -> None:
        if self.bandit.directory.departures:
            self.steps.user_slots[block.users[block.users != NO_USER]] = UNKNOWN
        self._refresh_arm_slots()

    def _refresh_arm_slots(self) -> None:
        known = self.bandit.directory.arms.slots
        codes, slots = self._arm_codes.of(list(known)), list(known.values())
        self.steps.arm_slots[:] = UNKNOWN
        self.steps.arm_slots[codes], self.steps.arm_codes[slots] = slots, codes
