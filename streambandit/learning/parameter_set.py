"""The structure of a known set of types (Bui, Johari and Mannor, section III).

`parameters` is always types × arms: θ_x(a), the chance that type x rewards arm a.
"""

import numpy as np
from numpy.typing import ArrayLike, NDArray

from streambandit.errors import InputError

# The definitions compare chances exactly, and in floating point 0.6 − 0.5 is not 0.1.
ROUNDING = 1e-9


def as_parameters(parameters: ArrayLike) -> NDArray[np.float64]:
    """The parameters as a checked array."""
    problem = "Give the parameters as a row for each type, with a chance from 0 to 1 for each arm."
    try:
        table = np.array(parameters, dtype=np.float64)
    except (TypeError, ValueError):
        raise InputError(problem) from None
    if table.ndim != 2 or table.size == 0 or not ((table >= 0) & (table <= 1)).all():
        raise InputError(problem)
    return table


def gaps(parameters: ArrayLike) -> NDArray[np.float64]:
    """Δ_x(a): what type x loses on arm a against its best."""
    table = as_parameters(parameters)
    return np.asarray(table.max(axis=1, keepdims=True) - table)


def elite_arms(parameters: ArrayLike) -> list[int]:
    """ℰ: the arms that are best for some type."""
    return sorted(set(as_parameters(parameters).argmax(axis=1).tolist()))


def separation(parameters: ArrayLike) -> float:
    """ε*: the largest radius at which distinct chances have disjoint neighbourhoods.

    >>> round(separation([[0.6, 0.5], [0.5, 0.6]]), 9)
    0.05
    """
    steps = np.diff(np.sort(as_parameters(parameters), axis=None))
    return float(steps[steps > ROUNDING].min(initial=2.0) / 2)


def confusable_types(parameters: ArrayLike, true_type: int, delta: float = 0.0) -> list[int]:
    """B(x, δ): the types that pay like x on an arm near x's best, yet may have a better one.

    With δ = 0 this is B(x): playing x's best arm for ever would never expose them.

    >>> confusable_types([[0.55, 0.5], [0.55, 0.6]], 0)
    [1]
    """
    table = as_parameters(parameters)
    if not 0 <= true_type < len(table):
        raise InputError(f"There is no type {true_type}.", f"Give one from 0 to {len(table) - 1}.")
    if not 0 <= delta <= 1:
        raise InputError(f"delta is {delta}.", "Give a number from 0 to 1.")
    own, slack = table[true_type], 2 * delta
    confusable = np.zeros(len(table), dtype=np.bool_)
    for arm in np.flatnonzero(own >= own.max() - slack - ROUNDING):
        pays_alike = np.abs(table[:, arm] - own[arm]) <= slack + ROUNDING
        best_other = np.delete(table, arm, axis=1).max(axis=1, initial=-np.inf)
        confusable |= pays_alike & (best_other > table[:, arm] - slack + ROUNDING)
    return [int(other) for other in np.flatnonzero(confusable)]


def exploration_rates(parameters: ArrayLike, true_type: int) -> NDArray[np.float64]:
    """The cheapest pulls of each arm, per unit of ln T, that tell x from every type in B(x).

    Equation (1) is a ratio in α. Scaling α until its least divergence is 1 makes it a linear
    programme: minimise Σ c(a) Δ_x(a), subject to Σ c(a) I^a(x‖z) ≥ 1 for each z in B(x).
    """
    from scipy.optimize import linprog
    from scipy.special import rel_entr

    table = as_parameters(parameters)
    rivals = confusable_types(table, true_type)
    if not rivals:
        return np.zeros(table.shape[1])
    # A chance of 0 or 1 would make a divergence infinite, which the solver refuses.
    inside = table.clip(ROUNDING, 1 - ROUNDING)
    own, others = inside[true_type], inside[rivals]
    divergences = rel_entr(own, others) + rel_entr(1 - own, 1 - others)
    divergences /= (scale := divergences.max())
    solution = linprog(gaps(table)[true_type], A_ub=-divergences, b_ub=-np.ones(len(rivals)))
    if not solution.success:
        raise InputError(f"Type {true_type} is too like another to tell apart.", "Merge the two.")
    return np.asarray(solution.x / scale)


def exploration_shares(parameters: ArrayLike, true_type: int) -> NDArray[np.float64]:
    """α*: the shares of exploration that attain equation (1). All zero where B(x) is empty."""
    rates = exploration_rates(parameters, true_type)
    return np.asarray(rates / rates.sum()) if rates.any() else rates
