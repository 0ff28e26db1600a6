"""Sums that give each estimate and its variance, in memory that grows with users, not rows."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from streambandit.evaluation.log.coded_log import NO_USER
from streambandit.evaluation.statistics.intervals import small_sample_factor
from streambandit.learning.state import Floats, Ints

CURVE_STRETCHES = 20


class Scores(NamedTuple):
    """Each row's part in an estimate, which is the sum of `earned` over the sum of `counted`."""

    earned: Floats
    counted: Floats


class Accumulator:
    """Several estimates over the same rows, by number. Add every row before reading any."""

    def __init__(self, estimates: int, rows: int, users: int) -> None:
        self._log_rows = rows
        self._rows_added = 0
        self._visits = np.zeros(users)
        # Two terms an estimate: earned, then counted.
        self._by_user = np.zeros((2 * estimates, users))
        self._by_stretch = np.zeros((2 * estimates, CURVE_STRETCHES))
        self._row_products = np.zeros((2 * estimates, 2 * estimates))
        # Each anonymous row is a unit of its own, so only their totals are needed.
        self._anonymous_products = np.zeros_like(self._row_products)
        self._anonymous_visits = self._anonymous_squares = 0.0

    def add(
        self,
        users: Ints,
        scores: Sequence[Scores],
        sample_weights: Floats | float = 1.0,
        visit_starts: Ints | None = None,
    ) -> None:
        """Take the next rows of the log, with their scores for every estimate."""
        visits = np.broadcast_to(sample_weights, len(users))
        terms = np.array([term for pair in scores for term in pair]) * visits
        rows = self._rows_added + np.arange(len(users))
        stretches = rows * CURVE_STRETCHES // self._log_rows
        self._rows_added += len(users)
        for term, by_stretch in zip(terms, self._by_stretch, strict=True):
            np.add.at(by_stretch, stretches, term)
        if visit_starts is not None and len(visit_starts) < len(users):
            # A ranking's rows are not independent, so they count as one.
            terms = np.add.reduceat(terms, visit_starts, axis=1)
            users, visits = users[visit_starts], visits[visit_starts]
        self._row_products += _products(terms)
        if (anonymous := users == NO_USER).any():
            self._anonymous_products += _products(terms[:, anonymous])
            self._anonymous_visits += float(visits[anonymous].sum())
            self._anonymous_squares += float(np.square(visits[anonymous]).sum())
            users, visits, terms = users[~anonymous], visits[~anonymous], terms[:, ~anonymous]
        np.add.at(self._visits, users, visits)
        for term, by_user in zip(terms, self._by_user, strict=True):
            np.add.at(by_user, users, term)

    def value(self, estimate: int) -> float | None:
        earned, counted = self._stretches(estimate).sum(axis=1)
        return float(earned / counted) if counted else None

    def curve(self, estimate: int) -> list[float | None]:
        stretches = self._stretches(estimate).T.tolist()
        return [earned / counted if counted else None for earned, counted in stretches]

    def variance(self, estimate: int) -> float:
        return self._variance(self._slopes(estimate))

    def variance_apart(self, first: int, second: int) -> float:
        """Of the difference between two estimates."""
        return self._variance(self._slopes(first) - self._slopes(second))

    def correlation(self, first: int, second: int) -> float:
        """Between two estimates' errors. Pairing them makes their difference sharper."""
        variances = self.variance(first), self.variance(second)
        if min(variances) < (1e-4 / self._log_rows) ** 2:  # Nothing but rounding error.
            return 0.0
        apart = self.variance_apart(first, second)
        correlation = (sum(variances) - apart) / (2 * math.sqrt(math.prod(variances)))
        return min(max(correlation, -1.0), 1.0)

    @cached_property
    def effective_users(self) -> float:
        """How many equally active users the log is worth."""
        visits = self._visits.sum() + self._anonymous_visits
        return float(visits**2 / (np.square(self._visits).sum() + self._anonymous_squares))

    def _stretches(self, estimate: int) -> Floats:
        return self._by_stretch[2 * estimate : 2 * estimate + 2]

    def _slopes(self, estimate: int) -> Floats:
        """How the estimate moves with each term: the delta method for a ratio."""
        earned, counted = self._stretches(estimate).sum(axis=1)
        slopes = np.zeros(len(self._by_stretch))
        slopes[2 * estimate : 2 * estimate + 2] = 1 / counted, -earned / counted**2
        return slopes

    def _variance(self, slopes: Floats) -> float:
        """Between users, but never less than between rows, which a few users can be by chance."""
        between_rows = float(slopes @ self._row_products @ slopes)
        between_users = float(slopes @ self._user_products @ slopes)
        return max(0.0, between_rows, between_users * small_sample_factor(self.effective_users))

    @cached_property
    def _user_products(self) -> Floats:
        return _products(self._by_user) + self._anonymous_products


def _products(terms: Floats) -> Floats:
    # Not `@`: BLAS would start threads that cost more than this small product.
    return np.asarray(np.einsum("ir,jr->ij", terms, terms))
