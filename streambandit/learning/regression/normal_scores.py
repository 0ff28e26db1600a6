"""Puts numbers on one scale, by rank if they are skewed or have wild values among them.

Values are summed in a bin for each sign and power of two. Such sums add up over partitions, and a
sentinel such as 2³¹−1 falls in a bin of its own. A straight line then maps each bin on to its slice
of the standard normal distribution.
"""

import math
from statistics import NormalDist

import numpy as np

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.state import Floats

SCORE_CLIP = 4.0
_LEAST_EXPONENT, _POWERS = -32, 96
BINS = 2 * _POWERS + 1
LINE = 5
"""A bin's mean, the score of that, the slope, and its lowest and highest scores."""
_LEAST_CORRELATION = 0.9
"""Numbers that follow their ranks so closely are only centred and scaled, so lines stay lines."""
_LEAST_SPREAD = 1e-7
"""As a share of the mean: below this, the sums' rounding would pass for variance."""


@kernel
def bin_of(value: float) -> int:
    power = min(max(math.frexp(value)[1] - _LEAST_EXPONENT, 1), _POWERS) if value else 0
    return _POWERS + power if value > 0.0 else _POWERS - power


@kernel
def add_value(moments: Floats, value: float) -> None:
    """`moments` are the count, the sum and the sum of squares."""
    moments[0] += 1.0
    moments[1] += value
    moments[2] += value * value


@kernel
def mean_and_spread(moments: Floats) -> tuple[float, float]:
    count = max(moments[0], 1e-100)
    mean = moments[1] / count
    spread = math.sqrt(max(moments[2] / count - mean * mean, 0.0))
    return mean, max(spread, _LEAST_SPREAD * abs(mean))


@kernel
def normal_score(lines: Floats, value: float) -> float:
    line = lines[bin_of(value)]
    return float(min(max(line[1] + line[2] * (value - line[0]), line[3]), line[4]))


def fit_lines(bins: Floats, moments: Floats, lines: Floats) -> bool:
    """Fill `lines` from the moments of each bin and of all. Says whether they go by rank."""
    mean, spread = mean_and_spread(moments)
    lines[:] = mean, 0.0, 1.0 / (spread or math.inf), -SCORE_CLIP, SCORE_CLIP
    counts = np.where(bins[:, 0] > 1e-6, bins[:, 0], 0.0)
    if not (used := counts.nonzero()[0]).size:
        return False
    count, means = counts.sum(), bins[used, 1] / counts[used]
    spreads = np.sqrt(np.maximum(bins[used, 2] / counts[used] - means**2, 0.0))
    spreads *= spreads > _LEAST_SPREAD * abs(means)
    shares = counts[used] / count
    edges = np.array([_quantile(rank) for rank in [0.0, *shares.cumsum().tolist()]])
    heights = np.exp(-(edges**2) / 2.0) / math.sqrt(2.0 * math.pi)
    # The mean and the deviation of the normal distribution, truncated to each slice.
    scores = np.clip(-np.diff(heights) / shares, edges[:-1], edges[1:])
    variances = 1.0 - np.diff(edges * heights) / shares - scores**2
    deviations = np.sqrt(variances.clip(0.0)) * (spreads > 0.0)
    covariance = shares @ ((means - shares @ means) * scores + spreads * deviations)
    if_straight = spread * math.sqrt(shares @ (scores**2 + deviations**2))
    least = _LEAST_CORRELATION - 1.0 / math.sqrt(count)  # Allow for chance.
    if least * if_straight <= covariance and least * covariance <= if_straight:
        return False
    lines[:, :3] = 0.0
    lines[used, :3] = np.c_[means, scores, deviations / np.where(spreads, spreads, 1.0)]
    limit = min(_quantile(1.0 - 0.5 / (count + 1.0)), SCORE_CLIP)
    edges = edges[np.append(0, (counts > 0.0).cumsum())].clip(-limit, limit)
    lines[:, 3], lines[:, 4] = edges[:-1], edges[1:]
    return True


def lines_for(values: Floats) -> Floats:
    """Those of a sample that is all at hand."""
    bins, lines = np.zeros((BINS, 3)), np.empty((BINS, LINE))
    _add_values(bins, values)
    fit_lines(bins, bins.sum(axis=0), lines)
    return lines


@kernel
def _add_values(bins: Floats, values: Floats) -> None:
    for value in values:
        add_value(bins[bin_of(value)], value)


def _quantile(rank: float) -> float:
    return NormalDist().inv_cdf(min(max(rank, 1e-12), 1.0 - 1e-12))
