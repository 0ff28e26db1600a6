"""UCB with known types: the paper's Algorithm 1, and UCB-KT(δ)."""

import math
from typing import Annotated, ClassVar, Literal

from msgspec import Meta

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.parameter_set import ROUNDING, confusable_types, elite_arms, separation
from streambandit.learning.policies.paper.typed_policy import TypedPolicy, adopt_truth
from streambandit.learning.setup import Setup
from streambandit.learning.state import Flags, Floats, Ints, array
from streambandit.learning.ucb import score_user_by_ucb

Match = Literal["epsilon", "likeliest"]
Share = Annotated[float, Meta(ge=0, le=1)]
NO_MATCH = -1


class TypeMatchingUCB(TypedPolicy):
    """Match the user to a type x. Play its best arm if B(x, δ) is empty (condition C1), and else
    UCB on the elite arms (C2). With no match (C3), play the arms in turn.

    The paper matches when every arm's mean is within ε* of x's, which takes hundreds of pulls of
    each arm. `match="likeliest"` takes the type of highest likelihood, and so never stalls.
    """

    matches_likeliest: bool
    epsilon: float
    is_confusable: Flags = array("cluster")
    is_dominated: Flags = array("arm")
    """Known, and not elite."""

    def __init__(
        self, setup: Setup, delta: Share = 0.0, match: Match = "epsilon", epsilon: Share = 0.0
    ) -> None:
        super().__init__(setup)
        self.matches_likeliest = match == "likeliest"
        self._delta, self._given_epsilon = delta, epsilon

    def adopt_types(self, parameters: Floats, arms: Ints) -> None:
        super().adopt_types(parameters, arms)
        self.epsilon = self._given_epsilon or separation(parameters)
        for kind in range(len(parameters)):
            self.is_confusable[kind] = bool(confusable_types(parameters, kind, self._delta))
        self.is_dominated[:] = self.is_known
        self.is_dominated[arms[elite_arms(parameters)]] = False

    @kernel
    def weigh(self, user: int) -> int:
        self.weigh_by_type(user)
        return int(self.type_of[user])

    @kernel
    def weigh_by_type(self, user: int) -> None:
        kind = self.match_type(user)
        if kind == NO_MATCH:
            self.favour_next_in_turn()
        elif self.is_confusable[kind] or self._offers_unknown_arm():
            score_user_by_ucb(self, user)
            for arm in self.menu.offered():
                if self.is_dominated[arm]:
                    self.menu.scores[arm] = -math.inf
            self.menu.favour_best()
        else:
            self.favour_best_of_type(kind)

    @kernel
    def match_type(self, user: int) -> int:
        self.own.read(self, user)
        if self.matches_likeliest:
            return self.weigh_types()
        for kind in range(self.type_count):
            if self._is_within_epsilon(kind):
                return kind
        return NO_MATCH

    @kernel
    def favour_best_of_type(self, kind: int) -> None:
        if self.matches_likeliest:
            self.favour_best_of_types(kind)
        else:
            for arm in self.menu.offered():
                self.menu.scores[arm] = self.parameters[arm, kind]
            self.menu.favour_best()

    @kernel
    def favour_next_in_turn(self) -> None:
        """The first arm that the user has not seen, or else arm t − 1 mod K."""
        offered = self.menu.offered()
        for arm in offered:
            if self.own.shown[arm] == 0.0:
                return self.menu.favour(arm)
        if self.decay.half_life < math.inf:
            # Decayed counts level off, so t mod K would keep to one arm.
            for arm in offered:
                self.menu.scores[arm] = -self.own.shown[arm]
            return self.menu.favour_best()
        return self.menu.favour(offered[round(self.own.shown.sum()) % len(offered)])

    @kernel
    def _is_within_epsilon(self, kind: int) -> bool:
        for arm in self.menu.offered():
            pulls = self.own.pulls[arm]
            distance = abs(self.own.successes[arm] - pulls * self.parameters[arm, kind])
            if self.is_known[arm] and distance >= pulls * (self.epsilon - ROUNDING):
                return False
        return True

    @kernel
    def _offers_unknown_arm(self) -> bool:
        unknown = False
        for arm in self.menu.offered():
            unknown |= not self.is_known[arm]
        return unknown


class UCBKnownTypes(TypeMatchingUCB):
    """Told the types' parameters, but not which type a user is."""

    can_save: ClassVar[bool] = False

    def name_arm(self, arm: int, name: str) -> None:
        adopt_truth(self, arm)
