"""From the parts' means and variances to upper confidence bounds."""

import math

import numpy as np

from streambandit.learning.clustering.arm_means import ArmMeans
from streambandit.learning.jit.compiled import kernel
from streambandit.learning.parts.part import Estimates
from streambandit.learning.state import Floats

_OPTIMISM = 0.9
"""Far below UCB's 2, which guards against a worst case that costs more than it saves."""
_USER_OPTIMISM = 1.6
"""In standard deviations of the user about their cluster."""
_HALVING_VISITS = 30.0
"""A user's own bonus has halved after so many: exploring pays best early."""
_HEADROOM_SHARE, _HEADROOM_PULLS = 0.5, 4.0
"""Near 1 the worse arm has the larger variance, and would win by the user's bonus. So that bonus
goes only half of the way to 1, unless κ is so small that the cluster says little of the user."""


@kernel
def fill_bounds(estimates: Estimates, count: int, arms: ArmMeans) -> Floats:
    """u is the mean plus a bonus for what is unknown of the arm. √(φ·u(1−u)/(κ + n)) is for what
    is unknown of the user."""
    means, variances, horizons = estimates.means, estimates.variances, estimates.horizons
    noise, scale = arms.scale.noise, 1.0 / arms.reward_variance()
    least_bonuses, own_weights, bounds = (
        estimates.least_bonuses,
        estimates.own_weights,
        estimates.bounds,
    )
    user_optimism = _USER_OPTIMISM * _HALVING_VISITS / (_HALVING_VISITS + estimates.visits)
    for place in range(count):
        bonus = bonus_for(variances[place], scale * horizons[place])
        upper = means[place] + max(bonus, least_bonuses[place])
        # At the mean, this would magnify the leader's lead and drown the bonus above.
        variance = noise * max(upper * (1.0 - upper), 0.0) * own_weights[place]
        headroom = max(1.0 - upper, 0.0) * (_HEADROOM_SHARE + _HEADROOM_PULLS * own_weights[place])
        bounds[place] = upper + min(user_optimism * math.sqrt(variance), headroom)
    return bounds


@kernel
def bonus_for(variance: float, information: float) -> float:
    """√(c·v·ln(1 + v·h/σ²)), which has the form of the finite-horizon Gittins index (Lattimore,
    2016). `information` is h/σ², the most that the arm's h future offers could teach."""
    return math.sqrt(_OPTIMISM * variance * _rough_log(1.0 + variance * information))


@kernel
def _rough_log(value: float) -> float:
    """Within 0.06, from the number's bits. A true logarithm would double the time of a choice."""
    return float(np.float32(value).view(np.int32) - (127 << 23)) * (math.log(2.0) / 2**23)
