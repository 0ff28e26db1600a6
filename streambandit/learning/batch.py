"""Many visits in one compiled loop."""

import math
import sys

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.state import Floats, Ints, State, array

UNKNOWN = -2
RETIRED = -3
"""In the place of a slot, for an arm that was shown but must not be learned about."""


class Batch(State):
    """Rows to decide, to learn from, or both. An empty column is one that the rows lack.

    A row gives its user and arm as codes, and `user_slots` and `arm_slots` give each code's slot.
    The loop stops at an UNKNOWN slot, so that users and arms are admitted exactly when single
    calls would admit them: the arm that was shown, only after its row's decision.
    """

    user_codes: Ints = array("row")
    user_slots: Ints = array("code")
    arm_codes: Ints = array("row")
    arm_slots: Ints = array("code")
    rewards: Floats = array("row")
    times: Floats = array("row")
    longest_step: float = math.inf
    chosen: Ints = array("row")
    probabilities: Floats = array("row")
    clusters: Ints = array("row")
    rows_timed: int
    rows_decided: int
    retired_rows: int
    rows_with_menus: int = sys.maxsize
    """The loop also stops here, for the caller to offer the next row's arms."""

    @kernel
    def run(self, policy: Policy, start: int) -> int:
        """Go on from `start`. Returns the first row that is not done."""
        decides, learns = len(self.chosen) > 0, len(self.rewards) > 0
        for row in range(start, len(self.user_codes)):
            if self.rows_timed <= row < len(self.times):
                self.rows_timed = row + 1
                policy.hear_time(self.times[row], self.longest_step)
            user = self.user_slots[self.user_codes[row]]
            if policy.needs_upkeep or user == UNKNOWN or row >= self.rows_with_menus:
                return row
            if decides and self.rows_decided <= row:
                self.chosen[row], self.probabilities[row], self.clusters[row] = policy.decide(user)
                self.rows_decided = row + 1
            if learns:
                arm = self.arm_slots[self.arm_codes[row]]
                if arm == UNKNOWN:
                    return row
                if arm == RETIRED:
                    self.retired_rows += 1
                else:
                    policy.absorb(user, arm, self.rewards[row])
                policy.tick()
        return len(self.user_codes)
