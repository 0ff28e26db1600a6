"""The regret bounds of Bui, Johari and Mannor. `parameters` is types × arms."""

import math

import numpy as np
from numpy.typing import ArrayLike

from streambandit.errors import InputError
from streambandit.learning.clustering.batch_kmeans import estimate_types
from streambandit.learning.parameter_set import (
    ROUNDING,
    as_parameters,
    confusable_types,
    elite_arms,
    exploration_rates,
    gaps,
    separation,
)


def lower_bound(parameters: ArrayLike, true_type: int) -> float:
    """Equation (1): the least regret per unit of ln T of a policy that is good for every type."""
    return float(exploration_rates(parameters, true_type) @ gaps(parameters)[true_type])


def settling_time(epsilon: float) -> float:
    """γ(ε) of Lemma 1: a bound on the last pull at which a mean reward is still off by ε."""
    _require_positive(epsilon=epsilon)
    exponent = -2 * epsilon**2
    return 2 * math.exp(exponent) / math.expm1(exponent) ** 2


def ucb_kt_bound(parameters: ArrayLike, true_type: int, visits: int, delta: float = 0.0) -> float:
    """Theorem 1, or with `delta` Theorem 2: the most expected regret of UCB-KT for one user.

    The theorems only say that a constant γ_A exists. This is the one that their proof gives,
    in equations (2) to (8).
    """
    _require_positive(visits=visits)
    confusable = confusable_types(parameters, true_type, delta)
    losses = gaps(parameters)[true_type]
    elite_losses = losses[elite_arms(parameters)]
    elite_losses = elite_losses[elite_losses > ROUNDING]
    gamma = settling_time(separation(parameters))
    while_matching = losses.sum() * (1 + (len(losses) + 1) * gamma)
    if not confusable:
        return float(while_matching + elite_losses.sum() * gamma)
    constant = while_matching + elite_losses.sum() * 2 * math.pi**2 / 3
    return float((8 / elite_losses).sum() * math.log(visits) + constant)


def clustering_error(
    parameters: ArrayLike,
    *,
    delta: float,
    pilots: int,
    visits: int,
    trials: int = 200,
    seed: int = 0,
) -> float:
    """g(δ, M₀) by simulation: the chance that k-means misses some chance by δ or more.

    Each trial shows uniform arms to `pilots` users, of equally likely types, `visits` times each.
    """
    from scipy.optimize import linear_sum_assignment

    _require_positive(delta=delta, pilots=pilots, visits=visits, trials=trials)
    table = as_parameters(parameters)
    types, arms = table.shape
    random = np.random.default_rng(seed)
    misses = 0
    for trial in range(trials):
        pulls = random.multinomial(visits, np.full(arms, 1 / arms), size=pilots)
        successes = random.binomial(pulls, table[random.integers(types, size=pilots)])
        centres = estimate_types(successes / np.maximum(pulls, 1), types, trial)
        too_far = np.abs(centres[:, None] - table).max(axis=2) >= delta
        misses += len(centres) < types or bool(too_far[linear_sum_assignment(too_far)].any())
    return misses / trials


def pilot_bound(
    parameters: ArrayLike,
    *,
    delta: float,
    pilots: int,
    visits: int,
    users: int,
    error: float | None = None,
    regret_per_user: float | None = None,
) -> float:
    """Theorem 3: the most expected regret of `pilot-uniform` on users who stay `visits` each.

    `error` is g(δ, M₀), by default from `clustering_error`. `regret_per_user` is that of
    UCB-KT(2δ), by default Theorem 2's bound or the worst arm's regret, whichever is less.
    """
    _require_positive(delta=delta, pilots=pilots, visits=visits)
    if users < pilots:
        raise InputError(f"There are {pilots} pilots but only {users} users.", "Give fewer pilots.")
    losses = gaps(parameters)
    if error is None:
        error = clustering_error(parameters, delta=delta, pilots=pilots, visits=visits)
    if not 0 <= error <= 1:
        raise InputError(f"error is {error}.", "Give a chance from 0 to 1.")
    if regret_per_user is None:
        regret_per_user = sum(
            min(ucb_kt_bound(parameters, kind, visits, 2 * delta), visits * loss.max())
            for kind, loss in enumerate(losses)
        ) / len(losses)
    later_user = error * visits * losses.max() + (1 - error) * regret_per_user
    return float(pilots * visits * losses.mean() + (users - pilots) * later_user)


def _require_positive(**values: float) -> None:
    for name, value in values.items():
        if not value > 0:
            raise InputError(f"{name} is {value}.", "Give a number above 0.")
