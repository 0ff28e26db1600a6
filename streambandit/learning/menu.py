"""The arms on offer for one decision, and each one's chance of being chosen."""

import math
from collections.abc import Sequence

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.rng import Dice
from streambandit.learning.state import Floats, Ints, State, array


class Menu(State):
    """A policy fills `chances` for `offered()`, directly or by `scores` and `favour_best`.

    Exploration and the draw happen here, so a decision's probability is true for every policy.
    """

    in_service: Ints = array("arm")
    in_service_count: int
    limited: Ints = array("arm", scratch=True)
    limited_count: int
    scores: Floats = array("arm", scratch=True)
    chances: Floats = array("arm", scratch=True)
    explore: float
    dice: Dice

    def put_in_service(self, arms: Sequence[int]) -> None:
        self.in_service[: len(arms)] = arms
        self.in_service_count = len(arms)

    @kernel
    def offer(self, arms: Ints) -> None:
        """Limit the choice to these distinct arms, until `offer_all`."""
        for position in range(len(arms)):
            self.limited[position] = arms[position]
        self.limited_count = len(arms)

    @kernel
    def offer_all(self) -> None:
        self.limited_count = 0

    @kernel
    def offered(self) -> Ints:
        if self.limited_count:
            return self.limited[: self.limited_count]
        return self.in_service[: self.in_service_count]

    @kernel
    def favour_best(self) -> None:
        """Share all the chance among the arms with the highest score."""
        arms, scores, chances = self.offered(), self.scores, self.chances
        best, ties = -math.inf, 0
        for arm in arms:
            if scores[arm] >= best:
                best, ties = scores[arm], ties + 1 if scores[arm] == best else 1
        if not ties:  # Every score is NaN.
            return self.favour_none()
        share = 1.0 / ties
        for arm in arms:
            chances[arm] = share if scores[arm] == best else 0.0
        return None

    @kernel
    def favour(self, favourite: int) -> None:
        """Give one arm all the chance; if it is not on offer, every arm gets the same."""
        for arm in self.offered():
            self.scores[arm] = arm == favourite
        self.favour_best()

    @kernel
    def favour_none(self) -> None:
        for arm in self.offered():
            self.chances[arm] = 1.0 / len(self.offered())

    @kernel
    def chance_of(self, arm: int) -> float:
        """The chance that `draw` gives this arm, which must be on offer."""
        chance: float = self.chances[arm]
        if self.explore:
            return (1.0 - self.explore) * chance + self.explore / len(self.offered())
        return chance

    @kernel
    def draw(self) -> int:
        remaining = self.dice.uniform()
        chosen = self.offered()[0]
        for arm in self.offered():
            chance = self.chance_of(arm)
            if chance > 0.0:
                chosen = arm
                remaining -= chance
                if remaining < 0.0:
                    break
        return int(chosen)
