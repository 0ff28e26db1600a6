"""Seeded random numbers whose whole state is one integer."""

import numpy as np

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import State


class Rng(State):
    """SplitMix64 (Steele, Lea and Flood, 2014).

    >>> rng = Rng()
    >>> rng.start(seed=7, stream=0)
    >>> 0 <= rng.uniform() < 1
    True
    """

    position: int

    def start(self, seed: int, stream: int) -> None:
        """Streams of one seed are independent of each other."""
        word = np.random.SeedSequence([seed, stream]).generate_state(1, np.uint64)
        self.position = word.view(np.int64)[0]

    @kernel
    def uniform(self) -> float:
        bits = np.uint64(self.position) + np.uint64(0x9E3779B97F4A7C15)
        self.position = np.int64(bits)  # type: ignore[assignment]
        bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        bits ^= bits >> np.uint64(31)
        return float(bits >> np.uint64(11)) * 2.0**-53
