"""The few arms of a large offer that are worth scoring in full."""

import math

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.state import Floats, Ints, ShortFloats, State, array, scratch
from streambandit.limits import MAX_POSITIONS

LENGTH = MAX_POSITIONS
"""So that it fills any ranking."""
NEW_ARMS = 20
"""Those that came after a history's fit have places of their own."""
LONGEST_WHOLE_OFFER = 256
_SAMPLE_STEP = 16


class BestArms(State):
    """The arms with the highest values so far, in a heap whose root is the lowest."""

    arms: Ints = array(LENGTH, scratch=True)
    values: Floats = array(LENGTH, scratch=True)
    count: int = scratch()
    room: int = scratch()
    lowest: float = scratch()

    @kernel
    def start(self, room: int) -> None:
        self.count, self.room, self.lowest = 0, room, -math.inf

    @kernel
    def consider(self, arm: int, value: float) -> None:
        if value > self.lowest:
            self._insert(arm, value)

    @kernel
    def _insert(self, arm: int, value: float) -> None:
        arms, values, place = self.arms, self.values, 0
        if self.count < self.room:
            place, self.count = self.count, self.count + 1
            while place > 0 and values[(place - 1) // 2] > value:
                parent = (place - 1) // 2
                arms[place], values[place], place = arms[parent], values[parent], parent
        else:
            while 2 * place + 1 < self.count:
                left, right = 2 * place + 1, min(2 * place + 2, self.count - 1)
                child = left + (values[right] < values[left])
                if values[child] >= value:
                    break
                arms[place], values[place], place = arms[child], values[child], child
        arms[place], values[place] = arm, value
        self.lowest = values[0] if self.count == self.room else -math.inf


class Shortlist(State):
    """It stands in for the menu's offer while the arms are scored. The whole offer is then put
    back, so exploration still reaches every arm."""

    known: BestArms
    new: BestArms
    displaced: Ints = array(LENGTH + NEW_ARMS, scratch=True)
    displaced_count: int = scratch()
    is_in_place: bool = scratch()

    @kernel
    def start(self) -> None:
        self.known.start(LENGTH)
        self.new.start(NEW_ARMS)

    @kernel
    def likely_floor(self, values: ShortFloats, offered: Ints) -> float:
        """By a sample, about twice LENGTH arms are above it. That spares the heap most work."""
        self.known.start(2 * LENGTH // _SAMPLE_STEP)
        for place in range(0, len(offered), _SAMPLE_STEP):
            self.known.consider(place, values[offered[place]])
        return self.known.lowest if 0.0 < self.known.lowest < math.inf else 0.0

    @kernel
    def put_in(self, menu: Menu) -> None:
        """In order of slot, as any offer is. The arms that it leaves out rank last."""
        offered, scores, probabilities = menu.offered(), menu.scores, menu.probabilities
        if 4 * len(offered) > len(scores):  # Filling all is faster than picking them out.
            for arm in range(len(scores)):
                scores[arm], probabilities[arm] = -math.inf, 0.0
        else:
            for arm in offered:
                scores[arm], probabilities[arm] = -math.inf, 0.0
        arms, known, self.displaced_count = menu.limited, self.known, menu.limited_count
        menu.limited_count, self.is_in_place = known.count + self.new.count, True
        for place in range(len(self.displaced)):
            self.displaced[place] = arms[place]
        for end in range(menu.limited_count):
            arm = known.arms[end] if end < known.count else self.new.arms[end - known.count]
            place = end
            while place > 0 and arms[place - 1] > arm:
                arms[place], place = arms[place - 1], place - 1
            arms[place] = arm

    @kernel
    def take_out(self, menu: Menu) -> None:
        if self.is_in_place:
            for place in range(len(self.displaced)):
                menu.limited[place] = self.displaced[place]
            menu.limited_count, self.is_in_place = self.displaced_count, False
