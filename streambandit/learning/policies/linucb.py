"""Disjoint LinUCB (Li, Chu, Langford and Schapire, 2010)."""

import math

import numpy as np

from streambandit.errors import InputError
from streambandit.learning.evidence.arm_table import NO_ROW
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.policy import Policy
from streambandit.learning.regression.ridge import Ridge
from streambandit.learning.setup import Setup
from streambandit.learning.state import Floats, Ints

_MOST_BUCKETS = 1024


class LinUCB(Policy):
    """A ridge regression for each arm on the context, which ignores who the user is.

    Its terms are 1, the categories hashed into `buckets`, and the standardised numbers.
    """

    number_axes = ("number", "term")
    ridge: Ridge
    alpha: float
    buckets: int
    is_stale: bool

    def __init__(
        self, setup: Setup, alpha: float = 0.5, penalty: float = 1.0, buckets: int = 128
    ) -> None:
        if not (0 <= alpha < math.inf and 0 < penalty < math.inf and 0 < buckets <= _MOST_BUCKETS):
            raise InputError(
                "linucb needs an alpha of at least 0, a penalty above 0, and from 1 to "
                f"{_MOST_BUCKETS:,} buckets."
            )
        super().__init__(setup)
        self.alpha, self.buckets, self._penalty = alpha, buckets, penalty
        self.widen_context()

    @kernel
    def weigh(self, user: int) -> int:
        self.predict(user)
        for arm in self.menu.offered():
            self.menu.scores[arm] += self.alpha * math.sqrt(
                self.ridge.leverage(self.ridge.find(arm, 0))
            )
        self.menu.favour_best()
        return 0

    @kernel
    def predict(self, user: int) -> None:
        self._load_terms()
        for arm in self.menu.offered():
            self.menu.scores[arm] = self.ridge.predict(self.ridge.find(arm, 0))

    @kernel
    def update(self, user: int, arm: int, reward: float) -> None:
        self.update_cluster(0, user, arm, reward)
        self._load_terms()
        row = self.ridge.find(arm, 0)
        if row == NO_ROW:
            row = self.ridge.add(arm, 0)
            self.ridge.solve(row)
        self.predicted = min(max(self.ridge.predict(row), 0.0), 1.0)
        self.ridge.learn(row, reward, 1.0)

    @kernel
    def decay_sums(self, factor: float) -> None:
        self.sums.decay(factor)
        self.ridge.decay(factor)
        self.is_stale = self.needs_maintenance = True

    def maintain(self) -> None:
        super().maintain()
        if self.is_stale:
            self.refresh()

    def refresh(self) -> None:
        self.is_stale = False
        self.ridge.solve_each(np.arange(self.ridge.end))

    def widen_context(self) -> None:
        self.resize("term", 1 + self.context.is_used * (self.buckets + len(self.context.raw)))
        self.ridge.penalties[:] = self._penalty
        self.refresh()

    def alignment(self, numbers: Ints, sums: dict[str, Floats]) -> dict[str, Ints]:
        return {"term": self.after(1 + self.buckets, numbers)}

    @kernel
    def _load_terms(self) -> None:
        context, terms = self.context, self.ridge.terms
        for term in range(len(terms)):
            terms[term] = term == 0
        if context.is_given:
            for code in context.categories[: context.category_count]:
                terms[1 + code % self.buckets] += 1.0
            for slot in range(len(context.scores)):
                terms[1 + self.buckets + slot] = context.scores[slot]
