"""Each arm's Bayesian regression on users' factors."""

import math

import numpy as np

from streambandit.learning.clustering.soft_kmeans import SMALL_CATALOGUE, SoftKMeans
from streambandit.learning.context import mixed
from streambandit.learning.evidence.arm_table import KEY_BITS, NO_ROW, ArmTable
from streambandit.learning.evidence.decay import shrink
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.jit.raw import prefetch
from streambandit.learning.regression.ridge import add_scaled, invert, multiply
from streambandit.learning.state import Floats, Ints, array, linked

FACTORS = 8
"""Scoring an arm costs the square of this."""
TERMS = 1 + FACTORS
"""The first is the arm's mean."""
_CELLS_PER_LINE = 8
PAIRS = TERMS * (TERMS + 1) // 2
_LOADING_VARIANCE = 0.125
"""Of the priors, in the unit of `ArmMeans.effect_variance`. That of the mean is twice this."""
_PRIOR_ARMS = 30.0
"""Those variances count as so many arms, lest a factor shrink away before it is found."""
_USER_BIAS_LOADING = 0.5
"""The first factor starts as a bias: how much a user likes everything."""
OWN_NOISE_SHARE = 0.7
"""A reward's variance follows its own predicted mean so far, and the rest is a typical one's."""
JITTER = 0.35
"""It breaks the factors' symmetry, by a hash of the arm's name, and so alike in all partitions."""


