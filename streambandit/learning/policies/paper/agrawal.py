"""A reconstruction of Agrawal, Teneketzis and Anantharam's scheme from the paper's equation (1)."""

import math

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.parameter_set import confusable_types, exploration_shares
from streambandit.learning.policies.paper.ucb_kt import NO_MATCH, Match, UCBKnownTypes
from streambandit.learning.setup import Setup
from streambandit.learning.state import Flags, Floats, Ints, array


class Agrawal(UCBKnownTypes):
    """Match a type x. Play its best arm once it is t times as likely as each type in B(x); until
    then, keep the user's pulls in the proportions α*(x).
    """

    is_rival: Flags = array("cluster", "cluster")
    shares: Floats = array("arm", "cluster")

    def __init__(self, setup: Setup, match: Match = "likeliest") -> None:
        super().__init__(setup, match=match)

    def adopt_types(self, parameters: Floats, arms: Ints) -> None:
        super().adopt_types(parameters, arms)
        for kind in range(len(parameters)):
            self.is_rival[kind, confusable_types(parameters, kind)] = True
            self.shares[arms, kind] = exploration_shares(parameters, kind)

    @kernel
    def weigh(self, user: int) -> int:
        kind = self.match_type(user)
        if kind == NO_MATCH:
            self.favour_next_in_turn()
        elif self.is_confusable[kind] and not self._rules_out_rivals(kind):
            for arm in self.menu.offered():
                share = self.shares[arm, kind]
                self.menu.scores[arm] = -self.own.shown[arm] / share if share > 0 else -math.inf
            self.menu.favour_best()
        else:
            self.favour_best_of_type(kind)
        return int(self.type_of[user])

    @kernel
    def _rules_out_rivals(self, kind: int) -> bool:
        if not self.matches_likeliest:
            self.weigh_types()
        highest = -math.inf
        for rival in range(self.type_count):
            if self.is_rival[kind, rival]:
                highest = max(highest, self.log_likelihoods[rival])
        return bool(self.log_likelihoods[kind] - highest > math.log(1.0 + self.own.shown.sum()))
