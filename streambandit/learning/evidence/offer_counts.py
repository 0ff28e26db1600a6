"""How often each arm is on offer, which says how much there is to gain by learning about it."""

import numpy as np

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.state import Floats, Ints, State, array


class OfferCounts(State):
    section = "offers"

    visits: float
    full_offers: float
    """The visits at which every arm was on offer."""
    shares: float
    """The share of the arms in service that were on offer, summed over the visits."""
    by_arm: Floats = array("arm", 2)
    """The arm's offers less `full_offers`, and the `visits` before it came."""

    def start(self, arms: Ints) -> None:
        self.by_arm[arms] = -self.full_offers, self.visits

    @kernel
    def note(self, menu: Menu) -> None:
        self.visits += 1.0
        self.full_offers += not menu.limited_count
        self.shares += len(menu.offered()) / menu.in_service_count
        by_arm = self.by_arm
        for arm in menu.limited[: menu.limited_count]:
            by_arm[np.uint64(arm), 0] += 1.0

    @kernel
    def typical_rate(self) -> float:
        return (self.shares + 1.0) / (self.visits + 1.0)

    @kernel
    def rate(self, arm: int) -> float:
        """The share of visits that offer it. The prior is one offer, at the typical rate."""
        offers, visits = self.by_arm[arm, 0] + self.full_offers, self.visits - self.by_arm[arm, 1]
        return float((offers + 1.0) / (visits + 1.0 / self.typical_rate()))
