"""Memory that is made ready for a snapshot's copy before requests are held."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_ALIGNMENT_BYTES = 64


class Arena:
    """The first write to a page costs several times what copying it does, so that is done here.

    >>> arena = Arena(64)
    >>> arena.copy(np.arange(3)), arena.copy(np.ones(2)), arena.wanted_bytes
    (array([0, 1, 2]), array([1., 1.]), 128)
    """

    def __init__(self, size_bytes: int) -> None:
        self._memory, self.wanted_bytes = np.ones(size_bytes, np.uint8), 0

    def copy(self, values: NDArray[Any]) -> NDArray[Any]:
        """What does not fit is copied to new memory."""
        start = self.wanted_bytes
        self.wanted_bytes += values.nbytes + -values.nbytes % _ALIGNMENT_BYTES
        if self.wanted_bytes > len(self._memory):
            return values.copy()
        place = self._memory[start : start + values.nbytes]
        place[:] = values.reshape(-1).view(np.uint8)  # As bytes: records would go field by field.
        return place.view(values.dtype).reshape(values.shape)
