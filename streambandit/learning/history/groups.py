"""Groups of users who buy alike. After a fit, they are the clusters that are reported."""

import math

import numpy as np

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats, ShortFloats, State, array


class Groups(State):
    """Spherical k-means on users' tastes. They describe the users, and change no choice."""

    section = "groups"

    centres: Floats = array("group", "group factor")
    """Of length 1. The largest group comes first."""
    sizes: Floats = array("group")
    buyers: ShortFloats = array("arm", "group")

    @kernel
    def nearest(self, taste: ShortFloats) -> int:
        best, found = -math.inf, 0
        for group in range(len(self.centres)):
            cosine = 0.0
            for factor in range(len(taste)):
                cosine += self.centres[group, factor] * taste[factor]
            if cosine > best:
                best, found = cosine, group
        return found

    def favourites(self, group: int) -> tuple[np.ndarray, Floats]:
        """The arms that most set the group apart, and the share of it that has had each."""
        shares = self.buyers[:, group] / self.sizes[group]
        usual = self.buyers.sum(axis=1) / self.sizes.sum() if len(self.sizes) > 1 else 0.0
        arms = np.flatnonzero(shares > usual)
        arms = arms[np.argsort((usual - shares)[arms], kind="stable")]
        return arms, shares[arms]
