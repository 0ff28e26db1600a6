"""Empirical Bayes for group means: how far to shrink each towards the mean of all."""

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats

PRIOR_GROUPS = 3.0
"""The first guess of the spread counts as so many well-measured groups."""
_STEPS = 4
"""Weak evidence moves slowly, and so stays near the first guess."""


@kernel
def fit_random_effects(
    counts: Floats, means: Floats, variance: float, mean: float, prior_count: float
) -> tuple[float, float]:
    """The mean μ of all groups, and the k that makes (n·x + k·μ)/(n + k) a group's posterior mean.

    k = σ²/τ², where σ² is the `variance` of one observation and τ² that of the groups' true means.
    MacKay's fixed-point steps start from the given `mean` and `prior_count`.
    """
    first_mean, first_squares = mean, PRIOR_GROUPS * variance / prior_count
    for _ in range(_STEPS):
        fitted = total = squares = 0.0
        for group in range(len(counts)):
            weight = counts[group] / (counts[group] + prior_count)
            fitted, total = fitted + weight, total + weight * means[group]
            squares += (weight * (means[group] - mean)) ** 2
        mean = (total + first_mean) / (fitted + 1.0)
        prior_count = variance * (fitted + PRIOR_GROUPS) / (squares + first_squares)
    return mean, prior_count
