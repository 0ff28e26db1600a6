"""Two policies that are told part of the truth, to show what knowing it is worth."""

import math
from typing import ClassVar

import numpy as np

from streambandit.errors import InputError
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.parameter_set import ROUNDING
from streambandit.learning.policies.paper.typed_policy import TypedPolicy, adopt_truth, truth_in
from streambandit.learning.policy import Policy
from streambandit.learning.setup import Setup
from streambandit.learning.state import Floats, Ints, array
from streambandit.learning.ucb import score_cluster_by_ucb


class UCBOnTypes(Policy):
    """Told each user's type, but not the parameters: one UCB for each type."""

    can_save: ClassVar[bool] = False

    true_types: Ints = array("told user")

    def __init__(self, setup: Setup) -> None:
        super().__init__(setup)
        truth = truth_in(setup)
        if truth.user_types is None or not len(truth.user_types) or min(truth.user_types) < 0:
            raise InputError("ucb-on-types must be told each user's type, as a number from 0.")
        self.true_types = np.array(truth.user_types)
        self.resize("cluster", int(self.true_types.max()) + 1)

    def memberships(self, users: Ints) -> Floats:
        return np.eye(len(self.sums.sizes))[[self.type_of(user) for user in users]]

    @kernel
    def type_of(self, user: int) -> int:
        return int(self.true_types[user]) if user < len(self.true_types) else 0

    @kernel
    def weigh(self, user: int) -> int:
        score_cluster_by_ucb(self, self.type_of(user))
        self.menu.favour_best()
        return self.type_of(user)

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        self.update_cluster(self.type_of(user), user, arm, reward)

    @kernel
    def count_user(self, user: int, sign: float) -> None:
        self.count_user_in(self.type_of(user), user, sign)


class KnownParameters(TypedPolicy):
    """Told the parameters and the types' shares: greedy on the posterior over a user's type."""

    can_save: ClassVar[bool] = False

    shares: Floats = array("cluster", fill=1.0)
    clue_accuracy: float
    position_bias: Floats = array("told position")
    lower_likelihoods: Floats = array("user", "cluster")
    """The logarithms, of the rewards below a ranking's first position. Counts cannot hold these."""

    def name_arm(self, arm: int, name: str) -> None:
        adopt_truth(self, arm)

    def adopt_types(self, parameters: Floats, arms: Ints) -> None:
        super().adopt_types(parameters, arms)
        if (shares := truth_in(self.setup).shares) is not None:
            self.shares[:] = shares
        accuracy = truth_in(self.setup).clue_accuracy
        self.clue_accuracy = math.nan if accuracy is None else accuracy
        if (chances := truth_in(self.setup).position_bias) is not None:
            self.position_bias = chances

    @kernel
    def update_lower(self, user: int, arm: int, reward: float, position: int, seen: float) -> None:
        chance = self.position_bias[position - 1] if position <= len(self.position_bias) else 1.0
        reward *= seen  # As it came, since this policy knows the true chance.
        for kind in range(self.type_count):
            silence = math.log1p(-chance * math.exp(self.log_success[arm, kind]))
            self.lower_likelihoods[user, kind] += (
                reward * self.log_success[arm, kind] + (1.0 - reward) * silence
            )

    @kernel
    def weigh(self, user: int) -> int:
        self.own.read(self, user)
        self.weigh_types()
        highest = -math.inf
        for kind in range(self.type_count):
            self.log_likelihoods[kind] += self.lower_likelihoods[user, kind]
            if self.log_likelihoods[kind] > highest + ROUNDING:
                highest = self.log_likelihoods[kind]
        for arm in self.menu.offered():
            self.menu.scores[arm] = 0.0
        for kind in range(self.type_count):
            belief = self.shares[kind] * math.exp(self.log_likelihoods[kind] - highest)
            if self.context.is_given and not math.isnan(self.clue_accuracy):
                wrong = (1.0 - self.clue_accuracy) / max(self.type_count - 1, 1)
                belief *= self.clue_accuracy if kind == self.context.raw[0] else wrong
            for arm in self.menu.offered():
                self.menu.scores[arm] += belief * self.parameters[arm, kind]
        self.menu.favour_best()
        return int(self.type_of[user])
