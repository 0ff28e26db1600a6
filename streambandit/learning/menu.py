"""The arms on offer for one decision, and each one's probability of being chosen."""

import math
from typing import ClassVar

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.rng import Rng
from streambandit.learning.state import Floats, Ints, State, array, scratch


class Menu(State):
    """A policy fills `probabilities` for `offered()`, directly or by `scores` and `favour_best`.

    Exploration and the draw happen here, so a decision's probability is true for every policy.
    """

    former_names: ClassVar[dict[str, str]] = {
        "chances": "probabilities",
        "chance_of": "probability_of",
        "dice": "rng",
    }

    in_service: Ints = array("arm")
    in_service_count: int
    limited: Ints = array("arm", scratch=True)
    limited_count: int = scratch()
    """0 if every arm is on offer. The driver sets both from each request."""
    scores: Floats = array("arm", scratch=True)
    probabilities: Floats = array("arm", scratch=True)
    explore: float
    rng: Rng
    offers: int
    """The arms on offer, summed over all draws."""

    def put_in_service(self, arms: Ints) -> None:
        self.in_service[: len(arms)], self.in_service[len(arms) :] = arms, 0
        self.in_service_count = len(arms)

    @kernel
    def in_use(self) -> Ints:
        """All the arms in service."""
        return self.in_service[: self.in_service_count]

    @kernel
    def offered(self) -> Ints:
        if self.limited_count:
            return self.limited[: self.limited_count]
        return self.in_service[: self.in_service_count]

    @kernel
    def favour_best(self) -> None:
        """Share all the probability among the arms with the highest score."""
        arms, scores, probabilities = self.offered(), self.scores, self.probabilities
        best, ties = -math.inf, 0
        for arm in arms:
            if scores[arm] >= best:
                best, ties = scores[arm], ties + 1 if scores[arm] == best else 1
        if not ties:  # Every score is NaN.
            return self.favour_none()
        share = 1.0 / ties
        for arm in arms:
            probabilities[arm] = share if scores[arm] == best else 0.0
        return None

    @kernel
    def favour(self, favourite: int) -> None:
        """Give one arm all the probability; if it is not on offer, every arm gets the same."""
        for arm in self.offered():
            self.scores[arm] = arm == favourite
        self.favour_best()

    @kernel
    def favour_none(self) -> None:
        for arm in self.offered():
            self.probabilities[arm] = 1.0 / len(self.offered())

    @kernel
    def probability_of(self, arm: int) -> float:
        """The probability that `draw` gives this arm, which must be on offer."""
        return self.with_exploration(self.probabilities[arm])

    @kernel
    def with_exploration(self, probability: float) -> float:
        if self.explore:
            return (1.0 - self.explore) * probability + self.explore / len(self.offered())
        return probability

    @kernel
    def draw(self) -> int:
        remaining, self.offers = self.rng.uniform(), self.offers + len(self.offered())
        chosen, probabilities = self.offered()[0], self.probabilities
        kept, uniform = 1.0 - self.explore, self.with_exploration(0.0)
        for arm in self.offered():
            probability = kept * probabilities[arm] + uniform
            if probability > 0.0:
                chosen = arm
                remaining -= probability
                if remaining < 0.0:
                    break
        return int(chosen)
