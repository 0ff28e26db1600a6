"""A Bayesian logistic regression, learned by one Laplace step for each reward."""

import math

from streambandit.learning.evidence.decay import shrink
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.regression.ridge import add_outer, add_scaled, dot, multiply, with_prior
from streambandit.learning.state import Floats, Ints, State, array, scratch

BUCKETS = 1 << 16
_MOST_HASHED_TERMS = 256
_HASHED_VARIANCE, _FREE_TERMS = 0.25, 4.0
"""Of a hashed weight's prior. More terms than this share out the same in all."""
_PRECISION, _TOTAL = range(2)
_STEPS = 12


@kernel
def sigmoid(logit: float) -> float:
    return 1.0 / (1.0 + math.exp(-min(max(logit, -30.0), 30.0)))


class Logistic(State):
    """A logit is the sum of three blocks: a few `terms`, whose weights have a full covariance; the
    arm's offset; and hashed terms, whose weights are independent.

    The terms have a set of weights for each kind of visit. All evidence is kept as natural
    parameters, which add up over partitions. The owner fills the scratch fields for each arm.
    """

    prior_weights: Floats = array("kind", "joint term")
    prior_precisions: Floats = array("joint term")
    gram: Floats = array("kind", "joint term", "joint term", shared=True, decays=True)
    moments: Floats = array("kind", "joint term", shared=True, decays=True)
    weights: Floats = array("kind", "joint term")
    covariances: Floats = array("kind", "joint term", "joint term")
    offsets: Floats = array("arm", "natural parameter", shared=True, decays=True)
    hashed: Floats = array("joint bucket", "natural parameter", shared=True, decays=True)
    kind: int = scratch()
    terms: Floats = array("joint term", scratch=True)
    gain: Floats = array("joint term", scratch=True)
    buckets: Ints = array(_MOST_HASHED_TERMS, scratch=True)
    values: Floats = array(_MOST_HASHED_TERMS, scratch=True)
    count: int = scratch()
    """So many of those two are the arm's."""

    def start(self, prior_weights: Floats, prior_variances: Floats) -> None:
        """Until then it takes no memory."""
        kinds, terms = prior_weights.shape
        sizes = {"kind": kinds, "joint term": terms, "natural parameter": 2}
        for axis, length in (sizes | {"joint bucket": BUCKETS}).items():
            self.resize(axis, length)
        self.prior_weights[:], self.prior_precisions[:] = prior_weights, 1.0 / prior_variances
        self.solve_all()

    @kernel
    def append(self, code: int, value: float) -> None:
        if self.count < len(self.buckets):
            self.buckets[self.count], self.values[self.count] = code % BUCKETS, value
            self.count += 1

    @kernel
    def by_terms(self) -> tuple[float, float]:
        """This and the next two give a block's mean and variance."""
        multiply(self.covariances[self.kind], self.terms, self.gain)
        return dot(self.weights[self.kind], self.terms), max(dot(self.gain, self.terms), 0.0)

    @kernel
    def by_offset(self, arm: int, prior_variance: float) -> tuple[float, float]:
        return _posterior(self.offsets[arm], prior_variance)

    @kernel
    def by_hashed(self) -> tuple[float, float]:
        mean = variance = 0.0
        for term in range(self.count):
            weight, spread = _posterior(self.hashed[self.buckets[term]], self._hashed_variance())
            mean += weight * self.values[term]
            variance += spread * self.values[term] ** 2
        return mean, variance

    @kernel
    def learn(self, arm: int, offset_variance: float, target: float, weight: float) -> float:
        """Returns what it predicted."""
        (dense, spread), (offset, own) = self.by_terms(), self.by_offset(arm, offset_variance)
        hashed, variance = self.by_hashed()
        logit, variance = dense + offset + hashed, variance + spread + own
        slope, curvature = _at_mode(logit, variance, target, weight)
        precision = curvature / (1.0 + curvature * (variance - spread))
        add_outer(self.gram[self.kind], precision, self.terms)
        add_scaled(
            self.moments[self.kind], slope + precision * (dense + spread * slope), self.terms
        )
        self.solve(self.kind)
        _step(self.offsets[arm], offset_variance, 1.0, slope, curvature, variance)
        for term in range(self.count):
            cell, value = self.hashed[self.buckets[term]], self.values[term]
            _step(cell, self._hashed_variance(), value, slope, curvature, variance)
        return sigmoid(logit)

    @kernel
    def _hashed_variance(self) -> float:
        return _HASHED_VARIANCE * _FREE_TERMS / max(self.count, _FREE_TERMS)

    @kernel
    def solve(self, kind: int) -> None:
        gram, moments, inverse = self.gram[kind], self.moments[kind], self.covariances[kind]
        with_prior(
            gram, moments, self.prior_precisions, self.prior_weights[kind], inverse, self.gain
        )
        multiply(inverse, self.gain, self.weights[kind])

    @kernel
    def solve_all(self) -> None:
        for kind in range(len(self.gram)):
            self.solve(kind)

    @kernel
    def decay(self, factor: float) -> None:
        shrink(self.gram, factor)
        for sums in (self.moments, self.offsets, self.hashed):
            shrink(sums, factor)
        self.solve_all()


@kernel
def _posterior(cell: Floats, prior_variance: float) -> tuple[float, float]:
    variance = 1.0 / (1.0 / prior_variance + max(cell[_PRECISION], 0.0))
    return variance * cell[_TOTAL], variance


@kernel
def _at_mode(logit: float, variance: float, target: float, weight: float) -> tuple[float, float]:
    """The log likelihood's slope and curvature at the posterior's mode. Newton's method could
    overshoot it where the prior is wide, so it is found by bisection."""
    low, high = 0.0, weight * (target - sigmoid(logit))
    for _ in range(_STEPS):
        slope = (low + high) / 2.0
        if (weight * (target - sigmoid(logit + variance * slope)) - slope) * high > 0.0:
            low = slope
        else:
            high = slope
    chance = sigmoid(logit + variance * high)
    return high, weight * chance * (1.0 - chance)


@kernel
def _step(
    cell: Floats, prior_variance: float, value: float, slope: float, curvature: float, total: float
) -> None:
    """For one independent weight. The rest of the logit's `total` variance counts as noise."""
    weight, variance = _posterior(cell, prior_variance)
    precision = curvature / (1.0 + curvature * max(total - variance * value * value, 0.0))
    cell[_TOTAL] += value * (slope + precision * value * (weight + variance * value * slope))
    cell[_PRECISION] += precision * value * value
