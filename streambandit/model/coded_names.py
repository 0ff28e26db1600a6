"""A column of names that remembers how it repeats."""

from typing import Any

import numpy as np
from numpy.typing import NDArray


class CodedNames(list[str]):
    """A list, never changed, whose row `i` is `distinct[codes[i]]`.

    A reader has the codes anyway, and passing them on saves looking up every row's name again.
    `distinct` holds each name of the list once, in order of first appearance.
    """

    def __init__(self, distinct: list[str], codes: NDArray[Any]) -> None:
        super().__init__(np.fromiter(distinct, object, len(distinct))[codes].tolist())
        self.distinct = distinct
        self.codes = codes
