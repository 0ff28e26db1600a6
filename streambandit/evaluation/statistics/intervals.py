"""95% intervals for a weighted mean of rewards in [0, 1], and for the difference of two."""

import math
from dataclasses import dataclass

from scipy.special import betaincinv, ndtri, stdtrit

_UPPER_TAIL = 0.975
_Z = float(ndtri(_UPPER_TAIL))


@dataclass(frozen=True, slots=True)
class Interval:
    value: float
    low: float
    high: float


def bounded_interval(value: float, variance: float, heaviest_share: float) -> Interval:
    """An interval that holds when rewards are rare and some rows are heavy.

    The variance seen is too small exactly when the heavy rows happened to earn nothing. So, as
    in the gamma interval for weighted counts, each end supposes one more row as heavy as the
    heaviest, with the reward that would move that end furthest. With equal weights and rewards of
    0 or 1 this is close to Clopper and Pearson's exact interval.

    >>> round(bounded_interval(0.0, 0.0, 1 / 1000).high, 4)
    0.0037
    """
    inside = min(max(value, 0.0), 1.0)
    low = 1 - _upper_end(1 - inside, variance, heaviest_share)
    return Interval(
        value, min(low, inside), max(_upper_end(inside, variance, heaviest_share), inside)
    )


def _upper_end(value: float, variance: float, extra_share: float) -> float:
    mean = (value + extra_share) / (1 + extra_share)
    if mean >= 1:
        return 1.0
    variance = (variance + (extra_share * (1 - value)) ** 2) / (1 + extra_share) ** 2
    size = mean * (1 - mean) / variance
    skewed = float(betaincinv(size * mean, size * (1 - mean), _UPPER_TAIL))
    # A doubly robust score can be skewed either way, so the normal end is a floor.
    return min(1.0, max(skewed, mean + _Z * math.sqrt(variance)))


def small_sample_factor(users: float) -> float:
    """How much to inflate a variance that was measured between so few users: Student's t."""
    freedom = max(users - 1, 1.0)
    return (float(stdtrit(freedom, _UPPER_TAIL)) / _Z) ** 2 * (freedom + 1) / freedom


def difference(first: Interval, second: Interval, correlation: float, variance: float) -> Interval:
    """`first` less `second`, keeping each one's skew: the method of variance estimates recovery.

    An end that was cut off at 0 or 1 hides some variance, so the difference's own is a floor.
    """

    def reach(one: float, other: float) -> float:
        return math.sqrt(max(_Z**2 * variance, one**2 + other**2 - 2 * correlation * one * other))

    gap = first.value - second.value
    return Interval(
        gap,
        gap - reach(first.value - first.low, second.high - second.value),
        gap + reach(first.high - first.value, second.value - second.low),
    )
