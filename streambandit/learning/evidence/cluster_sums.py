"""Each cluster's evidence: the sum of its members'."""

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, State, array

NO_EVIDENCE = 1e-6
"""Fewer pulls than this are the rounding left behind by users who moved."""


class ClusterSums(State):
    """Includes what departed users left behind, and what other partitions have published."""

    pulls: Floats = array("arm", "cluster", shared=True, fades=True)
    successes: Floats = array("arm", "cluster", shared=True, fades=True)
    sizes: Floats = array("cluster", shared=True)

    @kernel
    def add(self, arm: int, cluster: int, pulls: float, successes: float) -> None:
        self.pulls[arm, cluster] += pulls
        self.successes[arm, cluster] += successes

    @kernel
    def fade(self, factor: float) -> None:
        for arm in range(self.pulls.shape[0]):
            for cluster in range(self.pulls.shape[1]):
                self.pulls[arm, cluster] *= factor
                self.successes[arm, cluster] *= factor
