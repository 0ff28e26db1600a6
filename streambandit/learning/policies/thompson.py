"""Thompson sampling with uniform Beta priors.

A decision must carry its probability, which drawing from the posteriors would not give. So each
arm's chance of winning that draw is computed, and the arm is drawn with those chances.
"""

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.own_counts import OwnEvidence, predict_from_own_evidence
from streambandit.learning.policies.beta_race import BetaRace
from streambandit.learning.policy import Policy


class ThompsonPerUser(Policy):
    """Separate posteriors for each user, who learns nothing from the others."""

    race: BetaRace
    own: OwnEvidence

    @kernel
    def predict(self, user: int) -> None:
        predict_from_own_evidence(self, user)

    @kernel
    def weigh(self, user: int) -> int:
        self.own.read(self, user)
        for arm in self.menu.offered():
            self.race.enter(arm, self.own.successes[arm], self.own.pulls[arm])
        self.race.fill_probabilities(self.menu)
        return 0


class ThompsonPooled(Policy):
    """One posterior for each arm, which ignores who the user is."""

    race: BetaRace

    @kernel
    def weigh(self, user: int) -> int:
        for arm in self.menu.offered():
            self.race.enter(arm, self.sums.successes[arm, 0], self.sums.pulls[arm, 0])
        self.race.fill_probabilities(self.menu)
        return 0
