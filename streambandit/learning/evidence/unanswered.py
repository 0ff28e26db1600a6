"""Choices of the library whose rewards have not come. With no engine, nothing else counts them."""

from streambandit.learning.evidence.decay import shrink
from streambandit.learning.evidence.schedule import refit_gap
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, State, array


class Unanswered(State):
    section = "unanswered"

    by_arm: Floats = array("arm")
    total: float
    rewards: float
    next_halving: float
    """Some choices are never answered, so all counts halve now and then."""
    lagging_until: float
    """The counts are used up to this many rewards. A caller who answers each choice before the
    next is not lagging, and can ask again and again for the same probabilities."""

    @kernel
    def note_choice(self, arm: int) -> None:
        self.by_arm[arm] += 1.0
        self.total += 1.0

    @kernel
    def note_reward(self, arm: int) -> None:
        self.by_arm[arm] = max(self.by_arm[arm] - 1.0, 0.0)
        self.total, self.rewards = max(self.total - 1.0, 0.0), self.rewards + 1.0
        if self.total >= 1.0:
            self.lagging_until = max(self.lagging_until, self.rewards + 2.0 * self.total)
        if self.rewards >= self.next_halving:
            shrink(self.by_arm, 0.5)
            self.next_halving = (
                self.rewards + refit_gap(self.rewards, len(self.by_arm)) + len(self.by_arm)
            )
            self.total /= 2.0

    @kernel
    def is_lagging(self) -> bool:
        return self.rewards < self.lagging_until
