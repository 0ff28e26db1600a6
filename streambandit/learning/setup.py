"""What a policy is built from."""

from dataclasses import dataclass

from streambandit.learning.state import Floats, Ints


@dataclass(frozen=True)
class Truth:
    """What only a simulation knows, for the policies that are told it."""

    parameters: Floats
    """Each type's expected reward on each arm, with arms in the order given to the Bandit."""
    shares: Floats | None = None
    """How common each type is; None if they are equally common."""
    user_types: Ints | None = None
    """Each user's type, with users in the order in which the Bandit first meets them."""
    clue_accuracy: float | None = None
    """If given, a context's first number is the user's type with this chance, or else another."""
    position_bias: Floats | None = None
    """The chance that each position of a ranking is seen."""


@dataclass(frozen=True)
class Setup:
    clusters: int | None
    explore: float
    seed: int
    half_life: float | None
    truth: Truth | None = None
