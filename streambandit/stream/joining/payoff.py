"""What our decisions have earned, and what uniform choice would have."""

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, State, array

TERMS = 5
ONE, REWARD, WEIGHT, WEIGHTED_REWARD, IS_FIRST = range(TERMS)
"""The weight is uniform's probability of the arm over ours. IS_FIRST counts a ranking once."""


class Payoff(State):
    """The sums of the terms' products, which give both means and their variances."""

    products: Floats = array(TERMS, TERMS)

    @kernel
    def add(self, reward: float, weight: float, is_first: bool) -> None:
        terms = (1.0, reward, weight, weight * reward, 1.0 * is_first)
        for term in range(TERMS):
            for other in range(TERMS):
                self.products[term, other] += terms[term] * terms[other]
