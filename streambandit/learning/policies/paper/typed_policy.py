"""What the policies share that hold the types' parameters, whether told or estimated."""

import math

import numpy as np

from streambandit.errors import InputError
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.own_counts import OwnEvidence
from streambandit.learning.parameter_set import ROUNDING, as_parameters
from streambandit.learning.policy import Policy
from streambandit.learning.setup import Setup, Truth
from streambandit.learning.state import Flags, Floats, Ints, ShortInts, array


class TypedPolicy(Policy):
    """Each type is a cluster, which holds the users whose rewards made it likeliest."""

    type_count: int
    parameters: Floats = array("arm", "cluster")
    is_known: Flags = array("arm")
    """Whether the parameters cover the arm."""
    log_success: Floats = array("arm", "cluster")
    log_failure: Floats = array("arm", "cluster")
    log_likelihoods: Floats = array("cluster", scratch=True)
    own: OwnEvidence
    type_of: ShortInts = array("user")

    def adopt_types(self, parameters: Floats, arms: Ints) -> None:
        """Hold these types, whose columns are for these arms."""
        self.type_count = count = len(parameters)
        self.resize("cluster", max(count, len(self.sums.sizes)))
        inside = parameters.T.clip(ROUNDING, 1 - ROUNDING)
        for table, values in [
            (self.parameters, parameters.T),
            (self.log_success, np.log(inside)),
            (self.log_failure, np.log1p(-inside)),
        ]:
            table.fill(0.0)
            table[arms, :count] = values
        self.is_known.fill(False)
        self.is_known[arms] = True

    def memberships(self, users: Ints) -> Floats:
        return np.eye(len(self.sums.sizes))[self.type_of[users]]

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        self.update_type(user, arm, reward)

    @kernel
    def count_user(self, user: int, sign: float) -> None:
        self.count_user_in(self.type_of[user], user, sign)

    @kernel
    def update_type(self, user: int, arm: int, reward: float) -> None:
        """Count a reward, and move the user to the type that is now likeliest."""
        self.update_cluster(self.type_of[user], user, arm, reward)
        self.own.read(self, user)
        likeliest = self.weigh_types()
        if likeliest != self.type_of[user]:
            self.count_user_in(self.type_of[user], user, -1.0)
            self.count_user_in(likeliest, user, 1.0)
            self.type_of[user] = likeliest

    @kernel
    def weigh_types(self) -> int:
        """Fill `log_likelihoods` from `own`, and return the first of the likeliest types."""
        totals = self.log_likelihoods[: self.type_count]
        for kind in range(len(totals)):
            totals[kind] = 0.0
        for arm in range(len(self.own.pulls)):
            if self.own.pulls[arm] > 0.0:
                wins = self.own.successes[arm]
                losses = self.own.pulls[arm] - self.own.successes[arm]
                win_logs, loss_logs = self.log_success[arm], self.log_failure[arm]
                for kind in range(len(totals)):
                    totals[kind] += wins * win_logs[kind] + losses * loss_logs[kind]
        likeliest, highest = 0, -math.inf
        for kind in range(len(totals)):
            if totals[kind] > highest + ROUNDING:
                likeliest, highest = kind, totals[kind]
        return likeliest

    @kernel
    def favour_best_of_types(self, likeliest: int) -> None:
        """Favour the best arms on offer of this type, and of any that is just as likely."""
        scores = self.menu.scores
        for arm in self.menu.offered():
            scores[arm] = -math.inf
        for kind in range(self.type_count):
            if self.log_likelihoods[kind] >= self.log_likelihoods[likeliest] - ROUNDING:
                best = 0.0
                for arm in self.menu.offered():
                    best = max(best, self.parameters[arm, kind])
                for arm in self.menu.offered():
                    scores[arm] = max(scores[arm], self.parameters[arm, kind] - best)
        self.menu.favour_best()


def truth_in(setup: Setup) -> Truth:
    if setup.truth is None:
        raise InputError("This policy must be told the true types.", "Run it in `simulate`.")
    return setup.truth


def adopt_truth(policy: TypedPolicy, arm: int) -> None:
    """Call as each arm is added: the true types are adopted once all their arms are there."""
    parameters = truth_in(policy.setup).parameters
    if arm == np.shape(parameters)[-1] - 1:
        policy.adopt_types(as_parameters(parameters), np.arange(arm + 1))
