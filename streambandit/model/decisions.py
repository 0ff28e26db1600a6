"""What a `Bandit` answers."""

import msgspec

from streambandit.learning.state import Floats, Ints


class Decision(msgspec.Struct, frozen=True, gc=False):
    """The answer to one `Bandit.choose`.

    Attributes
    ----------
    arm
        The arm to show.
    probability
        The true probability that this arm had of being chosen. Log it, for offline evaluation.
    cluster
        The number of the user's likeliest cluster.
    """

    arm: str
    probability: float
    cluster: int


class Decisions(msgspec.Struct, frozen=True, eq=False):
    """Many decisions, in columns. Indexing or iterating gives each `Decision`.

    Attributes
    ----------
    arms : list of str, of length visits
    probabilities : array of shape (visits,)
    clusters : array of shape (visits,)
    """

    arms: list[str]
    probabilities: Floats
    clusters: Ints

    def __len__(self) -> int:
        return len(self.arms)

    def __getitem__(self, row: int) -> Decision:
        return Decision(self.arms[row], float(self.probabilities[row]), int(self.clusters[row]))
