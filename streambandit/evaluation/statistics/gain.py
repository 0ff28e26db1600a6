"""A live service's gain over uniform choice, from the sums of its `Payoff`."""

import math
from typing import Any, NamedTuple

import numpy as np

from streambandit.evaluation.statistics.intervals import bounded_interval, difference
from streambandit.settings import unscaled
from streambandit.stream.joining.payoff import IS_FIRST, ONE, REWARD, TERMS, WEIGHT, WEIGHTED_REWARD

LEAST_EFFECTIVE_VISITS = 30
_LEAST_MEAN_WEIGHT = 0.1
"""Until exploration has shown some arms that we would not have, the weights say nothing."""


class Gain(NamedTuple):
    """Rewards are for each arm shown, in the log's own units. The interval is 95%."""

    ours: float
    uniform: float
    value: float
    low: float
    high: float


def gain_over_uniform(products: Any, reward_range: tuple[float, float]) -> Gain | None:
    """Uniform's reward is by SNIPS, which rests mostly on the exploration traffic."""
    totals = products[ONE]
    if not totals[ONE] or totals[WEIGHT] < _LEAST_MEAN_WEIGHT * totals[ONE]:
        return None
    # As if a ranking's positions were perfectly correlated, which they can be at most.
    positions = totals[ONE] / max(totals[IS_FIRST], 1.0)
    shares = positions / totals[ONE], positions * products[WEIGHT, WEIGHT] / totals[WEIGHT] ** 2
    if shares[1] > 1 / LEAST_EFFECTIVE_VISITS:
        return None
    means, slopes = [], np.zeros((2, TERMS))  # The delta method, for two ratios.
    for row, (earned, counted) in enumerate([(REWARD, ONE), (WEIGHTED_REWARD, WEIGHT)]):
        means.append(float(totals[earned] / totals[counted]))
        slopes[row, [earned, counted]] = np.array([1.0, -means[row]]) / totals[counted]
    (first, shared), (_, second) = positions * slopes @ products @ slopes.T
    variances = max(first, 0.0), max(second, 0.0)
    ours, uniform = map(bounded_interval, means, variances, shares)
    correlation = min(max(shared / math.sqrt(math.prod(variances) or math.inf), -1.0), 1.0)
    gap = difference(ours, uniform, correlation, max(first + second - 2 * shared, 0.0))
    span = reward_range[1] - reward_range[0]
    ends = (span * each for each in (gap.value, gap.low, gap.high))
    return Gain(unscaled(means[0], reward_range), unscaled(means[1], reward_range), *ends)
