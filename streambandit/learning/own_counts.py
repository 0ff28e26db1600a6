"""One user's sparse counts, as arrays by arm."""

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.state import Floats, State, array


class OwnEvidence(State):
    """Includes rewards that came before their windows closed."""

    pulls: Floats = array("arm", scratch=True)
    successes: Floats = array("arm", scratch=True)
    shown: Floats = array("arm", scratch=True)
    """Pulls, and decisions that still wait for their rewards."""

    @kernel
    def read(self, policy: Policy, user: int) -> None:
        for arm in range(len(self.pulls)):
            self.pulls[arm] = self.successes[arm] = self.shown[arm] = 0.0
        for entry in policy.users.of(user):
            self.pulls[entry.arm] = self.shown[entry.arm] = entry.pulls
            self.successes[entry.arm] = entry.successes
        for entry in policy.pending.by_user.of(user):
            self.shown[entry.arm] += entry.pulls
            self.pulls[entry.arm] += entry.counted_pulls
            self.successes[entry.arm] += entry.counted_successes


@kernel
def predict_from_own_evidence(policy: Policy, user: int) -> None:
    """Fill the menu's scores with the user's own mean rewards, from a uniform prior."""
    for arm in policy.menu.offered():
        entry = policy.users.entries[policy.users.find(user, arm)]
        policy.menu.scores[arm] = (entry.successes + 1.0) / (entry.pulls + 2.0)
