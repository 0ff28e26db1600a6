"""How far the evidence has decayed. Sums decay at once, and a user's counts when next needed."""

import math

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, State, array, scratch

STEPS_PER_HALF_LIFE = 16


class Decay(State):
    half_life: float = scratch(math.inf)
    steps: float
    user_steps: Floats = array("user")
    """How many steps each user's counts have taken."""


@kernel
def decay_factor(steps: float) -> float:
    """The share of evidence that is left after so many steps."""
    return math.exp2(-steps / STEPS_PER_HALF_LIFE)


@kernel
def shrink(values: Floats, factor: float) -> None:
    cells = values.flat
    for cell in range(values.size):
        cells[cell] *= factor
