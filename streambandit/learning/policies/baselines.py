"""Simple policies to compare with."""

from streambandit.errors import InputError
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.own_counts import predict_from_own_evidence
from streambandit.learning.policy import Policy
from streambandit.learning.setup import Setup
from streambandit.learning.signals import SCORE, STANDING
from streambandit.learning.state import Flags, array
from streambandit.learning.ucb import score_cluster_by_ucb, score_user_by_ucb


class Uniform(Policy):
    """Every arm has the same chance."""

    @kernel
    def weigh(self, user: int) -> int:
        self.menu.favour_none()
        return 0


class Fixed(Policy):
    """Always one arm. Where that arm is not on offer, any other."""

    is_favourite: Flags = array("arm")

    def __init__(self, setup: Setup, arm: str = "") -> None:
        if not arm:
            raise InputError("The policy 'fixed' needs an arm.", "Write fixed:ARM.")
        super().__init__(setup)
        self.favourite = arm

    def name_arm(self, arm: int, name: str) -> None:
        self.is_favourite[arm] = name == self.favourite

    @kernel
    def weigh(self, user: int) -> int:
        for arm in self.menu.offered():
            self.menu.scores[arm] = self.is_favourite[arm]
        self.menu.favour_best()
        return 0


class HighestScore(Policy):
    """The caller's own order of the candidates. Where they have no `score`, any arm."""

    @kernel
    def weigh(self, user: int) -> int:
        signals = self.signals
        for arm in self.menu.offered():
            self.menu.scores[arm] = (
                signals.opinions[arm, SCORE, STANDING] if signals.is_given else 0.0
            )
        self.menu.favour_best()
        return 0


class UCBPerUser(Policy):
    """A separate UCB for each user, who learns nothing from the others."""

    @kernel
    def predict(self, user: int) -> None:
        predict_from_own_evidence(self, user)

    @kernel
    def weigh(self, user: int) -> int:
        score_user_by_ucb(self, user)
        self.menu.favour_best()
        return 0


class UCBPooled(Policy):
    """One UCB for everyone, which ignores who the user is."""

    @kernel
    def weigh(self, user: int) -> int:
        score_cluster_by_ucb(self, 0)
        self.menu.favour_best()
        return 0
