"""Each cluster's evidence: the sum of its members'."""

from typing import Any

from numpy.typing import NDArray

from streambandit.learning.evidence.decay import shrink
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, State, array

NO_EVIDENCE = 1e-6
"""Fewer pulls than this are the rounding left behind by users who moved."""


class ClusterSums(State):
    """Includes what departed users left behind, and what other partitions have published."""

    pulls: Floats = array("arm", "cluster", shared=True, decays=True)
    successes: Floats = array("arm", "cluster", shared=True, decays=True)
    sizes: Floats = array("cluster", shared=True)

    @kernel
    def add(self, arm: int, cluster: int, pulls: float, successes: float) -> None:
        self.pulls[arm, cluster] += pulls
        self.successes[arm, cluster] += successes

    @kernel
    def decay(self, factor: float) -> None:
        shrink(self.pulls, factor)
        shrink(self.successes, factor)

    @kernel
    def total_size(self) -> float:
        total = 0.0
        for size in self.sizes:  # numba's `sum` would import scipy.linalg at every start.
            total += size
        return total


def merge_columns(values: NDArray[Any], numbers: list[int]) -> None:
    """Move what stands under cluster k, on the last axis, to cluster `numbers[k]`."""
    moves = [(old, new) for old, new in enumerate(numbers) if old != new]
    moved = [values[..., old].copy() for old, _ in moves]
    for old, _ in moves:
        values[..., old] = 0
    for (_, new), column in zip(moves, moved, strict=True):
        values[..., new] += column