class Loadings(ArmTable):
    """An arm gets a row with its first reward. Until then, its posterior is its prior."""

    kmeans: SoftKMeans = linked()
    sums: Floats = array("row", PAIRS + TERMS, shared="tastes.sums", decays=True)
    """The upper triangle of Σ (1, z)(1, z)ᵀ, and then Σ r·(1, z), each over the noise."""
    own_sums: Floats = array("row", PAIRS + TERMS)
    next_sums: Floats = array("row", PAIRS + TERMS)
    anonymous_sums: Floats = array("row", 2)
    """No sweep finds these rewards again."""
    loadings: Floats = array("row", TERMS)
    covariances: Floats = array("row", PAIRS)
    """The upper triangle."""
    noises: Floats = array("row")
    prior_means: Floats = array(TERMS)
    prior_variances: Floats = array(TERMS)
    offsets: Floats = array("arm", TERMS)
    """What the arm's features add to its prior."""
    has_offsets: bool
    typical: Floats = array(TERMS)
    """The mean loadings, weighted by the arms' pulls."""
    until_typical: int
    vector: Floats = array(TERMS, scratch=True)
    matrix: Floats = array(TERMS, TERMS, scratch=True)

    def evidence(self, arms: Ints) -> tuple[Floats, Floats]:
        """For `ArmPriors`."""
        rows, diagonal = self.rows_of_arms(arms), np.append(0, np.arange(TERMS, 1, -1).cumsum())
        gaps, fitted = np.empty((len(arms), TERMS)), np.zeros((len(arms), TERMS))
        self._fill_gaps(rows, gaps)
        has_row = rows != NO_ROW
        variances = self.covariances[rows[has_row]][:, diagonal]
        fitted[has_row] = np.maximum(1.0 - variances / self.prior_variances, 0.0)
        return fitted, gaps + fitted * self.offsets[arms]

    @kernel
    def start(self) -> None:
        self.prior_means[0] = self.kmeans.centres.arms.overall_mean
        self.prior_means[1] = _USER_BIAS_LOADING * math.sqrt(
            self.kmeans.centres.arms.effect_variance()
        )
        for term in range(TERMS):
            self.prior_variances[term] = self._first_variance(term)
        for row in range(1, self.end):
            self.solve(row)

    @kernel
    def follow_typical(self) -> None:
        """Call it for each reward. It makes one pass over the rows for as many rewards."""
        self.until_typical -= 1
        if self.until_typical < 0:
            self.until_typical, total = self.end, 1.0
            for term in range(TERMS):
                self.typical[term] = self.prior_means[term]
            for row in range(1, self.end):
                pulls = self.kmeans.centres.arms.pulls[self.arm_of(row)]
                add_scaled(self.typical, pulls, self.loadings[row])
                total += pulls
            shrink(self.typical, 1.0 / total)

    @kernel
    def load_prior(self, arm: int, with_jitter: bool) -> None:
        """Put it in NO_ROW, until the next call or `clear_prior`."""
        pair = 0
        for term in range(TERMS):
            plain = self.prior_means[term] + self.offsets[arm, term]
            self.loadings[NO_ROW, term] = self._prior(arm, term) if with_jitter else plain
            self.covariances[NO_ROW, pair], pair = self.prior_variances[term], pair + TERMS - term
        self._set_noise(NO_ROW)

    @kernel
    def find_offered(self, arms: Ints, rows: Ints) -> None:
        """Fill in their rows. If the table is large, start to load them, all at once."""
        is_large = self.end > SMALL_CATALOGUE
        for arm in arms[: len(arms) * is_large]:
            prefetch(self.index, self.first_cell(arm << KEY_BITS))
        for arm in arms[: len(arms) * is_large]:
            prefetch(self.owners, self.index[self.first_cell(arm << KEY_BITS)])
        for place in range(len(arms)):
            row = rows[place] = self.find(arms[place], 0)
            if is_large and row != NO_ROW:
                for pair in range(0, PAIRS + _CELLS_PER_LINE - 1, _CELLS_PER_LINE):
                    prefetch(self.covariances[row], min(pair, PAIRS - 1))
                self.prefetch_row(row)

    @kernel
    def prefetch_row(self, row: int) -> None:
        prefetch(self.loadings[row], 0)
        prefetch(self.loadings[row], TERMS - 1)
        prefetch(self.noises, row)

    @kernel
    def clear_prior(self) -> None:
        """So that a question leaves no trace."""
        for pair in range(PAIRS):
            self.covariances[NO_ROW, pair] = self.loadings[NO_ROW, pair % TERMS] = 0.0
        self.noises[NO_ROW] = 0.0

    @kernel
    def row_to_learn_in(self, arm: int) -> int:
        row = self.find(arm, 0)
        if row == NO_ROW:
            row = self.add(arm, 0)
            self.solve(row)
        return row

    @kernel
    def decay(self, factor: float) -> None:
        for sums in (self.sums, self.own_sums, self.next_sums, self.anonymous_sums):
            shrink(sums, factor)

    @kernel
    def end_sweep(self, damping: float) -> None:
        """Put `next_sums` in the place of `own_sums`, and fit the priors."""
        for row in range(1, self.end):
            own, fresh = self.own_sums[row], self.next_sums[row]
            fresh[0] += self.anonymous_sums[row, 0]
            fresh[PAIRS] += self.anonymous_sums[row, 1]
            for cell in range(len(own)):
                change, fresh[cell] = (1.0 - damping) * (fresh[cell] - own[cell]), 0.0
                own[cell] += change
                self.sums[row, cell] += change
            self.solve(row)
        self._fit_priors()
        for row in range(1, self.end):
            self.solve(row)

    @kernel
    def solve_each(self, rows: Ints) -> None:
        for row in rows:
            self.solve(row)

    @kernel
    def solve(self, row: int) -> None:
        matrix, totals, sums, arm, pair = (
            self.matrix,
            self.vector,
            self.sums[row],
            self.arm_of(row),
            0,
        )
        for term in range(TERMS):
            for other in range(term, TERMS):
                matrix[term, other] = matrix[other, term] = sums[pair]
                pair += 1
            matrix[term, term] += 1.0 / self.prior_variances[term]
            totals[term] = sums[PAIRS + term] + self._prior(arm, term) / self.prior_variances[term]
        invert(matrix)
        multiply(matrix, totals, self.loadings[row])
        pair = 0
        for term in range(TERMS):
            for other in range(term, TERMS):
                self.covariances[row, pair], pair = matrix[term, other], pair + 1
        self._set_noise(row)

    @kernel
    def solving_cost(self) -> float:
        """Of `end_sweep`, in users' entries. Rows beyond the CPU's cache cost far more."""
        return (self.end + FACTORS * max(self.end - SMALL_CATALOGUE, 0)) * FACTORS / 2.0

    @kernel
    def _set_noise(self, row: int) -> None:
        mean, typical = self.loadings[row, 0], self.kmeans.centres.arms.reward_variance()
        own = self.kmeans.noise() * max(mean * (1.0 - mean), 0.0)
        self.noises[row] = OWN_NOISE_SHARE * own + (1.0 - OWN_NOISE_SHARE) * typical

    @kernel
    def _fit_priors(self) -> None:
        """MacKay's empirical Bayes. A factor that explains nothing shrinks."""
        pair = 0
        for term in range(TERMS):
            total = squares = fitted = 0.0
            for row in range(1, self.end):
                gap = self.loadings[row, term] - self._prior(self.arm_of(row), term)
                total, squares = total + gap, squares + gap * gap
                fitted += max(1.0 - self.covariances[row, pair] / self.prior_variances[term], 0.0)
            anchor = 0.0 if term else self.kmeans.centres.arms.overall_mean
            self.prior_means[term] += (total + anchor - self.prior_means[term]) / (fitted + 1.0)
            squares += _PRIOR_ARMS * self._first_variance(term)
            self.prior_variances[term] = squares / (fitted + _PRIOR_ARMS)
            pair += TERMS - term

    @kernel
    def _fill_gaps(self, rows: Ints, gaps: Floats) -> None:
        for place, row in enumerate(rows):
            for term in range(TERMS):
                gap = self.loadings[row, term] - self._prior(self.arm_of(row), term)
                gaps[place, term] = 0.0 if row == NO_ROW else gap

    @kernel
    def _prior(self, arm: int, term: int) -> float:
        draw = mixed(self.kmeans.arm_keys[arm], term) / 2**31 - 0.5 if term else 0.0
        jitter = JITTER * draw * math.sqrt(self.prior_variances[term])
        return float(self.prior_means[term] + self.offsets[arm, term] + jitter)

    @kernel
    def _first_variance(self, term: int) -> float:
        return (1 if term else 2) * _LOADING_VARIANCE * self.kmeans.centres.arms.effect_variance()


@kernel
def add_products(sums: Floats, terms: Floats, target: float, weight: float) -> None:
    pair = 0
    for term in range(TERMS):
        scaled = weight * terms[term]
        sums[PAIRS + term] += scaled * target
        for other in range(term, TERMS):
            sums[pair] += scaled * terms[other]
            pair += 1
