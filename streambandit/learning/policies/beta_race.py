"""Each arm's chance of having the highest of independent Beta draws, by quadrature."""

import math

from streambandit.learning.jit.compiled import kernel
from streambandit.learning.menu import Menu
from streambandit.learning.state import Floats, Ints, State, array

REACH = 4.0
"""How many standard deviations from its mean a draw is followed."""
STEP = 0.5
"""The grid's step, in standard deviations of the narrowest draw that is still in reach."""


class BetaRace(State):
    """With F the product of the arms' distribution functions, the highest draw falls in a cell of
    the grid with chance ΔF. Arms share that in proportion to the relative rise of their own.

    Each arm that can win gets a lane, which indexes the private arrays. Arms with no evidence
    are alike, so they share one.
    """

    alpha: Floats = array("arm", scratch=True)
    beta: Floats = array("arm", scratch=True)
    lane_of: Ints = array("arm", scratch=True)
    _copies: Ints = array("arm", scratch=True)
    _spread: Floats = array("arm", scratch=True)
    _ceiling: Floats = array("arm", scratch=True)
    _terms: Floats = array(4, "arm", scratch=True)
    _below: Floats = array("arm", scratch=True)
    _rise: Floats = array("arm", scratch=True)
    _wins: Floats = array("arm", scratch=True)

    @kernel
    def enter(self, arm: int, successes: float, pulls: float) -> None:
        """Give an arm its posterior from a uniform prior."""
        self.alpha[arm] = 1.0 + max(successes, 0.0)
        self.beta[arm] = 1.0 + max(pulls - successes, 0.0)

    @kernel
    def fill_probabilities(self, menu: Menu) -> None:
        """Set the chance of each arm on offer, all of which have been entered."""
        floor = 0.0  # A value that the highest draw is all but sure to pass.
        for arm in menu.offered():
            floor = max(floor, _extent(self.alpha[arm], self.beta[arm])[0])
        self._integrate(self._line_up(menu, floor), floor)
        total = 0.0
        for arm in menu.offered():
            menu.probabilities[arm] = (
                self._wins[self.lane_of[arm]] if self.lane_of[arm] >= 0 else 0.0
            )
            total += menu.probabilities[arm]
        for arm in menu.offered():
            menu.probabilities[arm] /= total

    @kernel
    def _line_up(self, menu: Menu, floor: float) -> int:
        """Returns the number of lanes."""
        lanes, blank_lane = 0, -1
        for arm in menu.offered():
            alpha, beta = self.alpha[arm], self.beta[arm]
            _, ceiling, spread = _extent(alpha, beta)
            is_blank = alpha == 1.0 and beta == 1.0
            if is_blank and blank_lane >= 0:
                self.lane_of[arm] = blank_lane
                self._copies[blank_lane] += 1
            elif ceiling <= floor:
                self.lane_of[arm] = -1
            else:
                self.lane_of[arm] = lane = lanes
                lanes, blank_lane = lanes + 1, lane if is_blank else blank_lane
                self._copies[lane], self._below[lane], self._wins[lane] = 1, 0.0, 0.0
                self._ceiling[lane], self._spread[lane] = ceiling, spread
                self._terms[0, lane], self._terms[1, lane] = _cdf_terms(beta)
                self._terms[2, lane], self._terms[3, lane] = _cdf_terms(alpha)
        return lanes

    @kernel
    def _integrate(self, lanes: int, floor: float) -> None:
        value, all_were_below = floor, 0.0
        _, _, narrowest = self._totals(lanes, value)
        while narrowest < math.inf:
            value = min(value + STEP * narrowest, 1.0)
            self._move_to(lanes, value)
            all_below, total_rise, narrowest = self._totals(lanes, value)
            if total_rise > 0.0:
                share, wins = (all_below - all_were_below) / total_rise, self._wins
                rise = self._rise
                for lane in range(lanes):
                    wins[lane] += share * rise[lane]
            all_were_below = all_below

    @kernel
    def _move_to(self, lanes: int, value: float) -> None:
        """Each lane's distribution function, by Abramowitz and Stegun 26.5.21, and its rise."""
        root, rest_root = math.pow(value, 1 / 3), math.pow(1.0 - value, 1 / 3)
        terms, ceiling, below, rise = self._terms, self._ceiling, self._below, self._rise
        for lane in range(lanes):
            lead = terms[0, lane] * root - terms[2, lane] * rest_root
            variance = terms[1, lane] * root**2 + terms[3, lane] * rest_root**2
            was, now = below[lane], _normal_cdf(lead / math.sqrt(variance))
            now = 1.0 if value >= ceiling[lane] else max(now, was)
            below[lane], rise[lane] = now, (now - was) / (now + was + 1e-300)

    @kernel
    def _totals(self, lanes: int, value: float) -> tuple[float, float, float]:
        """F, the sum of the relative rises, and the least spread of a draw that is in reach."""
        copies, below, rise = self._copies, self._below, self._rise
        ceiling, spread = self._ceiling, self._spread
        all_below, total_rise, narrowest = 1.0, 0.0, math.inf
        for lane in range(lanes):
            all_below *= below[lane] if copies[lane] == 1 else below[lane] ** copies[lane]
            total_rise += copies[lane] * rise[lane]
            narrowest = min(narrowest, spread[lane] if value < ceiling[lane] else math.inf)
        return all_below, total_rise, narrowest


@kernel
def _extent(alpha: float, beta: float) -> tuple[float, float, float]:
    """The lowest and highest value to which a draw is followed, and its standard deviation."""
    weight = alpha + beta
    mean = alpha / weight
    spread = math.sqrt(mean * (1.0 - mean) / (weight + 1.0))
    reach = REACH * spread + 2.0 / weight  # A mean near 0 or 1 has a long tail.
    return mean - reach, min(mean + reach, 1.0), spread


@kernel
def _cdf_terms(shape: float) -> tuple[float, float]:
    """What one shape parameter brings to the lead and to the variance in 26.5.21."""
    root = math.pow(shape, 1 / 3)
    return root * (3.0 - 1.0 / (3.0 * shape)), 1.0 / root


@kernel
def _normal_cdf(score: float) -> float:
    """Abramowitz and Stegun 26.2.19. It needs no exponential, so lanes run side by side."""
    x = abs(score)
    high_terms = 0.0032776263 + x * (0.0000380036 + x * (0.0000488906 + x * 0.0000053830))
    tail = 0.5 / (1.0 + x * (0.0498673470 + x * (0.0211410061 + x * high_terms))) ** 16
    return 1.0 - tail if score > 0.0 else tail
