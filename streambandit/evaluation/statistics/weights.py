"""Running totals of importance weights, which tell how much a log knows about a policy."""

import math
from dataclasses import dataclass

import numpy as np

from streambandit.learning.state import Floats

ROUNDING = 1e-9
"""A weight this close to 1 is 1."""
_STANDARD_ERRORS = 3


@dataclass(slots=True)
class Weights:
    """`total`, `squares` and `largest` are of each row's weight times its sample weight."""

    rows: int = 0
    visits: float = 0.0
    """How many the rows stand for."""
    total: float = 0.0
    squares: float = 0.0
    largest: float = 0.0
    all_one: bool = True
    """Whether the policy is the logger, as far as the log can show."""
    _sample_squares: float = 0.0
    _products: float = 0.0

    def add(self, weights: Floats, sample_weights: Floats) -> None:
        combined = weights * sample_weights
        self.rows += len(weights)
        self.visits += float(sample_weights.sum())
        self.total += float(combined.sum())
        self.squares += float(np.square(combined).sum())
        self.largest = max(self.largest, float(combined.max()))
        self.all_one = self.all_one and bool(np.abs(weights - 1).max() <= ROUNDING)
        self._sample_squares += float(np.square(sample_weights).sum())
        self._products += float((combined * sample_weights).sum())

    @property
    def mean(self) -> float:
        return self.total / self.visits

    @property
    def heaviest_share(self) -> float:
        return self.largest / self.total

    @property
    def effective_rows(self) -> float:
        """(Σw)² / Σw²: how many rows of equal weight would tell as much."""
        return self.total**2 / self.squares if self.squares else 0.0

    @property
    def is_empty(self) -> bool:
        return self.total < ROUNDING

    @property
    def is_mean_off(self) -> bool:
        """Whether the mean is further from 1 than chance explains.

        The expected weight is 1 when the logged probabilities are true and the logger could show
        whatever the policy chooses. Below 1, it is the share of choices that the logger could.
        """
        about_mean = self.squares - self.mean * (
            2 * self._products - self.mean * self._sample_squares
        )
        spread = max(0.0, about_mean) + self.largest**2
        return abs(self.mean - 1) > _STANDARD_ERRORS * math.sqrt(spread) / self.visits
