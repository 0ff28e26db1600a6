"""Tells a log of clicks alone, from which no rate can be learned."""

import math
from dataclasses import dataclass

from streambandit.learning.state import Floats

_FEWEST_ROWS = 20


@dataclass
class RewardsSeen:
    count: int = 0
    lowest: float = math.inf
    highest: float = -math.inf

    def add(self, rewards: Floats) -> None:
        self.count += len(rewards)
        self.lowest = float(rewards.min(initial=self.lowest))
        self.highest = float(rewards.max(initial=self.highest))

    def no_failures(self, reward_range: tuple[float, float]) -> str | None:
        """A warning, if every reward is the same success."""
        if self.count < _FEWEST_ROWS or not reward_range[0] < self.lowest == self.highest:
            return None
        return (
            f"The log holds no failures: all {self.count:,} rewards are {self.lowest:g}. So it "
            "cannot show which arm is better, and a model learned from it favours the arms that it "
            "has seen least. Log what was shown and earned nothing, too."
        )
